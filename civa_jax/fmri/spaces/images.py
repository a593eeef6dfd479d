"""Opening image files with every check that the header allows, and reading them in pieces."""

import contextlib
import dataclasses
import hashlib
import math
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage

from civa_jax.errors import InputError
from civa_jax.fmri.spaces import compression
from civa_jax.shell import memory
from civa_jax.shell.arguments import PathLike
from civa_jax.shell.storage import digest
from civa_jax.shell.threads import unlocked

ImageLike: TypeAlias = PathLike | SpatialImage
Images: TypeAlias = ImageLike | Iterable[ImageLike]

SUFFIXES = (".nii.gz", ".nii.bz2", ".nii", ".hdr.gz", ".img.gz", ".hdr", ".img")
_PIECE_BYTES = 64 * 2**20
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_loading = threading.Lock()  # for `warnings.catch_warnings`


def image_stem(name: str) -> str | None:
    """Return a file name without its image suffix, or None if it has none."""
    return next((name[: -len(end)] for end in SUFFIXES if name.lower().endswith(end)), None)


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """An image whose header has been checked and whose voxels have not been read.

    Attributes:
        name: How messages refer to it.
        source: The nibabel image.
        path: The file with its voxels, or None if they are in memory.
        shape: Three spatial sizes and the number of volumes.
        affine: From voxels to millimetres.
    """

    name: str
    source: Any
    path: Path | None
    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def n_volumes(self) -> int:
        """The length of the fourth axis."""
        return self.shape[3]

    @property
    def oriented(self) -> bool:
        """Whether the file says which way its axes point."""
        header = self.source.header
        if "sform_code" in header:
            return bool(header["sform_code"] or header["qform_code"])
        return self.path is None or Path(f"{self.path.with_suffix('')}.mat").exists()

    def stored_like(self, other: "Image") -> bool:
        """Tell whether both have as many voxels along each stored axis, of the same size."""
        sizes = [nib.affines.voxel_sizes(image.affine) for image in (self, other)]
        return self.shape[:3] == other.shape[:3] and np.allclose(sizes[0], sizes[1], rtol=1e-3)

    @property
    def rounding(self) -> tuple[float, float]:
        """The absolute and the relative step between values as they are stored."""
        stored = self.source.dataobj
        if stored.dtype.kind == "f":
            return 0.0, float(np.finfo(stored.dtype).eps)
        return abs(float(getattr(stored, "slope", 1.0))), 0.0

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the scaled volumes, a few at a time, as 4D arrays."""
        step = max(1, _PIECE_BYTES // (8 * math.prod(self.shape[:3])))
        try:
            with contextlib.ExitStack() as stack:
                stored = self.source.dataobj
                if self.path is None:
                    volumes: Any = np.asanyarray(stored).reshape(self.shape)
                else:
                    file = stack.enter_context(compression.opened(self.path))
                    layout = self.shape, stored.dtype, stored.offset, stored.slope, stored.inter
                    volumes = ArrayProxy(file, layout, mmap=False)
                for first in range(0, self.n_volumes, step):
                    yield volumes[..., first : first + step]
                if self.path is not None:
                    file.read(1)  # a compressed file's checksum is tested only at its end
        except compression.READ_ERRORS as error:
            raise _damaged(self.name, error) from error

    @unlocked
    def content_key(self) -> str:
        """A hash of all that decides the values and where they lie."""
        stored = self.source.dataobj
        if self.path is None:
            return digest(np.asanyarray(stored), self.affine)
        with self.path.open("rb") as file:
            voxels = hashlib.file_digest(file, "sha256").hexdigest()
        return digest(
            voxels, self.source.header.binaryblock, stored.slope, stored.inter, self.affine
        )


def _damaged(name: str, cause: object) -> InputError:
    detail = str(cause).splitlines()[0] if str(cause) else type(cause).__name__
    return InputError(f"{name} is cut off or damaged ({detail}). Copy or create it again.")


def _load(path: Path) -> Any:
    if not path.is_file():
        cause = "is a broken link" if path.is_symlink() else "does not exist or is not a file"
        raise InputError(f"{path} {cause}. Check the path, or fetch the file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read. Check its permissions.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty (0 bytes). Copy or create it again.")
    try:
        with _loading, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return nib.load(path)
    except Exception as error:  # nibabel raises a dozen kinds for a bad header
        raise InputError(
            f"{path} is not a readable NIfTI image: it is damaged, cut off or of another kind "
            f"({error}). Copy it again, or convert it."
        ) from error


def _check_length(image: Image) -> None:
    """Refuse a cut-off file without reading it, where its size or gzip trailer allows."""
    if image.path is None:
        return
    stored = image.source.dataobj
    expected = stored.offset + math.prod(image.shape) * stored.dtype.itemsize
    try:
        length = image.path.stat().st_size
        if image.path.suffix.lower() in (".gz", ".bz2"):
            with image.path.open("rb") as file:
                file.seek(-4, os.SEEK_END)
                if int.from_bytes(file.read(), "little") == expected % 2**32:
                    return
            with compression.opened(image.path) as file:
                length = sum(map(len, iter(lambda: file.read(2**24), b"")))
    except compression.READ_ERRORS as error:
        raise _damaged(str(image.path), error) from error
    if length < expected:
        raise _damaged(image.name, f"{length:,} of {expected:,} bytes")


def open_image(given: Any, label: str = "the image") -> Image:
    """Open a path, or accept a loaded image, which messages then call ``label``."""
    if not isinstance(given, str | os.PathLike | SpatialImage):
        raise InputError(f"{label} is a {type(given).__name__}; give a path or a nibabel image.")
    source = given if isinstance(given, SpatialImage) else _load(Path(given))
    name = (given.get_filename() or label) if isinstance(given, SpatialImage) else str(given)
    if not isinstance(source, nib.analyze.AnalyzeImage):
        raise InputError(f"{name} is a {type(source).__name__}. Convert it to a NIfTI volume.")
    stored: Any = source.dataobj
    on_disk = nib.is_proxy(stored) and isinstance(stored.file_like, str | os.PathLike)
    sizes = tuple(int(size) for size in source.shape)
    if len(sizes) < 3 or min(sizes) < 1 or sum(size > 1 for size in sizes[3:]) > 1:
        raise InputError(f"{name} has shape {sizes}. It must be a 3D image or a series of them.")
    if stored.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {stored.dtype} values. Save it with real numbers.")
    shape, limit = (*sizes[:3], math.prod(sizes[3:])), memory.memory_limit()
    # A volume is held several times over; of a series, only the masked part must fit.
    if (needed := max(64 * math.prod(shape[:3]), math.prod(shape), 8 * shape[3] ** 2)) > limit:
        raise InputError(
            f"{name} is too large: its header gives the shape {sizes}, which needs at least "
            f"{memory.in_words(needed)}, and the memory limit is {memory.in_words(limit)}. If "
            "the header is right, resample the image to larger voxels."
        )
    affine = np.array(np.nan if source.affine is None else source.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{name} has no usable affine. Repair its header's sform or qform.")
    affine[:3] *= _MILLIMETRES.get(header_units(source)[0], 1.0)
    path = Path(stored.file_like).absolute() if on_disk else None
    image = Image(name, source, path, shape, affine)
    _check_length(image)
    return image


def header_units(source: Any) -> tuple[str, str]:
    """Return the units of space and of time; "unknown" where the header has none."""
    try:
        return source.header.get_xyzt_units()
    except (AttributeError, KeyError):
        return "unknown", "unknown"
