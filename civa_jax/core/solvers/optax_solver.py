"""Any optax optimiser as a solver, with rows kept on the unit sphere."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from civa_jax._support.precision import full_products
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import cast_floats, unit_rows
from civa_jax.core.moments import AnyMoments
from civa_jax.core.objective import evaluate, objective
from civa_jax.core.shapes import NumberLeaf
from civa_jax.core.solvers.base import (
    State,
    StepInfo,
    first_state,
    largest_change,
    largest_row_norm,
    status_of,
)
from civa_jax.core.solvers.hooks import SolverHooks, Stop
from civa_jax.core.terms.base import Term


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSolver(SolverHooks):
    """Feed an optimiser the gradient on the spheres, and renormalise the rows after each step.

    Attributes:
        optimiser: Any optax gradient transformation, line searches included.
        tol: Stop when the longest row of the gradient is shorter than this.
    """

    optimiser: optax.GradientTransformation = dataclasses.field(metadata={"static": True})
    tol: NumberLeaf = 1e-3

    remedies_when_slow: ClassVar[tuple[str, ...]] = ("let the learning rate decay",)

    @full_products()
    def init(self, demixing: Array, moments: AnyMoments, term: Term) -> State:
        """Return the state before the first step."""
        own = cast_floats(self.optimiser.init(demixing), demixing.dtype)
        return first_state(demixing, moments, term, own)

    @full_products()
    def step(self, state: State, moments: AnyMoments, term: Term) -> tuple[State, StepInfo]:
        """Update all rows at once."""
        estimate = Estimate(state.demixing, moments)
        watched = term.watched(estimate, state.term_state)
        term_state = term.advance(estimate, state.term_state)
        here = evaluate(state.demixing, moments, term, term_state)
        updates, own = optax.with_extra_args_support(self.optimiser).update(
            here.gradient,
            state.solver_state,
            state.demixing,
            value=here.cost,
            grad=here.gradient,
            value_fn=lambda demixing: objective(demixing, moments, term, term_state),
        )
        converged = largest_row_norm(here.gradient) < self.tol
        stepped = unit_rows(optax.apply_updates(state.demixing, updates))
        # The test was made at the old point, so a converged run stays there.
        demixing = jnp.where(converged, state.demixing, stepped)
        cost = here.iva_cost + watched
        status = status_of(cost, demixing, converged)
        own = cast_floats(own, demixing.dtype)
        info = StepInfo(cost, largest_change(state.demixing, demixing))
        return State(demixing, term_state, own, state.n_iter + 1, status), info

    def stop_of(self, solver_state: PyTree, lane: int, gradient_norm: float) -> Stop:
        """Name the rule of the gradient."""
        return Stop("gradient")
