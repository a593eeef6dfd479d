"""One term on one set of moments, and what the host asks about a point of it."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from civa_jax._support.cache import digest
from civa_jax.core.estimate import Estimate
from civa_jax.core.moments import AnyMoments
from civa_jax.core.objective import evaluate
from civa_jax.core.shapes import AnyArray
from civa_jax.core.solvers import curvature
from civa_jax.core.solvers.base import largest_row_norm
from civa_jax.core.terms.base import Term
from civa_jax.core.terms.density import Sources, join_density, sources_of
from civa_jax.core.terms.temporal import task_rows
from civa_jax.fitting.tracing.compiling import Effort, Program
from civa_jax.fitting.tracing.random_keys import unwrapped
from civa_jax.fitting.tracing.stamps import Stamps
from civa_jax.fitting.tracing.traced_term import TracedTerm

_UNKNOWN_ANGLE = 0.05
# Up to this K²N³, an unoptimised program costs a run less than it saves in compiling.
_SMALL_PROBLEM = 100_000


def _stationarity(
    demixing: Array, moments: AnyMoments, term: Term, state: PyTree
) -> tuple[Array, Array, Array]:
    estimate = Estimate(demixing, moments)
    here = evaluate(demixing, moments, term, state)
    cost = here.cost + (term.watched(estimate, state) - term.value(estimate, state))
    try:
        angle = curvature.distance(
            demixing, here, curvature.measure(demixing, moments, term, state)
        )
    except (TypeError, ValueError, NotImplementedError):  # the term has no second derivative
        angle = _UNKNOWN_ANGLE * largest_row_norm(here.gradient)
    return cost, angle, curvature.is_far(here, angle)


class Stationarity(NamedTuple):
    """The objective at a point, the estimated angle to the minimum, and whether that is far."""

    cost: float
    angle: float
    is_far: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A term, any density and the moments. Call its methods inside `precise`, with white W.

    Attributes:
        constraint: The user's method.
        density: What a density adds to the Gaussian cost, if there is one.
        heeded: (K, M): the references of nonzero weight.
    """

    constraint: TracedTerm
    density: TracedTerm | None
    heeded: np.ndarray

    @property
    def moments(self) -> AnyMoments:
        """The moments, on their devices."""
        return self.constraint.moments

    @property
    def sources(self) -> Sources | None:
        """The density's function and voxels."""
        return None if self.density is None else sources_of(self.density.term)

    @functools.cached_property
    def term(self) -> Term:
        """The constraint with the density."""
        return join_density(self.constraint.term, self.sources)

    @functools.cached_property
    def task_rows(self) -> np.ndarray:
        """(K, N, N): the white rows of the maps that references in time stand for; else 0."""
        return task_rows(self.constraint.term, self.moments)

    @property
    def density_stamps(self) -> Stamps:
        """The stamps of the density alone."""
        return self.density.stamps if self.density else ()

    @property
    def stamps(self) -> Stamps:
        """The stamps of `term`."""
        return self.constraint.stamps + self.density_stamps

    @property
    def is_small(self) -> bool:
        """Whether compiling a user's term takes longer than solving, so quick compilation pays."""
        work = self.moments.n_subjects**2 * self.moments.n_components**3
        return self.constraint.is_small and self.density is None and work <= _SMALL_PROBLEM

    def stationarity(self, demixing: AnyArray, state: PyTree) -> Stationarity:
        """Return how far a point is from stationary. Without a state, the term begins there."""
        state = self.constraint.fresh_state(demixing) if state is None else state
        program = Program(_stationarity, self.stamps, Effort.least_if(self.is_small))
        found = program(demixing, self.moments, self.term, state)
        return Stationarity(*(value.item() for value in jax.device_get(found)))

    @functools.cached_property
    def rules(self) -> str:
        """A hash of the parameters and references that a term's state depends on."""
        if not self.term.has_state:
            return ""
        leaves = [self.moments.reference, *jax.tree.leaves(unwrapped(self.constraint.term))]
        return digest("".join(stamp.text for stamp in self.stamps), *map(np.asarray, leaves))

    def is_indifferent(self, one: np.ndarray, other: np.ndarray, state: PyTree) -> bool:
        """Tell whether the term has one value at two points.

        A state may hold the rows themselves, so it is enough that a new state sees no difference.
        """
        rounding = 1e2 * np.finfo(one.dtype).eps

        def agree(term: TracedTerm, *states: PyTree) -> bool:
            first, second = term.evaluate(one, states[0]), term.evaluate(other, states[1])
            return bool(np.isclose(first.value, second.value, rtol=rounding, atol=rounding))

        # Our own densities mind neither order nor signs.
        if self.density and self.density.stamps and not agree(self.density, None, None):
            return False
        return agree(self.constraint, state, state) or (
            self.term.has_state
            and agree(self.constraint, *map(self.constraint.fresh_state, (one, other)))
        )
