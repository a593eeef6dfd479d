"""The analysed voxels of a volume: from images to (…, V) arrays, and back."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img
from scipy import ndimage, sparse

from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.images import Image
from civa_jax.series.cohort import evenly
from civa_jax.series.evidence import Displacement

_SHORTEST_MM, _LONGEST_MM, _MOST_SHIFTS = 20, 30, 100
_BLOCK_MM = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Volume:
    """A grid, and the V voxels of it that are analysed."""

    grid: Grid
    inside: np.ndarray

    @classmethod
    def of_mask(cls, mask: Image) -> "Volume":
        """Return the voxels of a result's mask."""
        grid = Grid.of(mask)
        return cls(grid, next(grid.read(mask))[..., 0] > 0)

    @functools.cached_property
    def size(self) -> int:
        """V."""
        return int(self.inside.sum())

    def values(
        self, pieces: Iterable[np.ndarray], n_volumes: int, smoothing: float | None = None
    ) -> np.ndarray:
        """Return the (volumes, V) values of 4D pieces on the grid; ``smoothing`` is in mm."""
        data, first = np.empty((n_volumes, self.size)), 0
        for piece in pieces:
            if smoothing:
                whole = np.isfinite(piece).all(axis=3, keepdims=True)
                image = nib.Nifti1Image(np.where(whole, piece, 0).astype(float), self.grid.affine)
                piece = smooth_img(image, smoothing).get_fdata()
            data[first : first + piece.shape[3]] = piece[self.inside].T
            first += piece.shape[3]
        return data

    def read(self, image: Image) -> np.ndarray:
        """Return an image's (volumes, V) values."""
        return self.values(self.grid.read(image), image.n_volumes)

    def to_image(self, values: np.ndarray, outside: float = 0) -> Any:
        """Make an image, stored like the scans, from (V,) or (maps, V) values."""
        return self.grid.to_image(values, self.inside, outside)

    def neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, return two indices into the voxels that pair them with the next."""
        number = np.full(self.inside.shape, -1)
        number[self.inside] = np.arange(self.size)
        pairs = []
        for along in (np.moveaxis(number, axis, 0) for axis in range(3)):
            both = (along[1:] >= 0) & (along[:-1] >= 0)
            pairs.append((along[1:][both], along[:-1][both]))
        return pairs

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
    def blocks(self) -> sparse.csr_array:
        """(V, blocks): sums over cubes of about 10 mm, which smoothing and resampling keep."""
        steps = np.maximum(np.round(_BLOCK_MM / self.grid.voxel_sizes), 1)
        _, block = np.unique(np.argwhere(self.inside) // steps, axis=0, return_inverse=True)
        return sparse.csr_array((np.ones(self.size), (np.arange(self.size), block.ravel())))
