"""A pooled scan's maps before pooling, as a ``.npy`` file that a worker can read.

Pooling draws noisy scans further to the cohort's mean, and the error of that mean would then pass
for a difference between people. So the tests read these maps.
"""

import io
from pathlib import Path

import numpy as np

_DTYPE = "<f2"  # its rounding is far below any map's noise


def _header(shape: tuple[int, ...]) -> bytes:
    fields = {"descr": _DTYPE, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
    return header.getvalue()


def write_own_maps(path: Path, maps: np.ndarray) -> None:
    """Write (N, V) maps."""
    np.save(path, np.ascontiguousarray(maps, _DTYPE))


def read_own_maps(path: Path, shape: tuple[int, int]) -> np.ndarray:
    """Return the maps in float32, or raise `ValueError` if the file has not that shape.

    `np.load` parses Python, which a worker must not.
    """
    with path.open("rb") as file:
        start = file.read(10)
        fields = file.read(int.from_bytes(start[8:], "little"))
        if fields.rstrip() != _header(shape)[10:].rstrip():
            raise ValueError(f"it should hold {shape} numbers in float16")
        maps = np.fromfile(file, _DTYPE).reshape(shape).astype(np.float32)
    if not np.isfinite(maps).all():
        raise ValueError("some of its numbers are not finite")
    return maps
