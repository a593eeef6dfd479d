"""Finding each column that the tests name: in a table, in sessions files, or in the scans."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError
from civa_jax.fmri.designs.formula import Formula, possible_names
from civa_jax.fmri.designs.kinds import formula_of, is_of_visits
from civa_jax.fmri.designs.scan_properties import SCAN_PROPERTIES
from civa_jax.fmri.designs.stated import (
    SESSION_COLUMNS,
    Stated,
    columns_of,
    overlaid,
    read_sessions_files,
    read_stated,
    sessions_files,
    spelling_in,
)
from civa_jax.fmri.designs.visits import Participants, Visit, visits_of
from civa_jax.fmri.files.text import key_of
from civa_jax.fmri.inputs.finding.companions import datasets_above
from civa_jax.fmri.inputs.runs.scans import ScanRecord
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.options.analysis import TESTS_OF_COLUMNS


def named_columns(settings: AnalysisSettings, formula: Formula | None) -> list[str]:
    """Return what the tests name, without the shorthands' covariates."""
    return [*settings.columns, *(formula.columns if formula else ())]


def _is_the_datasets(table: Path, scans: Sequence[ScanRecord]) -> bool:
    paths = {Path(run.path) for scan in scans for run in scan.runs if run.path}
    own = {folder / "participants.tsv" for each in paths for folder in datasets_above(each)}
    return any(each.exists() and each.samefile(table) for each in own)


def _of_scans(
    name: str,
    formula: Formula | None,
    visits: Mapping[Visit, list[str]],
    properties: pd.DataFrame,
    is_stated: bool,
) -> dict[Visit, str] | None:
    """Return the cells of a column that the scans give. A table's own column comes first."""
    block = formula.block if formula and is_of_visits(formula) else None
    if name == block:
        return {visit: visit.person for visit in visits}
    is_session = key_of(name) in SESSION_COLUMNS and any(visit.session for visit in visits)
    if is_session and (block or not is_stated):
        return {visit: visit.session and f"ses-{visit.session}" for visit in visits}
    if is_stated or key_of(name) not in properties:
        return None
    known = properties[key_of(name)].dropna().to_dict()
    if not known and not SCAN_PROPERTIES[key_of(name)].needs_values:
        raise InputError(
            f"The scans' {name} is unknown, so no test can name it. Give it as a column of the "
            "participants table."
        )
    own = {visit: [known[each] for each in ids if each in known] for visit, ids in visits.items()}
    return {visit: f"{np.mean(each):.10g}" if each else "" for visit, each in own.items()}


def gather_table(
    scans: Sequence[ScanRecord],
    settings: AnalysisSettings,
    properties: pd.DataFrame,
    files: Mapping[str, Sequence[str]] | None,
    notes: Notes,
) -> tuple[Formula | None, Participants | None]:
    """Return the design's formula, and the columns of all tests.

    ``files`` are each person's. Without them, the columns are only checked.
    """
    path = None if settings.participants is None else Path(settings.participants)
    hints = [*settings.columns, *settings.covariates, *possible_names(settings.design or "")]
    header = columns_of(path, hints) if path else []
    in_header = {*map(key_of, header)}
    if path and not _is_the_datasets(path, scans):  # a table that was chosen comes first
        hints = [name for name in hints if key_of(name) not in in_header]
    by_session = read_sessions_files(sessions_files(scans), hints, notes) if hints else {}
    formula, visits = formula_of(settings, [*header, *by_session]), visits_of(scans)
    in_files = {*map(key_of, by_session)}
    of_scans, from_table, from_files = {}, [], {}
    for name in dict.fromkeys([*named_columns(settings, formula), *settings.covariates]):
        key = key_of(name)
        cells = _of_scans(name, formula, visits, properties, key in in_header | in_files)
        if cells is not None:
            of_scans[name] = cells
            continue
        if key in in_files:
            from_files[name] = by_session[spelling_in(by_session, name)]
        if key in in_header or key not in in_files:
            from_table.append(name)
    stated: Stated | None = {}
    if from_table and path is None:
        flag = next(name for name in TESTS_OF_COLUMNS if getattr(settings, name) is not None)
        raise InputError(f"--{flag} needs a participants table: add --participants FILE.")
    if from_table and path is not None:
        stated = read_stated(path, files, from_table, notes)
    if stated is None or files is None:
        return formula, None
    for name, people in from_files.items():
        others = [person for person in stated.get(name, ()) if person not in people]
        rest = f" For {listed(others, 5)} it comes from the participants table." if others else ""
        notes.remark(f"{name!r} comes from the sessions files of {len(people)} people.{rest}")
    source = path or Path("the sessions files" if from_files else "the scans")
    return formula, Participants(source, overlaid(stated, from_files), visits, of_scans)
