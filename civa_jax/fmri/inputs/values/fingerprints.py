"""Telling whether two series are versions of one acquisition, however they were processed.

Two acquisitions may share a task's few time courses, but never their noise. So the test evens
out a series' strong and weak directions, and then correlates it with the other's.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from civa_jax.fitting.data.whitening import principal_axes

FEWEST_VOLUMES, _FEWEST_PLACES = 16, 30
_SKETCH, _WINDOW = 24, 48


class Fingerprint(NamedTuple):
    """Two random projections of a series' changes from volume to volume, each of unit length.

    Attributes:
        even: (volumes - 1, 24), in which all directions count alike.
        leading: The same, in which the strongest count most.
    """

    even: np.ndarray
    leading: np.ndarray


def fingerprint(values: np.ndarray, kept: np.ndarray) -> Fingerprint | None:
    """Return the print of (volumes, places) values, or None if there are too few of either."""
    both = kept[1:] & kept[:-1]
    if both.sum() < FEWEST_VOLUMES or values.shape[1] < _FEWEST_PLACES:
        return None
    changes = np.diff(values, axis=0) * both[:, None]
    changes /= np.maximum(np.linalg.norm(changes, axis=0), np.finfo(float).tiny)
    power, vectors = principal_axes(changes)
    if not power[0] > 0:
        return None
    power = np.maximum(power, 1e-12 * power[0])
    typical = np.median(power[power > 1e-5 * power[0]])
    mixing = np.random.default_rng(0).standard_normal((values.shape[1], _SKETCH))
    scores = vectors.T @ (changes @ mixing)
    weights = np.sqrt(np.minimum(typical / power, 1)), power
    prints = (vectors @ (weight[:, None] * scores) for weight in weights)
    return Fingerprint(*((each / np.linalg.norm(each)).astype(np.float32) for each in prints))


def agreement(one: np.ndarray, other: np.ndarray) -> float:
    """Return the highest correlation of two prints over all shifts in time.

    A print that lies wholly within the other, as a run does in a concatenation, can reach 1.
    """
    short, long = sorted((one, other), key=len)
    products = signal.fftconvolve(long, short[::-1], axes=0).sum(axis=1)
    energies = signal.fftconvolve((long**2).sum(axis=1), np.ones(len(short)))
    return float((products / np.sqrt(np.maximum(energies, energies.max() / 2))).max())


def ends(prints: Fingerprint) -> np.ndarray:
    """Return a print's start and end as (2, size), whose products are correlations."""
    pieces = np.zeros((2, _WINDOW, _SKETCH), np.float32)
    for piece, rows in zip(pieces, (prints.even, prints.even[::-1]), strict=True):
        piece[: len(rows)] = rows[:_WINDOW] / max(np.linalg.norm(rows[:_WINDOW]), 1e-30)
    return pieces.reshape(2, -1)
