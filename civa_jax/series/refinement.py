"""A second look at each whole scan, guided by the cohort's maps. It is ours, not the paper's.

docs/explanations/refinement.md gives the formulas, and the measurements behind the numbers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from civa_jax._support.notes import warn_caller
from civa_jax._support.validation import standardised
from civa_jax.errors import InputError
from civa_jax.series.backreconstruction import ScanNetworks, back_reconstruct
from civa_jax.series.pca import Reduction
from civa_jax.series.scaling import Scaled
from civa_jax.series.segments import Segment, projected

TEMPLATE_WEIGHT = 0.5
# In standard deviations: a map's core is what lies beyond.
_CORE = 2.0
_OWN_SHARE = 1 / 3
# The parcels of an atlas add up to a constant, which leaves a plain regression on them singular.
_DAMPING = 1e-3
_FEWEST_DIMENSIONS = 8


class Guide(NamedTuple):
    """The cohort's (N, V) maps and the (M, V) references, standardised, that guide a scan."""

    maps: np.ndarray
    references: np.ndarray

    @classmethod
    def of(
        cls, mean_maps: np.ndarray, references: np.ndarray, weight: float = TEMPLATE_WEIGHT
    ) -> "Guide":
        """Draw the cohort's mean maps part of the way towards their references."""
        maps, references = standardised(mean_maps.astype(float)), standardised(references)
        maps[: len(references)] += weight * references
        return cls(standardised(maps), references)

    @property
    def referenced(self) -> np.ndarray:
        """(M, V): the maps that have a reference."""
        return self.maps[: len(self.references)]

    def astype(self, dtype: DTypeLike) -> "Guide":
        """Return the guide in the precision that scans are to be refined in."""
        return Guide(*(each.astype(dtype, copy=False) for each in self))


def _core(row: np.ndarray) -> np.ndarray:
    """Soft-threshold a standardised map, at no more than half of the peak so that some is left."""
    level = min(_CORE, max(row.max(), -row.min()) / 2)
    return standardise_in_place(row - row.clip(-level, level))


def standardise_in_place(row: np.ndarray) -> np.ndarray:
    """Give a map zero mean and unit variance, and return it."""
    row -= row.mean()
    row *= (row @ row / len(row)) ** -0.5
    return row


def own_maps(scan: Scaled, guide: np.ndarray, segment: Segment | None = None) -> np.ndarray:
    """Project the guide on the scan, and again after adding what the scan itself has shown."""
    segment = segment or Segment.whole(scan)
    targets = projected(scan, segment, guide)
    for target, row in zip(targets, guide, strict=True):  # a map at a time stays in the cache
        np.add(row, _core(target), out=target)
    return projected(scan, segment, targets)


def _regressed(scan: Scaled, maps: np.ndarray, products: np.ndarray | None = None) -> np.ndarray:
    """Return each volume's coefficients on standardised maps, with which it has ``products``."""
    if products is None:
        products = (maps @ scan.values_like(maps).T).T
    if scan.missing.any():  # the volumes are centred on the others, so the products stay
        centre = maps[:, ~scan.missing].mean(axis=1, keepdims=True)
        maps = np.where(scan.missing, 0, maps - centre)
    overlaps = maps @ maps.T + _DAMPING * maps.shape[1] * np.eye(len(maps))
    return scan.on_all_volumes(np.linalg.solve(overlaps, products.T).T)


def timecourses_of(
    scan: Scaled, maps: np.ndarray, references: np.ndarray, products: np.ndarray | None = None
) -> np.ndarray:
    """Return the (volumes, M) time courses of a scan's own standardised maps.

    ``products`` are those of its volumes with the references, if they are known.
    """
    cores = np.empty_like(references)
    for core, row, reference in zip(cores, maps, references, strict=True):
        core[:] = _core(standardise_in_place(row + reference))
    # The references miss the subject's anatomy, and its own maps share its noise. The two errors
    # are unlike, so a mean of both regressions has less than either.
    own = _regressed(scan, cores)
    return _OWN_SHARE * own + (1 - _OWN_SHARE) * _regressed(scan, references, products)


def _referenced(scan: Scaled, guide: Guide) -> ScanNetworks:
    maps = own_maps(scan, guide.referenced)
    return ScanNetworks(maps, timecourses_of(scan, maps, guide.references))


def _side_by_side(referenced: ScanNetworks, free: ScanNetworks) -> ScanNetworks:
    return ScanNetworks(
        np.vstack([referenced.maps, free.maps]),
        np.hstack([referenced.timecourses, free.timecourses]),
    )


def refined(reduction: Reduction, demixing: np.ndarray, scan: Scaled, guide: Guide) -> ScanNetworks:
    """Return a fitted scan's referenced components refined, and its free ones as solved."""
    free = back_reconstruct(reduction, demixing, len(guide.references), guide.maps.dtype)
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
        warn_caller(
            f"{name} has rank {rank}, which is too low to tell {first} networks fully apart."
        )
    free = guide.maps[first:]
    timecourses = _regressed(scan, np.vstack([guide.references, free]))[:, first:]
    maps = own_maps(scan, free) if len(free) else free
    return _side_by_side(_referenced(scan, guide), ScanNetworks(maps, timecourses))


def similarities_to(references: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return the correlation of each standardised reference with its standardised map."""
    return np.vecdot(references, maps[: len(references)]) / maps.shape[1]
