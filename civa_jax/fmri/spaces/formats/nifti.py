"""Volumes in NIfTI and Analyze files, and what other files of volumes share with them."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from civa_jax._support.cache import digest
from civa_jax._support.threads import cached_without_lock
from civa_jax.errors import InputError
from civa_jax.fmri.files import compression, integrity
from civa_jax.fmri.spaces.base import HeaderTime, Image
from civa_jax.fmri.spaces.volume import VoxelGrid

# In the header of the demo's scans, so that their report says what they are.
SIMULATED = b"simulated by civa-jax"
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class VolumeImage(Image):
    """An image of voxels.

    Attributes:
        source: The nibabel image.
        factors: What each volume is to be multiplied by, beyond the file's slope.
    """

    grid: VoxelGrid
    source: Any
    factors: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """As stored: three spatial sizes and the number of volumes."""
        return (*self.grid.stored_shape, self.n_volumes)

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the scaled volumes, a few at a time."""
        try:
            with contextlib.ExitStack() as stack:
                stored = self.source.dataobj
                if self.path is None:
                    volumes: Any = np.asanyarray(stored).reshape(self.shape)
                else:
                    file = stack.enter_context(compression.opened(self.path))
                    layout = self.shape, stored.dtype, stored.offset, stored.slope, stored.inter
                    volumes = ArrayProxy(file, layout, mmap=False)
                for step in self.steps():
                    piece = volumes[..., step]
                    yield piece if self.factors is None else piece * self.factors[step]
                if self.path is not None:
                    file.read(2**16)  # a compressed file's checksum is tested only at its end
        except compression.READ_ERRORS as error:
            raise integrity.damaged(self.name, error) from error

    @cached_without_lock
    def content_key(self) -> str:
        """A hash of all that decides the values and where they lie."""
        stored, affine = self.source.dataobj, self.grid.stored_affine
        if self.path is None:
            return digest(np.asanyarray(stored), affine)
        layout = self.shape, stored.dtype.str, stored.offset, stored.slope, stored.inter
        return digest(integrity.hash_of(self.path), layout, self.factors, affine)

    def loaded(self) -> nib.Nifti1Image:
        """Return it with its voxels in memory."""
        volumes = np.concatenate(list(self.pieces()), axis=3).reshape(self.source.shape)
        return nib.Nifti1Image(volumes, self.grid.stored_affine, self.source.header)

    def placed_like(self, model: "VolumeImage") -> "VolumeImage":
        """Give an image with no orientation that of a model which is stored like it, if it is."""
        sizes = [nib.affines.voxel_sizes(each.grid.stored_affine) for each in (self, model)]
        alike = self.shape[:3] == model.shape[:3] and np.allclose(sizes[0], sizes[1], rtol=1e-3)
        if self.oriented or not alike:
            return self
        grid = VoxelGrid.of(self.shape[:3], model.grid.stored_affine, self.grid.space_code)
        return dataclasses.replace(self, grid=grid)


def path_of(source: Any) -> Path | None:
    """Return the file that holds a nibabel image's values, unless they are in memory."""
    stored = source.dataobj
    on_disk = nib.is_proxy(stored) and isinstance(stored.file_like, str | os.PathLike)
    return Path(stored.file_like).absolute() if on_disk else None


def volume_image(
    source: Any,
    name: str,
    *,
    space_code: int,
    millimetres: float = 1.0,
    forms_disagree: bool = False,
    factors: np.ndarray | None = None,
    **facts: Any,
) -> VolumeImage:
    """Make every check that a header of voxels allows. ``facts`` are fields of `Image`."""
    stored, path = source.dataobj, path_of(source)
    sizes = tuple(int(size) for size in source.shape)
    if len(sizes) < 3 or min(sizes) < 1 or sum(size > 1 for size in sizes[3:]) > 1:
        raise InputError(f"{name} has shape {sizes}. It must be a 3D image or a series of them.")
    slope = getattr(stored, "slope", 1.0) if factors is None else factors
    rounding = integrity.rounding_of(name, stored.dtype, slope)
    shape = (*sizes[:3], math.prod(sizes[3:]))
    # A volume is held several times over; of a series, only the masked part must fit.
    n_voxels, n_volumes = math.prod(shape[:3]), shape[3]
    needed = max(64 * n_voxels, n_voxels * n_volumes, 8 * n_volumes * min(n_volumes, n_voxels))
    integrity.check_size(name, sizes, needed, "resample the image to larger voxels")
    affine = np.array(np.nan if source.affine is None else source.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{name} has no usable affine. Repair its header's sform or qform.")
    affine[:3] *= millimetres
    if path is not None:
        integrity.check_length(name, path, stored.offset + math.prod(shape) * stored.dtype.itemsize)
    return VolumeImage(
        name=name,
        path=path,
        grid=VoxelGrid.of(shape[:3], affine, space_code, forms_disagree),
        n_volumes=shape[3],
        rounding=rounding,
        on_disk=source.get_filename() is not None,
        source=source,
        factors=None if path is None else factors,
        **facts,
    )


def _forms_disagree(header: Any) -> bool:
    if not (header.get("sform_code", 0) and header.get("qform_code", 0)):
        return False
    try:
        return bool(np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0)
    except (ValueError, nib.spatialimages.HeaderDataError):
        return False


def open_nifti(source: Any, name: str) -> VolumeImage:
    """Check a NIfTI or Analyze image."""
    header, path = source.header, path_of(source)
    try:
        length_unit, time_unit = header.get_xyzt_units()
    except (AttributeError, KeyError):
        length_unit = time_unit = "unknown"
    code = int(header.get("sform_code", 0) or header.get("qform_code", 0))
    has_mat = path is None or Path(f"{path.with_suffix('')}.mat").exists()
    return volume_image(
        source,
        name,
        space_code=code or 2,
        millimetres=_MILLIMETRES.get(length_unit, 1.0),
        forms_disagree=_forms_disagree(header),
        time=HeaderTime(float(header["pixdim"][4]), time_unit),
        oriented=bool(code) if "sform_code" in header else has_mat,
        is_simulated=bool(header["descrip"] == SIMULATED),
    )
