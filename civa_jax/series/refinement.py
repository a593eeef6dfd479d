"""A second look at each whole scan, guided by the cohort's maps. It is ours, not the paper's.

docs/real-scans.md gives the formulas, and the measurements behind the numbers.
"""

import warnings
from typing import NamedTuple

import numpy as np

from civa_jax.errors import CivaWarning, InputError
from civa_jax.series.backreconstruction import ScanNetworks
from civa_jax.series.scaling import Scaled
from civa_jax.validation import standardised

_TEMPLATE_WEIGHT = 0.5
# Times the scan's mean eigenvalue. Without it, a band-passed scan lets the guide through unchanged.
_RIDGE = 0.5
# In standard deviations: a map's core is what lies beyond.
_CORE = 2.0
_OWN_SHARE = 1 / 3
# The parcels of an atlas add up to a constant, which leaves a plain regression on them singular.
_DAMPING = 1e-3
_FEWEST_DIMENSIONS = 8


class Guide(NamedTuple):
    """What a cohort tells about any one scan: (N, V) maps and (M, V) references, standardised."""

    maps: np.ndarray
    references: np.ndarray

    @classmethod
    def of(cls, mean_maps: np.ndarray, references: np.ndarray) -> "Guide":
        """Draw the cohort's mean maps part of the way towards their references."""
        maps, references = standardised(mean_maps.astype(float)), standardised(references)
        maps[: len(references)] += _TEMPLATE_WEIGHT * references
        return cls(standardised(maps), references)


def ridge_weights(covariance: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the (maps, volumes) weights that best mix volumes into some maps, under the ridge.

    ``products`` is (volumes, maps): each volume's product with each map.
    """
    ridge = _RIDGE * np.trace(covariance) / len(covariance)
    return np.linalg.solve(covariance + ridge * np.eye(len(covariance)), products).T


def _projected(scan: Scaled, targets: np.ndarray) -> np.ndarray:
    maps = ridge_weights(scan.covariance, scan.values @ targets.T) @ scan.values
    return maps / maps.std(axis=1, keepdims=True)  # every volume has zero mean already


def _core(maps: np.ndarray) -> np.ndarray:
    """Soft-threshold standardised maps, at no more than half of the peak so that some is left."""
    level = np.minimum(_CORE, np.abs(maps).max(axis=1, keepdims=True) / 2)
    return standardised(maps - np.clip(maps, -level, level))


def _own_maps(scan: Scaled, guide: np.ndarray) -> np.ndarray:
    """Project the guide on the scan, and again after adding what the scan itself has shown."""
    return _projected(scan, guide + _core(_projected(scan, guide)))


def _regressed(scan: Scaled, maps: np.ndarray) -> np.ndarray:
    """Return each volume's coefficients on standardised maps."""
    if scan.missing.any():
        centre = maps[:, ~scan.missing].mean(axis=1, keepdims=True)
        maps = np.where(scan.missing, 0, maps - centre)
    overlaps = maps @ maps.T + _DAMPING * maps.shape[1] * np.eye(len(maps))
    return scan.on_all_volumes(np.linalg.solve(overlaps, maps @ scan.values.T).T)


def _referenced(scan: Scaled, guide: Guide) -> ScanNetworks:
    references = guide.references
    maps = _own_maps(scan, guide.maps[: len(references)])
    # The references miss the subject's anatomy, and its own maps share its noise. The two errors
    # are unlike, so a mean of both regressions has less than either.
    own = _regressed(scan, _core(standardised(maps + references)))
    return ScanNetworks(maps, _OWN_SHARE * own + (1 - _OWN_SHARE) * _regressed(scan, references))


def _side_by_side(referenced: ScanNetworks, free: ScanNetworks) -> ScanNetworks:
    return ScanNetworks(
        np.vstack([referenced.maps, free.maps]),
        np.hstack([referenced.timecourses, free.timecourses]),
    )


def refined(networks: ScanNetworks, scan: Scaled, guide: Guide) -> ScanNetworks:
    """Replace a fitted scan's referenced components, and keep its free ones."""
    first = len(guide.references)
    free = ScanNetworks(networks.maps[first:], networks.timecourses[:, first:])
    return _side_by_side(_referenced(scan, guide), free)


def refuse_short(name: str, rank: int, n_components: int) -> None:
    """Refuse a new scan with next to no dimensions in time."""
    if rank < (fewest := min(_FEWEST_DIMENSIONS, n_components)):
        raise InputError(
            f"{name} has rank {rank} after centring and denoising, and at least {fewest} is "
            "needed. Give a longer scan, or leave it out."
        )


def applied(scan: Scaled, guide: Guide, name: str) -> ScanNetworks:
    """Return all components of a scan that was not in the fit, which errors call ``name``.

    The referenced ones are as `refined` would give them. The free ones have only the cohort's
    mean maps to go by.
    """
    first, rank = len(guide.references), scan.spectrum.rank
    refuse_short(name, rank, len(guide.maps))
    if rank < first:
        warnings.warn(
            f"{name} has rank {rank}, which is too low to tell {first} networks fully apart.",
            CivaWarning,
            stacklevel=3,
        )
    free = guide.maps[first:]
    timecourses = _regressed(scan, np.vstack([guide.references, free]))[:, first:]
    maps = _own_maps(scan, free) if len(free) else free
    return _side_by_side(_referenced(scan, guide), ScanNetworks(maps, timecourses))


def similarities_to(references: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return the correlation of each standardised reference with its standardised map."""
    return np.vecdot(references, maps[: len(references)]) / maps.shape[1]
