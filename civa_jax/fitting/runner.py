"""Taking one solver's runs from their starts to their ends, through any stages on the way."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jax.sharding import Mesh

from civa_jax._support.arguments import PathLike
from civa_jax._support.cache import ArrayCache
from civa_jax.core.solvers.base import Solver
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.fitting import warm_starts
from civa_jax.fitting.checks.solver_check import trace_solver
from civa_jax.fitting.engine.host_loop import FinishedRun, Lane, TracedSolver, run_lanes
from civa_jax.fitting.engine.problem import Problem
from civa_jax.fitting.engine.recording import Recorder
from civa_jax.fitting.engine.scheduling import plan_schedule
from civa_jax.fitting.options import is_named, solver_for_start
from civa_jax.fitting.results.result import Result


@dataclasses.dataclass(kw_only=True)
class Runner:
    """A solver, and how a call wants it run. Use it inside `precise`.

    Attributes:
        n_seeds: Of the call. Fewer runs keep its width of a batch, and so its compiled program.
        spread: Split a batch's runs over the mesh.
        is_timed: Keep the compilation out of `seconds`.
        seconds: What its runs have spent iterating so far.
    """

    solver: Solver
    recorder: Recorder | None
    n_seeds: int
    max_iter: int
    batch_size: int | None
    mesh: Mesh | None
    spread: bool
    cache: PathLike | None
    progress: bool
    is_timed: bool
    seconds: float = 0.0

    def from_starts(self, lanes: list[Lane], init: str | np.ndarray) -> list[FinishedRun]:
        """Begin anew. From a start with a name, a density goes on from the Gaussian's solution."""
        problems = [lane.problem for lane in lanes]
        has_two_stages = problems[0].density is not None and isinstance(init, str)
        if has_two_stages:
            lanes = [Lane(dataclasses.replace(o.problem, density=None), o.start) for o in lanes]
        if is_named(init, "mcca"):
            lanes = [warm_starts.mcca_lane(o.problem, self.solver, o.start()) for o in lanes]
        solver = solver_for_start(self.solver, init, problems[0].moments)
        if not has_two_stages:
            return self._run(lanes, solver, self.recorder)
        states = [run.solution.state for run in self._run(lanes, solver, None)]
        onward = [
            warm_starts.warm_lane(problem, self.solver, np.asarray(own.demixing), own.term_state)
            for problem, own in zip(problems, states, strict=True)
        ]
        return self._run(onward, self.solver, self.recorder)

    def from_results(self, lanes: list[Lane], earlier: Sequence[Result]) -> list[FinishedRun]:
        """Go on from each seed's earlier result, for every term."""
        resumed = [
            warm_starts.resumed_lane(lane.problem, self.solver, lane.start(), result)
            for lane, result in zip(lanes, itertools.cycle(earlier))
        ]
        return self._run(resumed, self.solver, self.recorder)

    def from_near_the_end(self, starts: Sequence[tuple[Problem, np.ndarray]]) -> list[FinishedRun]:
        """Run each problem from white rows that long first steps would lose."""
        lanes = [warm_starts.warm_lane(each, self.solver, start, None) for each, start in starts]
        return self._run(lanes, self.solver, self.recorder)

    def _run(self, lanes: list[Lane], solver: Solver, record: Recorder | None) -> list[FinishedRun]:
        problem, start = lanes[0].problem, lanes[0].start()
        placed = problem.moments
        traced = TracedSolver(
            *trace_solver(solver, start, placed, problem.term),
            record,
            (record.stamp(start, placed, problem.constraint.term),) if record else (),
        )
        # Batched LAPACK in two concurrent programs is the same deadlock as in one.
        is_safe = hooks_of(solver).is_built_in and not problem.constraint.n_factorisations
        schedule = plan_schedule(
            placed,
            max(len(lanes), self.n_seeds),
            self.max_iter,
            batch_size=self.batch_size,
            mesh=self.mesh,
            spread=self.spread,
            concurrent=is_safe,
        )
        # Processes that resumed at different iterations would wait for each other for ever.
        cache = None if self.mesh and self.mesh.is_multi_process else self.cache
        store = None if cache is None else ArrayCache(cache)
        finished = run_lanes(lanes, traced, schedule, store, self.progress, self.is_timed)
        self.seconds += sum(run.seconds for run in finished)
        return finished
