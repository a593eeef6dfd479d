"""Where the pipeline's steps run, and what a caller does between them. No result depends on it."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax

from civa_jax._support.arguments import PathLike
from civa_jax._support.workers import Workers
from civa_jax.fitting.argument_types import RecordLike
from civa_jax.fitting.data.preparation import MomentsOptions
from civa_jax.fitting.data.rank_choice import Footprint
from civa_jax.series.scans import ReducedScans
from civa_jax.series.solve_options import SolveSettings

# Given a scan's index, the open scan and N, it returns what `Execution.check_reduced` is to get.
Inspect = Callable[[int, Any, int], object]


class Execution:
    """Runs the steps as they come. The command adds its clock, its limits and its own checks.

    Attributes:
        workers: Maps a task over scans.
        cache: A folder for moments and checkpoints.
        devices: To shard the moments over.
        record: As for `fit`.
        inspect: A caller's own work on each scan, while that is open for its reduction.
    """

    def __init__(
        self,
        workers: Workers,
        cache: PathLike | None = None,
        devices: Sequence[jax.Device] | None = None,
        record: RecordLike = None,
    ) -> None:
        self.workers, self.cache, self.devices, self.record = workers, cache, devices, record
        self.inspect: Inspect | None = None

    def moments_options(self, settings: SolveSettings) -> MomentsOptions:
        """Return how the moments are built."""
        workers = self.workers
        stored = settings.stored_as, settings.shrinkage
        return MomentsOptions(
            *stored, self.devices, self.cache, workers.progress, workers.n_threads
        )

    def stage(self, name: str) -> contextlib.AbstractContextManager[None]:
        """Return the context of a stage: reduction, moments, solve or maps."""
        return contextlib.nullcontext()

    def order_estimated(self, order: int, n_components: int) -> None:
        """Take note of the estimated number of sources, and of the N that it led to."""

    def footprint(self, settings: SolveSettings, sizes: tuple[int, int, int]) -> Footprint:
        """Return the memory that decides whether a fit of (K, N, V) can have the full moments."""
        return self.moments_options(settings).footprint(sizes)

    def check_reduced(self, reduced: ReducedScans, inspections: Sequence[Any]) -> None:
        """Check the scans before the solver runs, given what `inspect` returned for each."""
