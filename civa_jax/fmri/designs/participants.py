"""From a participants table to the design of a test."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from civa_jax._support.ledger import Sieve
from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError, Problems
from civa_jax.fmri.designs.column_values import Column, ModelTerm, level_key, read_column
from civa_jax.fmri.designs.formula import Formula
from civa_jax.fmri.designs.linear_model import LinearModel
from civa_jax.fmri.designs.variances import model_of
from civa_jax.fmri.files.text import key_of, read_rows, with_header
from civa_jax.fmri.inputs.identity.row_matching import ID_COLUMNS, join

_MISSING_CODE = re.compile(r"-[1-9]|-?(9{2,}|8{2,}|7{2,}|6{3,}|9+[78])|-10{3,}")
_SITE_NAME = re.compile(
    r"site|scanner|cent(re|er)|batch|cohort|study|dataset|hospital|clinic(?!al)"
)


class Design(NamedTuple):
    """One test: who is in it, and its model.

    Attributes:
        formula: Its terms.
        values: The columns that the formula reads, with a row for each tested person.
        terms: Those columns, as they were read.
        contrast: Two groups or sessions, if the effect is the first minus the second.
        changes: Where each person's change is tested, their scans in each of the two sessions.
    """

    formula: Formula
    values: pd.DataFrame
    model: LinearModel
    terms: list[ModelTerm]
    contrast: tuple[str, ...] = ()
    changes: Mapping[str, tuple[list[str], list[str]]] | None = None

    @property
    def groups(self) -> pd.Series:
        """In a test of two groups, each person's."""
        return self.values.iloc[:, 0].astype(object)


class Participants(NamedTuple):
    """A table's file, and those of its cells that the tests name, with a row a person."""

    path: Path
    cells: pd.DataFrame

    def where(self, name: str) -> str:
        """Name a column in a message."""
        return f"Column {name!r} of {self.path.name}"

    def column(self, name: str, notes: Notes, wanted: Any = "any") -> Column:
        """Read a column, however its name is spelt."""
        place = [*map(key_of, self.cells.columns)].index(key_of(name))
        cells = self.cells.iloc[:, place].rename(name)
        return read_column(cells, self.where(name), notes, wanted)


def read_participants(
    path: Path, people: Mapping[str, Sequence[str]] | None, names: Sequence[str], notes: Notes
) -> Participants | None:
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
    own = table.iloc[:, [*map(keys.index, wanted)]].set_axis([*wanted.values()], axis=1)
    cells, id_column, spare = join(others, own, people, path, notes)
    ids = {id(body.kept[row]): each for row, each in spare.items()}
    reason = f"Rows of {path.name} that match no scan"
    body.drop(lambda row: id(row) in ids, reason, notes.remark, name=lambda row: ids[id(row)])
    used = {header.index(id_column), *map(keys.index, wanted)}
    columns = Sieve(
        notes, "columns", where, range(len(header)), lambda at: header[at] or "untitled"
    )
    columns.drop(lambda at: at not in used, "No test names it")
    return Participants(path, cells)


def _warn_of_codes(numbers: pd.Series, where: str, notes: Notes, may_be_sites: bool = True) -> None:
    """Warn of numbers that are no quantities: a code for a missing value, or sites."""
    coded = numbers.map(lambda number: bool(_MISSING_CODE.fullmatch(f"{number:.10g}")))
    for code in numbers[coded].unique():
        rest = numbers[~coded | (numbers.abs() < abs(code) / 5)]
        if rest.empty:
            continue
        reach = 2 * max(rest.max() - rest.min(), 1)
        beyond = not rest.min() - reach <= code <= rest.max() + reach
        if beyond or (code < 0 <= rest.min() and (code <= -9 or rest.min() >= 5)):
            notes.warn(
                f"{where} has {code:g} for {listed(numbers.index[numbers == code])}, which looks "
                "like a code for a missing value but was used as a number. If so, write n/a."
            )
    levels = np.unique(numbers)
    if len(levels) > 2 and (levels == levels.round()).all() and len(levels) < len(numbers):
        counted = levels[0] in (0, 1) and levels[-1] - levels[0] == len(levels) - 1
        if _SITE_NAME.search(key_of(str(numbers.name))) or (
            may_be_sites and counted and 2 * len(levels) <= len(numbers)
        ):
            notes.warn(
                f"{where} has only {len(levels)} whole numbers, and was used as a quantity. If "
                "they number sites or other categories, write them as words, such as site1, or "
                f"as C({numbers.name}) in a formula."
            )


def _contrast(groups: pd.Series, named: Sequence[str] | None, where: str) -> tuple[str, str]:
    ordered = sorted(set(groups.dropna()), key=str.casefold)
    found = {level_key(name): name for name in ordered}
    if named is None and len(found) != 2:
        remedy = "Name two with --contrast A B." if len(found) > 2 else "A test needs two."
        raise InputError(f"{where} has {len(found)} group(s): {listed(ordered)}. {remedy}")
    keys = list(found) if named is None else [level_key(str(name)) for name in named]
    if len(keys) != 2 or keys[0] == keys[1] or not set(keys) <= set(found):
        raise InputError(
            f"The contrast {listed(named or ())} must be two different groups of {where}: "
            f"{listed(ordered)}."
        )
    return found[keys[0]], found[keys[1]]


