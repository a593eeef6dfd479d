"""Taking other networks out of a map. Their leak reflects connectivity, and not the map."""

from typing import NamedTuple

import numpy as np

# The parcels of an atlas add up to a constant, so its maps lack a dimension.
_SINGULAR = 1e-5
# A departure along a map that everyone has is mostly a leak of that map, but not wholly.
_LEAKED = 2 / 3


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
