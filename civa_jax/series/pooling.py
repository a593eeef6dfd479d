"""Pooling a person's maps with the cohort's: of each departure, keep the share that is signal.

It is ours, not the paper's. docs/explanations/pooling.md gives the formulas and the measurements.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from civa_jax._support.cache import digest
from civa_jax._support.running_sums import evenly_spaced
from civa_jax.errors import InputError
from civa_jax.series.background import Background, contrast_by_place
from civa_jax.series.refinement import Guide, standardise_in_place
from civa_jax.series.scans import ScanInfo
from civa_jax.series.segments import FEWEST_IN_HALF
from civa_jax.studies.crosstalk import FAINTEST, Crosstalk

FEWEST_PEOPLE, MOST_PEOPLE = 4, 40
_ABOUT_AS_LONG = 0.9
# No voxel is made the same in everyone, so that a test of groups still has a variance there.
_LEAST_WEIGHT = 0.02
# The quantiles of a mean map between which voxels count as alike. They close in on its peaks.
_EDGES = np.r_[0.02, 0.1, 0.3, 1 - 0.5 * 0.58 ** np.arange(10)]
_FEWEST_ALIKE = 8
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
    """Return the indices of the scans to learn from: the longest of each of some people.

    A scan that is learnt from lies nearer to the cohort's mean. So that this favours no session,
    people take turns among their scans that are about as long, in an order that follows no group.
    """
    by_person: dict[str, list[int]] = {}
    for index, scan in enumerate(scans):
        by_person.setdefault(scan.person, []).append(index)
    chosen = dict.fromkeys(by_person, 0)
    for turn, person in enumerate(sorted(by_person, key=digest)):
        own = sorted(by_person[person], key=lambda index: scans[index].describe())
        least = _ABOUT_AS_LONG * max(scans[index].largest_rank for index in own)
        longest = [index for index in own if scans[index].largest_rank >= least]
        chosen[person] = longest[turn % len(longest)]
    long = [index for index in chosen.values() if scans[index].largest_rank > 2 * FEWEST_IN_HALF]
    _refuse_too_few(len(long))
    return [long[place] for place in evenly_spaced(len(long), MOST_PEOPLE)]


class TrainingMaps(NamedTuple):
    """What pooling learns from one scan. Make it with `of`.

    Attributes:
        whole: (M, V): its referenced maps.
        squares: (M,): their mean squares, less the cohort's crosstalk.
        halves: Two (M, V) sets of maps, less the references' crosstalk.
    """

    whole: np.ndarray
    squares: np.ndarray
    halves: list[np.ndarray]

    @classmethod
    def of(
        cls,
        whole: np.ndarray,
        halves: Iterable[np.ndarray],
        of_guide: Crosstalk,
        of_references: Crosstalk,
    ) -> "TrainingMaps":
        """Take the crosstalk out of a scan's maps, and of those of its halves."""
        whole = whole.astype(np.float32, copy=False)
        cleaned = [of_references.removed(maps).astype(np.float32, copy=False) for maps in halves]
        return cls(whole, _mean_squares(of_guide.removed(whole)), cleaned)


def _mean_squares(maps: np.ndarray) -> np.ndarray:
    return np.vecdot(maps, maps) / maps.shape[1]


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
    people: Iterable[TrainingMaps | None],
    of_guide: Crosstalk,
    maps: str = "refined",
    background: Background | None = None,
) -> Pool:
    """Return the pool of some people's maps, which are read one at a time."""
    count, sums, squares = 0, np.zeros(0), np.zeros(0)
    for own in (each for each in people if each is not None):
        if not count:
            sums, squares = np.zeros((5, *own.whole.shape)), np.zeros(len(own.whole))
        for network, (whole, first, second) in enumerate(zip(own.whole, *own.halves, strict=True)):
            first, second = first.astype(float), second.astype(float)
            parts = whole, first, second, first * second, (first + second) ** 2
            for total, part in zip(sums[:, network], parts, strict=True):
                total += part
        count, squares = count + 1, squares + own.squares
    _refuse_too_few(count)
    means, first, second, products, both = np.divide(sums, count, out=sums)
    signal, total = products - first * second, (both - (first + second) ** 2) / 4
    weights = np.array([_weights(*each, count) for each in zip(means, signal, total, strict=True)])
    noise = squares / count - _mean_squares(of_guide.removed(means))
    leaks = contrast = None
    if background:
        leaks = background.leaks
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


class Pooler:
    """Pools the maps of scans that have data in the same places."""

    def __init__(self, pool: Pool, guide: Guide, present: np.ndarray | slice = slice(None)) -> None:
        """``present`` marks those places. The others stay 0."""
        self._pool, self._present = pool, present
        self._targets = targets = guide.referenced[:, present]
        self._means, self._weights = pool.means[:, present], pool.weights[:, present]
        self._spreads = pool.means.std(axis=1, dtype=targets.dtype)
        self._mean_lengths = np.vecdot(self._means, self._means, dtype=targets.dtype)
        leaks = None if pool.leaks is None else pool.leaks[:, present]
        self._crosstalk = Crosstalk.of(targets, leaks)

    def _departures(self, own: np.ndarray) -> np.ndarray:
        # A map has unit variance, so the noisier it is, the fainter its network.
        strength = np.vecdot(own, self._means) / self._mean_lengths
        departures = own / strength.clip(FAINTEST)[:, None]
        departures -= self._means
        return self._crosstalk.removed(departures)

    def pooled(self, maps: np.ndarray, noise: np.ndarray | None) -> Pooled:
        """Pool a scan's own maps; the free ones stay. Guided ones need its `noise_by_place`."""
        pool, present, found = self._pool, self._present, maps.copy()
        departures = self._departures(maps[: len(self._targets), present])
        noisier_here: float | np.ndarray = 1.0
        gain = 1.0
        if pool.contrast is not None:
            assert noise is not None
            contrast = contrast_by_place(map(np.square, departures), self._weights, noise[present])
            noisier_here, gain = np.sqrt(pool.contrast[present] / contrast), _GAIN
        own_share = np.empty(len(departures))
        for network, (target, departure) in enumerate(zip(self._targets, departures, strict=True)):
            noisier = (departure @ departure).item() / len(departure) / pool.noise[network].item()
            usual = self._weights[network].astype(maps.dtype, copy=False)
            kept = np.minimum(gain * usual / (usual + (1 - usual) * (noisier * noisier_here)), 1)
            own_share[network] = (kept * target) @ target / (target @ target)
            mixed = standardise_in_place(target * self._spreads[network] + kept * departure)
            found[network, present] = mixed * (maps.shape[1] / len(mixed)) ** 0.5
        return Pooled(found, own_share)
