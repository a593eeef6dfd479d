"""The tables that the statistics will read, checked before the long work."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.companions import participants_of
from civa_jax.fmri.inputs.confounds import table_confounds
from civa_jax.fmri.inputs.participants import GroupDesign, read_design
from civa_jax.fmri.inputs.scans import RunRecord, ScanRecord
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.fmri.inputs.table import RunTable
from civa_jax.fmri.text.reading import key_of, read_text
from civa_jax.notes import Notes, listed
from civa_jax.series.scaling import nuisance_basis
from civa_jax.shell.arguments import PathLike


def timecourse_confounds(run: RunRecord, settings: AnalysisSettings) -> np.ndarray:
    """Return what is to be regressed out of a run's time courses alone."""
    if settings.timecourse_confounds is None:
        return np.zeros((run.n_volumes, 0))
    path = Path(str(settings.timecourse_confounds).replace("{id}", run.id))
    columns = table_confounds(path, run.n_volumes, run.n_dropped)
    kept = np.delete(columns, run.censored, axis=0)
    if nuisance_basis(kept).shape[1] + 3 > len(kept):
        raise InputError(
            f"{path} has {columns.shape[1]} confounds for {len(kept)} kept volumes, which "
            "leaves nothing to correlate. Keep fewer columns."
        )
    return columns


def with_participants(
    settings: AnalysisSettings, table: RunTable, manifest: PathLike | None
) -> AnalysisSettings:
    """Find a group test's table, unless one was given: the manifest, or else the dataset's."""
    if settings.group is None or settings.participants is not None or not table.entries:
        return settings
    found = {participants_of(entry.source.path) for entry in table.entries}
    in_manifest = key_of(settings.group) in map(key_of, table.entries[0].further)
    if manifest is not None and (in_manifest or found == {None}):
        return dataclasses.replace(settings, participants=manifest)
    if len(found) > 1 and len({path and read_text(path) for path in found}) > 1:
        raise InputError(
            "The scans come from datasets with different participants tables "
            f"({listed(sorted(str(path or 'none') for path in found), 4)}), and a label means one "
            "person only within one. Give one table as --participants, or the groups as a column "
            "of a --manifest."
        )
    return dataclasses.replace(settings, participants=min(found, key=str))


def check_analysis(
    scans: Sequence[ScanRecord],
    settings: AnalysisSettings,
    notes: Notes,
    *,
    stated: bool,
    complete: bool = True,
) -> GroupDesign | None:
    """Check the tables that the analysis will read, and return the group test's design.

    ``stated`` tells that a manifest named the people, so their files' names do not count.
    ``complete`` is False when some scans could not be opened, so group sizes mean nothing.
    """
    problems, design = Problems(), None
    files: dict[str, list[str]] = {scan.person: [] for scan in scans}
    for person, run in ((scan.person, run) for scan in scans for run in scan.runs):
        files[person] += [run.path] if run.path and not stated else []
        with problems.caught():
            timecourse_confounds(run, settings)
    if settings.group is not None:
        with problems.caught():
            if settings.participants is None:
                raise InputError("--group needs a participants table: add --participants FILE.")
            design = read_design(
                Path(settings.participants),
                files if complete else None,
                settings.group,
                settings.contrast,
                settings.covariates,
                notes,
            )
    problems.raise_any()
    return design
