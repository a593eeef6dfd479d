"""Time and memory of ``civa fit`` on a simulated cohort of the paper's size, stage by stage."""

import argparse
import functools
import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from civa_jax import fmri
from civa_jax.series.arrays import Series
from civa_jax.simulate import HybridSubjects
from civa_jax.validation import standardised
from experiments.baselines import gig_ica
from experiments.harness import PAPER_VOXELS, Experiment, Rows, timed
from experiments.measuring import command, isolated

_GIG_ICA_SCANS = 6


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--release", type=Path, help="a checkout of a release, to compare with")


def _write_cohort(
    folder: Path, maps: np.ndarray, shape: tuple[int, ...], n_scans: int, n_volumes: int, used: int
) -> None:
    """Write compressed int16 scans: the sources in an ellipsoid, and faint noise around it."""
    radius = sum(
        (np.linspace(-1, 1, size) ** 2).reshape(-1, *[1] * (2 - axis))
        for axis, size in enumerate(shape)
    )
    inside = np.zeros(shape, bool)
    inside.flat[np.argsort(radius, axis=None)[: maps.shape[1]]] = True
    affine, rng = np.diag([3.0, 3, 3, 1]), np.random.default_rng(0)
    subjects = HybridSubjects(standardised(maps), n_scans)
    for index in range(n_scans):
        series = rng.standard_normal((n_volumes, len(maps))) @ subjects.sources(index)
        volumes = rng.integers(0, 30, (*shape, n_volumes), np.int16)
        volumes[inside] += (1000 + 10 * series.T).astype(np.int16)
        nib.Nifti1Image(volumes, affine).to_filename(folder / f"sub-{index:03d}_bold.nii.gz")
    template = np.zeros((*shape, used), np.float32)
    template[inside] = maps[:used].T
    nib.Nifti1Image(template, affine).to_filename(folder / "template.nii.gz")


def _values(path: Path) -> np.ndarray:
    image: Any = nib.load(path)
    return np.asarray(image.dataobj)


def _files_alone(folder: Path) -> Rows:
    """Time nibabel on the same files, since the stages mix reading and writing with arithmetic."""
    reading = writing = 0.0
    for path in folder.glob("sub-*"):
        reading += timed(functools.partial(_values, path))[1]
    study = fmri.load_study(folder / "fast")
    for maps in map(study.maps, study.ids):
        loaded = nib.Nifti1Image(np.asarray(maps.dataobj), maps.affine)
        writing += timed(functools.partial(loaded.to_filename, folder / "copy.nii.gz"))[1]
    return [{"run": "nibabel", "reading": reading, "writing": writing, "total": reading + writing}]


def _gig_ica(folder: Path) -> Rows:
    """Time the arithmetic on a few scans. Each is fitted alone, so the whole is in proportion."""
    inside, paths = _values(folder / "fast/group/mask.nii.gz") > 0, sorted(folder.glob("sub-*"))
    maps, seconds = standardised(_values(folder / "template.nii.gz")[inside].T), []
    for path in paths[:_GIG_ICA_SCANS]:
        series = Series("series", [_values(path)[inside].T], maps.shape[1])
        scan = series.scaled(0, np.ones(maps.shape[1], bool), True)
        seconds.append(timed(functools.partial(gig_ica, scan.values, maps))[1])
    return [{"run": "GIG-ICA, files apart", "total": np.mean(seconds) * len(paths)}]


def _differences(one: Path, other: Path) -> dict[str, float]:
    """Return the largest difference in maps and in time courses, over their largest value."""
    first, second = fmri.load_study(one), fmri.load_study(other)

    def apart(a: Any, b: Any) -> float:
        return float(np.abs(np.asarray(a) - np.asarray(b)).max() / np.abs(np.asarray(b)).max())

    return {
        "maps_apart": max(apart(first.maps(k).dataobj, second.maps(k).dataobj) for k in first.ids),
        "timecourses_apart": max(
            apart(first.timecourses(k), second.timecourses(k)) for k in first.ids
        ),
    }


def _measure(release: Path | None, maps: np.ndarray, *sizes: Any) -> Rows:
    def fit(run: str, out: str, *flags: str, source: Path | None = None) -> dict[str, Any]:
        inputs = folder / "sub-*", "--references", folder / "template.nii.gz", "--tr", 2
        places = "--cache", folder / "cache", "--out", folder / out
        if "--lam" not in flags:
            shutil.rmtree(folder / "cache", ignore_errors=True)
        cost = command("fit", *inputs, "--components", len(maps), *places, *flags, source=source)
        summary = json.loads((folder / out / "summary.json").read_text(encoding="utf-8"))
        iterations = summary["convergence"]["n_iter"]
        return {"run": run, **summary["seconds"], **cost, "iterations": iterations}

    with tempfile.TemporaryDirectory() as temporary:
        isolated(_write_cohort, folder := Path(temporary), maps, *sizes)
        rows = [fit("--fast", "fast", "--fast"), *isolated(_files_alone, folder)]
        rows.append(fit("--fast --refine", "refined", "--fast", "--refine"))
        rows.append(
            fit(
                "--fast --refine again, another lambda",
                "again",
                "--fast",
                "--refine",
                "--lam",
                "90",
            )
        )
        rows.append(fit("the defaults", "defaults"))
        if release is not None:
            row = fit("the release's defaults", "released", source=release)
            rows.append(row | isolated(_differences, folder / "defaults", folder / "released"))
        return rows + isolated(_gig_ica, folder)


def main() -> None:
    """Time each way to fit from an empty cache, beside nibabel, a release and GIG-ICA."""
    experiment = Experiment("pipeline_speed", __doc__, _add_arguments)
    size, n_voxels, *sizes = (
        (4, 600, (12, 12, 12), 3, 30, 3)
        if experiment.quick
        else (60, PAPER_VOXELS, (53, 63, 52), 98, 131, 53)
    )
    maps, release = experiment.references(size, n_voxels), experiment.args.release
    if release is not None and not (release / "civa_jax").is_dir():
        raise SystemExit(f"--release {release} has no folder civa_jax. Give a checkout's root.")
    measure = functools.partial(_measure, release, maps, *sizes)
    table = pd.DataFrame(experiment.cell((maps, sizes, str(release)), measure))
    files = table.set_index("run").total["nibabel"]
    experiment.save_table(table.assign(over_nibabel=table.total / files))


if __name__ == "__main__":
    main()
