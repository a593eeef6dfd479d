"""Groups that differ in how they were scanned, and scans that belong to somebody else."""

import types

import numpy as np
import pandas as pd
import pytest

import civa_jax
from civa_jax import CivaWarning, InputError, fmri
from civa_jax.fmri.results.mismatches import MismatchCheck
from civa_jax.series.pooling import training_scans
from civa_jax.series.saturation import Saturation
from experiments.helpers import unlike_groups
from tests.fmri.cohort import IDS, INSIDE, image, save, simulate
from tests.fmri.designs.test_designs import z_of

WITHOUT_SOLVER = {"maps": "dual-regression", "solver": None, "init": None}


def unlike(difference, index):
    """Return a scan. The odd ones are the group a."""
    is_changed = index % 2
    values = simulate(index, 40 + index + 40 * (is_changed and difference == "kept"))[0]
    if is_changed and difference == "censored":
        values[..., 5 : 35 + index : 9] = 0
    if is_changed and difference == "noise":
        values += np.random.default_rng(index).normal(0, 15, values.shape) * INSIDE[..., None]
    return image(values, tr=1.5 if is_changed and difference == "tr" else 2.0)


@pytest.mark.parametrize(
    "difference",
    [
        "kept",
        *(pytest.param(each, marks=pytest.mark.example) for each in ("censored", "noise", "tr")),
    ],
)
def test_the_property_that_goes_with_a_group_is_named(fit, cohort, tmp_path, difference):
    scans = [save(unlike(difference, k), tmp_path / f"{who}_bold.nii") for k, who in enumerate(IDS)]
    with pytest.warns(CivaWarning) as caught:
        study = fit(scans=scans, participants=cohort.participants, group="group", **WITHOUT_SOLVER)
    assert any(f"Name {difference} as a covariate" in str(each.message) for each in caught)
    assert difference in study.analysis_record.group_test.confounded
    assert ("noise" in study.analysis_record.group_test.confounded) == (difference == "noise")
    own = pd.read_csv(study.folder / "group/scans.tsv", sep="\t")[difference]
    row = pd.read_csv(study.folder / "group/scans_difference.tsv", sep="\t", index_col=0).loc[
        difference
    ]
    np.testing.assert_allclose(row[["mean_a", "mean_b"]], [own[1::2].mean(), own[::2].mean()])
    if difference in ("kept", "noise"):
        study = fmri.report_study(study, group="group", covariates=[difference])
        assert difference not in study.analysis_record.group_test.confounded
        expected = fmri.group_test(z_of(study, IDS), [*"ba"] * 3, covariates=own.to_frame())
        np.testing.assert_allclose(study.fnc_difference["t"], expected.t, rtol=1e-5)


def test_a_fit_is_not_lost_to_a_test_that_only_it_could_check(fit, cohort, tmp_path):
    options = {"variable": "censored", **WITHOUT_SOLVER}
    assert "one with censored" in fmri.dry_run(out=tmp_path / "dry", **cohort.options(**options))
    with pytest.warns(CivaWarning, match="A test was not made.*'censored' of the scans has 1 diff"):
        study = fit(**options)
    assert study.fnc_association is None
    for name, message in (("censored", "1 different value"), ("motion", "motion is unknown")):
        with pytest.raises(InputError, match=message):
            fmri.report_study(study, variable=name)


@pytest.mark.example
@pytest.mark.parametrize(("difference", "measure"), [("noise", "maps"), ("censoring", "dynamics")])
def test_whole_scans_keep_the_error_rate_only_with_corrections(difference, measure):
    rows = pd.DataFrame(
        [row for seed in range(6) for row in unlike_groups.findings(difference, 24, seed)]
    )
    counts = rows.groupby("corrections")[measure].sum()
    assert counts[True] <= 1 < counts[False]


