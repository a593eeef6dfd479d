"""The whole job: from the scans' files to a result folder with a report."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from civa_jax.errors import Problems, is_disk_full
from civa_jax.fmri import tasks
from civa_jax.fmri.analysis.evidence import Checks
from civa_jax.fmri.analysis.matches import warn_of_poor_matches
from civa_jax.fmri.analysis.stage import analyse
from civa_jax.fmri.cluster import connected
from civa_jax.fmri.inputs.coverage import Surveyed
from civa_jax.fmri.inputs.plan import Plan
from civa_jax.fmri.inputs.planning import Destination, components_for, make_plan
from civa_jax.fmri.inputs.reduction import (
    FLAGS,
    Preparation,
    Reading,
    ReducedScans,
    estimated_components,
)
from civa_jax.fmri.inputs.scans import Scan, by_person
from civa_jax.fmri.inputs.settings import (
    AnalysisOptions,
    AnalysisSettings,
    FitSettings,
    StudyOptions,
    split_options,
)
from civa_jax.fmri.inputs.surveying import Surveyor
from civa_jax.fmri.inputs.template import Template
from civa_jax.fmri.inputs.versions import Versions
from civa_jax.fmri.job import Job, open_job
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
from civa_jax.fmri.results.networks import GroupMaps, write_guide, write_inputs
from civa_jax.fmri.results.record import FitRecord, as_json
from civa_jax.fmri.results.study import Study, load_study
from civa_jax.fmri.results.summary import Solution, component_records, fit_record
from civa_jax.fmri.spaces.base import Kind
from civa_jax.fmri.spaces.images import Images
from civa_jax.fmri.text.writing import write_table
from civa_jax.fmri.workers import Running, Workers
from civa_jax.notes import Notes
from civa_jax.series.backreconstruction import (
    with_positive_peaks,
)
from civa_jax.series.reduction import refuse_low_ranks
from civa_jax.series.refinement import Guide
from civa_jax.series.solving import cohort_moments, solve, warn_of_few_voxels
from civa_jax.shell import memory
from civa_jax.shell.arguments import PathLike
from civa_jax.shell.results import Result
from civa_jax.validation import standardised


def _check_target(out: Path, overwrite: bool, scans: list[Scan], kind: Kind) -> None:
    """Refuse a folder in which the results of these scans would replace anything unasked."""
    folder.check_target(out, STUDY, study_paths([scan.id for scan in scans], kind), overwrite)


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
    out: PathLike,
    overwrite: bool,
    cache: PathLike | bool,
    running: Running,
    manifest: PathLike | None = None,
) -> Destination:
    """Return where a job that makes a study writes and runs."""
    running.check()
    return Destination(Path(out).expanduser(), overwrite, cache, running, _check_target, manifest)


def dry_run(
    scans: Images | None,
    references: Images,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
    write_manifest: PathLike | None = None,
    **options: Unpack[StudyOptions],
) -> str:
    """Check the job that `fit_study` would do and describe it.

    Nothing is written but ``write_manifest``: the table of who is who, even if it is refused.
    """
    notes, destination = (
        Notes(),
        destination_of(out, overwrite, cache, Running(jobs, scheduler), write_manifest),
    )
    return _plan(scans, references, destination, options, notes).describe(notes)


def fit_study(
    scans: Images | None,
    references: Images,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Unpack[StudyOptions],
) -> Study:
    """Do what ``civa fit`` does: mask, reduce, solve, back-reconstruct, test and report.

    Args:
        scans: Images or their paths, patterns, folders of 3D volumes, a text file that lists any
            of these, a folder of fMRIPrep, XCP-D or the HCP, or a manifest. None if ``manifest``
            names one. docs/inputs.md has the kinds of files.
        references: The template: files of maps, an atlas of labels, or a name such as "yeo7".
        out: The result folder.
        overwrite: Replace an earlier result there. Other files are never touched.
        cache: Where reductions, moments and checkpoints are kept: a folder, True for the user's
            cache folder, or False for a temporary one.
        jobs: How many scans to work on at once. By default one for each core, as memory allows.
        scheduler: The address of a Dask scheduler, whose workers then take the scans.
        progress: Show progress bars.
        **options: The command's flags as keywords, such as ``mask``, ``labels``, ``components``,
            ``method``, ``lam``, ``runs``, ``tr``, ``participants`` and ``group``.
            docs/command-line.md lists them all.

    Raises:
        InputError: With every problem that the headers and tables show, before the long work.
    """
    notes, destination = Notes(), destination_of(out, overwrite, cache, Running(jobs, scheduler))
    plan = _plan(scans, references, destination, options, notes)
    return carry_out(plan, _fit, overwrite, notes, progress)


def report_study(
    study: PathLike | Study,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **options: Unpack[AnalysisOptions],
) -> Study:
    """Redo a study's statistics and report without solving again, as ``civa report`` does.

    ``options`` are those of the time courses and the tests; the others keep their stored values.
    Giving ``group`` or ``variable`` begins that test anew, and None drops it; the covariates stay
    only if the other test does. ``exclude`` leaves scans out of the statistics, though not out of
    the mean maps.
    """
    (running := Running(jobs, scheduler)).check()
    path = load_study(study.folder if isinstance(study, Study) else study).folder
    with folder.locked(path):
        loaded = load_study(path)
        manifest = path / MANIFEST if loaded.record.settings.manifest else None
        last = loaded.analysis_record.settings
        from_manifest = last.participants == loaded.record.settings.manifest
        stored = manifest if manifest and from_manifest else path / GROUPS
        settings = last.changed(options, stored, manifest)
        stage, sizes = folder.staging(path), loaded.record.sizes
        room = max(2, memory.memory_limit() // (128 * sizes.n_components * sizes.n_voxels))
        with connected(scheduler, folder.staging(path), None, Notes()) as cluster:
            workers = Workers(min(running.most_threads, room), progress, cluster, room)
            summary = _report(loaded, settings, stage, workers)
        folder.commit(stage, STUDY, summary, keep=loaded.fit_files)
        return load_study(path)


def carry_out(
    plan: Plan[Any],
    find_networks: Callable[[Any, Job], FitRecord],
    overwrite: bool,
    notes: Notes,
    progress: bool,
) -> Study:
    """Find the networks, analyse and report them, and commit the folder."""
    with folder.locked(plan.out):
        # Another command may have finished there since the plan was checked.
        _check_target(plan.out, overwrite, plan.scans, plan.grid.kind)
        with open_job(plan, notes, progress) as job:
            record = find_networks(plan, job)
            with job.timed("report"):
                study = Study(job.stage, as_json(record))
                summary = _report(study, plan.analysis, job.stage, job.workers)
        folder.commit(job.stage, STUDY, summary | {"seconds": job.timed.seconds})
        return load_study(plan.out)


def _report(
    study: Study, settings: AnalysisSettings, stage: Path, workers: Workers
) -> dict[str, Any]:
    analysis = analyse(study, settings, stage, Notes(), workers)
    study = Study(study.folder, study.summary | {"analysis": as_json(analysis.record)})
    write_study_report(study, analysis, stage / REPORT)
    return study.summary


def _fit(plan: Plan[Template], job: Job) -> FitRecord:
    """Write the networks in the job's stage, and return their record."""
    copied = plan.runs_to_copy()
    try:
        return _stages(plan, job, copied)
    except OSError as error:
        if not (copied and is_disk_full(error)):
            raise
    finally:
        job.store.drop(f"{job.copies}-*")
    return _stages(plan, job, set())  # a quota does not show in a disk's free space


