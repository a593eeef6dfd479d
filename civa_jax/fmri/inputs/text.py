"""Reading text and tables however they were saved."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

from civa_jax.errors import CivaWarning, InputError

MISSING = {"", "n/a", "na", "nan", "null", "#n/a"}
_LARGEST_TEXT = 200 * 2**20
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return [encoding]
    even, odd = raw[::2].count(0), raw[1::2].count(0)
    if max(even, odd) > len(raw) // 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def read_text(path: Path) -> str:
    """Return a file's text with plain line ends. Text that is not Unicode is Windows-1252."""
    try:
        if path.stat().st_size > _LARGEST_TEXT:
            raise InputError(f"{path} is too large to be a table or list. Check the path.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding).replace("\ufeff", "").rstrip("\x1a")
        except UnicodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            if not text.strip():
                raise InputError(f"{path} is empty. Check that it was saved completely.")
            if not encoding.startswith("utf"):
                example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
                warnings.warn(
                    f"{path} is not Unicode and was read as Windows-1252. If {example!r} looks "
                    "wrong, save the file as UTF-8.",
                    CivaWarning,
                    stacklevel=2,
                )
            return re.sub(r"\r+\n?", "\n", text)
    raise InputError(f"{path} is not a text file. If it is a spreadsheet, save it as CSV or TSV.")


def tidy(cell: str) -> str:
    """Trim a cell, and give look-alike spaces and accents one form."""
    visible = re.sub("[\u200b\u2060]", "", unicodedata.normalize("NFC", cell))
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", visible).split())


def key_of(name: str) -> str:
    """Return a column's name without the case and punctuation that people vary."""
    return re.sub(r"[\s_.-]+", "", tidy(name).casefold())


def read_rows(path: Path, *, spaces_separate: bool = False) -> list[list[str]]:
    """Return the non-empty rows of a table separated by tabs, semicolons, commas or bars.

    The separator is the one that gives the most rows the same number of cells.
    """
    text = re.sub(r"\Asep=.\n", "", read_text(path))
    best: list[list[str]] = []
    best_score = -1
    for delimiter in "\t;,|" + " " * spaces_separate:
        if delimiter == " " and best_score > 0:
            break
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [[tidy(cell) for cell in row] for row in reader]
        except csv.Error as error:
            raise InputError(f"{path} is not a readable table ({error}). Save it again.") from error
        rows = [row for row in rows if any(row)]
        widths = [len(row) for row in rows if len(row) > 1]
        score = max(map(widths.count, set(widths)), default=0)
        score = score if 2 * len(widths) > len(rows) else 0
        if score > best_score:
            best, best_score = rows, score
    if not best:
        raise InputError(f"{path} has no rows. Check that it was saved completely.")
    return best


def parse_numbers(cells: Sequence[str], where: str) -> list[float | None]:
    """Read a column as numbers: NaN for a missing cell, and None for text.

    A decimal comma is accepted, unless the commas could all be thousands separators.
    """
    plain = [cell.replace("\u2212", "-") for cell in cells]
    commas = [cell for cell in plain if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", cell)]
    if commas and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise InputError(
            f"{where} has the value {commas[0]!r}, whose comma may mark decimals or thousands. "
            "Write the numbers with a decimal point and no thousands separator."
        )

    def number(cell: str) -> float | None:
        if cell.casefold() in MISSING:
            return float("nan")
        dotted = cell.replace(",", ".")
        is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", dotted)
        return float(dotted) if is_number else None

    return [number(cell) for cell in plain]


def as_text(cell: object) -> object:
    """Keep a spreadsheet from reading a text cell as a formula."""
    if isinstance(cell, str) and tidy(cell).lstrip('"').startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
