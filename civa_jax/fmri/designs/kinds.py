"""The kinds of test that a study can make: how each is read, what it adds to a table, its words.

`TESTS` is the one table of them. All are the same linear model, made of every tested measure.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError
from civa_jax.fmri.designs import pair_tests
from civa_jax.fmri.designs.any_design import FTest
from civa_jax.fmri.designs.column_values import ModelTerm
from civa_jax.fmri.designs.formula import Formula, name_of, read_formula
from civa_jax.fmri.designs.participants import (
    Assumptions,
    Design,
    read_any_design,
    read_association,
    read_groups,
)
from civa_jax.fmri.designs.t_tests import PairedMoments
from civa_jax.fmri.designs.visits import Participants
from civa_jax.fmri.inputs.identity.row_matching import names_people
from civa_jax.fmri.inputs.settings import AnalysisSettings

Columns = dict[str, np.ndarray | None]
# From the scale on which a measure is tested, back to its own.
Unscale = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TestRecord:
    """Who was tested, and how many pairs and voxels of each map have q < alpha.

    ``contrast`` holds two groups or sessions, or nothing for a measure or a design. ``term`` is
    the tested one, which reads ``term_columns`` and has ``df_term`` degrees of freedom.
    ``variances_by`` are the factors whose groups had variances of their own, and ``by_leverage``
    tells a slope's robust one. ``significant_maps`` are corrected over the maps too. ``confounded``
    has the properties of the scans that go with the term.
    """

    contrast: list[str]
    sizes: list[int]
    numeric_covariates: list[str]
    significant_pairs: int
    significant_voxels: list[int]
    family_wise_pairs: int | None = None
    terms: list[ModelTerm] | None = None
    term: str | None = None
    term_columns: Sequence[str] = ()
    df_term: int = 1
    variances_by: Sequence[str] | None = None
    by_leverage: bool = False
    by_visit: bool = False
    significant_maps: Sequence[str] | None = None
    family_wise_voxels: Sequence[int] | None = None
    confounded: Sequence[str] = ()

    @property
    def size(self) -> str:
        """How many people or visits were tested, in words."""
        return f"{sum(self.sizes)} {'visits' if self.by_visit else 'people'}"


class TestInputs(NamedTuple):
    """What the tests are read from.

    Attributes:
        formula: That of ``design``, if there is one.
        table: The participants, if a test names a column.
        sessions: Each person's two sessions, if there are such.
    """

    settings: AnalysisSettings
    formula: Formula | None
    table: Participants | None
    sessions: Design | None
    notes: Notes

    @property
    def assumptions(self) -> Assumptions:
        """Those of the settings."""
        return Assumptions(self.settings.pooled, self.settings.corrections)


class Words(NamedTuple):
    """How a test that was made is told.

    Attributes:
        effect: The title of its pictures.
        introduction: The first sentence of its sections in the report.
        in_methods: Its sentences in the methods paragraph.
        in_brief: What begins its line in the terminal.
    """

    effect: str
    introduction: str
    in_methods: str
    in_brief: str


class TestKind(abc.ABC):
    """One kind of test."""

    # In its files' names, in ``summary.json``, and as the report's heading.
    name: ClassVar[str]
    key: ClassVar[str]
    title: ClassVar[str]
    # What significant pairs do.
    verb: ClassVar[str] = "differ"
    has_f_maps: ClassVar[bool] = False
    has_reliability: ClassVar[bool] = False

    @abc.abstractmethod
    def read(self, inputs: TestInputs) -> Design | None:
        """Return who is tested and their model; None if this test is not to be made."""

    def columns(self, inputs: TestInputs) -> list[str]:
        """Name the columns that it reads."""
        return []

    @abc.abstractmethod
    def planned(self, design: Design) -> str:
        """Name the test, for a dry run."""

    @abc.abstractmethod
    def words(self, record: TestRecord, settings: AnalysisSettings) -> Words:
        """Describe the test once it is made."""

    def goes_with(self, record: TestRecord) -> str:
        """Begin a sentence that names something which goes with the tested term."""
        return f"The tested term, {record.term}, goes with"

    def sizes(self, design: Design) -> list[int]:
        """Count the tested people."""
        return [len(design.values)]

    def effects(
        self, design: Design, test: FTest, sides: np.ndarray, unscale: Unscale
    ) -> Columns | None:
        """Return the further columns of a table, or None for those of any design.

        ``sides`` is (sides, people, measures), with two sides for a change and otherwise one.
        """
        return None


def formula_of(settings: AnalysisSettings, columns: Sequence[str]) -> Formula | None:
    """Return the formula of ``--design``, if there is one, given the columns that there are."""
    if settings.design is None:
        return None
    if not (formula := read_formula(settings.design, settings.test, columns, "--")).columns:
        raise InputError(f"--design {settings.design!r} names no column. Add one, as in 'group'.")
    return formula


def is_of_visits(formula: Formula) -> bool:
    """Tell whether a formula's random intercept is the person's."""
    return formula.block is not None and names_people(formula.block)


def _with_covariates(settings: AnalysisSettings, column: str | None) -> list[str]:
    return [] if column is None else [column, *settings.covariates_of(column)]


def _variances(record: TestRecord) -> str:
    """Say what a test assumed of the variance."""
    assumed = []
    if record.by_leverage:
        assumed.append("a variance that holds if the spread goes with the measure (HC2)")
    if record.variances_by:
        assumed.append(f"a variance for each level of {' by '.join(record.variances_by)}")
    for term in (each for each in record.terms or () if each.kind == "blocks"):
        assumed.append(f"a random intercept for each level of {term.name} (REML)")
    whose = "Satterthwaite's" if record.df_term == 1 else "Johansen's"
    return (
        f"{', '.join(assumed)} and {whose} degrees of freedom"
        if assumed
        else "one variance for all"
    )


def _sign(term: ModelTerm) -> str | None:
    """Say which of a column's two levels is taken from which."""
    if term.kind != "levels" or len(term.levels) != 2:
        return None
    return "{} minus {}".format(*sorted(term.levels, key=str.casefold))


