"""What can be separated: the bound, the concerns about the data, and the starts that help."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import civa_jax
from civa_jax import ConvergenceWarning, Status, constraint, fit, pure
from civa_jax._support.precision import precise
from civa_jax.core.interference import bound_for_one_sample
from civa_jax.fitting.results import concerns
from civa_jax.fitting.results.covariances import sum_of_squares
from civa_jax.metrics import NUMPY

SIZES = {"n_subjects": 7, "n_components": 4, "n_voxels": 3000}
IVA_G = {"method": "iva-g", "solver": "quasi-newton"}
traced_bound = jax.jit(pure.interference_bound)


def mixed(rng, sources):
    mixing = rng.standard_normal((7, 4, 4))
    return mixing @ sources, mixing


def equicorrelated(rng, correlations):
    share = np.array(correlations)[:, None]
    return share**0.5 * rng.normal(size=(4, 3000)) + (1 - share) ** 0.5 * rng.normal(
        size=(7, 4, 3000)
    )


@given(st.integers(0, 2**31))
def test_the_bound_is_a_block_of_the_inverse_of_fishers_information(seed):
    rng = np.random.default_rng(seed)
    sigma = np.stack([np.corrcoef(each) for each in rng.normal(size=(3, 4, 9))])
    expected = np.zeros((3, 3))
    for n, m in zip(*np.nonzero(1 - np.eye(3)), strict=True):
        one, other = np.linalg.inv(sigma[n]) * sigma[m], np.linalg.inv(sigma[m]) * sigma[n]
        information = 500 * np.block([[one, np.eye(4)], [np.eye(4), other]])
        expected[n, m] = np.linalg.inv(information).diagonal()[:4].mean()
    np.testing.assert_allclose(bound_for_one_sample(sigma, NUMPY) / 500, expected, rtol=1e-7)
    with precise():
        of_batch = traced_bound(np.stack([sigma, 3 * sigma]), np.array([500, 250]))
    np.testing.assert_allclose(of_batch, [expected, 2 * expected], rtol=1e-7)


def test_equal_covariances_have_no_finite_bound():
    sigma = np.stack([0.6 + 0.4 * np.eye(3), 0.6 + 0.4 * np.eye(3), 0.1 + 0.9 * np.eye(3)])
    expected = [[False, True, False], [True, False, False], [False, False, False]]
    np.testing.assert_array_equal(np.isinf(bound_for_one_sample(sigma, NUMPY)), expected)


@pytest.mark.example
def test_the_error_of_iva_g_reaches_its_bound():
    table = civa_jax.fit_simulations(
        [{"method": "iva-g", "init": "mcca"}],
        SIZES | {"difficulty": [0.0, 0.6]},
        simulator=civa_jax.simulate_gaussian,
        n_runs=1,
        n_datasets=15,
    )
    means = table.groupby("difficulty")[["interference", "interference_bound"]].mean()
    np.testing.assert_allclose(means["interference"], means["interference_bound"], rtol=0.15)
    assert means["interference_bound"][0.6] > 2 * means["interference_bound"][0.0]


def test_a_results_bound_is_near_that_of_the_true_covariances():
    data = civa_jax.simulate_gaussian(**SIZES, difficulty=0.3)
    drawn = np.stack([np.cov(each) for each in data.sources.transpose(1, 0, 2)])
    np.testing.assert_allclose(drawn, data.covariances, atol=0.1)
    result = fit(data.x, **IVA_G)
    order = np.abs(result.demixing @ data.mixing).mean(axis=0).argmax(axis=1)
    true = bound_for_one_sample(data.covariances[order], NUMPY) / 3000
    np.testing.assert_allclose(result.interference, true, rtol=0.25)
    assert result.concerns == ()


def test_only_the_sources_of_equal_covariance_are_unidentifiable():
    rng = np.random.default_rng(0)
    x, mixing = mixed(rng, equicorrelated(rng, [0.2, 0.6, 0.6, 0.9]))
    with pytest.warns(ConvergenceWarning, match="unidentifiable.*it is component"):
        result = fit(x, **IVA_G)
    sources = np.abs(result.demixing @ mixing).mean(axis=0).argmax(axis=1)
    ((kind, components),) = map(concerns.parsed, result.concerns)
    assert (kind, components) == (
        "unidentifiable",
        np.flatnonzero(np.isin(sources, [1, 2])).tolist(),
    )


@pytest.mark.example
def test_references_separate_equal_covariances_and_free_components_only_get_an_entry():
    rng = np.random.default_rng(0)
    sources = equicorrelated(rng, [0.6] * 4)
    x, references = mixed(rng, sources)[0], sources.mean(axis=0)
    options = {"solver": "quasi-newton", "init": "references"}
    assert fit(x, references, **options).concerns == ()
    assert fit(x, references[:2], **options).concerns == ("unidentifiable: 2, 3",)


def test_only_the_shuffled_reference_matches_by_chance(data):
    rng, references = np.random.default_rng(0), data.references[:3].copy()
    references[0] += 3 * rng.standard_normal(3000)
    references[1] = rng.permutation(references[1])
    with pytest.warns(ConvergenceWarning, match="only by chance.*it is component 1\\."):
        result = fit(data.x, references, solver="quasi-newton", init="references")
    assert result.concerns == ("chance reference: 1",)


@pytest.mark.parametrize("share", [0.0, 0.5, 0.99])
def test_unrelated_references_pass_as_rarely_as_stated_however_alike_the_subjects(share):
    rng = np.random.default_rng(0)
    sigma = np.stack([share + (1 - share) * np.eye(7)] * 4)
    products = (np.linalg.cholesky(sigma) @ rng.normal(size=(4, 7, 40_000))).transpose(1, 2, 0)
    told = concerns.matched_by_chance(products / 1000, np.ones((7, 40_000), bool), sigma, 10**6)
    assert 0.0005 < 1 - told.mean() < 0.004


def test_the_sum_of_squares_at_a_low_rank_is_that_of_the_whole():
    rng = np.random.default_rng(0)
    own, loadings = rng.random((2, 5)), rng.normal(size=(2, 5, 3))
    whole = loadings @ loadings.mT + own[:, :, None] * np.eye(5)
    assert sum_of_squares(pure.LowRankCovariances(own, loadings)) == pytest.approx((whole**2).sum())


@pytest.mark.parametrize("rank", [None, pytest.param(8, marks=pytest.mark.example)])
def test_the_mcca_start_is_the_leading_eigenvectors_in_the_references_order(x64, data, rank):
    moments = civa_jax.prepare(data.x, data.references[[2, 0]], rank=rank)
    if rank is None:
        joint = moments.cross.transpose(0, 2, 1, 3).reshape(28, 28)
    else:
        joint = (flat := moments.factor.reshape(28, -1)) @ flat.T
        joint = np.where(np.kron(np.eye(7), np.ones((4, 4))), np.eye(28), joint)
    leading = np.linalg.eigh(joint)[1][:, :-5:-1].reshape(7, 4, 4).mT
    left, _, right = np.linalg.svd(leading)
    start = np.asarray(jax.jit(pure.mcca_start)(0, moments))
    overlaps = np.abs(start @ (left @ right).mT).min(axis=0)
    np.testing.assert_allclose(overlaps.max(axis=1), 1, atol=1e-5)
    scores = np.abs(moments.reference @ start.mT).mean(axis=0)
    assert scores[0, 0] + scores[1, 1] == max(
        scores[0, i] + scores[1, j] for i in range(4) for j in range(4) if i != j
    )


@pytest.mark.example
def test_mcca_separates_nearly_noiseless_data_and_a_random_start_advises_it():
    rng = np.random.default_rng(0)
    noise = 0.01 * rng.uniform(0.5, 2, (10, 10, 1)) * rng.standard_normal((10, 10, 2000))
    mixing = rng.standard_normal((10, 10, 10))
    moments = civa_jax.prepare(mixing @ (rng.laplace(size=(10, 2000)) / 2**0.5 + noise))
    result = fit(moments, method="iva-g", init="mcca")
    assert (result.stopped_by, result.n_iter < 20) == ("gradient", True)
    assert civa_jax.joint_isi(result.demixing, mixing) < 0.01
    with pytest.warns(ConvergenceWarning, match='init="mcca"') as seen:
        runs = civa_jax.fit_runs(moments, method="iva-g", n_runs=4)
    assert all('init="mcca"' in str(each.message) for each in seen)
    for run in runs:
        assert not run.converged or run.concerns
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        swept = fit(moments, method="iva-g", init="mcca", solver="sweep")
    assert swept.cost < swept.cost_history[0] < min(run.cost for run in runs)


def near(estimate):
    return estimate.similarities - 0.7


def apart(estimate):
    overlaps = (estimate.white_demixing @ estimate.white_demixing.mT)[:, *np.triu_indices(4, 1)]
    return jnp.stack([0.1 - overlaps, 0.1 + overlaps])


def signed(estimate, rows):
    return (estimate.white_demixing * rows).sum(axis=-1) - 0.7


@pytest.mark.example
@pytest.mark.parametrize("has_references", [True, False])
def test_a_feasible_constraint_is_met_from_every_seed(has_references):
    rng = np.random.default_rng(0)
    references, phi = rng.laplace(size=(4, 3000)) / 2**0.5, np.linspace(0.2, 0.4, 4)[:, None]
    x, _ = mixed(rng, (1 - phi) ** 0.5 * references + phi**0.5 * rng.normal(size=(7, 4, 3000)))
    moments = civa_jax.prepare(x, references)
    bound = constraint(near) if has_references else constraint(signed, rows=moments.reference)
    given = moments if has_references else civa_jax.prepare(x)
    runs = civa_jax.fit_runs(given, method=bound + constraint(apart), n_runs=4)
    assert {run.status for run in runs} == {Status.CONVERGED}
    assert any(run.concerns == ("restarted",) for run in runs)
    for run in runs:
        similarities = (run.sources(x) * references).mean(axis=-1) / references.std(axis=-1)
        assert similarities.min() > 0.699
