"""A second Python process, for work that threads cannot share, such as drawing.

It starts with the command, and imports while the command does, on a core that would be idle.
Without one, or if it fails, the work is done in the caller's process, with the same result.
"""

import contextlib
import contextvars
import importlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import TypeVar

from civa_jax._support.allocator import tune_memory

Value = TypeVar("Value")

_running = contextvars.ContextVar["subprocess.Popen[bytes] | None"]("process", default=None)


@contextlib.contextmanager
def started(module: str) -> Iterator[None]:
    """Keep a second process ready during a block, with a module imported."""
    words = [sys.executable, "-P", "-m", __name__, module]
    same_packages = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    environment = same_packages | {"JAX_PLATFORMS": "cpu"}  # any GPU is the first process's
    pipe = subprocess.PIPE
    with contextlib.suppress(OSError):
        _running.set(
            subprocess.Popen(
                words, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
            )
        )
    try:
        yield
    finally:
        stop()


def stop() -> None:
    """End the second process, if there is one."""
    if (process := _running.get()) is not None:
        _running.set(None)
        with contextlib.suppress(OSError), process:
            process.kill()


def submit(work: Callable[[], Value]) -> Callable[[], Value]:
    """Begin its one piece of work, which must pickle. Return a function that gives the result."""
    if (process := _running.get()) is None:
        return work
    assert process.stdin is not None
    with contextlib.suppress(OSError), process.stdin:
        pickle.dump(work, process.stdin)

    def result() -> Value:
        assert process.stdout is not None
        try:
            return pickle.load(process.stdout)
        except (EOFError, pickle.UnpicklingError):
            return work()  # which raises here whatever went wrong there
        finally:
            stop()

    return result


def _serve(module: str) -> None:
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    importlib.import_module(module)
    work = pickle.load(sys.stdin.buffer)  # if the command is killed, this ends the process
    pickle.dump(work(), answers)
    answers.flush()


if __name__ == "__main__":
    tune_memory()
    _serve(sys.argv[1])
