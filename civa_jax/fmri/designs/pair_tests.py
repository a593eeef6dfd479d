"""Tests of every pair of networks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from civa_jax._support.running_sums import t_ratio
from civa_jax._support.validation import finite_array
from civa_jax.errors import InputError
from civa_jax.fmri.connectome.fnc_kinds import correlation_stack, fisher_z
from civa_jax.fmri.designs import t_tests
from civa_jax.fmri.designs.any_design import FTest, design_model, observations, run_test
from civa_jax.fmri.designs.linear_model import LinearModel
from civa_jax.fmri.designs.model import Model


def _pairs_as_z(name: str, matrices: ArrayLike) -> np.ndarray:
    stack = correlation_stack(name, matrices)
    rows, columns = np.triu_indices(stack.shape[1], 1)
    if not rows.size:
        raise InputError(f"{name} has one component, so there is no pair to test.")
    return fisher_z(stack[:, rows, columns])


def pair_names(names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the columns ``a`` and ``b`` of a table with a row a pair."""
    rows, columns = np.triu_indices(len(names), 1)
    return {"a": np.asarray(names, object)[rows], "b": np.asarray(names, object)[columns]}


def result_columns(test: FTest, effects: Mapping[str, np.ndarray | None] | None) -> dict[str, Any]:
    """Return a test's columns: those of any design, or with ``effects`` those of a shorthand."""
    columns = vars(test)
    if effects is not None:
        columns = {"t": test.t, "p": test.p, "q": test.q, **effects}
        columns |= {"df": test.df, "p_fwe": test.p_fwe}  # unless the effects have placed them
    return {name: values for name, values in columns.items() if values is not None}


def _pair_table(
    test: FTest, names: Sequence[str], effects: Mapping[str, np.ndarray | None] | None = None
) -> pd.DataFrame:
    if len((pairs := pair_names(names))["a"]) != len(test.p):
        raise InputError(f"names has {len(names)} entries; give one for each component.")
    return pd.DataFrame(pairs | result_columns(test, effects))


def side_means(
    names: Sequence[object],
    sides: Sequence[np.ndarray],
    back: Callable[[np.ndarray], np.ndarray] = np.tanh,
) -> dict[str, np.ndarray]:
    """Return the mean of each side's (people, measures) values, taken ``back`` to their scale."""
    return {f"mean_{n}": back(side.mean(axis=0)) for n, side in zip(names, sides, strict=True)}


def partial_r(values: np.ndarray, model: Model) -> dict[str, np.ndarray]:
    """Return the partial correlation of (people, measures) values with a model's tested column."""
    left = model.beyond_other_terms(values - values[0])
    return {"partial_r": t_ratio(model.basis[:, -1] @ left, (left**2).sum(axis=0))}


def fnc_design(
    matrices: ArrayLike,
    people: pd.DataFrame | Mapping[str, ArrayLike],
    names: Sequence[str],
    design: str,
    test: str | None = None,
    *,
    pooled: bool = False,
    permutations: int = 0,
    corrections: bool = True,
) -> pd.DataFrame:
    """Test (people, M, M) connectivity, as Fisher z, with `design_test`'s design and options.

    Returns:
        A row a pair: ``a``, ``b``, and the fields of `FTest` that exist.
    """
    values = _pairs_as_z("matrices", matrices)
    model = design_model(people, design, test, pooled, corrections)
    return _pair_table(run_test(values, model, permutations), names)


def fnc_difference(
    matrices: ArrayLike,
    groups: Sequence[object],
    names: Sequence[str],
    *,
    contrast: Sequence[object] | None = None,
    covariates: pd.DataFrame | ArrayLike | None = None,
    pooled: bool = False,
    permutations: int = 0,
) -> pd.DataFrame:
    """Test (people, M, M) connectivity between two groups, with `group_test`'s options.

    Returns:
        A row a pair: ``a``, ``b``, ``t``, ``p``, ``q``, ``mean_<group>`` for each group (as r,
        averaged through Fisher z) and ``df``. With ``permutations``, ``p_fwe`` is the family-wise
        p over all pairs.
    """
    values = _pairs_as_z("matrices", matrices)
    used, in_first, model = t_tests.group_model(groups, contrast, covariates, pooled)
    values = np.array([*observations(values, used)])
    pair = t_tests.compared_groups(groups, contrast)
    means = side_means(pair, [values[in_first], values[~in_first]])
    return _pair_table(run_test(values, model, permutations), names, means)


def fnc_association(
    matrices: ArrayLike,
    measure: ArrayLike,
    names: Sequence[str],
    *,
    covariates: pd.DataFrame | ArrayLike | None = None,
    pooled: bool = False,
    permutations: int = 0,
) -> pd.DataFrame:
    """Test the slope of (people, M, M) connectivity, as Fisher z, on a continuous measure.

    Its variance holds if the spread goes with the measure. ``pooled`` assumes that it does not.

    Returns:
        A row a pair: ``a``, ``b``, ``t``, ``p``, ``q``, ``partial_r`` and ``df``; with
        ``permutations`` also ``p_fwe``, the family-wise p over all pairs.
    """
    values = _pairs_as_z("matrices", matrices)
    numbers = finite_array("measure", measure, "(people,)")
    if len(numbers) != len(values) or len(values) < 3 or not np.ptp(numbers):
        raise InputError(
            f"measure has {len(numbers)} values for {len(values)} people. Give one for each of at "
            "least 3 people, and not the same for all."
        )
    model = t_tests.adjusted_model(pd.Series(numbers, name="measure"), covariates, pooled)
    return _pair_table(run_test(values, model, permutations), names, partial_r(values, model))


def paired_fnc_difference(
    first: ArrayLike, second: ArrayLike, names: Sequence[str], *, permutations: int = 0
) -> pd.DataFrame:
    """Test each pair's Fisher z between two methods or sessions, of the same people in one order.

    The table is `fnc_difference`'s, with ``mean_first`` and ``mean_second``.
    """
    sides = t_tests.paired(_pairs_as_z("first", first), _pairs_as_z("second", second))
    test = run_test(sides[0] - sides[1], LinearModel.of_mean(len(sides[0])), permutations)
    return _pair_table(test, names, side_means(("first", "second"), sides))


def within_domain_counts(
    table: pd.DataFrame, names: Sequence[str], domains: Sequence[str], alpha: float = 0.05
) -> tuple[int, int]:
    """Count the significant pairs within a domain: those with t > 0, and all of them."""
    domain_of = dict(zip(names, domains, strict=True))
    one, other = table["a"].map(domain_of), table["b"].map(domain_of)
    significant = table[(one == other) & (one != "") & (table["q"] < alpha)]
    return int((significant["t"] > 0).sum()), len(significant)
