"""Pooling a person's maps with the cohort's: of each departure, keep the share that is signal.

It is ours, not the paper's. docs/explanations/pooling.md gives the formulas and the measurements.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from civa_jax._support.running_sums import evenly_spaced
from civa_jax._support.validation import standardised
from civa_jax.errors import InputError
from civa_jax.series.background import Background, contrast_by_place, less_leaks, noise_by_place
from civa_jax.series.refinement import Guide
from civa_jax.series.scaling import Scaled
from civa_jax.series.scans import ScanInfo
from civa_jax.series.segments import FEWEST_IN_HALF

FEWEST_PEOPLE, MOST_PEOPLE = 4, 40
# No voxel is made the same in everyone, so that a test of groups still has a variance there.
_LEAST_WEIGHT = 0.02
# The quantiles of a mean map between which voxels count as alike. They close in on its peaks.
_EDGES = np.r_[0.02, 0.1, 0.3, 1 - 0.5 * 0.58 ** np.arange(10)]
_FEWEST_ALIKE = 8
_FAINTEST = 0.1
# Of guided maps: it makes up for the squared weights, and for what the leaks have taken along.
_GAIN = 1.5


class Pool(NamedTuple):
    """What a cohort shows of how people differ.

    Attributes:
        means: (M, V): of the maps before pooling.
        weights: (M, V): the share of a usual scan's departure that is signal.
        noise: (M,): the mean square of a usual scan's departure.
        n_people: How many these were learnt from.
        maps: The way to the maps that they were learnt on.
        leaks: For guided maps, those of the cohort's `Background`.
        contrast: For guided maps, (V,): that of a usual scan's departures.
    """

    means: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    n_people: int
    maps: str = "refined"
    leaks: np.ndarray | None = None
    contrast: np.ndarray | None = None


class Pooled(NamedTuple):
    """A scan's maps, and for each network the weight that the scan itself has in it."""

    maps: np.ndarray
    own_share: np.ndarray


def _refuse_too_few(count: int) -> None:
    if count < FEWEST_PEOPLE:
        raise InputError(
            f"Pooling learns from the halves of at least {FEWEST_PEOPLE} people's scans, with "
            f"{FEWEST_IN_HALF} independent volumes in each half, and there are {count} such. Add "
            "people, or do without pooling: --no-pool, or pool=False. After the preset cohort, "
            "add --refine or refine=True."
        )


def training_scans(scans: Sequence[ScanInfo]) -> list[int]:
    """Return the indices of the scans to learn from: the longest of each of some people."""
    longest: dict[str, int] = {}
    for index, scan in enumerate(scans):
        if scan.largest_rank > scans[longest.setdefault(scan.person, index)].largest_rank:
            longest[scan.person] = index
    long = [index for index in longest.values() if scans[index].largest_rank > 2 * FEWEST_IN_HALF]
    _refuse_too_few(len(long))
    return [long[place] for place in evenly_spaced(len(long), MOST_PEOPLE)]


def _less_crosstalk(
    maps: np.ndarray, guide: np.ndarray, leaks: np.ndarray | None = None
) -> np.ndarray:
    """Regress the cohort's networks out. Their leak reflects connectivity, and not the map."""
    # The parcels of an atlas add up to a constant, so its maps lack a dimension.
    fitted = maps @ guide.T @ np.linalg.pinv(guide @ guide.T, 1e-5, hermitian=True) @ guide
    rest = np.subtract(maps, fitted, out=fitted)
    return rest if leaks is None else _less_crosstalk(less_leaks(rest, leaks), guide)


def training_maps(
    whole: np.ndarray, halves: Iterable[np.ndarray], guide: Guide, leaks: np.ndarray | None
) -> np.ndarray:
    """Return (3, M, V): a scan's maps, and those of each half less the cohort's crosstalk."""
    cleaned = (_less_crosstalk(maps, guide.references, leaks) for maps in halves)
    return np.array([whole, *cleaned], np.float32)


def _weights(mean: np.ndarray, signal: np.ndarray, total: np.ndarray, count: int) -> np.ndarray:
    """Return one network's signal over total, each steadied by the voxels that are alike."""
    edges = np.quantile(mean, _EDGES[(1 - _EDGES) * len(mean) >= _FEWEST_ALIKE])
    bins = np.searchsorted(edges, mean)

    def among_alike(values: np.ndarray) -> np.ndarray:
        return (np.bincount(bins, values) / np.bincount(bins).clip(1))[bins]

    # Chance gives Fisher's z of the halves' correlation a variance of 1 / (count - 3). A voxel is
    # believed as far as those alike vary by more than that.
    z = np.arctanh((signal / (2 * total - signal).clip(1e-12)).clip(-0.99, 0.99))
    believed = (1 - 1 / ((count - 3) * among_alike((z - among_alike(z)) ** 2)).clip(1e-12)).clip(0)
    signal, total = (believed * x + (1 - believed) * among_alike(x) for x in (signal, total))
    return (signal / total.clip(1e-12)).clip(_LEAST_WEIGHT, 1)


