"""From the solver's last point to a `Result`: its order, its signs, and its concerns."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from civa_jax.core.moments import AnyMoments
from civa_jax.core.solvers.base import Status
from civa_jax.core.solvers.curvature import FAR_GRADIENT
from civa_jax.core.terms.base import Term, hard_constraints, is_hard, unfolded
from civa_jax.core.terms.lagrangian import (
    OWN_PARAMETERS,
    next_multipliers,
    violations,
)
from civa_jax.core.terms.temporal import is_temporal
from civa_jax.core.terms.threshold_free import is_unconstrained
from civa_jax.core.terms.thresholded import follows_references, is_thresholded, shortfall
from civa_jax.fitting.data.views import Reduced
from civa_jax.fitting.engine.host_loop import FinishedRun
from civa_jax.fitting.engine.problem import Problem
from civa_jax.fitting.results import concerns
from civa_jax.fitting.results.covariances import HostCovariances, rearranged
from civa_jax.fitting.results.order_and_signs import component_signs, reference_order
from civa_jax.fitting.results.result import Ending, Result
from civa_jax.fitting.tracing import random_keys

_LONGEST_SETTING = 200
# A similarity this far below its threshold is more than the sweep's jitter.
_UNMET = 0.02


def settings_of(term: Term) -> dict[str, PyTree]:
    """Return a term's numbers and short arrays.

    A sum has its parts' ``factors`` too, and a name that is there twice gets its part's place.
    """
    found = [
        (place, jax.tree_util.keystr(path, simple=True, separator="."), leaf)
        for place, part in enumerate(term.parts)
        for path, leaf in jax.tree.leaves_with_path(part.params)
        if np.size(leaf) <= _LONGEST_SETTING
        and not (is_temporal(part) and path[0].key == "regressors")
        if not (is_hard(part) and path[0].key in OWN_PARAMETERS)
    ]
    factors = np.hstack([factor for factor, _, _ in unfolded(term)])
    settings = {} if term.parts == [term] else {"factors": factors}
    counts = Counter([*settings, *(name for _, name, _ in found)])
    for place, name, leaf in found:
        value = np.array(leaf) if np.ndim(leaf) else np.asarray(leaf).item()
        settings[name if counts[name] == 1 else f"{place}.{name}"] = value
    return settings


def _of_constraints(term: Term, state: PyTree) -> dict[str, Any]:
    """Return the fields of a result that tell how its hard constraints stand."""
    broken_by, multipliers = [0.0], dict[str, np.ndarray]()
    for place, (factor, part, own) in enumerate(hard_constraints(term, state)):
        equality = np.asarray(part.params["equality"])
        if factor != 0:
            broken_by.append(violations(part, own).max())
        name = f"{part.name} {place + 1}" if part.name in multipliers else part.name
        multipliers[name] = np.asarray(factor * next_multipliers(own, equality) + 0)
    return {"violation": float(np.max(broken_by)) + 0, "multipliers": multipliers}


def _ignores_order(problem: Problem, white: np.ndarray, order: np.ndarray, state: PyTree) -> bool:
    """Tell whether sorting the components leaves the term as it is."""
    constraint = problem.constraint.term
    if is_unconstrained(constraint):
        return True
    if any(map(is_thresholded, constraint.parts)):
        return False  # it is 0 in any order that meets its thresholds
    return problem.is_indifferent(white, white[:, order], state)


def _signed_by_references(problem: Problem) -> np.ndarray:
    """Mark the (N,) components whose sign some reference decides."""
    n_free = problem.moments.n_components - problem.moments.n_references
    return np.pad(problem.heeded.any(axis=0), (0, n_free)) | problem.task_rows.any(axis=(0, 2))


def _held_by_term(
    problem: Problem, white: np.ndarray, signs: np.ndarray, state: PyTree
) -> np.ndarray:
    """Mark the components whose signs the term reads, so that turning them would change it."""
    held = np.zeros(white.shape[1], bool)
    if not problem.stamps:
        return held

    def may_turn(signs: np.ndarray) -> bool:
        return problem.is_indifferent(white, white * signs[:, :, None].astype(white.dtype), state)

    # A free component may later be turned as a whole, to make its map's peak positive.
    free = ~_signed_by_references(problem)
    wholes = [np.broadcast_to(np.where(row, -1, 1), signs.shape) for row in np.diag(free)[free]]
    if may_turn(signs) and all(map(may_turn, wholes)):
        return held
    taken = np.ones_like(signs)
    for component in range(len(held)):
        own, opposite = taken.copy(), taken.copy()
        own[:, component], opposite[:, component] = signs[:, component], -signs[:, component]
        held[component] = not (may_turn(own) and may_turn(opposite))
        taken = taken if held[component] else own
    return held


def _concerns_of_run(
    finished: FinishedRun,
    problem: Problem,
    correlations: np.ndarray,
    is_lost: np.ndarray,
    are_opposed: bool,
    rivals: concerns.Rivals,
) -> Iterator[str]:
    solution = finished.solution
    own, state = np.diagonal(correlations, axis1=1, axis2=2), solution.state
    if (own < 0).any() or are_opposed:
        yield concerns.SIGNS
    if state.status == Status.MAX_ITER and finished.held_back:
        yield concerns.MOVING
    if state.status != Status.CONVERGED:
        return
    parts = unfolded(problem.constraint.term, state.term_state)
    if any(factor and shortfall(part, own).max() > _UNMET for factor, part, own in parts):
        yield concerns.UNMET
    # A thresholded term keeps changing its pull, so its gradient need not vanish.
    fixed = not any(map(is_thresholded, problem.constraint.term.parts))
    if fixed and finished.rule != "settled" and solution.gradient_norm > FAR_GRADIENT:
        if problem.stationarity(state.demixing, state.term_state).is_far:
            yield concerns.FAR
        elif rivals.mcca_cost is not None and rivals.mcca_cost() < solution.iva_cost:
            yield concerns.POOR_START
    if is_lost.any():
        yield from concerns.with_components(concerns.LOST, is_lost)
    elif any(
        cost < solution.iva_cost and mean > np.abs(own).mean()
        for cost, mean in rivals.from_references
    ):
        yield concerns.POOR


def _told_apart_by_covariances(problem: Problem) -> np.ndarray:
    """Mark the (N,) components that nothing but Σ is known to separate."""
    term, size = problem.constraint.term, problem.moments.n_components
    is_known = all(is_unconstrained(part) or follows_references(part) for part in term.parts)
    if problem.density is not None or problem.stamps or not is_known:
        return np.zeros(size, bool)
    return np.ones(size, bool) if is_unconstrained(term) else ~_signed_by_references(problem)


def _concerns_of_data(
    problem: Problem, moments: AnyMoments, covariances: HostCovariances, is_at_minimum: bool
) -> Iterator[str]:
    """Yield what no solver could mend. Away from a minimum, mixtures would have alike Σ."""
    n_voxels, free = int(moments.n_voxels), _told_apart_by_covariances(problem)
    # At a low rank, chance makes covariances differ by another amount than the rule allows for.
    if is_at_minimum and free.sum() > 1 and isinstance(covariances, np.ndarray):
        free[free] = concerns.unidentifiable(covariances[free], n_voxels)
        yield from concerns.with_components(concerns.UNIDENTIFIABLE, free)
    if moments.n_references:
        reference = np.asarray(moments.reference)
        by_chance = concerns.matched_by_chance(reference, problem.heeded, covariances, n_voxels)
        yield from concerns.with_components(concerns.BY_CHANCE, by_chance)


def make_result(
    finished: FinishedRun,
    problem: Problem,
    moments: AnyMoments,
    *,
    settings: dict[str, PyTree],
    seed: int,
    density: str,
    may_reorder: bool,
    rivals: concerns.Rivals,
    data: Reduced,
) -> Result:
    """Order and sign a solution as far as its cost allows, in the coordinates of the data."""
    solution, constraint = finished.solution, problem.constraint.term
    status, n_iter = Status(int(solution.state.status)), int(solution.state.n_iter)
    white, covariances = jax.tree.map(np.asarray, (solution.state.demixing, solution.covariances))
    reference, whitening = np.asarray(moments.reference), np.asarray(moments.whitening)
    state, count = solution.state.term_state, moments.n_references
    heeded, are_opposed = reference * problem.heeded[:, :, None], False
    signs, held, may_be_lost = np.ones(white.shape[:2]), np.zeros(white.shape[1], bool), count > 0
    is_timed = problem.task_rows.any(axis=(0, 2))
    if status == Status.FAILED:
        white, covariances = jax.tree.map(lambda a: np.full_like(a, np.nan), (white, covariances))
    else:
        order = reference_order(heeded @ white.mT) if count else np.arange(white.shape[1])
        is_sorted = (order == np.arange(len(order))).all()
        # Where they are in order already, see whether the term would mind another one.
        tried = np.roll(order, 1) if is_sorted else order
        doubted = count and (not is_sorted or concerns.lost_references(heeded @ white.mT).any())
        if doubted and _ignores_order(problem, white, tried, state):
            may_be_lost = False
            if may_reorder:
                white, covariances = white[:, order], rearranged(covariances, order, signs)
        own = np.zeros(signs.shape)
        own[:, :count] = np.vecdot(heeded, white[:, :count])
        if is_timed.any():  # the time course follows its regressor, where no map decides
            in_time = np.vecdot(problem.task_rows, np.linalg.inv(white).mT)
            own = np.where(own.any(axis=0), own, in_time)
        signs = component_signs(own, covariances, np.linalg.inv(white @ whitening))
        held = _held_by_term(problem, white, signs, state)
        are_opposed = bool(
            (signs[:, held] != signs[0, held])[:, ~_signed_by_references(problem)[held]].any()
        )
        signs[:, held] = 1
    signed, converged = white * signs[:, :, None], status == Status.CONVERGED
    correlations = heeded @ signed.mT
    is_lost = np.asarray(may_be_lost and converged and concerns.lost_references(correlations))
    doubts = list(_concerns_of_run(finished, problem, correlations, is_lost, are_opposed, rivals))
    if status != Status.FAILED:
        is_at_minimum = converged and not doubts and not finished.free_moving
        doubts += _concerns_of_data(problem, moments, covariances, is_at_minimum)
    if finished.is_restarted:
        doubts.append(concerns.RESTARTED)
    similarities = np.abs((reference * white[:, :count]).sum(axis=-1))
    ending = Ending(
        signs.astype(np.int8), held | is_timed, finished.step, problem.rules, problem.heeded
    )
    return Result(
        method=constraint.name,
        settings=dict(settings),
        density=density,
        seed=seed,
        demixing=(signed @ whitening).astype(white.dtype),
        status=status,
        stopped_by=finished.rule if converged else "",
        free_settled=not finished.free_moving if converged and count < white.shape[1] else None,
        n_iter=n_iter,
        cost=float(solution.cost),
        iva_cost=float(solution.iva_cost),
        cost_history=np.array(solution.cost_history[:n_iter]),
        gradient_norm=float(solution.gradient_norm),
        similarities=np.where(reference.any(axis=-1), similarities, np.nan).astype(white.dtype),
        covariances=rearranged(covariances, slice(None), signs),
        concerns=tuple(doubts),
        history=finished.history,
        term_state=jax.tree.map(np.array, random_keys.unwrapped(state)),
        **_of_constraints(constraint, state),
        n_voxels=int(moments.n_voxels),
        means=data.means,
        axes=data.axes,
        _ending=ending,
    )
