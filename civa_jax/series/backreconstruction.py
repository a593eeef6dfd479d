"""From demixing matrices to maps and time courses."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from civa_jax._support.threads import on_threads
from civa_jax.fitting.argument_types import Subjects
from civa_jax.fitting.results.covariances import rescaled
from civa_jax.fitting.results.result import Result
from civa_jax.series.pca import Reduction

_BLOCK = 1536
NO_TEST = (
    "The task guided the fit, so a network's fit to it is no test: noise would be made to fit too."
)


class ScanNetworks(NamedTuple):
    """One scan's (N, V) standardised maps and (volumes, N) time courses."""

    maps: np.ndarray
    timecourses: np.ndarray


def _maps(demixing: np.ndarray, components: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Multiply in blocks, so that components in float32 are widened within a core's cache."""
    maps, demixing = np.empty((len(demixing), components.shape[1]), dtype), demixing.astype(dtype)
    for first in range(0, maps.shape[1], _BLOCK):
        block = np.s_[:, first : first + _BLOCK]
        np.matmul(demixing, components[block].astype(dtype, copy=False), out=maps[block])
    return maps


def mean_of_maps(
    demixing: np.ndarray, reduced: Subjects, dtype: DTypeLike = float, n_threads: int | None = None
) -> np.ndarray:
    """Return the (N, V) mean of the scans' maps."""
    with on_threads(
        lambda k: _maps(demixing[k], reduced[k], dtype), range(len(reduced)), n_threads
    ) as maps:
        return functools.reduce(operator.iadd, maps, np.zeros(reduced[0].shape)) / len(reduced)


def map_spreads(demixing: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Return the (K, N) standard deviations of the maps of unit rows, under a guided reduction."""
    return np.sqrt(1 - np.vecdot(demixing @ ridge, demixing)).astype(demixing.dtype)


def without_penalty(result: Result, ridge: np.ndarray) -> Result:
    """Return a run on guided components with the figures of its maps themselves.

    The solver counts the ridge as part of each map's variance, which lowers all correlations.
    """
    spreads = map_spreads(result.demixing, ridge)
    changes: dict[str, Any] = {
        "demixing": result.demixing / spreads[:, :, None],
        "similarities": result.similarities / spreads[:, : result.similarities.shape[1]],
        "covariances": rescaled(vars(result)["covariances"], 1 / spreads),
    }
    return Result(**vars(result) | changes)


def with_positive_peaks(result: Result, mean: np.ndarray) -> tuple[Result, np.ndarray]:
    """Sign each free component so that its mean map is skewed to the positive side."""
    signs = np.where((mean**2 * mean).sum(axis=1, keepdims=True) < 0, -1, 1).astype(
        result.demixing.dtype
    )
    signs[np.flatnonzero(result._heeded.any(axis=0))] = 1
    ending = result._ending
    if ending is not None:
        signs[ending.held] = 1
        ending = ending._replace(signs=ending.signs * signs.T.astype(np.int8))
    changes: dict[str, Any] = {"demixing": result.demixing * signs, "_ending": ending}
    return Result(**vars(result) | changes), signs * mean


def back_reconstruct(
    reduction: Reduction, demixing: np.ndarray, first: int = 0, dtype: DTypeLike = float
) -> ScanNetworks:
    """Return the networks from ``first`` on. All together give the scan's PCA approximation.

    ``dtype`` is that of the maps' product. Moments in float32 leave float64 nothing to add.
    """
    demixing = demixing.astype(float)
    return ScanNetworks(
        _maps(demixing[first:], reduction.components, dtype),
        reduction.dewhitening @ np.linalg.inv(demixing)[:, first:],
    )


def nearest_demixing(reduction: Reduction, maps: np.ndarray) -> np.ndarray:
    """Return the (N, N) matrix that takes a scan's components nearest to some other maps."""
    demixing = np.zeros((len(maps), len(maps)))
    demixing[:, : len(reduction.components)] = maps @ reduction.components.T / maps.shape[1]
    return demixing


def correlations(timecourses: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Return (N, R) between the columns of both; NaN for a constant regressor."""
    one, other = (each - each.mean(axis=0) for each in (timecourses, regressors))
    lengths = np.outer(np.linalg.norm(one, axis=0), np.linalg.norm(other, axis=0))
    return one.T @ other / np.where(lengths > 0, lengths, np.nan)
