"""Comparisons as tables and figures, against single fits and the measures on the voxels."""

import dataclasses

import numpy as np
import optax
import pandas as pd
import pytest

import civa_jax
from civa_jax import CivaWarning, ConvergenceWarning, InputError, fit_simulations, plots, tf_civa

SIZES = {"n_subjects": 7, "n_components": 4, "n_voxels": 3000}


@pytest.fixture(scope="module")
def table():
    methods = {"weak": tf_civa(0.3), "ar": {"method": "ar-civa"}}
    sizes = SIZES | {"mu1": [0.2, 0.5], "n_references": 3}
    return fit_simulations(methods, sizes, n_runs=2, n_datasets=2, seed=5)


def test_a_row_is_the_fit_that_it_names_scored_on_the_voxels(table):
    assert len(table) == 2 * 2 * 2 * 2
    rows = table.query("method == 'ar' and mu1 == 0.5")
    assert rows[["dataset", "seed"]].to_numpy().tolist() == [[0, 5], [0, 6], [1, 7], [1, 8]]
    gains = []
    for dataset, own in rows.groupby("dataset"):
        data = civa_jax.simulate_hybrid(**SIZES, mu1=0.5, seed=5 + dataset)
        moments = civa_jax.prepare(data.x, data.references)
        moments = moments._replace(reference=moments.reference[:, :3])
        runs = civa_jax.fit_runs(moments, None, "ar-civa", 2, own["seed"].min())
        gains.append(runs[1].demixing @ data.mixing)
        expected = {
            "joint_isi": [civa_jax.joint_isi(run.demixing, data.mixing) for run in runs],
            "similarity_factor": [
                civa_jax.similarity_factor(data.sources, run.sources(data.x), 3) for run in runs
            ],
            "cross_joint_isi": civa_jax.cross_joint_isi(runs.demixing),
            "n_iter": [run.n_iter for run in runs],
            "is_best": [run is runs.best for run in runs],
        }
        for column, values in expected.items():
            np.testing.assert_allclose(own[column], values, rtol=1e-7)
            np.testing.assert_allclose(runs.to_frame(data)[column], values, rtol=1e-7)
    np.testing.assert_allclose(
        rows["cross_dataset_isi"][1::2], civa_jax.cross_joint_isi(gains), 1e-4
    )
    assert (table["seconds"] > 0).all()


def test_the_figure_has_each_methods_mean_and_spread(table):
    figure = plots.plot_scores(table)
    assert len(figure.axes) == 5
    line, _, (bars,) = figure.axes[0].containers[1]
    values = table.query("method == 'ar'").groupby("mu1")["joint_isi"]
    np.testing.assert_allclose(line.get_xydata(), values.mean().reset_index())
    np.testing.assert_allclose([np.ptp(bar[:, 1]) for bar in bars.get_segments()], 2 * values.std())


def test_every_line_is_drawn_in_its_own_look_and_under_its_own_name():
    names = ["_mine", "$x^$", *(f"λ = {lam}" for lam in range(30))]
    rows = [{"K": k, "method": name, "joint_isi": k} for name in names for k in (5, 10, 20)]
    figure = plots.plot_scores(pd.DataFrame(rows))
    figure.draw_without_rendering()
    looks = {(each[0].get_color(), each[0].get_marker()) for each in figure.axes[0].containers}
    shown = [text.get_text().strip().replace("\\", "") for text in figure.legends[0].get_texts()]
    assert (len(looks), shown, figure.axes[0].get_xscale()) == (32, names, "log")


def test_a_figure_hides_no_second_size_and_no_failure(table):
    two = pd.concat([table, table.assign(n_voxels=9)])
    with pytest.raises(InputError, match="mu1 varies too"):
        plots.plot_scores(two)
    with pytest.raises(InputError, match="no column 'isi'"):
        plots.plot_scores(table, scores=["isi"])
    failed = table.assign(status=["failed", *table["status"][1:]])
    assert "weak (1 failed)" in plots.plot_scores(failed).legends[0].get_texts()[0].get_text()


