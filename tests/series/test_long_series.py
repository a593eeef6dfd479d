"""Series of more volumes than places, against the formulas in volumes by volumes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import civa_jax
from civa_jax.fitting.data.whitening import principal_axes
from civa_jax.fmri.inputs.values.fingerprints import agreement, fingerprint
from civa_jax.series.scaling import nuisance_basis, scale_run
from civa_jax.series.segments import Segment, halves_of, projected


def scan_of(rng, n_volumes, n_places, rank=None):
    x = rng.normal(size=(n_volumes, n_places))
    if rank is not None:
        x = x[:, :rank] @ rng.normal(size=(rank, n_places))
    confounds = nuisance_basis(rng.normal(size=(n_volumes, 2)))
    return scale_run(x, np.ones(n_volumes, bool), confounds, (0, 1e-16), True)


def literal_projection(x, references):
    covariance = x @ x.T / x.shape[1]
    ridged = covariance + 0.5 * np.trace(covariance) / len(x) * np.eye(len(x))
    return stats.zscore(references @ x.T @ np.linalg.solve(ridged, x), axis=1)


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 99), st.integers(1, 30), st.integers(1, 30))
def test_principal_axes_are_those_of_the_product(seed, n_rows, n_columns):
    matrix = np.random.default_rng(seed).normal(size=(n_rows, n_columns))
    values, vectors = principal_axes(matrix)
    assert len(values) == min(matrix.shape)
    assert (np.diff(values) <= 0).all()
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(len(values)), atol=1e-10)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix @ matrix.T, atol=1e-10)


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 99), st.integers(30, 150), st.integers(20, 80))
def test_a_projection_is_the_same_formula_whichever_side_is_longer(seed, n_volumes, n_places):
    scan = scan_of(rng := np.random.default_rng(seed), n_volumes, n_places)
    references = rng.normal(size=(3, n_places))
    assert scan.spectrum.rank == min(n_volumes - 3, n_places - 1)
    found = projected(scan, Segment.whole(scan), references)
    np.testing.assert_allclose(found, literal_projection(scan.values, references), atol=1e-8)


@pytest.mark.parametrize(("n_volumes", "n_places"), [(60, 200), (70, 40), (300, 40)])
def test_a_half_lacks_what_was_regressed_out_of_the_whole(n_volumes, n_places):
    scan = scan_of(rng := np.random.default_rng(0), n_volumes, n_places)
    references, x = rng.normal(size=(3, n_places)), scan.values
    empty = linalg.null_space(x.T, 1e-8)
    if n_volumes > n_places:
        empty = np.full((n_volumes, 1), n_volumes**-0.5)
    for half in halves_of(scan):
        removed, shares, _ = np.linalg.svd(empty[half.volumes], full_matrices=False)
        removed, own = removed[:, shares**2 > 0.25], x[half.volumes]
        wanted = literal_projection(own - removed @ removed.T @ own, references)
        np.testing.assert_allclose(projected(scan, half, references), wanted, atol=1e-8)


def test_a_long_series_of_few_sources_has_their_rank():
    assert scan_of(np.random.default_rng(0), 400, 50, rank=7).spectrum.rank == 7


def test_a_fingerprint_of_a_long_series_finds_a_stretch_of_it():
    values, other = np.random.default_rng(0).normal(size=(2, 900, 40))
    whole, stretch, stranger = (
        fingerprint(each, np.ones(len(each), bool)).even for each in (values, values[300:], other)
    )
    assert agreement(whole, stretch) > 0.95
    assert agreement(whole, stranger) < 0.1


@pytest.mark.parametrize(
    "options",
    [{"preset": "guided"}, {"preset": "cohort", "n_components": "auto"}],
    ids=["guided", "cohort"],
)
@pytest.mark.example
def test_no_matrix_of_volumes_by_volumes_is_decomposed(options, monkeypatch):
    rng, sides = np.random.default_rng(0), []
    maps = civa_jax.simulate_references(3, 60)
    series = rng.normal(size=(4, 500, 3)) @ maps + rng.normal(size=(4, 500, 60))

    def watched(function):
        return lambda a, *more, **named: (
            sides.append(min(a.shape[-2:])) or function(a, *more, **named)
        )

    for name in ("eigh", "eigvalsh", "svd", "qr", "solve"):
        monkeypatch.setattr(np.linalg, name, watched(getattr(np.linalg, name)))
    fitted = civa_jax.fit_series(series, maps, **options)
    assert max(sides) == 60
    assert (fitted.maps[:, :3] * maps).mean() > 0.9
