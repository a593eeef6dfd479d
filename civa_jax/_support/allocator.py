"""Managing memory for a short, busy process. Only the command does, since it owns its process."""

import contextlib
import ctypes
import gc
import platform

# glibc's numbers for these options
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX, _ARENA_MAX = -1, -2, -4, -8


def tune_memory() -> None:
    """Look for cycles less often, and reuse freed blocks.

    Importing, tracing and drawing make millions of small objects that stay. And glibc hands large
    blocks back to the system at once, so the next scan would have their pages cleared again. What
    it keeps instead, all threads share, or each would keep a scan's worth of its own.
    """
    gc.set_threshold(50_000, 10, 10)
    if platform.system() != "Linux":
        return
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 512 * 2**20)
        mallopt(_TOP_PAD, 64 * 2**20)
