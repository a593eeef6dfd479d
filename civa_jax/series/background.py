"""What the pooling of guided maps allows for, beside the halves: leaks, and each place's noise.

docs/explanations/pooling.md gives the formulas.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from civa_jax.series.scaling import Scaled

_FEWEST_PRINCIPAL = 20
_BEYOND_THE_NETWORKS = 30
# In the mean of its kind: no place counts as having less noise, or less departure.
_LEAST = 0.05


class Background(NamedTuple):
    """What some people's whole scans show.

    Attributes:
        leaks: (L, V): the cohort's leading maps, which leak into those of the networks.
        noise: (V,): the mean of their `noise_by_place`.
    """

    leaks: np.ndarray
    noise: np.ndarray


def n_principal(n_networks: int) -> int:
    """Return among how many of each scan's principal components the leaks are sought."""
    return max(n_networks, _FEWEST_PRINCIPAL)


def n_leaks(n_networks: int, n_rows: int, n_voxels: int) -> int:
    """Return L, given the principal components of all people. Most dimensions stay their own."""
    return max(1, min(n_networks + _BEYOND_THE_NETWORKS, n_rows // 3, n_voxels // 3))


def _relative(values: np.ndarray) -> np.ndarray:
    return (values / values.mean().clip(np.finfo(np.float32).tiny)).clip(_LEAST)


def noise_by_place(scan: Scaled, timecourses: np.ndarray) -> np.ndarray:
    """Return (V,): the variance that some time courses leave in a scan, over its mean."""
    values = scan.values
    axes, strengths, _ = np.linalg.svd(timecourses, full_matrices=False)
    explained = axes[:, strengths > 1e-5 * strengths[0]].T.astype(values.dtype) @ values
    whole, part = (np.einsum("tv,tv->v", each, each) for each in (values, explained))
    return _relative(whole - part)


def contrast_by_place(
    squares: Iterable[np.ndarray], weights: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return (V,): how far all networks together depart at each place, over the noise there.

    ``squares`` are each network's squared departures, and ``weights`` their usual shares of signal.
    """
    tiny = np.finfo(np.float32).tiny
    shares = (
        usual * own / own.mean().clip(tiny) for usual, own in zip(weights, squares, strict=True)
    )
    return _relative(functools.reduce(operator.iadd, shares) / weights.sum(axis=0)) / noise
