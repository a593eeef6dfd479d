"""Everything that can be checked before the long work, and what the job will need."""

import dataclasses
import math
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs import bids, caching
from civa_jax.fmri.inputs.analysis_tables import check_analysis
from civa_jax.fmri.inputs.reduction import FLAGS
from civa_jax.fmri.inputs.scans import Run, Scan, find_scans
from civa_jax.fmri.inputs.settings import AnalysisSettings, FitSettings
from civa_jax.fmri.inputs.template import Template, open_template
from civa_jax.fmri.spaces.grid import Grid, common_grid
from civa_jax.fmri.spaces.images import ImageLike, Images, open_image
from civa_jax.fmri.spaces.masking import read_mask
from civa_jax.notes import Notes
from civa_jax.series.evidence import BLOCK_BYTES
from civa_jax.series.reduction import choose_components
from civa_jax.shell import memory
from civa_jax.shell.arguments import PathLike

# The brain's usual share of the field of view; used only until the automatic mask is known.
_BRAIN_SHARE = 0.3
_PROGRAM_BYTES = 600 * 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A checked job.

    ``mask`` is None where it will be made from the data, and ``n_components`` is the default
    until an order that is to be estimated is known.
    """

    scans: list[Scan]
    grid: Grid
    template: Template
    mask: np.ndarray | None
    n_components: int
    settings: FitSettings
    analysis: AnalysisSettings
    out: Path
    cache: PathLike | bool

    @property
    def runs(self) -> list[Run]:
        """Every scan's runs."""
        return [run for scan in self.scans for run in scan.runs]

    def needs(self, n_voxels: int) -> tuple[int, int, int]:
        """Estimate the bytes of peak memory, of the cache and of the result."""
        sizes = len(self.scans), self.n_components
        itemsize = np.dtype(self.settings.moments_dtype or self.settings.dtype).itemsize
        moments = memory.moments_bytes(*sizes, itemsize)
        longest = max(scan.n_volumes for scan in self.scans)
        reducing = 8 * longest * (3 * n_voxels + 4 * longest)
        solutions = 16 * self.settings.runs * math.prod(sizes) * sum(sizes)
        solving = max(memory.block_bytes(*sizes, n_voxels), memory.run_bytes(*sizes) + solutions)
        writing = 4 * self.n_components * (2 * math.prod(self.grid.shape) + 30 * n_voxels)
        if self.settings.refine:
            writing += 8 * n_voxels * (2 * longest + 6 * self.n_components)
        maps = 4 * self.n_components * n_voxels
        checking = (
            min(2 * len(self.scans) * maps, BLOCK_BYTES + 2 * maps) + 8 * maps + 500 * n_voxels
        )
        peak = _PROGRAM_BYTES + max(reducing, checking, moments + solving, writing)
        return peak, len(self.scans) * maps + moments * 6 // 10, (len(self.scans) + 6) * maps

    def check_voxels(self, n_voxels: int) -> None:
        """Refuse a final mask too small for the components, or too large for the machine."""
        if n_voxels <= self.n_components:
            raise InputError(
                f"The mask leaves {n_voxels} voxels, too few for {self.n_components} components. "
                "Use a larger mask."
            )
        self.check_size(n_voxels)

    def check_size(self, n_voxels: int) -> None:
        """Refuse a job that does not fit in memory, or whose result does not fit on the disk."""
        peak, _, result = self.needs(n_voxels)
        if peak > (limit := memory.memory_limit()):
            longest = max(self.scans, key=lambda scan: scan.n_volumes)
            raise InputError(
                f"The job is too large for this machine: {len(self.scans)} scans (the longest is "
                f"{longest.describe()}), {self.n_components} components and {n_voxels:,} voxels "
                f"need about {memory.in_words(peak)} of memory, and the limit is "
                f"{memory.in_words(limit)}. Use fewer components, --moments-dtype float32, or a "
                "smaller mask."
            )
        if result > (free := _free_bytes(self.out)):
            raise InputError(
                f"The result needs about {memory.in_words(result)}, but the disk of {self.out} "
                f"has {memory.in_words(free)} free. Free some space, or choose another --out."
            )

    @property
    def expected_voxels(self) -> int:
        """The mask's size, or an estimate of it."""
        whole = math.prod(self.grid.shape)
        return int(_BRAIN_SHARE * whole if self.mask is None else self.mask.sum())

    def describe(self) -> str:
        """Say what was found for each subject, and what the job will need."""
        rows = [
            {
                "subject": scan.id,
                "volumes": run.n_volumes,
                "TR": "unknown" if run.tr is None else f"{run.tr:g} s ({run.tr_source})",
                "confounds": run.confounds.shape[1],
                "censored": run.censored.sum(),
                "own mask": "no" if run.mask is None else "yes",
                "file": run.source.path,
            }
            for scan in self.scans
            for run in scan.runs
        ]
        peak, cached, result = map(memory.in_words, self.needs(self.expected_voxels))
        root = caching.cache_root(self.cache)
        mask = "automatic, guessed at " if self.mask is None else ""
        automatic = "automatic order, guessed at " * (self.settings.components == "auto")
        return "\n".join(
            [
                pd.DataFrame(rows).to_string(index=False),
                "",
                f"Grid:       {self.grid.describe()}",
                f"Mask:       {mask}{self.expected_voxels:,} voxels",
                f"Template:   {len(self.template.labels.maps)} maps from {self.template.name}",
                f"Fit:        {self.settings.term().name}, {len(self.scans)} scans, "
                f"{automatic}{self.n_components} components, {self.settings.runs} run(s)"
                + ", refined"
                * self.settings.refine,
                f"Memory:     about {peak} of {memory.in_words(memory.memory_limit())}",
                f"Disk:       about {result} in {self.out} "
                f"({memory.in_words(_free_bytes(self.out))} free)",
                f"Disk cache: about {cached} in {root} ({memory.in_words(_free_bytes(root))} free)",
            ]
        )


def _free_bytes(path: Path) -> int:
    return shutil.disk_usage(caching.existing_ancestor(path)).free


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
) -> Plan:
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
    all_found = len(problems.messages) == before
    runs = [run for scan in scans for run in scan.runs]
    with notes.capturing():
        template = open_template(references, settings.labels, problems)
    grid = common_grid([run.source.images[0] for run in runs]) if runs else None
    mask, n_components = None, 0
    with problems.caught():
        mask = _given_mask(settings.mask, runs, grid, notes, problems)
    if grid is not None:
        placed = [(image, run.id) for run in runs for image in run.source.images]
        for image, subject in [
            *placed,
            *((i, None) for i in (template.images if template else ())),
        ]:
            with problems.caught():
                grid.admit(image, notes, subject)
    if template is not None:
        with problems.caught():
            ranks = {scan.describe(): scan.largest_rank for scan in scans}
            n_references = len(template.labels.maps)
            wanted = None if finding.components == "auto" else finding.components
            n_components = choose_components(wanted, ranks, n_references, FLAGS)
    if analysis.group is not None and analysis.participants is None and root is not None:
        analysis = dataclasses.replace(analysis, participants=bids.participants_table(root))
    with problems.caught():
        check_analysis([scan.record() for scan in scans], analysis, notes, complete=all_found)
    with problems.caught():
        check_target(scans)
    if not isinstance(cache, bool) and not caching.can_write_in(Path(cache)):
        problems.add(f"The cache {cache} is not a writable folder. Choose another, or --no-cache.")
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
