"""Source densities against SciPy and literal formulas, and on planted sources."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import civa_jax
from civa_jax import InputError, fit, pure
from civa_jax.core.terms import density
from civa_jax.fitting.data import density_voxels


def student(q, y):
    return (5 + len(y)) / 2 * jnp.log1p(q / 3)


def laplacian(correlation, seed=0):
    """Return mixtures of multivariate Laplace sources that IVA-G cannot tell apart."""
    rng = np.random.default_rng(seed)
    normal = np.sqrt(1 - correlation) * rng.standard_normal((7, 4, 3000))
    normal += np.sqrt(correlation) * rng.standard_normal((4, 3000))
    mixing = rng.standard_normal((7, 4, 4))
    sources = normal * np.sqrt(rng.exponential(size=(4, 3000)))
    return mixing @ sources, mixing, sources


def literal_cost(name, sources):
    """The IVA cost's sum over components, a voxel at a time."""
    total = 0
    for y in sources.transpose(1, 2, 0):
        covariance = np.eye(7) if name == "laplace" else np.cov(y.T, bias=True)
        q = np.array([each @ np.linalg.solve(covariance, each) for each in y])
        total += np.linalg.slogdet(covariance)[1] / 2 + np.sqrt(8 * q).mean()
    return total + 14 * np.log(2 * np.pi)


@pytest.mark.parametrize("name", ["laplace", "laplace-sos"])
def test_the_cost_is_the_formulas_also_in_uneven_blocks(x64, data, moments, monkeypatch, name):
    monkeypatch.setattr(density, "_BLOCK", 28 * 430)
    white = moments.whitening @ (data.x - data.x.mean(axis=-1, keepdims=True))
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((7, 4, 4)))[0]
    method = pure.with_density(civa_jax.iva_g(), name, white)
    assert method.params["sources"].blocks.shape == (7, 7, 4, 429)
    cost = jax.jit(pure.objective)(rows, moments, method)
    assert float(cost) == pytest.approx(literal_cost(name, rows @ white), abs=1e-8)
    np.testing.assert_allclose(
        density_voxels.white_blocks(data.x, moments)[0], method.params["sources"][1]
    )


@pytest.mark.parametrize("shape", [0.3, 0.5, 1, 2])
def test_the_generalised_gaussian_has_unit_variance(x64, shape):
    g = density.density_function(shape)
    law = stats.gennorm(2 * shape, scale=1 / stats.gennorm(2 * shape).std())
    assert float(g(jnp.square(1.3), jnp.array([1.3]))) == pytest.approx(
        law.logpdf(0) - law.logpdf(1.3)
    )


def test_shape_one_adds_nothing_to_the_gaussian_also_with_shrinkage(x64, data, moments):
    white = moments.whitening @ (data.x - data.x.mean(axis=-1, keepdims=True))
    method = pure.with_density(civa_jax.iva_g(), 1, white)
    value = jax.jit(pure.term_value)(data.mixing, moments._replace(shrinkage=0.3), method)
    assert float(value) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("correlation", [0, 0.4])
@pytest.mark.example
def test_iva_l_sos_separates_what_iva_g_cannot(correlation):
    for seed in range(3):
        x, mixing, sources = laplacian(correlation, seed)
        result = fit(x, sources[0, :3], "iva-l-sos")
        assert (result.converged, result.density) == (True, "laplace-sos")
        assert civa_jax.joint_isi(result.demixing, mixing) < 0.02
        assert np.abs(result.demixing @ mixing).mean(0).argmax(1).tolist() == [0, 1, 2, 3]
    with pytest.warns(civa_jax.ConvergenceWarning, match="unidentifiable"):
        assert civa_jax.joint_isi(fit(x, sources[0, :3], "iva-g").demixing, mixing) > 0.08
    white = result.demixing @ np.linalg.inv(civa_jax.prepare(x).whitening)
    expected = literal_cost("laplace-sos", result.sources(x)) - np.linalg.slogdet(white)[1].sum()
    assert result.cost == result.iva_cost == pytest.approx(expected, abs=1e-6)


def test_rows_that_subjects_hold_in_other_orders_are_realigned():
    x, mixing, _ = laplacian(0)
    right = np.linalg.inv(mixing)
    swapped = np.concatenate([right[:3], right[3:, [1, 2, 0, 3]]])
    np.testing.assert_array_equal(density_voxels.realigned(swapped, x[None]), right)
    assert density_voxels.realigned(right, x[None]) is None


@pytest.mark.example
def test_a_constraint_with_state_goes_with_a_users_density():
    x, mixing, sources = laplacian(0.4)
    result = fit(x, sources.mean(axis=0)[:3], civa_jax.civa_fixed(0.3), density=student)
    assert civa_jax.joint_isi(result.demixing, mixing) < 0.02
    assert result.term_state.rho.shape == (7, 3)
    assert "student" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": "cauchy"}, "density is 'cauchy'"),
        ({"density": 0}, "a shape from 0.1"),
        ({"density": "laplace", "method": "iva-l-sos"}, "has the density laplace-sos"),
        ({"density": lambda q, y: y}, "scalar for one voxel"),
        ({"density": lambda q: q}, "The density raised TypeError"),
    ],
)
def test_a_faulty_density_is_named(data, options, message):
    with pytest.raises(InputError, match=message):
        fit(data.x, data.references[:3], **options)


def test_moments_alone_do_not_serve_a_density(moments):
    with pytest.raises(InputError, match="needs the voxels"):
        fit(moments, density="laplace")
