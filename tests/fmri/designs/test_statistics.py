"""Tests and signal processing against SciPy, statsmodels and known signals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from statsmodels.stats.multitest import multipletests

from civa_jax import CivaWarning, InputError, fmri

NOTHING = {"detrend": False, "despike": False, "low_pass": None}


@given(st.integers(0, 2**31), st.integers(2, 9), st.integers(2, 9), st.booleans())
def test_two_sample_tests_equal_scipy(seed, n_first, n_second, pooled):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(["a"] * n_first + ["B"] * n_second)
    values = 1e4 + rng.standard_normal((len(groups), 6)) * np.where(groups == "a", 3, 1)[:, None]
    ours = fmri.group_test(iter(values), groups, pooled=pooled)
    theirs = stats.ttest_ind(values[groups == "a"], values[groups == "B"], equal_var=pooled)
    expected = [theirs.statistic, theirs.pvalue, multipletests(theirs.pvalue, method="fdr_bh")[1]]
    np.testing.assert_allclose([ours.t, ours.p, ours.q], expected, rtol=1e-6, atol=1e-9)


def test_covariates_equal_statsmodels():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"age": rng.uniform(20, 70, 30), "site": rng.choice(list("xyz"), 30)})
    groups = np.array(["c", "p", "other"] * 10)
    values = rng.standard_normal((30, 4)) + 0.05 * people[["age"]].to_numpy()
    ours = fmri.group_test(values, groups, contrast=["p", "c"], covariates=people, pooled=True)
    for index, column in enumerate(values.T):
        frame = people.assign(y=column, patient=1 * (groups == "p"))[groups != "other"]
        model = smf.ols("y ~ patient + age + site", frame).fit()
        expected = model.tvalues["patient"], model.pvalues["patient"], model.df_resid
        np.testing.assert_allclose([ours.t[index], ours.p[index], ours.df[index]], expected)
    with pytest.raises(InputError, match="'arm' follows from 'groups'"):
        fmri.group_test(values, groups, contrast=["p", "c"], covariates={"arm": groups})


@given(st.integers(0, 2**31), st.integers(5, 12), st.integers(5, 30))
def test_with_covariates_each_group_keeps_its_own_variance(seed, n_first, n_second):
    rng = np.random.default_rng(seed)
    first = rng.permutation(n_first + n_second) < n_first
    people = pd.DataFrame({"age": rng.uniform(20, 70, len(first)), "first": 1.0 * first})
    y = 1e3 + rng.standard_normal(len(first)) * np.where(first, 3, 1) + 0.1 * people["age"]
    ours = fmri.group_test(y, np.where(first, "a", "b"), covariates=people[["age"]])
    fit = smf.ols("y ~ first + age", people.assign(y=y)).fit()
    left, weights = 1 - fit.get_influence().hat_matrix_diag, np.linalg.pinv(fit.model.exog)[1]
    freedom = np.array([left[own].sum() for own in (first, ~first)])
    parts = [(fit.resid[own] ** 2).sum() * (weights[own] ** 2).sum() for own in (first, ~first)]
    parts = parts / freedom
    expected = (
        fit.params["first"] / parts.sum() ** 0.5,
        parts.sum() ** 2 / (parts**2 / freedom).sum(),
    )
    np.testing.assert_allclose([ours.t, ours.df], expected, rtol=1e-6)
    np.testing.assert_allclose(
        [ours.first_mean, ours.second_mean], [y[first].mean(), y[~first].mean()]
    )


def test_a_group_that_the_covariates_fit_exactly_is_pooled_with_a_warning():
    values, groups, sites = [1, 4, 2, 3, 7, 5], [*"aabbbb"], {"site": [*"xyxxxx"]}
    with pytest.warns(CivaWarning, match="fit the group 'a' exactly"):
        found = fmri.group_test(values, groups, covariates=sites)
    assert found.p == fmri.group_test(values, groups, covariates=sites, pooled=True).p


def test_paired_tests_equal_scipy_and_constants_are_not_nan():
    one, other = np.random.default_rng(0).standard_normal((2, 9, 5))
    ours, theirs = fmri.paired_test(one, other), stats.ttest_rel(one, other)
    np.testing.assert_allclose([ours.t, ours.p], [theirs.statistic, theirs.pvalue])
    assert (fmri.paired_test(one, one).p == 1).all()
    assert (fmri.group_test(np.full((4, 2), 0.1), list("aabb")).q == 1).all()


def wave(hertz, tr, n_volumes=400):
    return np.sin(2 * np.pi * hertz * tr * np.arange(n_volumes))[:, None]


@pytest.mark.parametrize("tr", [0.8, 2.0])
def test_the_power_ratio_of_known_sinusoids(tr):
    series = np.array([3, 1, 0.5]) * wave(0.05, tr) + wave(0.2, tr) + 2 * wave(0.125, tr) + 100
    np.testing.assert_allclose(fmri.power_ratio(series, tr), [9, 1, 0.25], rtol=0.03)
    frequencies, power = fmri.power_spectra(series, tr)
    np.testing.assert_allclose(np.trapezoid(power, frequencies, axis=0), series.var(0), rtol=0.02)


def test_no_power_ratio_for_a_long_tr():
    with pytest.raises(InputError, match=r"does not exist for TR = 3\.4"):
        fmri.power_ratio(wave(0.05, 3.4), 3.4)


def test_each_cleaning_step_alone():
    slow, middle, fast = wave(0.004, 2), wave(0.05, 2), wave(0.22, 2)
    series = slow + middle + fast

    def only(values=series, **step):
        return fmri.clean_timecourses(values, 2, **NOTHING | step)

    np.testing.assert_array_equal(only(), series)
    np.testing.assert_allclose(only(detrend=True), signal.detrend(series, axis=0), atol=1e-10)
    np.testing.assert_allclose(only(middle + fast, confounds=1e6 * fast[:, 0]), middle, atol=1e-10)
    expected = signal.filtfilt(*signal.butter(5, 0.15, fs=0.5), series, axis=0)
    np.testing.assert_allclose(only(low_pass=0.15), expected, atol=1e-8)
    np.testing.assert_allclose(
        only(low_pass=0.15, high_pass=0.02)[80:-80], middle[80:-80], atol=0.02
    )
    spiked = middle + 30 * np.eye(400)[:, [100]]
    despiked = only(spiked, despike=True)
    assert abs(despiked[100, 0]) < 6
    np.testing.assert_allclose(np.delete(despiked, 100), np.delete(middle, 100), atol=0.1)


@pytest.mark.parametrize(("tr", "reason"), [(None, "TR is unknown"), (4, "nothing above 0.125")])
def test_an_impossible_filter_is_skipped_with_its_reason(tr, reason):
    with pytest.warns(CivaWarning, match=reason):
        cleaned = fmri.clean_timecourses(wave(0.1, 4), tr, detrend=False, despike=False)
    np.testing.assert_array_equal(cleaned, wave(0.1, 4))
