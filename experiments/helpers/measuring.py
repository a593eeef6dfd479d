"""Measuring in a process of its own, so that compile time and peak memory belong to one case."""

import multiprocessing
import os
import re
import resource
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.helpers.harness import timed

_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def peak_gigabytes() -> float:
    """Return this process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak from before the fork
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _RSS_UNIT / 1e9


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def process(*arguments: object, folder: Path | None = None) -> dict[str, float]:
    """Time Python with some arguments, imports included, in a working folder.

    The peak is never less than the caller's own, so callers leave heavy work to `isolated`. It is
    that of one process, and not the sum with any that this one starts.
    """
    words = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL) as running:
        (_, status, usage), seconds = timed(lambda: os.wait4(running.pid, 0))
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), words)
    return {
        "total": seconds,
        "cores_busy": (usage.ru_utime + usage.ru_stime) / seconds,
        "peak_gb": usage.ru_maxrss * _RSS_UNIT / 1e9,
    }


def command(*arguments: object, source: Path | None = None) -> dict[str, float]:
    """Time ``civa`` as a whole `process`. ``source`` is another checkout to use."""
    return process("-m", "civa_jax", *arguments, "--quiet", folder=source)


def median_seconds(function: Callable[[], Any], repeats: int = 3) -> float:
    """Return the median time of several calls."""
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def product_rate(size: int = 2000) -> float:
    """Return the flops a second that NumPy reaches on a large float64 matrix product."""
    matrix = np.random.default_rng(0).random((size, size))
    return 2 * size**3 / median_seconds(lambda: matrix @ matrix, 5)
