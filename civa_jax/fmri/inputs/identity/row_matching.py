"""Joining the rows of a participants table to people: which column holds the ids, and whose."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError, Problems
from civa_jax.fmri.files.endings import image_stem
from civa_jax.fmri.files.text import MISSING, key_of, tidy
from civa_jax.fmri.inputs.identity.manifest import STATE_IT
from civa_jax.fmri.inputs.identity.path_vocabulary import WordKind, words_of_name
from civa_jax.fmri.inputs.identity.person_in_path import shared_depth
from civa_jax.fmri.inputs.identity.scan_ids import safe_id

ID_COLUMNS = ("person", "participantid", "participant", "subjectid", "subject", "subid", "id")
_PERSON_NAME = re.compile(r"(src)?(person|participant|sub(j(ect)?)?|patient)(id|key|code|num|no)?")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(e|r|pt|gu)?id)$|[a-z]I[Dd]$")
_COUNTER_NAME = re.compile(
    r"|x|v1|\d|unnamed:\d+|index|idx|row(s|names?|id|number)?|n[or]?|#|number"
)
_LONGEST_PART = 6


def names_people(title: str) -> bool:
    """Tell whether a column's name is one of those that people's ids go by."""
    return key_of(title) in ID_COLUMNS or bool(_PERSON_NAME.fullmatch(key_of(title)))


def loose_id(identifier: str) -> str:
    """Return an id without case, a ``sub-`` prefix, leading zeros or a spreadsheet's ``.0``."""
    text = tidy(identifier).casefold().removeprefix("'")
    bare = re.sub(r"^(sub[-_ ]|sub(j(ect)?)?[-_ ]?(?=\d))?", "", image_stem(text) or text)
    bare = re.sub(r"^(\d+)[.,]0+$", r"\1", bare)
    return re.sub(r"(?<!\d)0+(?=\d)", "", safe_id(bare)) if re.search(r"[^\W_]", bare) else ""


def _parts(name: str) -> set[str]:
    """Return the stretches of whole words in a name, other than bare sessions and runs."""
    words, parts = words_of_name(name), {image_stem(name) or name}
    for first, word in enumerate(words):
        text, telling = "", False
        for each in words[first : first + _LONGEST_PART]:
            text += (each.glue if text else "") + each.text
            telling |= each.doubtful or each.kind in (WordKind.PERSON, WordKind.PLAIN)
            parts |= {text} if telling else set()
        # A tool's prefix, written onto the id.
        parts |= {*re.findall(r"^[swraudmfn]+(\d{5,})$", word.text)}
        parts |= {*re.findall(r"^s?w[rau]{0,3}([a-z]+\d+)$", word.text)}
    return parts


