"""The paper's solver: one normalised gradient step for each row in turn.

The update of (n, k) reads only earlier rows of subject k and earlier subjects of component n.
Subjects outside and components inside therefore give the paper's iterates, as matrix products
that read the moments once a sweep.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from civa_jax._support.precision import full_products
from civa_jax.core.algebra.base import Stack, algebra_of
from civa_jax.core.cost import Factors, covariance_stack, factorise
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import cast_floats, unit_rows
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shapes import AnyArray, Matrices, NumberLeaf
from civa_jax.core.solvers.base import State, StepInfo, first_state, largest_change, status_of
from civa_jax.core.solvers.hooks import Round, SolverHooks, StepMemory, Stop
from civa_jax.core.terms.base import Term

# A term with state moves its own minimum, so the way there is longer than it looks.
_LEAST_STEP_WITH_STATE = 0.05


class SweepState(NamedTuple):
    """The stack Σ at the current point, the step size η, and the previous sweep's objective."""

    covariances: Stack
    step_size: AnyArray
    last_cost: AnyArray

    @property
    def solver_hooks(self) -> SolverHooks:
        """For a user's solver that wraps the sweep."""
        return Sweep()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep(SolverHooks):
    """The decoupled vector-gradient sweep of Vu et al. (2024). It takes any term.

    Attributes:
        step_size: The first η.
        decay: η is multiplied by this whenever the objective has risen.
        min_step_size: The floor of η.
        tol: Stop when ``max (1 - |w_old · w_new|)`` is below this.
    """

    step_size: NumberLeaf = 1.0
    decay: NumberLeaf = 0.95
    min_step_size: NumberLeaf = 1e-6
    tol: NumberLeaf = 1e-6

    visits_subjects_in_turn: ClassVar[bool] = True
    controls_step_length: ClassVar[bool] = True

    @full_products()
    def init(self, demixing: Array, moments: AnyMoments, term: Term) -> State:
        """Return the state before the first sweep."""
        step_size, last_cost = jnp.asarray([self.step_size, jnp.inf], demixing.dtype)
        own = SweepState(covariance_stack(demixing, moments), step_size, last_cost)
        return first_state(demixing, moments, term, own)

    @full_products()
    def step(self, state: State, moments: AnyMoments, term: Term) -> tuple[State, StepInfo]:
        """Update every row once."""
        settings = cast_floats(self, state.demixing.dtype)
        covariances, step_size, last_cost = state.solver_state
        # Factorising anew each sweep keeps the rank-one updates' rounding from building up.
        factors = factorise(state.demixing, moments, covariances)
        estimate = Estimate(state.demixing, moments)
        cost = factors.cost + term.watched(estimate, state.term_state)
        decayed = jnp.maximum(settings.decay * step_size, settings.min_step_size)
        step_size = jnp.where(cost > last_cost, decayed, step_size)
        term_state = term.advance(estimate, state.term_state)
        demixing, covariances = _sweep(
            state.demixing, factors, step_size, moments, term, term_state
        )
        change = largest_change(state.demixing, demixing)
        status = status_of(cost, demixing, change < settings.tol)
        own = SweepState(covariances, step_size, cost)
        return State(demixing, term_state, own, state.n_iter + 1, status), StepInfo(cost, change)

    # The paper's algorithm needs none of the methods below. `SolverHooks` describes each.

    @property
    def is_built_in(self) -> bool:
        """False for a user's subclass."""
        return type(self) is Sweep

    def shortest_warm_step(self, term: Term) -> float | None:
        """Return a step that does not meet the stopping rule at once, unless the user set one."""
        if self.step_size != Sweep.step_size:
            return None
        return _LEAST_STEP_WITH_STATE if term.has_state else max(float(np.sqrt(self.tol)), 1e-6)

    def with_step_memory(self, solver_state: SweepState, lane: int, step: StepMemory) -> SweepState:
        """Set one lane's η and last objective."""
        sizes, costs = np.array(solver_state.step_size), np.array(solver_state.last_cost)
        sizes[lane], costs[lane] = step
        return solver_state._replace(step_size=sizes, last_cost=costs)

    def begin_round(
        self, state: State, moments: AnyMoments, term: Term, stiffer: Array
    ) -> SweepState:
        """Forget the last objective, since a rise is now no overshoot. A stiffer one doubles η."""
        own = state.solver_state
        step_size = jnp.where(stiffer, 2 * own.step_size, own.step_size)
        return own._replace(step_size=step_size, last_cost=jnp.full_like(own.last_cost, jnp.inf))

    def round_is_over(self, state: State, before: State, round_: Round) -> Array:
        """Go by η, since the rows jitter by a step whatever the stopping rule says."""
        step_size = state.solver_state.step_size
        has_overshot = step_size < before.solver_state.step_size
        return (has_overshot | round_.is_long) & (step_size < round_.step_tolerance())

    def hold_back(self, solver_state: SweepState, is_held: Array) -> SweepState:
        """Keep η from shrinking meanwhile, so that the rows can follow the term's state."""
        return solver_state._replace(last_cost=jnp.where(is_held, jnp.inf, solver_state.last_cost))

    def step_memory(self, solver_state: SweepState, lane: int) -> StepMemory:
        """Return one lane's η and last objective."""
        sizes, costs = np.asarray(solver_state.step_size), np.asarray(solver_state.last_cost)
        return float(sizes[lane]), float(costs[lane])

    def stop_of(self, solver_state: SweepState, lane: int, gradient_norm: float) -> Stop:
        """Name the paper's rule."""
        return Stop("change" if self.is_built_in else "own")

    def remedies_when_far(self, max_iter: int) -> list[str]:
        """Advise a slower decay, and a lower tolerance if it was raised."""
        decay = 1 - (1 - min(self.decay, 0.999)) / 5
        slower = f"solver=Sweep(decay={decay:.4g}) with max_iter={5 * max_iter}"
        return ["a lower tol", slower] if self.tol > Sweep.tol else [slower]


