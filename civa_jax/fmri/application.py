"""The stages of ``civa apply``: an earlier result's networks for new people."""

import dataclasses
import functools
from pathlib import Path
from typing import Unpack

import numpy as np

from civa_jax.errors import InputError
from civa_jax.fmri.analysis.evidence import Checks
from civa_jax.fmri.analysis.matches import warn_of_poor_matches
from civa_jax.fmri.inputs.coverage import Surveyed
from civa_jax.fmri.inputs.plan import Earlier, Plan
from civa_jax.fmri.inputs.planning import Destination, plan_application
from civa_jax.fmri.inputs.reduction import ReducedScans, ScanReader
from civa_jax.fmri.inputs.settings import ApplyOptions, inherited
from civa_jax.fmri.inputs.versions import Versions
from civa_jax.fmri.pipeline import carry_out, destination_of
from civa_jax.fmri.results.earlier import earlier_networks
from civa_jax.fmri.results.layout import DEMIXING, EVIDENCE, MASK
from civa_jax.fmri.results.networks import write_guide, write_inputs, write_networks
from civa_jax.fmri.results.record import FitRecord
from civa_jax.fmri.results.study import Study, load_study
from civa_jax.fmri.results.summary import Solution, component_records, fit_record
from civa_jax.fmri.results.tables import write_table
from civa_jax.fmri.spaces.images import Images
from civa_jax.notes import Notes, Stopwatch
from civa_jax.series.backreconstruction import ScanNetworks, nearest_demixing
from civa_jax.series.reduction import reduce_scan
from civa_jax.series.refinement import applied, similarities_to
from civa_jax.shell.arguments import PathLike
from civa_jax.shell.storage import ArrayCache


def _plan(
    study: PathLike | Study,
    scans: Images | None,
    references: Images | None,
    destination: Destination,
    options: ApplyOptions,
    notes: Notes,
) -> tuple[Plan[Earlier], Solution]:
    source = load_study(study.folder if isinstance(study, Study) else study)
    target = destination.out
    if target.exists() and target.samefile(source.folder):
        raise InputError(f"{target} is the result that is being applied. Choose another --out.")
    fitted = dataclasses.replace(source.record.settings, mask=source.folder / MASK)
    settings = inherited(fitted, source.analysis_record.settings, options, notes)
    earlier = earlier_networks(source, references, notes)
    plan = plan_application(scans, earlier, *settings, destination, notes)
    return plan, Solution.taken_from(source.record, source.folder)


def dry_run(
    study: PathLike | Study,
    scans: Images | None,
    out: PathLike,
    *,
    references: Images | None = None,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    write_manifest: PathLike | None = None,
    **options: Unpack[ApplyOptions],
) -> str:
    """Check the job that `apply_study` would do and describe it, as `pipeline.dry_run` does."""
    notes, destination = Notes(), destination_of(out, overwrite, cache, write_manifest)
    plan, _ = _plan(study, scans, references, destination, options, notes)
    return plan.describe(notes)


def apply_study(
    study: PathLike | Study,
    scans: Images | None,
    out: PathLike,
    *,
    references: Images | None = None,
    overwrite: bool = False,
    cache: PathLike | bool = True,
    progress: bool = False,
    **options: Unpack[ApplyOptions],
) -> Study:
    """Give new people an earlier result's networks without solving, as ``civa apply`` does.

    Args:
        study: The earlier result, refined or not. It is only read.
        scans: The new scans, as for `fit_study`. One will do.
        out: The new result folder.
        references: The template of a result in format 1, if it is no longer where it was.
        overwrite: Replace an earlier result in ``out``.
        cache: As for `fit_study`.
        progress: Show progress bars.
        **options: Those of `fit_study` that select and prepare scans, clean time courses and
            test groups. Preparation and cleaning are the earlier result's unless given.
    """
    notes, destination = Notes(), destination_of(out, overwrite, cache)
    plan, solution = _plan(study, scans, references, destination, options, notes)
    return carry_out(plan, functools.partial(_apply, solution), overwrite, notes, progress)


def _apply(
    solution: Solution,
    plan: Plan[Earlier],
    stage: Path,
    cache: Path,
    notes: Notes,
    timed: Stopwatch,
    progress: bool,
) -> FitRecord:
    """Write an earlier result's networks for the plan's scans, and return their record."""
    settings, earlier, size, store = (
        plan.settings,
        plan.template,
        plan.n_components,
        ArrayCache(cache),
    )
    space, guide, labels = earlier.space, earlier.guide, earlier.labels
    with timed("survey"):
        surveyed = Surveyed(plan.scans, plan.grid, settings.auto_censor, store, notes, progress)
        usable = surveyed.own_voxels(space, notes)
        plan, scans = dataclasses.replace(plan, scans=surveyed.scans), surveyed.scans
    reader = ScanReader(scans, space, settings, usable)
    versions = Versions(reader, store)
    checks = Checks(ReducedScans(reader, size, store), guide.references, store)
    explained, demixing = [0.0] * len(scans), np.zeros((len(scans), size, size))
    similarities = np.zeros((len(scans), len(labels.names)))

    def networks_of(index: int) -> ScanNetworks:
        with timed("refinement"), notes.capturing():
            own = applied(reader[index], guide, scans[index].describe())
            similarities[index] = similarities_to(guide.references, own.maps)
        with timed("reduction"):
            reduction = reduce_scan(reader[index], size)
            explained[index] = float(reduction.explained)
            demixing[index] = nearest_demixing(reduction, own.maps)
            versions.see(index)
        with timed("evidence"):
            checks.see(index)
        reader.release()
        return own

    with timed("maps"):
        names = [component.name for component in component_records(labels, size)]
        write_networks(stage, scans, networks_of, names, space, progress)
        versions.conclude(notes)
        write_guide(stage, guide, space)
        write_inputs(stage, plan.table, scans)
        np.save(stage / DEMIXING, demixing)
    with timed("evidence"):
        table, evidence = checks.conclude(labels.names, notes)
        write_table(stage / EVIDENCE, table)
    warn_of_poor_matches(similarities, [scan.id for scan in scans], labels.names, notes)
    if len({scan.person for scan in scans}) == 1:
        notes.remark("One person has no group t, so group/t_maps.nii.gz holds zeros.")
    return fit_record(
        plan,
        solution,
        n_voxels=space.size,
        n_dropped=0,
        explained=explained,
        similarities=similarities,
        evidence=evidence,
        notes=notes,
    )
