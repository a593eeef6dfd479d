"""Stating who is who, and leaving scans out."""

import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

from civa_jax import CivaWarning, InputError, fmri
from civa_jax.cli.main import main
from tests.fmri.cohort import IDS, INSIDE, image, save, simulate


def read(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


@pytest.fixture
def manifest(cohort, tmp_path):
    """The files' names say six people; the manifest says five, and in other groups."""
    rows = {
        "File": [
            shutil.copy(scan, tmp_path / f"é  {k}.nii.gz").name
            for k, scan in enumerate(cohort.scans)
        ],
        "Person": ["Ann", "Bo", "Ann", "Cy", "04", "4"],
        "session": ["ses-1", "", "2", "", "", "n/a"],
        "arm": ["x", "x", "", "x", "y", "y"],
        "age": [-1.5, 2, -1.5, 7, 4, 3],
    }
    pd.DataFrame(rows).to_csv(tmp_path / "runs.csv", index=False)
    return tmp_path / "runs.csv"


def test_a_manifest_states_people_and_groups(fit, manifest, clean):
    study = fit(scans=None, manifest=manifest, group="arm")
    assert study.ids == ["Ann_ses-1", "Bo", "Ann_ses-2", "Cy", "04", "4"]
    np.testing.assert_allclose(study.fnc("Cy"), clean.fnc("sub-04"), atol=1e-6)
    z = np.arctanh([study.fnc(each).to_numpy()[np.triu_indices(3, 1)] for each in study.ids])
    expected = stats.ttest_ind([z[[0, 2]].mean(0), z[1], z[3]], z[4:], equal_var=False)
    np.testing.assert_allclose(study.fnc_difference["t"], expected.statistic)
    stored = read(study.folder / "group/manifest.tsv")
    assert stored["session"].tolist() == ["1", "", "2", "", "", ""]
    assert stored["age"][0] == "-1.5"
    assert fit("again", scans=study.folder / "group/manifest.tsv").ids == study.ids
    manifest.unlink()
    adjusted = fmri.report_study(study, group="arm", covariates=["age"], pooled=True)
    assert adjusted.fnc_difference["df"].tolist() == [2] * 3


@pytest.mark.parametrize("suffix", [".tsv", ".csv", ".xlsx"])
def test_a_written_guess_gives_the_same_job(cohort, tmp_path, suffix):
    names = [
        "sub-1_task-a_1st",
        "sub-2_ses-x_acq-p",
        "sub-2_ses-x_acq-q",
        "=S07.feat/reg_standard/f",
    ]
    scans = [
        save(image(v), tmp_path / f"{n}.nii") for n, v in zip(names, cohort.values, strict=False)
    ]
    path, options = tmp_path / f"guess{suffix}", cohort.options(scans=scans, out=tmp_path / "out")
    guessed = fmri.dry_run(write_manifest=path, **options)
    stated = fmri.dry_run(**options | {"scans": None, "manifest": path})
    tables = [[line.split() for line in text.splitlines()[:5]] for text in (guessed, stated)]
    assert str(tables[1]) == str(tables[0]).replace("(header)", "(manifest)")
    path.write_text("edited")
    with pytest.raises(InputError, match="exists already"):
        fmri.dry_run(write_manifest=path, **options)
    assert path.read_text() == "edited"


def test_a_refused_guess_is_written_for_editing(cohort, tmp_path, capsys):
    scans = [
        shutil.copy(scan, tmp_path / f"sub-{k // 2}_{k % 2}.nii.gz")
        for k, scan in enumerate(cohort.scans)
    ]
    common = ["fit", "--references", cohort.template, "--out", tmp_path / "out", "--dry-run"]
    assert main([*map(str, [*common, *scans, "--write-manifest", tmp_path / "m.tsv"])]) == 2
    assert "may be two people, or two runs of one. The same holds in 2" in capsys.readouterr().err
    table = read(tmp_path / "m.tsv")
    assert table.columns[:7].tolist() == [
        "file",
        "person",
        "session",
        "run",
        "tr",
        "mask",
        "confounds",
    ]
    table.assign(person=list("abcdef")).to_csv(tmp_path / "m.tsv", sep="\t", index=False)
    assert main([*map(str, [*common, "--manifest", tmp_path / "m.tsv"])]) == 0
    assert "People:     6," in capsys.readouterr().out


def test_a_manifest_states_trs_masks_and_confounds(fit, cohort, tmp_path):
    book, mask = openpyxl.Workbook(), INSIDE.copy()
    mask[5, 5, 4] = False
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    sheet.append(["file", "person", "TR", "mask", "confounds"])
    for k in range(6):
        np.savetxt(tmp_path / f"{k}.txt", cohort.series[k][:, 0] + np.arange(40) % 3)
        save(image(cohort.values[k], tr=0), tmp_path / f"{k}.nii")
        sheet.append(
            [f"{k}.nii", 10 + k, 1.6, "m.nii" if k == 2 else None, f"{k}.txt" if k else "none"]
        )
    save(image(1.0 * mask), tmp_path / "m.nii")
    book.save(tmp_path / "runs.xlsx")
    study = fit(scans=tmp_path / "runs.xlsx", mask=None)
    runs = [scan["runs"][0] for scan in study.summary["inputs"]["scans"]]
    assert [(run["tr"], run["n_confounds"]) for run in runs] == [(1.6, 0)] + [(1.6, 1)] * 5
    assert study.mask.get_fdata().sum() == INSIDE.sum() - 1
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "3.txt") @ study.timecourses("13"), 0, atol=1e-8
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Person", "Who", "no column 'person'"),
        (",Bo,", ",,", "row 2 of .* has no person"),
        (",Bo,", ",ann,", "the people Ann, ann"),
        ("é  1.nii.gz", "gone.nii", "gone.nii does not exist"),
        ("é  1.nii.gz", "é  0.nii.gz", "same scan twice"),
        ("session", "run", None),
        ("session,arm", "tr,arm", "The TR in row 1 .* is 'ses-1'"),
        ("Ann,2,,", "Ann,2,y,", "differs between the sessions of Ann"),
        ("é  1.nii.gz", "*.nii.gz", "6 scans. Give each a row"),
    ],
)
def test_a_faulty_manifest_is_refused(cohort, manifest, tmp_path, old, new, message):
    text = manifest.read_text(encoding="utf-8").replace(old, new)
    manifest.write_text(text if message else text.replace("ses-1", "2"), encoding="utf-8")
    options = cohort.options(scans=None, manifest=manifest, group="arm", out=tmp_path / "out")
    with pytest.raises(InputError, match=message or "as the same run of Ann"):
        fmri.dry_run(**options)


