"""The analysed voxels of a volume: from images to (…, V) arrays, and back."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img

from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.images import Image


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
