"""Values that differ by session, the stored table, and designs of visits."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.anova import AnovaRM

from civa_jax import CivaWarning, InputError, fmri
from civa_jax._support.notes import Notes
from civa_jax.fmri.designs.stated import as_table, read_sessions_files, read_stated, read_stored
from civa_jax.fmri.designs.visits import Participants, Visit
from civa_jax.fmri.files.tsv import write_table
from tests.fmri.cohort import IDS, image, maps_as_tested, save, simulate
from tests.fmri.designs.test_designs import stored, z_of

LONG = """id,session_id,age,score,iq,sex,mood
a,ses-01,10,5,100,f,low
a,ses-02,12,,,,high
b,ses-01,20,,90,,low
b,ses-02,25,7,,m,low
"""


@pytest.fixture
def stated(tmp_path):
    (path := tmp_path / "long.csv").write_text(LONG)
    return read_stated(path, {"a": (), "b": ()}, ["age", "score", "iq", "sex", "mood"], Notes())


def column(stated, name, *sessions):
    visits = {Visit(person, session): [] for person in "ab" for session in sessions}
    table = Participants(Path("long.csv"), stated, visits)
    return table.column(name, notes := Notes()).values.tolist(), " ".join(notes.remarks)


def test_a_value_comes_from_the_scans_session(stated):
    assert column(stated, "age", "2")[0] == [12, 25]
    np.testing.assert_array_equal(column(stated, "score", "2")[0], [np.nan, 7])
    values, said = column(stated, "age", "1", "2")
    assert (values, "each person's mean" in said) == ([11, 22.5], True)
    for name, expected in (("iq", [100, 90]), ("sex", ["f", "m"])):
        values, said = column(stated, name, "2")
        assert (values, "other session was used" in said) == (expected, True)


@pytest.mark.parametrize(
    ("name", "sessions", "message"),
    [
        ("mood", ["1", "2"], "differs between the sessions of a"),
        ("age", ["3"], "sessions ses-01, ses-02, and no value at those of the scans: 3"),
        ("age", [""], "ambiguous for a.*The scans name no session"),
    ],
)
def test_a_value_that_cannot_be_told_is_refused(stated, name, sessions, message):
    with pytest.raises(InputError, match=message):
        column(stated, name, *sessions)


def test_the_stored_table_keeps_the_sessions(stated, tmp_path):
    write_table(path := tmp_path / "groups.tsv", as_table(stated), "participant_id")
    assert read_stored(path) == stated


def test_sessions_files_come_before_the_datasets_table_but_not_before_another(cohort, tmp_path):
    root = tmp_path / "derivatives/fmriprep"
    for index, (person, values) in enumerate(zip(IDS, cohort.values, strict=True)):
        save(image(values), root / f"{person}/ses-2/func/{person}_ses-2_task-rest_bold.nii")
        (tmp_path / person).mkdir()
        rows = f"session_id\tAge\nses-1\t{index}\nses-2\t{30 + index**2}\n"
        (tmp_path / person / f"{person}_sessions.tsv").write_text(rows)
    options = cohort.options(
        scans=sorted(root.rglob("*.nii")), variable="age", out=tmp_path / "out"
    )
    assert "age: numbers, from 30 to 55" in fmri.dry_run(**options)
    shutil.copy(cohort.participants, tmp_path / "participants.tsv")
    assert "age: numbers, from 30 to 55" in fmri.dry_run(**options)
    assert "age: numbers, from 20 to 45" in fmri.dry_run(
        **options, participants=cohort.participants
    )


def test_a_sessions_file_that_cannot_be_read_is_named(tmp_path):
    (path := tmp_path / "sub-1_sessions.tsv").touch()
    with pytest.warns(CivaWarning, match=r"passed over.*sub-1_sessions\.tsv is empty"):
        assert read_sessions_files({"sub-1": path}, ["age"], Notes()) == {}


def test_redoing_a_report_loses_nothing_of_the_stored_table(clean, cohort, tmp_path, no_figures):
    folder, table = shutil.copytree(clean.folder, tmp_path / "study"), tmp_path / "people.tsv"
    test = {"group": "group", "covariates": ["age"]}
    first = fmri.report_study(folder, participants=shutil.copy(cohort.participants, table), **test)
    expected = first.fnc_difference
    table.unlink()
    fmri.report_study(folder, group="group", exclude=[IDS[0]])
    fmri.report_study(folder, group=None)
    pd.testing.assert_frame_equal(
        fmri.report_study(folder, exclude=[], **test).fnc_difference, expected
    )


@pytest.mark.example
def test_a_random_intercept_for_the_person_tests_every_visit(cohort, tmp_path):
    visits = pd.DataFrame(
        [(f"sub-{k}", s) for s in (1, 2, 3) for k in range(5)], columns=["person", "session"]
    )
    ids = [f"{person}_ses-{session}" for person, session in visits.to_numpy()]
    scans = [
        save(image(simulate(seed)[0]), tmp_path / f"{each}_bold.nii")
        for seed, each in enumerate(ids)
    ]
    options = cohort.options(scans=scans, design="session + (1|person)", map_permutations=50)
    study = fmri.fit_study(out=tmp_path / "out", **options)

    def repeated(values):
        return (
            AnovaRM(visits.assign(y=values), "y", "person", ["session"])
            .fit()
            .anova_table.iloc[0, 0]
        )

    np.testing.assert_allclose(
        study.fnc_design["F"], [*map(repeated, z_of(study, ids).T)], rtol=1e-5
    )
    expected = [*map(repeated, maps_as_tested(study, ids)[:, 7].T)]
    np.testing.assert_allclose(stored(study, "design_f")[7], expected, rtol=1e-3)
    assert "tested in 15 visits" in (study.folder / "report.html").read_text(encoding="utf-8")
    visits["dose"] = np.arange(15) ** 2 % 11
    visits.to_csv(path := tmp_path / "doses.csv", index=False)
    study = fmri.report_study(study, design="dose + (1|person)", participants=path)
    expected = fmri.design_test(z_of(study, ids), visits, "dose + (1|person)")
    np.testing.assert_allclose(study.fnc_design["t"], expected.t, rtol=1e-5)


@pytest.mark.example
def test_the_tests_do_not_depend_on_the_order_of_the_files(fit, cohort):
    options = {"participants": cohort.participants, "group": "group", "maps": "dual-regression"}
    options |= {
        "permutations": 30,
        "map_permutations": 30,
        "dynamic": True,
        "window": 20,
        "states": 2,
    }
    options |= {"solver": None, "init": None}
    one, other = (fit(str(way), scans=cohort.scans[::way], **options) for way in (1, -1))
    assert one.analysis_record.dynamics.p == other.analysis_record.dynamics.p
    pd.testing.assert_frame_equal(one.fnc_difference, other.fnc_difference)
    np.testing.assert_array_equal(one.likeness["p"], other.likeness["p"])
    np.testing.assert_allclose(stored(one, "difference_fwe"), stored(other, "difference_fwe"))
