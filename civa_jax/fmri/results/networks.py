"""Writing a fit's files, one subject at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from civa_jax.fmri.inputs.scans import Scan, scans_by_person
from civa_jax.fmri.inputs.table import RunTable
from civa_jax.fmri.results import layout
from civa_jax.fmri.results.tables import write_table
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.series.backreconstruction import ScanNetworks
from civa_jax.series.cohort import RunningMoments, t_ratio
from civa_jax.series.refinement import Guide


def write_maps(path: Path, maps: np.ndarray, space: Volume, outside: float = 0) -> None:
    """Write (maps, V) values in float32."""
    path.parent.mkdir(parents=True, exist_ok=True)
    space.to_image(maps.astype(np.float32), outside).to_filename(path)


def write_networks(
    folder: Path,
    scans: Sequence[Scan],
    networks_of: Callable[[int], ScanNetworks],
    names: list[str],
    space: Volume,
    progress: bool,
) -> None:
    """Write the networks of each scan, given its index, and the group's maps and mask.

    One person alone has no t, and gets maps of zeros.
    """
    index_of = {scan.id: index for index, scan in enumerate(scans)}
    people = scans_by_person(scans)
    group = RunningMoments()
    for ids in tqdm(people.values(), "Writing maps", disable=not progress, unit="subject"):
        own = RunningMoments()
        for subject in ids:
            maps, timecourses = networks_of(index_of[subject])
            own.add(maps)
            write_maps(folder / layout.subject_file(subject, "maps.nii.gz"), maps, space)
            table = pd.DataFrame(timecourses, None, names)
            write_table(folder / layout.subject_file(subject, "timecourses.tsv"), table)
        group.add(own.mean)
    write_maps(folder / layout.MEAN_MAPS, group.mean, space)
    t = t_ratio(group.mean, group.variance_of_mean) if group.count > 1 else 0 * group.mean
    write_maps(folder / layout.T_MAPS, t, space)
    space.to_image(np.ones(space.size, np.uint8)).to_filename(folder / layout.MASK)


def write_guide(folder: Path, guide: Guide, space: Volume) -> None:
    """Write all that is needed to give other people these networks."""
    write_maps(folder / layout.GUIDE, guide.maps, space)
    write_maps(folder / layout.REFERENCES, guide.references, space)


def write_inputs(folder: Path, table: RunTable, scans: Sequence[Scan]) -> None:
    """Write who is who, and the confounds, which later cleaning must not put back."""
    write_table(folder / layout.MANIFEST, table.as_manifest())
    for scan in scans:
        if width := max(run.confounds.shape[1] for run in scan.runs):
            padded = [
                np.pad(run.confounds, [(0, 0), (0, width - run.confounds.shape[1])])
                for run in scan.runs
            ]
            names = [f"confound_{number + 1:02d}" for number in range(width)]
            path = folder / layout.subject_file(scan.id, "confounds.tsv")
            write_table(path, pd.DataFrame(np.vstack(padded), None, names))
