"""CIFTI-2 files, dense and parcellated."""

import dataclasses
import functools
import math
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.openers import ImageOpener

from civa_jax._support.cache import digest
from civa_jax._support.notes import listed
from civa_jax._support.threads import cached_without_lock
from civa_jax.errors import InputError
from civa_jax.fmri.files import compression, integrity
from civa_jax.fmri.spaces.base import DENSE, PARCELS, HeaderTime, Image
from civa_jax.fmri.spaces.dense import DenseGrid, vertex_keys, voxel_keys
from civa_jax.fmri.spaces.flat import FlatGrid
from civa_jax.fmri.spaces.parcels import Members, ParcelGrid

_EXTENSION_CODE, _INTENTS, _INTENT_AT = 32, range(3000, 3100), 504
_PLACES = "CIFTI_INDEX_TYPE_BRAIN_MODELS", "CIFTI_INDEX_TYPE_PARCELS"
_DIMENSION = "AppliesToMatrixDimension"


def is_cifti(path: Path) -> bool:
    """Tell CIFTI from a NIfTI volume, by the header's first bytes."""
    try:
        with ImageOpener(str(path)) as file:
            block = file.read(nib.Nifti2Header.sizeof_hdr)
    except compression.READ_ERRORS:
        return False
    return len(block) == nib.Nifti2Header.sizeof_hdr and any(
        struct.unpack_from(f"{order}i", block)[0] == len(block)
        and struct.unpack_from(f"{order}i", block, _INTENT_AT)[0] in _INTENTS
        for order in "<>"
    )


def _write(
    mapping: Any, intent: str, paths: list[Path], values: np.ndarray, names: Sequence[str]
) -> None:
    matrix = cifti2.Cifti2Matrix()
    matrix.extend([cifti2.ScalarAxis(list(names)).to_mapping(0), mapping])
    image = nib.Cifti2Image(values, cifti2.Cifti2Header(matrix))
    image.nifti_header.set_intent(intent, name=intent)
    image.to_filename(*paths)


def _mapping(xml: bytes) -> Any:
    whole = b'<CIFTI Version="2"><Matrix>' + xml + b"</Matrix></CIFTI>"
    return Cifti2Extension.from_bytes(whole).get_object().matrix[0]


def _bare(structure: str) -> str:
    return structure.removeprefix("CIFTI_STRUCTURE_")


def _positions(axis: Any, voxels: np.ndarray, mapping: Any) -> np.ndarray:
    exponent = mapping.volume.transformation_matrix_voxel_indices_ijk_to_xyz.meter_exponent
    return voxel_keys(nib.affines.apply_affine(axis.affine, voxels) * 10.0 ** (exponent + 3))


def _checked_vertices(axis: Any, structure: str, vertices: np.ndarray) -> np.ndarray:
    if len(vertices) and not 0 <= vertices.min() <= vertices.max() < axis.nvertices[structure]:
        raise ValueError(f"it lists vertices that its {_bare(structure)} lacks")
    return vertex_keys(_bare(structure), vertices)


def _dense_grid(axis: Any, mapping: Any) -> DenseGrid:
    keys = np.empty(len(axis), np.int64)
    for structure in axis.nvertices:
        own = axis.name == structure
        keys[own] = _checked_vertices(axis, structure, axis.vertex[own])
    if (is_voxel := axis.volume_mask).any():
        keys[is_voxel] = _positions(axis, axis.voxel[is_voxel], mapping)
    return DenseGrid(
        stored=keys,
        kind=DENSE,
        write=functools.partial(_write, mapping, "ConnDenseScalar"),
        mesh_sizes={_bare(name): int(size) for name, size in axis.nvertices.items()},
    )


def _parcel_grid(axis: Any, mapping: Any) -> ParcelGrid:
    write, keys = functools.partial(_write, mapping, "ConnParcelScalr"), []
    for voxels, vertices in zip(axis.voxels, axis.vertices, strict=True):
        own = [_checked_vertices(axis, name, np.array(each)) for name, each in vertices.items()]
        own += [_positions(axis, voxels, mapping)] if len(voxels) else []
        keys.append(np.concatenate([np.empty(0, np.int64), *own]))
    sizes = {_bare(name): int(size) for name, size in axis.nvertices.items()}
    fine = DenseGrid(stored=np.concatenate(keys), kind=DENSE, write=write, mesh_sizes=sizes)
    parcel = np.repeat(np.arange(len(keys)), [len(own) for own in keys])[fine.order]
    members = Members(fine, parcel) if len(parcel) else None
    return ParcelGrid(stored=np.array(axis.name, str), kind=PARCELS, write=write, members=members)


