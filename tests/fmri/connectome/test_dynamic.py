"""Dynamic connectivity, against literal loops and planted states."""

import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal, stats

from civa_jax import InputError, fmri
from civa_jax.fmri.connectome import steadiness
from civa_jax.fmri.connectome.dwell import DwellScale
from civa_jax.fmri.connectome.windows import windowed
from experiments.beyond_the_paper.dynamic_states import matched, planted, steady_cohort_p


@pytest.fixture(scope="module")
def cohort():
    return planted(8, 10, 240, 3, seed=20)


@pytest.fixture(scope="module")
def found(cohort):
    return fmri.dynamic_fnc(cohort[0], tr=2, n_states=3)


@pytest.mark.parametrize("width", [8, 15])
def test_a_window_is_a_correlation_weighted_by_a_smoothed_rectangle(width):
    values = 1e4 + np.random.default_rng(0).standard_normal((40, 3))
    expected = []
    for start in range(40 - width + 1):
        box = (np.arange(40) >= start) & (np.arange(40) < start + width)
        weights = np.convolve(box, signal.windows.gaussian(19, 3), "same")
        covariance = np.cov(values.T, aweights=weights)
        r = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
        expected.append(np.arctanh(r[np.triu_indices(3, 1)]))
    np.testing.assert_allclose(windowed(values, width), expected, atol=1e-5)


def test_planted_states_are_found(cohort, found):
    _, paths, states = cohort
    right, order = matched(found, paths)
    assert right > 0.9
    assert np.abs(found.states - states[order]).mean() < 0.06
    assert found.p == 1e-4
    assert (np.diff(found.seconds.sum(axis=0)) <= 0).all()
    np.testing.assert_array_equal(found.centres[0], np.arange(11, 230))
    assert len(fmri.dynamic_fnc(cohort[0], tr=2).states) == 3
    assert repr(pickle.loads(pickle.dumps(found))) == "Dynamics(8 scans, 3 states, p = 0.0001)"


def test_each_state_is_the_median_of_the_windows_nearest_to_it(cohort, found):
    windows = np.vstack([windowed(scan, 22) for scan in cohort[0]])
    labels, z = np.concatenate(found.labels), np.arctanh(found.states[:, *np.triu_indices(10, 1)])
    np.testing.assert_array_equal(np.abs(windows[:, None] - z).sum(axis=2).argmin(axis=1), labels)
    np.testing.assert_allclose(z, [np.median(windows[labels == k], 0) for k in range(3)], atol=1e-6)


