"""What ten times the people, the volumes or the places cost ``civa fit``, stage by stage."""

import argparse
import functools
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

import civa_jax
from experiments.helpers.harness import Experiment, Rows
from experiments.helpers.measuring import command, isolated

_N_NETWORKS, _TIMES = 20, 10


class Sizes(NamedTuple):
    """Of a simulated cohort."""

    people: int
    volumes: int
    places: int


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", default="guided", help="the one to time (default: guided)")


def _save(stem: Path, values: np.ndarray, kind: str) -> Path:
    """Write (rows, places) values as a table of parcels, or as voxels that fill a box."""
    if kind == "parcels":
        np.save(path := stem.with_suffix(".npy"), values)
    else:
        volumes = values.T.reshape(-1, 20, 20, len(values))
        image = nib.Nifti1Image(volumes, np.diag([3.0, 3, 3, 1]))
        image.to_filename(path := stem.with_suffix(".nii"))
    return path


def _write_cohort(folder: Path, kind: str, sizes: Sizes, n_networks: int) -> Path:
    """Write noisy scans of simulated networks, and return the path of their template."""
    maps, rng = civa_jax.simulate_references(n_networks, sizes.places), np.random.default_rng(0)
    for person in range(sizes.people):
        own = maps + 0.5 * rng.standard_normal(maps.shape)
        series = rng.standard_normal((sizes.volumes, n_networks)) @ own
        series += 1000 + 3 * rng.standard_normal(series.shape)
        _save(folder / f"sub-{person:04d}", series.astype(np.float32), kind)
    return _save(folder / "template", maps.astype(np.float32), kind)


def _seconds(kind: str, sizes: Sizes, n_networks: int, preset: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as temporary:
        template = isolated(_write_cohort, folder := Path(temporary), kind, sizes, n_networks)
        inputs = folder / "sub-*", "--references", template, "--tr", 2, "--preset", preset
        layout = ("--parcels-in", "columns") if kind == "parcels" else ()
        cost = command(
            "fit", *inputs, *layout, "--cache", folder / "cache", "--out", folder / "out"
        )
        summary = json.loads((folder / "out/summary.json").read_text(encoding="utf-8"))
    return summary["seconds"] | {name: cost[name] for name in ("total", "peak_gb")}


def _measure(kind: str, sizes: Sizes, grown: list[str], n_networks: int, preset: str) -> Rows:
    """Return the first cohort's seconds, and for each larger one its times over those."""
    first = _seconds(kind, sizes, n_networks, preset)
    rows: Rows = [{"scans": kind, "row": f"seconds at {sizes}"} | first]
    for name in grown:
        larger = sizes._replace(**{name: _TIMES * getattr(sizes, name)})
        found = _seconds(kind, larger, n_networks, preset)
        ratios = {stage: found[stage] / first[stage] for stage in first}
        rows.append({"scans": kind, "row": f"{_TIMES} times the {name}"} | ratios)
    return rows


def main() -> None:
    """Time whole processes with an empty cache, for volumes and for tables of parcels."""
    experiment = Experiment("growth", __doc__, _add_arguments)
    cohorts = {"voxels": Sizes(20, 120, 8000), "parcels": Sizes(20, 600, 200)}
    grown, n_networks, preset = list(Sizes._fields), _N_NETWORKS, experiment.args.preset
    if experiment.quick:
        cohorts, grown, n_networks = {"parcels": Sizes(4, 40, 60)}, ["volumes"], 3
    rows: Rows = []
    for kind, sizes in cohorts.items():
        measure = functools.partial(_measure, kind, sizes, grown, n_networks, preset)
        rows += experiment.cell((kind, sizes, preset), measure)
    experiment.save_table(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
