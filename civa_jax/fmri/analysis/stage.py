"""From a fitted study to its spectra, connectivity and group tests."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from civa_jax.errors import InputError
from civa_jax.fmri.analysis import timecourses as signals
from civa_jax.fmri.analysis.connectivity import fnc, fnc_difference, mean_fnc
from civa_jax.fmri.analysis.statistics import group_test
from civa_jax.fmri.inputs.analysis_tables import check_analysis, timecourse_confounds
from civa_jax.fmri.inputs.participants import GroupDesign
from civa_jax.fmri.inputs.scans import RunRecord
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.fmri.results import layout as files
from civa_jax.fmri.results.networks import write_maps
from civa_jax.fmri.results.record import AnalysisRecord, GroupTestRecord
from civa_jax.fmri.results.study import Study
from civa_jax.fmri.results.tables import write_table
from civa_jax.notes import Notes

_SPECTRUM_POINTS = 129


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """What the report shows beyond the fit; a part that does not exist is None.

    Attributes:
        record: The ``analysis`` entry of ``summary.json``.
        fnc: The group's mean connectivity.
        spectra: Frequencies by networks, averaged over people.
        power_ratio: Scans by networks.
        difference: The group test of every pair.
        significant_maps: The group test's t where q < alpha, a volume a component.
    """

    record: AnalysisRecord
    fnc: np.ndarray
    spectra: pd.DataFrame | None
    power_ratio: pd.DataFrame | None
    difference: pd.DataFrame | None
    significant_maps: Any


def _bridged(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Fill censored volumes by straight lines, so that filters and spectra see an even series."""
    times = np.arange(len(values))
    return np.column_stack([np.interp(times, times[kept], column[kept]) for column in values.T])


def _analyse_scan(
    timecourses: np.ndarray,
    runs: Sequence[RunRecord],
    settings: AnalysisSettings,
    notes: Notes,
) -> tuple[np.ndarray, list[pd.DataFrame], list[np.ndarray]]:
    """Return a scan's FNC, and its runs' spectra and power ratios where they exist."""
    cleaned, spectra, ratios = [], [], []
    ends = np.cumsum([run.n_volumes for run in runs])[:-1]
    for run, values in zip(runs, np.split(timecourses, ends), strict=True):
        tr = settings.tr or run.tr
        kept = ~np.isin(np.arange(len(values)), run.censored)
        values = signals.clean_timecourses(
            _bridged(values, kept),
            detrend=settings.detrend,
            confounds=timecourse_confounds(run, settings),
            despike=False,
            low_pass=None,
        )
        if tr is None:
            notes.about(run.id, "TR is unknown, so there are no spectra. Give --tr.")
        elif len(values) < signals.FEWEST_VOLUMES_FOR_SPECTRA:
            notes.about(run.id, "there are too few volumes for spectra.")
        else:
            frequencies, power = signals.power_spectra(values, tr)
            spectra.append(pd.DataFrame(power, frequencies))
            try:
                ratios.append(signals.power_ratio(values, tr))
            except InputError as error:
                notes.about(run.id, str(error))
        with notes.capturing(run.id):
            values = signals.clean_timecourses(
                values,
                tr,
                detrend=False,
                despike=settings.despike,
                low_pass=settings.low_pass,
                high_pass=settings.high_pass,
            )[kept]
        cleaned.append(values - values.mean(axis=0))
    return fnc(np.concatenate(cleaned)), spectra, ratios


def _mean_spectra(study: Study, spectra: dict[str, list[pd.DataFrame]]) -> pd.DataFrame | None:
    """Average over people, up to the highest frequency that every TR allows."""
    people = [[each for scan in ids for each in spectra[scan]] for ids in study.people.values()]
    if not any(people):
        return None
    highest = min(each.index[-1] for own in people for each in own)
    common = np.linspace(0, highest, _SPECTRUM_POINTS)

    def resampled(one: pd.DataFrame) -> np.ndarray:
        return np.array([np.interp(common, one.index, column) for column in one.to_numpy().T]).T

    means = [np.mean([resampled(each) for each in own], axis=0) for own in people if own]
    return pd.DataFrame(np.mean(means, axis=0), common, study.networks)


def _map_differences(
    study: Study,
    design: GroupDesign,
    options: dict[str, Any],
    alpha: float,
    folder: Path,
    progress: bool,
) -> tuple[Any, list[int]]:
    """Test every voxel of every map; q is corrected within each map."""
    space, scans_of = study.space, study.people

    def person_maps() -> Iterator[np.ndarray]:
        for person in tqdm(
            design.groups.index, "Testing maps", disable=not progress, unit="subject"
        ):
            own = [
                study.values(files.subject_file(scan, "maps.nii.gz")) for scan in scans_of[person]
            ]
            yield np.mean(own, axis=0)

    test = group_test(person_maps(), design.groups.tolist(), **options)
    write_maps(folder / files.DIFFERENCE_T, test.t, space)
    write_maps(folder / files.DIFFERENCE_Q, test.q, space, outside=1)
    significant = space.to_image(np.where(test.q < alpha, test.t, 0).astype(np.float32))
    return significant, (test.q < alpha).sum(axis=1).tolist()


def analyse(
    study: Study, settings: AnalysisSettings, folder: Path, notes: Notes, progress: bool
) -> Analysis:
    """Compute the statistics of ``study``, and write their files under ``folder``."""
    scans, networks = study.record.inputs.scans, study.networks
    design = check_analysis(scans, settings, notes)
    matrices, spectra, ratios = {}, {}, {}
    for scan in tqdm(scans, "Connectivity", disable=not progress, unit="scan"):
        subject = scan.id
        timecourses = study.timecourses(subject)[networks].to_numpy()
        matrices[subject], spectra[subject], own = _analyse_scan(
            timecourses, scan.runs, settings, notes
        )
        if own:
            ratios[subject] = np.mean(own, axis=0)
        table = pd.DataFrame(matrices[subject], networks, networks)
        write_table(folder / files.subject_file(subject, "fnc.tsv"), table, "component")
    notes.flush()
    by_person = {who: mean_fnc([matrices[i] for i in ids]) for who, ids in study.people.items()}
    mean = mean_fnc(list(by_person.values()))
    write_table(folder / files.FNC, pd.DataFrame(mean, networks, networks), "component")
    if (mean_spectra := _mean_spectra(study, spectra)) is not None:
        write_table(folder / files.SPECTRA, mean_spectra, "frequency_hz")
    ratio_table = pd.DataFrame(ratios, networks).T.reindex(study.ids) if ratios else None
    if ratio_table is not None:
        write_table(folder / files.POWER_RATIO, ratio_table, "id")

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
            study, design, options, settings.alpha, folder, progress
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
    return Analysis(record, mean, mean_spectra, ratio_table, difference, significant)
