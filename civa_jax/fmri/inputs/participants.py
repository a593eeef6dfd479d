"""Participant tables: joining them to scans by id, and making a group test's design."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.design import design_matrix
from civa_jax.fmri.inputs.text import MISSING, key_of, parse_numbers, read_rows, tidy
from civa_jax.notes import Notes, listed

_ID_COLUMNS = ("participantid", "participant", "subjectid", "subject", "subid", "subj", "sub", "id")


@dataclasses.dataclass(frozen=True)
class GroupDesign:
    """Who is compared with whom.

    Attributes:
        contrast: The two groups; the difference is the first minus the second.
        groups: Each tested person's group, indexed by person.
        covariates: Their covariates; a text column is categorical.
        cells: The cells of the table that were used, for every person.
    """

    contrast: tuple[str, str]
    groups: pd.Series
    covariates: pd.DataFrame
    cells: pd.DataFrame


def loose_id(identifier: str) -> str:
    """Return an id without case, a ``sub-`` prefix, leading zeros or a spreadsheet's ``.0``."""
    bare = re.sub(r"^'?(sub[-_ ]|sub(?=\d))?", "", tidy(identifier).casefold())
    bare = re.sub(r"^(\d+)[.,]0+$", r"\1", bare)
    return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"[^\w.-]+", "_", bare))


def _read_table(path: Path, columns: Sequence[str], people: Sequence[str]) -> pd.DataFrame:
    """Return the wanted columns, indexed by the ids as written."""
    rows = read_rows(path, spaces_separate=True)
    wanted = {key_of(column) for column in columns}
    # The header is the row that has the most names we know; rows above it are a title.
    scores = [len({key_of(cell) for cell in row} & {*wanted, *_ID_COLUMNS}) for row in rows[:10]]
    top = int(np.argmax(scores))
    header, body = rows[top], rows[top + 1 :]
    keys = [key_of(cell) for cell in header]
    problems = Problems()
    for column in columns:
        if key_of(column) not in keys:
            problems.add(f"{path} has no column {column!r}. Its columns: {listed(header, 30)}.")
        elif keys.count(key_of(column)) > 1:
            problems.add(f"{path} has two columns called {column!r}. Rename one.")
    for row in body:
        if any(row[len(header) :]):
            problems.add(
                f"{path}: the row that begins {row[0]!r} has more cells than the header. Quote "
                "cells that contain the separator, such as decimal commas."
            )
    problems.raise_any()
    table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in body])
    if table.empty:
        raise InputError(f"{path} has a header but no rows. Add a row for each participant.")
    known = {loose_id(person) for person in people}
    candidates = [keys.index(name) for name in _ID_COLUMNS if name in keys] or [0]
    ids = max(
        (table[i] for i in candidates), key=lambda cells: len(known & {*map(loose_id, cells)})
    )
    chosen = {column: table[keys.index(key_of(column))].to_numpy() for column in columns}
    return pd.DataFrame(chosen, index=ids.to_numpy())


def _join(table: pd.DataFrame, people: Sequence[str], path: Path, notes: Notes) -> pd.DataFrame:
    rows_of: dict[str, list[int]] = {}
    for row, identifier in enumerate(table.index):
        rows_of.setdefault(loose_id(identifier), []).append(row)
    problems, unmatched = Problems(), []
    person_at: dict[int, str] = {}
    for person in people:
        rows = rows_of.get(loose_id(person), [])
        # A near-twin such as 1 beside sub-01 is harmless only if it is another scan's own id.
        if any(table.index[row] == person for row in rows):
            rows = [r for r in rows if table.index[r] == person or table.index[r] not in people]
        if not rows:
            unmatched.append(person)
        elif len(table.iloc[rows].reset_index().drop_duplicates()) > 1:
            problems.add(
                f"{path} is ambiguous for {person}: it matches the rows "
                f"{listed(table.index[rows])}. Keep one row for each participant."
            )
        elif rows[0] in person_at:
            problems.add(
                f"{path} is ambiguous: the row {table.index[rows[0]]!r} matches both "
                f"{person_at[rows[0]]} and {person}. Write the ids in full."
            )
        else:
            person_at[rows[0]] = person
    known = {loose_id(person) for person in people}
    spare = [each for each in table.index if each and loose_id(each) not in known]
    if unmatched:
        problems.add(
            f"{path} has no row for {listed(unmatched, 40)}. Ids there that match no scan: "
            f"{listed(spare) or 'none'}. Correct the ids, or add rows with n/a as their group."
        )
    problems.raise_any()
    if spare:
        notes.remark(f"Rows of {path.name} that match no scan: {listed(spare, 40)}.")
    return table.iloc[list(person_at)].set_axis(list(person_at.values()))


