import jax.numpy as jnp
import numpy as np
import pytest

import civa_jax
from civa_jax import fit, fit_grid, fit_runs, term
from civa_jax._support import memory
from civa_jax.fitting.engine import scheduling


def test_the_best_run_is_the_most_consistent(moments):
    runs = fit_runs(moments, method="pt-civa", n_runs=5, seed=3)
    assert runs.demixing.shape == (5, 7, 4, 4)
    assert [run.seed for run in runs] == [3, 4, 5, 6, 7]
    expected = [
        np.mean(
            [civa_jax.joint_isi(other.demixing, run.mixing) for other in runs if other is not run]
        )
        for run in runs
    ]
    np.testing.assert_allclose(runs.cross_joint_isi, expected, atol=1e-10)
    assert runs.best is runs[int(np.argmin(expected))]


def test_stability_is_the_correlation_of_matched_sources(data, moments):
    with pytest.warns(civa_jax.ConvergenceWarning, match="2 of 2 runs"):
        runs = fit_runs(moments, n_runs=2, max_iter=60)
    one, other = (run.sources(data.x) for run in runs)
    np.testing.assert_allclose(runs.stability, np.abs((one * other).mean(-1)).mean(0), atol=1e-9)
    np.testing.assert_allclose(runs.subject_stability, np.abs((one * other).mean(-1)), atol=1e-9)


def test_a_seed_does_not_depend_on_its_batch(moments):
    many = fit_runs(moments, method="ar-civa", n_runs=11)
    few = fit_runs(moments, method="ar-civa", n_runs=2, seed=7)
    np.testing.assert_array_equal(few.demixing, many.demixing[7:9])
    with pytest.warns(civa_jax.ConvergenceWarning):
        wide, alone = (
            fit_runs(moments, n_runs=4, batch_size=3, max_iter=8),
            fit(moments, seed=3, max_iter=8),
        )
    np.testing.assert_allclose(wide[3].demixing, alone.demixing, atol=1e-8)


def test_a_grid_compiles_once_and_equals_single_fits(moments, compiled):
    def pull(estimate, weight):
        return -weight * (estimate.similarities**2).sum()

    def grid(weights, n_runs):
        return fit_grid(moments, None, [term(pull, weight=each) for each in weights], n_runs)

    grid([1.0, 2.0], 1)
    compiled.clear()
    larger = grid([0.5, 1.5, 3.0, 4.0, 6.0], 4)
    assert compiled == []
    assert [runs.settings for runs in larger[:2]] == [{"weight": 0.5}, {"weight": 1.5}]
    assert "pull(weight=1.5)" in repr(larger[1])
    assert "<td>pull(weight=6)</td><td>4 of 4</td>" in larger._repr_html_()
    alone = fit(moments, method=term(pull, weight=3.0), seed=1)
    assert larger[2][1].cost == pytest.approx(alone.cost, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*lost its reference")  # as so weak a constraint may
def test_a_grid_keeps_its_order_across_kinds_of_term(moments):
    methods = [civa_jax.civa_fixed(0.2), "tf-civa", civa_jax.civa_fixed(0.6, gamma=5)]
    low, tf, high = (runs.best for runs in fit_grid(moments, None, methods))
    assert (low.method, tf.method) == ("civa-fixed", "tf-civa")
    assert low.similarities.min() > 0.19
    assert high.similarities[:, :2].min() > 0.59


def test_one_failed_run_is_flagged_and_left_out(moments):
    def trap(estimate, first):
        return jnp.where(first > 0.99, jnp.nan, 0) * estimate.similarities.sum()

    method = civa_jax.tf_civa() + term(
        trap, init=lambda e: e.white_demixing[0, 0, 0], update=lambda e, s: s
    )
    starts = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 7, 4, 4)))[0]
    starts[0] = np.eye(4)
    with pytest.warns(civa_jax.ConvergenceWarning, match=r"1 of 3 runs.*seeds \[0\]\) failed"):
        runs = fit_runs(moments, None, method, 3, init=starts @ moments.whitening)
    assert runs.failed.tolist() == [True, False, False]
    assert runs.converged.tolist() == [False, True, True]
    assert runs.best_index != 0
    assert np.isfinite(runs.stability).all()


def test_a_failed_fit_raises(moments):
    with pytest.raises(civa_jax.SolverError, match="non-finite"):
        fit(moments._replace(cross=moments.cross * np.nan))


def test_equal_starts_warn(moments):
    with pytest.warns(civa_jax.CivaWarning, match="same start"):
        fit_runs(moments, n_runs=2, init=moments.whitening)


def test_batches_shrink_to_the_memory(moments, monkeypatch):
    room = moments.cross.nbytes + 2 * 3 * memory.run_bytes(7, 4)
    monkeypatch.setattr(memory, "memory_limit", lambda: room)
    options = {"batch_size": None, "mesh": None, "spread": False, "concurrent": True}
    schedule = scheduling.plan_schedule(moments, 100, 10, **options)
    assert (schedule.width, schedule.workers) == (3, 1)