def _stages(plan: Plan[Template], job: Job, copied: set[str]) -> FitRecord:
    settings, labels, notes, timed = plan.settings, plan.template.labels, job.notes, job.timed
    with timed("survey"):
        surveyor = Surveyor(
            plan.grid, plan.mask, settings.auto_censor, settings.smoothing, job.store, job.copies
        )
        surveyed = Surveyed(plan.scans, surveyor, copied, job.workers, notes)
        inside, n_dropped = surveyed.choose_voxels(plan.mask, notes)
        space = plan.grid.space(inside)
        size = components_for(surveyed.scans, settings, len(labels.maps))
        plan = dataclasses.replace(plan, scans=surveyed.scans, n_components=size)
        job.fit_to(plan, space.size)
        references = plan.template.sample(plan.grid, inside)
    with timed("reduction"):
        preparation = Preparation(
            space, settings.smoothing, settings.scale_voxels, job.store, job.copies
        )
        if settings.components == "auto":
            size = estimated_components(
                plan.scans, preparation, len(references), job.workers, notes
            )
            plan = dataclasses.replace(plan, n_components=size)
            job.fit_to(plan, space.size)
        reduced = ReducedScans(plan.scans, lambda scan: Reading(scan, preparation), size)
        checks = Checks(reduced, standardised(references), space)
        explained = _reduce(reduced, preparation, checks, settings.refine, job)
    with timed("evidence"):
        table, evidence = checks.conclude(labels.names, notes)
        write_table(job.stage / EVIDENCE, table)
    with timed("moments"):
        with notes.capturing():
            warn_of_few_voxels(reduced, space.neighbours(), settings.shrinkage)
        described, n_threads = [scan.describe() for scan in plan.scans], job.workers.n_threads
        moments = cohort_moments(
            reduced,
            references,
            described,
            settings,
            job.cache,
            job.workers.progress,
            None,
            n_threads,
        )
    with timed("solve"), notes.capturing():
        solved = solve(moments, reduced, settings, job.cache, job.workers.progress)
    del moments
    with timed("maps"):
        best, mean_maps = with_positive_peaks(
            solved.runs.best, reduced, settings.stored_as, n_threads
        )
        guide = Guide.of(mean_maps, references)
        names = [component.name for component in component_records(labels, size)]
        target = tasks.Target(
            job.stage, names, guide if settings.refine else None, settings.stored_as
        )
        similarities = _reconstruct(plan.scans, best, preparation, target, job.workers)
        write_guide(job.stage, guide, names, space)
        write_inputs(job.stage, plan.table, plan.scans)
        np.save(job.stage / DEMIXING, best.demixing)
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


