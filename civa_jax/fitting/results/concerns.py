"""What can be wrong with a run that has ended, and the signs of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtri

from civa_jax.core.cost import iva_cost
from civa_jax.core.interference import bound_for_one_sample
from civa_jax.core.moments import AnyMoments
from civa_jax.fitting.results.covariances import HostCovariances, sum_of_squares
from civa_jax.metrics import NUMPY, match_components

FAR, LOST, POOR, SIGNS = "far from stationary", "lost reference", "poor minimum", "own signs"
MOVING, UNMET = "moving state", "unmet threshold"
POOR_START, RESTARTED = "worse than mcca", "restarted"
UNIDENTIFIABLE, BY_CHANCE = "unidentifiable", "chance reference"
# How far the distance of two covariances must exceed the root of its degrees of freedom.
_LEAST_DISTINCTNESS = 3
# The share of unrelated references that pass as related.
_CHANCE_LEVEL = 1e-3
_iva_cost = jax.jit(iva_cost)


class Rivals(NamedTuple):
    """Points that a run should have beaten.

    Attributes:
        from_references: The IVA cost and the mean similarity of each.
        mcca_cost: Computes the IVA cost of the start from multiset CCA; None if that is no rival.
    """

    from_references: Sequence[tuple[float, float]] = ()
    mcca_cost: Callable[[], float] | None = None


def with_components(kind: str, components: np.ndarray) -> list[str]:
    """Return the concern that names some marked components, if there are any."""
    return (
        [f"{kind}: {', '.join(map(str, np.flatnonzero(components)))}"] if components.any() else []
    )


def parsed(concern: str) -> tuple[str, list[int]]:
    """Return a concern's kind, and the components that it names."""
    kind, _, components = concern.partition(": ")
    return kind, [int(each) for each in components.split(", ") if each]


def cost_at(start: np.ndarray, placed: AnyMoments) -> float:
    """Return the IVA cost of white rows."""
    return float(_iva_cost(start, placed))


def unidentifiable(covariances: np.ndarray, n_voxels: int) -> np.ndarray:
    """Mark the components whose Σ differs from another's by no more than chance would make it.

    For equal covariances, ``1 / (4 b)`` of the fitted bound b is about χ² with K (K - 1) / 2
    degrees of freedom. So no fixed threshold on the bound would do.
    """
    bound = bound_for_one_sample(covariances.astype(float), NUMPY) / n_voxels
    n_subjects = covariances.shape[1]
    by_chance = np.sqrt(n_subjects * (n_subjects - 1) / 2)
    is_close = bound > 1 / (2 * (by_chance + _LEAST_DISTINCTNESS)) ** 2
    return (is_close | is_close.T).any(axis=1)


def matched_by_chance(
    reference: np.ndarray, heeded: np.ndarray, covariances: HostCovariances, n_voxels: int
) -> np.ndarray:
    """Mark the references that the data explain no better than they would an unrelated map.

    For such a map, V ‖B[k, m]‖² is χ² with N degrees of freedom. Subjects that share their sources
    share that chance too, so their mean has fewer than K·N, by Satterthwaite's approximation.
    """
    n_subjects, _, size = reference.shape
    counts = heeded.sum(axis=0)
    explained = (np.vecdot(reference, reference) * heeded).sum(axis=0) / counts.clip(1)
    of_everyone = 1 / (sum_of_squares(covariances) / (n_subjects * size) ** 2 + 1 / n_voxels)
    freedom = np.minimum(of_everyone, size * counts.clip(1))
    most_by_chance = chdtri(freedom, _CHANCE_LEVEL) / freedom * size / n_voxels
    return (counts > 0) & (explained < most_by_chance)


def lost_references(correlations: np.ndarray) -> np.ndarray:
    """Mark the references that should go to other components, from (K, M, N).

    Matching them anew must gain 0.3 in some subject's summed similarities, or 0.1 on average. That
    another component is nearer is not enough: it may be nearer still to its own reference.
    """
    sizes, rows = np.abs(correlations), np.arange(correlations.shape[1])
    lost = np.zeros(len(rows), bool)
    for scores, least in [(sizes.mean(axis=0), 0.1), *((own, 0.3) for own in sizes)]:
        gains = scores[rows, match_components(scores)] - scores[rows, rows]
        lost |= (gains > 0) & (gains.sum() > least)
    return lost


def rivals(
    start: np.ndarray, reference: np.ndarray, placed: AnyMoments
) -> Iterator[tuple[float, float]]:
    """Yield the IVA cost and mean similarity of points between the references' start and B."""
    best = reference / np.linalg.norm(reference, axis=-1, keepdims=True).clip(1e-300)
    for share in (0.15, 0.25):
        rows = start.copy()
        rows[:, : best.shape[1]] += share / (1 - share) * best
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        similarities = np.abs(np.vecdot(rows[:, : best.shape[1]], reference))
        yield cost_at(rows, placed), float(similarities.mean())
