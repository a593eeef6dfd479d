"""The voxel grid of an analysis, and bringing images onto it by their affines."""

import dataclasses
import itertools
from typing import Any, ClassVar

import nibabel as nib
import numpy as np
from nibabel import orientations
from nilearn.image import resample_img

from civa_jax.errors import InputError
from civa_jax.fmri.spaces import brain
from civa_jax.fmri.spaces.base import VOLUME, Grid, Image, Kind
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes
from civa_jax.shell.storage import digest


@dataclasses.dataclass(frozen=True, eq=False)
class VoxelGrid(Grid):
    """A grid with its axes turned to RAS order.

    All arithmetic runs in this order, so the way a file stores its axes cannot change a result.

    Attributes:
        shape: In RAS order.
        affine: In RAS order.
        orientation: From the stored axes of the grid's image to RAS.
        stored_affine: That image's affine; results are written with it.
        space_code: Its NIfTI space code.
        forms_disagree: Whether its sform and qform differ on left and right.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    orientation: np.ndarray
    stored_affine: np.ndarray
    space_code: int
    forms_disagree: bool = False
    kind: Kind = VOLUME
    brain_share: ClassVar[float] = 0.3
    is_read_whole: ClassVar[bool] = False

    @classmethod
    def of(
        cls, sizes: tuple[int, ...], affine: np.ndarray, code: int, forms_disagree: bool = False
    ) -> "VoxelGrid":
        """Return the grid of an image that is stored with these sizes and this affine."""
        turn = orientations.io_orientation(affine)
        shape = tuple(sizes[axis] for axis in np.argsort(turn[:, 0]))
        turned = affine @ orientations.inv_ornt_aff(turn, sizes)
        return cls(shape, turned, turn, affine, code, forms_disagree)

    @property
    def key(self) -> str:
        """A hash of where the voxels lie."""
        return digest(self.shape, self.affine)

    @property
    def storage(self) -> bytes:
        """The order and direction of the stored axes."""
        return self.orientation.tobytes()

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """In the order of the stored axes."""
        return tuple(self.shape[int(axis)] for axis in self.orientation[:, 0])

    @property
    def voxel_sizes(self) -> np.ndarray:
        """In millimetres."""
        return nib.affines.voxel_sizes(self.affine)

    def describe(self) -> str:
        """Say what the grid is, for a message."""
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_sizes)
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm"

    def matches(self, other: Grid) -> bool:
        """Tell whether both have the same voxels, to a hundredth of a voxel."""
        if not isinstance(other, VoxelGrid):
            return False
        corners = np.array(list(itertools.product(*((0, size) for size in self.shape), [1])))
        distance = np.abs((self.affine - other.affine) @ corners.T).max()
        return self.shape == other.shape and bool(distance < 0.01 * self.voxel_sizes.min())

    def same_storage(self, other: "VoxelGrid") -> bool:
        """Tell whether both have the same voxels, stored in the same order."""
        return self.matches(other) and np.array_equal(self.orientation, other.orientation)

    def aligned_with(self, other: "VoxelGrid") -> bool:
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
        own, name = image.grid, subject or image.name
        if not isinstance(own, VoxelGrid):
            raise self.misfit(image, "Give a volume in the same standard space.")
        if not image.oriented:
            if not self.same_storage(own):
                raise InputError(
                    f"{image.name} does not say how it is oriented (no sform or qform), and it "
                    "is not stored like the scans. Save it as NIfTI with its affine."
                )
            notes.about(name, "the header gives no orientation; check left and right.")
        elif own.forms_disagree:
            notes.about(name, "the sform and qform disagree on left and right; the sform is used.")
        if not self.matches(own):
            message = f"resampled from {own.describe()} onto the scans' grid, {self.describe()}."
            notes.about(name, message, warning=subject is not None)

    def place(
        self, volumes: np.ndarray, own: "VoxelGrid", interpolation: str = "linear"
    ) -> np.ndarray:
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

    def covered_by(self, other: "VoxelGrid") -> np.ndarray:
        """Mark the voxels that lie in the other grid's field of view."""
        onto = np.linalg.inv(other.affine) @ self.affine
        indices = nib.affines.apply_affine(onto, np.moveaxis(np.indices(self.shape), 0, -1))
        return ((indices > -0.5) & (indices < np.array(other.shape) - 0.5)).all(axis=-1)

    def space(self, inside: np.ndarray) -> Volume:
        """Return the space of the marked voxels."""
        return Volume(self, inside)

    def energies(self, volumes: np.ndarray, own: "VoxelGrid", placed: np.ndarray) -> np.ndarray:
        """Return each volume's sum of squares, were its voxels as large as this grid's."""
        ratio = own.voxel_sizes.prod() / self.voxel_sizes.prod()
        return np.einsum("xyzm,xyzm->m", volumes, volumes) * ratio

    def brain(self, mean: np.ndarray, spread: np.ndarray, varying: np.ndarray) -> np.ndarray:
        """Tell brain from background in one scan."""
        return brain.automatic_mask(mean, spread, varying)

    def possible_brain(self, piece: np.ndarray) -> np.ndarray:
        """Guess from a run's first volumes which voxels the cohort's automatic mask may hold."""
        return brain.generous_mask(piece)

    def looks_like_a_map(self, whole_numbers: np.ndarray) -> bool:
        """A map that was rounded changes from voxel to voxel, or else by one step at a time."""
        along = [np.moveaxis(whole_numbers, axis, 0) for axis in range(3)]
        steps = np.concatenate([np.abs(a[1:] - a[:-1])[a[1:] * a[:-1] > 0] for a in along])
        n_steps = (steps > 0).sum()
        return bool(n_steps > 0.7 * len(steps) or (steps > 1).sum() < 0.05 * n_steps)

    def check_smoothing(self) -> None:
        """Volumes can be smoothed."""

    def blank_image(self, more: tuple[int, ...], dtype: Any, fill: float) -> tuple[Any, np.ndarray]:
        """Return an image stored like the scans, and a 4D view of it on this grid."""
        stored = np.zeros((*self.stored_shape, *more), dtype, order="F")
        if fill:
            stored.fill(fill)
        image = nib.Nifti1Image(stored, self.stored_affine)
        image.set_sform(self.stored_affine, self.space_code)
        image.header.set_xyzt_units("mm")
        volumes = stored if more else stored[..., None]
        return image, orientations.apply_orientation(volumes, self.orientation)
