"""Pooling against planted departures, planted noise, and a literal loop of its formulas."""

import pickle

import numpy as np
import pytest
from scipy import stats

import civa_jax
from civa_jax import CivaWarning, InputError, fit_series
from civa_jax._support.validation import standardised
from civa_jax.series import pooling
from civa_jax.series.evidence import agreement_of_departures
from civa_jax.series.refinement import Guide
from civa_jax.series.solve_options import SolveSettings
from civa_jax.studies.crosstalk import Crosstalk
from tests.conftest import ROOT

SIZES = {"n_subjects": 12, "n_volumes": 80, "voxel_size": 10, "n_references": 4, "warp": 8}


@pytest.fixture(scope="module")
def scans():
    return civa_jax.simulate_scans(**SIZES)


@pytest.fixture(scope="module")
def fitted(scans):
    return fit_series(scans.series, scans.references, preset="cohort")


def test_pooled_maps_beat_the_refined_ones_and_the_guide(scans, fitted):
    refined, truth = fitted.apply(scans.series, pool=False), scans.maps[:, :4]
    pooled, plain = fitted.maps[:, :4], refined.maps[:, :4]
    whole = [(each * truth).mean() for each in (pooled, plain, fitted._guide.maps[:4])]
    assert whole[0] > max(whole[1] + 0.1, whole[2] + 0.01)
    own = [agreement_of_departures(each, truth).mean() for each in (pooled, plain)]
    assert own[0] > own[1] + 0.1
    np.testing.assert_allclose([pooled.mean(axis=2), pooled.std(axis=2) - 1], 0, atol=1e-9)
    np.testing.assert_allclose(fitted.timecourses[3][:, :4], refined.timecourses[3][:, :4])
    assert refined.own_share is None


def test_a_person_gets_the_same_maps_in_the_fit_and_as_a_new_one(scans, fitted):
    again = fitted.apply(scans.series[5:6])
    np.testing.assert_allclose(again.maps[0, :4], fitted.maps[5, :4], atol=1e-9)
    np.testing.assert_allclose(again.own_share[0], fitted.own_share[5])


def test_a_short_a_noisy_and_an_empty_scan_lean_more_on_the_cohort(scans, fitted):
    scan = scans.series[0]
    noise = scan.std() * np.random.default_rng(0).normal(size=scan.shape)
    whole, *poorer = fitted.apply([scan, scan[:20], scan + 2 * noise, noise]).own_share
    assert (np.array(poorer) < 0.9 * whole).all()
    assert (poorer[2] < poorer[1]).all()


def test_voxels_that_a_scan_lacks_stay_zero(scans, fitted):
    scan = scans.series[0].copy()
    scan[:, :100] = 1
    with pytest.warns(CivaWarning, match="maps are 0 there"):
        maps = fitted.apply([scan]).maps[0, :4]
    assert not maps[:, :100].any()
    np.testing.assert_allclose([maps.mean(axis=1), maps.std(axis=1) - 1], 0, atol=1e-9)
    assert np.corrcoef(maps[0, 100:], fitted.maps[0, 0, 100:])[0, 1] > 0.99


def planted(rng, count, spread):
    """Looks whose halves have noise of variance 2 and share a departure: so 1 for the whole."""
    guide = standardised(np.array([np.linspace(0, 1, 2000) ** 3, rng.normal(size=2000)]))
    looks = []
    for _ in range(count):
        first, second = spread * rng.normal(size=guide.shape) + rng.normal(0, 2**0.5, (2, 2, 2000))
        looks.append(np.array([guide + (first + second) / 2, first, second]))
    return Guide(guide, guide), looks


def learnt(looks, guide):
    """The pool of some looks, and of one person whose halves are too short."""
    crosstalk, nothing = Crosstalk.of(guide.maps), Crosstalk(guide.maps[:0])
    people = (pooling.TrainingMaps.of(own[0], own[1:], crosstalk, nothing) for own in looks)
    return pooling.learn([None, *people], crosstalk)


@pytest.mark.parametrize("count", [12, 400])
def test_the_weights_are_the_planted_shares_of_signal(count):
    spread = np.where(np.arange(2000) < 1000, 0, 1.0)
    guide, looks = planted(np.random.default_rng(0), count, spread)
    pool = learnt(looks, guide)
    assert pool.n_people == count
    np.testing.assert_allclose(pool.noise, 1.5 * (count - 1) / count, rtol=0.04)
    # The first network's mean tells the two kinds of voxels apart. The second's does not, and
    # only many people can.
    for weights in pool.weights[: 1 if count < 100 else 2]:
        assert np.median(weights[:600]) < 0.08
        assert np.median(weights[1400:]) == pytest.approx(0.5, abs=0.05)


