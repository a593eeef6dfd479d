"""Time and memory of ``civa fit`` on a simulated cohort of the paper's size, stage by stage."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import nibabel as nib
import numpy as np
import pandas as pd

from civa_jax import fmri
from civa_jax.cli.main import main as civa
from civa_jax.simulate import HybridSubjects
from civa_jax.validation import standardised
from experiments.harness import PAPER_VOXELS, Experiment, Rows, timed
from experiments.measuring import isolated, peak_gigabytes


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


def _command(folder: Path, name: str, cache: str, flags: list[str]) -> dict[str, Any]:
    compiling = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):  # or loading from the cache
            compiling.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    arguments = ["fit", str(folder / "sub-*"), "--references", str(folder / "template.nii.gz")]
    arguments += ["--tr", "2", "--cache", str(folder / cache), "--out", str(folder / "result")]
    code, seconds = timed(lambda: civa([*arguments, "--quiet", "--overwrite", *flags]))
    if code:
        raise RuntimeError(f"civa fit ended with exit code {code}.")
    summary = fmri.load_study(folder / "result").summary
    row = {"run": name, **summary["seconds"], "total": seconds, "compiling": sum(compiling)}
    return row | {"iterations": summary["convergence"]["n_iter"], "peak_gb": peak_gigabytes()}


def _files_alone(folder: Path) -> Rows:
    """Time nibabel on the same files, since the stages mix reading and writing with arithmetic."""
    reading = writing = 0.0
    for path in folder.glob("sub-*"):
        scan: Any = nib.load(path)
        reading += timed(functools.partial(np.asarray, scan.dataobj))[1]
    study = fmri.load_study(folder / "result")
    for maps in map(study.maps, study.ids):
        loaded = nib.Nifti1Image(np.asarray(maps.dataobj), maps.affine)
        writing += timed(functools.partial(loaded.to_filename, folder / "copy.nii.gz"))[1]
    return [
        {"run": "nibabel reads every scan once", "total": reading},
        {"run": "nibabel writes every subject's maps", "total": writing},
    ]


def _measure(maps: np.ndarray, *sizes: Any) -> Rows:
    runs = [
        ("the defaults", "first", []),
        ("again, with another lambda", "first", ["--lam", "90"]),
        ("quasi-Newton", "second", ["--solver", "quasi-newton", "--init", "references"]),
        ("refined", "third", ["--refine"]),
    ]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        _write_cohort(folder, maps, *sizes)
        rows = [
            isolated(_command, folder, name, cache, ["--components", str(len(maps)), *flags])
            for name, cache, flags in runs
        ]
        return rows + _files_alone(folder)


def main() -> None:
    """Fit with the defaults, again from that cache, then anew by quasi-Newton, and refined."""
    experiment = Experiment("pipeline_speed", __doc__)
    size, n_voxels, *sizes = (
        (4, 600, (12, 12, 12), 3, 30, 3)
        if experiment.quick
        else (60, PAPER_VOXELS, (53, 63, 52), 98, 131, 53)
    )
    maps = experiment.references(size, n_voxels)
    rows = experiment.cell((maps, sizes), functools.partial(_measure, maps, *sizes))
    experiment.save_table(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
