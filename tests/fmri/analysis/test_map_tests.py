"""Permutations of maps, their clusters, and what their files say of themselves."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from civa_jax import CivaWarning, InputError, fmri
from civa_jax.fmri.designs.any_design import design_model
from civa_jax.fmri.designs.permutation import family_wise
from civa_jax.fmri.spaces.volume import Volume, VoxelGrid
from tests.conftest import ROOT
from tests.fmri.cohort import AFFINE, IDS, INSIDE, maps_as_tested
from tests.fmri.designs.test_designs import stored

SPACE = Volume(VoxelGrid.of(INSIDE.shape, np.eye(4), 2), INSIDE)


def literal_tfce(values):
    volume, total = np.zeros(INSIDE.shape), np.zeros(INSIDE.shape)
    volume[INSIDE] = values
    for height in np.arange(1, 251) / 10:
        for labels, _ in map(ndimage.label, (volume >= height, volume <= -height)):
            total += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * height**2 / 10
    return total[INSIDE]


@given(st.integers(0, 2**31), st.sampled_from([0, 1]), st.sampled_from([0.01, 1, 20]))
def test_enhancement_is_the_sum_over_heights(seed, smoothing, scale):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=INSIDE.shape), smoothing
    )
    values = scale * noise[INSIDE] / noise.std()
    (found,) = SPACE.neighbourhood.enhanced(values[None])
    np.testing.assert_allclose(found, literal_tfce(values), rtol=1e-4)


@pytest.mark.example
def test_enhancement_keeps_the_error_rate_and_finds_a_wide_weak_effect():
    rng, model = (
        np.random.default_rng(0),
        design_model({"arm": [*"ab"] * 8}, "arm", None, False, True),
    )
    effect = np.outer([1.0, 0] * 8, np.argwhere(INSIDE)[:, 0] < 4)
    counts = []
    for _ in range(100):
        noise = rng.standard_normal((16, SPACE.size))
        cases = (
            (noise, SPACE.neighbourhood.enhanced),
            (noise + effect, SPACE.neighbourhood.enhanced),
            (noise + effect, None),
        )
        counts.append(
            [
                (family_wise(values, model, 39, enhance, "f4") <= 0.05).sum()
                for values, enhance in cases
            ]
        )
    by_chance, enhanced, plain = np.transpose(counts)
    assert 0 < (by_chance > 0).sum() <= 13
    assert enhanced.mean() > 3 * plain.mean()


def test_the_command_permutes_each_map_and_lists_its_clusters(clean, tmp_path, no_figures):
    folder = shutil.copytree(clean.folder, tmp_path / "study")
    study = fmri.report_study(folder, group="group", pooled=True, map_permutations=200, alpha=0.9)
    maps, p = maps_as_tested(study, IDS), stored(study, "difference_fwe")
    for index in range(5):
        expected = fmri.design_test(
            maps[..., index], {"g": [*"ba"] * 3}, "g", pooled=True, permutations=200
        )
        np.testing.assert_allclose(p[:, index], expected.p_fwe, atol=1e-6)

    peaks = pd.read_csv(folder / "group/difference_peaks.tsv", sep="\t")
    t, fwe = (nib.load(folder / f"group/difference_{name}_maps.nii.gz") for name in ("t", "fwe"))
    expected = []
    for index, name in enumerate(study.names):
        own, is_found = t.get_fdata()[..., index], fwe.get_fdata()[..., index] < 0.9
        for labels, count in (ndimage.label(is_found & side) for side in (own > 0, own < 0)):
            for label in range(1, count + 1):
                at = ndimage.maximum_position(np.abs(own), labels, label)
                expected.append(
                    (name, (labels == label).sum(), *nib.affines.apply_affine(AFFINE, at))
                )
    assert (
        sorted(peaks[["component", "size", *"xyz"]].itertuples(index=False))
        == sorted(expected)
        != []
    )

    assert t.header.get_intent()[:2] == ("t test", (4,))
    assert study.t_maps.header.get_intent()[:2] == ("t test", (5,))
    assert (
        nib.load(clean.folder / "group/difference_t_maps.nii.gz").header.get_intent()[0] == "none"
    )
    study = fmri.report_study(folder, design="age", map_permutations=0)
    assert nib.load(folder / "group/design_f_maps.nii.gz").header.get_intent()[:2] == (
        "f test",
        (1, 4),
    )
    assert not list(folder.glob("group/*fwe*"))


def test_parcels_are_named_and_have_no_neighbours(tmp_path, no_figures):
    folder = shutil.copytree(ROOT / "tests/data/parcels-v2", tmp_path / "study")
    with pytest.warns(CivaWarning, match="--tfce needs neighbours"):
        study = fmri.report_study(folder, map_permutations=30, tfce=True, alpha=0.9)
    peaks = pd.read_csv(folder / "group/association_peaks.tsv", sep="\t", dtype={"parcel": str})
    t = pd.read_csv(folder / "group/association_t_maps.tsv", sep="\t")
    at_peaks = [
        t[parcel].iloc[study.names.index(name)]
        for name, parcel in peaks[["component", "parcel"]].to_numpy()
    ]
    np.testing.assert_allclose(peaks["t"], at_peaks, rtol=1e-5)
    assert {*peaks["size"]} == {1}
    with pytest.warns(CivaWarning, match="--tfce needs neighbours"):
        assert fmri.report_study(folder, map_permutations=40).analysis_record.settings.tfce
    with pytest.raises(InputError, match="--tfce is an option of --map-permutations"):
        fmri.report_study(folder, map_permutations=0, tfce=True)


def test_a_stored_pooled_fit_is_tested_before_pooling(tmp_path, no_figures):
    folder = shutil.copytree(ROOT / "tests/data/study-v4-own-maps", tmp_path / "study")
    study = fmri.load_study(folder)
    before, maps = stored(study, "difference_t"), maps_as_tested(study, study.ids)
    np.testing.assert_allclose(before, fmri.group_test(maps, [*"ba"] * 2).t, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(stored(fmri.report_study(study), "difference_t"), before, 1e-3, 1e-3)
    path = folder / "subjects/sub-03/sub-03_own_maps.npy"
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(InputError, match=r"sub-03_own_maps\.npy is damaged"):
        fmri.report_study(study)
