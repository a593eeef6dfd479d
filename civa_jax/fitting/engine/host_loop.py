"""The host loop: batches of runs, driven in compiled chunks.

Returning to Python between chunks gives progress bars, Ctrl-C and checkpoints without a host
callback, which would keep the program out of the compilation cache.
"""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree
from tqdm import tqdm

from civa_jax._support import devices, sharding
from civa_jax._support.cache import ArrayCache, digest
from civa_jax._support.precision import precise
from civa_jax._support.threads import one_blas_thread
from civa_jax.core.algebra.base import algebra_of
from civa_jax.core.solvers.base import Solver, Status
from civa_jax.core.solvers.driver import Progress, Solution
from civa_jax.core.solvers.hooks import StepMemory, hooks_of
from civa_jax.core.terms.at_a_point import TermEvaluation, linearised
from civa_jax.core.terms.base import Term
from civa_jax.core.terms.density import join_density
from civa_jax.fitting.engine import batched_stages
from civa_jax.fitting.engine.batched_stages import Schedule, SharedArguments
from civa_jax.fitting.engine.problem import Problem
from civa_jax.fitting.engine.recording import Recorder
from civa_jax.fitting.tracing import random_keys
from civa_jax.fitting.tracing.compiling import Effort, Program
from civa_jax.fitting.tracing.stamps import Stamps

CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_LAYOUT = "seconds, records, progress"
_FLOPS_PER_CHUNK = 5e9
_SUBJECTS_FOR_BLAS_THREADS = 300


class WarmStart(NamedTuple):
    """What a run carries over from an earlier one: the term's state, and the sweep's step."""

    term_state: PyTree = None
    step: StepMemory | None = None


class Lane(NamedTuple):
    """One run: its problem, and a function that makes its start when its batch is due."""

    problem: Problem
    start: Callable[[], np.ndarray]
    warm_start: WarmStart = WarmStart()


class TracedSolver(NamedTuple):
    """The solver and the recorder, each with the stamps of any code of the user's in it."""

    solver: Solver
    solver_stamps: Stamps = ()
    record: Recorder | None = None
    record_stamps: Stamps = ()


class FinishedRun(NamedTuple):
    """A run's NumPy solution, its records, and the `WarmStart.step` that would continue it.

    ``rule`` names the solver's own stopping rule, or "settled" if `QuasiNewton.settle` ended the
    run; only then may ``free_moving`` be true. ``held_back`` is `Progress.held_back`. ``seconds``
    is its share of its batch's iterating. ``is_restarted`` tells that it came from
    another start than the one that was asked for.
    """

    solution: Solution
    history: dict[str, np.ndarray]
    step: StepMemory | None
    rule: str
    free_moving: bool
    held_back: bool
    seconds: float
    is_restarted: bool = False


def _of_lane(tree: PyTree, lane: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[lane], tree)


class _Terms(NamedTuple):
    """Terms of one structure, as the leaves that they share and a way to stack the others."""

    common: Term
    varies: list[bool]

    @classmethod
    def of(cls, terms: Sequence[Term], mesh: Mesh | None) -> "_Terms":
        columns = list(zip(*map(jax.tree.leaves, terms), strict=True))
        # Numbers always get an axis, so that the program is the same whichever of them differ.
        varies = [
            np.ndim(column[0]) == 0
            or any(leaf is not column[0] and not np.array_equal(leaf, column[0]) for leaf in column)
            for column in map(random_keys.unwrapped, columns)
        ]
        leaves = [None if own else column[0] for column, own in zip(columns, varies, strict=True)]
        structure = jax.tree.structure(terms[0])
        return cls(jax.tree.unflatten(structure, sharding.replicate(leaves, mesh)), varies)

    def varied(self, terms: Sequence[Term]) -> Term:
        columns = zip(zip(*map(jax.tree.leaves, terms), strict=True), self.varies, strict=True)
        leaves = [random_keys.stacked(column) if own else None for column, own in columns]
        return jax.tree.unflatten(jax.tree.structure(terms[0]), leaves)


