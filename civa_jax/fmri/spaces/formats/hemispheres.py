"""A pair of files, one for each hemisphere, as one image. Its maps are written as GIFTI."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from civa_jax._support.cache import digest
from civa_jax._support.threads import cached_without_lock
from civa_jax.errors import InputError
from civa_jax.fmri.files import endings, integrity
from civa_jax.fmri.spaces.base import SURFACE, HeaderTime, Image
from civa_jax.fmri.spaces.dense import DenseGrid, vertex_keys
from civa_jax.fmri.spaces.flat import HEMISPHERES
from civa_jax.fmri.spaces.meshes import GIFTI_SIDES, STRUCTURE_KEY


class Half(NamedTuple):
    """One hemisphere's file.

    Attributes:
        read: Returns its (vertices, volumes) values.
        side: The structure that it says it is of, if any.
    """

    path: Path
    n_vertices: int
    n_volumes: int
    dtype: np.dtype
    time: HeaderTime
    read: Callable[[], np.ndarray]
    side: str | None = None
    map_names: Sequence[str] = ()
    region_names: Mapping[int, str] | None = None


def _write(n_left: int, paths: list[Path], values: np.ndarray, map_names: Sequence[str]) -> None:
    for path, half, side in zip(paths, np.split(values, [n_left], 1), GIFTI_SIDES, strict=True):
        arrays = [
            nib.gifti.GiftiDataArray(row, meta={"Name": name})
            for row, name in zip(half, map_names, strict=True)
        ]
        meta = nib.gifti.GiftiMetaData({STRUCTURE_KEY: side})
        nib.GiftiImage(darrays=arrays, meta=meta).to_filename(path)


@functools.lru_cache(maxsize=8)
def _grid(*sizes: int) -> DenseGrid:
    mesh_sizes = dict(zip(HEMISPHERES, sizes, strict=True))
    keys = np.concatenate([vertex_keys(side, np.arange(n)) for side, n in mesh_sizes.items()])
    write = functools.partial(_write, sizes[0])
    return DenseGrid(stored=keys, kind=SURFACE, write=write, mesh_sizes=mesh_sizes)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PairImage(Image):
    """``right_offset`` is added to the right's labels, where they mean other regions."""

    halves: tuple[Half, Half]
    right_offset: int = 0

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield a few volumes at a time, the left's vertices first."""
        left, right = values = [half.read() for half in self.halves]
        for half, own in zip(self.halves, values, strict=True):
            if own.shape != (half.n_vertices, half.n_volumes):
                raise integrity.damaged(half.path, "its values are not as many as it says")
        if self.right_offset:
            right = np.where(right > 0, right.astype(int) + self.right_offset, 0)
        for step in self.steps():
            yield np.concatenate([left[:, step], right[:, step]])[:, None, None]

    @cached_without_lock
    def content_key(self) -> str:
        """A hash of both files."""
        return digest(*(integrity.hash_of(half.path) for half in self.halves))

    def loaded(self) -> tuple[Any, ...]:
        """Return the left and the right image."""
        return tuple(integrity.load(half.path, "GIFTI file") for half in self.halves)


def _regions(left: Half, right: Half) -> dict[str, Any]:
    """Make one table of labels. A number is one region if both sides call it the same."""
    if left.region_names is None or right.region_names is None:
        return {}
    ours, theirs = left.region_names, right.region_names
    agree = all(ours.get(key, name) == name for key, name in theirs.items() if key)
    offset = 0 if agree else max(ours)
    shifted = {key + offset: name for key, name in theirs.items() if key}
    return {"region_names": {**ours, **shifted}, "right_offset": offset}


def open_pair(path: Path, open_half: Callable[[Path], Half]) -> PairImage:
    """Check a hemisphere's file, and the other's beside it."""
    if (paths := endings.hemispheres(path)) is None:
        open_half(path.absolute())  # its own faults come first
        raise InputError(
            f"{path} is one hemisphere, and its name does not say which. Name the two files "
            "alike, but for hemi-L and hemi-R, lh and rh, or L and R."
        )
    for each in paths:
        if not os.path.lexists(each):
            raise InputError(f"{path} is one hemisphere, and {each} is missing. Put it there.")
        integrity.check_present(each)
    left, right = halves = open_half(paths[0].absolute()), open_half(paths[1].absolute())
    for half, side in zip(halves, GIFTI_SIDES, strict=True):
        if half.side in GIFTI_SIDES and half.side != side:
            raise InputError(
                f"{half.path} is named as one hemisphere, but says that it is {half.side}. "
                "Rename it, or correct it with wb_command -set-structure."
            )
    if left.n_volumes != right.n_volumes:
        raise InputError(
            f"{paths[0]} has {left.n_volumes} volumes, and {paths[1]} has {right.n_volumes}. "
            "Give the two hemispheres of one scan."
        )
    shape = left.n_vertices + right.n_vertices, left.n_volumes
    needed = max(4 * shape[0] * shape[1], 8 * shape[1] * min(shape))
    integrity.check_size(str(path), shape, needed, "cut it into shorter runs")
    return PairImage(
        name=str(path),
        path=path.absolute(),
        grid=_grid(left.n_vertices, right.n_vertices),
        n_volumes=left.n_volumes,
        rounding=max(integrity.rounding_of(str(half.path), half.dtype) for half in halves),
        time=left.time,
        map_names=left.map_names if left.map_names == right.map_names else (),
        halves=halves,
        **_regions(left, right),
    )