def _adjusted_model(record: TestRecord, settings: AnalysisSettings, column: str | None) -> str:
    """Name the linear model that tests a column."""
    covariates = [
        f"{name} ({'numeric' if name in record.numeric_covariates else 'categorical'})"
        for name in settings.covariates_of(column)
    ]
    return (
        f"a linear model adjusted for {', '.join(covariates)}" if covariates else "a linear model"
    )


class _TermOfFormula(TestKind):
    name, key, title, verb = "design", "design_test", "The design's effects", "show it"
    has_f_maps = True

    def read(self, inputs: TestInputs) -> Design | None:
        settings, formula, table, sessions, notes = inputs
        if table is None or formula is None:
            return None
        if sessions and settings.paired:
            paired = table.only({*sessions.tested_scans})
            design = read_any_design(paired, formula, inputs.assumptions, notes)
            return design._replace(scans=sessions.scans)
        if is_of_visits(formula):
            return read_any_design(table.of_visits(), formula, inputs.assumptions, notes)
        design = read_any_design(table, formula, inputs.assumptions, notes)
        if sessions:
            notes.remark(
                "The design is of each person's mean over the sessions. With --paired {} {} it is "
                "of their change.".format(*sessions.contrast)
            )
        return design

    def columns(self, inputs: TestInputs) -> list[str]:
        return inputs.formula.columns if inputs.formula else []

    def planned(self, design: Design) -> str:
        terms = " + ".join(map(name_of, design.formula.terms[1:]))
        change = ", in each person's change" if design.is_of_change else ""
        return f"the term {name_of(design.formula.tested)} of {terms or 1}{change}"

    def words(self, record: TestRecord, settings: AnalysisSettings) -> Words:
        is_t, effect = record.df_term == 1, f"{record.term} in {settings.design}"
        term = "The mean" if record.term == "1" else f"The term {record.term}"
        model, in_brief = f"the linear model {settings.design}", effect
        if settings.paired:
            model += " of each person's change, session {} minus {},".format(*settings.paired)
            in_brief += ", of the change"
        statistic = "t" if is_t else f"F ({record.df_term} columns)"
        text = (
            f"{term} in {model} was tested in {record.size} by {statistic}, with "
            f"{_variances(record)}."
        )
        tested = (each for each in record.terms or () if each.name in record.term_columns)
        signs = [sign for each in tested if is_t and (sign := _sign(each))]
        if signs:
            text += f" Levels enter as {listed(signs)}."
        if any(sign in str(settings.design) for sign in "*:/"):
            text += (
                " A term that is part of an interaction is tested at the average of the other part."
            )
        return Words(effect, text, text, f"{in_brief} ({record.sizes[0]})")


