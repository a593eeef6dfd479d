"""From a fitted study to its spectra, connectivity and group tests."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from tqdm import tqdm

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.analysis import timecourses as signals
from civa_jax.fmri.analysis.connectivity import fnc, fnc_difference, mean_fnc
from civa_jax.fmri.analysis.statistics import group_test
from civa_jax.fmri.inputs.confounds import table_confounds
from civa_jax.fmri.inputs.participants import GroupDesign, read_design
from civa_jax.fmri.inputs.settings import AnalysisSettings, as_json
from civa_jax.fmri.results import study as files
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

    record: dict[str, Any]
    fnc: np.ndarray
    spectra: pd.DataFrame | None
    power_ratio: pd.DataFrame | None
    difference: pd.DataFrame | None
    significant_maps: Any


def _confounds(run: dict[str, Any], settings: AnalysisSettings) -> np.ndarray | None:
    if settings.timecourse_confounds is None:
        return None
    path = Path(str(settings.timecourse_confounds).replace("{id}", run["id"]))
    columns = table_confounds(path, run["n_volumes"], run["n_dropped"])
    if signals.nuisance_basis(columns).shape[1] + 3 > run["n_volumes"]:
        raise InputError(
            f"{path} has {columns.shape[1]} confounds for {run['n_volumes']} volumes, which "
            "leaves nothing to correlate. Keep fewer columns."
        )
    return columns if columns.size else None


def check_analysis(
    scans: Sequence[dict[str, Any]],
    settings: AnalysisSettings,
    notes: Notes,
    complete: bool = True,
) -> GroupDesign | None:
    """Check the tables that the analysis will read, and return the group test's design.

    ``complete`` is False when some scans could not be opened, so group sizes mean nothing.
    """
    problems, design = Problems(), None
    for run in (run for scan in scans for run in scan["runs"]):
        with problems.caught():
            _confounds(run, settings)
    if settings.group is not None:
        with problems.caught():
            if settings.participants is None:
                raise InputError("--group needs a participants table: add --participants FILE.")
            design = read_design(
                Path(settings.participants),
                list(files.scans_by_person(scans)) if complete else None,
                settings.group,
                settings.contrast,
                settings.covariates,
                notes,
            )
    problems.raise_any()
    return design


def _bridged(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Fill censored volumes by straight lines, so that filters and spectra see an even series."""
    times = np.arange(len(values))
    return np.column_stack([np.interp(times, times[kept], column[kept]) for column in values.T])


def _analyse_scan(
    timecourses: np.ndarray,
    runs: Sequence[dict[str, Any]],
    settings: AnalysisSettings,
    notes: Notes,
) -> tuple[np.ndarray, list[pd.DataFrame], list[np.ndarray]]:
    """Return a scan's FNC, and its runs' spectra and power ratios where they exist."""
    cleaned, spectra, ratios = [], [], []
    ends = np.cumsum([run["n_volumes"] for run in runs])[:-1]
    for run, values in zip(runs, np.split(timecourses, ends), strict=True):
        tr = settings.tr or run["tr"]
        kept = ~np.isin(np.arange(len(values)), run["censored"])
        values = signals.clean_timecourses(
            _bridged(values, kept),
            detrend=settings.detrend,
            confounds=_confounds(run, settings),
            despike=False,
            low_pass=None,
        )
        if tr is None:
            notes.about(run["id"], "TR is unknown, so there are no spectra. Give --tr.")
        elif len(values) < signals.FEWEST_VOLUMES_FOR_SPECTRA:
            notes.about(run["id"], "there are too few volumes for spectra.")
        else:
            frequencies, power = signals.power_spectra(values, tr)
            spectra.append(pd.DataFrame(power, frequencies))
            try:
                ratios.append(signals.power_ratio(values, tr))
            except InputError as error:
                notes.about(run["id"], str(error))
        with notes.capturing(run["id"]):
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
    inside, scans_of = np.asanyarray(study.mask.dataobj) > 0, study.people

    def person_maps() -> Iterator[np.ndarray]:
        for person in tqdm(
            design.groups.index, "Testing maps", disable=not progress, unit="subject"
        ):
            own = [np.asanyarray(study.maps(scan).dataobj)[inside].T for scan in scans_of[person]]
            yield np.mean(own, axis=0, dtype=float)

    def image(values: np.ndarray, outside: float) -> Any:
        volumes = np.full((*inside.shape, len(values)), outside, np.float32)
        volumes[inside] = values.T
        return nib.Nifti1Image(volumes, study.mask.affine, study.mask.header, dtype=np.float32)

    test = group_test(person_maps(), design.groups.tolist(), **options)
    image(test.t, 0).to_filename(folder / files.DIFFERENCE_T)
    image(test.q, 1).to_filename(folder / files.DIFFERENCE_Q)
    return image(np.where(test.q < alpha, test.t, 0), 0), (test.q < alpha).sum(axis=1).tolist()


def analyse(
    study: Study, settings: AnalysisSettings, folder: Path, notes: Notes, progress: bool
) -> Analysis:
    """Compute the statistics of ``study``, and write their files under ``folder``."""
    scans, networks = study.summary["inputs"]["scans"], study.networks
    design = check_analysis(scans, settings, notes)
    matrices, spectra, ratios = {}, {}, {}
    for scan in tqdm(scans, "Connectivity", disable=not progress, unit="scan"):
        subject = scan["id"]
        timecourses = study.timecourses(subject)[networks].to_numpy()
        matrices[subject], spectra[subject], own = _analyse_scan(
            timecourses, scan["runs"], settings, notes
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
        test = {
            "contrast": design.contrast,
            "sizes": [int((design.groups == name).sum()) for name in design.contrast],
            "numeric_covariates": design.covariates.select_dtypes("number").columns.tolist(),
            "significant_pairs": 0
            if difference is None
            else (difference["q"] < settings.alpha).sum(),
            "significant_voxels": counts,
        }
    record: dict[str, Any] = {"settings": settings, "group_test": test}
    record |= {"warnings": notes.warnings, "remarks": notes.remarks}
    return Analysis(as_json(record), mean, mean_spectra, ratio_table, difference, significant)
