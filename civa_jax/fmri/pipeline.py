"""The whole job: from NIfTI files to a result folder with a report."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.analysis.stage import analyse
from civa_jax.fmri.inputs.caching import open_cache
from civa_jax.fmri.inputs.coverage import choose_voxels
from civa_jax.fmri.inputs.plan import Plan, make_plan
from civa_jax.fmri.inputs.reduction import ReducedScans, ScanReader
from civa_jax.fmri.inputs.settings import AnalysisSettings, FitSettings, PathLike, split_options
from civa_jax.fmri.reporting.report import write_study_report
from civa_jax.fmri.results import folder
from civa_jax.fmri.results.networks import write_networks
from civa_jax.fmri.results.study import (
    DEMIXING,
    GROUPS,
    REPORT,
    STUDY,
    Study,
    fit_paths,
    load_study,
    study_paths,
)
from civa_jax.fmri.results.summary import fit_record, warn_of_poor_matches
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes
from civa_jax.series.backreconstruction import Networks, back_reconstruct, with_positive_peaks
from civa_jax.series.solving import cohort_moments, solve, warn_of_few_voxels
from civa_jax.shell.storage import ArrayCache


def _plan(
    scans: Any,
    references: Any,
    out: PathLike,
    overwrite: bool,
    cache: PathLike | bool,
    options: dict[str, Any],
    notes: Notes,
) -> Plan:
    fitting, analysing = split_options(options, FitSettings, AnalysisSettings)
    settings = FitSettings(**fitting), AnalysisSettings(**analysing)
    target = Path(out).expanduser()
    return make_plan(
        scans, references, target, *settings, overwrite=overwrite, cache=cache, notes=notes
    )


def dry_run(
    scans: Any,
    references: Any,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    **options: Any,
) -> str:
    """Check the job that `fit_study` would do and describe it, without writing anything."""
    notes = Notes()
    plan = _plan(scans, references, out, overwrite, cache, options, notes)
    return "\n".join([plan.describe(), *(f"Note: {remark}" for remark in notes.remarks)])


def fit_study(
    scans: Any,
    references: Any,
    out: PathLike,
    *,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    progress: bool = False,
    **options: Any,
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
    with folder.locked(plan.out), open_cache(cache, notes) as cache_folder:
        # Another command may have finished there since the plan was checked.
        folder.check_target(plan.out, STUDY, study_paths([s.id for s in plan.scans]), overwrite)
        stage = folder.staging(plan.out)
        summary = _fit(plan, stage, cache_folder, notes, progress)
        with _timed(summary["seconds"], "report"):
            summary = _report(Study(stage, summary), plan.analysis, stage, progress)
        folder.commit(plan.out, STUDY, summary)
        return load_study(plan.out)


def report_study(study: PathLike | Study, *, progress: bool = False, **options: Any) -> Study:
    """Redo a study's statistics and report without solving again, as ``civa report`` does.

    ``options`` are those of the time courses and the group test; the others keep their stored
    values. Giving ``group`` begins a new test, with no contrast or covariates from the last.
    """
    path = load_study(study.folder if isinstance(study, Study) else study).folder
    (changes,) = split_options(options, AnalysisSettings)
    with folder.locked(path):
        loaded = load_study(path)
        settings = AnalysisSettings(**loaded.summary["analysis"]["settings"])
        kept: dict[str, Any] = {}
        if "group" in changes:
            kept = {"contrast": None, "covariates": [], "pooled": False}
        if changes.get("group", settings.group) is None:
            kept["participants"] = None
        elif settings.participants is not None and not Path(settings.participants).exists():
            kept["participants"] = str((path / GROUPS).absolute())  # the study has been moved
        settings = dataclasses.replace(settings, **kept | changes)
        problems = Problems()
        settings.note_problems(problems)
        problems.raise_any()
        summary = _report(loaded, settings, folder.staging(path), progress)
        folder.commit(path, STUDY, summary, keep=fit_paths(loaded.ids))
        return load_study(path)


@contextlib.contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[stage] = round(time.perf_counter() - began, 3)


def _report(
    study: Study, settings: AnalysisSettings, stage: Path, progress: bool
) -> dict[str, Any]:
    analysis = analyse(study, settings, stage, Notes(), progress)
    study = Study(study.folder, study.summary | {"analysis": analysis.record})
    write_study_report(study, analysis, stage / REPORT)
    return study.summary


def _fit(plan: Plan, stage: Path, cache: Path, notes: Notes, progress: bool) -> dict[str, Any]:
    """Write the networks under ``stage``, and return the summary so far."""
    settings, labels, store = plan.settings, plan.template.labels, ArrayCache(cache)
    seconds: dict[str, float] = {}
    with _timed(seconds, "survey"):
        inside, n_dropped = choose_voxels(plan.runs, plan.grid, plan.mask, store, notes, progress)
        if (n_voxels := int(inside.sum())) <= plan.n_components:
            raise InputError(
                f"The mask leaves {n_voxels} voxels, too few for {plan.n_components} components. "
                "Use a larger mask."
            )
        plan.check_size(n_voxels)
        references = plan.template.sample(plan.grid, inside)
    space = Volume(plan.grid, inside)
    with _timed(seconds, "reduction"):
        reduced = ReducedScans(ScanReader(plan.scans, space, settings), plan.n_components, store)
        explained = [share for _, share in reduced.reduce_all(len(references), progress)]
    with notes.capturing():
        warn_of_few_voxels(reduced, space.neighbours(), settings.shrinkage)
    with _timed(seconds, "moments"):
        described = [scan.describe() for scan in plan.scans]
        moments = cohort_moments(reduced, references, described, settings, cache, progress)
    with _timed(seconds, "solve"), notes.capturing():
        runs, _ = solve(moments, settings, cache, progress)
    del moments
    warn_of_poor_matches(runs.best.similarities, [s.id for s in plan.scans], labels.names, notes)
    summary = fit_record(
        plan, runs, {"n_voxels": n_voxels, "n_dropped_voxels": n_dropped}, explained
    )
    with _timed(seconds, "maps"):
        names = [component["name"] for component in summary["components"]]
        demixing = with_positive_peaks(runs.best, reduced)[0].demixing

        def networks_of(index: int) -> Networks:
            return back_reconstruct(reduced.reduction(index), demixing[index])

        write_networks(stage, plan.scans, networks_of, names, space, progress)
        np.save(stage / DEMIXING, demixing)
    return summary | {"seconds": seconds, "warnings": notes.warnings, "remarks": notes.remarks}
