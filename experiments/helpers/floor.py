"""The least that a guided fit of NIfTI files could take: ``python floor.py FOLDER``.

It inflates each scan, projects the references on it in float32, and writes those maps, on a thread
for each core. It checks nothing, and has no solver, pooling, statistics or report.
"""

import functools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from threadpoolctl import threadpool_limits

_RIDGE = 0.4


def _read(path: Path) -> tuple[np.ndarray, Any]:
    """Return an image's volumes as rows, and its header."""
    header: Any = nib.load(path).header
    content, shape = igzip.decompress(path.read_bytes()), header.get_data_shape()
    values = np.frombuffer(content, header.get_data_dtype(), offset=header.single_vox_offset)
    return values.reshape(shape[3], -1), header


def _write_maps(references: np.ndarray, inside: np.ndarray, header: Any, path: Path) -> None:
    values = _read(path)[0].take(inside, axis=1).astype(np.float32)
    values -= values.mean(axis=0)
    values /= np.sqrt(np.einsum("tv,tv->v", values, values))
    values -= values.mean(axis=1, keepdims=True)
    ridged = values @ values.T
    ridged += _RIDGE * np.trace(ridged) / len(ridged) * np.eye(len(ridged), dtype=np.float32)
    maps = np.linalg.solve(ridged, values @ references.T).T @ values
    volume = np.zeros(np.prod(header.get_data_shape()[:3]), np.float32)
    with igzip.open(path.parent / "floor" / path.name, "wb", compresslevel=1) as stream:
        header.copy().write_to(stream)
        for row in maps:
            volume[inside] = row
            stream.write(volume.data)


def main(folder: Path) -> None:
    """Write the maps of ``sub-*`` under ``floor/``, in the voxels of ``template.nii.gz``."""
    template, header = _read(folder / "template.nii.gz")
    inside = np.flatnonzero(template.any(axis=0))
    (folder / "floor").mkdir(exist_ok=True)
    task = functools.partial(_write_maps, template[:, inside], inside, header)
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with threadpool_limits(1), ThreadPoolExecutor(n_cores) as pool:
        list(pool.map(task, sorted(folder.glob("sub-*"))))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
