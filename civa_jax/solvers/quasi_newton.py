"""Preconditioned L-BFGS on relative steps, for objectives that stay fixed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from civa_jax.errors import InputError
from civa_jax.linalg import unit_rows
from civa_jax.moments import Moments
from civa_jax.objective import Evaluation, evaluate
from civa_jax.shapes import Matrices
from civa_jax.solvers import preconditioner
from civa_jax.solvers.base import (
    State,
    Status,
    StepInfo,
    first_state,
    largest_change,
    largest_row_norm,
    status_of,
)
from civa_jax.terms.base import Term
from civa_jax.terms.threshold_free import is_unconstrained

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 12
_LONGEST_STEP = 1.0


class QuasiNewtonState(NamedTuple):
    """The current evaluation, the term's curvature, and the L-BFGS pairs, newest first."""

    here: Evaluation
    curvature: Array
    steps: Array
    differences: Array
    inverse_products: Array


class _Trial(NamedTuple):
    tries: Array
    length: Array
    accepted: Array
    demixing: Array
    there: Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewton:
    """L-BFGS with a block preconditioner and a backtracking line search, for terms without state.

    Attributes:
        tol: Stop when the longest row of the gradient is shorter than this.
        memory: How many past steps L-BFGS keeps.
        blocks: The preconditioner: "full" 2K×2K blocks for all pairs of components, "cheap" 2×2
            blocks, or "auto": full blocks for the pairs without references, where they pay.
    """

    tol: Any = 1e-3
    memory: int = dataclasses.field(default=10, metadata={"static": True})
    blocks: str = dataclasses.field(default="auto", metadata={"static": True})

    def __post_init__(self) -> None:
        if self.blocks not in ("auto", "full", "cheap"):
            raise InputError(f"blocks is {self.blocks!r}; use 'auto', 'full' or 'cheap'.")
        if self.memory < 1:
            raise InputError(f"memory is {self.memory}; it must be at least 1.")

    def require_fixed_objective(self, term: Term) -> None:
        """Refuse a term with state."""
        if term.has_state:
            raise InputError(
                f"The quasi-Newton solver needs a fixed objective, but {term.name} keeps state "
                "between iterations. Use the sweep, or a method without state such as tf-civa."
            )

    def init(self, demixing: Array, moments: Moments, term: Term) -> State:
        """Return the state before the first iteration."""
        self.require_fixed_objective(term)
        pairs = jnp.zeros((self.memory, *demixing.shape), demixing.dtype)
        here = evaluate(demixing, moments, term)
        own = QuasiNewtonState(here, pairs[0], pairs, pairs, pairs[:, 0, 0, 0])
        return first_state(demixing, moments, term, own)

    def step(self, state: State, moments: Moments, term: Term) -> tuple[State, StepInfo]:
        """Take one step, or forget the past steps if the line search finds none."""
        demixing, own = state.demixing, state.solver_state
        here = own.here
        # The curvature costs more than a gradient and soon settles: renew it at 0, 2, 4, 8, ...
        due = (state.n_iter & (state.n_iter - 1) == 0) & (state.n_iter != 1)
        curvature = _only_if(
            due & (state.status == Status.RUNNING),
            lambda: preconditioner.term_curvature(demixing, moments, term),
            own.curvature,
        )

        def precondition(right: Array) -> Array:
            blocks = (right, here.covariances, here.precisions, curvature)
            cheap = preconditioner.solve_cheap(*blocks)
            pairs = self._full_pairs(moments, term)
            return preconditioner.solve_full(*blocks, pairs, cheap) if pairs.size else cheap

        gradient = here.gradient @ demixing.mT
        direction = -_two_loop(gradient, own, precondition)
        trial = _line_search(demixing, here, direction, moments, term)
        moved, there = jax.tree.map(
            lambda new, old: jnp.where(trial.accepted, new, old),
            (trial.demixing, trial.there),
            (demixing, here),
        )
        difference = there.gradient @ moved.mT - gradient
        memory = _remember(own, trial.length * direction, difference, trial.accepted)
        status = status_of(
            there.cost,
            there.gradient,
            converged=largest_row_norm(there.gradient) < self.tol,
            stalled=~trial.accepted & ~own.inverse_products.any(),
        )
        own = QuasiNewtonState(there, curvature, *memory)
        info = StepInfo(here.cost, largest_change(demixing, moved))
        return State(moved, None, own, state.n_iter + 1, status), info

    def _full_pairs(self, moments: Moments, term: Term) -> np.ndarray:
        pairs = np.array(np.triu_indices(moments.n_components, 1))
        if self.blocks != "auto":
            return pairs if self.blocks == "full" else pairs[:, :0]
        if not is_unconstrained(term):
            pairs = pairs[:, pairs[0] >= moments.n_references]
        sizes = moments.n_subjects, moments.n_components, pairs.shape[1]
        return pairs if preconditioner.full_blocks_pay(*sizes) else pairs[:, :0]


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _(n_lanes: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


def _only_if(needed: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
    # One predicate for all lanes keeps this a branch under vmap, where cond would run both sides.
    computed = lax.cond(_in_any_lane(needed), compute, lambda: otherwise)
    return jnp.where(needed, computed, otherwise)


def _two_loop(
    gradient: Matrices, own: QuasiNewtonState, precondition: Callable[[Array], Array]
) -> Matrices:
    """Apply the L-BFGS inverse Hessian. Unused pairs have a zero inverse product."""
    pairs = (own.steps, own.differences, own.inverse_products)

    def down(vector: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        step, difference, inverse_product = pair
        weight = inverse_product * (step * vector).sum()
        return vector - weight * difference, weight

    def up(vector: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        step, difference, inverse_product, weight = inputs
        return vector + (weight - inverse_product * (difference * vector).sum()) * step, None

    vector, weights = lax.scan(down, gradient, pairs)
    return lax.scan(up, precondition(vector), (*pairs, weights), reverse=True)[0]


def _remember(
    own: QuasiNewtonState, step: Matrices, difference: Matrices, accepted: Array
) -> tuple[Array, Array, Array]:
    product = (step * difference).sum()
    usable = accepted & (product > 0)

    def push(past: Array, newest: Array) -> Array:
        return jnp.where(usable, jnp.concatenate([newest[None], past[:-1]]), past)

    inverse_products = jnp.where(accepted, push(own.inverse_products, 1 / product), 0)
    return push(own.steps, step), push(own.differences, difference), inverse_products


def _line_search(
    demixing: Matrices, here: Evaluation, direction: Matrices, moments: Moments, term: Term
) -> _Trial:
    """Halve the step until the objective falls enough."""
    velocity = direction @ demixing
    slope = (here.gradient * velocity).sum()
    scale = jnp.abs(here.iva_cost) + jnp.abs(here.cost - here.iva_cost) + demixing[..., 0].size
    rounding = 8 * jnp.finfo(demixing.dtype).eps * scale

    def attempt(last: _Trial) -> _Trial:
        length = last.length / 2
        moved = _retract(demixing, length * direction)
        there = evaluate(moved, moments, term)
        rise = there.cost - here.cost
        falls = rise <= _SUFFICIENT_DECREASE * length * slope
        # Where rounding hides the decrease, as it soon does in float32, the slopes decide.
        flattens = (rise <= rounding) & (
            (there.gradient * (direction @ moved)).sum() <= -0.8 * slope
        )
        accepted = jnp.where(-length * slope > rounding, falls, flattens)
        accepted &= jnp.isfinite(there.cost) & jnp.isfinite(there.gradient).all()
        return _Trial(last.tries + 1, length, accepted, moved, there)

    first_length = jnp.minimum(1, _LONGEST_STEP / largest_row_norm(velocity))
    untried = _Trial(jnp.int32(0), 2 * first_length, jnp.asarray(False), demixing, here)
    return lax.while_loop(
        lambda trial: ~trial.accepted & (trial.tries < _MAX_TRIALS) & (slope < 0), attempt, untried
    )


def _retract(demixing: Matrices, step: Matrices) -> Matrices:
    """Return ``exp(E) W`` to fourth order, with unit rows.

    Components without references can turn together at almost no cost. The exponential follows
    that curved valley, where ``I + E`` would leave it and force short steps.
    """
    moved = demixing
    for order in (4, 3, 2, 1):
        moved = demixing + step @ moved / order
    return unit_rows(moved)
