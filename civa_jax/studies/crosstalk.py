"""Taking other networks out of a map. Their leak reflects connectivity, and not the map."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

# The parcels of an atlas add up to a constant, so its maps lack a dimension.
_SINGULAR = 1e-5
# A departure along a map that everyone has is mostly a leak of that map, but not wholly.
_LEAKED = 2 / 3
# No map's network counts as fainter than this share of the cohort's.
FAINTEST = 0.1


class Crosstalk(NamedTuple):
    """A map's crosstalk is the sum of these (any, V) rows, each times its product with the map."""

    rows: np.ndarray

    @classmethod
    def of(cls, networks: np.ndarray, leaks: np.ndarray | None = None) -> "Crosstalk":
        """Count all that lies along (M, V) networks, and most of what else lies along leaks.

        The leaks are orthogonal maps of unit mean square.
        """
        precise = networks.astype(float)
        values, vectors = np.linalg.eigh(precise @ precise.T)
        is_real = values > _SINGULAR * values[-1]
        rows = (vectors[:, is_real] / np.sqrt(values[is_real])).T @ precise
        of_networks = cls(rows.astype(networks.dtype))
        if leaks is None:
            return of_networks
        beyond = of_networks.removed(leaks) * (_LEAKED / leaks.shape[1]) ** 0.5
        return cls(np.vstack([of_networks.rows, beyond]))

    def removed(self, maps: np.ndarray) -> np.ndarray:
        """Return some maps without their crosstalk."""
        crosstalk = (maps @ self.rows.T) @ self.rows
        return np.subtract(maps, crosstalk, out=crosstalk)


class CohortMaps(NamedTuple):
    """The maps from which people's departures are taken. Make it with `of`.

    Attributes:
        maps: (N, V).
        duals: (N, V): a map's product with its own is its strength, which is 1 for the cohort's.
    """

    maps: np.ndarray
    duals: np.ndarray
    crosstalk: Crosstalk

    @classmethod
    def of(cls, maps: np.ndarray, leaks: np.ndarray | None = None) -> "CohortMaps":
        """Take the cohort's (N, V) maps, and any more that leak. Half of the dimensions stay."""
        crosstalk = Crosstalk.of(maps[: max(1, maps.shape[1] // 2)], leaks)
        return cls(maps, maps / np.vecdot(maps, maps).clip(1e-30)[:, None], crosstalk)

    def corrected(self, own: np.ndarray) -> np.ndarray:
        """Return a scan's maps without other networks' leaks, and at the cohort's strength.

        A map has unit variance, so the noisier it is, the fainter its network.
        """
        strength = np.vecdot(own, self.duals).clip(FAINTEST)
        departures = self.crosstalk.removed(own / strength[:, None] - self.maps)
        return np.add(departures, self.maps, out=departures)


def each_corrected(people: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each of some people's (K, N, V) maps as `CohortMaps.corrected`, by their own mean."""
    dtype = np.promote_types(people.dtype, np.float32)
    cohort = CohortMaps.of(people.mean(axis=0, dtype=dtype))
    return (cohort.corrected(own.astype(dtype, copy=False)) for own in people)
