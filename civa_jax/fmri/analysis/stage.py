"""From a fitted study to its spectra, connectivity and group tests."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from civa_jax.fmri.analysis.connectivity import fnc_difference, mean_fnc
from civa_jax.fmri.analysis.per_scan import analyse_scan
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
from civa_jax.fmri.results.tables import write_table
from civa_jax.notes import Notes, listed

_SPECTRUM_POINTS = 129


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
        significant_maps: The group test's t where q < alpha, a volume a component.
    """

    record: AnalysisRecord
    fnc: np.ndarray
    spectra: pd.DataFrame | None
    power_ratio: pd.DataFrame | None
    quality: pd.DataFrame
    difference: pd.DataFrame | None
    significant_maps: Any


def _mean_spectra(people: list[list[pd.DataFrame]], networks: list[str]) -> pd.DataFrame | None:
    """Average over people, up to the highest frequency that every TR allows."""
    if not any(people):
        return None
    highest = min(each.index[-1] for own in people for each in own)
    common = np.linspace(0, highest, _SPECTRUM_POINTS)

    def resampled(one: pd.DataFrame) -> np.ndarray:
        return np.array([np.interp(common, one.index, column) for column in one.to_numpy().T]).T

    means = [np.mean([resampled(each) for each in own], axis=0) for own in people if own]
    return pd.DataFrame(np.mean(means, axis=0), common, networks)


def _map_differences(
    study: Study,
    people: dict[str, list[str]],
    design: GroupDesign,
    options: dict[str, Any],
    alpha: float,
    folder: Path,
    progress: bool,
) -> tuple[Any, list[int]]:
    """Test every voxel of every map; q is corrected within each map."""
    space, n_maps = study.space, len(study.names)

    def person_maps(block: slice) -> Iterator[np.ndarray]:
        for person in tqdm(
            design.groups.index, "Testing maps", disable=not progress, unit="subject"
        ):
            names = [files.subject_file(scan, "maps.nii.gz") for scan in people[person]]
            yield np.mean([study.values(name)[block].copy() for name in names], axis=0)

    matrix = design_matrix((design.groups == design.contrast[0]).to_numpy(), design.covariates)
    step, (t, q) = maps_at_once(matrix, n_maps, space.size), np.empty((2, n_maps, space.size))
    for block in (slice(first, first + step) for first in range(0, n_maps, step)):
        test = group_test(person_maps(block), design.groups.tolist(), **options)
        t[block], q[block] = test.t, test.q
        del test
    write_maps(folder / files.DIFFERENCE_T, t, space)
    write_maps(folder / files.DIFFERENCE_Q, q, space, outside=1)
    significant = space.to_image(np.where(q < alpha, t, 0).astype(np.float32))
    return significant, (q < alpha).sum(axis=1).tolist()


def analyse(
    study: Study, settings: AnalysisSettings, folder: Path, notes: Notes, progress: bool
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
    found = {}
    for scan in tqdm(study.record.inputs.scans, "Connectivity", disable=not progress, unit="scan"):
        found[scan.id] = analyse_scan(study, scan, settings, notes)
        table = pd.DataFrame(found[scan.id].fnc, networks, networks)
        write_table(folder / files.subject_file(scan.id, "fnc.tsv"), table, "component")
    notes.flush()
    quality = quality_table(study, found, settings.tr, ids, notes)
    write_table(folder / files.QUALITY, quality, "id")
    by_person = {who: mean_fnc([found[each].fnc for each in own]) for who, own in people.items()}
    mean = mean_fnc(list(by_person.values()))
    write_table(folder / files.FNC, pd.DataFrame(mean, networks, networks), "component")
    spectra = [[one for each in own for one in found[each].spectra] for own in people.values()]
    if (mean_spectra := _mean_spectra(spectra, networks)) is not None:
        write_table(folder / files.SPECTRA, mean_spectra, "frequency_hz")
    ratios = {i: np.mean(own.power_ratios, axis=0) for i, own in found.items() if own.power_ratios}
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
            tested = [by_person[person] for person in design.groups.index]
            difference = fnc_difference(tested, design.groups.tolist(), networks, **options)
            write_table(folder / files.FNC_DIFFERENCE, difference)
        significant, counts = _map_differences(
            study, people, design, options, settings.alpha, folder, progress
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
