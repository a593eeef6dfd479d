"""From a cohort's scans to their components and the moments, reading each scan once."""

import dataclasses
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np

from civa_jax._support.arguments import Rank
from civa_jax.core.moments import AnyMoments
from civa_jax.errors import Problems
from civa_jax.fitting.data import factors
from civa_jax.fitting.data.preparation import build_moments, sharded
from civa_jax.fitting.data.sample_size import voxels_per_sample, warn_if_crowded
from civa_jax.series import background
from civa_jax.series.compiling_ahead import compiling_solver
from civa_jax.series.execution import Execution, Inspect
from civa_jax.series.guided_reduction import GuidedReduction, Leads
from civa_jax.series.pca import Reduction, refuse_low_ranks
from civa_jax.series.references import References
from civa_jax.series.scans import OpenScan, ReducedScans, ScanInfo
from civa_jax.series.solve_options import SolveSettings


class ScanSummary(NamedTuple):
    """What the reduction of one scan returns.

    Attributes:
        rank: Of the denoised scan.
        explained: The share of its variance that the components keep.
        inspection: What `Execution.inspect` returned.
        ridge: (N, N), of guided components.
        noise: (V,): their `noise_by_place`, if pooling learns from this scan.
        projection: At a low rank, its part of the moments.
    """

    rank: int
    explained: float
    inspection: object
    ridge: np.ndarray | None = None
    noise: np.ndarray | None = None
    projection: factors.Projection | None = None


class _Item(NamedTuple):
    """A scan's place and facts, its references if they are its own, and any summary so far."""

    place: int
    info: ScanInfo
    own_references: np.ndarray | None = None
    summary: ScanSummary | None = None


@dataclasses.dataclass(frozen=True)
class _ReduceOne:
    """The task for one scan. It has the scan remember all that later steps will ask of it.

    Attributes:
        training: The places of the scans that pooling learns from.
        read_again: Whether a later step needs the scan's values all the same.
        shared_maps: At a low rank, (P + M, V): the basis, and the references that all scans share.
        rank: P.
    """

    open: Callable[[ScanInfo], OpenScan]
    n_components: int
    leads: Sequence[Leads] | None
    training: Container[int]
    inspect: Inspect | None
    read_again: bool
    shared_maps: np.ndarray | None = None
    rank: int = 0

    def __call__(self, item: _Item) -> ScanSummary:
        scan, size = self.open(item.info), self.n_components
        leads = self.leads[item.place] if self.leads else None
        reduction = scan.reduction(size) if leads is None else scan.guided_reduction(size, leads)
        summary = item.summary or self._summary(item.place, scan, reduction)
        scan.release(self.read_again)
        if (maps := self.shared_maps) is None or reduction.rank < size:
            return summary
        if item.own_references is not None:
            maps = np.concatenate([maps[: self.rank], item.own_references], dtype=maps.dtype)
        projection = factors.project(reduction.components, scan.name, None, maps, self.rank)
        return summary._replace(projection=projection)

    def _summary(
        self, place: int, scan: OpenScan, reduction: Reduction | GuidedReduction
    ) -> ScanSummary:
        inspection = self.inspect(place, scan, self.n_components) if self.inspect else None
        summary = ScanSummary(int(reduction.rank), float(reduction.explained), inspection)
        if not (self.leads and isinstance(reduction, GuidedReduction)):
            return summary
        if place in self.training:
            scan.guided_halves(self.leads[place])
            scan.reduction(background.n_principal(len(reduction.projections)))
            summary = summary._replace(noise=reduction.noise)
        return summary._replace(ridge=np.eye(len(reduction.covariance)) - reduction.covariance)


class ReducedCohort(NamedTuple):
    """What the reduction of all scans returns.

    Attributes:
        rank: Of the moments; None without a solver.
        basis: At a low rank, the (P, V) shared maps.
        training: The places of the scans that pooling learns from, if there is any.
    """

    components: ReducedScans
    summaries: list[ScanSummary]
    rank: Rank | None
    basis: np.ndarray | None
    training: list[int]


