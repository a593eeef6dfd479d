"""Data sets of unequal width, and the sources of new samples."""

import numpy as np
import pandas as pd
import pytest

import civa_jax
from civa_jax import InputError, fit
from civa_jax.fitting.data.views import reduced

OPTIONS = {"solver": "quasi-newton", "init": "references"}
WIDTHS = 4, 5, 9, 30, 6, 12, 40


@pytest.fixture(scope="module")
def planted():
    """Twice the samples that are fitted, far from the origin, with the true loadings."""
    data = civa_jax.simulate_hybrid(n_subjects=7, n_components=4, n_voxels=6000)
    rng = np.random.default_rng(0)
    order = rng.permutation(6000)
    sources, loadings = data.sources[..., order], [rng.normal(size=(w, 4)) for w in WIDTHS]
    views = [
        own @ each + 0.01 * rng.normal(size=(len(own), 6000)) + 9 * rng.normal(size=(len(own), 1))
        for own, each in zip(loadings, sources, strict=True)
    ]
    return views, data.references[:3, order[:3000]], sources, loadings


@pytest.fixture(scope="module")
def fitted(planted):
    views, references, *_ = planted
    return fit([view[:, :3000] for view in views], references, n_components=4, **OPTIONS)


def test_new_samples_of_unequal_views_get_their_true_sources(planted, fitted):
    views, _, sources, loadings = planted
    found = fitted.transform([pd.DataFrame(view[:, 3000:]) for view in views])
    assert civa_jax.similarity_factor(sources[..., 3000:], found, 3) > 0.97
    one_sample = fitted.transform([view[:, 3007:3008] for view in views])
    np.testing.assert_allclose(one_sample, found[..., 7:8], atol=1e-10)
    assert np.corrcoef(fitted.patterns[3][:, 0], loadings[3][:, 0])[0, 1] > 0.98
    np.testing.assert_allclose(fitted.filters[3] @ fitted.patterns[3], np.eye(4), atol=1e-10)


def test_the_fitted_samples_have_standard_sources_also_from_a_file(planted, fitted, tmp_path):
    views = [view[:, :3000] for view in planted[0]]
    fitted.save(tmp_path / "result")
    found = civa_jax.load(tmp_path / "result").transform(views)
    np.testing.assert_allclose(found, fitted.sources(views), atol=1e-10)
    np.testing.assert_allclose(found.mean(axis=-1), 0, atol=1e-10)
    np.testing.assert_allclose(found.std(axis=-1), 1, atol=1e-10)


@pytest.mark.parametrize("rank", [None, pytest.param(6, marks=pytest.mark.example)])
def test_a_fit_keeps_the_means_and_one_of_moments_asks_for_them(data, moments, rank):
    x = data.x + np.random.default_rng(0).normal(size=(7, 4, 1))
    result, means = fit(x, data.references[:3], rank=rank, **OPTIONS), x.mean(axis=-1)
    right = result.demixing @ (x[..., :2] - means[..., None])
    np.testing.assert_allclose(result.transform(x[..., :2]), right, atol=1e-10)
    of_moments = fit(moments, **OPTIONS)
    with pytest.raises(InputError, match="does not know the means"):
        of_moments.transform(x)
    np.testing.assert_allclose(of_moments.transform(x, means), of_moments.sources(x), atol=1e-10)


@pytest.mark.example
def test_resamples_and_paths_take_views(planted, fitted):
    views, references = [view[:, :3000] for view in planted[0]], planted[1]
    found = civa_jax.fit_resamples(
        views, references, over="voxels", n_resamples=2, n_components=4, **OPTIONS
    )
    np.testing.assert_allclose(found.result.transform(views), fitted.transform(views), atol=1e-6)
    assert civa_jax.lambda_path(views, references, [1, 10], n_components=4).disagreement.max() < 0.1


def test_a_view_of_more_features_than_samples_keeps_its_strongest_axes():
    wide, narrow = (np.random.default_rng(0).normal(size=(width, 30)) for width in (80, 5))
    found = reduced([wide, narrow], 3)
    strengths = np.linalg.svd(wide - wide.mean(axis=1, keepdims=True), compute_uv=False)
    np.testing.assert_allclose(np.linalg.norm(found.x[0], axis=1), strengths[:3])


def with_one(views, index, view):
    return [view if at == index else each for at, each in enumerate(views)]


@pytest.mark.parametrize(
    ("change", "size", "message"),
    [
        (lambda v: v, None, r"x\[1\].*n_components=N"),
        (lambda v: v, 5, r"x\[0\] has only 4 features"),
        (lambda v: v, 2.5, "whole number"),
        (lambda v: [each.T for each in v], 4, "Transpose each"),
        (lambda v: with_one(v, 2, v[2][:, 1:]), 4, "the same samples"),
        (lambda v: with_one(v, 2, v[2][[0, 1, 2, 2, 1]]), 4, r"x\[2\] has rank 3"),
        (lambda v: with_one(v, 3, v[3] * np.nan), 4, r"x\[3\] has .* non-finite"),
        (lambda v: with_one(v, 3, v[3] * 1j), 4, "real numbers"),
        (lambda v: v[3], 4, "a list of data sets"),
        (lambda v: v[3:4], 4, "at least 2 subjects"),
    ],
)
def test_views_that_cannot_be_fitted_are_refused(planted, change, size, message):
    with pytest.raises(InputError, match=message):
        fit(change(planted[0]), method="iva-g", n_components=size)


def test_new_samples_of_other_shapes_are_refused(planted, fitted, moments):
    views = planted[0]
    for new, message in (
        (views[1:], "6 data sets"),
        (views[::-1], "was of 4 features"),
        (with_one(views, 1, views[1][:, :5]), r"must be \(5, 6000\)"),
    ):
        with pytest.raises(InputError, match=message):
            fitted.transform(new)
    with pytest.raises(InputError, match="holds moments of 4"):
        fit(moments, n_components=3)
