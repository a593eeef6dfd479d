"""The datasets of a study: each scan with its id, TR, mask and confounds."""

import dataclasses
import functools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs import bids, companions
from civa_jax.fmri.inputs.confounds import STRATEGIES, choose_confounds, not_steady, read_table
from civa_jax.fmri.inputs.discovery import Source, expand, find_sources
from civa_jax.fmri.inputs.naming import name_scans
from civa_jax.fmri.inputs.repetition_time import find_tr
from civa_jax.fmri.inputs.settings import FitSettings
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.images import Image, Images, open_image
from civa_jax.notes import Notes, listed
from civa_jax.series.scaling import nuisance_basis
from civa_jax.shell.storage import digest

# In the header of the demo's scans, so that their report says what they are.
SIMULATED = b"simulated by civa-jax"


@dataclasses.dataclass(frozen=True, kw_only=True)
class RunRecord:
    """What a result keeps of a `Run`; ``censored`` counts from the first volume not dropped."""

    id: str
    path: str | None
    n_volumes: int
    n_dropped: int
    n_confounds: int
    censored: list[int]
    tr: float | None
    tr_source: str | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanRecord:
    """What a result keeps of a `Scan`, with the share of its variance that PCA kept."""

    id: str
    person: str
    runs: list[RunRecord]
    explained_variance: float


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One acquisition. ``confounds`` and ``censored`` have a row for each volume not dropped."""

    id: str
    source: Source
    n_dropped: int
    tr: float | None
    tr_source: str | None
    mask: Image | None
    confounds: np.ndarray
    censored: np.ndarray

    @property
    def n_volumes(self) -> int:
        """The volumes left after dropping the first ones."""
        return len(self.censored)

    @functools.cached_property
    def key(self) -> str:
        """A hash of the volumes in use."""
        return digest([image.content_key() for image in self.source.images], self.n_dropped)

    def nuisance(self) -> np.ndarray:
        """Return a basis of what is regressed out of the uncensored volumes."""
        return nuisance_basis(self.confounds[~self.censored])

    def volumes(self, grid: Grid) -> Iterator[np.ndarray]:
        """Yield the volumes in use, a few at a time."""
        to_drop = self.n_dropped
        for image in self.source.images:
            for piece in grid.read(image):
                if to_drop < piece.shape[3]:
                    yield piece[..., to_drop:]
                to_drop = max(0, to_drop - piece.shape[3])


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """One of IVA's K datasets: a run, or a person's joined runs."""

    id: str
    person: str
    runs: tuple[Run, ...]

    @property
    def n_volumes(self) -> int:
        """Over all runs."""
        return sum(run.n_volumes for run in self.runs)

    @functools.cached_property
    def largest_rank(self) -> int:
        """The dimensions in time that centring, censoring and confounds leave."""
        return sum(rows - columns for rows, columns in (run.nuisance().shape for run in self.runs))

    def describe(self) -> str:
        """Name the scan and its files, for a message."""
        return f"{self.id} ({listed((run.source.path for run in self.runs), 3)})"

    def record(self, explained_variance: float = 1.0) -> ScanRecord:
        """Return the scan's entry in ``summary.json``."""
        runs = [
            RunRecord(
                id=run.id,
                path=os.path.abspath(run.source.path) if run.source.images[0].path else None,
                n_volumes=run.n_volumes,
                n_dropped=run.n_dropped,
                n_confounds=run.confounds.shape[1],
                censored=np.flatnonzero(run.censored).tolist(),
                tr=run.tr,
                tr_source=run.tr_source,
            )
            for run in self.runs
        ]
        return ScanRecord(
            id=self.id, person=self.person, runs=runs, explained_variance=explained_variance
        )


def scans_by_person(scans: Iterable[Scan | ScanRecord]) -> dict[str, list[str]]:
    """Group the scans' ids by person, in order of first appearance."""
    people: dict[str, list[str]] = {}
    for scan in scans:
        people.setdefault(scan.person, []).append(scan.id)
    return people


