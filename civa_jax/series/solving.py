"""From reduced scans to the runs of the solver."""

import dataclasses
from collections.abc import Callable, Sized
from typing import NamedTuple

import numpy as np

from civa_jax._support.arguments import Rank
from civa_jax.core.moments import AnyMoments
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.core.terms.temporal import has_temporal
from civa_jax.core.timing import with_timecourses
from civa_jax.fitting import options as resolve
from civa_jax.fitting.fitter import FitRequest, Fitter
from civa_jax.fitting.results.containers import Runs
from civa_jax.fitting.results.result import Result
from civa_jax.fitting.tracing.stamps import is_users
from civa_jax.series.backreconstruction import mean_of_maps, with_positive_peaks, without_penalty
from civa_jax.series.execution import Execution
from civa_jax.series.joining import FixedCohort
from civa_jax.series.scans import ReducedScans
from civa_jax.series.solve_options import SolveSettings


class JointFit(NamedTuple):
    """What the solver found.

    Attributes:
        runs: From every seed. The best one has its final signs.
        eased: Whether they began on a smoother problem.
        mean_maps: (N, V), of the best run.
        cohort: What new scans can be solved against, at a low rank.
    """

    runs: Runs
    eased: bool
    mean_maps: np.ndarray
    cohort: FixedCohort | None

    @property
    def best(self) -> Result:
        """The run that is kept."""
        return self.runs.best


class Unmixing(NamedTuple):
    """What a model needs of a solution.

    Attributes:
        demixing: (K, N, N), for maps of unit variance with their final signs.
        similarities: (K, M).
        heeded: (K, M): the references of nonzero weight.
        mean_maps: (N, V).
        cohort: As in `JointFit`.
    """

    demixing: np.ndarray
    similarities: np.ndarray
    heeded: np.ndarray
    mean_maps: np.ndarray
    cohort: FixedCohort | None = None

    @classmethod
    def of(
        cls, result: Result, mean_maps: np.ndarray, cohort: FixedCohort | None = None
    ) -> "Unmixing":
        """Take it from a run."""
        return cls(result.demixing, result.similarities, result._heeded, mean_maps, cohort)


class _Solved(NamedTuple):
    runs: Runs
    eased: bool
    basis: np.ndarray | None


BuildMoments = Callable[[Rank], tuple[AnyMoments, np.ndarray | None]]


def fitter_for(moments: AnyMoments, settings: SolveSettings, running: resolve.Options) -> Fitter:
    """Return the fitter of some moments. ``running`` has any options that no result depends on."""
    options = running | resolve.Options(
        solver=settings.resolved_solver(),
        density=settings.density,
        dtype=settings.dtype,
        rank=moments.rank or "full",
    )
    request = FitRequest(
        [settings.term()],
        settings.runs,
        settings.seed,
        settings.init,
        settings.max_iter,
        options,
        built_in=isinstance(settings.method, str) and not isinstance(settings.lam, Sized),
    )
    return Fitter(moments, None, request)


def _run_solver(
    build: BuildMoments,
    rank: Rank,
    reduced: ReducedScans,
    settings: SolveSettings,
    execution: Execution,
) -> _Solved:
    """Run the solver from each seed, on the moments and shared maps that ``build(rank)`` gives.

    Where the user has left the rank open and the full moments turn singular, a low one follows.
    """
    moments, basis = build(rank)
    term, solver = settings.term(), settings.resolved_solver()
    if execution.record or is_users(term) or has_temporal(term):
        moments = with_timecourses(moments, [*map(reduced.dewhitening, range(len(reduced)))])
    running = resolve.Options(
        record=execution.record, cache=execution.cache, progress=execution.workers.progress
    )
    (runs,) = (fitter := fitter_for(moments, settings, running)).run(reduced)
    if settings.rank is None and (lower := fitter.rank_to_retry(0, runs)):
        del moments, fitter
        return _run_solver(build, lower.announced(), reduced, settings, execution)
    fitter.report([runs])
    # With a density, the history that is kept begins after the eased run.
    last = (
        solver
        if settings.needs_voxels
        else resolve.solver_for_start(solver, settings.init, moments)
    )
    return _Solved(runs, hooks_of(last).is_eased, basis)


def solve_jointly(
    build: BuildMoments,
    rank: Rank,
    reduced: ReducedScans,
    settings: SolveSettings,
    precision: str,
    execution: Execution,
) -> JointFit:
    """Run the solver, keep the most consistent run, and take its mean maps in ``precision``."""
    with execution.stage("solve"):
        runs, eased, basis = _run_solver(build, rank, reduced, settings, execution)
    with execution.stage("maps"):
        cohort, results, ridge = None, list(runs), reduced.ridge
        if basis is not None:
            is_guided = settings.way.is_guided
            cohort = FixedCohort.of(
                runs.best, settings.term(), basis, settings.shrinkage, is_guided
            )
        if ridge is not None:
            results = [without_penalty(result, ridge) for result in results]
        best = results[runs.best_index]
        mean_maps = mean_of_maps(best.demixing, reduced, precision, execution.workers.n_threads)
        results[runs.best_index], mean_maps = with_positive_peaks(best, mean_maps)
        return JointFit(dataclasses.replace(runs, results=tuple(results)), eased, mean_maps, cohort)
