"""What is done in float32, or on a sample of the voxels, against the whole in float64."""

import numpy as np
import pytest
from scipy import linalg, stats

import civa_jax
from civa_jax.fitting.data.whitening import fit_whitener, float32_whitener
from civa_jax.series.guided_reduction import Leads, reduce_guided
from civa_jax.series.leading_maps import leading_maps
from civa_jax.series.scaling import nuisance_basis, scale_run


@pytest.fixture(scope="module")
def data():
    return civa_jax.simulate_scans(n_subjects=6, n_volumes=80, voxel_size=10, n_references=4)


@pytest.mark.parametrize(("level", "unit"), [(0, 1), (1e7, 1), (1e3, 1e-30), (1e3, 1e30)])
@pytest.mark.parametrize("n_removed", [0, 50])
def test_the_guided_reduction_in_float32_agrees_whatever_the_units(data, level, unit, n_removed):
    x, kept = (data.series[0].astype(float) + level) * unit, np.ones(80, bool)
    removed = nuisance_basis(np.random.default_rng(0).normal(size=(80, n_removed)))
    single, double = (
        reduce_guided(
            scale_run(x, kept, removed, (0, 1e-16), True, precision),
            Leads.of(data.references.astype(precision)),
            4,
        )
        for precision in ("float32", "float64")
    )
    assert single.rank == double.rank == 79 - n_removed
    maps = [each.projections @ each.components for each in (single, double)]
    np.testing.assert_allclose(*maps, atol=1e-3)
    np.testing.assert_allclose(single.timecourses, double.timecourses, atol=1e-5)
    np.testing.assert_allclose(single.noise, double.noise, atol=1e-4)


def test_only_centred_and_softly_white_data_are_whitened_in_float32():
    rng = np.random.default_rng(0)
    white = fit_whitener(x := rng.normal(size=(4, 5000)), "x").apply(x)
    rotation = stats.ortho_group.rvs(4, random_state=0)
    soft, faint = (rotation * [0.9, 0.7, 0.5, least] @ white for least in (0.2, 0.01))
    found = float32_whitener(soft.astype(np.float32))
    np.testing.assert_allclose(found.matrix, fit_whitener(soft, "x").matrix, atol=1e-4)
    np.testing.assert_array_equal(float32_whitener(white.astype(np.float32)).matrix, np.eye(4))
    for other in (faint, soft + 0.01, 3 * white, np.where(x > 3, np.nan, soft)):
        assert float32_whitener(other.astype(np.float32)) is None


def test_leading_maps_from_a_sample_of_the_voxels_span_the_cohorts():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(5, 8000))
    rows = rng.normal(size=(6, 10, 5)) @ shared + rng.normal(size=(6, 10, 8000))
    wanted = np.linalg.svd(np.vstack(rows), full_matrices=False)[2][:5]
    found = leading_maps(rows, 5, 2, range(0, 8000, 8))
    np.testing.assert_allclose(found @ found.T / 8000, np.eye(5), atol=1e-10)
    assert np.cos(linalg.subspace_angles(found.T, wanted.T)).min() > 0.9999