@functools.lru_cache(maxsize=8)
def _grid(xml: bytes) -> FlatGrid:
    """Return a file's grid. A cohort's files list the same places, and so share one object."""
    axis = cifti2.cifti2_axes.from_index_mapping(mapping := _mapping(xml))
    grid = (_parcel_grid if isinstance(axis, cifti2.ParcelsAxis) else _dense_grid)(axis, mapping)
    if (twice := grid.keys[1:][grid.keys[1:] == grid.keys[:-1]]).size:
        what = f"the parcel {listed(twice, 3)}" if isinstance(grid, ParcelGrid) else "some places"
        raise ValueError(f"it lists {what} twice")
    return grid


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CiftiImage(Image):
    """``stored`` is the matrix, or a proxy of it, and ``places_axis`` its axis of places."""

    grid: FlatGrid
    stored: Any
    places_axis: int

    def _values(self) -> np.ndarray:
        try:
            values = np.asarray(self.stored)
        except compression.READ_ERRORS as error:
            raise integrity.damaged(self.name, error) from error
        return values.T if self.places_axis else values

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield a few volumes at a time. Each place's series is stored whole, so all is read."""
        values = self._values()
        return (values[:, None, None, step] for step in self.steps())

    @cached_without_lock
    def content_key(self) -> str:
        """A hash of the values and their places."""
        return integrity.hash_of(self.path) if self.path else digest(self._values(), self.grid.key)

    def loaded(self) -> nib.Cifti2Image:
        """Return a result's maps with their values in memory."""
        source = integrity.load(Path(self.name), "CIFTI-2 file")
        return nib.Cifti2Image(self._values().T, source.header, source.nifti_header)


def _facts(mapping: Any) -> dict[str, Any]:
    """Return what the axis of volumes or maps says."""
    axis = cifti2.cifti2_axes.from_index_mapping(mapping)
    if isinstance(axis, cifti2.SeriesAxis):
        unit = "sec" if axis.unit == "SECOND" else "unknown"
        return {"time": HeaderTime(float(axis.step), unit)}
    facts: dict[str, Any] = {"map_names": [str(name) for name in axis.name]}
    if isinstance(axis, cifti2.LabelAxis):
        facts["region_names"] = {int(key): str(name) for key, (name, _) in axis.label[0].items()}
    return facts


def _image(name: str, xml: bytes, stored: Any, path: Path | None, on_disk: bool) -> CiftiImage:
    root = ElementTree.fromstring(xml.strip(b"\0 \n"))
    if not root.get("Version", "1").startswith("2"):
        raise InputError(
            f"{name} is a CIFTI-1 file, which is no longer in use. Convert it: wb_command "
            "-file-convert -cifti-version-convert OLD 2 NEW"
        )
    axes = sorted(root.iter("MatrixIndicesMap"), key=lambda axis: axis.attrib[_DIMENSION])
    are_places = [axis.get("IndicesMapToDataType") in _PLACES for axis in axes]
    if sorted(are_places) != [False, True] or len(stored.shape) != 2:
        raise InputError(
            f"{name} is a CIFTI matrix of connectivity, and holds no series or maps. Give a "
            "dtseries or ptseries as a scan, and a dscalar or dlabel as a template."
        )
    at = are_places.index(True)
    axes[at].set(_DIMENSION, "1")
    axes[at].tail = None
    grid, n_volumes = _grid(ElementTree.tostring(axes[at])), int(stored.shape[1 - at])
    if stored.shape[at] != len(grid.stored) or not n_volumes:
        raise ValueError(f"its values have shape {stored.shape} for {grid.describe()}")
    needed = max(4 * math.prod(stored.shape), 8 * n_volumes * min(stored.shape))
    integrity.check_size(name, stored.shape, needed, "cut it into shorter runs")
    return CiftiImage(
        name=name,
        path=path,
        on_disk=on_disk,
        grid=grid,
        n_volumes=n_volumes,
        rounding=integrity.rounding_of(name, stored.dtype, getattr(stored, "slope", 1.0)),
        stored=stored,
        places_axis=at,
        **_facts(_mapping(ElementTree.tostring(axes[1 - at]))),
    )


def _from_file(path: Path) -> CiftiImage:
    with compression.opened(path) as file:
        # nibabel's checks are for volumes. They refuse the pixdim of 0 that Workbench has written.
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    (xml,) = (each.content for each in header.extensions if each.code == _EXTENSION_CODE)
    slope, inter = header.get_slope_inter()
    shape = header.get_data_shape()[4:]
    dtype = header.get_data_dtype()
    offset = header["vox_offset"]
    integrity.check_length(str(path), path, int(offset) + math.prod(shape) * dtype.itemsize)
    layout = (*shape, 1)[: max(2, len(shape))], dtype, int(offset), slope or 1.0, inter or 0.0
    stored = ArrayProxy(str(path.absolute()), layout, mmap=False)
    return _image(str(path), xml, stored, path.absolute(), on_disk=True)


def open_cifti(path: Path) -> CiftiImage:
    """Check a file."""
    return integrity.load(path, "CIFTI-2 file", _from_file)


def accept_cifti(source: Any, name: str) -> CiftiImage:
    """Check an image that is loaded already."""
    stored, on_disk = source.dataobj, source.get_filename() is not None
    path = Path(name).absolute() if on_disk and nib.is_proxy(stored) else None
    return integrity.load(
        Path(name),
        "CIFTI-2 image",
        lambda _: _image(name, source.header.to_xml(), stored, path, on_disk),
    )
