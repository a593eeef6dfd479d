"""A checked job, and the memory and disk that it will need."""

import dataclasses
import math
import shutil
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from civa_jax.errors import InputError
from civa_jax.fmri.inputs import caching
from civa_jax.fmri.inputs.labels import Labels
from civa_jax.fmri.inputs.scans import Run, Scan
from civa_jax.fmri.inputs.settings import AnalysisSettings, FitSettings
from civa_jax.fmri.inputs.template import Template
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes
from civa_jax.series.evidence import CONTEST_VOXELS, MOST_PEOPLE
from civa_jax.series.refinement import Guide
from civa_jax.shell import memory
from civa_jax.shell.arguments import PathLike

# The brain's usual share of the field of view; used only until the automatic mask is known.
_BRAIN_SHARE = 0.3
_PROGRAM_BYTES = 600 * 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Earlier:
    """An earlier result's networks, which take the place of a template and a solver.

    Attributes:
        name: The result's folder.
        paths: The files that its references came from.
    """

    name: str
    paths: list[str | None]
    labels: Labels
    space: Volume
    guide: Guide


Source = TypeVar("Source", Template, Earlier)


@dataclasses.dataclass(frozen=True, eq=False)
class Plan(Generic[Source]):
    """A checked job.

    ``mask`` is None where it will be made from the data, and ``n_components`` is the default
    until an order that is to be estimated is known.
    """

    scans: list[Scan]
    grid: Grid
    template: Source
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
        n_scans, maps = len(self.scans), 4 * self.n_components * n_voxels
        longest = max(scan.n_volumes for scan in self.scans)
        reducing = 8 * longest * (3 * n_voxels + 4 * longest)
        sampled = 8 * min(n_scans, MOST_PEOPLE) * self.n_components * min(n_voxels, CONTEST_VOXELS)
        checking = sampled + 10 * maps + 500 * n_voxels
        writing = 4 * self.n_components * (2 * math.prod(self.grid.shape) + 34 * n_voxels)
        if self.settings.refine:
            writing += reducing + 12 * maps
        solving, cached = 0, min(n_scans, MOST_PEOPLE) * maps
        if isinstance(self.template, Template):
            sizes = n_scans, self.n_components
            itemsize = np.dtype(self.settings.moments_dtype or self.settings.dtype).itemsize
            moments = memory.moments_bytes(*sizes, itemsize)
            solutions = 16 * self.settings.runs * math.prod(sizes) * sum(sizes)
            working = max(
                memory.block_bytes(*sizes, n_voxels), memory.run_bytes(*sizes) + solutions
            )
            solving, cached = moments + working, n_scans * maps + moments * 6 // 10
        peak = _PROGRAM_BYTES + max(reducing, checking, solving, writing)
        return peak, cached, (n_scans + 6) * maps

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
            remedy = "Use fewer components, --moments-dtype float32, or a smaller mask."
            if isinstance(self.template, Earlier):
                remedy = "Use shorter scans, or a machine with more memory."
            longest = max(self.scans, key=lambda scan: scan.n_volumes)
            raise InputError(
                f"The job is too large for this machine: {len(self.scans)} scans (the longest is "
                f"{longest.describe()}), {self.n_components} components and {n_voxels:,} voxels "
                f"need about {memory.in_words(peak)} of memory, and the limit is "
                f"{memory.in_words(limit)}. {remedy}"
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

    def _work(self) -> str:
        settings, size = self.settings, f"{self.n_components} components"
        if isinstance(self.template, Earlier):
            return f"none; {len(self.scans)} scans get the earlier {size}"
        return (
            f"{settings.term().name}, {len(self.scans)} scans, "
            + "an estimated order, guessed at " * (settings.components == "auto")
            + f"{size}, {settings.runs} run(s)"
            + ", refined" * settings.refine
        )

    def describe(self, notes: Notes) -> str:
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
        return "\n".join(
            [
                pd.DataFrame(rows).to_string(index=False),
                "",
                f"Grid:       {self.grid.describe()}",
                f"Mask:       {mask}{self.expected_voxels:,} voxels",
                f"Template:   {len(self.template.labels.maps)} maps from {self.template.name}",
                f"Fit:        {self._work()}",
                f"Memory:     about {peak} of {memory.in_words(memory.memory_limit())}",
                f"Disk:       about {result} in {self.out} "
                f"({memory.in_words(_free_bytes(self.out))} free)",
                f"Disk cache: about {cached} in {root} ({memory.in_words(_free_bytes(root))} free)",
                *(f"Note: {remark}" for remark in notes.remarks),
            ]
        )


def _free_bytes(path: Path) -> int:
    return shutil.disk_usage(caching.existing_ancestor(path)).free
