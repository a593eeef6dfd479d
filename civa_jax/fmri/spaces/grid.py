"""The voxel grid of an analysis, and bringing images onto it by their affines."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import orientations
from nilearn.image import resample_img

from civa_jax.errors import InputError
from civa_jax.fmri.spaces.images import Image
from civa_jax.notes import Notes


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A grid with its axes turned to RAS order.

    All arithmetic runs in this order, so the way a file stores its axes cannot change a result.

    Attributes:
        shape: In RAS order.
        affine: In RAS order.
        orientation: From the stored axes of the grid's image to RAS.
        stored_affine: That image's affine; results are written with it.
        space_code: Its NIfTI space code.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    orientation: np.ndarray
    stored_affine: np.ndarray
    space_code: int

    @classmethod
    def of(cls, image: Image) -> "Grid":
        """Return an image's grid."""
        turn = orientations.io_orientation(image.affine)
        shape = tuple(image.shape[axis] for axis in np.argsort(turn[:, 0]))
        affine = image.affine @ orientations.inv_ornt_aff(turn, image.shape[:3])
        header = image.source.header
        code = int(header.get("sform_code", 0) or header.get("qform_code", 0) or 2)
        return cls(shape, affine, turn, image.affine, code)

    @property
    def voxel_sizes(self) -> np.ndarray:
        """In millimetres."""
        return nib.affines.voxel_sizes(self.affine)

    def describe(self) -> str:
        """Say what the grid is, for a message."""
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_sizes)
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm"

    def matches(self, other: "Grid") -> bool:
        """Tell whether both have the same voxels, to a hundredth of a voxel."""
        corners = np.array(list(itertools.product(*((0, size) for size in self.shape), [1])))
        distance = np.abs((self.affine - other.affine) @ corners.T).max()
        return self.shape == other.shape and bool(distance < 0.01 * self.voxel_sizes.min())

    def same_storage(self, other: "Grid") -> bool:
        """Tell whether both have the same voxels, stored in the same order."""
        return self.matches(other) and np.array_equal(self.orientation, other.orientation)

    def aligned_with(self, other: "Grid") -> bool:
        """Tell whether both are cut from one lattice of voxels."""
        onto = np.linalg.inv(other.affine) @ self.affine
        onto[:3, 3] -= onto[:3, 3].round()
        return bool(np.abs(onto - np.eye(4)).max() < 0.01)

    @property
    def oblique(self) -> bool:
        """Whether the axes are tilted, as a scanner's are and a standard space's are not."""
        return bool(np.degrees(nib.affines.obliquity(self.affine)).max() > 0.5)

    def admit(self, image: Image, notes: Notes, subject: str | None = None) -> None:
        """Report how an image will be placed, or refuse it if that would be a guess."""
        own, name = Grid.of(image), subject or image.name
        if not image.oriented:
            if not self.same_storage(own):
                raise InputError(
                    f"{image.name} does not say how it is oriented (no sform or qform), and it "
                    "is not stored like the scans. Save it as NIfTI with its affine."
                )
            notes.about(name, "the header gives no orientation; check left and right.")
        elif _forms_disagree(image.source.header):
            notes.about(name, "the sform and qform disagree on left and right; the sform is used.")
        if not self.matches(own):
            message = f"resampled from {own.describe()} onto the scans' grid, {self.describe()}."
            notes.about(name, message, warning=subject is not None)

    def place(self, volumes: np.ndarray, own: "Grid", interpolation: str = "linear") -> np.ndarray:
        """Bring 4D ``volumes``, as stored on ``own``, onto this grid; NaN spreads to neighbours."""
        turned = orientations.apply_orientation(volumes, own.orientation)
        if self.matches(own):
            return turned

        def resampled(values: np.ndarray) -> np.ndarray:
            image = nib.Nifti1Image(values.astype(float), own.affine)
            return resample_img(
                image, self.affine, self.shape, interpolation, clip=False
            ).get_fdata()

        if not self.covered_by(own).any():
            return np.zeros((*self.shape, volumes.shape[3]))
        finite = np.isfinite(turned)
        placed = resampled(np.where(finite, turned, 0))
        if not finite.all():
            placed[resampled(~finite.all(axis=3)) > 1e-6] = np.nan
        return placed

    def covered_by(self, other: "Grid") -> np.ndarray:
        """Mark the voxels that lie in the other grid's field of view."""
        onto = np.linalg.inv(other.affine) @ self.affine
        indices = nib.affines.apply_affine(onto, np.moveaxis(np.indices(self.shape), 0, -1))
        return ((indices > -0.5) & (indices < np.array(other.shape) - 0.5)).all(axis=-1)

    def read(self, image: Image, interpolation: str = "linear") -> Iterator[np.ndarray]:
        """Yield an image's volumes on this grid, a few at a time."""
        own = Grid.of(image)
        return (self.place(piece, own, interpolation) for piece in image.pieces())

    def blank_image(self, more: tuple[int, ...], dtype: Any, fill: float) -> tuple[Any, np.ndarray]:
        """Return an image stored like the scans, and a 4D view of it on this grid."""
        shape = [self.shape[int(axis)] for axis in self.orientation[:, 0]]
        stored = np.zeros((*shape, *more), dtype, order="F")
        if fill:
            stored.fill(fill)
        image = nib.Nifti1Image(stored, self.stored_affine)
        image.set_sform(self.stored_affine, self.space_code)
        image.header.set_xyzt_units("mm")
        volumes = stored if more else stored[..., None]
        return image, orientations.apply_orientation(volumes, self.orientation)


def _forms_disagree(header: Any) -> bool:
    if not (header.get("sform_code", 0) and header.get("qform_code", 0)):
        return False
    try:
        return bool(np.linalg.det(header.get_sform()) * np.linalg.det(header.get_qform()) < 0)
    except (ValueError, nib.spatialimages.HeaderDataError):
        return False


def grid_kinds(grids: Sequence[Grid], alike: Callable[[Grid, Grid], bool]) -> list[list[int]]:
    """Sort grids, by their indices, into those that are alike."""
    kinds: list[list[int]] = []
    for index, grid in enumerate(grids):
        same = next((kind for kind in kinds if alike(grids[kind[0]], grid)), None)
        if same is None:
            kinds.append([index])
        else:
            same.append(index)
    return kinds


def common_grid(images: Sequence[Image]) -> Grid:
    """Return the grid that most images have, stored the way that most of those store it."""
    grids = [Grid.of(image) for image in images]
    most = [grids[index] for index in max(grid_kinds(grids, Grid.matches), key=len)]
    turns = [grid.orientation.tobytes() for grid in most]
    return most[turns.index(max(dict.fromkeys(turns), key=turns.count))]
