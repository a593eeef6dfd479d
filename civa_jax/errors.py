"""The package's errors and warnings."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """An argument or file cannot be used. The message gives the cause and the remedy."""


class TermError(InputError):
    """A constraint term breaks the contract that the solvers rely on."""


class SolverError(RuntimeError):
    """No run ended with finite numbers."""


class DeviceMemoryError(MemoryError):
    """XLA has run out of memory."""


class ClusterError(RuntimeError):
    """A Dask cluster could not finish a job."""


class CivaWarning(UserWarning):
    """A result was computed but needs attention."""


class ConvergenceWarning(CivaWarning):
    """A run ended without meeting its stopping rule."""


class SampleSizeWarning(CivaWarning):
    """There are too few voxels for this many subjects and components."""


def is_disk_full(error: OSError) -> bool:
    """Tell whether a disk, a quota or a limit on files took no more."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Problems:
    """Collects input errors, so that the user sees all of them at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        """Note a problem, unless the same one is noted already."""
        if message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Note an `InputError` from the block, and go on after it."""
        try:
            yield
        except InputError as error:
            for message in getattr(error, "problems", [str(error)]):
                self.add(message)

    def raise_any(self) -> None:
        """Raise one `InputError` for everything noted."""
        if len(self.messages) == 1:
            raise InputError(self.messages[0])
        if self.messages:
            listed = "".join(f"\n- {message}" for message in self.messages)
            error = InputError(f"{len(self.messages)} problems:{listed}")
            error.problems = self.messages  # type: ignore[attr-defined]
            raise error
