"""What is stated of people and their sessions, in a participants table or in sessions files."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from civa_jax._support.ledger import Sieve
from civa_jax._support.notes import Notes, gathering, listed
from civa_jax.errors import InputError, Problems
from civa_jax.fmri.designs.column_values import level_key
from civa_jax.fmri.files.text import MISSING, key_of, read_rows, with_header
from civa_jax.fmri.inputs.finding.companions import sessions_file_of
from civa_jax.fmri.inputs.identity.row_matching import ID_COLUMNS, ambiguous, join
from civa_jax.fmri.inputs.runs.scans import ScanRecord

SESSION_COLUMNS = ("sessionid", "session", "ses")
EVERY_SESSION = ""
# By column, then by person, then by session: a cell's text.
Stated = dict[str, dict[str, dict[str, str]]]


def session_key(label: str) -> str:
    """Return what all spellings of a session share, such as ses-01 and 1."""
    return level_key(label.casefold().removeprefix("ses-"))


def is_given(cell: str) -> bool:
    """Tell a cell that has a value."""
    return cell.casefold() not in MISSING


def _sessions(table: pd.DataFrame) -> tuple[int | None, list[str]]:
    """Return the place of a table's column of sessions, and each row's session."""
    keys = [*map(key_of, table.columns)]
    if (place := next((keys.index(key) for key in SESSION_COLUMNS if key in keys), None)) is None:
        return None, [EVERY_SESSION] * len(table)
    return place, [cell if is_given(cell) else EVERY_SESSION for cell in table.iloc[:, place]]


def _by_session(rows: Iterable[tuple[str, str]], path: Path, person: str) -> dict[str, str]:
    """Merge a person's pairs of a session and a cell, or refuse those that disagree."""
    merged: dict[str, str] = {}
    spelt: dict[str, str] = {}
    for label, cell in (rows := list(rows)):
        session = spelt.setdefault(session_key(label), label)
        if not is_given(merged.get(session, "")):
            merged[session] = cell
        elif is_given(cell) and cell.casefold() != merged[session].casefold():
            raise InputError(ambiguous(path, person, f"{len(rows)} rows"))
    return merged


def columns_of(path: Path, names: Sequence[str]) -> list[str]:
    """Return a table's header, which is the row that has the most of these names."""
    with gathering():  # `read_stated` has the same to say
        rows = read_rows(path, spaces_separate=True, columns=names)
    return with_header(path, rows, {*map(key_of, names), *ID_COLUMNS}, "", Notes())[0]


def read_stated(
    path: Path, people: Mapping[str, Sequence[str]] | None, names: Sequence[str], notes: Notes
) -> Stated | None:
    """Join a table to ``people``, given with their files. Without them, only check its columns."""
    wanted, where = {key_of(name): name for name in names}, f"{path.name}, for the tests"
    with notes.capturing():
        rows = read_rows(path, spaces_separate=True, columns=names)
    header, body = with_header(path, rows, {*wanted, *ID_COLUMNS}, where, notes)
    keys, problems = [key_of(cell) for cell in header], Problems()
    for key, name in wanted.items():
        if key not in keys:
            problems.add(f"{path} has no column {name!r}. Its columns: {listed(header, 30)}.")
        elif keys.count(key) > 1:
            problems.add(f"{path} has two columns called {name!r}. Rename one.")
    problems.raise_any()
    if not body.kept:
        raise InputError(f"{path} has a header but no rows. Add a row for each participant.")
    if people is None:
        return None
    table = pd.DataFrame(list(body.kept), columns=header)
    others = table.iloc[:, [place for place, key in enumerate(keys) if key not in wanted]]
    matches, id_column, spare = join(others, people, path, notes)
    session_place, sessions = _sessions(table)
    stated: Stated = {name: {} for name in wanted.values()}
    for person, own in matches.items():
        with problems.caught():
            for key, name in wanted.items():
                cells = ((sessions[row], body.kept[row][keys.index(key)]) for row in own)
                stated[name][person] = _by_session(cells, path, person)
    problems.raise_any()
    ids = {id(body.kept[row]): each for row, each in spare.items()}
    reason = f"Rows of {path.name} that match no scan"
    body.drop(lambda row: id(row) in ids, reason, notes.remark, name=lambda row: ids[id(row)])
    used = {header.index(id_column), session_place, *map(keys.index, wanted)}
    columns = Sieve(
        notes, "columns", where, range(len(header)), lambda at: header[at] or "untitled"
    )
    columns.drop(lambda at: at not in used, "No test names it")
    return stated


def sessions_files(scans: Sequence[ScanRecord]) -> dict[str, Path]:
    """Return each person's BIDS sessions file, where their dataset has one."""
    paths = ((scan.person, Path(run.path)) for scan in scans for run in scan.runs if run.path)
    return {person: found for person, path in paths if (found := sessions_file_of(path))}


def read_sessions_files(files: Mapping[str, Path], names: Iterable[str], notes: Notes) -> Stated:
    """Read those of the named columns that each person's file has."""
    stated: Stated = {}
    wanted = {*map(key_of, names)} - {*SESSION_COLUMNS}
    for person, path in files.items():
        try:
            with notes.capturing():
                header, body = with_header(path, read_rows(path), SESSION_COLUMNS, "", Notes())
        except InputError as error:
            notes.warn(f"A sessions file was passed over. {error}")
            continue
        place, sessions = _sessions(table := pd.DataFrame(list(body.kept), columns=header))
        for name, cells in table.loc[:, [key_of(each) in wanted for each in header]].items():
            if place is None:
                raise InputError(f"{path} has no column session_id, which BIDS asks for. Add it.")
            own = _by_session(zip(sessions, cells, strict=True), path, person)
            stated.setdefault(spelling_in(stated, str(name)), {})[person] = own
    return stated


def spelling_in(stated: Stated, name: str) -> str:
    """Return a column's name as it is spelt there, or as it is if it is absent."""
    return next((each for each in stated if key_of(each) == key_of(name)), name)


def overlaid(under: Stated, over: Stated) -> Stated:
    """Return both. Where both have a person's column, ``over`` counts."""
    both = dict(under)
    for name, people in over.items():
        own = spelling_in(both, name)
        both[own] = both.get(own, {}) | people
    return both


def as_table(stated: Stated) -> pd.DataFrame:
    """Return a table with the person as its index, and a row a session if any are named."""
    rows: dict[str, dict[str, dict[str, str]]] = {}
    for name, people in stated.items():
        for person, cells in people.items():
            for session, cell in cells.items():
                rows.setdefault(person, {}).setdefault(session, {})[name] = cell
    pairs = [(person, session) for person, own in rows.items() for session in own]
    table = pd.DataFrame(
        [rows[person][session] for person, session in pairs], [p for p, _ in pairs], list(stated)
    )
    is_named = any(key_of(name) in SESSION_COLUMNS for name in stated)
    if not is_named and any(sessions := [session for _, session in pairs]):
        table.insert(0, "session_id", [session or "n/a" for session in sessions])
    return table


def read_stored(path: Path) -> Stated:
    """Read a table that `as_table` made; nothing if there is none."""
    stated: Stated = {}
    if not os.path.lexists(path):
        return stated
    header, *rows = read_rows(path)
    table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in rows], None, header)
    _, sessions = _sessions(table)
    for name, cells in table.iloc[:, 1:].items():
        for person, session, cell in zip(table.iloc[:, 0], sessions, cells, strict=True):
            if name != "session_id":
                stated.setdefault(str(name), {}).setdefault(person, {})[session] = cell
    return stated
