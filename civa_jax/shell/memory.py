"""How much memory the machine has, and how much each stage needs."""

import contextlib
from pathlib import Path

import psutil

# The subjects whose cross-moments are formed together: held rows, and streamed columns.
HELD_BYTES = 768 * 2**20
STREAMED_BYTES = 256 * 2**20
MAX_BLOCK_ROWS = 4096


def memory_limit() -> int:
    """Return the bytes this process may use: the machine's, or a container's or job's if lower."""
    limits = [psutil.virtual_memory().total]
    root = Path("/sys/fs/cgroup")
    folders = [root, root / "memory"]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):
                own = root / controller / group.lstrip("/")
                folders += [own, *(parent for parent in own.parents if root in parent.parents)]
    for folder in folders:
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def moments_bytes(n_subjects: int, n_components: int, itemsize: int = 8) -> int:
    """Return the size of R."""
    return (n_subjects * n_components) ** 2 * itemsize


def block_bytes(n_subjects: int, n_components: int, n_voxels: int) -> int:
    """Return an upper estimate of the buffers that building R needs beside R."""
    rows = n_subjects * n_components
    data = min(rows * n_voxels * 8, HELD_BYTES + STREAMED_BYTES)
    return data + 8 * min(rows, MAX_BLOCK_ROWS) ** 2 + 32 * n_components * n_voxels


def run_bytes(n_subjects: int, n_components: int, itemsize: int = 8) -> int:
    """Return an upper estimate of one run's working arrays: copies of Σ, and of W."""
    return itemsize * n_subjects * n_components * (16 * n_subjects + 100 * n_components)


def in_words(n_bytes: float) -> str:
    """Format a size for a message."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if n_bytes >= size:
            return f"{n_bytes / size:,.1f} {unit}"
    return f"{n_bytes / 1e3:.0f} kB"
