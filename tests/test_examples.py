"""Everything that users copy: code blocks and the experiments' quick modes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from civa_jax import fmri
from tests.conftest import ROOT

pytestmark = pytest.mark.example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXPERIMENTS = [
    path.stem
    for path in sorted((ROOT / "experiments").glob("*/*.py"))
    if path.parent.name != "helpers" and path.stem != "__init__"
]
# The columns that do not apply to every row of an experiment's tables.
GAPS = {
    "pipeline_speed": "survey reduction evidence moments solve maps report peak_gb iterations "
    "reading writing cores_busy",
    "real_data": "significant_pairs within_domains share_first_higher",
    "separability": "isi_if_told isi_if_not",
    "speed": "compile_s iterations iteration_s solution_s cost joint_isi peak_gb",
    "subgroups": "false_subgroups false_likeness found_subgroups found_likeness",
    "subject_networks": "n_components applied_mean applied_lowest",
}
RESULTS = {
    "speed": ("iteration_s", "solution_s"),
    "subgroups": ("false_subgroups", "found_subgroups"),
}


def blocks(page):
    """Return the (language, code) blocks of a page, less those marked `<!-- not run: why -->`."""
    pattern = r"(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.DOTALL)
    return [(language, code) for mark, language, code in found if not mark and language != "text"]


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=380
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def demo_files(tmp_path_factory):
    """A smaller cohort where `civa demo` leaves its own, and a copy laid out like fMRIPrep's."""
    folder = tmp_path_factory.mktemp("pages")
    cohort = fmri.simulate_cohort(folder / "civa-demo/simulated-input", n_subjects=6, n_volumes=60)
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for number, scan in enumerate(cohort.scans):
        stem = folder / f"fmriprep/{scan.name[:6]}/func/{scan.name[:6]}_task-rest"
        stem.parent.mkdir(parents=True)
        shutil.copy(scan, f"{stem}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz")
        table = pd.DataFrame(np.random.default_rng(number).normal(size=(60, 6)), columns=motion)
        table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks_run(page, demo_files, tmp_path):
    shutil.copytree(demo_files, tmp_path, dirs_exist_ok=True)
    code = {"sh": "", "python": ""}
    for language, text in blocks(page):
        code[language] += text
    run(["bash", "-euc", code["sh"]], tmp_path)
    run([sys.executable, "-c", code["python"]], tmp_path)


def faults_of(table, gaps=(), results=()):
    """Return what is wrong with a table of results.

    Only the columns in ``gaps`` may lack a number, and only in some rows. Where all of the results
    are such columns, each row must still have one of ``results``.
    """
    faults = [] if len(table) else ["no rows"]
    for name, column in table.select_dtypes("number").items():
        if np.isinf(column).any() or column.isna().all():
            faults.append(f"{name} is infinite or empty")
        elif column.isna().any() and name not in gaps:
            faults.append(f"{name} has gaps")
    if results and table[list(results)].isna().all(axis=1).any():
        faults.append("a row has no result")
    return faults


def test_a_table_of_sizes_without_results_is_at_fault():
    table = pd.DataFrame({"K": [4, 8], "cost": [1.0, 2.0], "isi": [0.1, np.nan]})
    assert faults_of(table, ["isi"]) == []
    assert faults_of(table) == ["isi has gaps"]
    assert faults_of(table, ["isi"], ["isi"]) == ["a row has no result"]
    assert faults_of(table.assign(isi=np.nan), ["isi"]) == ["isi is infinite or empty"]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiments_run_in_quick_mode(name, tmp_path):
    run([sys.executable, "-m", f"experiments.{name}", "--quick", "--out", str(tmp_path)], ROOT)
    folder = tmp_path / f"{name}-quick"
    assert (folder / "table.tsv").is_file()
    for path in folder.glob("*.tsv"):
        table = pd.read_csv(path, sep="\t")
        results = RESULTS.get(name, ()) if path.name == "table.tsv" else ()
        assert faults_of(table, GAPS.get(name, "").split(), results) == [], path.name
