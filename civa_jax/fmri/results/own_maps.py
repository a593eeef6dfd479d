"""A pooled scan's maps before pooling, as a ``.npy`` file that a worker can read.

Pooling draws noisy scans further to the cohort's mean, and the error of that mean would then pass
for a difference between people. So the tests read these maps.
"""

from pathlib import Path

import numpy as np

from civa_jax._support.cache import plain_array

_DTYPE = "<f2"  # its rounding is far below any map's noise


def write_own_maps(path: Path, maps: np.ndarray) -> None:
    """Write (N, V) maps."""
    np.save(path, np.ascontiguousarray(maps, _DTYPE))


def read_own_maps(path: Path, shape: tuple[int, int]) -> np.ndarray:
    """Return the maps in float32, or raise `ValueError` if the file does not hold them."""
    try:
        stored = plain_array(path.read_bytes())
    except TypeError as error:  # NumPy's, for too few bytes
        raise ValueError("it is cut short") from error
    if (stored.shape, stored.dtype) != (shape, _DTYPE):
        raise ValueError(f"it should hold {shape} numbers in float16")
    if not np.isfinite(maps := stored.astype(np.float32)).all():
        raise ValueError("some of its numbers are not finite")
    return maps