@settings(max_examples=4)
@given(st.sets(st.integers(0, 150), min_size=1, max_size=4), st.sampled_from([1.5, 2.5]))
def test_windows_visits_and_transitions_end_at_censored_volumes(cohort, censored, tr):
    scans, marks, width = cohort[0][:2], np.isin(range(240), [*censored]), round(44 / tr)
    spoilt = [np.where(marks[:, None], np.nan, scans[0]), scans[1]]
    found = fmri.dynamic_fnc(spoilt, [tr, 2], 3, censored=[sorted(censored), None])
    starts = [first for first in range(241 - width) if not marks[first : first + width].any()]
    np.testing.assert_array_equal(found.centres[0], np.add(starts, width // 2))
    stretch = found.centres[0] - np.arange(len(starts))
    visits = [(*key, len([*own])) for key, own in itertools.groupby(zip(stretch, found.labels[0]))]  # noqa: B905
    transitions = np.zeros((3, 3))
    for one, other in itertools.pairwise(visits):
        transitions[one[1], other[1]] += one[0] == other[0]
    lengths = [[n for _, state, n in visits if state == k] or [0] for k in range(3)]
    np.testing.assert_array_equal(found.transitions[0], transitions)
    np.testing.assert_allclose(found.share[0], [sum(own) / len(starts) for own in lengths])
    steps = [
        pair
        for pair in itertools.pairwise(zip(stretch, found.labels[0], strict=True))
        if pair[0][0] == pair[1][0]
    ]
    ends = np.array([[one[1], other[1]] for one, other in steps])
    for state in range(3):
        seen = max((ends[ends[:, 0] != ends[:, 1]] == state).sum() / 2, 1)
        assert found.dwell[0, state] == pytest.approx(tr * (ends == state).sum() / 2 / seen)
    assert found.transitions_per_minute[0] == pytest.approx(
        transitions.sum() * 60 / tr / len(steps)
    )
    plain = dataclasses.replace(found, watched=None)
    np.testing.assert_allclose(plain.dwell[0], [tr * np.mean(own) for own in lengths])
    assert plain.transitions_per_minute[0] == pytest.approx(
        transitions.sum() * 60 / tr / len(starts)
    )
    cut = fmri.dynamic_fnc([scans[0][~marks], scans[1]], [tr, 2], 3, censored=[marks, None])
    np.testing.assert_array_equal(cut.states, found.states)


@pytest.mark.parametrize("n_volumes", [30, 31])
def test_a_surrogate_keeps_every_cross_spectrum(n_volumes):
    rng = np.random.default_rng(0)
    other = steadiness.surrogate(values := rng.standard_normal((n_volumes, 3)), rng)
    one, two = (np.fft.fft(each, axis=0) for each in (values, other))
    np.testing.assert_allclose(*(f[:, None] * f[..., None].conj() for f in (one, two)), atol=1e-10)
    assert np.abs(np.corrcoef(values[:, 0], other[:, 0])[0, 1]) < 0.6


def test_p_is_that_of_every_choice_among_each_stretchs_versions():
    rng = np.random.default_rng(0)
    changes = rng.random((3, 6))
    exact = np.mean([sum(own) >= sum(changes[:, 0]) for own in itertools.product(*changes)])
    assert steadiness.steady_p(changes, rng)[0] == pytest.approx(exact, abs=0.015)


@pytest.mark.example
def test_steady_cohorts_are_flagged_at_the_nominal_rate():
    p = [steady_cohort_p("cleaned", 3, 5, seed) for seed in range(1000, 1080)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.example
def test_a_large_steady_cohort_is_flagged_by_plain_surrogates_alone():
    assert steady_cohort_p("cleaned, plain surrogates", 80, 30, 1000) < 0.01
    assert steady_cohort_p("24 confounds", 80, 30, 1000) > 0.01


NOISE = np.random.default_rng(0).standard_normal((2, 60, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tr": None}, "TR is unknown"),
        ({"tr": 2000}, "tr"),
        ({"tr": [2, 2, 2]}, "an entry for each of the 2 scans"),
        ({"timecourses": NOISE[0]}, "Put a single one in a list"),
        ({"timecourses": []}, "has 0 scans"),
        ({"timecourses": [NOISE[0], NOISE[1, :, :2]]}, r"\[2, 3\] networks"),
        ({"timecourses": NOISE[..., :1]}, "at least 2 networks"),
        ({"timecourses": [NOISE[0], NOISE[1, :21]]}, r"timecourses\[1\]: too short .* 44 s"),
        ({"timecourses": NOISE[:, :30]}, "none has 66 s"),
        ({"timecourses": NOISE * [1, np.nan, 1]}, r"timecourses\[0\] has 60 non-finite"),
        ({"timecourses": NOISE * [1, 0, 1] + 5}, r"timecourses\[0\]: time courses \[1\] are const"),
        ({"censored": [[20, 40], None]}, r"timecourses\[0\]: too short"),
        ({"censored": [[60], None]}, r"censored\[0\] must be indices below 60"),
        ({"confounds": [None, np.ones(59)]}, r"confounds\[1\] has 59 rows"),
        ({"window": 4}, "2 volume.*at least 10"),
        ({"n_states": 1}, "n_states is 1"),
        ({"n_states": "many"}, "whole number or 'auto'"),
        ({"n_states": 50, "window": 80}, "only 42 windows for 50 states"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        fmri.dynamic_fnc(**{"timecourses": NOISE, "tr": 2, "n_states": 2} | arguments)


def test_the_tested_dwell_times_lead_back_to_a_groups_own(found):
    scale, some = DwellScale.of(found), slice(3)
    watched = found.watched[some].sum(axis=1, keepdims=True)
    share = (found.watched[some] / watched).mean(axis=0)
    changes = (found.transitions[some] + found.transitions[some].mT).sum(axis=1)
    expected = share / (changes / 2 / watched).mean(axis=0)
    np.testing.assert_allclose(
        scale.in_seconds(scale.tested(found)[some].mean(axis=0), share), expected
    )


@pytest.mark.example
def test_dwell_times_follow_neither_censoring_nor_the_tr():
    rng = np.random.default_rng(1)
    fine = ndimage.gaussian_filter1d(rng.standard_normal((90, 600, 5)), 2, axis=1)
    trs, kinds = [2.4, 2.4, 0.8] * 30, np.array(["plain", "censored", "fast"] * 30)
    scans = [own[:: round(tr / 0.8)] for own, tr in zip(fine, trs, strict=True)]
    censored = [rng.choice(200, 6) if kind == "censored" else None for kind in kinds]
    found, plain = (
        fmri.dynamic_fnc(scans, trs, 2, censored=censored, corrections=on) for on in (True, False)
    )
    tested = np.column_stack([DwellScale.of(found).tested(found), found.transitions_per_minute])
    for kind in ("censored", "fast"):
        assert fmri.group_test(tested, kinds, contrast=[kind, "plain"]).q.min() > 0.05
        assert fmri.group_test(plain.dwell, kinds, contrast=[kind, "plain"]).q.min() < 0.01