def test_pooling_is_the_formula_of_the_manual():
    guide, looks = planted(rng := np.random.default_rng(1), 6, 1.0)
    pool, maps = learnt(looks, guide), np.vstack([looks[0][0], rng.normal(size=(1, 2000))])
    found = pooling.Pooler(pool, guide).pooled(maps, None)
    for n, (s, m, w, g) in enumerate(zip(maps, pool.means, pool.weights, guide.maps, strict=False)):
        d = s * (m @ m) / (s @ m) - m
        d -= np.linalg.lstsq(guide.maps.T, d)[0] @ guide.maps
        kept = w / (w + (1 - w) * np.mean(d**2) / pool.noise[n])
        np.testing.assert_allclose(found.maps[n], stats.zscore(g * m.std() + kept * d), atol=1e-5)
        assert found.own_share[n] == pytest.approx(np.mean(kept * g**2), rel=1e-5)
    np.testing.assert_array_equal(found.maps[2], maps[2])


def test_noise_gets_far_less_weight_than_networks(scans, fitted):
    noise = np.random.default_rng(0).normal(size=scans.series.shape)
    with pytest.warns(civa_jax.ConvergenceWarning, match="only by chance"):
        by_chance = fit_series(noise, scans.references, preset="cohort").own_share
    assert by_chance.mean() < 0.08 < fitted.own_share.min()


def test_a_test_of_random_groups_keeps_its_error_rate(fitted):
    rng, maps = np.random.default_rng(0), fitted.maps[:, :4]
    splits = (np.split(maps[rng.permutation(12)], 2) for _ in range(100))
    p = np.array([stats.ttest_ind(*split, equal_var=False).pvalue for split in splits])
    assert 0.03 < (p < 0.05).mean() < 0.06
    assert (stats.false_discovery_control(p, axis=2) < 0.05).any(axis=2).mean() < 0.06


def test_files_and_pickles_keep_the_pool(scans, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    for kept in (civa_jax.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_array_equal(kept.own_share, fitted.own_share)
        np.testing.assert_array_equal(kept.pooling_weights, fitted.pooling_weights)
        np.testing.assert_allclose(kept.apply(scans.series[:1]).maps[0, :4], fitted.maps[0, :4])


def test_a_file_of_format_2_pools_new_people():
    kept = civa_jax.load(ROOT / "tests/data/saved-v2-pooled.npz")
    scans = civa_jax.simulate_scans(n_subjects=1, n_volumes=30, voxel_size=20, n_references=2)
    np.testing.assert_allclose(kept.apply(scans.series).maps[0, :2], kept.maps[0, :2], atol=1e-3)


def test_what_cannot_be_pooled_is_refused(scans, fitted):
    with pytest.raises(InputError, match="at least 4 people's scans.*there are 3 such"):
        fit_series([*scans.series[:3], scans.series[3, :20]], scans.references, pool=True)
    with pytest.raises(InputError, match="there are 1 such"):
        learnt(*reversed(planted(np.random.default_rng(0), 1, 1.0)))
    with pytest.raises(InputError, match="Pooling works on refined maps"):
        fitted.apply(scans.series, refine=False, pool=True)
    with pytest.raises(InputError, match="pool is 'yes'(.|\n)*preset is 'best'; use one of"):
        fit_series(scans.series, scans.references, pool="yes", preset="best")
    plain = fit_series(scans.series, scans.references, preset="cohort", pool=False)
    assert (plain.own_share, plain.pooling_weights) == (None, None)
    with pytest.raises(InputError, match="this fit does not hold that. Fit again with pool=True"):
        plain.apply(scans.series, pool=True)


@pytest.mark.parametrize(
    ("given", "meaning"),
    [
        ({"preset": "paper"}, {}),
        ({"preset": "cohort"}, {"fast": True, "rank": "auto", "pool": True, "refine": True}),
        ({"preset": "cohort", "fast": False, "rank": 9}, {"rank": 9, "pool": True}),
        ({"preset": "cohort", "refine": False}, {"fast": True, "rank": "auto"}),
        ({"preset": "cohort", "pool": False}, {"fast": True, "rank": "auto"}),
    ],
)
def test_a_preset_only_fills_in_what_was_not_given(given, meaning):
    assert vars(SolveSettings(**given)) | {"preset": None} == vars(SolveSettings(**meaning))
