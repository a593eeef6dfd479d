"""Checking all settings, headers and tables before the long work."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs import caching, companions
from civa_jax.fmri.inputs.analysis_tables import check_analysis
from civa_jax.fmri.inputs.plan import Earlier, Plan
from civa_jax.fmri.inputs.reduction import FLAGS
from civa_jax.fmri.inputs.scans import Run, Scan, find_scans, scans_by_person
from civa_jax.fmri.inputs.settings import AnalysisSettings, FitSettings
from civa_jax.fmri.inputs.template import Template, open_template
from civa_jax.fmri.spaces.grid import Grid, common_grid
from civa_jax.fmri.spaces.images import ImageLike, Images, open_image
from civa_jax.fmri.spaces.masking import read_mask
from civa_jax.notes import Notes
from civa_jax.series.reduction import choose_components
from civa_jax.series.refinement import refuse_short
from civa_jax.shell.arguments import PathLike


def _given_mask(
    given: ImageLike | None, runs: list[Run], grid: Grid | None, notes: Notes, problems: Problems
) -> np.ndarray | None:
    """Return the user's mask, else the intersection of the scans' own, else None."""
    if given is not None:
        image = open_image(given, "the mask")
        return None if grid is None else read_mask(image, grid, notes)
    images = [run.mask for run in runs if run.mask is not None]
    if not images or grid is None:
        return None
    inside = np.ones(grid.shape, bool)
    for image in images:
        with problems.caught():
            shared = inside & read_mask(image, grid, notes)
            if not shared.any():
                raise InputError(f"The mask {image.name} shares no voxel with those before it.")
            inside = shared
    notes.remark(f"The mask is the intersection of the brain masks of {len(images)} scans.")
    return inside


def _admit(grid: Grid, runs: list[Run], notes: Notes, problems: Problems) -> None:
    for run in runs:
        for image in run.source.images:
            with problems.caught():
                grid.admit(image, notes, run.id)


def _with_participants(analysis: AnalysisSettings, root: Path | None) -> AnalysisSettings:
    """Find the table of a group test in a derivatives folder, unless one was given."""
    if analysis.group is None or analysis.participants is not None or root is None:
        return analysis
    return dataclasses.replace(
        analysis, participants=companions.participants_of(root / "sub-1/func/x")
    )


def _check_cache(cache: PathLike | bool, problems: Problems) -> None:
    if not isinstance(cache, bool) and not caching.can_write_in(Path(cache)):
        problems.add(f"The cache {cache} is not a writable folder. Choose another, or --no-cache.")


def make_plan(
    given_scans: Images,
    references: Images,
    out: Path,
    settings: FitSettings,
    analysis: AnalysisSettings,
    *,
    check_target: Callable[[list[Scan]], None],
    cache: PathLike | bool,
    notes: Notes,
) -> Plan[Template]:
    """Check all settings, headers and tables, and raise one error for everything wrong.

    ``check_target`` refuses a folder in which these scans' results may not be written.
    """
    problems = Problems()
    settings.note_problems(problems)
    analysis.note_problems(problems)
    # With faulty settings the files are still checked, under the defaults.
    sound = not problems.messages
    finding = settings if sound else dataclasses.replace(settings, drop_volumes=0, components=None)
    before = len(problems.messages)
    scans, root = find_scans(given_scans, finding, analysis.tr if sound else None, notes, problems)
    people = list(scans_by_person(scans))
    if len(people) < 2 and len(problems.messages) == before:
        only = f"only one subject was given ({people[0]})" if people else "no scan was given"
        problems.add(f"IVA needs at least 2 subjects, but {only}. Add the other subjects' scans.")
    all_found = len(problems.messages) == before
    runs = [run for scan in scans for run in scan.runs]
    with notes.capturing():
        template = open_template(references, settings.labels, problems)
    grid = common_grid([run.source.images[0] for run in runs]) if runs else None
    mask, n_components = None, 0
    with problems.caught():
        mask = _given_mask(settings.mask, runs, grid, notes, problems)
    if grid is not None:
        _admit(grid, runs, notes, problems)
        for image in template.images if template else ():
            with problems.caught():
                grid.admit(image, notes)
    if template is not None:
        with problems.caught():
            ranks = {scan.describe(): scan.largest_rank for scan in scans}
            n_references = len(template.labels.maps)
            wanted = None if finding.components == "auto" else finding.components
            n_components = choose_components(wanted, ranks, n_references, FLAGS)
    analysis = _with_participants(analysis, root)
    with problems.caught():
        check_analysis([scan.record() for scan in scans], analysis, notes, complete=all_found)
    with problems.caught():
        check_target(scans)
    _check_cache(cache, problems)
    plan = None
    if grid is not None and template is not None:
        plan = Plan(scans, grid, template, mask, n_components, settings, analysis, out, cache)
        with problems.caught():
            if sound and n_components:
                plan.check_size(plan.expected_voxels)
            field_of_view = np.ones(grid.shape, bool)
            template.sample(
                grid, field_of_view if mask is None else mask, is_brain=mask is not None
            )
    problems.raise_any()
    assert plan is not None
    notes.flush()
    return plan


def plan_application(
    given_scans: Images,
    earlier: Earlier,
    out: Path,
    settings: FitSettings,
    analysis: AnalysisSettings,
    *,
    check_target: Callable[[list[Scan]], None],
    cache: PathLike | bool,
    notes: Notes,
) -> Plan[Earlier]:
    """Do `make_plan`'s checks for scans that are to get an earlier result's networks."""
    problems, space = Problems(), earlier.space
    settings.note_scan_problems(problems)
    analysis.note_problems(problems)
    problems.raise_any()
    scans, root = find_scans(given_scans, settings, analysis.tr, notes, problems)
    if not scans and not problems.messages:
        problems.add("No scan was given. Name the new people's scans.")
    all_found, analysis = not problems.messages, _with_participants(analysis, root)
    size = len(earlier.guide.maps)
    plan = Plan(scans, space.grid, earlier, space.inside, size, settings, analysis, out, cache)
    _admit(space.grid, plan.runs, notes, problems)
    for scan in scans:
        with problems.caught():
            refuse_short(scan.describe(), scan.largest_rank, size)
    with problems.caught():
        check_analysis([scan.record() for scan in scans], analysis, notes, complete=all_found)
    with problems.caught():
        check_target(scans)
    _check_cache(cache, problems)
    with problems.caught():
        if scans:
            plan.check_size(space.size)
    problems.raise_any()
    notes.flush()
    return plan
