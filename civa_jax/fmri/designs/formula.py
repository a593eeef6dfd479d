"""Reading a formula such as ``group * age + site``, and the term of it that is tested.

formulaic parses the text, and is never given it to evaluate. A part is a column, or one of
`TRANSFORMS` of a column, and anything else is refused. So a formula cannot run code.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from civa_jax._support.notes import listed
from civa_jax.errors import InputError
from civa_jax.fmri.files.text import key_of

TRANSFORMS = "C(x), log(x), sqrt(x), center(x), scale(x), I(x**2), poly(x, 2) and bs(x, df=4)"
_COLUMN = r"(?:`(?P<quoted>[^`]+)`|(?P<column>[\w.]+))"
_CALLS = [
    re.compile(rf"(?:np\.)?(?P<name>C|log|sqrt|center|scale)\({_COLUMN}\)"),
    re.compile(rf"(?P<name>I)\({_COLUMN} \*\* (?P<size>[2-9])\)"),
    re.compile(rf"(?P<name>poly)\({_COLUMN}, (?:degree=)?(?P<size>[1-9])\)"),
    re.compile(rf"(?P<name>bs)\({_COLUMN}, (?:df=)?(?P<size>[3-9])\)"),
]
# Each product doubles the terms, so many more would keep the parser busy for ever.
_MOST_PRODUCTS = 8


class Factor(NamedTuple):
    """A column, how it is transformed, and the transform's number if it has one."""

    written: str
    column: str
    transform: str = ""
    size: int = 0


Product = tuple[Factor, ...]


def name_of(term: Product) -> str:
    """Write a term as in a formula. The term with no factor is the intercept."""
    return ":".join(factor.written for factor in term) or "1"


class Formula(NamedTuple):
    """A model's terms, with the intercept first, and the one that is tested."""

    terms: list[Product]
    tested: Product

    @classmethod
    def of_sum(cls, tested: str, others: Sequence[str]) -> "Formula":
        """Return the test of one column, adjusted for others. They may have any names."""
        terms: list[Product] = [(Factor(name, name),) for name in (tested, *others)]
        return cls([(), *terms], terms[0])

    @property
    def factors(self) -> list[Factor]:
        """Each one once, beginning with those that are tested."""
        return list(dict.fromkeys(each for term in (self.tested, *self.terms) for each in term))

    @property
    def columns(self) -> list[str]:
        """Those that the factors read."""
        return list(dict.fromkeys(factor.column for factor in self.factors))


def _factor(written: str, is_column: bool, where: str) -> Factor:
    if is_column:
        return Factor(written, written)
    if found := next(filter(None, (call.fullmatch(written) for call in _CALLS)), None):
        size = int(found.groupdict().get("size", 0))
        return Factor(written, found["quoted"] or found["column"], found["name"], size)
    raise InputError(
        f"{where} has {written!r}. A formula runs no code: it may name columns, and the "
        f"transforms {TRANSFORMS}. Put anything else into the table as a column."
    )


def _terms(text: object, argument: str, intercept: bool) -> list[Product]:
    from formulaic.parser import DefaultFormulaParser as Parser  # slow to import

    where = f"{argument} {text!r}"
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"{where} is no formula. Write one such as 'group * age + site'.")
    operators = re.sub(r"`[^`]*`|[\w.]+\([^()]*\)", "x", text)
    if re.search(r"[^\s)*]\s*(\*\*|\^)", operators):
        raise InputError(
            f"{where} raises a column to a power, which in a formula leaves it as it is. Write "
            "poly(x, 2) or I(x**2)."
        )
    powers = re.findall(r"(?:\*\*|\^)\s*(\w*)", operators)
    if len(re.findall(r"\*+", operators)) > _MOST_PRODUCTS or powers not in ([], ["2"], ["3"]):
        raise InputError(f"{where} has too many interactions. List those that you need, as a:b.")
    try:
        terms = Parser(include_intercept=intercept, feature_flags=set()).get_terms(text).root
    except Exception as error:  # unmatched brackets raise errors of any kind
        cause = re.split(r"\.\s", str(error))[0]
        raise InputError(
            f"{where} cannot be read: {cause}. Write only the right-hand side, such as "
            "'group * age + site', with `backticks` round a name that has spaces or signs."
        ) from error
    return [
        tuple(
            _factor(each.expr, each.eval_method.value == "lookup", where)
            for each in term.factors
            if each.expr != "1"
        )
        for term in terms
    ]


def read_formula(design: object, test: object, prefix: str = "") -> Formula:
    """Read a design and its tested term, which may be None if there is only one.

    Messages name them as arguments, or with the ``prefix`` "--" as flags.
    """
    terms = sorted(_terms(design, f"{prefix}design", True), key=len)
    if () not in terms:
        raise InputError(f"{prefix}design {design!r} has no intercept. Leave out the 0 or - 1.")
    choices = f"Its terms are {listed(map(name_of, terms[1:] or terms), 30)}"
    if test is None:
        if len(terms) > 2:
            raise InputError(f"{prefix}design {design!r} needs {prefix}test TERM. {choices}.")
        return Formula(terms, terms[-1])

    def key(term: Product) -> set[tuple[str, str, int]]:
        """Let site name the term C(site), however the column is spelt."""
        return {(key_of(each.column), each.transform.strip("C"), each.size) for each in term}

    wanted = [*map(key, _terms(test, f"{prefix}test", False))]
    if (tested := next((term for term in terms if [key(term)] == wanted), None)) is None:
        raise InputError(f"{prefix}test {test!r} is not one term of {design!r}. {choices}.")
    return Formula(terms, tested)