def learn(
    people: Iterable[np.ndarray | None],
    guide: Guide,
    maps: str = "refined",
    background: Background | None = None,
) -> Pool:
    """Return the pool of some people's `training_maps`, which are read one at a time."""
    leaks = background.leaks if background else None
    count, targets = 0, guide.referenced
    sums = np.zeros((5, *targets.shape))
    squares = np.zeros(len(targets))
    for own in (each for each in people if each is not None):
        for network, (whole, first, second) in enumerate(own.swapaxes(0, 1)):
            first = first.astype(float)
            parts = whole, first, second, first * second, (first + second) ** 2
            for total, part in zip(sums[:, network], parts, strict=True):
                total += part
        count += 1
        squares += (_less_crosstalk(own[0], targets, leaks) ** 2).mean(axis=1)
    _refuse_too_few(count)
    means, first, second, products, both = sums / count
    signal, total = products - first * second, (both - (first + second) ** 2) / 4
    weights = np.array([_weights(*each, count) for each in zip(means, signal, total, strict=True)])
    noise = squares / count - (_less_crosstalk(means, targets, leaks) ** 2).mean(axis=1)
    contrast = None
    if background:
        weights **= 2  # where only a little repeats, that is mostly the state of the day
        contrast = contrast_by_place(total, weights, background.noise).astype(np.float32)
    # As a result folder stores them, so that a fit and `civa apply` agree.
    stored = means.astype(np.float32), weights.astype(np.float32)
    return Pool(*stored, noise.clip(1e-12), count, maps, leaks, contrast)


def require_pool(pool: Pool | None, maps: str, whose: str) -> None:
    """Refuse a fit with which no new scan's maps can be pooled. Errors call it ``whose``."""
    if pool is None:
        raise InputError(
            f"Pooling needs to know how the cohort's people differ, and {whose} does not hold "
            f"that. Fit again with pool=True or --pool, or take {maps} maps."
        )
    if pool.maps != maps:
        raise InputError(
            f"Pooling was learnt on {pool.maps} maps in {whose}, and does not suit {maps} maps. "
            f"Fit again with --maps {maps} --pool, or leave pool out."
        )


def pooled(maps: np.ndarray, scan: Scaled, guide: Guide, pool: Pool) -> Pooled:
    """Pool a scan's own maps. The free ones stay, and the voxels that it lacks stay 0."""
    missing = scan.missing
    at = np.s_[:, ~missing] if missing.any() else np.s_[:, :]
    targets, means, weights = guide.referenced[at], pool.means[at], pool.weights[at]
    found, own = maps.copy(), maps[: len(targets)][at]
    # A map has unit variance, so the noisier it is, the fainter its network.
    strength = np.vecdot(own, means) / np.vecdot(means, means, dtype=own.dtype)
    leaks = None if pool.leaks is None else pool.leaks[at]
    departures = _less_crosstalk(own / strength.clip(_FAINTEST)[:, None] - means, targets, leaks)
    noisier_here: float | np.ndarray = 1.0
    gain = 1.0
    if pool.contrast is not None:
        noise = noise_by_place(scan, maps[: len(targets)])[at[1]]
        contrast = contrast_by_place(departures**2, weights, noise)
        noisier_here, gain = np.sqrt(pool.contrast[at[1]] / contrast), _GAIN
    own_share = np.empty(len(targets))
    for network, (target, departure) in enumerate(zip(targets, departures, strict=True)):
        noisier = (departure @ departure).item() / len(departure) / pool.noise[network].item()
        usual = weights[network].astype(own.dtype, copy=False)
        kept = np.minimum(gain * usual / (usual + (1 - usual) * (noisier * noisier_here)), 1)
        own_share[network] = (kept * target) @ target / (target @ target)
        mixed = standardised(target * pool.means[network].std(dtype=own.dtype) + kept * departure)
        found[network, at[1]] = mixed * (len(missing) / len(mixed)) ** 0.5
    return Pooled(found, own_share)
