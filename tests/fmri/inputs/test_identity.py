"""Who is who, from paths alone: exactly right or refused, and never wrong."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from civa_jax._support.notes import Notes
from civa_jax.fmri.designs.stated import as_table, read_stated
from civa_jax.fmri.inputs.identity.people import SAME_SCAN, Identity, guess_people
from civa_jax.fmri.inputs.identity.scan_ids import name_scans, names_of
from tests.fmri.inputs.layouts import STYLES, UNCLEAR, path_of


def guess(paths):
    paths = [Path("/data") / path for path in paths]
    who, doubts = guess_people(paths)
    return who, name_scans(paths, who), doubts


def partition(keys):
    return [keys.index(key) for key in keys]


@st.composite
def cohorts(draw, style, sites):
    """Return each path's true site, label, session and run."""
    label = draw(st.sampled_from(style.labels))
    root = draw(st.sampled_from(["", "tsv/study 2019/", "sub-sample/p0042/", "run-1/S01/"]))
    acquisitions = st.sets(st.tuples(st.integers(1, 2), st.integers(1, 2)), min_size=1)
    truth = {}
    for site in draw(sites):
        for number in draw(st.sets(st.integers(1, 12), min_size=2, max_size=5)):
            for session, run in sorted(draw(acquisitions)):
                path = root + site + path_of(style, label.format(number), session, run)
                truth.setdefault(path, (site, label.format(number), session, run))
    return dict(draw(st.permutations(list(truth.items()))))


def assert_right(truth, who, names):
    assert partition([name.person for name in names]) == partition([t[:2] for t in truth.values()])
    assert len({name.id for name in names}) == len(set(who)) == len(truth)


@pytest.mark.parametrize("name", STYLES)
@given(data=st.data())
def test_a_known_layout_is_read_and_joins_its_table(tmp_path_factory, name, data):
    style = STYLES[name]
    truth = data.draw(cohorts(style, st.just([""])))
    who, names, doubts = guess(truth)
    assert doubts == []
    assert_right(truth, who, names)
    if "{ses}" in style.path:
        assert partition([each.session for each in who]) == partition(
            [t[2] for t in truth.values()]
        )
    labels = sorted({t[1] for t in truth.values()})
    if len(labels) > 3:
        table = tmp_path_factory.mktemp("table") / "people.csv"
        rows = [f"{n},{'ab'[n % 2]},{label}" for n, label in enumerate(labels, 1)]
        table.write_text("\n".join([",group,code", *rows]))
        files, expected = {}, {}
        for (path, (_, label, *_)), own in zip(truth.items(), names, strict=True):
            files.setdefault(own.person, []).append(f"/data/{path}")
            expected[own.person] = "ba"[labels.index(label) % 2]
        cells = as_table(read_stated(table, files, ["group"], Notes()))
        assert cells["group"].to_dict() == expected


SITES = [[""], ["siteA/", "siteB/"], ["patients/", "controls/"], ["ds001/out/", "ds002/out/"]]


@settings(max_examples=400)
@given(st.data())
def test_any_layout_is_right_or_refused(data):
    style = data.draw(st.sampled_from([*STYLES.values(), *UNCLEAR.values()]))
    truth = data.draw(cohorts(style, st.sampled_from(SITES)))
    who, names, doubts = guess(truth)
    if not doubts:
        assert_right(truth, who, names)


