"""Checking, centring and whitening one subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from civa_jax._support.validation import constant_rows, finite_array, real_array
from civa_jax.errors import InputError

_BLOCK = 1024
# Down to this variance, beside 1, float32 whitens well enough to tell a duplicate subject.
_WEAKEST = 0.02


class Whitener(NamedTuple):
    """One subject's mean, (N, 1), and whitening matrix, (N, N)."""

    mean: np.ndarray
    matrix: np.ndarray

    @classmethod
    def none(cls, n_components: int) -> "Whitener":
        """Return the one for data that are white already."""
        return cls(np.zeros((n_components, 1)), np.eye(n_components))

    def apply(self, subject: ArrayLike) -> np.ndarray:
        """Return the centred, whitened data, which may be ``subject`` itself."""
        if not self.mean.any() and np.array_equal(self.matrix, np.eye(len(self.matrix))):
            return np.asarray(subject)
        return self.matrix @ (np.asarray(subject) - self.mean)

    def mixed(self, weights: np.ndarray, subject: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return ``weights @ apply(subject)`` in a dtype."""
        weights = (weights @ self.matrix).astype(dtype)
        if self.mean.any():
            subject = np.subtract(subject, self.mean, out=np.empty(subject.shape, dtype))
        return weights @ subject.astype(dtype, copy=False)


def float32_whitener(subject: np.ndarray) -> Whitener | None:
    """Return the whitening of centred data that are fully or softly white, found in float32.

    Other data need float64, and give None.
    """
    if subject.dtype != np.float32:
        return None
    with np.errstate(all="ignore"):
        if not _WEAKEST < subject[0] @ subject[0] / subject.shape[1] < 1.01:
            return None
        covariance = (subject @ subject.T).astype(float) / subject.shape[1]
        if not (np.abs(subject.mean(axis=1)).max() < 1e-6 and np.abs(covariance).max() < 1.01):
            return None
    if np.abs(covariance - np.eye(len(subject))).max() < 3e-6:
        return Whitener.none(len(subject))
    spread = np.sqrt(np.diag(covariance))
    if np.linalg.eigvalsh(covariance)[0] < _WEAKEST:
        return None
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    return Whitener(np.zeros((len(subject), 1)), (vectors / np.sqrt(values)) @ vectors.T / spread)


def fit_whitener(subject: ArrayLike, name: str) -> Whitener:
    """Return the symmetric whitening of the standardised rows, as `compute_moments` defines it."""
    stored = real_array(name, subject, "(N, V)")
    data = finite_array(name, stored, "(N, V)")
    n_rows, n_voxels = data.shape
    if (constant := np.flatnonzero(constant_rows(data))).size:
        raise InputError(
            f"{name} is rank-deficient: its rows {constant.tolist()} are constant. "
            "Reduce every subject to fewer components."
        )
    mean = data.mean(axis=1, keepdims=True)
    centred = data - mean
    # Dividing by the range first keeps the squares from overflowing.
    scale = np.ptp(centred, axis=1)
    centred /= scale[:, None]
    covariance = centred @ centred.T / n_voxels
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    if values[0] < 1e-6 * values[-1]:
        # The covariance squares the condition number; the data's own factors do not.
        triangle = np.linalg.qr(centred.T / spread, mode="r") / np.sqrt(n_voxels)
        vectors, roots, _ = np.linalg.svd(triangle.T)
        values = roots**2
        offset = np.abs(mean[:, 0] / (scale * spread)).max()
        precision = np.finfo(stored.dtype if stored.dtype == np.float32 else float).eps
        rank = int((roots > max(1e-10, 2 * precision * (1 + offset)) * roots[0]).sum())
        if rank < n_rows:
            raise InputError(
                f"{name} is rank-deficient: its {n_rows} rows have rank {rank} after centring. "
                f"Reduce every subject to at most {rank} components, for example by PCA."
            )
    return Whitener(mean, (vectors / np.sqrt(values)) @ vectors.T / (scale * spread))


def subject_of_shape(subject: ArrayLike, name: str, shape: tuple[int, ...] | None) -> np.ndarray:
    """Return a subject as an array, if it has the first one's shape."""
    array = real_array(name, subject, "(N, V)")
    if shape is not None and array.shape != shape:
        raise InputError(
            f"{name} has shape {array.shape}, but the first subject has {shape}. Give every "
            "subject the same voxels, and the same number of components; fit(x, n_components=N) "
            "reduces each to N."
        )
    return array


def whitened_products(
    subject: ArrayLike,
    name: str,
    shape: tuple[int, ...] | None,
    maps: np.ndarray,
    known: Whitener | None = None,
) -> tuple[Whitener, np.ndarray]:
    """Return `fit_whitener`'s answer, and the white data's products with some maps, over V.

    Each block of voxels is read once, while it is in the core's cache. Whatever looks doubtful
    is left to `fit_whitener`. ``known`` is the whitener of an earlier call.
    """
    stored = subject_of_shape(subject, name, shape)
    n_rows, n_voxels = stored.shape
    if maps.dtype == np.float32:
        whitener = known or float32_whitener(stored)
        if whitener is not None and not whitener.mean.any():
            return whitener, whitener.matrix @ (stored @ maps.T) / n_voxels
    covariance, products = np.zeros((n_rows, n_rows)), np.zeros((n_rows, len(maps)))
    with np.errstate(all="ignore"):
        mean = stored.mean(axis=1, keepdims=True, dtype=float)
        for block in (slice(first, first + _BLOCK) for first in range(0, n_voxels, _BLOCK)):
            centred = stored[:, block] - mean
            covariance += centred @ centred.T / n_voxels
            products += centred.astype(maps.dtype, copy=False) @ maps[:, block].T / n_voxels
        spread = np.sqrt(np.diag(covariance))
        correlations, offset = covariance / np.outer(spread, spread), np.abs(mean.T / spread).max()
    if np.isfinite(correlations).all() and offset < 10 and spread.min() > 1e-100:
        values, vectors = np.linalg.eigh(correlations)
        if values[0] > 1e-9 * values[-1]:
            matrix = (vectors / np.sqrt(values)) @ vectors.T / spread
            return Whitener(mean, matrix), matrix @ products
    whitener = fit_whitener(stored, name)
    return whitener, whitener.matrix @ products


def refuse_copy(blocks: np.ndarray, name: str, others: Sequence[str]) -> None:
    """Refuse a subject whose block of R with another is orthogonal: both span the same space."""
    overlap = np.einsum("lij,lij->l", blocks, blocks, dtype=float) / blocks.shape[-1]
    for other in np.flatnonzero(overlap > 1 - 1e-5).tolist():
        if others[other] is not name:
            raise InputError(
                f"{name} and {others[other]} are duplicates: the same data, up to mixing. Their "
                "covariance is singular; remove one of them."
            )


def principal_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of ``matrix @ matrix.T``, falling, and their vectors as columns.

    There are no more of them than the matrix has columns, so a tall one costs in proportion.
    """
    if len(matrix) > matrix.shape[1]:
        vectors, roots, _ = np.linalg.svd(matrix, full_matrices=False)
        return roots**2, vectors
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    return values[::-1], vectors[:, ::-1]


def signed_by_largest(columns: np.ndarray) -> np.ndarray:
    """Make each column's largest entry positive, since an eigenvector's sign is arbitrary."""
    return columns * np.sign(columns[np.abs(columns).argmax(axis=0), np.arange(columns.shape[1])])