def _own_parts(people: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the person for each whole part of a name that only one person's names have."""
    root = shared_depth([Path(path) for paths in people.values() for path in paths])
    root = root if len(people) > 1 else max(root - 1, 0)
    found = {
        person: set().union(
            _parts(person), *(_parts(name) for path in paths for name in Path(path).parts[root:])
        )
        for person, paths in people.items()
    }
    counts = Counter(key for parts in found.values() for key in {*map(loose_id, parts)})
    owners: dict[str, str] = {}
    for person, parts in found.items():
        own = {part for part in parts if counts[loose_id(part)] == 1 and loose_id(part)}
        # The 1 of UM_1_0050272 is no id, though it may be a row's.
        if any(re.search(r"\d{3}|[^\W\d_]\d\d|^sub-", part) for part in own):
            own = {part for part in own if not re.fullmatch(r"\d\d?|[a-z]", part)}
        owners |= dict.fromkeys(map(loose_id, own), person)
    return owners


def _rows_of(
    ids: Sequence[str], people: Sequence[str], owners: Mapping[str, str]
) -> dict[str, list[int]]:
    """Return the rows that match each person: by the whole id, or else by a part of it."""
    at = defaultdict(list)
    for row, identifier in enumerate(ids):
        at[loose_id(identifier)].append(row)
    at.pop("", None)
    matches, known = {}, set(people)
    for person in people:
        rows = at.get(loose_id(person), [])
        # A near-twin such as 1 beside sub-01 is harmless only if it is another scan's own id.
        if any(ids[row] == person for row in rows):
            rows = [row for row in rows if ids[row] == person or ids[row] not in known]
        matches[person] = rows
    whole, taken = {who for who, rows in matches.items() if rows}, {*map(loose_id, people)}
    for key, rows in at.items():
        if key in owners and key not in taken and owners[key] not in whole:
            matches[owners[key]] = matches[owners[key]] + rows
    return {person: rows for person, rows in matches.items() if rows}


def _are_row_numbers(title: str, ids: Sequence[str]) -> bool:
    """Tell a column that only counts the rows, as R and pandas write one, sorted or not."""
    counts = all(re.fullmatch(r"0|[1-9]\d*", cell) for cell in ids)
    return (
        counts and bool(_COUNTER_NAME.fullmatch(key_of(title))) and min(map(int, ids)) <= len(ids)
    )


class _Column(NamedTuple):
    """A column that may hold the ids. Of two, the likelier one compares as greater.

    Attributes:
        stated: It is a manifest's column of people.
        telling: It matches most people, and not by chance.
        named: It matches most people, and is called an id.
        plausible: It is called an id, or does not merely count upwards.
    """

    stated: bool
    telling: bool
    named: bool
    plausible: bool
    n_matches: int


def _rate(title: str, ids: list[str], n_matches: int, n_people: int, stated: bool) -> _Column:
    of_people = bool(_PERSON_NAME.fullmatch(key_of(title)))
    named, most = of_people or bool(_ID_NAME.search(title)), 2 * n_matches > n_people
    # Small bare numbers match by chance: as ages, scores or the order of the rows.
    bare = all(re.fullmatch(r"0|[1-9]\d?\d?", cell) or cell.casefold() in MISSING for cell in ids)
    counting = ids in ([str(first + row) for row in range(len(ids))] for first in (0, 1))
    telling = most and not counting and (of_people or not bare)
    return _Column(stated, telling, most and named, named or not counting, n_matches)


def _choose_ids(
    table: pd.DataFrame, people: Sequence[str], owners: Mapping[str, str], path: Path
) -> tuple[str, list[str], dict[str, list[int]]]:
    """Return the title and the cells of the column of ids, and its rows for each person."""
    keys, ranked = [key_of(title) for title in table.columns], []
    for place, (title, cells) in enumerate(table.items()):
        ids, stated = cells.tolist(), keys[place] == "person" and "file" in keys
        matches = _rows_of(ids, people, owners)
        rank = _rate(str(title), ids, len(matches), len(people), stated)
        is_called_so = _PERSON_NAME.fullmatch(keys[place]) or _ID_NAME.search(str(title))
        if (is_called_so or rank.telling or place == 0) and not _are_row_numbers(str(title), ids):
            ranked.append((rank, ids, matches, title))
    if not ranked:
        raise InputError(
            f"{path} has no column of ids that match the scans, and row numbers are never taken "
            f"for ids. Call the column of ids participant_id. {STATE_IT}"
        )
    best, ids, matches, title = max(ranked, key=lambda candidate: candidate[0])
    for rank, _, others, other in ranked:
        rivals = rank == best or all(_PERSON_NAME.fullmatch(key_of(t)) for t in (title, other))
        if rivals and not best.stated and len(others) == len(people) and others != matches:
            raise InputError(
                f"In {path}, the columns {title!r} and {other!r} both match the scans, but in "
                f"different rows. Remove the one that does not hold their ids. {STATE_IT}"
            )
    return str(title), ids, matches


def ambiguous(path: Path, person: str, rows: str) -> str:
    """Say that a person has rows between which there is no choosing."""
    return (
        f"{path} is ambiguous for {person}: it matches {rows} that differ. Keep one row for each "
        "participant or for each of their sessions, or give a person's rows the same id and values."
    )


class MatchedRows(NamedTuple):
    """Each person's rows, the column of ids, and the unmatched ids by row."""

    rows: dict[str, list[int]]
    id_column: str
    spare: dict[int, str]


def join(
    table: pd.DataFrame,
    people: Mapping[str, Sequence[str]],
    path: Path,
    notes: Notes,
) -> MatchedRows:
    """Find each person's rows.

    Args:
        table: The columns among which the ids are.
        people: Each person's files, of whose names a part may be the id.
        path: The table's file, for messages.
        notes: Takes the remarks.
    """
    title, ids, matches = _choose_ids(table, list(people), _own_parts(people), path)
    problems = Problems()
    person_at: dict[int, str] = {}
    for person, rows in matches.items():
        if len(spellings := dict.fromkeys(ids[row] for row in rows)) > 1:
            problems.add(ambiguous(path, person, f"{len(rows)} rows ({listed(spellings)})"))
        elif (other := person_at.setdefault(rows[0], person)) != person:
            problems.add(
                f"{path} is ambiguous: the row {ids[rows[0]]!r} matches both {other} and "
                f"{person}. Write the ids in full. {STATE_IT}"
            )
    used = {row for rows in matches.values() for row in rows}
    spare = {row: each or "no id" for row, each in enumerate(ids) if row not in used}
    if unmatched := [person for person in people if person not in matches]:
        problems.add(
            f"{path} has no row for {listed(unmatched, 40)}. Ids there that match no scan: "
            f"{listed(dict.fromkeys(spare.values())) or 'none'}. Correct the ids, or add rows with "
            f"n/a as their group. {STATE_IT}"
        )
    problems.raise_any()
    pairs = [(person, ids[rows[0]]) for person, rows in matches.items()]
    if partly := [f"{who} as {row}" for who, row in pairs if loose_id(who) != loose_id(row)]:
        notes.remark(f"Found in {path.name} by a part of the name: {listed(partly, 3)}.")
    return MatchedRows(matches, title, spare)
