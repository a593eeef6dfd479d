"""A disk cache of arrays, keyed by content and safe against kills and deletion."""

import contextlib
import hashlib
import os
import re
import struct
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from isal import isal_zlib

# Raise this whenever the meaning of an entry changes; older entries are then never read.
CACHE_VERSION = 1
_NAME_LENGTH_AT = 26  # in a zip file's header of a member
# NumPy's own reader of this header calls `ast.parse`, which before Python 3.11.8 now and then
# fails when two threads are in it.
_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '(?P<dtype>[<>|][biufcSU]\d+)', "
    rb"'fortran_order': (?P<by_columns>True|False), 'shape': \((?P<shape>[\d, ]*)\), \} *\n",
    re.DOTALL,
)


def digest(*parts: Any) -> str:
    """Return a hash of arrays (by content, shape and dtype) and other values (by repr)."""
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(repr((part.shape, part.dtype.str)).encode())
            hasher.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            hasher.update(repr(part).encode(errors="backslashreplace"))
        hasher.update(b"\0")
    return hasher.hexdigest()[:32]


def _member(file: BinaryIO, info: zipfile.ZipInfo) -> np.ndarray:
    """Read an array of an uncompressed ``.npz`` straight into place, in a third of NumPy's time."""
    file.seek(info.header_offset + _NAME_LENGTH_AT)
    file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
    content = np.empty(info.file_size, np.uint8)
    file.readinto(content.data)  # type: ignore[attr-defined]
    if isal_zlib.crc32(content.data) != info.CRC:
        raise zipfile.BadZipFile(info.filename)
    header = _HEADER.match(content.data)
    if header is None:
        raise ValueError(f"{info.filename} is no plain array.")
    shape = [int(length) for length in re.findall(rb"\d+", header["shape"])]
    order: Literal["F", "C"] = "F" if header["by_columns"] == b"True" else "C"
    return np.ndarray(shape, header["dtype"].decode(), content, header.end(), order=order)


def _add_member(stored: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    """Write as `np.savez` does, without its copy."""
    header = np.lib.format.header_data_from_array_1_0(array)
    with stored.open(name, "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, header)
        member.write(array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data)


class ArrayCache:
    """Named lists of arrays in a folder. A missing or damaged entry reads as absent."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.folder = Path(root).absolute() / f"civa-cache-v{CACHE_VERSION}"
        self.compiled = self.folder / "compiled"

    def size(self) -> int:
        """Return the bytes that it holds."""
        total = 0
        for path in self.folder.rglob("*"):
            with contextlib.suppress(OSError):  # another job may be pruning
                total += path.stat().st_size * path.is_file()
        return total

    def path(self, key: str) -> Path:
        """Return where an entry is kept."""
        return self.folder / f"{key}.npz"

    def get(self, key: str) -> list[np.ndarray] | None:
        """Return an entry, or None."""
        try:
            with self.path(key).open("rb") as file, zipfile.ZipFile(file) as stored:
                arrays = [_member(file, each) for each in stored.infolist()]
        except (OSError, ValueError, EOFError, struct.error, zipfile.BadZipFile):
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path(key))
        return arrays

    def put(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        """Store an entry; it appears whole or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, partial = tempfile.mkstemp(suffix=".partial", dir=self.folder)
        try:
            with os.fdopen(handle, "wb") as file, zipfile.ZipFile(file, "w") as stored:
                for index, array in enumerate(arrays):
                    _add_member(stored, f"arr_{index}.npy", np.asarray(array))
            with contextlib.suppress(FileNotFoundError):  # the cache was deleted meanwhile
                os.replace(partial, self.path(key))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error
        finally:
            Path(partial).unlink(missing_ok=True)

    def drop(self, pattern: str) -> None:
        """Delete the entries whose keys match, if there are any."""
        for path in self.folder.glob(self.path(pattern).name):
            path.unlink(missing_ok=True)

    def remember(self, key: str, compute: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
        """Return an entry, computing and storing it if it is absent."""
        arrays = self.get(key)
        if arrays is None:
            arrays = compute()
            self.put(key, arrays)
        return arrays

    def prune(self, older_than_days: float) -> int:
        """Delete entries and compiled programs long unused; return the bytes that remain."""
        remaining = 0
        entries = [*self.folder.glob("*.npz"), *self.folder.glob("*.partial")]
        programs = set(self.compiled.glob("[!.]*"))
        for path in [*entries, *programs]:
            with contextlib.suppress(OSError):
                facts = path.stat()
                passing = path.suffix == ".partial" or path.name.startswith("copy-")
                days = min(older_than_days, 1) if passing else older_than_days
                # JAX does not touch a program that it reuses; the file system may note the reading.
                used = max(facts.st_mtime, facts.st_atime * (path in programs))
                if time.time() - used >= days * 86400:
                    path.unlink()
                else:
                    remaining += facts.st_size
        return remaining
