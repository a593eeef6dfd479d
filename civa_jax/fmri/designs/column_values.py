"""What a column's cells mean: numbers, numbers with a unit, or levels, and which are missing."""

import dataclasses
import difflib
import itertools
import re
import unicodedata
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError
from civa_jax.fmri.files.text import MISSING, key_of, number_in, parse_numbers, tidy

_MISSING = MISSING | {".", "?", "-", "--", "–", "—", "n.a.", "<na>", "nat", "missing", "#null!"}
# Among levels, these are levels.
_NO_NUMBER = {"none", "unknown", "not available", "not applicable", "nd", "n.d."}
_QUANTITY = re.compile(r"([$€£]?) ?([+\u2212-]?[\d.,]+) ?((?:%|°|[^\W\d_])[\w%./^ ]*)?")
_TIMES = {
    "years": r"(y|yrs?|years?|yo|y\.o|y/o)\.?( old)?",
    "months": r"(m|mos?|months?)\.?( old)?",
    "weeks": r"(w|wks?|weeks?)\.?( old)?",
    "days": r"(d|days?)\.?( old)?",
}
_AGE = re.compile(r"(?i:(?<![a-z])age)|[a-z]Age")
_MISSING_CODE = re.compile(r"-[1-9]|-?(9{2,}|8{2,}|7{2,}|6{3,}|9+[78])|-10{3,}")
_SITE_NAME = re.compile(
    r"site|scanner|cent(re|er)|batch|cohort|study|dataset|hospital|clinic(?!al)"
)
_MOST_NAMED_AMOUNTS = 4  # such as 1.5T and 3T, which are levels


@dataclasses.dataclass(frozen=True)
class ModelTerm:
    """A column as a test read it, in the people who were tested.

    Attributes:
        kind: "numbers", "levels", or "blocks" for those of a random intercept.
        levels: Each one's number of people.
        span: The least and the greatest number.
    """

    name: str
    kind: str
    levels: dict[str, int]
    span: list[float]
    unit: str = ""

    def __str__(self) -> str:
        if self.kind == "numbers":
            least, most = self.span
            return f"{self.name}: numbers, from {least:g} to {most:g} {self.unit}".rstrip()
        if self.kind == "blocks":
            extremes = sorted({min(self.levels.values()), max(self.levels.values())})
            return (
                f"{self.name}: a random intercept for each of {len(self.levels)} levels, with "
                f"{' to '.join(map(str, extremes))} members each"
            )
        counts = (f"{level} ({count})" for level, count in self.levels.items())
        return f"{self.name}: levels {listed(counts, 100)}"


class Column(NamedTuple):
    """Floats, or levels that are each spelt one way. A missing value is NaN."""

    values: pd.Series
    unit: str = ""

    def term(self, people: pd.Index, is_block: bool = False) -> ModelTerm:
        """Describe it in some people."""
        own = self.values[people]
        if own.dtype == float:
            return ModelTerm(
                str(own.name), "numbers", {}, [float(own.min()), float(own.max())], self.unit
            )
        kind = "blocks" if is_block else "levels"
        return ModelTerm(str(own.name), kind, dict(sorted(Counter(own).items())), [])


def level_key(cell: str) -> str:
    """Return what all spellings of a level share: 1, 01 and 1.0, or site_A and Site A."""
    text = unicodedata.normalize("NFKC", tidy(cell)).casefold().removesuffix(".")
    if (number := number_in(text)) is not None and len(text) < 16:
        return repr(number)
    text = re.sub(r"(?<=[^\W\d_])[ _-]+(?=[^\W_])|(?<=\d)[ _-]+(?=[^\W\d_])", "", text)
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", text)


def _look_alike(one: str, other: str) -> bool:
    """Tell whether two levels differ only by an initial, a plural or a typo, not by a digit."""
    short, long = sorted((one, other), key=len)
    if not short.isalpha() or not long.isalpha():
        return False
    if (len(short) == 1 < len(long) - 1 and long[0] == short) or (
        len(short) > 2 and long == f"{short}s"
    ):
        return True
    same = sum(
        block.size for block in difflib.SequenceMatcher(None, short, long).get_matching_blocks()
    )
    return len(short) > 4 and same == len(long) - 1 and (short[0], short[-1]) == (long[0], long[-1])