class _Batches:
    """The batches of one call, and what they share."""

    def __init__(
        self,
        lanes: Sequence[Lane],
        traced: TracedSolver,
        schedule: Schedule,
        cache: ArrayCache | None,
    ) -> None:
        self.lanes, self.schedule, self.cache = lanes, schedule, cache
        self.stop, self.problem, mesh = threading.Event(), lanes[0].problem, schedule.mesh
        self.traced = traced._replace(solver=sharding.replicate(traced.solver, mesh))
        self.terms = _Terms.of([lane.problem.term for lane in lanes], mesh)
        moments, sources = self.problem.moments, self.problem.sources
        flops = algebra_of(moments).flops(moments) * schedule.width
        if sources is not None:
            flops += 14 * sources.blocks.size * sum(moments.whitening.shape[:2]) * schedule.width
        # By size and not by the clock: several processes must cut their chunks alike.
        self.chunk = int(np.clip(_FLOPS_PER_CHUNK / flops, 1, 100))
        self.key = "" if cache is None else self._problem_key()

    def _lanes(self, first: int) -> list[Lane]:
        lanes = list(self.lanes[first : first + self.schedule.width])
        return lanes + lanes[-1:] * (self.schedule.width - len(lanes))

    def _program(self, stage: Callable[..., PyTree], stamps: Stamps, is_small: bool) -> Program:
        static = {"stage": stage, "schedule": dataclasses.replace(self.schedule, workers=1)}
        return Program(batched_stages.batched, stamps, self._effort(is_small), static)

    def _effort(self, is_small: bool) -> Effort:
        if self.schedule.width > 1:  # many runs make up for an optimised program, however small
            return Effort.FULL
        hooks, problem = hooks_of(self.traced.solver), self.problem
        is_plain = hooks.is_built_in and not problem.stamps and problem.density is None
        if is_plain and problem.moments.rank and not hooks.visits_subjects_in_turn:
            return Effort.LOW
        return Effort.least_if(is_small)

    def _at_points(
        self,
        stage: Callable[..., PyTree],
        value: PyTree,
        lanes: list[Lane],
        solver: Solver | None,
        evaluations: list[TermEvaluation] | None,
    ) -> PyTree:
        """Do a stage that needs one point a lane, given the terms' ``evaluations`` there.

        With them linearised, the program outlives an edit of a term. Without, it calls the term.
        """
        terms, packed = [lane.problem.term for lane in lanes], self.terms
        stamps = self.problem.stamps
        if solver is not None:
            stamps += self.traced.solver_stamps
        if evaluations is not None:
            terms = [join_density(linearised(each), self.problem.sources) for each in evaluations]
            packed, stamps = _Terms.of(terms, self.schedule.mesh), self.problem.density_stamps
        shared = SharedArguments(self.problem.moments, packed.common, solver)
        is_small = self.problem.is_small and evaluations is None
        return self._program(stage, stamps, is_small)((value, packed.varied(terms)), shared)

    def _rings(self) -> dict[str, np.ndarray] | None:
        """Return room for a chunk's records."""
        if self.traced.record is None:
            return None
        shapes, sizes = self.traced.record_stamps[0].shapes, (self.schedule.width, self.chunk)
        return {name: np.zeros((*sizes, *like.shape), like.dtype) for name, like in shapes.items()}

    def _begin(self, starts: np.ndarray, lanes: list[Lane]) -> Progress:
        solver, constraints = self.traced.solver, [lane.problem.constraint for lane in lanes]
        if not self.problem.constraint.stamps or self.traced.solver_stamps:
            progress = self._at_points(batched_stages.begin, starts, lanes, solver, None)
        else:
            points = list(zip(constraints, starts, strict=True))
            states = [constraint.first_state(start) for constraint, start in points]
            evaluations = [
                c.evaluate(start, own) for (c, start), own in zip(points, states, strict=True)
            ]
            progress = self._at_points(batched_stages.begin, starts, lanes, solver, evaluations)
            stacked = jax.tree.map(lambda *leaves: random_keys.stacked(leaves), *states)
            progress = progress._replace(state=progress.state._replace(term_state=stacked))
        return self._placed(progress._replace(records=self._rings()))

    def _placed(self, tree: PyTree) -> PyTree:
        return random_keys.wrapped(
            sharding.replicate(random_keys.unwrapped(tree), self.schedule.mesh), tree
        )

    def _advancing(
        self, progress: Progress, varied: Term, until: int
    ) -> tuple[Program, tuple[Progress, Term], SharedArguments]:
        solver, solver_stamps, record, record_stamps = self.traced
        stamps = self.problem.stamps + solver_stamps + record_stamps
        shared = SharedArguments(
            self.problem.moments, self.terms.common, solver, record, np.int32(until)
        )
        advance = self._program(batched_stages.advance, stamps, self.problem.is_small)
        return advance, (progress, varied), shared

    def _advance(self, progress: Progress, varied: Term, until: int) -> Progress:
        advance, *arguments = self._advancing(progress, varied, until)
        return advance(*arguments)

    def _finish(self, progress: Progress, lanes: list[Lane]) -> Solution:
        state = progress.state._replace(solver_state=None)
        solver = self.traced.solver
        evaluations = None
        last = hooks_of(solver).last_evaluation(progress.state.solver_state)
        rows, term_states = jax.device_get((state.demixing, state.term_state))
        if self.traced.solver_stamps:  # a user's solver may leave its rows at any length
            rows = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
            state = state._replace(demixing=self._placed(rows))
        if self.problem.constraint.stamps:
            state = state._replace(term_state=None)
            evaluations = [
                lane.problem.constraint.evaluate(rows[at], _of_lane(term_states, at))
                for at, lane in enumerate(lanes)
            ]
        ended = progress._replace(state=state, records=None), last
        done = jax.device_get(
            self._at_points(batched_stages.finish, ended, lanes, None, evaluations)
        )
        return done._replace(state=done.state._replace(term_state=term_states))

    def _inputs(self, first: int) -> tuple[list[Lane], np.ndarray, Term]:
        lanes = self._lanes(first)
        varied = self.terms.varied([lane.problem.term for lane in lanes])
        return lanes, np.stack([lane.start() for lane in lanes]), varied

    def _problem_key(self) -> str:
        """Hash the data and the program's own text, which also covers a user's term."""
        _, starts, varied = self._inputs(0)
        shared = SharedArguments(self.problem.moments, self.terms.common, self.traced.solver)
        begin = functools.partial(
            batched_stages.batched, stage=batched_stages.begin, schedule=self.schedule
        )
        blank = jax.eval_shape(begin, (starts, varied), shared)._replace(records=self._rings())
        advance, *arguments = self._advancing(blank, varied, 0)
        leaves = jax.tree.leaves(random_keys.unwrapped(shared))
        contents = [part for leaf in leaves for part in devices.contents_to_hash(leaf)]
        return digest(advance.text(*arguments), *contents)

    def compile(self) -> None:
        """Compile all stages, so that concurrent workers do not each do it."""
        lanes, starts, varied = self._inputs(0)
        self._finish(self._advance(self._begin(starts, lanes), varied, 0), lanes)

    def _warmed(self, progress: Progress, warm_starts: list[WarmStart]) -> Progress:
        """Put what each lane carries over in the place of its first state."""
        if not jax.tree.leaves(warm_starts):
            return progress
        state = jax.tree.map(np.array, random_keys.unwrapped(progress.state))
        hooks = hooks_of(self.traced.solver)
        for lane, (term_state, step) in enumerate(warm_starts):
            for whole, own in zip(
                jax.tree.leaves(state.term_state),
                jax.tree.leaves(random_keys.unwrapped(term_state)),
                strict=False,
            ):
                whole[lane] = own
            if step is not None:
                resumed = hooks.with_step_memory(state.solver_state, lane, step)
                state = state._replace(solver_state=resumed)
        return progress._replace(
            state=random_keys.wrapped(sharding.replicate(state, self.schedule.mesh), progress.state)
        )

    def run(self, first: int, report: Callable[[int, bool], None]) -> list[FinishedRun]:
        """Run the batch that begins with lane ``first``, from its checkpoint if it has one."""
        lanes, starts, varied = self._inputs(first)
        warm_starts = [lane.warm_start for lane in lanes]
        progress = self._warmed(self._begin(starts, lanes), warm_starts)
        rings = progress.records or {}
        kept = {name: [np.asarray(ring)[:, :0]] for name, ring in rings.items()}
        carried = jax.tree.leaves(random_keys.unwrapped((varied, warm_starts)))
        seconds = 0.0
        key = f"solver-{digest(_CHECKPOINT_LAYOUT, self.key, starts, *map(np.asarray, carried))}"
        if self.cache is not None and (stored := self.cache.get(key)) is not None:
            seconds = float(stored.pop(0))
            kept = {name: [stored.pop(0)] for name in kept}
            restored = jax.tree.unflatten(jax.tree.structure(progress), stored)
            progress = random_keys.wrapped(
                sharding.replicate(restored, self.schedule.mesh), progress
            )
        done, due = int(np.max(progress.state.n_iter)), time.monotonic() + CHECKPOINT_SECONDS
        while self._unfinished(progress, done) and not self.stop.is_set():
            until, began = min(done + self.chunk, self.schedule.max_iter), time.perf_counter()
            progress = self._advance(progress, varied, until)
            reached = int(np.max(np.asarray(progress.state.n_iter)))
            seconds += time.perf_counter() - began
            for name, pieces in kept.items():
                pieces.append(
                    np.asarray(progress.records[name])[:, np.arange(done, reached) % self.chunk]
                )
            report(reached - done, False)
            done = reached
            pausing = self.stop.is_set() or not self._unfinished(progress, done)
            if self.cache is not None and (pausing or time.monotonic() >= due):
                so_far = [np.concatenate(pieces, axis=1) for pieces in kept.values()]
                leaves = jax.device_get(jax.tree.leaves(random_keys.unwrapped(progress)))
                self.cache.put(key, [np.array(seconds), *so_far, *leaves])
                due = time.monotonic() + CHECKPOINT_SECONDS
        if self.stop.is_set():
            return []
        finished = self._finished(progress, lanes, kept, seconds)
        report(0, True)
        return finished[: len(self.lanes) - first]

    def _finished(
        self,
        progress: Progress,
        lanes: list[Lane],
        kept: dict[str, list[np.ndarray]],
        seconds: float,
    ) -> list[FinishedRun]:
        solutions, held_back = self._finish(progress, lanes), np.asarray(progress.held_back)
        records = {name: np.concatenate(pieces, axis=1) for name, pieces in kept.items()}
        own = progress.state.solver_state
        solver = self.traced.solver
        return [
            FinishedRun(
                _of_lane(solutions, lane),
                {name: values[lane, :n_iter].copy() for name, values in records.items()},
                hooks_of(solver, own).step_memory(own, lane),
                *hooks_of(solver).stop_of(own, lane, float(solutions.gradient_norm[lane])),
                bool(held_back[lane]),
                seconds / self.schedule.width,
            )
            for lane, n_iter in enumerate(solutions.state.n_iter)
        ]

    def _unfinished(self, progress: Progress, done: int) -> bool:
        running = np.asarray(progress.state.status) == Status.RUNNING
        return done < self.schedule.max_iter and bool(running.any())


