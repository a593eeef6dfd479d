"""Dynamic connectivity in the command."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from civa_jax import CivaWarning, InputError, fmri
from civa_jax.cli.main import main
from civa_jax.fmri.connectome.dwell import DwellScale
from tests.conftest import ROOT
from tests.fmri.cohort import IDS, MOTION, contents, fmriprep, image, results_in, save, simulate


def table_of(study, name):
    return pd.read_csv(study.folder / name, sep="\t")


def test_the_command_stores_tests_and_draws_what_the_function_finds(clean, tmp_path, capsys):
    folder = shutil.copytree(clean.folder, tmp_path / "study")
    assert main(["report", str(folder), "--dynamic", "--window", "20", "--states", "3"]) == 0
    study = fmri.load_study(folder)
    cleaned = [fmri.clean_timecourses(study.timecourses(i)[study.networks], 2) for i in IDS]
    found, people = fmri.dynamic_fnc(cleaned, 2, 3, window=20), study.dynamics
    assert study.summary["analysis"]["dynamics"]["p"] == found.p > 0.05
    assert people["participant_id"].tolist() == IDS
    np.testing.assert_allclose(people.filter(like="share"), found.share)
    np.testing.assert_allclose(people.filter(like="dwell"), found.dwell)
    np.testing.assert_array_equal(people["from_2_to_1"], found.transitions[:, 1, 0])
    np.testing.assert_allclose(
        study.states["state_2"], found.states[1][np.triu_indices(3, 1)], 1e-4
    )
    path = table_of(study, "subjects/sub-02/sub-02_states.tsv")
    np.testing.assert_array_equal(path.T, [found.centres[1], found.labels[1] + 1])
    tests = table_of(study, "group/dynamics_difference.tsv")
    values = people[tests["measure"]].to_numpy(copy=True)
    values[:, 3:6] = DwellScale.of(found).tested(found)
    expected = stats.ttest_ind_from_stats(
        *(x for own in (values[1::2], values[::2]) for x in (own.mean(0), own.std(0, ddof=1), 3)),
        equal_var=False,
    )
    np.testing.assert_allclose(tests[["t", "p"]].T, expected, atol=1e-9)
    assert "no evidence of more change" in capsys.readouterr().out
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index("no evidence of more change") < page.index("were put into 3 states")


def test_a_refusal_leaves_the_result_whole_and_dynamics_can_be_dropped(clean, tmp_path, no_figures):
    folder = shutil.copytree(clean.folder, tmp_path / "study")
    fmri.report_study(folder, dynamic=True, window=20, states=2)
    before = contents(folder)
    with pytest.raises(InputError, match="sub-01, .*too short for a window of 90 s"):
        fmri.report_study(folder, window=90)
    assert contents(folder) == before
    assert fmri.report_study(folder, dynamic=False).dynamics is None
    assert results_in(folder).keys() == results_in(clean.folder).keys()


def test_a_stored_result_opens_and_gives_its_tables_again(tmp_path, no_figures):
    study = fmri.load_study(shutil.copytree(ROOT / "tests/data/study-v3-dynamic", tmp_path / "s"))
    before, p = (study.fnc_design, study.fnc()), study.analysis_record.dynamics.p
    assert (study.dynamics.shape, study.states.shape) == ((6, 9), (3, 4))
    again = fmri.report_study(study)
    for one, other in zip((again.fnc_design, again.fnc()), before, strict=True):
        pd.testing.assert_frame_equal(one, other)
    assert again.analysis_record.dynamics.p == pytest.approx(p, abs=0.01)


@pytest.mark.filterwarnings("ignore::civa_jax.CivaWarning")
def test_what_cannot_be_windowed_is_refused_before_the_fit(cohort, tmp_path):
    untimed = save(image(cohort.values[0], tr=0), tmp_path / "sub-09_bold.nii")
    (tmp_path / "one.txt").write_text("1\n")
    for options, message in (
        ({"scans": [untimed, *cohort.scans]}, "TR of sub-09 is unknown.*--tr"),
        ({"window": 60}, "none has 90 s"),
        ({"labels": tmp_path / "one.txt"}, "at least 2 networks"),
        ({"states": 0}, "states is 0"),
        ({"dynamic": False, "window": 30}, "--window is an option of --dynamic"),
    ):
        with pytest.raises(InputError, match=message):
            fmri.dry_run(out=tmp_path / "out", **cohort.options(**{"dynamic": True} | options))


@pytest.mark.example
def test_windows_end_with_runs_and_at_censored_volumes(cohort, tmp_path, no_figures):
    rng, scans = np.random.default_rng(0), []
    for person in "123":
        for run, (n_volumes, moved) in enumerate([(40, [15]), (12, []), (30, [])], 1):
            table = pd.DataFrame(rng.standard_normal((n_volumes, 6)), columns=MOTION)
            values = simulate(len(scans), n_volumes)[0]
            values[..., moved] = 0  # as another tool blanks them
            scans.append(fmriprep(tmp_path, f"sub-{person}_task-rest_run-{run}", values, table))
    options = cohort.options(scans=scans, join_runs=True, dynamic=True, window=28, states=2)
    with pytest.warns(CivaWarning) as caught:
        study = fmri.fit_study(out=tmp_path / "out", **options)
    assert any("for a window: sub-1_run-2, sub-2_run-2" in str(each.message) for each in caught)
    expected = [*range(7, 9), *range(23, 34), *range(59, 76)]
    assert table_of(study, "subjects/sub-1/sub-1_states.tsv")["centre"].tolist() == expected
    (account,) = (
        a for a in study.analysis_record.ledger if (a.what, a.where) == ("volumes", "the windows")
    )
    assert (account.n_given, account.n_used) == (3 * 81, 3 * 69)