def _levels(cells: pd.Series, where: str, notes: Notes) -> pd.Series:
    spellings: dict[str, list[str]] = {}
    for cell, _ in sorted(Counter(cells.dropna()).items(), key=lambda pair: (-pair[1], pair[0])):
        spellings.setdefault(level_key(cell), []).append(cell)
    if merged := [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]:
        notes.remark(f"{where}: read as one level are {'; '.join(merged)}.")
    for one, other in itertools.combinations(spellings if 2 < len(spellings) < 100 else (), 2):
        if _look_alike(one, other):
            notes.warn(
                f"{where} has the levels {spellings[one][0]!r} and {spellings[other][0]!r}, which "
                "were kept apart. If they are one, spell them alike."
            )
    return cells.map({cell: own[0] for own in spellings.values() for cell in own}).astype(object)


def _unit(written: str, is_age: bool) -> str:
    """Name a unit of time one way. M is months only in an age."""
    times = (name for name, form in _TIMES.items() if re.fullmatch(form, written.casefold()))
    return next(times, written) if is_age or len(written) > 1 or written in "yY" else written


def _numbers(cells: pd.Series, where: str, is_wanted: bool) -> Column | None:
    """Return the numbers of a column, or None if it holds levels."""
    given = cells[~cells.str.casefold().isin(_NO_NUMBER)].dropna()
    is_age = _AGE.search(str(cells.name))
    amounts, units, words = {}, {}, []
    for cell in given.unique():
        if number_in(cell) is not None:
            amounts[cell] = cell
        elif (found := _QUANTITY.fullmatch(cell)) and number_in(found[2]) is not None:
            amounts[cell], units[cell] = found[2], _unit(found[1] + (found[3] or ""), bool(is_age))
        else:
            words.append(cell)
    counts = Counter(unit.casefold() for unit in units.values())
    has_plain, commonest = len(units) < len(amounts), max(counts.values(), default=0)
    is_quantity = commonest > _MOST_NAMED_AMOUNTS or (is_age and counts.keys() & _TIMES)
    if not (has_plain or is_quantity or (units and is_wanted)):
        return None
    # Beside bare numbers, a letter marks a level, as in 1, 2 and 2b.
    if words or (has_plain and units and not (is_quantity or counts.keys() & _TIMES)):
        raise InputError(
            f"{where} mixes numbers and text such as {(words or [*units])[0]!r}. Write plain "
            "numbers, with n/a for a missing one, or write every value as a word."
        )
    if len(counts) > 1:
        raise InputError(f"{where} has several units: {listed(counts, 4)}. Write all in one.")
    numbers = dict(zip(amounts, parse_numbers([*amounts.values()], where), strict=True))
    return Column(cells.map(numbers).astype(float), next(iter(units.values()), ""))


def read_column(
    cells: pd.Series, where: str, notes: Notes, wanted: Literal["numbers", "levels", "any"] = "any"
) -> Column:
    """Read a named column of text. ``where`` names it in messages."""
    missing = _MISSING - {"-"} if (cells == "+").any() else _MISSING
    given = cells.astype(object).where(~cells.str.casefold().isin(missing), np.nan)
    if wanted != "levels" and given.isna().all():
        return Column(given.astype(float))
    if wanted != "levels" and (numbers := _numbers(given, where, wanted == "numbers")):
        return numbers
    if wanted == "numbers":
        raise InputError(
            f"{where} holds words such as {given.dropna().iloc[0]!r}, and --variable needs "
            "numbers. Compare categories with --group."
        )
    levels = _levels(given, where, notes)
    if wanted == "any" and levels.nunique() > max(_MOST_NAMED_AMOUNTS, levels.count() / 2):
        notes.warn(
            f"{where} was read as {levels.nunique()} levels of {levels.count()} people, such as "
            f"{levels.dropna().iloc[0]!r}. If it is a measure, write plain numbers."
        )
    return Column(levels)


def warn_of_codes(numbers: pd.Series, where: str, notes: Notes, may_be_sites: bool = True) -> None:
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
