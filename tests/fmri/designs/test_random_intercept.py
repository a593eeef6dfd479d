"""Families and repeated visits, against the test of their means and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.anova import AnovaRM

from civa_jax import CivaWarning, fmri
from experiments.beyond_the_paper.error_rates import family_rates


def families(sizes, seed, n_measures=4):
    """Return people in a random order, and their values."""
    rng = np.random.default_rng(seed)
    family = rng.permutation(np.repeat(range(len(sizes)), sizes))
    people = pd.DataFrame({"family": family, "group": np.array([*"ab"])[family % 2]})
    people["arm"], people["income"] = np.array([*"xyz"])[family % 3], np.sin(family)
    people["age"] = rng.standard_normal(len(family)) + rng.standard_normal(len(sizes))[family]
    shared = rng.standard_normal((len(sizes), n_measures))
    return people, 100 + shared[family] + rng.standard_normal((len(family), n_measures))


@settings(max_examples=8)
@given(
    st.integers(0, 2**31),
    st.integers(2, 4),
    st.sampled_from(["group", "arm", "income"]),
    st.booleans(),
)
def test_balanced_families_give_the_test_of_their_means(seed, size, term, pooled):
    people, values = families([size] * 11, seed)
    found = fmri.design_test(iter(values), people, f"{term} + (1|family)", pooled=pooled)
    means = pd.DataFrame(values).groupby(people["family"]).mean()
    expected = fmri.design_test(means, people.groupby("family").first(), term, pooled=pooled)
    np.testing.assert_allclose([found.F, found.df], [expected.F, expected.df], rtol=1e-6)


def test_three_visits_give_the_analysis_of_repeated_measures():
    people, values = families([3] * 8, 0, 1)
    people = people.assign(visit=people.groupby("family").cumcount(), y=values)
    found = fmri.design_test(people["y"], people, "(1 | family) + C(visit)")
    expected = AnovaRM(people, "y", "family", ["visit"]).fit().anova_table.iloc[0]
    np.testing.assert_allclose([found.F, found.df_term, found.df, found.p], expected, rtol=1e-6)


def test_unbalanced_families_are_near_statsmodels_in_any_order():
    people, values = families(np.resize([1, 2, 3, 4, 2], 40), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [
            smf.mixedlm("y ~ group + age", people.assign(y=y), groups="family").fit()
            for y in values.T
        ]
    design = "group + age + (1|family)"
    for term, name, sign in (("group", "group[T.b]", -1), ("age", "age", 1)):
        found = fmri.design_test(values, people, design, term, pooled=True)
        np.testing.assert_allclose(sign * found.t, [fit.tvalues[name] for fit in fits], atol=0.1)
        one, other = (
            fmri.design_test(values[::way], people[::way], design, term) for way in (1, -1)
        )
        np.testing.assert_allclose([one.t, one.df], [other.t, other.df], rtol=1e-6)


def test_permutations_flip_whole_families():
    people, values = families([3] * 7, 2)
    values = values - 100 + [1.5, 0, 0, 0]
    found = fmri.design_test(values, people, "(1|family)", "1", permutations=20_000)
    means = pd.DataFrame(values).groupby(people["family"]).mean().to_numpy()
    signs = 1 - 2 * np.indices([2] * 7).reshape(7, -1, 1)
    null = np.abs(stats.ttest_1samp(signs * means[:, None], 0).statistic).max(axis=1)
    exact = (null[:, None] >= np.abs(found.t) * (1 - 1e-9)).mean(axis=0)
    np.testing.assert_allclose(found.p_fwe, exact, atol=0.012)


def test_families_of_one_change_nothing_and_constants_give_no_nan():
    people, values = families([1] * 9, 3)
    with pytest.warns(CivaWarning, match="No level of 'family' comes twice"):
        found = fmri.design_test(values, people, "group + (1|family)")
    np.testing.assert_array_equal(found.p, fmri.design_test(values, people, "group").p)
    people, _ = families([1, 2, 3] * 3, 3)
    found = fmri.design_test(np.full(18, 7.0), people, "group + (1|family)", permutations=9)
    assert found.p == found.p_fwe == 1


@pytest.mark.example
@pytest.mark.parametrize("varies", ["between families", "in both"])
def test_the_error_rate_holds_in_families(varies):
    rates, high = family_rates(12, varies, "x + (1|family)", 200), stats.binom.ppf(0.999, 200, 0.05)
    assert 0.035 < rates["p"] < 0.06
    assert 0 < 200 * rates["any_p_fwe"] <= high
    assert 200 * rates["any_q"] <= high
    assert family_rates(12, varies, "x", 30)["p"] > 0.08
