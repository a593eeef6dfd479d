"""Running again from another start, where a run has ended in a trap that no small step leaves."""

from collections.abc import Callable, Sequence

import numpy as np

from civa_jax.core.solvers.base import Status
from civa_jax.core.terms.base import hard_constraints
from civa_jax.core.terms.lagrangian import Lagrange, pulled_start, violations
from civa_jax.fitting.data import density_voxels
from civa_jax.fitting.engine.host_loop import FinishedRun
from civa_jax.fitting.engine.problem import Problem

_MOST_REALIGNMENTS = 3
_STIFFNESS_OF_A_TRAP = 1e4
# Runs each problem from a start near its end.
SolveFrom = Callable[[Sequence[tuple[Problem, np.ndarray]]], list[FinishedRun]]


def _solved(
    starts: dict[int, np.ndarray], problems: Sequence[Problem], solve: SolveFrom
) -> dict[int, FinishedRun]:
    pairs = [(problems[index], start) for index, start in starts.items()]
    return dict(zip(starts, solve(pairs) if pairs else [], strict=True))


def realigned(
    problems: Sequence[Problem], finished: list[FinishedRun], blocks: np.ndarray, solve: SolveFrom
) -> list[FinishedRun]:
    """Run again where subjects have their sources in different orders, and keep what gains."""
    best, open_runs = list(finished), list(range(len(finished)))
    for _ in range(_MOST_REALIGNMENTS):
        starts = {}
        for index in open_runs:
            state = best[index].solution.state
            if state.status not in (Status.CONVERGED, Status.STALLED):
                continue
            if (start := density_voxels.realigned(state.demixing, blocks)) is not None:
                starts[index] = start
        again = _solved(starts, problems, solve)
        open_runs = [i for i in again if again[i].solution.cost < best[i].solution.cost]
        best = [again[i] if i in open_runs else run for i, run in enumerate(best)]
    return best


def _broken(problem: Problem, run: FinishedRun) -> list[Lagrange]:
    """Return the states of the hard constraints that a run does not meet."""
    return [
        own
        for factor, part, own in hard_constraints(
            problem.constraint.term, run.solution.state.term_state
        )
        if factor != 0 and not (violations(part, own) <= part.params["tol"] * own.scales).all()
    ]


def _is_trapped(problem: Problem, run: FinishedRun) -> bool:
    """Tell whether a run was found infeasible, or ran out of iterations on its way there."""
    status = int(run.solution.state.status)
    is_stiff = any(own.stiffness > _STIFFNESS_OF_A_TRAP for own in _broken(problem, run))
    return status == Status.INFEASIBLE or (status == Status.MAX_ITER and is_stiff)


def made_feasible(
    problems: Sequence[Problem],
    finished: list[FinishedRun],
    from_references: Sequence[Callable[[], np.ndarray]] | None,
    solve: SolveFrom,
) -> list[FinishedRun]:
    """Run again where a constraint was found infeasible, since that judgement is only local.

    ``from_references`` gives each run's start from them, if there are any and they are untried.
    """
    best = list(finished)

    def as_pulled(index: int) -> np.ndarray:
        state = best[index].solution.state
        return problems[index].constraint.run(pulled_start, state.demixing, state.term_state)

    ways: list[Callable[[int], np.ndarray]] = [as_pulled]
    if from_references is not None:
        ways.insert(0, lambda index: from_references[index]())
    for start_of in ways:
        stuck = [i for i, run in enumerate(best) if _is_trapped(problems[i], run)]
        for index, run in _solved({i: start_of(i) for i in stuck}, problems, solve).items():
            if run.solution.state.status != Status.FAILED and not _broken(problems[index], run):
                best[index] = run._replace(is_restarted=True)
    return best
