"""What a job found along the way, kept for its summary and report."""

import contextlib
import time
import warnings
from collections.abc import Iterable, Iterator

from civa_jax.errors import CivaWarning


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


class Notes:
    """Warnings, which need attention, and remarks, which say what was done."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.remarks: list[str] = []
        self._subjects: dict[tuple[str, bool], list[str]] = {}

    def warn(self, message: str, category: type[Warning] = CivaWarning) -> None:
        """Keep a warning, and issue it once."""
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, category, stacklevel=2)

    def remark(self, message: str) -> None:
        """Keep a remark."""
        if message not in self.remarks:
            self.remarks.append(message)

    def about(self, subject: str, message: str, *, warning: bool = True) -> None:
        """Hold a note on one file or subject until `flush`, which merges equal ones."""
        subjects = self._subjects.setdefault((message, warning), [])
        if subject not in subjects:
            subjects.append(subject)

    def flush(self) -> None:
        """Issue the held notes, each with all the subjects it is about."""
        held, self._subjects = self._subjects, {}
        for (message, warning), subjects in held.items():
            (self.warn if warning else self.remark)(f"{listed(subjects, 5)}: {message}")

    @contextlib.contextmanager
    def capturing(self, subject: str | None = None) -> Iterator[None]:
        """Keep the package's warnings from a block; pass any others on."""
        issued = len(self.warnings)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CivaWarning)
            yield
        del self.warnings[issued:]  # those that the block kept itself were caught too
        for each in caught:
            if not issubclass(each.category, CivaWarning):
                warnings.warn(each.message, stacklevel=3)
            elif subject is None:
                self.warn(str(each.message), each.category)
            else:
                self.about(subject, str(each.message))


class Stopwatch:
    """The seconds spent in each stage. A stage inside another counts for itself alone."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        """Add a block's time to a stage."""
        began = time.perf_counter() - sum(self.seconds.values())
        yield
        spent = time.perf_counter() - sum(self.seconds.values()) - began
        self.seconds[stage] = round(self.seconds.get(stage, 0) + max(spent, 0), 3)
