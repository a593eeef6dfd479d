"""Partial correlation and tangent space, against their definitions."""

import shutil

import numpy as np
import pytest
from nilearn.connectome import ConnectivityMeasure
from scipy import linalg, stats
from sklearn.covariance import ledoit_wolf

from civa_jax import InputError, fmri
from civa_jax.cli.main import main
from tests.fmri.cohort import IDS

UPPER = np.triu_indices(3, 1)


def shrunk(scans):
    return [ledoit_wolf(stats.zscore(scan))[0] for scan in scans]


@pytest.fixture(scope="module")
def chains():
    """The first network drives the second, and that the third. Each has a unit of its own."""
    rng = np.random.default_rng(0)
    return [rng.standard_normal((n, 3)).cumsum(axis=1) * [1e-6, 1, 1e6] for n in (900, 60, 80)]


def test_partial_correlation_removes_an_indirect_link(chains):
    found = fmri.cohort_fnc(chains, "partial", corrections=False)
    for matrix, precision in zip(found, map(linalg.inv, shrunk(chains)), strict=True):
        expected = -precision / np.sqrt(np.outer(*[np.diag(precision)] * 2))
        np.testing.assert_allclose(matrix, expected + 2 * np.eye(3), atol=1e-10)
    assert abs(found[0, 0, 2]) < 0.1 < 0.5 < fmri.cohort_fnc(chains)[0, 0, 2]


def test_two_scans_lie_either_side_of_their_geometric_mean(chains):
    one, other = shrunk(chains[1:])
    whitening = linalg.inv(linalg.sqrtm(one @ linalg.sqrtm(linalg.solve(one, other))))
    expected = linalg.logm(whitening @ one @ whitening)
    np.testing.assert_allclose(
        fmri.cohort_fnc(chains[1:], "tangent", corrections=False), [expected, -expected], atol=1e-6
    )


def test_tangent_space_is_nilearns(chains):
    expected = ConnectivityMeasure(kind="tangent").fit_transform([*map(stats.zscore, chains)])
    found = fmri.cohort_fnc(chains, "tangent", corrections=False)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_longer_scan_is_the_mean_of_pieces_as_long_as_the_shortest(chains):
    _, short, long = chains
    whole = fmri.cohort_fnc([short, long[:60], long[20:]], "partial", corrections=False)
    found = fmri.cohort_fnc([short, long], "partial")
    np.testing.assert_allclose(found, [whole[0], fmri.mean_fnc(whole[1:])], atol=1e-12)
    halves = [long[::2], long[1::2]]
    expected = fmri.mean_fnc(fmri.cohort_fnc(halves, "partial"))
    np.testing.assert_allclose(
        fmri.cohort_fnc([long, short[:40]], "partial", tr=[1, 2])[0], expected
    )


@pytest.mark.example
@pytest.mark.parametrize("kind", ["partial", "tangent"])
def test_connectivity_does_not_follow_a_scans_length(kind):
    rng, pair = np.random.default_rng(0), np.arange(8) // 2
    root = np.linalg.cholesky(np.where(pair[:, None] == pair, 0.7, 0.25) + 0.3 * np.eye(8))
    scans = [rng.standard_normal((n, 8)) @ root.T for n in [50, 200] * 60]
    found, whole = (
        fmri.group_test(
            fmri.cohort_fnc(scans, kind, corrections=on)[:, *np.triu_indices(8, 1)], [*"ab"] * 60
        )
        for on in (True, False)
    )
    assert whole.q.min() < 0.01 < 0.05 < found.q.min()


def test_bad_input_is_refused_by_name(chains):
    for arguments, message in (
        ((chains[:1], "tangent"), "at least 2 scans"),
        ((chains, "precision"), "kind"),
        (([chains[0], chains[1] * [1, 0, 1]], "partial"), r"\[1\] are constant.*timecourses\[1\]"),
    ):
        with pytest.raises(InputError, match=message):
            fmri.cohort_fnc(*arguments)


@pytest.mark.parametrize(("kind", "scaled"), [("partial", np.arctanh), ("tangent", np.asarray)])
def test_the_command_stores_and_tests_the_measure(kind, scaled, clean, tmp_path, no_figures):
    folder = shutil.copytree(clean.folder, tmp_path / "study")
    assert main(["report", str(folder), "--connectivity", kind, "--exclude", IDS[-1]]) == 0
    study = fmri.load_study(folder)
    cleaned = [fmri.clean_timecourses(study.timecourses(i)[study.networks], 2) for i in IDS[:-1]]
    expected = fmri.cohort_fnc(cleaned, kind)
    np.testing.assert_allclose([study.fnc(each) for each in IDS[:-1]], expected, atol=1e-7)
    values = scaled(expected[:, *UPPER])
    t = stats.ttest_ind(values[1::2], values[::2], equal_var=False).statistic
    np.testing.assert_allclose(study.fnc_difference["t"], t, rtol=1e-5)
    if kind == "partial":
        np.testing.assert_allclose(study.fnc(), fmri.mean_fnc(expected), atol=1e-7)
    else:
        assert np.abs(study.fnc() - fmri.mean_fnc(fmri.cohort_fnc(cleaned))).max(axis=None) < 0.3
        np.testing.assert_allclose(np.diag(study.fnc()), 1)
    assert study.fnc(IDS[-1]).shape == (3, 3)
    with pytest.raises(InputError, match=f"have correlation and {kind} connectivity"):
        fmri.compare_studies([clean, fmri.report_study(folder, exclude=[])])
