"""The whole job: from NIfTI files to a result folder with a report."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from civa_jax.fmri.analysis.evidence import Checks
from civa_jax.fmri.analysis.matches import warn_of_poor_matches
from civa_jax.fmri.analysis.stage import analyse
from civa_jax.fmri.inputs.caching import open_cache
from civa_jax.fmri.inputs.coverage import Surveyed
from civa_jax.fmri.inputs.plan import Plan
from civa_jax.fmri.inputs.planning import Destination, components_for, make_plan
from civa_jax.fmri.inputs.reduction import ReducedScans, ScanReader, estimated_components
from civa_jax.fmri.inputs.scans import Scan
from civa_jax.fmri.inputs.settings import (
    AnalysisOptions,
    AnalysisSettings,
    FitSettings,
    StudyOptions,
    split_options,
)
from civa_jax.fmri.inputs.template import Template
from civa_jax.fmri.inputs.versions import Versions
from civa_jax.fmri.reporting.report import write_study_report
from civa_jax.fmri.results import folder
from civa_jax.fmri.results.layout import (
    DEMIXING,
    EVIDENCE,
    GROUPS,
    MANIFEST,
    REPORT,
    STUDY,
    study_paths,
)
from civa_jax.fmri.results.networks import write_guide, write_inputs, write_networks
from civa_jax.fmri.results.record import FitRecord, as_json
from civa_jax.fmri.results.study import Study, load_study
from civa_jax.fmri.results.summary import Solution, component_records, fit_record
from civa_jax.fmri.results.tables import write_table
from civa_jax.fmri.spaces.images import Images
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes, Stopwatch
from civa_jax.series.backreconstruction import (
    ScanNetworks,
    back_reconstruct,
    with_positive_peaks,
)
from civa_jax.series.refinement import Guide, refined, similarities_to
from civa_jax.series.solving import cohort_moments, solve, warn_of_few_voxels
from civa_jax.shell.arguments import PathLike
from civa_jax.shell.storage import ArrayCache


def _check_target(out: Path, overwrite: bool, scans: list[Scan]) -> None:
    """Refuse a folder in which the results of these scans would replace anything unasked."""
    folder.check_target(out, STUDY, study_paths([scan.id for scan in scans]), overwrite)


def _plan(
    scans: Images | None,
    references: Images,
    destination: Destination,
    options: StudyOptions,
    notes: Notes,
) -> Plan[Template]:
    fitting, analysing = split_options(options, FitSettings, AnalysisSettings)
    analysing.pop("exclude", None)  # the fit itself leaves them out
    settings = FitSettings(**fitting), AnalysisSettings(**analysing)
    return make_plan(scans, references, *settings, destination, notes)


def destination_of(
    out: PathLike, overwrite: bool, cache: PathLike | bool, manifest: PathLike | None = None
) -> Destination:
    """Return where a job that makes a study writes."""
    return Destination(Path(out).expanduser(), overwrite, cache, _check_target, manifest)


def dry_run(
    scans: Images | None,
    references: Images,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    write_manifest: PathLike | None = None,
    **options: Unpack[StudyOptions],
) -> str:
    """Check the job that `fit_study` would do and describe it.

    Nothing is written but ``write_manifest``: the table of who is who, even if it is refused.
    """
    notes, destination = Notes(), destination_of(out, overwrite, cache, write_manifest)
    return _plan(scans, references, destination, options, notes).describe(notes)


def fit_study(
    scans: Images | None,
    references: Images,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    progress: bool = False,
    **options: Unpack[StudyOptions],
) -> Study:
    """Do what ``civa fit`` does: mask, reduce, solve, back-reconstruct, test and report.

    Args:
        scans: 4D images or their paths, patterns, folders of 3D volumes, a text file that lists
            any of these, an fMRIPrep folder, or a manifest. None if ``manifest`` names one.
        references: The template: a 4D image, several 3D ones, or an atlas of labels.
        out: The result folder.
        overwrite: Replace an earlier result there. Other files are never touched.
        cache: Where reductions, moments and checkpoints are kept: a folder, True for the user's
            cache folder, or False for a temporary one.
        progress: Show progress bars.
        **options: The command's flags as keywords, such as ``mask``, ``labels``, ``components``,
            ``method``, ``lam``, ``runs``, ``tr``, ``participants`` and ``group``.
            docs/command-line.md lists them all.

    Raises:
        InputError: With every problem that the headers and tables show, before the long work.
    """
    notes = Notes()
    plan = _plan(scans, references, destination_of(out, overwrite, cache), options, notes)
    return carry_out(plan, _fit, overwrite, notes, progress)


def report_study(
    study: PathLike | Study, *, progress: bool = False, **options: Unpack[AnalysisOptions]
) -> Study:
    """Redo a study's statistics and report without solving again, as ``civa report`` does.

    ``options`` are those of the time courses and the group test; the others keep their stored
    values. Giving ``group`` begins a new test, without the last one's contrast, covariates and
    ``pooled``. ``exclude`` leaves scans out of the statistics, though not out of the mean maps.
    """
    path = load_study(study.folder if isinstance(study, Study) else study).folder
    with folder.locked(path):
        loaded = load_study(path)
        manifest = path / MANIFEST if loaded.record.settings.manifest else None
        last = loaded.analysis_record.settings
        from_manifest = last.participants == loaded.record.settings.manifest
        stored = manifest if manifest and from_manifest else path / GROUPS
        settings = last.changed(options, stored, manifest)
        summary = _report(loaded, settings, folder.staging(path), progress)
        folder.commit(path, STUDY, summary, keep=loaded.fit_files)
        return load_study(path)


def carry_out(
    plan: Plan[Any],
    find_networks: Callable[..., FitRecord],
    overwrite: bool,
    notes: Notes,
    progress: bool,
) -> Study:
    """Find the networks, analyse and report them, and commit the folder."""
    with folder.locked(plan.out), open_cache(plan.cache, notes) as cache_folder:
        # Another command may have finished there since the plan was checked.
        _check_target(plan.out, overwrite, plan.scans)
        stage, timed = folder.staging(plan.out), Stopwatch()
        record = find_networks(plan, stage, cache_folder, notes, timed, progress)
        with timed("report"):
            summary = _report(Study(stage, as_json(record)), plan.analysis, stage, progress)
        folder.commit(plan.out, STUDY, summary | {"seconds": timed.seconds})
        return load_study(plan.out)


def _report(
    study: Study, settings: AnalysisSettings, stage: Path, progress: bool
) -> dict[str, Any]:
    analysis = analyse(study, settings, stage, Notes(), progress)
    study = Study(study.folder, study.summary | {"analysis": as_json(analysis.record)})
    write_study_report(study, analysis, stage / REPORT)
    return study.summary


def _fit(
    plan: Plan[Template], stage: Path, cache: Path, notes: Notes, timed: Stopwatch, progress: bool
) -> FitRecord:
    """Write the networks under ``stage``, and return their record."""
    settings, labels, store = plan.settings, plan.template.labels, ArrayCache(cache)
    with timed("survey"):
        surveyed = Surveyed(plan.scans, plan.grid, settings.auto_censor, store, notes, progress)
        inside, n_dropped = surveyed.choose_voxels(plan.mask, notes)
        space = Volume(plan.grid, inside)
        size = components_for(surveyed.scans, settings, len(labels.maps))
        plan = dataclasses.replace(plan, scans=surveyed.scans, n_components=size)
        plan.check_voxels(space.size)
        references = plan.template.sample(plan.grid, inside)
    with timed("reduction"):
        reader = ScanReader(plan.scans, space, settings)
        if settings.components == "auto":
            size = estimated_components(reader, len(references), store, notes)
            plan = dataclasses.replace(plan, n_components=size)
            plan.check_voxels(space.size)
        reduced = ReducedScans(reader, plan.n_components, store)
        checks, versions = Checks(reduced, references, store), Versions(reader, store)
        explained = []
        for index, share in reduced.reduce_all(len(references), progress):
            explained.append(share)
            versions.see(index)
            with timed("evidence"):
                checks.see(index)
        versions.conclude(notes)
    with timed("evidence"):
        table, evidence = checks.conclude(labels.names, notes)
        write_table(stage / EVIDENCE, table)
    with notes.capturing():
        warn_of_few_voxels(reduced, space.neighbours(), settings.shrinkage)
    with timed("moments"):
        described = [scan.describe() for scan in plan.scans]
        moments = cohort_moments(reduced, references, described, settings, cache, progress)
    with timed("solve"), notes.capturing():
        solved = solve(moments, reduced, settings, cache, progress)
    del moments
    with timed("maps"):
        best, mean_maps = with_positive_peaks(solved.runs.best, reduced)
        guide, similarities = Guide.of(mean_maps, references), best.similarities.astype(float)

        def networks_of(index: int) -> ScanNetworks:
            own = back_reconstruct(reduced.reduction(index), best.demixing[index])
            if settings.refine:
                with timed("refinement"):
                    own = refined(own, reader[index], guide)
                    similarities[index] = similarities_to(guide.references, own.maps)
                    reader.release()
            return own

        names = [component.name for component in component_records(labels, plan.n_components)]
        write_networks(stage, plan.scans, networks_of, names, space, progress)
        write_guide(stage, guide, space)
        write_inputs(stage, plan.table, plan.scans)
        np.save(stage / DEMIXING, best.demixing)
    warn_of_poor_matches(similarities, [scan.id for scan in plan.scans], labels.names, notes)
    return fit_record(
        plan,
        Solution.of(settings, solved),
        n_voxels=space.size,
        n_dropped=n_dropped,
        explained=explained,
        similarities=similarities,
        evidence=evidence,
        notes=notes,
    )
