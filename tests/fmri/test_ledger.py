"""What is used and what is listed add up to what was given, over generated folders and tables."""

import html
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from civa_jax import InputError, fmri
from civa_jax._support.ledger import ledger_of
from civa_jax._support.notes import Notes
from civa_jax.errors import Problems
from civa_jax.fmri.designs.participants import read_groups
from civa_jax.fmri.inputs.finding import bids, discovery, hcp, selection
from civa_jax.fmri.inputs.identity.manifest import read_manifest
from tests.conftest import ROOT
from tests.fmri.cohort import IDS, INSIDE, MOTION, fmriprep
from tests.fmri.people import read_participants

pytestmark = pytest.mark.filterwarnings("ignore::civa_jax.CivaWarning")


def listed_by(notes, what, n_given, n_used):
    """Hold one account against counts that were made without it, and return its items."""
    (account,) = (each for each in ledger_of(notes) if each.what == what)
    assert (account.n_given, account.n_used) == (n_given, n_used)
    assert sum(each.count for each in account.omitted) == n_given - n_used
    return {item for each in account.omitted for item in each.items}


def made(factory, names):
    root = factory.mktemp("folder")
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("1 2 3\n4 5 7\n" * name.endswith(("csv", "1D")))
    return root


def names_of(form, *parts):
    return st.sets(st.builds(form.format, *map(st.sampled_from, parts)), min_size=1, max_size=25)


BIDS = names_of(
    "sub-{0}/func/sub-{0}_task-{1}{2}_{3}",
    "123",
    ["rest", "rest", "motor"],
    ["", "_run-1", "_run-2"],
    [
        "space-MNI_desc-preproc_bold.nii.gz",
        "space-MNI_desc-denoised_bold.nii.gz",
        "space-MNI_desc-other_bold.nii.gz",
        "space-T1w_desc-preproc_bold.nii.gz",
        "space-fsLR_den-91k_bold.dtseries.nii",
        "hemi-R_space-fsLR_bold.func.gii",
        "space-MNI_desc-preproc_bold.json",
        "desc-confounds_timeseries.tsv",
    ],
)
HCP = names_of(
    "10020{0}/MNINonLinear/Results/{1}/{1}{2}",
    "123",
    ["rfMRI_REST1_LR", "rfMRI_REST2_7T_AP", "rfMRI_REST", "tfMRI_WM_LR", "fMRI_CONCAT_ALL", "own"],
    [
        ".nii.gz",
        "_SBRef.nii.gz",
        *(f"_Atlas{end}.dtseries.nii" for end in ("", "_hp0_clean", "_hp0_clean_x")),
    ],
)


@settings(max_examples=60)
@given(st.one_of(st.tuples(BIDS, st.just("MNI")), st.tuples(HCP, st.none())))
def test_a_pipelines_folder(tmp_path_factory, drawn):
    (names, space), notes = drawn, Notes()
    root, choice = made(tmp_path_factory, names), {"participants": (), "sessions": ()}
    try:
        assume(offer := bids.offer_of(root, notes) or hcp.offer_of(root, notes))
        taken = selection.select(offer, task="rest", space=space, notes=notes, **choice)
    except InputError:
        assume(False)
    items = " ".join(listed_by(notes, "files", len(names), len(taken)))
    for path in {root / name for name in names} - {*taken}:
        run = (
            path.parent.name
            if space is None
            else path.name[6:].split("_space")[0].split("_hemi")[0]
        )
        assert (
            path.name in items
            or run in items
            or path.name.rpartition("_")[2].removeprefix(run) in items
            or path.name.replace(run, "*") in items
        )
    people, used = (
        {path.relative_to(root).parts[0] for path in each} for each in (root.iterdir(), taken)
    )
    lost = listed_by(notes, "people", len(people), len(used))
    assert {name.removeprefix("sub-") for name in lost} == {
        p.removeprefix("sub-") for p in people - used
    }
    assert all(any(name in warning for warning in notes.warnings) for name in lost)


@settings(max_examples=60)
@given(
    names_of(
        "{}{}",
        ["a1", "a2", "b1", ".a3", "lh.c", "rh.c"],
        [".nii", ".hdr", ".img", ".gii", ".csv", ".1D", ".npy", ".json", "/x"],
    )
)
def test_a_plain_folder(tmp_path_factory, names):
    root, notes = made(tmp_path_factory, names), Notes()
    taken, given = discovery.images_in(root, notes), {path.name for path in root.iterdir()}
    assert listed_by(notes, "files", len(given), len(taken)) == given - {
        path.name for path in taken
    }


