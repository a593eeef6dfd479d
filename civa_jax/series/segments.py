"""A whole scan or a half of it, and the mixtures of its volumes that come nearest to some maps."""

from typing import NamedTuple

import numpy as np

from civa_jax.fitting.data.whitening import principal_axes
from civa_jax.series.scaling import Scaled

FEWEST_IN_HALF = 10
# Times the scan's mean eigenvalue. Without it, a band-passed scan lets the guide through unchanged.
_RIDGE = 0.5
# A regressor's shares in the two halves add up to 1, so a level below 0.5 takes it out of one.
_SHARED = 0.25


class Segment(NamedTuple):
    """Some of a scan's volumes, in some of their directions in time.

    Attributes:
        basis: (volumes, directions), orthonormal.
        covariance: (directions, directions).
    """

    volumes: slice
    basis: np.ndarray
    covariance: np.ndarray

    @classmethod
    def whole(cls, scan: Scaled) -> "Segment":
        """Take all of a scan."""
        if scan.is_long:
            return cls(slice(None), scan.spectrum.vectors, np.diag(scan.spectrum.values))
        return cls(slice(None), np.eye(len(scan.values)), scan.covariance)

    def weights(self, products: np.ndarray, ridge: float | None = None) -> np.ndarray:
        """Return the (maps, volumes) weights that best mix volumes into maps, under a ridge.

        ``products`` is (volumes, maps): each volume's product with each map. The mixtures have
        unit variance. The ridge is refinement's by default.
        """
        covariance = self.covariance
        if ridge is None:
            ridge = _RIDGE * np.trace(covariance) / len(self.basis)
        ridged = covariance + ridge * np.eye(len(covariance))
        weights = np.linalg.solve(ridged, self.basis.T @ products).T
        # Every volume has zero mean already, so the covariance gives each map's variance.
        weights /= np.sqrt(np.vecdot(weights @ covariance, weights))[:, None]
        return weights @ self.basis.T


def projected(
    scan: Scaled, segment: Segment, targets: np.ndarray, ridge: float | None = None
) -> np.ndarray:
    """Return the standardised mixtures of a segment's volumes that come nearest to some maps."""
    values = scan.values_like(targets)[segment.volumes]
    return segment.weights(values @ targets.T, ridge).astype(values.dtype, copy=False) @ values


def halves_of(scan: Scaled) -> list[Segment] | None:
    """Return a scan's halves; None if one has too few dimensions.

    Whatever was regressed out of the whole scan, its mean included, leaves one pattern in both
    halves, which would repeat even in noise. So each half does without those directions.
    """
    (_, vectors, rank), count, halves = scan.spectrum, len(scan.values), []
    # With fewer places than volumes, most directions are empty by chance, and only the mean is
    # known to have been regressed out.
    is_narrow = rank >= (~scan.missing).sum() - 1
    for half in (slice(count // 2), slice(count // 2, None)):
        filled = vectors[half, :rank]
        shares, axes = principal_axes(filled - filled.mean(axis=0) if is_narrow else filled)
        basis = axes[:, shares >= (1e-12 if is_narrow else 1 - _SHARED)]
        n_independent = len(filled) - 1 if is_narrow else basis.shape[1]
        if n_independent < FEWEST_IN_HALF:
            return None
        halves.append(Segment(half, basis, basis.T @ scan.covariance_times(basis, half)))
    return halves
