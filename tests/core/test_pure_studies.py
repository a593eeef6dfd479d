"""A whole study in the pure layer: its simulators and measures, and what its functions refuse."""

import itertools
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import civa_jax
from civa_jax import InputError, pure
from civa_jax._support.precision import precise
from civa_jax.core import consistency
from civa_jax.fitting.tracing.stamps import equations
from civa_jax.metrics import NUMPY
from tests.conftest import ROOT

seeds = st.integers(0, 2**31)
traced_consistency = jax.jit(pure.consistency)


def noisy_runs(seed, n_runs=4):
    """Runs that found the same white rows, each with its own error, order and signs."""
    rng = np.random.default_rng(seed)
    found = np.linalg.qr(rng.normal(size=(3, 4, 4)))[0] + 0.1 * rng.normal(size=(n_runs, 3, 4, 4))
    found *= rng.choice([-2, 0.5], (n_runs, 3, 4, 1))
    return np.stack([run[:, rng.permutation(4)] for run in found])


def by_loops(runs):
    """The definitions, one run and one component at a time."""
    every = range(len(runs))
    pairs = [(i, j) for i in every for j in every if i != j]
    isi = {(i, j): civa_jax.joint_isi(runs[j], np.linalg.inv(runs[i])) for i, j in pairs}
    means = [np.mean([isi[i, j] for j in every if j != i]) for i in every]
    best, unit = int(np.argmin(means)), runs / np.linalg.norm(runs, axis=-1, keepdims=True)

    def alike(one, other):
        return np.abs(np.vecdot(unit[one[0], :, one[1]], unit[other[0], :, other[1]]))

    scores = [
        [[alike((best, n), (i, m)).mean() for m in range(4)] for n in range(4)] for i in every
    ]
    places = [linear_sum_assignment(each, maximize=True)[1] for each in scores]
    stability, quality = [], []
    for n in range(4):
        cluster = [(i, places[i][n]) for i in every]
        outside = [each for each in itertools.product(every, range(4)) if each not in cluster]
        stability.append(np.mean([alike((best, n), m) for m in cluster if m[0] != best], axis=0))
        within = np.mean([alike(*pair) for pair in itertools.permutations(cluster, 2)])
        quality.append(within - np.mean([alike(a, b) for a in cluster for b in outside]))
    return means, best, np.transpose(stability), quality


@given(seeds)
def test_consistency_is_its_definition_in_both_libraries(seed):
    runs = noisy_runs(seed)
    means, best, stability, quality = by_loops(runs)
    with precise():
        for found in (consistency.measure(runs, NUMPY), traced_consistency(runs)):
            np.testing.assert_allclose(found.cross_joint_isi, means, atol=1e-10)
            np.testing.assert_allclose(found.subject_stability, stability, atol=1e-10)
            np.testing.assert_allclose(found.stability, stability.mean(axis=0), atol=1e-10)
            np.testing.assert_allclose(found.quality_index, quality, atol=1e-10)
            assert found.best_index == best


def test_a_failed_run_is_left_out_and_never_chosen(x64):
    runs = noisy_runs(0)
    means, best, stability, quality = by_loops(runs[1:])
    runs[0, 1, 2, 3] = np.nan
    for found in (consistency.measure(runs, NUMPY), traced_consistency(runs)):
        np.testing.assert_allclose(found.cross_joint_isi, [np.nan, *means], atol=1e-10)
        np.testing.assert_allclose(found.subject_stability, stability, atol=1e-10)
        np.testing.assert_allclose(found.quality_index, quality, atol=1e-10)
        assert found.best_index == best + 1
    only_last = np.array([False, True, True, False])
    assert jax.jit(pure.most_consistent_run)(runs, only_last) == 3


def test_the_measures_take_leading_axes(x64):
    rng, studies = np.random.default_rng(0), np.stack([noisy_runs(1), noisy_runs(2)])
    mixing, (sources, found) = rng.normal(size=(3, 4, 4)), rng.normal(size=(2, 2, 3, 4, 50))

    @jax.jit
    def measures(studies, found):
        return (
            pure.isi(studies),
            pure.joint_isi(studies, mixing),
            pure.cross_joint_isi(studies),
            pure.most_consistent_run(studies),
            pure.similarity_factor(sources[0], found, 2),
        )

    crossed = [civa_jax.cross_joint_isi(runs) for runs in studies]
    expected = (
        np.vectorize(civa_jax.isi, signature="(n,n)->()")(studies),
        [[civa_jax.joint_isi(run, mixing) for run in runs] for runs in studies],
        crossed,
        np.argmin(crossed, axis=1),
        [civa_jax.similarity_factor(sources[0], each, 2) for each in found],
    )
    for value, right in zip(measures(studies, found), expected, strict=True):
        assert value.shape == np.shape(right)
        np.testing.assert_allclose(value, right, atol=1e-10)


def test_the_keyed_simulator_has_the_papers_covariances(data):
    phi = np.array([[0.3, 0.5, 0.7, 0.9], [0.9, 0.1, 0.2, 0.4]], "float32")
    references = np.tile(data.references, 10)

    def draw(seed, phi):
        return pure.simulate_hybrid(seed, references, n_subjects=3, phi=phi, mu0=0.1, mu1=0.4)

    drawn = jax.tree.map(np.asarray, jax.jit(jax.vmap(draw))(np.arange(2), phi))
    np.testing.assert_allclose(drawn.x, drawn.mixing @ drawn.sources, atol=1e-4)
    for sources, share in zip(drawn.sources, phi, strict=True):
        between_subjects = (sources[0] * sources[1]).mean(axis=-1)
        np.testing.assert_allclose(between_subjects, 1 - share + 0.4 * share, atol=0.03)
        with_references = (sources[2] * references).mean(axis=-1)
        np.testing.assert_allclose(with_references, np.sqrt(1 - share), atol=0.03)
        noise = (sources[0] - np.sqrt(1 - share)[:, None] * references) / np.sqrt(share)[:, None]
        np.testing.assert_allclose(np.cov(noise), 0.1 + 0.9 * np.eye(4), atol=0.03)
    assert abs(drawn.mixing[0] - drawn.mixing[1]).max() > 1


