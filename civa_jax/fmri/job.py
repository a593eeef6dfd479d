"""What the stages of one command share: its folders, its workers, its notes and its clock."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from civa_jax._support import second_process
from civa_jax._support.cache import ArrayCache, digest, open_cache
from civa_jax._support.notes import Notes, Stopwatch
from civa_jax._support.workers import Workers
from civa_jax.fmri.cluster import connected
from civa_jax.fmri.preflight.plan import AnyPlan
from civa_jax.fmri.results import committing


@dataclasses.dataclass
class Job:
    """A command under way. It writes its result in ``stage``."""

    stage: Path
    cache: Path
    workers: Workers
    notes: Notes
    timed: Stopwatch = dataclasses.field(default_factory=Stopwatch)

    @property
    def store(self) -> ArrayCache:
        """The cache's entries."""
        return ArrayCache(self.cache)

    @property
    def copies(self) -> str:
        """How the keys of its copies of scans begin. The same command finds them after a kill."""
        return f"copy-{digest(str(self.stage.parent))[:8]}"

    def fit_to(self, plan: AnyPlan, n_voxels: int) -> None:
        """Refuse a plan that its final sizes rule out, or use as many workers as they allow."""
        plan.check_voxels(n_voxels)
        self.workers = _workers(self.workers, plan, n_voxels)


def _workers(workers: Workers, plan: AnyPlan, n_voxels: int) -> Workers:
    if not plan.has_spare_memory(n_voxels):
        second_process.stop()
    sizes = {"n_threads": plan.n_threads(n_voxels), "most_pending": plan.most_pending(n_voxels)}
    return Workers(progress=workers.progress, cluster=workers.cluster, **sizes)


@contextlib.contextmanager
def open_job(plan: AnyPlan, notes: Notes, progress: bool) -> Iterator[Job]:
    """Open the cache and connect to the cluster. Call it inside `committing.locked`."""
    scheduler, shared = plan.running.scheduler, committing.staging(plan.out)
    with (
        open_cache(plan.running.cache, notes, shared if scheduler else None) as cache,
        connected(scheduler, shared, ArrayCache(cache), notes) as cluster,
    ):
        workers = _workers(Workers(1, progress, cluster), plan, plan.expected_voxels)
        yield Job(committing.staging(plan.out), cache, workers, notes)
