"""From a fitted study to its spectra, connectivity and group tests."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from civa_jax.fmri.analysis.connectivity import fnc_difference, mean_fnc
from civa_jax.fmri.analysis.gathering import gather
from civa_jax.fmri.analysis.quality import quality_table
from civa_jax.fmri.analysis.statistics import group_test
from civa_jax.fmri.inputs.analysis_tables import check_analysis
from civa_jax.fmri.inputs.design import design_matrix, maps_at_once
from civa_jax.fmri.inputs.participants import GroupDesign
from civa_jax.fmri.inputs.scans import scans_by_person
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.fmri.results import layout as files
from civa_jax.fmri.results.networks import write_maps
from civa_jax.fmri.results.record import AnalysisRecord, GroupTestRecord
from civa_jax.fmri.results.study import Study
from civa_jax.fmri.text.writing import write_table
from civa_jax.fmri.workers import Workers
from civa_jax.notes import Notes, listed


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the report shows beyond the fit; a part that does not exist is None.

    Attributes:
        record: The ``analysis`` entry of ``summary.json``.
        fnc: The group's mean connectivity.
        spectra: Frequencies by networks, averaged over people.
        power_ratio: Scans by networks, without the excluded.
        quality: A row a scan.
        difference: The group test of every pair.
        significant_maps: The group test's t where q < alpha, as (N, V).
    """

    record: AnalysisRecord
    fnc: np.ndarray
    spectra: pd.DataFrame | None
    power_ratio: pd.DataFrame | None
    quality: pd.DataFrame
    difference: pd.DataFrame | None
    significant_maps: Any


def _person_maps(study: Study, block: slice, ids: list[str]) -> np.ndarray:
    maps = [study.values(files.subject_file(scan, "maps"))[block].copy() for scan in ids]
    return maps[0] if len(maps) == 1 else np.mean(maps, axis=0)


def _map_differences(
    study: Study,
    people: dict[str, list[str]],
    design: GroupDesign,
    options: dict[str, Any],
    alpha: float,
    folder: Path,
    workers: Workers,
) -> tuple[Any, list[int]]:
    """Test every voxel of every map; q is corrected within each map."""
    space, n_maps = study.space, len(study.names)
    scans = [people[person] for person in design.groups.index]
    matrix = design_matrix((design.groups == design.contrast[0]).to_numpy(), design.covariates)
    step, (t, q) = maps_at_once(matrix, n_maps, space.size), np.empty((2, n_maps, space.size))
    for block in (slice(first, first + step) for first in range(0, n_maps, step)):
        task = functools.partial(_person_maps, study.for_workers(), block)
        with workers.mapped(task, scans, "Testing maps") as results:
            test = group_test((maps for _, maps in results), design.groups.tolist(), **options)
        t[block], q[block] = test.t, test.q
        del test
    write_maps(folder / files.DIFFERENCE_T, t, study.names, space)
    write_maps(folder / files.DIFFERENCE_Q, q, study.names, space, outside=1)
    significant = np.where(q < alpha, t, 0).astype(np.float32)
    return significant, (q < alpha).sum(axis=1).tolist()


def analyse(
    study: Study, settings: AnalysisSettings, folder: Path, notes: Notes, workers: Workers
) -> Analysis:
    """Compute the statistics of ``study``, and write their files under ``folder``."""
    networks, included = study.networks, study.included(settings.exclude)
    people, ids = scans_by_person(included), [scan.id for scan in included]
    if left_out := sorted({*study.ids} - {*ids}):
        notes.remark(
            f"Excluded from the statistics, as asked: {listed(left_out, 40)}. They are still in "
            "the fit, and so in the mean maps and the evidence."
        )
    design = check_analysis(included, settings, notes, stated=bool(study.record.settings.manifest))
    tested = set() if design is None else set(design.groups.index)
    found = gather(study, settings, set(ids), tested, folder, workers, notes)
    quality = quality_table(study, found.freedom, settings.tr, ids, notes)
    write_table(folder / files.QUALITY, quality, "id")
    mean, mean_spectra, ratios = found.fnc, found.spectra, found.power_ratios
    write_table(folder / files.FNC, pd.DataFrame(mean, networks, networks), "component")
    if mean_spectra is not None:
        write_table(folder / files.SPECTRA, mean_spectra, "frequency_hz")
    ratio_table = pd.DataFrame(ratios, networks).T
    if ratios:
        write_table(folder / files.POWER_RATIO, ratio_table.reindex(study.ids), "id")
    shown_ratios = ratio_table.reindex(ids) if ratios.keys() & ids else None

    difference, significant, test = None, None, None
    if design is not None:
        options = {"contrast": design.contrast, "covariates": design.covariates}
        options["pooled"] = settings.pooled
        write_table(folder / files.GROUPS, design.cells, "participant_id")
        if len(networks) > 1:
            own = (map(found.matrices.pop, people[person]) for person in design.groups.index)
            matrices = np.array([mean_fnc(list(each)) for each in own])
            difference = fnc_difference(matrices, design.groups.tolist(), networks, **options)
            write_table(folder / files.FNC_DIFFERENCE, difference)
        significant, counts = _map_differences(
            study, people, design, options, settings.alpha, folder, workers
        )
        test = GroupTestRecord(
            contrast=list(design.contrast),
            sizes=[int((design.groups == name).sum()) for name in design.contrast],
            numeric_covariates=design.covariates.select_dtypes("number").columns.tolist(),
            significant_pairs=0
            if difference is None
            else int((difference["q"] < settings.alpha).sum()),
            significant_voxels=counts,
        )
    record = AnalysisRecord(
        settings=settings, group_test=test, warnings=notes.warnings, remarks=notes.remarks
    )
    return Analysis(record, mean, mean_spectra, shown_ratios, quality, difference, significant)
