"""The whole job: from NIfTI files to a result folder with a report."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from civa_jax.fmri.analysis.evidence import Checks
from civa_jax.fmri.analysis.matches import warn_of_poor_matches
from civa_jax.fmri.analysis.stage import analyse
from civa_jax.fmri.inputs.caching import open_cache
from civa_jax.fmri.inputs.coverage import choose_voxels
from civa_jax.fmri.inputs.plan import Plan
from civa_jax.fmri.inputs.planning import make_plan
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
from civa_jax.fmri.reporting.report import write_study_report
from civa_jax.fmri.results import folder
from civa_jax.fmri.results.layout import (
    DEMIXING,
    EVIDENCE,
    GROUPS,
    REPORT,
    STUDY,
    fit_paths,
    study_paths,
)
from civa_jax.fmri.results.networks import write_guide, write_networks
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


def check_target(out: Path, overwrite: bool, scans: list[Scan]) -> None:
    """Refuse a folder in which the results of these scans would replace anything unasked."""
    folder.check_target(out, STUDY, study_paths([scan.id for scan in scans]), overwrite)


def _plan(
    scans: Images,
    references: Images,
    out: PathLike,
    overwrite: bool,
    cache: PathLike | bool,
    options: StudyOptions,
    notes: Notes,
) -> Plan[Template]:
    fitting, analysing = split_options(options, FitSettings, AnalysisSettings)
    settings = FitSettings(**fitting), AnalysisSettings(**analysing)
    target = Path(out).expanduser()
    check = functools.partial(check_target, target, overwrite)
    return make_plan(
        scans, references, target, *settings, check_target=check, cache=cache, notes=notes
    )


def dry_run(
    scans: Images,
    references: Images,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    **options: Unpack[StudyOptions],
) -> str:
    """Check the job that `fit_study` would do and describe it, without writing anything."""
    notes = Notes()
    plan = _plan(scans, references, out, overwrite, cache, options, notes)
    return plan.describe(notes)


def fit_study(
    scans: Images,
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
            any of these, or an fMRIPrep folder.
        references: The template: a 4D image, or several 3D ones.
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
    plan = _plan(scans, references, out, overwrite, cache, options, notes)
    return carry_out(plan, _fit, overwrite, notes, progress)


def report_study(
    study: PathLike | Study, *, progress: bool = False, **options: Unpack[AnalysisOptions]
) -> Study:
    """Redo a study's statistics and report without solving again, as ``civa report`` does.

    ``options`` are those of the time courses and the group test; the others keep their stored
    values. Giving ``group`` begins a new test, with no contrast or covariates from the last.
    """
    path = load_study(study.folder if isinstance(study, Study) else study).folder
    with folder.locked(path):
        loaded = load_study(path)
        settings = loaded.analysis_record.settings.changed(options, path / GROUPS)
        summary = _report(loaded, settings, folder.staging(path), progress)
        folder.commit(path, STUDY, summary, keep=fit_paths(loaded.ids, summary["format_version"]))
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
        check_target(plan.out, overwrite, plan.scans)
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
        inside, n_dropped = choose_voxels(plan.runs, plan.grid, plan.mask, store, notes, progress)
        space = Volume(plan.grid, inside)
        plan.check_voxels(space.size)
        references = plan.template.sample(plan.grid, inside)
    with timed("reduction"):
        reader = ScanReader(plan.scans, space, settings)
        if settings.components == "auto":
            size = estimated_components(reader, len(references), store, notes)
            plan = dataclasses.replace(plan, n_components=size)
            plan.check_voxels(space.size)
        reduced = ReducedScans(reader, plan.n_components, store)
        checks, explained = Checks(reduced, references, store), []
        for index, share in reduced.reduce_all(len(references), progress):
            explained.append(share)
            with timed("evidence"):
                checks.see(index)
    with timed("evidence"):
        table, evidence = checks.conclude(labels.names, notes)
        write_table(stage / EVIDENCE, table)
    with notes.capturing():
        warn_of_few_voxels(reduced, space.neighbours(), settings.shrinkage)
    with timed("moments"):
        described = [scan.describe() for scan in plan.scans]
        moments = cohort_moments(reduced, references, described, settings, cache, progress)
    with timed("solve"), notes.capturing():
        solved = solve(moments, settings, cache, progress)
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