def _read(
    table: Participants, formula: Formula, kinds: Mapping[str, str], notes: Notes
) -> tuple[list[Column], pd.DataFrame]:
    """Read a formula's columns. Those in ``kinds`` must be "numbers" or "levels"."""
    columns = [table.column(name, notes, kinds.get(name, "any")) for name in formula.columns]
    return columns, pd.DataFrame(
        {each.values.name: each.values for each in columns}, table.cells.index
    )


def _shorthand(tested: str, covariates: Sequence[str]) -> Formula:
    if len({*map(key_of, names := [tested, *covariates])}) < len(names):
        raise InputError(f"A column is named twice among {listed(names)}. Name each once.")
    return Formula.of_sum(tested, covariates)


def _design(
    table: Participants,
    formula: Formula,
    columns: list[Column],
    tested: pd.DataFrame,
    pooled: bool,
    notes: Notes,
    measure: str = "",
) -> Design:
    """Build the model of the ``tested`` rows. The column ``measure`` is known to be a quantity."""
    with notes.capturing():
        model = model_of(formula, tested, pooled)
    for name, numbers in tested.select_dtypes("number").items():
        _warn_of_codes(numbers, table.where(str(name)), notes, name != measure)
    return Design(formula, tested, model, [column.term(tested.index) for column in columns])


def _complete(table: Participants, values: pd.DataFrame, test: str, notes: Notes) -> pd.DataFrame:
    tested = values.dropna()
    Sieve(notes, "people", test, values.index).drop(
        lambda person: person not in tested.index,
        f"Left out of {test} for a missing value in {table.path.name}",
        notes.warn,
    )
    return tested


def read_any_design(table: Participants, formula: Formula, pooled: bool, notes: Notes) -> Design:
    """Find who has every column of a formula, and check that its test can be made."""
    as_they_are = {each.column for each in formula.factors if each.transform != "C"}
    kinds = {name: "levels" for name in formula.columns if name not in as_they_are}
    columns, values = _read(table, formula, kinds, notes)
    if (count := len(values.dropna())) < 3:
        raise InputError(
            f"Only {count} participant(s) in {table.path.name} have a value for all of "
            f"{listed(formula.columns)}, and a test needs 3. Add some, or use fewer columns."
        )
    tested = _complete(table, values, "the design's test", notes)
    return _design(table, formula, columns, tested, pooled, notes)


def read_association(
    table: Participants, variable: str, covariates: Sequence[str], notes: Notes
) -> Design:
    """Do what `read_any_design` does, for a continuous measure and its covariates."""
    formula = _shorthand(variable, covariates)
    columns, values = _read(table, formula, {variable: "numbers"}, notes)
    if len(measure := values.dropna()[variable]) < 3 or measure.nunique() < 2:
        raise InputError(
            f"{table.where(variable)} has {measure.nunique()} different value(s) in "
            f"{len(measure)} complete participant(s), and a test needs 2 in at least 3. Add some, "
            "or drop it."
        )
    tested = _complete(table, values, f"the test of {variable}", notes)
    return _design(table, formula, columns, tested, True, notes, variable)


def read_groups(
    table: Participants,
    group: str,
    contrast: Sequence[str] | None,
    covariates: Sequence[str],
    notes: Notes,
    *,
    pooled: bool = False,
) -> Design:
    """Do what `read_any_design` does, for two groups and their covariates."""
    formula, where = _shorthand(group, covariates), table.where(group)
    columns, values = _read(table, formula, {group: "levels"}, notes)
    groups, incomplete = values[group], values.isna().any(axis=1)
    pair = _contrast(groups, contrast, where)
    tested = values[groups.isin(pair) & ~incomplete].copy()
    for name in pair:
        if len(members := tested.index[tested[group] == name]) < 2:
            raise InputError(
                f"{where}: group {name!r} has only {len(members)} complete participant(s) "
                f"({listed(members) or 'none'}), and a test needs 2. Add some, or drop --group."
            )
    tested[group] = pd.Categorical(tested[group], pair, ordered=True)
    design = _design(table, formula, columns, tested, pooled, notes)
    for name in filter(re.compile(r"-9+|9{3,}").fullmatch, pair):
        notes.warn(f"{where}: the group {name} looks like a code for a missing value. Write n/a.")
    people = Sieve(notes, "people", f"the test of {group}", values.index)
    people.drop(
        lambda person: pd.notna(groups[person]) and groups[person] not in pair,
        "In neither group of the contrast",
        notes.remark,
        name=lambda person: f"{person} ({groups[person]})",
    )
    reason = f"Left out of the group test for a missing value in {table.path.name}"
    people.drop(lambda person: incomplete[person], reason, notes.warn)
    return design._replace(contrast=pair)
