"""Evening out what scaling each voxel does to the maps of noisier and cleaner scans.

A voxel of unit variance cannot hold more than all of it, so where networks are strong, a clean
scan's maps are flattened more than a noisy scan's. With ρ a scan's ratio of signal to noise and g a
place's share of the signal, its maps are the true ones over √(1 + ρ g).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_MOST_SIGNAL = 0.95


class Saturation(NamedTuple):
    """Make it with `of`.

    Attributes:
        by_place: (V,): the networks' share of the variance in a usual scan.
        ratios: (K,): each scan's ratio of signal to noise, over the cohort's mean.
    """

    by_place: np.ndarray
    ratios: np.ndarray

    @classmethod
    def of(cls, mean_maps: np.ndarray, timecourses: Iterable[np.ndarray]) -> "Saturation":
        """Take (M, V) mean maps, and each scan's (kept volumes, M) time courses."""
        overlaps = np.atleast_2d(np.corrcoef(mean_maps))
        shares = np.array([np.vecdot(own @ overlaps, own).mean() for own in timecourses])
        shares, energy = shares.clip(1e-6, _MOST_SIGNAL), (mean_maps**2).sum(axis=0)
        ratios = shares / (1 - shares)
        by_place = np.minimum(shares.mean() * energy / energy.mean(), _MOST_SIGNAL)
        return cls(by_place.astype(mean_maps.dtype), ratios / ratios.mean())

    def evened(self, maps: np.ndarray, index: int) -> np.ndarray:
        """Return the maps of the scan at an index, as flat as a usual scan's would be."""
        return maps * np.sqrt(1 + float(self.ratios[index] - 1) * self.by_place)