def test_joining_nothing_says_so(cohort, tmp_path):
    with pytest.warns(CivaWarning, match="--join-runs joined nothing.*--manifest"):
        fmri.dry_run(out=tmp_path, **cohort.options(join_runs=True))


def test_excluded_scans_need_not_open_and_change_no_id(fit, cohort, tmp_path):
    second = save(image(simulate(9)[0]), tmp_path / "sub-01_run-2_bold.nii")
    (tmp_path / "sub-07_bold.nii").touch()
    scans = [*cohort.scans, second, tmp_path / "sub-07_bold.nii"]
    with pytest.raises(InputError, match="'sub-70', which is not one scan's"):
        fit(scans=scans, exclude=["sub-70"])
    same_folder = [shutil.copy(scan, tmp_path) for scan in cohort.scans] + scans[6:]
    study = fit(scans=same_folder, exclude=["7", "sub-02"])
    assert study.ids == ["sub-01", *IDS[2:], "sub-01_run-2"]
    assert study.summary["inputs"]["excluded"] == ["sub-02", "sub-07"]


def test_a_report_excludes_from_the_statistics_and_takes_back(clean, tmp_path, no_figures):
    folder = shutil.copytree(clean.folder, tmp_path / "out")
    study = fmri.report_study(folder, exclude=["sub-03"])
    matrices = [clean.fnc(each) for each in IDS if each != "sub-03"]
    np.testing.assert_allclose(study.fnc(), fmri.mean_fnc(matrices))
    expected = fmri.fnc_difference(matrices, list("baaba"), clean.networks)
    np.testing.assert_allclose(study.fnc_difference["t"], expected["t"])
    assert read(folder / "group/scans.tsv")["flags"].tolist() == ["", "", "excluded", "", "", ""]
    assert main(["report", str(folder), "--quiet", "--exclude"]) == 0
    pd.testing.assert_frame_equal(fmri.load_study(folder).fnc_difference, clean.fnc_difference)
