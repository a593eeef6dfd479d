"""What users pickled with each release opens, and works."""

import importlib
import inspect
import lzma
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import civa_jax
from civa_jax import fmri, pure
from civa_jax._moved import MOVED
from civa_jax.fmri.results.layout import MEAN_MAPS
from tests.conftest import ROOT

SAMPLES = ROOT / "tests/data/pickles"


@pytest.fixture(scope="module", params=["0.1.0", "0.2.0", "0.3.0"])
def kept(request):
    with lzma.open(SAMPLES / f"{request.param}.pickle.xz") as file:
        return pickle.load(file)


def test_every_public_name_is_todays(kept):
    assert len(kept["names"]) > 70
    for (module, name), found in kept["names"].items():
        todays = getattr(importlib.import_module(module), name)
        assert inspect.unwrap(found) is inspect.unwrap(todays)


@pytest.mark.filterwarnings("ignore::civa_jax.ConvergenceWarning")
def test_terms_and_moments_give_the_costs_that_were_kept(kept, x64):
    moments, old = kept["moments"], kept["results"][4]
    white = old.demixing @ np.linalg.inv(moments.whitening)
    assert float(pure.objective(white, moments, kept["terms"][4])) == pytest.approx(old.cost, 1e-10)
    both = kept["terms"][5], civa_jax.tf_civa() + 0.5 * civa_jax.ar_civa()
    one, other = (civa_jax.fit(moments, method=term, max_iter=5) for term in both)
    np.testing.assert_array_equal(one.cost_history, other.cost_history)


def test_results_can_be_read_saved_and_continued(kept, tmp_path):
    best, data = kept["grid"][0].best, kept["data"]
    np.testing.assert_allclose(best.sources(data.x).std(axis=-1), 1, rtol=1e-6)
    assert (best.history, best.method) == ({}, "tf-civa")
    assert "converged" in kept["grid"][0]._repr_html_()
    best.save(tmp_path / "best.npz")
    again = civa_jax.fit(
        kept["moments"], method=kept["terms"][4], init=civa_jax.load(tmp_path / "best.npz")
    )
    assert again.cost == pytest.approx(best.cost, abs=1e-3)
    assert kept["path"].best in (1, 10)
    assert str(kept["report"]).startswith("tf-civa works")


def test_solvers_go_on_from_their_states(kept, x64):
    for solver, solution in zip(kept["solvers"], kept["solutions"], strict=True):
        state = jax.device_put(solution.state)
        state, info = jax.jit(pure.step)(state, kept["moments"], kept["terms"][4], solver)
        assert state.n_iter == 3
        assert float(info.cost) == pytest.approx(solution.cost)


def test_studies_read_their_folders(kept, monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    for study, networks in zip(kept["studies"], kept["networks"], strict=True):
        fresh = fmri.load_study(study.folder)
        assert study.networks == networks
        assert study.fnc().equals(fresh.fnc())
        np.testing.assert_array_equal(study.values(MEAN_MAPS), fresh.values(MEAN_MAPS))
        study.space.save(tmp_path / "again", study.values(MEAN_MAPS), study.names)
        assert (tmp_path / study.kind.files("again")[0]).stat().st_size


def test_a_series_fit_is_applied():
    with lzma.open(SAMPLES / "0.2.0.pickle.xz") as file:
        kept = pickle.load(file)
    fitted, scans = kept["series"], kept["scans"]
    new = fitted.apply(scans.series)
    assert np.corrcoef(new.maps[0, 0], fitted.maps[0, 0])[0, 1] > 0.7


def test_an_estimator_transforms_as_it_did():
    with lzma.open(SAMPLES / "0.3.0.pickle.xz") as file:
        kept = pickle.load(file)
    step, series, features = kept["estimator"]
    np.testing.assert_allclose(step.transform(series), features, atol=1e-8)
    np.testing.assert_allclose(kept["dynamics"].share.sum(axis=1), 1)
    assert (kept["f_test"].df_term, kept["f_test"].t) == (2, None)


@pytest.mark.parametrize(
    "name", ["cifti._write", "hemispheres._write", "dense.DenseGrid", "meshes.Meshes"]
)
def test_what_a_study_of_surfaces_holds_is_found(name):
    module, _, own = name.partition(".")
    assert pickle.loads(f"cciva_jax.fmri.spaces.{module}\n{own}\n.".encode()).__name__ == own


def test_old_names_lead_somewhere_and_hide_nothing():
    for old, new in MOVED.items():
        assert importlib.import_module(f"civa_jax.{new}").__file__
        place = ROOT / "civa_jax" / old.replace(".", "/")
        assert not place.with_suffix(".py").exists()
        assert not (place / "__init__.py").exists()


def test_a_process_that_has_imported_nothing_opens_them():
    code = f"import lzma, pickle; pickle.load(lzma.open({str(SAMPLES / '0.1.0.pickle.xz')!r}))"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, cwd=ROOT)