def _make_run(
    source: Source,
    name: str,
    settings: FitSettings,
    tr: float | None,
    notes: Notes,
    problems: Problems,
) -> Run:
    total, n_dropped = sum(image.n_volumes for image in source.images), settings.drop_volumes
    confounds, censored = np.zeros((total, 0)), np.zeros(total, bool)
    timing: tuple[float | None, str | None] = None, None
    mask = None
    with problems.caught():
        timing = find_tr(source, tr, name, notes)
    with problems.caught():
        if settings.confounds in STRATEGIES:
            if (path := companions.confounds_of(source.path)) is None:
                raise InputError(f"{source.path} has no confounds table beside it.")
            table = read_table(path, total, 0)
            confounds, scrubbed = choose_confounds(table, settings.confounds)
            censored = scrubbed | not_steady(table)
    with problems.caught():
        if settings.mask is None and (path := companions.mask_of(source.path)) is not None:
            mask = open_image(path)
    if (left := int((~censored[n_dropped:]).sum())) < 2:
        raise InputError(
            f"{source.path} has {total} volumes, and dropping and censoring leave {left}. Leave "
            "this scan out, or drop fewer volumes."
        )
    return Run(name, source, n_dropped, *timing, mask, confounds[n_dropped:], censored[n_dropped:])


def _refuse_copies(runs: list[Run], problems: Problems) -> None:
    """Find files with the same bytes. Only those that agree in a sample are read whole."""
    by_sample = defaultdict(list)
    for run in runs:
        sample = b""
        if (path := run.source.images[0].path) is not None:
            with path.open("rb") as file:
                file.seek(path.stat().st_size // 2)
                sample = file.read(2**18)
        by_sample[digest(sample)].append(run)
    for similar in (group for group in by_sample.values() if len(group) > 1):
        first_with: dict[str, Run] = {}
        for run in similar:
            if (twin := first_with.setdefault(run.key, run)) is not run:
                problems.add(same_scan_twice(twin, run))


def same_scan_twice(one: Run, other: Run) -> str:
    """Return the message for a duplicate."""
    return (
        f"{one.source.path} and {other.source.path} are the same scan twice (duplicate data). "
        "Remove one of them."
    )


def find_scans(
    given: Images, settings: FitSettings, tr: float | None, notes: Notes, problems: Problems
) -> tuple[list[Scan], Path | None]:
    """Return the usable scans, and the derivatives folder if they came from one."""
    items, root = [], None
    for item in expand(given, problems):
        if (found := bids.derivatives_root(item)) is None:
            items.append(item)
            continue
        root = found
        with problems.caught():
            items += bids.find_scans(
                root,
                task=settings.task,
                space=settings.space,
                participants=settings.participant_label,
                sessions=settings.session,
                notes=notes,
            )
    if root is None and any(
        (settings.task, settings.space, settings.participant_label, settings.session)
    ):
        problems.add(
            "--task, --space, --session and --participant-label select within a derivatives "
            "folder, and none was given. Leave them out, or give the folder."
        )
    sources = find_sources(items, problems)
    runs, people = [], []
    names = name_scans([source.path for source in sources], problems)
    for source, name in zip(sources, names, strict=True):
        with problems.caught():
            runs.append(_make_run(source, name.id, settings, tr, notes, problems))
            people.append(name.person)
    _refuse_copies(runs, problems)
    if any(source.images[0].source.header["descrip"] == SIMULATED for source in sources):
        notes.remark("These scans are simulated.")
    runs_of = defaultdict(list)
    for person, run in zip(people, runs, strict=True):
        runs_of[person].append(run)
    if settings.join_runs:
        return [Scan(person, person, tuple(own)) for person, own in runs_of.items()], root
    if repeated := [person for person, own in runs_of.items() if len(own) > 1]:
        notes.remark(
            f"The runs of {listed(repeated)} are kept apart, and averaged within the person for "
            "group results; --join-runs joins them."
        )
    return [Scan(run.id, person, (run,)) for person, run in zip(people, runs, strict=True)], root
