"""The two checks against literal formulas, and on noise."""

import numpy as np
import pytest
from scipy import linalg, stats

from civa_jax.series import evidence
from civa_jax.series.evidence import Displacement
from civa_jax.series.scaling import nuisance_basis, scale_run


def test_the_contest_equals_a_literal_loop():
    rng, places = np.random.default_rng(0), np.arange(200)
    references = np.exp(-(((places - np.array([[30], [100], [188]])) / 6) ** 2)) + 5
    raw = [rng.standard_normal((size, 200)) for size in (4, 4, 3)]
    for x in raw:
        x[0] += 9 * references[0]
    scans = [200**0.5 * linalg.orth((x - x.mean(axis=1, keepdims=True)).T).T for x in raw]
    shifts = range(7, 47)
    moves = [Displacement(np.maximum(places - s, 0), places + s < 200) for s in shifts]
    found = evidence.against_displaced(references, scans, moves, n_threads=2)

    def reach(reference):
        fits = [x.T @ np.linalg.lstsq(x.T, reference)[0] for x in scans]
        return np.mean([np.corrcoef(fit, reference)[0, 1] for fit in fits])

    np.testing.assert_allclose(found.similarity, [reach(r) for r in references], atol=1e-5)
    for index in (0, 1):
        copies = np.array([reach(np.roll(references[index], s)) for s in shifts])
        assert found.displaced[index] == pytest.approx(np.median(copies), abs=1e-5)
        assert found.p[index] == (1 + (copies >= found.similarity[index]).sum()) / 41
    assert found.p[0] == 1 / 41
    assert found.n_copies.tolist() == [40, 40, 2]
    assert np.isnan([found.displaced[2], found.p[2]]).all()


def test_a_sample_of_the_voxels_gives_the_same_verdicts(monkeypatch):
    rng, places = np.random.default_rng(0), np.arange(8000)
    references = np.exp(-(((places - np.array([[1000], [4000]])) / 100) ** 2))
    raw = rng.standard_normal((6, 5, 8000))
    raw[:, 0] += 4 * references[0] + 4 * np.roll(references[1], 700)
    scans = [8000**0.5 * linalg.orth((x - x.mean(axis=1, keepdims=True)).T).T for x in raw]
    moves = [
        Displacement(np.maximum(places - s, 0), places + s < 8000) for s in range(500, 900, 10)
    ]
    whole = evidence.against_displaced(references, scans, moves)
    monkeypatch.setattr(evidence, "CONTEST_VOXELS", 2500)
    part = evidence.against_displaced(references, scans, moves)
    np.testing.assert_array_equal(part.similarity, whole.similarity)
    assert part.p[0] == whole.p[0] == 1 / 41
    assert min(part.p[1], whole.p[1]) > 0.9


def test_a_space_with_no_displacements_gives_the_similarity_alone():
    maps = stats.zscore(np.random.default_rng(0).standard_normal((1, 50)), axis=1)
    found = evidence.against_displaced(maps, [maps], [])
    np.testing.assert_allclose([found.similarity, found.p], [[1], [np.nan]], atol=1e-6)


def test_the_measure_equals_scipy_and_gives_the_template_nothing():
    first, noise = np.random.default_rng(0).standard_normal((2, 6, 50))
    second = first + noise + np.arange(50)
    expected = stats.pearsonr(first - first.mean(0), second - second.mean(0), axis=1).statistic
    assert evidence.agreement_of_departures(first, second) == pytest.approx(expected.mean())
    assert evidence.agreement_of_departures(np.tile(np.arange(50), (4, 1)), second[:4]) == 0


def reliability(series, references, n_confounds=0):
    rng, halves = np.random.default_rng(1), []
    for x in series:
        nuisance = nuisance_basis(rng.standard_normal((len(x), n_confounds)))
        scan = scale_run(x.astype(float), np.ones(len(x), bool), nuisance, (0, 1e-7), True)
        halves.append(evidence.half_maps(scan, references))
    return evidence.agreement_of_departures(*np.stack(halves, axis=1))


@pytest.mark.parametrize("n_confounds", [0, 25])
def test_halves_repeat_where_people_differ_and_not_in_noise(noisy, n_confounds):
    noise = np.random.default_rng(0).standard_normal(noisy.series.shape)
    assert abs(reliability(noise, noisy.references, n_confounds).mean()) < 0.015
    assert reliability(noisy.series, noisy.references, n_confounds).mean() > 0.04


@pytest.mark.parametrize(("n_volumes", "enough"), [(21, False), (22, True)])
def test_each_half_needs_ten_dimensions(noisy, n_volumes, enough):
    x = noisy.series[0, :n_volumes].astype(float)
    scan = scale_run(x, np.ones(n_volumes, bool), None, (0, 1e-7), True)
    assert (evidence.half_maps(scan, noisy.references) is not None) == enough


@pytest.mark.parametrize(("n_places", "n_volumes"), [(100, 300), (50, 600)])
def test_halves_of_long_scans_of_few_places_tell_signal_from_noise(n_places, n_volumes):
    rng, everywhere = np.random.default_rng(0), np.ones(n_volumes, bool)
    references = rng.standard_normal((7, n_places))

    def reliability(strength):
        halves = []
        for _ in range(24):
            own = references + 0.3 * rng.standard_normal(references.shape)
            x = strength * rng.standard_normal((n_volumes, 7)) @ own
            scan = scale_run(x + rng.standard_normal(x.shape), everywhere, None, (0, 0), True)
            halves.append(evidence.half_maps(scan, references))
        return evidence.agreement_of_departures(*np.stack(halves, axis=1)).mean()

    assert abs(reliability(0)) < 0.04
    assert reliability(0.5) > 0.3
