"""Finding the brain in a scan's voxels."""

import numpy as np
from scipy import ndimage

_HALO_SHARE = 0.35
_MARGIN = 2  # in voxels


def _upper_level(values: np.ndarray) -> float:
    return float(np.median(values[values >= min(values.mean(), values.max())]))


def _halo(spread: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Mark the faint rim that smoothing has spread into a blank background, if there is one."""
    level = np.median(spread[varying & (spread > 0.2 * _upper_level(spread[varying]))])
    faint = ~varying | (spread < _HALO_SHARE * level)
    outside = ndimage.binary_propagation(~varying, mask=faint) & varying
    # A brain's own rim may be quiet in places, but only a halo is faint all round.
    rim = varying & ndimage.binary_dilation(~varying)
    return outside & (rim.any() and outside[rim].mean() > 0.6)


def automatic_mask(mean: np.ndarray, spread: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Tell brain from background in one scan, given each voxel's mean and range over time."""
    if not varying.any():
        return varying
    if np.percentile(mean[varying] / spread[varying], 95) > 1:
        return varying & (mean > 0.4 * _upper_level(mean[varying]))
    # A zero-mean scan has no intensity to go by; most have a blank background already.
    if varying.mean() < 0.9:
        return varying & ~_halo(spread, varying)
    return varying & (spread > 0.2 * _upper_level(spread[varying]))


def generous_mask(piece: np.ndarray) -> np.ndarray:
    """Guess from a run's first volumes which voxels the cohort's automatic mask may hold."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.nan_to_num(np.abs(piece[..., :3].astype(float)).max(axis=3), posinf=0)
    bright = size > 0.2 * _upper_level(size)
    return ndimage.maximum_filter(bright, 2 * _MARGIN + 1)