@pytest.mark.parametrize(
    ("paths", "ids", "n_people"),
    [
        # The ids of the first release.
        (["sub-01_bold.nii.gz", "sub-02_task-a_desc-preproc_bold.nii"], ["sub-01", "sub-02"], 2),
        (["sub-1_task-a_run-1.nii", "sub-1_task-a_run-2.nii"], ["sub-1_run-1", "sub-1_run-2"], 1),
        (["sub-1/ses-a/rest.nii", "sub-1/ses-b/rest.nii"], ["sub-1_ses-a", "sub-1_ses-b"], 1),
        (["sub-1_faces.nii", "sub-1_houses.nii"], ["sub-1_faces", "sub-1_houses"], 1),
        (["a/sub-1_task-a.nii", "b/sub-1_task-b.nii"], ["sub-1_task-a", "sub-1_task-b"], 1),
        (["50772/func/rest.nii", "50773/func/rest.nii"], ["50772", "50773"], 2),
        (["a/sub-01_bold.nii", "b/sub-01_bold.nii"], ["a_sub-01", "b_sub-01"], 2),
        (["=x y.nii", "X_y.nii", "...nii"], ["x_y", "X_y_2", "scan"], 3),
        (["scan1.nii", "scan2.nii"], ["scan1", "scan2"], 2),
        (["pat/1.nii", "pat/2.nii", "con/1.nii"], ["pat_1", "2", "con_1"], 3),
        (["1_hc.nii", "1_patient.nii"], ["1_hc", "1_patient"], 2),
        (["S01.feat/data.nii", "S02.feat/data.nii"], ["S01.feat", "S02.feat"], 2),
        # Those that it grouped wrongly.
        (["sub-1/run-1/x.nii", "sub-1/run-2/x.nii"], ["sub-1_run-1", "sub-1_run-2"], 1),
        (["sub-A_01_task-a.nii", "sub-A_02_task-a.nii"], ["sub-A_01", "sub-A_02"], 2),
        (["pre/S01.nii", "post/S01.nii"], ["S01_ses-pre", "S01_ses-post"], 1),
        (["test/S01.nii", "retest/S01.nii"], ["S01_ses-test", "S01_ses-retest"], 1),
        (["x/sub-1_task-a.nii", "y/sub-1_task-a_run-1.nii"], ["x_sub-1", "y_sub-1"], 2),
        (["siteA_sub-1.nii", "siteB_sub-1.nii"], ["siteA_sub-1", "siteB_sub-1"], 2),
    ],
)
def test_ids(paths, ids, n_people):
    _, names, doubts = guess(paths)
    assert ([name.id for name in names], doubts) == (ids, [])
    assert len({name.person for name in names}) == n_people


@pytest.mark.parametrize(
    "paths",
    [
        ["sub-01_1.nii", "sub-01_2.nii"],
        ["sub-01_control.nii", "sub-01_patient.nii"],
        ["x/sub-01_ses-1.nii", "y/sub-01_ses-2.nii"],
        ["drug/sub-01.nii", "placebo/sub-01.nii"],
        ["x/100206.nii", "y/100206.nii"],
        ["alice/1.nii", "alice/2.nii", "bob/1.nii", "bob/2.nii"],
        ["baseline/S01.nii", "later/S01.nii"],
        ["sub-01/sub-02_bold.nii", "sub-03/sub-03_bold.nii"],
        ["sub-01/ses-1/sub-01_ses-2_bold.nii", "sub-03/sub-03_bold.nii"],
    ],
)
def test_two_readings_are_refused(paths):
    assert [doubt.scans[0] for doubt in guess(paths)[2]][:1] == [0]


@pytest.mark.parametrize(
    "paths",
    [
        *([f"sub-1_task-a_{key}-{n}_bold.nii" for n in (1, 2)] for key in ("echo", "rec", "reg")),
        ["sub-1_desc-denoised_bold.nii", "sub-1_desc-denoisedSmoothed_bold.nii"],
        ["wraS01.nii", "swraS01.nii"],
        ["S01/rest.feat/filtered_func_data.nii", "S01/rest+.feat/filtered_func_data.nii"],
        ["FunImgARW/Sub_001/x.nii", "FunImgARWSF/Sub_001/x.nii"],
        ["errts.S01.tproject.nii", "errts.S01.fanaticor.nii"],
        ["filt_global/NYU_0050952.nii", "nofilt_noglobal/NYU_0050952.nii"],
        ["raw/sub-01.nii", "clean/sub-01.nii"],
    ],
)
def test_versions_are_known_by_name(paths):
    assert guess([*paths, "sub-9_bold.nii"])[2] == [((0, 1), SAME_SCAN)]


def test_real_names(shared):
    def scans(name, ending):
        return [p for p in (shared / "names" / name).read_text().split() if p.endswith(ending)]

    who, _, doubts = guess(scans("hcp.txt", "hp2000_clean.nii.gz"))
    people, runs = ("100206", "100307"), ("LR", "RL")
    assert (who, doubts) == ([(p, s, r) for p in people for s in "12" for r in runs], [])
    assert {doubt.cause for doubt in guess(scans("xcp_d_nifti.txt", "_bold.nii.gz"))[2]} == {
        SAME_SCAN
    }


HOSTILE = st.lists(st.text("sub-1A_a.=<é \\", min_size=1, max_size=8), min_size=1, max_size=6)


@settings(max_examples=200)
@given(HOSTILE)
def test_ids_are_always_unique_and_harmless(stems):
    stated = names_of([Identity(stem, stems[0], stem) for stem in stems])
    for names in (guess([f"{stem}.nii" for stem in stems])[1], stated):
        ids = [name.id for name in names]
        assert len({each.casefold() for each in ids}) == len(stems)
        assert all(each[0].isalnum() and not set(each) & set("/\\<= ") for each in ids)
