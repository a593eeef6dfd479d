"""Centring, denoising and scaling a scan's (volumes, V) values."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from civa_jax._support.threads import cached_without_lock
from civa_jax.fitting.data.whitening import principal_axes

# The values that are worked on together, while they are in a core's cache.
_IN_CACHE, _FEWEST_VOXELS = 2**17, 512


def nuisance_basis(regressors: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of a constant and the regressors, whatever their units."""
    centred = regressors - regressors.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varying = lengths > 1e-12 * np.linalg.norm(regressors, axis=0)
    constant = np.full((len(regressors), 1), len(regressors) ** -0.5)
    return linalg.orth(np.hstack([constant, centred[:, varying] / lengths[varying]]), rcond=1e-8)


def without(columns: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Take the directions of an orthonormal basis out of some columns."""
    return columns - basis @ (basis.T @ columns)


class Spectrum(NamedTuple):
    """The eigenvalues of a scan's covariance in time, falling, with their vectors as columns.

    A long scan has only as many as places. ``rank`` counts those above the rounding noise of the
    stored values.
    """

    values: np.ndarray
    vectors: np.ndarray
    rank: int


def _noise_ceiling(variances: np.ndarray, n_volumes: int) -> float:
    """Bound the eigenvalues of noise with these variances: v (1 + √(T/V))², with a margin."""
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()  # where a few voxels dominate, only they count as V
    return 1.5 * variances.mean() * (1 + (n_volumes * (shares**2).sum()) ** 0.5) ** 2


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled:
    """A scan with zero mean in every voxel and every volume.

    Attributes:
        values: (kept volumes, V), in float64 or float32.
        rounding: (V,): the variance that storing the values has added.
        kept: (volumes,): False for the censored ones, which ``values`` lacks.
        missing: (V,): True where the scan has no data, and ``values`` are 0.
        known_covariance: `covariance`, where an earlier reading has left it.
    """

    values: np.ndarray
    rounding: np.ndarray
    kept: np.ndarray
    missing: np.ndarray
    known_covariance: np.ndarray | None = None

    @cached_without_lock
    def _single(self) -> np.ndarray:
        return self.values.astype(np.float32, copy=False)

    def values_like(self, maps: np.ndarray) -> np.ndarray:
        """Return the values in the precision of some maps. float32 halves a product's time."""
        return self._single if maps.dtype == np.float32 else self.values

    @property
    def is_long(self) -> bool:
        """Whether it has more volumes than places. Its covariance in time is then never formed."""
        return len(self.values) > self.values.shape[1]

    @cached_without_lock
    def covariance(self) -> np.ndarray:
        """(kept volumes, kept volumes)."""
        if self.known_covariance is not None:
            return self.known_covariance
        return (self.values @ self.values.T).astype(float, copy=False) / self.values.shape[1]

    def covariance_times(self, columns: np.ndarray, volumes: slice = slice(None)) -> np.ndarray:
        """Return the product of some volumes' covariance with some columns."""
        if not self.is_long:
            return self.covariance[volumes, volumes] @ columns
        values = self.values[volumes]
        return values @ (values.T @ columns) / values.shape[1]

    @cached_without_lock
    def spectrum(self) -> Spectrum:
        """The eigendecomposition of the covariance."""
        if self.is_long:
            values, vectors = principal_axes(
                self.values.astype(float) / self.values.shape[1] ** 0.5
            )
        else:
            rising, vectors = np.linalg.eigh(self.covariance)
            values, vectors = rising[::-1], vectors[:, ::-1]
        resolution = max(1e-12, 30 * float(np.finfo(self.values.dtype).eps))  # of the sums
        floor = max(_noise_ceiling(self.rounding, len(self.values)), resolution * values[0])
        return Spectrum(values, vectors, int((values > floor).sum()))

    def on_all_volumes(self, rows: np.ndarray) -> np.ndarray:
        """Spread a row for each kept volume over all volumes, with zeros for the censored."""
        spread = np.zeros((len(self.kept), rows.shape[1]))
        spread[self.kept] = rows
        return spread

    def among(self, usable: np.ndarray) -> "Scaled":
        """Place the scan's voxels among more, at the marks in ``usable``."""
        if usable.all():
            return self
        values = np.zeros((len(self.values), len(usable)), self.values.dtype)
        rounding = np.zeros(len(usable))
        values[:, usable], rounding[usable] = self.values, self.rounding
        return Scaled(values, rounding, self.kept, ~usable)


def scale_run(
    data: np.ndarray,
    kept: np.ndarray,
    nuisance: np.ndarray | None,
    steps: tuple[float, float],
    scale_voxels: bool,
    precision: DTypeLike = float,
) -> Scaled:
    """Centre, denoise and scale one run.

    Args:
        data: (kept volumes, V), of any real type.
        kept: Marks these volumes among all.
        nuisance: An orthonormal basis of what to regress out, or None.
        steps: The absolute and the relative step between values as they were stored.
        scale_voxels: Give each voxel unit variance.
        precision: Of the result. Each voxel is centred and scaled in float64 all the same, since
            its level may dwarf its changes.
    """
    step, relative_step = steps
    values, rounding = np.empty(data.shape, precision), np.empty(data.shape[1])
    width = max(_IN_CACHE // len(data), _FEWEST_VOXELS)
    for voxels in (slice(first, first + width) for first in range(0, data.shape[1], width)):
        block = data[:, voxels].astype(float, order="C")
        largest = np.maximum(block.max(axis=0), -block.min(axis=0)) if relative_step else 0
        block -= block.mean(axis=0)
        if nuisance is not None:
            block -= nuisance @ (nuisance.T @ block)
        spread = np.sqrt(np.einsum("tv,tv->v", block, block) / len(block))
        rounding[voxels] = np.minimum((step + relative_step * largest) / 12**0.5, spread)
        if scale_voxels:
            spread = np.maximum(spread, np.finfo(float).tiny)
            rounding[voxels] /= spread
            block /= spread
        values[:, voxels] = block
    for volume in values:  # both passes then find it in the core's cache
        volume -= volume.mean()
    return Scaled(values, rounding**2, kept, np.zeros(len(rounding), bool))


def joined(runs: Sequence[Scaled]) -> Scaled:
    """Join a person's runs in time. They must lack the same voxels."""
    if len(runs) == 1:
        return runs[0]
    return Scaled(
        np.concatenate([run.values for run in runs]),
        np.max([run.rounding for run in runs], axis=0),
        np.concatenate([run.kept for run in runs]),
        runs[0].missing,
    )
