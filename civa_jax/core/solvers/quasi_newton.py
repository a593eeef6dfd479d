"""Preconditioned L-BFGS on relative steps, for objectives that stay fixed."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from civa_jax._support.precision import full_products
from civa_jax.core.branching import only_if
from civa_jax.core.estimate import Estimate
from civa_jax.core.moments import AnyMoments
from civa_jax.core.objective import Evaluation, evaluate
from civa_jax.core.shapes import Matrices, NumberLeaf
from civa_jax.core.solvers import curvature
from civa_jax.core.solvers.base import (
    Solver,
    State,
    Status,
    StepInfo,
    first_state,
    largest_change,
    largest_row_norm,
    status_of,
)
from civa_jax.core.solvers.curvature import Curvature
from civa_jax.core.solvers.hooks import Round, SolverHooks, Stop
from civa_jax.core.solvers.line_search import line_search
from civa_jax.core.solvers.moving_state import is_fixed
from civa_jax.core.solvers.settling import Watch, begin_watch, watched
from civa_jax.core.terms.base import Term, without_density
from civa_jax.errors import InputError

# Easing ends at this gradient norm, or after so many iterations.
_EASED_TOL, _MOST_EASED = 3e-3, 150
_DEFAULT_EASING = 0.5


class QuasiNewtonState(NamedTuple):
    """The evaluation, whether it is of the eased objective, and the model of the curvature.

    The L-BFGS pairs lie in a ring, and grow older from the place ``newest`` on.
    """

    eased: Array
    here: Evaluation
    curvature: Curvature
    steps: Array
    differences: Array
    inverse_products: Array
    watch: Watch | None = None
    newest: int | Array = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewton(SolverHooks):
    """L-BFGS with a block preconditioner and a backtracking line search, for a fixed objective.

    Attributes:
        tol: Stop when the longest row of the gradient is shorter than this.
        memory: How many past steps L-BFGS keeps.
        blocks: The preconditioner: "full" 2K×2K blocks for all pairs of components, "cheap" 2×2
            blocks, or "auto": full blocks for the pairs without references, where they pay.
            Moments of low rank always get the cheap ones.
        easing: First solve the problem with this much more shrinkage, which smooths away most
            of the local minima that noise gives the free components. None is 0, except that
            `fit` takes 0.5 from the references when two or more components are free, unless
            ``settle`` is given.
        settle: Also stop once the referenced maps and time courses have settled: when in every
            subject they correlate, on average, above ``1 - settle`` with those of three iterations
            before. 5e-4 suits real scans. The free components may then still be turning.
    """

    tol: NumberLeaf = 1e-3
    memory: int = dataclasses.field(default=10, metadata={"static": True})
    blocks: str = dataclasses.field(default="auto", metadata={"static": True})
    easing: float | None = dataclasses.field(default=None, metadata={"static": True})
    settle: NumberLeaf | None = None

    controls_step_length: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.blocks not in ("auto", "full", "cheap"):
            raise InputError(f"blocks is {self.blocks!r}; use 'auto', 'full' or 'cheap'.")
        if self.memory < 1:
            raise InputError(f"memory is {self.memory}; it must be at least 1.")
        easing = self.easing
        if easing is not None and not (isinstance(easing, int | float) and 0 <= easing < 1):
            raise InputError(f"easing is {easing!r}; it must be at least 0 and below 1.")
        if isinstance(self.settle, int | float | str) and not (
            isinstance(self.settle, float) and 0 < self.settle < 1
        ):
            raise InputError(f"settle is {self.settle!r}; it must be above 0 and below 1, or None.")

    def require_fixed_objective(self, term: Term) -> None:
        """Refuse a term with state, other than that of hard constraints."""
        if not is_fixed(term):
            raise InputError(
                f"The quasi-Newton solver needs a fixed objective, but {term.name} keeps state "
                "between iterations. Use the sweep, or a method without state such as tf-civa."
            )

    @full_products()
    def init(self, demixing: Array, moments: AnyMoments, term: Term) -> State:
        """Return the state before the first iteration."""
        self.require_fixed_objective(term)
        pairs = jnp.zeros((self.memory, *demixing.shape), demixing.dtype)
        eased = jnp.asarray(bool(self.easing))
        here = evaluate(
            demixing,
            self._eased_moments(moments, eased),
            term,
            term.start(Estimate(demixing, moments)),
        )
        model = Curvature(pairs[0], None if without_density(term) is term else here.precisions)
        watch = None if self.settle is None else begin_watch(Estimate(demixing, moments))
        own = QuasiNewtonState(
            eased, here, model, pairs, pairs, pairs[:, 0, 0, 0], watch, jnp.int32(0)
        )
        return first_state(demixing, moments, term, own)

    @full_products()
    def step(self, state: State, moments: AnyMoments, term: Term) -> tuple[State, StepInfo]:
        """Take one step, and turn to the objective itself once the eased one is solved."""
        eased = state.solver_state.eased
        state, info = self._descend(state, self._eased_moments(moments, eased), term)
        state = self._settled(state, moments, term)
        if not self.easing:
            return state, info
        own = state.solver_state
        turning = eased & (
            (state.status != Status.RUNNING)
            | (largest_row_norm(own.here.gradient) < _EASED_TOL)
            | (state.n_iter >= _MOST_EASED)
        )
        own = own._replace(
            eased=eased & ~turning,
            here=only_if(
                turning, lambda: evaluate(state.demixing, moments, term, state.term_state), own.here
            ),
            inverse_products=jnp.where(turning, 0, own.inverse_products),
        )
        goes_on = eased & (state.status != Status.FAILED)
        status = jnp.where(goes_on, Status.RUNNING.value, state.status)
        return state._replace(solver_state=own, status=status), info

    def renewed(self, state: State, moments: AnyMoments, term: Term) -> QuasiNewtonState:
        """Return the solver's own state for an objective whose multipliers have changed."""
        own = state.solver_state
        point = state.demixing, self._eased_moments(moments, own.eased), term, state.term_state
        return own._replace(
            here=evaluate(*point),
            curvature=curvature.measure(*point),
            inverse_products=jnp.zeros_like(own.inverse_products),
            watch=own.watch and own.watch._replace(n_steps=jnp.int32(0)),
        )

    # `SolverHooks` describes the public methods below.

    @property
    def is_built_in(self) -> bool:
        """False for a user's subclass."""
        return type(self) is QuasiNewton

    @property
    def is_eased(self) -> bool:
        """Whether there is any ``easing``."""
        return bool(self.easing)

    def check_term(self, term: Term) -> None:
        """Refuse a term with state, other than that of hard constraints."""
        self.require_fixed_objective(term)

    def with_settle(self, settle: float | None) -> Solver:
        """Replace the field ``settle``."""
        return dataclasses.replace(self, settle=settle)

    def for_reference_start(self, n_free: int) -> Solver:
        """Ease the run if components are free to turn, unless the user has chosen otherwise."""
        if n_free > 1 and self.easing is None and self.settle is None:
            return dataclasses.replace(self, easing=_DEFAULT_EASING)
        return self

    def begin_round(
        self, state: State, moments: AnyMoments, term: Term, stiffer: Array
    ) -> QuasiNewtonState:
        """Evaluate the new objective, and forget the steps that were taken on the old one."""
        return self.renewed(state, moments, term)

    def round_is_over(self, state: State, before: State, round_: Round) -> Array:
        """End a round by its gradient, and none while the objective is eased.

        Settling ends none. The multipliers would step before the rows had followed them, and the
        constraint would stiffen until no step could be found.
        """
        own = state.solver_state
        gradient_norm = largest_row_norm(own.here.gradient)
        is_flat = (gradient_norm < round_.gradient_tolerance()) | (gradient_norm < self.tol)
        return ~own.eased & (round_.is_long | is_flat | (state.status == Status.STALLED))

    def last_evaluation(self, solver_state: QuasiNewtonState) -> Evaluation | None:
        """Return the line search's, unless it may be of the eased objective."""
        return solver_state.here if self.is_built_in and not self.easing else None

    def stop_of(self, solver_state: QuasiNewtonState, lane: int, gradient_norm: float) -> Stop:
        """Tell the rule of the gradient from that of settling."""
        if (
            solver_state.watch is None
            or self.settle is None
            or gradient_norm < np.asarray(self.tol)
        ):
            return Stop("gradient")
        _, free_settled = solver_state.watch.settled(self.settle)
        return Stop("settled", free_moving=not np.asarray(free_settled)[lane])

    def _settled(self, state: State, moments: AnyMoments, term: Term) -> State:
        """End a run whose networks have stopped moving. Eased steps do not count."""
        own = state.solver_state
        if own.watch is None or self.settle is None:
            return state
        watch = watched(own.watch, Estimate(state.demixing, moments), term)
        watch = watch._replace(n_steps=jnp.where(own.eased, 0, watch.n_steps))
        ends = watch.settled(self.settle)[0] & (state.status == Status.RUNNING)
        status = jnp.where(ends, Status.CONVERGED.value, state.status)
        return state._replace(solver_state=own._replace(watch=watch), status=status)

    def _eased_moments(self, moments: AnyMoments, eased: Array) -> AnyMoments:
        if not self.easing:
            return moments
        shrinkage = moments.shrinkage
        return moments._replace(shrinkage=shrinkage + eased * self.easing * (1 - shrinkage))

    def _descend(self, state: State, moments: AnyMoments, term: Term) -> tuple[State, StepInfo]:
        """Take one step, or forget the past steps if the line search finds none."""
        demixing, own = state.demixing, state.solver_state
        if not isinstance(own.curvature, Curvature):  # as in a pickle of release 0.1.0
            own = own._replace(curvature=Curvature(own.curvature, None))
        here = own.here
        # The curvature costs more than a gradient and soon settles: renew it at 0, 2, 4, 8, ...
        due = (state.n_iter & (state.n_iter - 1) == 0) & (state.n_iter != 1)
        model = only_if(
            due & (state.status == Status.RUNNING),
            lambda: curvature.measure(demixing, moments, term, state.term_state),
            own.curvature,
        )
        pairs = curvature.full_pairs(moments, term, self.blocks)
        gradient = here.gradient @ demixing.mT
        direction = -_two_loop(
            gradient, own, lambda right: curvature.precondition(right, here, model, pairs)
        )
        trial = line_search(demixing, here, direction, moments, term, state.term_state)
        moved, there = optax.tree.where(
            trial.accepted, (trial.demixing, trial.there), (demixing, here)
        )
        difference = there.gradient @ moved.mT - gradient
        memory = _remember(own, trial.length * direction, difference, trial.accepted)
        status = status_of(
            there.cost,
            there.gradient,
            converged=largest_row_norm(there.gradient) < self.tol,
            stalled=~trial.accepted & ~own.inverse_products.any(),
        )
        own = memory._replace(here=there, curvature=model)
        info = StepInfo(here.cost, largest_change(demixing, moved))
        return State(moved, state.term_state, own, state.n_iter + 1, status), info