EYES = np.tile(np.eye(4), (7, 1, 1))
SEVERAL, TERM = np.stack([EYES] * 7), pure.tf_civa()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: pure.iva_cost(SEVERAL, m), r"must be \(K, N, N\).*jax.vmap"),
        (lambda m: pure.term_value(SEVERAL, m, TERM), "jax.vmap"),
        (lambda m: pure.solve(SEVERAL, m, TERM), "jax.vmap"),
        (lambda m: pure.random_start(0, m._replace(whitening=SEVERAL)), "moments.whitening has"),
        (lambda m: pure.step(pure.State(SEVERAL, None, None, 0, 0), m, TERM), "state.demixing"),
        (lambda m: pure.compute_moments(np.ones((2, 3, 4, 50))), "jax.vmap"),
        (lambda m: pure.joint_isi(EYES[0], EYES[0]), r"must be \(..., K, N, N\)"),
        (lambda m: pure.isi(np.ones((2, 3))), "N ≥ 2"),
        (lambda m: pure.cross_joint_isi(EYES), "runs, K, N, N"),
        (lambda m: pure.most_consistent_run(EYES[None]), "at least two runs"),
        (lambda m: pure.consistency(SEVERAL, np.zeros(7, int)), "a boolean for each"),
        (lambda m: pure.similarity_factor(np.ones((2, 3, 9)), np.ones((2, 2, 9))), "the same"),
        (lambda m: pure.simulate_hybrid(0, n_components=3, n_voxels=9, phi=2.0), "phi must"),
        (lambda m: pure.simulate_gaussian(0, difficulty=1.5), "from 0 to 1"),
        (lambda m: pure.compute_moments(np.ones((2, 3, 9), complex)), "x is complex"),
        (lambda m: pure.compute_moments(EYES, 1j * EYES[0]), "references is complex"),
        (lambda m: pure.solve(1j * EYES, m, TERM), "demixing is complex"),
        (lambda m: pure.iva_cost(EYES, m._replace(cross=1j * m.cross)), "moments is complex"),
        (lambda m: pure.joint_isi(EYES, 1j * EYES), "mixing is complex"),
    ],
)
def test_what_would_be_wrong_is_refused_while_tracing(moments, call, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(lambda: call(moments))


@pytest.mark.parametrize("rank", [None, pytest.param(6, marks=pytest.mark.example)])
def test_every_product_of_a_study_and_its_derivative_is_in_full_precision(rank):
    def score(phi):
        data = pure.simulate_hybrid(0, n_subjects=3, n_components=3, n_voxels=50, phi=phi)
        moments = pure.compute_moments(data.x, data.references[:2], rank=rank)
        start = pure.reference_start(0, moments) + pure.mcca_start(0, moments)
        solution = pure.solve(start, moments, TERM, pure.QuasiNewton())
        estimate = pure.Estimate(solution.state.demixing, moments)
        runs = jnp.stack([start, estimate.white_demixing])
        return (
            pure.joint_isi(estimate.demixing, data.mixing)
            + estimate.mixing.sum()
            + estimate.correlations.sum()
            + pure.consistency(runs).quality_index.sum()
        )

    steps = equations(jax.make_jaxpr(jax.grad(score))(0.5))
    precisions = [str(s.params["precision"]) for s in steps if s.primitive.name == "dot_general"]
    assert len(precisions) > 100
    assert [each for each in precisions if each.count("HIGHEST") != 2] == []


def test_it_imports_without_the_other_packages_and_says_what_does_not():
    absent = "psutil isal platformdirs tqdm threadpoolctl pandas matplotlib sklearn nibabel"
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent.split()}))\n"
        "from civa_jax import pure; print(pure.tf_civa()); import civa_jax; civa_jax.fit"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=100, cwd=ROOT
    )
    assert done.stdout == "tf-civa(lam=1)\n"
    assert "Only civa_jax.pure works without it" in done.stderr


@pytest.mark.example
@pytest.mark.parametrize("solver", ["sweep", "quasi-newton"])
def test_a_study_maps_over_lambdas_data_and_seeds(x64, solver):
    """The axes differ in length, since XLA has failed on some nested maps only then."""

    def study(key, lam):
        data = pure.simulate_hybrid(key, n_subjects=6, n_components=5, n_voxels=500)
        moments = pure.compute_moments(data.x, data.references[:3])

        def run(seed):
            start = pure.random_start(seed, moments)
            return pure.solve(start, moments, pure.tf_civa(lam), solver, 3).state.demixing

        runs = jax.vmap(run)(jnp.arange(4))
        return runs, pure.consistency(runs), pure.joint_isi(runs @ moments.whitening, data.mixing)

    mapped = jax.jit(jax.vmap(jax.vmap(study, (0, None)), (None, 0)))
    everything = mapped(np.arange(3), np.array([1.0, 4.0]))
    one = jax.tree.map(lambda each: each[1, 2], everything)
    chex.assert_trees_all_close(one, jax.jit(study)(2, 4.0), atol=1e-7)
