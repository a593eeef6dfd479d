"""Separation quality and consistency, as defined by Vu et al. (2024). NumPy in, NumPy out."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from civa_jax._support.validation import finite_array
from civa_jax.core.consistency import cross_joint_isis
from civa_jax.core.libraries import Library
from civa_jax.core.metrics import isi_of_gains, require_comparable, squared_correlations
from civa_jax.errors import InputError


def _square(name: str, value: ArrayLike, layout: str) -> np.ndarray:
    array = finite_array(name, value, layout)
    if array.shape[-1] != array.shape[-2] or array.shape[-1] < 2:
        raise InputError(f"{name} has shape {array.shape}; it must be {layout} with N ≥ 2.")
    return array


def _same_shape(**arrays: np.ndarray) -> None:
    if len({array.shape for array in arrays.values()}) > 1:
        shapes = " and ".join(f"{name} has shape {a.shape}" for name, a in arrays.items())
        raise InputError(f"{shapes}; they must be the same.")


def isi(matrix: ArrayLike) -> float:
    """Return the normalised inter-symbol interference: 0 for a scaled permutation, at most 1.

    Example:
        >>> isi([[0, 2], [-3, 0]]), isi([[1, 1], [1, 1]])
        (0.0, 1.0)
    """
    gains = np.abs(_square("matrix", matrix, "(N, N)"))
    if not (gains.any(axis=0).all() and gains.any(axis=1).all()):
        raise InputError("The ISI does not exist for a matrix with a row or column of zeros.")
    return float(isi_of_gains(gains))


def joint_isi(demixing: ArrayLike, mixing: ArrayLike) -> float:
    """Return the ISI of the mean over subjects of ``|W[k] A[k]|``; both are (K, N, N)."""
    estimated = _square("demixing", demixing, "(K, N, N)")
    true = _square("mixing", mixing, "(K, N, N)")
    _same_shape(demixing=estimated, mixing=true)
    return isi(np.abs(estimated @ true).mean(axis=0))


def match_components(scores: ArrayLike) -> np.ndarray:
    """Return the component for each row of (M, N) ``scores`` that maximises their sum."""
    return linear_sum_assignment(finite_array("scores", scores, "(M, N)"), maximize=True)[1]


NUMPY = Library(
    numpy=np,
    inverse=np.linalg.inv,
    eigenvalues=np.linalg.eigvalsh,
    mapped=lambda function, stack: np.stack([function(each) for each in stack]),
    matches=match_components,
)


def cross_joint_isi(demixing: ArrayLike) -> np.ndarray:
    """Return each run's mean joint-ISI against the other runs, from (runs, K, N, N)."""
    runs = _square("demixing", demixing, "(runs, K, N, N)")
    if len(runs) < 2:
        raise InputError("demixing holds one run; the cross-joint-ISI needs at least two.")
    return cross_joint_isis(runs, NUMPY)[1]


def similarity_factor(
    sources: ArrayLike, estimates: ArrayLike, n_references: int | None = None
) -> float:
    """Return the root mean square correlation of true and estimated sources, both (K, N, V).

    Only the first ``n_references`` components count (all by default), in the order given.
    """
    true = finite_array("sources", sources, "(K, N, V)")
    found = finite_array("estimates", estimates, "(K, N, V)")
    require_comparable(true.shape, found.shape, n_references)
    true, found = true[:, :n_references], found[:, :n_references]
    if not (np.ptp(true, axis=-1).all() and np.ptp(found, axis=-1).all()):
        raise InputError("A source or estimate is constant, so it has no correlation.")
    return float(np.sqrt(np.mean([*map(squared_correlations, true, found)])))