def _two_loop(
    gradient: Matrices, own: QuasiNewtonState, precondition: Callable[[Array], Array]
) -> Matrices:
    """Apply the L-BFGS inverse Hessian. Unused pairs have a zero inverse product."""
    steps, differences, inverse_products = map(
        jnp.asarray, (own.steps, own.differences, own.inverse_products)
    )
    places = (own.newest + jnp.arange(len(steps))) % len(steps)

    def down(vector: Array, at: Array) -> tuple[Array, Array]:
        weight = inverse_products[at] * (steps[at] * vector).sum()
        return vector - weight * differences[at], weight

    def up(vector: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        at, weight = inputs
        weight -= inverse_products[at] * (differences[at] * vector).sum()
        return vector + weight * steps[at], None

    vector, weights = lax.scan(down, gradient, places)
    return lax.scan(up, precondition(vector), (places, weights), reverse=True)[0]


def _remember(
    own: QuasiNewtonState, step: Matrices, difference: Matrices, accepted: Array
) -> QuasiNewtonState:
    product = (step * difference).sum()
    usable, oldest = accepted & (product > 0), jnp.int32(own.newest - 1) % len(own.steps)

    def push(past: Array, newest: Array) -> Array:
        return jnp.asarray(past).at[oldest].set(jnp.where(usable, newest, past[oldest]))

    return own._replace(
        steps=push(own.steps, step),
        differences=push(own.differences, difference),
        inverse_products=jnp.where(accepted, push(own.inverse_products, 1 / product), 0),
        newest=jnp.where(usable, oldest, own.newest),
    )
