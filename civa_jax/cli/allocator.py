"""Managing memory for a short, busy process. Only the command does, since it owns its process."""

import contextlib
import ctypes
import gc
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3


def tune_memory() -> None:
    """Look for cycles less often, and reuse freed blocks.

    Importing, tracing and drawing make millions of small objects that stay. And glibc hands large
    blocks back to the system at once, so the next scan would have their pages cleared again.
    """
    gc.set_threshold(50_000, 10, 10)
    if platform.system() != "Linux":
        return
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        for option, megabytes in ((_MMAP_THRESHOLD, 32), (_TRIM_THRESHOLD, 128), (_TOP_PAD, 64)):
            mallopt(option, megabytes * 2**20)
