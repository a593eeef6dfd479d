"""Where runs begin: at a named start, at given matrices, or where an earlier run ended."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from civa_jax._support import sharding
from civa_jax._support.arguments import one_of
from civa_jax._support.validation import finite_array
from civa_jax.core.moments import AnyMoments
from civa_jax.core.solvers.base import Solver
from civa_jax.core.solvers.hooks import StepMemory, hooks_of
from civa_jax.errors import InputError
from civa_jax.fitting.engine.host_loop import Lane, WarmStart
from civa_jax.fitting.engine.problem import Problem
from civa_jax.fitting.options import STARTS
from civa_jax.fitting.results.containers import Runs
from civa_jax.fitting.results.result import Result
from civa_jax.fitting.tracing import random_keys

_LONGEST_STEP_FROM_MCCA = 0.03


def earlier_results(init: Any, n_runs: int) -> list[Result] | None:
    """Return the result that each run goes on from, if ``init`` is a result or several."""
    several = isinstance(init, Runs | list | tuple) and all(isinstance(r, Result) for r in init)
    if not isinstance(init, Result) and not (several and len(init)):
        return None
    results = [init] * n_runs if isinstance(init, Result) else list(init)
    if len(results) != n_runs:
        raise InputError(
            f"init holds {len(results)} runs, but {n_runs} are to be made. Give one result, such "
            "as runs.best, or as many as n_runs."
        )
    if failed := [result.seed for result in results if result.failed]:
        raise InputError(f"init holds failed runs (seeds {failed}). Start from one that is finite.")
    return results


def checked_init(
    init: Any, n_runs: int, shape: tuple[int, int], n_references: int
) -> str | np.ndarray:
    """Return the name of a start, or the given starts as (runs, K, N, N)."""
    if init is None or isinstance(init, str):
        name = one_of("init", "random" if init is None else init, STARTS)
        if name == "references" and not n_references:
            raise InputError("init='references' needs references. Pass them, or leave init out.")
        return name
    one_run = (*shape, shape[1])
    each_its_own = np.asarray(init, dtype=object).ndim == 4 if isinstance(init, list) else False
    layout = "(runs, K, N, N)" if each_its_own or getattr(init, "ndim", 3) == 4 else "(K, N, N)"
    given = finite_array("init", init, layout)
    if given.shape not in (one_run, (n_runs, *one_run)):
        many = f" or {(n_runs, *one_run)}" if n_runs > 1 else ""
        raise InputError(f"init has shape {given.shape}; it must be (K, N, N) = {one_run}{many}.")
    return np.broadcast_to(given, (n_runs, *one_run))


def make_starts(
    init: str | np.ndarray, seeds: Sequence[int], moments: AnyMoments, placed: AnyMoments
) -> list[Callable[[], np.ndarray]]:
    """Return, for each run, a function that gives its start in whitened coordinates."""
    if isinstance(init, str):

        @functools.lru_cache(maxsize=16)
        def draw(seed: int) -> np.ndarray:
            start = STARTS[init](jax.random.key(seed), placed, placed.whitening.dtype)
            return np.asarray(start if start.is_fully_addressable else _gathered(start))

        return [functools.partial(draw, seed) for seed in seeds]
    white = init @ np.linalg.inv(moments.whitening)
    white /= np.maximum(np.abs(white).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    dtype = placed.whitening.dtype
    spectra = np.linalg.svd(white, compute_uv=False)
    limit = 1e-12 if dtype == np.float64 else 1e-6
    for run, subject in np.argwhere(spectra[..., -1] <= limit * spectra[..., 0])[:1]:
        raise InputError(
            f"init is singular for subject {subject}{f' of run {run}' if len(seeds) > 1 else ''}: "
            "its rows are linearly dependent. Give invertible matrices, or leave init out."
        )
    return [functools.partial(np.asarray, start, dtype) for start in white]


def _gathered(array: jax.Array) -> jax.Array:
    everywhere = jax.NamedSharding(sharding.mesh_of(array), jax.P())  # type: ignore[arg-type]
    return jax.jit(lambda value: value, out_shardings=everywhere)(array)


def _carried_state(earlier: Result, start: np.ndarray, problem: Problem) -> PyTree:
    """Return the earlier state in the term's own structure, or None if it is another term's."""
    term = problem.term
    if not term.has_state or earlier.method != term.name:
        return None
    blank = problem.constraint.first_state(start)
    wanted, structure = jax.tree.flatten(random_keys.unwrapped(blank))
    leaves = jax.tree.leaves(earlier.term_state)
    if [each.shape for each in wanted] != [np.shape(leaf) for leaf in leaves]:
        return None
    typed = [np.asarray(leaf, like.dtype) for leaf, like in zip(leaves, wanted, strict=True)]
    return random_keys.wrapped(jax.tree.unflatten(structure, typed), blank)


def warm_lane(
    problem: Problem,
    solver: Solver,
    start: np.ndarray,
    state: PyTree,
    earlier: Result | None = None,
    longest_step: float = 1.0,
) -> Lane:
    """Return a run that begins near its end, so the sweep must not take its long first steps.

    On the same problem the sweep goes on with the step that it had. On another, that step would
    stop it at once, so it takes one that suits the way that is left.
    """
    step: StepMemory | None = None
    if (shortest := hooks_of(solver).shortest_warm_step(problem.term)) is not None:
        stationarity, ending = problem.stationarity(start, state), earlier and earlier._ending
        suitable = min(np.nan_to_num(2 * stationarity.angle, nan=1), longest_step)
        step = float(max(suitable, shortest)), np.inf
        rounding = 1e3 * np.finfo(start.dtype).eps
        same = earlier is not None and np.isclose(stationarity.cost, earlier.cost, rounding, 1e-8)
        if same and ending and ending.step is not None and ending.rules == problem.rules:
            step = ending.step
    return Lane(problem, lambda: start, WarmStart(state, step))


def mcca_lane(problem: Problem, solver: Solver, start: np.ndarray) -> Lane:
    """Return a run from multiset CCA. With little noise, even a suitable step would lose it."""
    return warm_lane(problem, solver, start, None, longest_step=_LONGEST_STEP_FROM_MCCA)


def resumed_lane(problem: Problem, solver: Solver, start: np.ndarray, earlier: Result) -> Lane:
    """Return a run that goes on from a result, whose white matrices are ``start``."""
    start = start / np.linalg.norm(start, axis=-1, keepdims=True)
    state = _carried_state(earlier, start, problem)
    if state is not None and earlier._ending is not None:
        start = start * earlier._ending.signs[:, :, None].astype(start.dtype)
    return warm_lane(problem, solver, start, state, earlier)
