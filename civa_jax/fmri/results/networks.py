"""From demixing matrices to maps and time courses on disk, one subject at a time."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from civa_jax.fmri.analysis.statistics import RunningMoments, t_ratio
from civa_jax.fmri.inputs.reduction import ReducedScans
from civa_jax.fmri.inputs.scans import Scan
from civa_jax.fmri.inputs.text import write_table
from civa_jax.fmri.results import study
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.shell.results import Result


def with_positive_peaks(result: Result, reduced: ReducedScans) -> Result:
    """Sign each free component so that its mean map is skewed to the positive side."""
    n_references = result.similarities.shape[1]
    free = result.demixing[:, n_references:]
    if not free.size:
        return result
    total = sum(rows @ reduced[index] for index, rows in enumerate(free))
    signs = np.where((np.asarray(total) ** 3).sum(axis=1) < 0, -1, 1)
    demixing = result.demixing.copy()
    demixing[:, n_references:] *= signs[:, None]
    return dataclasses.replace(result, demixing=demixing)


def write_networks(
    folder: Path,
    scans: list[Scan],
    reduced: ReducedScans,
    result: Result,
    names: list[str],
    grid: Grid,
    inside: np.ndarray,
    progress: bool,
) -> None:
    """Write each subject's maps and time courses, and the group's maps, mask and matrices."""

    def save(values: np.ndarray, name: str) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        grid.to_image(values, inside).to_filename(folder / name)

    index_of = {scan.id: index for index, scan in enumerate(scans)}
    people = study.scans_by_person([{"id": scan.id, "person": scan.person} for scan in scans])
    group = RunningMoments()
    for ids in tqdm(people.values(), "Writing maps", disable=not progress, unit="subject"):
        own = RunningMoments()
        for subject in ids:
            reduction = reduced.reduction(index_of[subject])
            demixing = result.demixing[index_of[subject]].astype(float)
            maps = demixing @ reduction.components
            own.add(maps)
            save(maps.astype(np.float32), study.subject_file(subject, "maps.nii.gz"))
            timecourses = pd.DataFrame(reduction.dewhitening @ np.linalg.inv(demixing), None, names)
            write_table(folder / study.subject_file(subject, "timecourses.tsv"), timecourses)
        group.add(own.mean)
    save(group.mean.astype(np.float32), study.MEAN_MAPS)
    save(t_ratio(group.mean, group.variance_of_mean).astype(np.float32), study.T_MAPS)
    save(np.ones(inside.sum(), np.uint8), study.MASK)
    np.save(folder / study.DEMIXING, result.demixing)
