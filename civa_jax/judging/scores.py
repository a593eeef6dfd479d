"""The scores, and their targets. docs/explanations/judging.md gives the formulas."""

import dataclasses
from typing import NamedTuple

import numpy as np

from civa_jax._support.validation import standardised
from civa_jax.fitting.argument_types import Subjects
from civa_jax.series.given_series import Series
from civa_jax.series.leading_maps import leading_maps
from civa_jax.series.scaling import Scaled
from civa_jax.series.segments import Segment, projected

_PLANTED_SHARE = 0.2
_FEWEST_LEADING, _PASSES = 40, 4
# A departure whose root mean square is below this is rounding, in maps of unit variance.
_NO_DEPARTURE = 1e-5


def unit_departures(maps: np.ndarray) -> np.ndarray:
    """Return each person's (M, V) maps less the mean over people, as one row of length 1 or 0."""
    rows = maps.reshape(len(maps), -1)
    departures = rows - rows.mean(axis=0, dtype=float).astype(rows.dtype)
    for own in departures:
        own -= own.mean()
        length = np.linalg.norm(own.astype(float))
        own *= 1 / length if length > _NO_DEPARTURE * len(own) ** 0.5 else 0
    return departures


def agreement(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return each person's correlation, given two sets of `unit_departures`."""
    return np.einsum("kv,kv->k", one, other, dtype=float)


@dataclasses.dataclass(frozen=True)
class ScaledValues:
    """Some series on the ``used`` places, each scaled as for a fit when it is asked for."""

    series: Series
    used: np.ndarray

    def __len__(self) -> int:
        return len(self.series.names)

    def scan(self, person: int) -> Scaled:
        """Return one person's scan."""
        return self.series.scaled(person, self.used, scale_voxels=True)

    def __getitem__(self, person: int) -> np.ndarray:
        return self.scan(person).values.astype(np.float32)


def bare_projection(scans: ScaledValues, references: np.ndarray) -> np.ndarray:
    """Return (K, M, V): standardised references projected on each scan, under a ridge."""
    maps = np.empty((len(scans), *references.shape), np.float32)
    for person in range(len(scans)):
        scan = scans.scan(person)
        maps[person] = projected(scan, Segment.whole(scan), references)
    return maps


def foretold_target(scans: ScaledValues, references: np.ndarray) -> np.ndarray:
    """Return the `unit_departures` of a visit's projections, less what everyone's scans hold.

    A person's connectivity leaks the cohort's maps into their own, and that would repeat too.
    """
    n_networks, n_places = references.shape
    count = min(max(2 * n_networks, _FEWEST_LEADING), n_places // 3)
    shared = np.vstack([references, leading_maps(scans, count, _PASSES)])
    coefficients = np.linalg.pinv(shared, 1e-5)
    maps = bare_projection(scans, references)
    for own in maps:
        own -= own @ coefficients @ shared
    return unit_departures(maps)


class _Change(NamedTuple):
    """Some places of one person, and for each the place whose series is added to it."""

    places: np.ndarray
    partners: np.ndarray


class PlantedSeries:
    """Some series with a known change in each, made when it is asked for."""

    def __init__(self, series: Subjects, used: np.ndarray, seed: int) -> None:
        self._series, self._used = series, used
        rng, n_places = np.random.default_rng(seed), int(used.sum())
        self._changes = []
        for _ in range(len(series)):
            places = rng.choice(n_places, round(_PLANTED_SHARE * n_places), replace=False)
            partners = (places + rng.integers(1, n_places, len(places))) % n_places
            self._changes.append(_Change(places, partners))

    def __len__(self) -> int:
        return len(self._changes)

    def _changed(self, given: np.ndarray, change: _Change) -> tuple[np.ndarray, np.ndarray]:
        """Return the changed series on the used places, and the spread of each sum."""
        values = standardised(given[:, self._used].T.astype(float)).T
        sums = values[:, change.places] + values[:, change.partners]
        spreads = sums.std(axis=0)
        # Two series that are each other's negative leave nothing, so that place stays as it was.
        spreads[spreads < 1e-6] = np.nan
        values[:, change.places] = np.where(spreads > 0, sums / spreads, values[:, change.places])
        return values, spreads

    def __getitem__(self, person: int) -> np.ndarray:
        change, given = self._changes[person], np.asarray(self._series[person])
        planted = np.zeros(given.shape, np.float32 if given.dtype == np.float32 else float)
        planted[:, self._used] = self._changed(given, change)[0]
        return planted

    def target(self, references: np.ndarray) -> np.ndarray:
        """Return the `unit_departures` of what the same changes do to standardised references."""
        changes = np.zeros((len(self), *references.shape), np.float32)
        for person, (places, partners) in enumerate(self._changes):
            _, spreads = self._changed(np.asarray(self._series[person]), self._changes[person])
            mixed = (references[:, places] + references[:, partners]) / spreads
            changes[person][:, places] = np.nan_to_num(mixed - references[:, places])
        return unit_departures(changes)
