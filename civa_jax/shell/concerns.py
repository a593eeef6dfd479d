"""What is wrong with a run that has ended, and telling the user."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from civa_jax.cost import iva_cost
from civa_jax.errors import ConvergenceWarning, SolverError
from civa_jax.metrics import match_components
from civa_jax.moments import Moments
from civa_jax.notes import listed
from civa_jax.shell.results import Result
from civa_jax.solvers.base import Status

FAR, LOST, POOR, SIGNS = "far from stationary", "lost reference", "poor minimum", "own signs"
_TRY_REFERENCES = 'Try init="references", or several seeds'
_ADVICE = {
    FAR: "met the stopping rule, but the point is far from stationary: the steps shrank before "
    'the minimum was reached. Go on from the result with solver="quasi-newton" and init=result, '
    "or use a smaller weight or a slower decay, as in Sweep(decay=0.99).",
    LOST: "ended with a component that has lost its reference, which another component matches "
    f"better. {_TRY_REFERENCES}, or a stronger constraint.",
    POOR: "ended in a poor local minimum: a point made from the references alone has both a lower "
    f"IVA cost and higher similarities. {_TRY_REFERENCES}.",
    SIGNS: "depends on the components' signs, so they are left as solved, and some correlate "
    f"negatively with their references. {_TRY_REFERENCES}, or use squares or absolute values.",
}
_FAILED = (
    "failed with non-finite numbers. Either a covariance between subjects became singular (try "
    "shrinkage=0.1, fewer components or float64) or the term is not finite everywhere."
)
_iva_cost = jax.jit(iva_cost)


def lost_references(correlations: np.ndarray) -> np.ndarray:
    """Mark the references that should go to other components, from (K, M, N).

    Matching them anew must gain 0.3 in some subject's summed similarities, or 0.1 on average. That
    another component is nearer is not enough: it may be nearer still to its own reference.
    """
    sizes, rows = np.abs(correlations), np.arange(correlations.shape[1])
    lost = np.zeros(len(rows), bool)
    for scores, least in [(sizes.mean(axis=0), 0.1), *((own, 0.3) for own in sizes)]:
        gains = scores[rows, match_components(scores)] - scores[rows, rows]
        lost |= (gains > 0) & (gains.sum() > least)
    return lost


def rivals(
    start: np.ndarray, reference: np.ndarray, placed: Moments
) -> Iterator[tuple[float, float]]:
    """Yield the IVA cost and mean similarity of points between the references' start and B."""
    best = reference / np.linalg.norm(reference, axis=-1, keepdims=True).clip(1e-300)
    for share in (0.15, 0.25):
        rows = start.copy()
        rows[:, : best.shape[1]] += share / (1 - share) * best
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        similarities = np.abs(np.vecdot(rows[:, : best.shape[1]], reference))
        yield float(_iva_cost(rows, placed)), float(similarities.mean())


def report(results: Sequence[Result], max_iter: int) -> None:
    """Warn of runs that did not converge or have concerns, and raise if none is usable."""
    if all(result.failed for result in results):
        raise SolverError(f"{results[0].method} {_FAILED}")
    advice = {
        Status.MAX_ITER: f"did not converge in max_iter={max_iter} iterations. Raise max_iter.",
        Status.STALLED: "did not converge: no step lowers the cost. Raise tol, or use float64.",
        Status.FAILED: _FAILED,
    }
    affected = defaultdict(list)
    for result in results:
        texts = [_ADVICE[concern.partition(":")[0]] for concern in result.concerns]
        for text in filter(None, [advice.get(result.status), *texts]):
            affected[text].append(result)
    for text, ended in affected.items():
        which = ", ".join(dict.fromkeys(result.method for result in ended))
        if len(results) > 1:
            seeds = sorted({result.seed for result in ended})
            which = f"{len(ended)} of {len(results)} runs ({which}; seeds {seeds})"
        after = f" The gradient norm reached {max(r.gradient_norm for r in ended):.2g}."
        if text == _FAILED:
            after = " They are left out of the selection."
        elif text == _ADVICE[LOST]:
            named = " ".join(c for r in ended for c in r.concerns if c.startswith(LOST))
            lost = {*map(int, re.findall(r"\d+", named))}
            after = f" Counting from 0, it is component {listed(sorted(lost), 12)}."
        elif text in (_ADVICE[POOR], _ADVICE[SIGNS]):
            after = ""
        warnings.warn(f"{which} {text}{after}", ConvergenceWarning, stacklevel=3)
