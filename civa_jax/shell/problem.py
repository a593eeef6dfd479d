"""One term on one set of moments, and what the host asks about a point of it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from civa_jax.estimate import Estimate
from civa_jax.moments import Moments
from civa_jax.objective import evaluate
from civa_jax.shapes import AnyArray
from civa_jax.shell.storage import digest
from civa_jax.solvers import curvature
from civa_jax.solvers.base import largest_row_norm
from civa_jax.terms.base import Term
from civa_jax.terms.density import split_density

_UNKNOWN_ANGLE = 0.05


@functools.partial(jax.jit, static_argnums=0)
def _values(stamp: str, demixing: Array, moments: Moments, term: Term, state: Any) -> Array:
    """Return the term under the given state, and under one that begins here."""
    estimate = Estimate(demixing, moments)
    states = [state, term.advance(estimate, term.start(estimate))][: 1 + term.has_state]
    return jax.numpy.stack([term.value(estimate, each) for each in states])


@functools.partial(jax.jit, static_argnums=0)
def _outlook(stamp: str, demixing: Array, moments: Moments, term: Term, state: Any) -> Any:
    estimate = Estimate(demixing, moments)
    state = term.advance(estimate, term.start(estimate)) if state is None else state
    here = evaluate(demixing, moments, term, state)
    cost = here.cost + (term.watched(estimate, state) - term.value(estimate, state))
    try:
        angle = curvature.distance(
            demixing, here, curvature.measure(demixing, moments, term, state)
        )
    except (TypeError, ValueError, NotImplementedError):  # the term has no second derivative
        angle = _UNKNOWN_ANGLE * largest_row_norm(here.gradient)
    return cost, angle, curvature.is_far(here, angle)


class Outlook(NamedTuple):
    """The objective at a point, the estimated angle to the minimum, and whether that is far."""

    cost: float
    angle: float
    is_far: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Call its methods inside `precise`, with white demixing matrices.

    Attributes:
        term: With its density, if it has one.
        moments: On their devices.
        stamp: Of the term.
    """

    term: Term
    moments: Moments
    stamp: str

    def outlook(self, demixing: AnyArray, state: Any) -> Outlook:
        """Look at a point. Without a state, the term begins there."""
        found = _outlook(self.stamp, demixing, self.moments, self.term, state)
        return Outlook(*(value.item() for value in jax.device_get(found)))

    @functools.cached_property
    def rules(self) -> str:
        """A hash of what a term's state follows, and the objective at one point need not show."""
        if not self.term.has_state:
            return ""
        leaves = [self.moments.reference, *jax.tree.leaves(split_density(self.term)[0])]
        return digest(self.stamp, *map(np.asarray, leaves))

    def is_indifferent(self, one: np.ndarray, other: np.ndarray, state: Any) -> bool:
        """Tell whether the term has one value at two points.

        A state may hold the rows themselves, so it is enough that a new state sees no difference.
        """
        first, second = (
            np.asarray(_values(self.stamp, each, self.moments, self.term, state))
            for each in (one, other)
        )
        rounding = 1e2 * np.finfo(one.dtype).eps
        return bool(np.isclose(first, second, rtol=rounding, atol=rounding).any())