def _reduce_sample(
    reduced: ReducedScans, task: _ReduceOne, rank: Rank, execution: Execution
) -> dict[int, ScanSummary]:
    """Reduce the scans that give the shared maps, or return nothing if one is unusable."""
    places, problems = factors.sampled(reduced.sizes, rank), Problems()
    items = [_Item(place, reduced.scans.infos[place]) for place in places]
    with execution.workers.mapped(task, items, "Sampling", problems) as results:
        summaries = {places[index]: summary for index, summary in results}
    if problems.messages or min(each.rank for each in summaries.values()) < reduced.n_components:
        return {}  # the pass over all scans tells of these faults, with all the others
    return summaries


def reduce_cohort(
    reduced: ReducedScans,
    references: References,
    rank: Rank | None,
    training: list[int],
    settings: SolveSettings,
    execution: Execution,
) -> ReducedCohort:
    """Reduce every scan, and refuse all that are unusable together. Without a solver, no ``rank``.

    At a low rank, the same task also takes the scan's part of the moments.
    """
    scans, size, basis, sample = reduced.scans, reduced.n_components, None, {}
    read_again, n_threads = settings.way.reads_scan_again, execution.workers.n_threads
    task = _ReduceOne(scans.open, size, reduced.leads, training, execution.inspect, read_again)
    if rank not in (None, "full") and (sample := _reduce_sample(reduced, task, rank, execution)):
        with execution.stage("moments"):
            dtype = np.dtype(settings.stored_as)
            followed = references.mean() if reduced.leads else None
            basis = factors.find_basis(
                reduced, scans.names, reduced.sizes, rank, dtype, None, n_threads, followed
            )
        shared_maps = np.concatenate([basis, references.standard[0]], dtype=basis.dtype)
        task = dataclasses.replace(task, shared_maps=shared_maps, rank=len(basis))
    own = references.of_each_scan
    items = [
        _Item(place, info, None if own is None else own[place], sample.get(place))
        for place, info in enumerate(scans.infos)
    ]
    problems = Problems()
    with (
        execution.workers.mapped(task, items, "Reducing", problems) as results,
        compiling_solver(basis, reduced.sizes, references.n_references, settings, execution),
    ):
        summaries = dict(results)
    with problems.caught():
        ranks = {scans.infos[at].describe(): summary.rank for at, summary in summaries.items()}
        refuse_low_ranks(ranks, size, references.n_guided, scans.remedies)
    problems.raise_any()
    if reduced.leads:
        ridge = np.array([summary.ridge for summary in summaries.values()])
        reduced = dataclasses.replace(reduced, ridge=ridge)
    return ReducedCohort(reduced, list(summaries.values()), rank, basis, training)


def _warn_of_few_voxels(reduced: ReducedScans, shrinkage: float) -> None:
    """Warn where K·N nears the independent voxels, going by the first scans' smoothness."""
    first = [reduced[index] for index in range(min(3, len(reduced)))]
    independent = reduced.scans.n_voxels / voxels_per_sample(first, reduced.scans.neighbours())
    warn_if_crowded(*reduced.sizes, independent, shrinkage)


def moments_of(
    cohort: ReducedCohort,
    references: References,
    settings: SolveSettings,
    execution: Execution,
    rank: Rank,
) -> tuple[AnyMoments, np.ndarray | None]:
    """Return the moments, and at a low rank the maps whose products with white data give F."""
    reduced, options = cohort.components, execution.moments_options(settings)
    names = reduced.scans.names
    with execution.stage("moments"):
        if cohort.basis is not None:
            projections = [summary.projection for summary in cohort.summaries if summary.projection]
            moments, basis = factors.assemble(
                projections, cohort.basis, reduced, names, settings.shrinkage
            )
            return sharded(moments, options.devices), basis
        if rank == "full":
            _warn_of_few_voxels(reduced, settings.shrinkage)
        built = build_moments(reduced, references.given, names, rank, options)
        return built.moments, built.basis
