"""Where the commands keep work that can be redone."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import platformdirs
import psutil

from civa_jax.notes import Notes
from civa_jax.shell.arguments import PathLike
from civa_jax.shell.storage import ArrayCache

KEPT_DAYS = 30


def cache_root(cache: PathLike | bool) -> Path:
    """Return the folder that ``cache`` stands for: the given one, the user's, or a temporary."""
    if cache is False:
        return Path(tempfile.gettempdir())
    if cache is True:
        return Path(os.environ.get("CIVA_CACHE") or platformdirs.user_cache_dir("civa-jax"))
    return Path(cache).expanduser()


def existing_ancestor(path: Path) -> Path:
    """Return the path, or the nearest thing above it that exists."""
    return next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())


def can_write_in(path: Path) -> bool:
    """Tell whether a folder can be made or written there."""
    nearest = existing_ancestor(path)
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def is_in_memory(path: Path) -> bool:
    """Tell whether files there take memory, as they do in many systems' temporary folder."""
    real = existing_ancestor(path).resolve()
    mounts = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    return next((mounts[up] for up in (real, *real.parents) if up in mounts), "") == "tmpfs"


@contextlib.contextmanager
def open_cache(cache: PathLike | bool, notes: Notes, temporary_in: Path | None) -> Iterator[Path]:
    """Yield the cache's folder, and afterwards drop its entries that have long been unused."""
    root = cache_root(cache)
    if cache is True and not can_write_in(root):
        notes.warn(f"The cache {root} is not writable, so this job cannot resume. Use --cache DIR.")
        cache = False
    if cache is False:
        with tempfile.TemporaryDirectory(prefix="civa-", dir=temporary_in) as temporary:
            yield Path(temporary)
    else:
        yield root
        ArrayCache(root).prune(KEPT_DAYS)
