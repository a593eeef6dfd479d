"""The analysed voxels of a volume: from images to (…, V) arrays, and back."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from nilearn.image import smooth_img
from scipy import ndimage, sparse

from civa_jax import plots
from civa_jax.fmri.spaces import compression
from civa_jax.fmri.spaces.base import Look, Space
from civa_jax.series.cohort import evenly
from civa_jax.series.evidence import Displacement

if TYPE_CHECKING:
    from civa_jax.fmri.spaces.grid import VoxelGrid

_SHORTEST_MM, _LONGEST_MM, _MOST_SHIFTS = 20, 30, 100
_BLOCK_MM = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Volume(Space):
    """A grid, and the V voxels of it that are analysed."""

    grid: "VoxelGrid"

    @functools.cached_property
    def _places(self) -> dict[tuple[Any, ...], np.ndarray]:
        return {}

    def _flat(self, volumes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return 4D volumes as rows in the order of their memory, and the mask's places in a row.

        Indexing by the mask would jump between volumes for every value, which is far slower.
        """
        steps = np.array(volumes.strides[:3])
        flips, order = tuple(np.flatnonzero(steps < 0).tolist()), tuple(np.argsort(-abs(steps)))
        stored = np.flip(volumes, flips).transpose(3, *order)
        if (flips, order) not in self._places:
            numbers = np.arange(self.inside.size).reshape(stored.shape[1:])
            self._places[flips, order] = np.flip(numbers.transpose(np.argsort(order)), flips)[
                self.inside
            ]
        return stored.reshape(len(stored), -1), self._places[flips, order]

    def rows(self, piece: np.ndarray, smoothing: float | None = None) -> np.ndarray:
        """Return the (volumes, V) values of a 4D piece on the grid; ``smoothing`` is in mm."""
        if smoothing:
            whole = np.isfinite(piece).all(axis=3, keepdims=True)
            image = nib.Nifti1Image(np.where(whole, piece, 0).astype(float), self.grid.affine)
            piece = smooth_img(image, smoothing).get_fdata()
        flat, places = self._flat(piece)
        return flat.take(places, axis=1, mode="wrap")  # which spares a check of each index

    def to_image(self, values: np.ndarray, outside: float = 0) -> Any:
        """Make an image, stored like the scans, from (V,) or (maps, V) values."""
        maps = np.atleast_2d(values)
        image, volumes = self.grid.blank_image(values.shape[:-1], values.dtype, outside)
        flat, places = self._flat(volumes)
        for row, own in zip(flat, maps, strict=True):
            row[places] = own
        return image

    def save(
        self, stem: Path, values: np.ndarray, names: Sequence[str], outside: float = 0
    ) -> None:
        """Write what `to_image` gives as ``.nii.gz``, through a buffer of one volume."""
        image, volumes = self.grid.blank_image((), values.dtype, outside)
        (buffer,), places = self._flat(volumes)
        image.header.set_data_shape((*image.shape, *values.shape[:-1]))
        image.header.set_slope_inter(1, 0)
        with compression.created(Path(*self.grid.kind.files(str(stem)))) as stream:
            image.header.write_to(stream)
            for row in np.atleast_2d(values):
                buffer[places] = row
                stream.write(buffer.data)

    def neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, return two indices into the voxels that pair them with the next."""
        number = np.full(self.inside.shape, -1)
        number[self.inside] = np.arange(self.size)
        pairs = []
        for along in (np.moveaxis(number, axis, 0) for axis in range(3)):
            both = (along[1:] >= 0) & (along[:-1] >= 0)
            pairs.append((along[1:][both], along[:-1][both]))
        return pairs

    @property
    def moved(self) -> str:
        """How `displacements` moves a map."""
        return f"moved by {_SHORTEST_MM} to {_LONGEST_MM} mm"

    def displacements(self) -> list[Displacement]:
        """Return shifts by whole voxels, of 20 to 30 mm, spread over all directions.

        Where a shift brings in voxels from outside the mask, they take the nearest value inside.
        A map that was cut off there would be rougher, and lose to the original even in noise.
        """
        sizes, shape = self.grid.voxel_sizes, np.array(self.grid.shape)
        reach = np.minimum(np.ceil(_LONGEST_MM / sizes), shape - 1).astype(int)
        axes = [np.arange(-most, most + 1, 1 + most // 30) for most in reach]
        shifts = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        lengths = np.linalg.norm(shifts @ self.grid.affine[:3, :3].T, axis=1).round(2)
        shifts = shifts[(lengths >= _SHORTEST_MM) & (lengths <= _LONGEST_MM)]
        inside = np.pad(self.inside, reach[:, None])
        number = np.zeros(inside.shape, np.int32)
        number[inside] = np.arange(self.size)
        nearest = ndimage.distance_transform_edt(
            ~inside, sizes, return_distances=False, return_indices=True
        )
        number, voxels = number[tuple(nearest)].ravel(), np.flatnonzero(inside)
        steps = shifts[evenly(len(shifts), _MOST_SHIFTS)] @ [
            np.prod(inside.shape[1:]),
            inside.shape[2],
            1,
        ]
        return [
            Displacement(number[voxels - step], inside.ravel()[voxels + step]) for step in steps
        ]

    @functools.cached_property
    def _blocks(self) -> sparse.csr_array:
        steps = np.maximum(np.round(_BLOCK_MM / self.grid.voxel_sizes), 1)
        cubes = (np.argwhere(self.inside) // steps).astype(int)
        _, block = np.unique(np.ravel_multi_index(cubes.T, self.grid.shape), return_inverse=True)
        return sparse.csr_array((np.ones(self.size), (block, np.arange(self.size))))

    def block_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (volumes, V) over cubes of about 10 mm, which smoothing and resampling keep."""
        return np.array([self._blocks @ row for row in values])

    @property
    def drawn(self) -> str:
        """How `draw` shows a map."""
        return "They are cut at each map's peak (x, y, z in mm), and left is left."

    def draw(self, values: np.ndarray, names: Sequence[str], look: Look) -> Figure:
        """Draw (maps, V) values on anatomy."""
        mask = self.to_image(np.ones(self.size, np.uint8))
        maps = self.to_image(values.astype(np.float32))
        return plots.plot_maps(maps, names, mask=mask, **look._asdict())