@given(
    st.lists(
        st.tuples(
            st.sampled_from(["a", "A", "b", "b", "c", "n/a"]), st.sampled_from(["", *"123456"])
        ),
        min_size=4,
        max_size=12,
    ),
    st.lists(st.sampled_from(["# a remark,,,", "sub-99,a,1,x", "sub-98,,,"]), unique=True),
)
def test_a_participants_table(tmp_path_factory, cells, others):
    cells = [("a", "31"), ("a", "47"), ("b", "35"), ("b", "58"), *cells]
    people = {f"sub-{k:02d}": own for k, own in enumerate(cells)}
    rows = [f"{who},{group},{age},x" for who, (group, age) in people.items()]
    path, notes = tmp_path_factory.getbasetemp() / "people.csv", Notes()
    path.write_text("\n".join(["Our study", "id,group,age,hand", *others, *rows]))
    table = read_participants(path, dict.fromkeys(people, ()), ["group", "age"], notes)
    tested = {who for who, (group, age) in people.items() if group in "aAb" and age}
    assert {*read_groups(table, "group", "ab", ["age"], notes).groups.index} == tested
    assert len(listed_by(notes, "rows", 1 + len(rows) + len(others), len(rows))) == 1 + len(others)
    assert listed_by(notes, "columns", 4, 3) == {"hand"}
    lost = listed_by(notes, "people", len(people), len(tested))
    assert {item.split()[0] for item in lost} == people.keys() - tested


def test_a_manifests_rows_and_columns(tmp_path):
    rows = ["file,person,sesion,age", "a.hdr,A,1,3", "a.img,A,1,3", "#b.nii,B,1,4", "c.nii,C,1,5"]
    (path := tmp_path / "m.csv").write_text("\n".join(rows))
    assert len(read_manifest(path, notes := Notes(), Problems())) == 2
    assert listed_by(notes, "rows", 4, 2) == {"a.img, A, 1 and 1 more", "#b.nii, B, 1 and 1 more"}
    assert listed_by(notes, "columns", 4, 2) == {"sesion", "age"}
    assert [each.split(": ")[1][:6] for each in notes.warnings] == ["sesion"]


@pytest.mark.example
def test_the_dry_run_the_report_and_the_summary_have_one_ledger(cohort, tmp_path):
    for seed, (who, values) in enumerate(zip(IDS, cohort.values, strict=True)):
        table = pd.DataFrame(np.random.default_rng(seed).normal(0, 0.01, (40, 6)), columns=MOTION)
        table = table.assign(non_steady_state_outlier00=1 * (np.arange(40) == 2), unused=1)
        fmriprep(
            tmp_path / "in", f"{who}_task-rest", values * (np.arange(40) != 9 + 99 * seed), table
        )
    fmriprep(tmp_path / "in", "sub-07_task-<i>", cohort.values[0])
    options = cohort.options(scans=tmp_path / "in", task="rest", drop_volumes=2, confounds="motion")
    options |= {"exclude": ["sub-06"], "participants": cohort.participants, "group": "group"}
    said = fmri.dry_run(out=tmp_path / "out", **options)
    study = fmri.fit_study(out=tmp_path / "out", **options)
    page, summary = (study.folder / "report.html").read_text(encoding="utf-8"), study.summary
    ledger = summary["ledger"] + summary["analysis"]["ledger"]
    assert all(a["n_used"] + sum(o["count"] for o in a["omitted"]) == a["n_given"] for a in ledger)
    found = {each["what"]: (each["n_given"], each["n_used"]) for each in summary["ledger"]}
    kept = pd.read_csv(study.folder / "group/scans.tsv", sep="\t")["kept"].sum()
    assert (found["volumes"], kept) == ((5 * 40, 5 * 37 - 1), 5 * 37 - 1)
    assert found["voxels"] == (INSIDE.size, summary["sizes"]["n_voxels"])
    assert (found["files"], found["runs"], found["columns"]) == ((20, 6), (6, 5), (5 * 8, 5 * 6))
    assert "<i>" not in page
    for each in (each for account in ledger for each in account["omitted"]):
        for text in [each["reason"], *each["items"]]:
            assert text in html.unescape(page)
            assert text in said or each["reason"].startswith("Blank")


@pytest.mark.example
def test_an_old_folder_says_that_it_has_no_ledger_of_its_fit(tmp_path):
    study = fmri.report_study(shutil.copytree(ROOT / "tests/data/study-v2", tmp_path / "study"))
    assert "ledger" not in study.summary
    assert "release that kept no ledger" in (study.folder / "report.html").read_text(
        encoding="utf-8"
    )