def _reduce(
    reduced: ReducedScans, preparation: Preparation, checks: Checks, read_again: bool, job: Job
) -> list[float]:
    """Fill the cache, and return the share of each scan's variance that is kept."""
    scans, size, references = reduced.scans, reduced.n_components, checks.references
    problems, ranks, explained = Problems(), {}, []
    versions = Versions(scans, reduced.reading)
    task = functools.partial(tasks.reduce, preparation, size, references, read_again)
    items = [(scan, index in checks.chosen) for index, scan in enumerate(scans)]
    with job.workers.mapped(task, items, "Reducing", problems) as results:
        for index, found in results:
            ranks[scans[index].describe()] = found.rank
            explained.append(found.explained)
            versions.add(index, found.ends)
            checks.halves += found.halves
    with problems.caught():
        refuse_low_ranks(ranks, size, len(references), FLAGS)
    problems.raise_any()
    versions.conclude(job.notes)
    return explained


def _reconstruct(
    scans: list[Scan],
    best: Result,
    preparation: Preparation,
    target: tasks.Target,
    workers: Workers,
) -> np.ndarray:
    """Write each scan's networks and the group's maps, and return the similarities."""
    order, group, similarities = by_person(scans), GroupMaps(scans), best.similarities.astype(float)
    task = functools.partial(tasks.reconstruct, preparation, target)
    items = [(scans[index], best.demixing[index]) for index in order]
    with workers.mapped(task, items, "Writing maps") as results:
        for place, (maps, refined) in results:
            group.add(order[place], maps)
            if refined is not None:
                similarities[order[place]] = refined
    group.write(target.folder, target.names, preparation.space)
    return similarities
