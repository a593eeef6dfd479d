"""Carrying out every run that one call asks for."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from civa_jax._support import devices, sharding
from civa_jax._support.arguments import (
    LARGEST_SEED,
    MOST_ITERATIONS,
    fraction,
    named_rank,
    refuse_unknown,
    whole_number,
)
from civa_jax._support.cache import ArrayCache
from civa_jax._support.notes import warn_caller
from civa_jax._support.precision import precise
from civa_jax._support.validation import float_dtype
from civa_jax.core.moments import AnyMoments, LowRankMoments, bulk_of
from civa_jax.core.solvers.base import Status
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.core.terms.base import Term
from civa_jax.core.terms.density import Sources, join_density
from civa_jax.core.terms.temporal import has_temporal
from civa_jax.core.terms.threshold_free import is_unconstrained, iva_g
from civa_jax.core.terms.thresholded import is_thresholded
from civa_jax.errors import InputError
from civa_jax.fitting import options as resolve
from civa_jax.fitting import warm_starts
from civa_jax.fitting.argument_types import MethodLike, StartLike, Subjects
from civa_jax.fitting.checks.solver_check import trace_solver
from civa_jax.fitting.checks.term_check import verify, warn_if_idle
from civa_jax.fitting.checks.zero_weights import weighted_references, with_stand_ins
from civa_jax.fitting.data import density_voxels
from civa_jax.fitting.data.preparation import MomentsOptions, data_shape, prepare
from civa_jax.fitting.data.rank_choice import RankChoice, choose_rank, rank_after_failure
from civa_jax.fitting.engine.host_loop import FinishedRun, Lane, TracedSolver, run_lanes
from civa_jax.fitting.engine.problem import Problem
from civa_jax.fitting.engine.recording import Recorder
from civa_jax.fitting.engine.scheduling import plan_schedule
from civa_jax.fitting.results import concerns
from civa_jax.fitting.results.advice import Advice
from civa_jax.fitting.results.containers import Runs, make_runs
from civa_jax.fitting.results.finishing import make_result, settings_of
from civa_jax.fitting.tracing.stamps import is_users
from civa_jax.fitting.tracing.traced_term import TracedTerm, trace_term

_MOST_REALIGNMENTS = 3
_IN_THE_TERM = " A method's own parameters go in its term, as in method=civa_jax.tf_civa(lam=100)."
Start = Callable[[], np.ndarray]


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """What `fit`, `fit_runs` or `fit_grid` was asked.

    ``spread`` puts seeds on the devices. ``built_in`` tells that the terms were made from a
    method's name, and need no check.
    """

    methods: Sequence[MethodLike]
    n_runs: int
    seed: int
    init: StartLike
    max_iter: int
    options: resolve.Options
    batch_size: int | None = None
    spread: bool = True
    built_in: bool = False


class Fitter:
    """A checked request with its moments. Everything is checked before any long work."""

    def __init__(self, x: Any, references: ArrayLike | None, request: FitRequest) -> None:
        options = self.options = request.options
        refuse_unknown(options, resolve.Options.__annotations__, _IN_THE_TERM)
        self.request, density = request, options.get("density")
        self.terms = [resolve.resolve_method(method) for method in request.methods]
        self.densities = [density_voxels.density_of(term, density) for term in self.terms]
        solver = options.get("solver") or resolve.default_solver(self.terms, density)
        self.solver = resolve.resolve_solver(solver, options.get("tol"), self.terms)
        self.recorder = Recorder.of(options.get("record"))
        self.dtype = float_dtype("dtype", options.get("dtype", "float64"))
        first_seed = whole_number("seed", request.seed, 0, LARGEST_SEED)
        self.seeds = range(first_seed, first_seed + whole_number("n_runs", request.n_runs, 1))
        self.max_iter = whole_number("max_iter", request.max_iter, 1, MOST_ITERATIONS)

        ready = isinstance(x, AnyMoments)
        own_mesh = sharding.mesh_of(bulk_of(x)) if ready else None
        mesh = self.mesh = own_mesh or sharding.make_mesh(options.get("devices"))
        devices.announce(self.dtype, sharding.devices_of(mesh))
        self.shard = own_mesh is not None or (mesh is not None and not request.spread)
        rank, is_spread = options.get("rank"), self.shard and mesh is not None and mesh.size > 1
        is_full = (rank is None or named_rank("rank", rank) == "full") and not isinstance(
            x, LowRankMoments
        )
        if is_spread and is_full and hooks_of(self.solver).visits_subjects_in_turn:
            raise InputError(
                "The sweep visits one subject at a time, so it cannot use sharded moments. Use "
                "solver='quasi-newton', or spread seeds over the devices with fit_runs."
            )
        if ready:
            moments = resolve.checked_moments(x, references)
        shape = (moments.n_subjects, moments.n_components) if ready else data_shape(x)[:2]
        n_references = moments.n_references if ready else int(references is not None)
        resolve.require_references(self.terms, n_references)
        self.earlier = warm_starts.earlier_results(request.init, len(self.seeds))
        init = request.init if self.earlier is None else [r.demixing for r in self.earlier]
        is_timed = all(has_temporal(term) for term in self.terms)
        self.init = warm_starts.checked_init(init, len(self.seeds), shape, n_references or is_timed)
        shrinkage = options.get("shrinkage")
        if not ready:
            spread_over = options.get("devices") if self.shard else None
            progress = bool(options.get("progress"))
            how = MomentsOptions(
                self.dtype, shrinkage or 0.0, spread_over, options.get("cache"), progress
            )
            sizes = data_shape(x)
            rank = choose_rank(rank, sizes, how.shrinkage, how.footprint(sizes)).announced()
            moments = prepare(
                x,
                references,
                dtype=how.dtype,
                shrinkage=how.shrinkage,
                rank=rank,
                devices=how.devices,
                cache=how.cache,
                progress=how.progress,
            )
        elif shrinkage is not None:
            moments = moments._replace(shrinkage=fraction("shrinkage", shrinkage))
        self.moments, self.data = (
            resolve.at_rank(moments, rank, mesh if self.shard else None),
            None if ready else x,
        )
        _warn_of_equal_starts(self.init, len(self.seeds), moments)
        self.from_references = isinstance(self.init, str) and self.init == "references"
        self.advice = Advice(
            solver=self.solver,
            max_iter=self.max_iter,
            dtype=self.dtype,
            moments_dtype=bulk_of(moments).dtype,
            shrinkage=float(moments.shrinkage),
            rank=self.moments.rank,
            may_start_from_references=bool(moments.n_references) and not self.from_references,
            has_own_code=is_users([self.terms, self.densities]),
        )

    def run_and_report(self, data: Subjects | None = None) -> list[Runs]:
        """Do `run`, and tell the user what is wrong with the runs."""
        grid = self.run(data)
        self.advice.report([result for runs in grid for result in runs])
        return grid

    def run(self, data: Subjects | None = None) -> list[Runs]:
        """Return each method's runs. ``data`` are the voxels behind ready moments."""
        grid = self._grid(data)
        if self.options.get("rank") is None and (lower := self.rank_to_retry(grid)):
            self.moments = resolve.at_rank(self.moments, lower.announced())
            self.advice = dataclasses.replace(self.advice, rank=self.moments.rank)
            return self._grid(data)
        return grid

    def rank_to_retry(self, grid: Sequence[Runs]) -> RankChoice | None:
        """Return a low rank if every run has failed, and no code of the user's can be the cause."""
        if self.advice.has_own_code or not all(runs.failed.all() for runs in grid):
            return None
        return rank_after_failure(self.moments)

    def _grid(self, data: Subjects | None) -> list[Runs]:
        blocks = None
        grid: dict[int, Runs] = {}
        if any(density is not None for density in self.densities):
            blocks = density_voxels.white_blocks(self.data if data is None else data, self.moments)
        with precise(self.dtype):
            placed = resolve.place_moments(self.moments, self.dtype, self.mesh, self.shard)
            # References in time alone make their start only once their term is checked.
            init = "random" if self.from_references and not placed.n_references else self.init
            starts = warm_starts.make_starts(init, self.seeds, self.moments, placed)
            on_devices = sharding.replicate(blocks, self.mesh)
            for group in _same_programs(self.terms):
                function = self.densities[group[0]]
                sources = None if function is None else Sources(function, *on_devices)
                runs = self._group(group, placed, starts, sources, blocks[0] if blocks else None)
                grid |= dict(zip(group, runs, strict=True))
        return [grid[index] for index in range(len(self.terms))]

    def _problems(
        self, group: list[int], placed: AnyMoments, starts: list[Start], sources: Sources | None
    ) -> list[Problem]:
        """Check terms that differ in their numbers only, and a user's density."""
        constraints = [TracedTerm(self.terms[index], placed) for index in group]
        if not (self.request.built_in or isinstance(self.request.methods[group[0]], str)):
            first = trace_term(self.terms[group[0]], starts[0](), placed)
            constraints = [first.with_numbers_of(self.terms[index]) for index in group]
            verify(constraints, starts)
        density = None
        if sources is not None:
            alone = dataclasses.replace(iva_g(), name="The density", separable=False)
            density = TracedTerm(join_density(alone, sources), placed)
            if is_users(sources):
                density = trace_term(density.term, starts[0](), placed)
                verify([density], starts)
        return [
            Problem(each, density, weighted_references(each, starts[0])) for each in constraints
        ]

    def _starts(self, problem: Problem, starts: list[Start]) -> list[Start]:
        """Start from the references of nonzero weight and the task's regressors."""
        rows, count = problem.task_rows.copy(), problem.moments.n_references
        if not self.from_references or (problem.heeded.all() and not rows[:, count:].any()):
            return starts
        rows[:, :count][problem.heeded] = np.asarray(problem.moments.reference)[problem.heeded]
        rows = rows[:, : max(count, np.flatnonzero(rows.any(axis=(0, 2))).max(initial=0) + 1)]
        guided = problem.moments._replace(reference=rows.astype(problem.moments.whitening.dtype))
        placed = guided._replace(reference=with_stand_ins(guided, rows.any(axis=-1)))
        return warm_starts.make_starts("references", self.seeds, self.moments, placed)

    def _group(
        self,
        group: list[int],
        placed: AnyMoments,
        starts: list[Start],
        sources: Sources | None,
        blocks: np.ndarray | None,
    ) -> list[Runs]:
        """Run terms that differ in their numbers only, each from every start."""
        problems = self._problems(group, placed, starts, sources)
        every = [Lane(each, start) for each in problems for start in self._starts(each, starts)]
        if self.earlier is not None:
            pairs = zip(every, self.earlier * len(group), strict=True)
            lanes = [
                warm_starts.resumed_lane(o.problem, self.solver, o.start(), r) for o, r in pairs
            ]
            finished = self._solve(lanes)
        elif sources is None or not isinstance(self.init, str):
            finished = self._solve(every, eased=True)
        else:
            each = [lane.problem for lane in every]
            plain = [
                o._replace(problem=dataclasses.replace(o.problem, density=None)) for o in every
            ]
            gaussian = zip(each, self._solve(plain, eased=True, recorded=False), strict=True)
            finished = self._solve([self._onward(problem, run) for problem, run in gaussian])
            if is_unconstrained(problems[0].constraint.term) and blocks is not None:
                finished = self._realigned(each, finished, blocks)
        if problems[0].constraint.stamps:
            warn_if_idle(
                (lane.problem.constraint, lane.start(), *run.solution.state[:2])
                for lane, run in zip(every, finished, strict=True)
            )
        size = len(starts)
        return [
            self._runs(self.terms[index], problem, finished[place * size : (place + 1) * size])
            for place, (index, problem) in enumerate(zip(group, problems, strict=True))
        ]

    def _onward(self, problem: Problem, run: FinishedRun) -> Lane:
        state = run.solution.state
        return warm_starts.warm_lane(
            problem, self.solver, np.asarray(state.demixing), state.term_state
        )

    def _realigned(
        self, problems: list[Problem], finished: list[FinishedRun], blocks: np.ndarray
    ) -> list[FinishedRun]:
        """Run again where subjects have their sources in different orders, and keep what gains."""
        best, open_runs = list(finished), list(range(len(finished)))
        for _ in range(_MOST_REALIGNMENTS):
            lanes = {}
            for index in open_runs:
                state = best[index].solution.state
                if state.status not in (Status.CONVERGED, Status.STALLED):
                    continue
                if (start := density_voxels.realigned(state.demixing, blocks)) is not None:
                    lanes[index] = warm_starts.warm_lane(problems[index], self.solver, start, None)
            solved = self._solve(list(lanes.values())) if lanes else []
            again = dict(zip(lanes, solved, strict=True))
            open_runs = [i for i in again if again[i].solution.cost < best[i].solution.cost]
            best = [again[i] if i in open_runs else run for i, run in enumerate(best)]
        return best

    def _solve(
        self, lanes: list[Lane], eased: bool = False, recorded: bool = True
    ) -> list[FinishedRun]:
        problem, start = lanes[0].problem, lanes[0].start()
        placed, record = problem.moments, self.recorder if recorded else None
        solver = resolve.solver_for_start(self.solver, self.init if eased else None, placed)
        traced = TracedSolver(
            *trace_solver(solver, start, placed, problem.term),
            record,
            (record.stamp(start, placed, problem.constraint.term),) if record else (),
        )
        # Batched LAPACK in two concurrent programs is the same deadlock as in one.
        is_safe = hooks_of(solver).is_built_in and not problem.constraint.n_factorisations
        schedule = plan_schedule(
            placed,
            max(len(lanes), len(self.seeds)),
            self.max_iter,
            batch_size=self.request.batch_size,
            mesh=self.mesh,
            spread=self.mesh is not None and not self.shard,
            concurrent=is_safe,
        )
        # Processes that resumed at different iterations would wait for each other for ever.
        cache = None if self.mesh and self.mesh.is_multi_process else self.options.get("cache")
        store, progress = None if cache is None else ArrayCache(cache), self.options.get("progress")
        return run_lanes(lanes, traced, schedule, store, bool(progress))

    def _runs(self, constraint: Term, problem: Problem, finished: list[FinishedRun]) -> Runs:
        named, rivals = isinstance(self.init, str), []
        if is_thresholded(constraint) and problem.density is None and problem.heeded.all():
            (start,) = warm_starts.make_starts("references", [0], self.moments, problem.moments)
            rivals = list(
                concerns.rivals(start(), np.asarray(self.moments.reference), problem.moments)
            )
        density = density_voxels.density_name(constraint, self.options.get("density"))
        results = [
            make_result(
                run,
                problem,
                self.moments,
                settings=settings_of(constraint),
                seed=seed,
                density=density,
                may_reorder=named,
                rivals=rivals,
            )
            for run, seed in zip(finished, self.seeds, strict=True)
        ]
        return make_runs(results, self.moments)


def _same_programs(terms: Sequence[Term]) -> list[list[int]]:
    """Group the indices of terms that differ in their numbers only."""
    groups: dict[Hashable, list[int]] = {}
    for index, term in enumerate(terms):
        leaves, structure = jax.tree.flatten(term)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(index)
    return list(groups.values())


def _warn_of_equal_starts(init: str | np.ndarray, n_runs: int, moments: AnyMoments) -> None:
    if isinstance(init, str):
        equal = init == "references" and moments.n_references == moments.n_components
    else:
        equal = bool((init == init[0]).all())
    if equal and n_runs > 1:
        warn_caller(
            "Every run has the same start, so the runs say nothing about consistency. Leave "
            "init out to start them at random."
        )