def test_a_grids_table_has_its_numbers_and_tells_equal_names_apart(data, moments):
    grid = civa_jax.fit_grid(moments, None, [tf_civa(1), tf_civa(3), tf_civa(3), "ar-civa"], 2)
    frame = grid.to_frame(data)
    assert frame["method"][::2].tolist() == ["tf-civa", "tf-civa", "tf-civa #2", "ar-civa"]
    np.testing.assert_array_equal(frame["lam"][::2], [1, 3, 3, np.nan])
    axes = plots.plot_scores(frame).axes[0]
    assert axes.get_xlabel() == "λ"
    assert axes.lines[-1].get_ydata()[0] == pytest.approx(frame["joint_isi"][6:].mean())
    assert "joint_isi" not in grid.to_frame()
    with pytest.warns(CivaWarning, match="the simulation that was fitted"):
        grid.to_frame(civa_jax.simulate_hybrid(**SIZES, seed=1))
    with pytest.raises(InputError, match="Give the simulation that was fitted"):
        grid.to_frame(dataclasses.replace(data, sources=data.sources[1:], mixing=data.mixing[1:]))
    with pytest.raises(InputError, match="must be a civa_jax.Simulation"):
        grid.to_frame(data.mixing)


@pytest.mark.example
def test_a_methods_row_in_a_grid_is_what_it_gets_alone(moments):
    mine = tf_civa() + civa_jax.constraint(lambda estimate: estimate.similarities - 0.3)
    grid = civa_jax.fit_grid(moments, None, [mine, "tf-civa"], n_runs=2)
    assert [runs[0].stopped_by for runs in grid] == ["gradient", "change"]
    alone = civa_jax.fit_runs(moments, method=mine, n_runs=2)
    np.testing.assert_array_equal(grid[0].demixing, alone.demixing)


@pytest.mark.example
def test_a_cache_serves_the_same_term_and_not_an_edited_one_of_its_name(tmp_path):
    def study(power):
        def mine(estimate):
            return -(estimate.similarities**power).sum()

        options = {"solver": "quasi-newton", "init": "references", "cache": tmp_path}
        return fit_simulations({"mine": mine}, SIZES, n_runs=1, **options)

    first, edited = study(2), study(4)
    assert abs(first["cost"][0] - edited["cost"][0]) > 1
    pd.testing.assert_frame_equal(study(2), first, check_exact=True)  # the seconds too


@pytest.mark.example
def test_a_term_can_hold_its_data_and_a_failing_one_ends_no_study():
    methods = [{"term_for": lambda data: tf_civa(len(data.references))}, "iva-g"]
    with pytest.warns(ConvergenceWarning) as seen:
        table = fit_simulations(methods, SIZES | {"n_references": [2, 4]}, n_runs=1, max_iter=3)
    assert [str(each.message)[:40] for each in seen] == [
        "<lambda> had trouble on 2 of 2 data sets",
        "iva-g had trouble on 2 of 2 data sets; s",
    ]
    data = civa_jax.simulate_hybrid(**SIZES)
    with pytest.warns(ConvergenceWarning):
        alone = civa_jax.fit(data.x, data.references[:2], tf_civa(2), max_iter=3)
    assert table["cost"][0] == pytest.approx(alone.cost)
    with pytest.warns(ConvergenceWarning, match="diverges had trouble.*non-finite"):
        table = fit_simulations(
            {"diverges": {"solver": optax.sgd(np.inf)}, "sound": "tf-civa"}, SIZES, n_runs=1
        )
    assert table["status"].tolist() == ["failed", "converged"]
    assert table["joint_isi"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("tf-civa",), "a list of methods"),
        ((["tf-civa", "tf_civa"],), "use one of"),
        (([{"method": "iva-g", "term_for": len}],), "takes the place of method"),
        ((["iva-g"], {"subjects": [3]}), "unexpected keyword argument 'subjects'"),
        ((["iva-g"], {"n_subjects": [3, 3]}), "different ones"),
        ((["iva-g"], [3, 4]), "give a dictionary"),
        ((["iva-g"], SIZES | {"n_references": 5}), "n_references is 5"),
    ],
)
def test_a_faulty_study_is_refused_before_any_fit(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_simulations(*arguments)
