"""The sweep against the authors' numbers and against a literal loop of the paper."""

import nibabel as nib
import numpy as np
import pytest

import civa_jax
from tests.core import paper

METHODS = ["iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa"]
AUTHORS = {"iva": "iva-g", "tf": "tf-civa", "ar": "ar-civa"}


@pytest.mark.parametrize("sweeps", [1, 8])
@pytest.mark.parametrize("key", AUTHORS)
def test_first_sweeps_match_the_authors(authors, key, sweeps):
    with pytest.warns(civa_jax.ConvergenceWarning, match="max_iter"):
        result = civa_jax.fit(
            authors["x"], authors["references"], AUTHORS[key], init=authors["init"], max_iter=sweeps
        )
    assert (result.converged, result.n_iter) == (False, sweeps)
    paper.assert_same_rows(result.demixing, authors[f"{key}_{sweeps}"], 1e-6)
    np.testing.assert_allclose(result.cost_history, authors[f"{key}_cost"][:sweeps], atol=1e-6)


# In 600 voxels, the authors' IVA-G ends at a joint-ISI of 0.13 too.
@pytest.mark.filterwarnings("ignore:iva-g found sources that are unidentifiable")
@pytest.mark.parametrize("key", AUTHORS)
@pytest.mark.example
def test_finished_runs_match_the_authors(authors, key):
    result = civa_jax.fit(authors["x"], authors["references"], AUTHORS[key], init=authors["init"])
    theirs = authors[f"{key}_final"]
    assert result.iva_cost == pytest.approx(paper.iva_cost(theirs, authors["x"]), abs=0.02)
    ours, theirs = (civa_jax.joint_isi(w, authors["mixing"]) for w in (result.demixing, theirs))
    assert ours == pytest.approx(theirs, abs=0.01)


@pytest.mark.filterwarnings("ignore::civa_jax.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_matches_the_literal_loop(method):
    # Ten subjects fill one block of the sweep's delayed updates and begin another.
    data = civa_jax.simulate_hybrid(n_subjects=10, n_components=4, n_voxels=1000)
    white = civa_jax.prepare(data.x).whitening @ (data.x - data.x.mean(axis=-1, keepdims=True))
    # The first sweeps amplify errors a million times, so the data must be white to rounding.
    white = civa_jax.prepare(white).whitening @ white
    start = np.linalg.qr(np.random.default_rng(1).standard_normal((10, 4, 4)))[0]
    expected, costs = paper.run(white, data.references[:3], start, method, 8)
    result = civa_jax.fit(white, data.references[:3], method, init=start, max_iter=8)
    paper.assert_same_rows(result.demixing, expected, 1e-7)
    np.testing.assert_allclose(result.cost_history, costs, atol=1e-7)


@pytest.mark.example
def test_the_new_methods_lead_on_the_papers_simulation(shared):
    inside = nib.load(shared / "templates/ica36_3mm_mask.nii.gz").get_fdata() > 0
    maps = nib.load(shared / "templates/ica36_3mm.nii.gz").get_fdata()[inside].T[:20]
    voxels = np.linspace(0, maps.shape[1] - 1, 58_515).astype(int)
    data = civa_jax.simulate_hybrid(maps[:, voxels], n_subjects=20)
    moments = civa_jax.prepare(data.x, data.references)
    # The paper's point: one fixed threshold is too high for the networks that vary most.
    with (
        pytest.warns(civa_jax.ConvergenceWarning, match="^iva-g .* unidentifiable"),
        pytest.warns(civa_jax.ConvergenceWarning, match="^civa-fixed .* below their threshold"),
    ):
        results = [civa_jax.fit(moments, method=method) for method in METHODS]
    *others, ar, tf = (civa_jax.joint_isi(each.demixing, data.mixing) for each in results)
    assert tf < 0.015
    assert ar < 0.025
    assert max(tf, ar) < min(others)
    fast = civa_jax.fit(moments, solver="quasi-newton", init="references")
    assert fast.n_iter <= 20
    assert fast.cost <= results[-1].cost + 0.01
    fewer = moments._replace(reference=moments.reference[:, :13])
    assert civa_jax.fit(fewer, solver="quasi-newton", init="references").n_iter <= 120
