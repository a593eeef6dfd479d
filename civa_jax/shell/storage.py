"""A disk cache of arrays, keyed by content and safe against kills and deletion."""

import contextlib
import hashlib
import os
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# Raise this whenever the meaning of an entry changes; older entries are then never read.
CACHE_VERSION = 1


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


class ArrayCache:
    """Named lists of arrays in a folder. A missing or damaged entry reads as absent."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.folder = Path(root) / f"civa-cache-v{CACHE_VERSION}"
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
            with self.path(key).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = [stored[f"arr_{index}"] for index in range(len(stored.files))]
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path(key))
        return arrays

    def put(self, key: str, arrays: Sequence[np.ndarray]) -> None:
        """Store an entry; it appears whole or not at all."""
        self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, partial = tempfile.mkstemp(suffix=".partial", dir=self.folder)
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, *arrays)
            with contextlib.suppress(FileNotFoundError):  # the cache was deleted meanwhile
                os.replace(partial, self.path(key))
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.folder)) from error
        finally:
            Path(partial).unlink(missing_ok=True)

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
                days = min(older_than_days, 1) if path.suffix == ".partial" else older_than_days
                # JAX does not touch a program that it reuses; the file system may note the reading.
                used = max(facts.st_mtime, facts.st_atime * (path in programs))
                if time.time() - used >= days * 86400:
                    path.unlink()
                else:
                    remaining += facts.st_size
        return remaining