def _categories(cells: pd.Series) -> pd.Series:
    """Spell each category one way, whatever its case; a missing cell becomes NaN."""
    folded = cells.str.casefold()
    spelling = cells.groupby(folded).agg(lambda same: same.mode().iloc[0])
    return folded.map(spelling).where(~folded.isin(MISSING))


def _covariate(cells: pd.Series, where: str) -> pd.Series:
    numbers = parse_numbers(cells.tolist(), where)
    words = [cell for cell, number in zip(cells, numbers, strict=True) if number is None]
    if not words:
        return pd.Series(numbers, cells.index, float)
    quantities = [word for word in words if re.fullmatch(r"[^\w\s]?[\d.,' ]+[%a-z ]*", word)]
    if any(n is not None and np.isfinite(n) for n in numbers) or len(set(quantities)) > 4:
        raise InputError(
            f"{where} mixes numbers and text such as {words[0]!r}. Write plain numbers, with n/a "
            "for a missing one, or write every value as a word."
        )
    return _categories(cells)


def _contrast(groups: pd.Series, named: Sequence[str] | None, where: str) -> tuple[str, str]:
    found = {name.casefold(): name for name in groups.dropna()}
    ordered = [found[key] for key in sorted(found)]
    if named is None and len(found) != 2:
        remedy = "Name two with --contrast A B." if len(found) > 2 else "A test needs two."
        raise InputError(f"{where} has {len(found)} group(s): {listed(ordered)}. {remedy}")
    keys = sorted(found) if named is None else [tidy(str(name)).casefold() for name in named]
    if len(keys) != 2 or keys[0] == keys[1] or not set(keys) <= set(found):
        raise InputError(
            f"The contrast {listed(named or ())} must be two different groups of {where}: "
            f"{listed(ordered)}."
        )
    return found[keys[0]], found[keys[1]]


def read_design(
    path: Path,
    people: Sequence[str] | None,
    group: str,
    contrast: Sequence[str] | None,
    covariates: Sequence[str],
    notes: Notes,
) -> GroupDesign | None:
    """Join a table to ``people`` by id, and check that the test can be made.

    Where the people are not known, only the table's columns are checked.
    """
    columns = [group, *covariates]
    if len({key_of(column) for column in columns}) < len(columns):
        raise InputError(f"A column is named twice among {listed(columns)}. Name each once.")
    with notes.capturing():
        table = _read_table(path, columns, people or [])
    if people is None:
        return None
    cells = _join(table, people, path, notes)
    where = f"Column {group!r} of {path}"
    groups = _categories(cells[group])
    pair = _contrast(groups, contrast, where)
    values = pd.DataFrame(
        {name: _covariate(cells[name], f"Column {name!r} of {path}") for name in covariates},
        index=cells.index,
    )
    incomplete = groups.isna() | (groups.isin(pair) & values.isna().any(axis=1))
    tested = groups.isin(pair) & ~incomplete
    for name in pair:
        if len(members := groups.index[tested & (groups == name)]) < 2:
            raise InputError(
                f"{where}: group {name!r} has only {len(members)} complete participant(s) "
                f"({listed(members) or 'none'}), and a test needs 2. Add some, or drop --group."
            )
    design_matrix((groups[tested] == pair[0]).to_numpy(), values[tested])
    if incomplete.any():
        left_out = listed(groups.index[incomplete], 40)
        notes.warn(f"Left out of the group test for a missing value in {path.name}: {left_out}.")
    return GroupDesign(pair, groups[tested], values[tested], cells)