def _sweep(
    start: Matrices,
    factors: Factors,
    step_size: Array,
    moments: AnyMoments,
    term: Term,
    term_state: PyTree,
) -> tuple[Matrices, Stack]:
    """Do the two loops of the paper's algorithms; `run` in tests/core/paper.py is the literal form.

    For one subject k and every component n, the algebra does "Compute Σ_n⁻¹" and "Update Σ_n".
    `move` does the rest:

    - "Compute dw": ``gradient`` is the share of log det Σ_n, ``duals`` of log det W, and ``pull``
      of the term. A term's μ and ρ were advanced before the sweep.
    - "Project", "Update" and "Normalize": `_step_rows`, for n = 1, ..., N in turn.
    """
    gradient_of_term = term._gradient_during_sweep(start, moments, term_state)

    def move(subject: Array, gradient: Array, demixing: Array) -> Array:
        pull = gradient_of_term(demixing)
        duals = factors.inverses[subject].T
        return _step_rows(start[subject], duals, gradient + pull[subject], step_size)

    return algebra_of(moments).sweep(start, moments, factors.precisions, move)


def _step_rows(rows: Array, duals: Array, gradient: Array, step_size: Array) -> Array:
    """Step one subject's rows in turn. ``duals`` is W⁻ᵀ; its row n is the paper's d/(dᵀw)."""
    tiny = jnp.finfo(rows.dtype).tiny
    # A dual's product with its own row is 1, so the projection can be made before the loop.
    gradient -= rows * ((gradient * rows).sum(axis=-1, keepdims=True) - 1)

    # A row's length does not change the other rows' duals, so normalising can wait until after.
    def step_row(duals: Array, index: Array) -> tuple[Array, Array]:
        direction = gradient[index] - duals[index]
        overlap = duals @ direction
        pivot = overlap[index] - jnp.sqrt(direction @ direction + tiny) / step_size
        return duals - jnp.outer(overlap / pivot, duals[index]), direction

    directions = lax.scan(step_row, duals, jnp.arange(len(rows)))[1]
    directions -= rows * (directions * rows).sum(axis=-1, keepdims=True)
    lengths = jnp.sqrt((directions**2).sum(axis=-1, keepdims=True) + tiny)
    return unit_rows(rows - step_size / lengths * directions)
