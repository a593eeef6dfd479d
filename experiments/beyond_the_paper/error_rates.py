"""How often the tests find what is not there, and how often what is."""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from civa_jax import fmri
from experiments.helpers import unlike_groups
from experiments.helpers.harness import Experiment, Rows

N_PEOPLE, N_NETWORKS, PERMUTATIONS, ALPHA = 60, 10, 199, 0.05
N_PAIRS = N_NETWORKS * (N_NETWORKS - 1) // 2
TESTS: dict[str, tuple[list[str], bool]] = {
    "plain": ([], False),
    "adjusted": (["age", "site"], False),
    "adjusted, pooled": (["age", "site"], True),
}
DESIGNS = [("group", "group"), *(("group * age + site", term) for term in ("group", "group:age"))]
THREE_GROUPS = np.repeat([*"abc"], [12, 18, 30])
NAMES = [*map(str, range(N_NETWORKS))]


def _study(
    first: np.ndarray, spread: float, slope: float, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """Simulate matrices and people. The first group is older, and age moves every pair."""
    age = rng.uniform(20, 60, N_PEOPLE) + 5 * first
    people = pd.DataFrame({"age": age, "site": rng.permutation(np.resize([*"xyz"], N_PEOPLE))})
    z = 0.1 * np.where(first, spread, 1) * rng.standard_normal((N_NETWORKS, N_NETWORKS, N_PEOPLE))
    r = np.tanh(np.triu((z + slope * age).T, 1))
    return r + r.mT + np.eye(N_NETWORKS), people


def _rates(tables: Iterable[pd.DataFrame]) -> dict[str, Any]:
    """Return the share of pairs with p, and of studies with any q or p_fwe, at or below alpha."""
    below = np.array([table[["p", "q", "p_fwe"]].to_numpy() <= ALPHA for table in tables])
    any_q, any_p_fwe = below[:, :, 1:].any(axis=1).mean(axis=0)
    return {"p": below[:, :, 0].mean(), "any_q": any_q, "any_p_fwe": any_p_fwe}


def null_rates(n_first: int, spread: float, test: str, n_studies: int) -> dict[str, Any]:
    """Return the error rates of a test of two groups. Age matters where it is adjusted for."""
    (columns, pooled), first = TESTS[test], np.arange(N_PEOPLE) < n_first
    rng = np.random.default_rng(n_first)
    options: dict[str, Any] = {"pooled": pooled, "permutations": PERMUTATIONS}
    studies = (_study(first, spread, 0.005 if columns else 0.0, rng) for _ in range(n_studies))
    return _rates(
        fmri.fnc_difference(matrices, first.tolist(), NAMES, covariates=people[columns], **options)
        for matrices, people in studies
    )


def design_rates(design: str, term: str, spread: float, pooled: bool, n_studies: int) -> Any:
    """Return the error rates of an F in three groups, whose smallest has this spread."""
    rng, slope = np.random.default_rng(3), 0.005 if "age" in design else 0.0
    options: dict[str, Any] = {"pooled": pooled, "permutations": PERMUTATIONS}
    studies = (_study(THREE_GROUPS == "a", spread, slope, rng) for _ in range(n_studies))
    return _rates(
        fmri.fnc_design(matrices, people.assign(group=THREE_GROUPS), NAMES, design, term, **options)
        for matrices, people in studies
    )


def _with_power(
    errors: Iterable[tuple[np.ndarray, pd.DataFrame]], design: str, term: str, pooled: bool
) -> dict[str, Any]:
    """Return the `_rates` of (people, pairs) errors, and the power for an effect in five pairs.

    The effect is 0.06 in Fisher z for each standard deviation of the people's column ``x``.
    """
    tables, power = [], []
    for z, people in errors:
        null = fmri.design_test(z, people, design, term, pooled=pooled, permutations=PERMUTATIONS)
        tables.append(pd.DataFrame({"p": null.p, "q": null.q, "p_fwe": null.p_fwe}))
        z[:, :5] += 0.06 * (people[["x"]] / people["x"].std()).to_numpy()
        power.append(fmri.design_test(z, people, design, term, pooled=pooled).q[:5] <= ALPHA)
    return _rates(tables) | {"power": np.mean(power)}


def slope_rates(measure: str, spread: str, pooled: bool, n_studies: int) -> dict[str, Any]:
    """Return the rates of a slope. With a "rising" spread, high scorers kept fewer volumes."""
    rng = np.random.default_rng(4)

    def study() -> tuple[np.ndarray, pd.DataFrame]:
        normal = rng.standard_normal(N_PEOPLE)
        motion = 0.15 * np.exp(0.6 * normal)
        kept = np.clip(1.1 - 1.3 * motion, 0.4, 1) if spread == "rising" else np.ones(N_PEOPLE)
        z = 0.1 * rng.standard_normal((N_PEOPLE, N_PAIRS)) / np.sqrt(kept)[:, None]
        return z, pd.DataFrame({"x": motion if measure == "skewed" else normal})

    return _with_power((study() for _ in range(n_studies)), "x", "x", pooled)


def family_rates(n_families: int, varies: str, design: str, n_studies: int) -> dict[str, Any]:
    """Return the rates in families of 1 to 4, who share half of their variance."""
    rng = np.random.default_rng(5)

    def study() -> tuple[np.ndarray, pd.DataFrame]:
        family = np.repeat(range(n_families), rng.integers(1, 5, n_families))
        shared, own = (rng.standard_normal((n, 1 + N_PAIRS)) for n in (n_families, len(family)))
        both = (shared[family] + own) / 2**0.5
        x = family % 2 if varies == "between families" else both[:, 0]
        return 0.1 * both[:, 1:], pd.DataFrame({"x": x, "family": family})

    return _with_power((study() for _ in range(n_studies)), design, "x", False)


def _cells(
    experiment: Experiment, rates: Callable[..., Any], names: str, cases: Iterable[Any], count: int
) -> Rows:
    return [
        dict(zip(names.split(), case, strict=True))
        | experiment.cell((rates.__name__, *case, count), functools.partial(rates, *case, count))
        for case in cases
    ]


def _two_groups(experiment: Experiment) -> Rows:
    cases = itertools.product((30, 15, 8), (1, 1.5, 0.67), TESTS)
    count = 3 if experiment.quick else 2000
    return _cells(experiment, null_rates, "first_group its_spread test", cases, count)


def _three_groups(experiment: Experiment) -> Rows:
    each = itertools.product(DESIGNS, (1, 2, 0.5), (False, True))
    cases, count = ((*design, *rest) for design, *rest in each), 3 if experiment.quick else 2000
    return _cells(experiment, design_rates, "design term spread pooled", cases, count)


def _slopes(experiment: Experiment) -> Rows:
    cases = itertools.product(("normal", "skewed"), ("equal", "rising"), (False, True))
    count = 3 if experiment.quick else 1000
    return _cells(experiment, slope_rates, "measure spread pooled", cases, count)


def _families(experiment: Experiment) -> Rows:
    cases = itertools.product((12, 40), ("between families", "in both"), ("x + (1|family)", "x"))
    count = 2 if experiment.quick else 1000
    return _cells(experiment, family_rates, "families varies design", cases, count)


def _scans(experiment: Experiment) -> Rows:
    n_people, n_cohorts = (6, 1) if experiment.quick else (24, 100)

    def cohorts(difference: str) -> Rows:
        # The first seeds were used to choose the corrections.
        seeds = range(100, 100 + n_cohorts)
        return [row for seed in seeds for row in unlike_groups.findings(difference, n_people, seed)]

    rows = [
        row
        for difference in unlike_groups.DIFFERENCES
        for row in experiment.cell((difference,), functools.partial(cohorts, difference))
    ]
    means = pd.DataFrame(rows).groupby(["difference", "corrections"], sort=False).mean()
    return list(means.reset_index().to_dict("records"))


# By the name of each one's table.
PARTS = {
    "table": _scans,
    "two_groups": _two_groups,
    "three_groups": _three_groups,
    "slopes": _slopes,
    "families": _families,
}


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=list(PARTS), help="table is of whole scans"
    )


def main() -> None:
    """Simulate studies of each design, and whole scans of groups that differ in one way."""
    experiment = Experiment("error_rates", __doc__, _add_arguments)
    for name in experiment.args.only:
        experiment.save_table(pd.DataFrame(PARTS[name](experiment)), name)


if __name__ == "__main__":
    main()