def run_lanes(
    lanes: Sequence[Lane],
    traced: TracedSolver,
    schedule: Schedule,
    cache: ArrayCache | None,
    progress: bool,
    compiles_first: bool,
) -> list[FinishedRun]:
    """Run every lane to its end. Call it inside `precise`.

    ``compiles_first`` keeps the compilation out of the runs' ``seconds``.
    """
    batches = _Batches(lanes, traced, schedule, cache)
    firsts = range(0, len(lanes), schedule.width)
    finished = 0
    # BLAS threads gain nothing on small factorisations, and spin on cores that others need.
    moments = batches.problem.moments
    is_small = (moments.rank or moments.n_subjects) < _SUBJECTS_FOR_BLAS_THREADS
    with (
        one_blas_thread() if is_small else contextlib.nullcontext(),
        tqdm(desc="Solving", disable=not progress, unit=" iterations") as bar,
    ):

        def report(iterations: int, batch_ended: bool) -> None:
            nonlocal finished
            bar.update(iterations)
            if batch_ended and len(lanes) > 1:
                finished = min(finished + schedule.width, len(lanes))
                bar.set_postfix_str(f"{finished}/{len(lanes)} runs")

        is_concurrent = min(schedule.workers, len(firsts)) > 1
        if compiles_first or is_concurrent:
            batches.compile()
        if not is_concurrent:
            return [solution for first in firsts for solution in batches.run(first, report)]

        callers_device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def work(first: int) -> list[FinishedRun]:
            with jax.default_device(callers_device), precise(moments.whitening.dtype):
                return batches.run(first, report)

        with ThreadPoolExecutor(schedule.workers) as pool:
            try:
                return [solution for batch in pool.map(work, firsts) for solution in batch]
            finally:
                batches.stop.set()
