"""The tables that the statistics will read, checked before the long work."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.confounds import table_confounds
from civa_jax.fmri.inputs.participants import GroupDesign, read_design
from civa_jax.fmri.inputs.scans import RunRecord, ScanRecord, scans_by_person
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.notes import Notes
from civa_jax.series.scaling import nuisance_basis


def timecourse_confounds(run: RunRecord, settings: AnalysisSettings) -> np.ndarray | None:
    """Return what is to be regressed out of a run's time courses, if anything."""
    if settings.timecourse_confounds is None:
        return None
    path = Path(str(settings.timecourse_confounds).replace("{id}", run.id))
    columns = table_confounds(path, run.n_volumes, run.n_dropped)
    if nuisance_basis(columns).shape[1] + 3 > run.n_volumes:
        raise InputError(
            f"{path} has {columns.shape[1]} confounds for {run.n_volumes} volumes, which "
            "leaves nothing to correlate. Keep fewer columns."
        )
    return columns if columns.size else None


def check_analysis(
    scans: Sequence[ScanRecord],
    settings: AnalysisSettings,
    notes: Notes,
    complete: bool = True,
) -> GroupDesign | None:
    """Check the tables that the analysis will read, and return the group test's design.

    ``complete`` is False when some scans could not be opened, so group sizes mean nothing.
    """
    problems, design = Problems(), None
    for run in (run for scan in scans for run in scan.runs):
        with problems.caught():
            timecourse_confounds(run, settings)
    if settings.group is not None:
        with problems.caught():
            if settings.participants is None:
                raise InputError("--group needs a participants table: add --participants FILE.")
            design = read_design(
                Path(settings.participants),
                list(scans_by_person(scans)) if complete else None,
                settings.group,
                settings.contrast,
                settings.covariates,
                notes,
            )
    problems.raise_any()
    return design