class _TwoGroups(TestKind):
    name, key, title = "difference", "group_test", "Group differences"

    def read(self, inputs: TestInputs) -> Design | None:
        settings, _, table, _, notes = inputs
        if table is None or (column := settings.group) is None:
            return None
        covariates = settings.covariates_of(column)
        return read_groups(
            table, column, settings.contrast, covariates, notes, pooled=settings.pooled
        )

    def columns(self, inputs: TestInputs) -> list[str]:
        return _with_covariates(inputs.settings, inputs.settings.group)

    def planned(self, design: Design) -> str:
        return "{} minus {}".format(*design.contrast)

    def goes_with(self, record: TestRecord) -> str:
        return "The groups {} and {} differ in".format(*record.contrast)

    def sizes(self, design: Design) -> list[int]:
        return [int((design.groups == name).sum()) for name in design.contrast]

    def effects(self, design: Design, test: FTest, sides: np.ndarray, unscale: Unscale) -> Columns:
        groups = [sides[0][(design.groups == name).to_numpy()] for name in design.contrast]
        return {**pair_tests.side_means(design.contrast, groups, unscale)}

    def words(self, record: TestRecord, settings: AnalysisSettings) -> Words:
        (first, second), sizes = record.contrast, record.sizes
        # Variances are equal as asked, or since a group's own was unknown.
        test = "Welch's two-sample t-test" if record.variances_by else "a pooled two-sample t-test"
        if settings.covariates_of(settings.group):
            own = "a variance for each group and Satterthwaite's degrees of freedom (Welch's test)"
            variances = own if record.variances_by else "equal variances"
            test = f"{_adjusted_model(record, settings, settings.group)}, with {variances}"
        groups = f"{first} ({sizes[0]} people) minus {second} ({sizes[1]})"
        return Words(
            f"{first} minus {second}",
            f"{settings.group}: {groups}, by {test}.",
            f"Groups were compared by {test}.",
            f"{first} ({sizes[0]}) minus {second} ({sizes[1]})",
        )


class _Slope(TestKind):
    name, key, title, verb = "association", "association_test", "Associations", "vary with it"

    def read(self, inputs: TestInputs) -> Design | None:
        settings, _, table, _, notes = inputs
        if table is None or (column := settings.variable) is None:
            return None
        covariates = settings.covariates_of(column)
        return read_association(table, column, covariates, inputs.assumptions, notes)

    def columns(self, inputs: TestInputs) -> list[str]:
        return _with_covariates(inputs.settings, inputs.settings.variable)

    def planned(self, design: Design) -> str:
        return f"the slope on {name_of(design.formula.tested)}"

    def effects(self, design: Design, test: FTest, sides: np.ndarray, unscale: Unscale) -> Columns:
        return {**pair_tests.partial_r(sides[0], design.model)}

    def words(self, record: TestRecord, settings: AnalysisSettings) -> Words:
        column, size = settings.variable, record.sizes[0]
        model = _adjusted_model(record, settings, column)
        if record.by_leverage or record.variances_by:
            model += f", with {_variances(record)}"
        return Words(
            f"Slope on {column}",
            f"The slope on {column} in {size} people, by {model}.",
            f"The association with {column} was tested by {model}.",
            f"{column} ({size})",
        )


class _TwoSessions(TestKind):
    name, key, title = "paired", "paired_test", "Session differences"
    has_reliability = True

    def read(self, inputs: TestInputs) -> Design | None:
        return inputs.sessions

    def planned(self, design: Design) -> str:
        return "session {} minus {}".format(*design.contrast)

    def goes_with(self, record: TestRecord) -> str:
        return "The sessions {} and {} differ in".format(*record.contrast)

    def effects(self, design: Design, test: FTest, sides: np.ndarray, unscale: Unscale) -> Columns:
        moments = PairedMoments()
        for first, second in sides.swapaxes(0, 1):
            moments.add(first, second)
        means = pair_tests.side_means(design.contrast, [*sides], unscale)
        return {**means, "df": test.df, "p_fwe": test.p_fwe, "icc": moments.icc()}

    def words(self, record: TestRecord, settings: AnalysisSettings) -> Words:
        (first, second), size = record.contrast, record.sizes[0]
        effect = f"Session {first} minus session {second}"
        return Words(
            effect,
            f"{effect} in {size} people, by a paired t-test.",
            f"Sessions {first} and {second} were compared by a paired t-test, and their "
            "reliability is ICC(3,1) (Shrout and Fleiss, 1979).",
            f"Session {first} minus {second} ({size})",
        )


DESIGN, GROUPS, ASSOCIATION, SESSIONS = _TermOfFormula(), _TwoGroups(), _Slope(), _TwoSessions()
# In the order of the report.
TESTS: tuple[TestKind, ...] = DESIGN, GROUPS, ASSOCIATION, SESSIONS
