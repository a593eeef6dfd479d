"""Summing up a cohort in bounded memory: running moments, and a sample of its subjects."""

from typing import Any

import numpy as np

# Values that are updated together, while they are in a core's cache.
_IN_CACHE = 2**14


class RunningMoments:
    """The mean and variance of arrays that are seen one at a time (Welford's method)."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self.squares: Any = 0.0

    def add(self, values: np.ndarray) -> None:
        """Take in one more array."""
        self.count += 1
        if self.count == 1:
            self.mean, self.squares = np.array(values, float, order="C"), np.zeros(np.shape(values))
            return
        flat = [
            np.ravel(each)
            for each in (np.broadcast_to(values, self.mean.shape), self.mean, self.squares)
        ]
        for first in range(0, self.mean.size, _IN_CACHE):
            new, mean, squares = (each[first : first + _IN_CACHE] for each in flat)
            step = new.astype(float)
            step -= mean
            step *= 1 / self.count
            mean += step
            step *= step
            step *= self.count * (self.count - 1)
            squares += step

    @property
    def variance_of_mean(self) -> np.ndarray:
        """The squared standard error."""
        return self.squares / (self.count - 1) / self.count


def t_ratio(effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return effect over standard error; 0 where there is no effect, whatever the error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(effect == 0, 0.0, effect / np.sqrt(variance))


def evenly_spaced(count: int, most: int) -> list[int]:
    """Return the indices of at most ``most`` of ``count`` items, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
