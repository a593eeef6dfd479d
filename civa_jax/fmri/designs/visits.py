"""The participants' values at the sessions of their scans. A visit is one person's session."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError
from civa_jax.fmri.designs.column_values import Column, read_column
from civa_jax.fmri.designs.stated import (
    EVERY_SESSION,
    Stated,
    is_given,
    session_key,
    spelling_in,
)
from civa_jax.fmri.files.text import number_in
from civa_jax.fmri.inputs.identity.row_matching import ambiguous
from civa_jax.fmri.inputs.runs.scans import ScanRecord


class Visit(NamedTuple):
    """A person, and a session's label or "" if the scans have none."""

    person: str
    session: str = ""

    def __str__(self) -> str:
        return f"{self.person} (session {self.session})" if self.session else self.person


def visits_of(scans: Iterable[ScanRecord]) -> dict[Visit, list[str]]:
    """Return each visit's scans. One of joined runs can be in several."""
    visits: dict[Visit, list[str]] = {}
    spelt: dict[str, str] = {}
    for scan in scans:
        labels = (spelt.setdefault(session_key(run.session), run.session) for run in scan.runs)
        for label in dict.fromkeys(labels):
            visits.setdefault(Visit(scan.person, label), []).append(scan.id)
    return visits


def _holds_for_all_sessions(given: Collection[Mapping[str, str]], scanned: set[str]) -> bool:
    """Tell a column that describes the person, and not the visit.

    It changes in nobody. And it is of words, or is only stated at one session or at none that
    was ``scanned``.
    """
    if any(len({cell.casefold() for cell in own.values()}) > 1 for own in given):
        return False
    sessions = {session for own in given for session in own}
    has_words = all(number_in(cell) is None for own in given for cell in own.values())
    return has_words or len(sessions) <= 1 or not sessions & scanned


@dataclasses.dataclass(frozen=True)
class Participants:
    """What is known of the people in a test.

    Attributes:
        path: The table's file, for messages.
        stated: The cells that the tests name.
        visits: Each one's scans.
        of_scans: Further columns that the scans give, with a cell for each visit.
        by_visit: Whether a test has a row for each visit, and not for each person.
    """

    path: Path
    stated: Stated
    visits: Mapping[Visit, list[str]]
    of_scans: Mapping[str, Mapping[Visit, str]] = dataclasses.field(default_factory=dict)
    by_visit: bool = False

    def _row_of(self, visit: Visit) -> str:
        return str(visit) if self.by_visit else visit.person

    @property
    def scans(self) -> dict[str, list[str]]:
        """The scans of each of a test's rows."""
        scans: dict[str, list[str]] = {}
        for visit, ids in self.visits.items():
            own = scans.setdefault(self._row_of(visit), [])
            own += [each for each in ids if each not in own]
        return scans

    def only(self, ids: Collection[str]) -> "Participants":
        """Return the visits that have any of these scans."""
        visits = {v: own for v, own in self.visits.items() if any(each in ids for each in own)}
        return dataclasses.replace(self, visits=visits)

    def of_visits(self) -> "Participants":
        """Return them with a row for each visit."""
        ids = [each for own in self.visits.values() for each in own]
        if len({*ids}) < len(ids):
            raise InputError(
                "A random intercept for the person needs each session's own maps, and "
                "--join-runs has merged them. Fit without it."
            )
        return dataclasses.replace(self, by_visit=True)

    def where(self, name: str) -> str:
        """Name a column in a message."""
        return f"Column {name!r} of {'the scans' if name in self.of_scans else self.path.name}"

    def column(self, name: str, notes: Notes, wanted: Any = "any") -> Column:
        """Read a column, however its name is spelt, with a value for each of a test's rows."""
        if name in self.of_scans:
            cells = [self.of_scans[name][visit] for visit in self.visits]
        else:
            cells = self._at_visits(name, notes)
        rows = pd.Series(cells, [*map(self._row_of, self.visits)], object, name)
        column = read_column(rows, self.where(name), notes, wanted)
        return column._replace(values=self._one_a_row(column.values, notes))

    def _at_visits(self, name: str, notes: Notes) -> list[str]:
        """Return each visit's cell: its session's, or else one that holds for every session."""
        stated = self.stated[spelling_in(self.stated, name)]
        given = {
            person: {session_key(label): cell for label, cell in own.items() if is_given(cell)}
            for person, own in stated.items()
        }
        scanned = {session_key(visit.session) for visit in self.visits}
        may_borrow, cells, borrowed = _holds_for_all_sessions(given.values(), scanned), [], []
        for visit in self.visits:
            own = given.get(visit.person, {})
            cell = own.get(session_key(visit.session), own.get(EVERY_SESSION))
            if not visit.session and len({each.casefold() for each in own.values()}) > 1:
                rows = f"the rows of {len(own)} sessions"
                raise InputError(
                    f"{ambiguous(self.path, visit.person, rows)} The scans name no session; a "
                    "manifest can."
                )
            if cell is None and own and (may_borrow or not visit.session):
                cell = next(iter(own.values()))
                borrowed += [visit] if visit.session else []
            cells.append(cell or "")
        labels = [label for own in stated.values() for label in own]
        self._tell_of_sessions(name, labels, cells, borrowed, notes)
        return cells

    def _tell_of_sessions(
        self,
        name: str,
        labels: list[str],
        cells: list[str],
        borrowed: Sequence[Visit],
        notes: Notes,
    ) -> None:
        stated, scanned = (
            listed(sorted({*each} - {""})) for each in (labels, (v.session for v in self.visits))
        )
        if not (stated and scanned):
            return
        if not any(cells):
            raise InputError(
                f"{self.where(name)} has rows for the sessions {stated}, and no value at those of "
                f"the scans: {scanned}. Add the values, or correct the sessions' names."
            )
        notes.remark(f"{self.where(name)} was read at the session of each scan.")
        if borrowed:
            notes.remark(
                f"{self.where(name)} has no value for {listed(borrowed, 5)}. It does not change "
                "between anyone's sessions, so that of the person's other session was used."
            )

    def _one_a_row(self, values: pd.Series, notes: Notes) -> pd.Series:
        """Average over a person's visits, as the test does over their scans."""
        if values.index.is_unique:
            return values
        rows, where = values.groupby(level=0, sort=False), self.where(str(values.name))
        changing = (counts := rows.nunique()).index[counts > 1]
        if len(changing) and values.dtype != float:
            raise InputError(
                f"{where} differs between the sessions of {listed(changing, 5)}, but the test "
                "has one row for each person. Choose one session, or test every visit by adding "
                "(1|person) to a --design."
            )
        if len(changing):
            notes.remark(f"{where} differs between sessions, so each person's mean was used.")
            return rows.mean()
        return rows.first().astype(values.dtype)
