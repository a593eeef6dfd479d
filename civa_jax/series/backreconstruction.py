"""From demixing matrices to maps and time courses."""

import dataclasses
from typing import NamedTuple

import numpy as np

from civa_jax.series.reduction import Reduction
from civa_jax.shell.arguments import Subjects
from civa_jax.shell.results import Result


class ScanNetworks(NamedTuple):
    """One scan's (N, V) standardised maps and (volumes, N) time courses."""

    maps: np.ndarray
    timecourses: np.ndarray


def with_positive_peaks(result: Result, reduced: Subjects) -> tuple[Result, np.ndarray]:
    """Sign each free component so that its mean map is skewed to the positive side.

    Returns:
        The signed result, and its (N, V) mean maps.
    """
    total = np.asarray(sum(rows @ reduced[index] for index, rows in enumerate(result.demixing)))
    signs = np.where((total**3).sum(axis=1, keepdims=True) < 0, -1, 1).astype(total.dtype)
    signs[: result.similarities.shape[1]] = 1
    ending = result._ending
    if ending is not None:
        signs[ending.held] = 1
        ending = ending._replace(signs=ending.signs * signs.T.astype(np.int8))
    signed = dataclasses.replace(result, demixing=result.demixing * signs, _ending=ending)
    return signed, signs * total / len(reduced)


def back_reconstruct(reduction: Reduction, demixing: np.ndarray) -> ScanNetworks:
    """Return the networks whose product is the scan's PCA approximation."""
    demixing = demixing.astype(float)
    return ScanNetworks(
        demixing @ reduction.components, reduction.dewhitening @ np.linalg.inv(demixing)
    )


def nearest_demixing(reduction: Reduction, maps: np.ndarray) -> np.ndarray:
    """Return the (N, N) matrix that takes a scan's components nearest to some other maps."""
    demixing = np.zeros((len(maps), len(maps)))
    demixing[:, : len(reduction.components)] = maps @ reduction.components.T / maps.shape[1]
    return demixing