def test_evening_gives_scans_of_any_noise_the_same_shape():
    true = 1.5 * np.exp(-(np.linspace(-2, 2, 200) ** 2))[None]
    noise = np.array([3.0, 5.0])
    maps = true / np.sqrt(true**2 + noise[:, None, None] ** 2)
    amplitudes = np.sqrt((maps**2).mean(axis=2, keepdims=True))
    saturation = Saturation.of((maps / amplitudes).mean(axis=0), amplitudes)
    before = maps[0] / maps[1]
    after = saturation.evened(maps[0], 0) / saturation.evened(maps[1], 1)
    assert np.ptp(after) < 0.1 * np.ptp(before)


@pytest.mark.example
def test_groups_that_differ_in_connectivity_are_not_alike_in_their_maps():
    scans, references = unlike_groups.simulate("connectivity", 40, 0)
    fitted = civa_jax.fit_series(
        [scan.values for scan in scans], references, preset="guided", pool=False
    )
    corrected, plain = (
        civa_jax.group_likeness(fitted, [*"ab"] * 20, corrections=on) for on in (True, False)
    )
    assert plain["q"].min() < 0.05 < corrected["q"].min()


def mismatches(maps, people):
    scans = [types.SimpleNamespace(id=str(k), person=person) for k, person in enumerate(people)]
    check = MismatchCheck(scans, *maps.shape[1:])
    for index, own in enumerate(maps):
        check.add(index, own)
    return {(int(one), int(other)) for one, other in check.mismatches()}


def test_swapped_scans_are_paired_with_their_true_owners():
    rng = np.random.default_rng(0)
    shared, own = rng.standard_normal((3, 500)), rng.standard_normal((6, 3, 500))
    noise = shared + rng.standard_normal((12, 3, 500))
    maps, people = noise + 0.7 * np.tile(own, (2, 1, 1)), [*"abcdef"] * 2
    assert mismatches(maps, people) == mismatches(noise, people) == set()
    assert mismatches(maps, [*"abcdef", *"bacdef"]) == {(0, 6), (6, 0), (1, 7), (7, 1)}


@pytest.mark.example
def test_real_visits_that_are_shifted_by_one_are_noticed(shared):
    with (
        np.load(shared / "retest/series.npz") as series,
        np.load(shared / "retest/references.npz") as maps,
    ):
        scans = [*series["first"], *series["second"]]
        fitted = civa_jax.fit_series(scans, maps["yeo17"], preset="guided", pool=False)
    assert mismatches(fitted.maps, [*range(16)] * 2) == set()
    found = mismatches(fitted.maps, [*range(16), *range(1, 16), 0])
    assert len(found) >= 28
    assert all(abs(one - other) == 16 for one, other in found)


def test_pooling_learns_from_both_sessions_alike():
    scans = [
        types.SimpleNamespace(
            person=f"sub-{k}", largest_rank=60 - visit, describe=f"{k} {visit}".format
        )
        for k in range(10)
        for visit in (0, 1)
    ]
    chosen = training_scans(scans)
    assert ([index // 2 for index in chosen], sum(index % 2 for index in chosen)) == (
        [*range(10)],
        5,
    )


@pytest.mark.example
@pytest.mark.parametrize("order", ["true", "reversed", "as text"])
def test_a_real_template_in_the_wrong_order_is_noticed(shared, tmp_path, no_figures, order):
    with (
        np.load(shared / "retest/series.npz") as series,
        np.load(shared / "retest/references.npz") as maps,
    ):
        for person, values in enumerate(series["first"][:6]):
            np.savetxt(tmp_path / f"sub-{person}.1D", values, "%.5f")
        numbers = np.arange(400)
        orders = {
            "true": numbers,
            "reversed": numbers[::-1],
            "as text": np.argsort(numbers.astype(str)),
        }
        np.savetxt(tmp_path / "maps.txt", maps["smith9"][:, orders[order]])
    with pytest.warns(CivaWarning):
        study = fmri.fit_study(
            tmp_path / "sub-*", tmp_path / "maps.txt", tmp_path / "out", maps="dual-regression"
        )
    assert any("another order" in each for each in study.warnings) == (order != "true")
