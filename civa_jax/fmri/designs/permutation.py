"""Family-wise p-values from the largest |t| or F under permutation (Nichols and Holmes 2002)."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from civa_jax.fmri.designs.model import Model, NullFit, Sums

# So many sums, of so many measures, stay in a core's cache.
_VALUES_AT_ONCE, _MEASURES_AT_ONCE = 2**18, 1024
Enhance = Callable[[np.ndarray], np.ndarray]
Draw = tuple[np.ndarray, np.ndarray]


def _draws(model: Model, count: int) -> Iterator[Draw]:
    """Yield an order of the rows and their signs: first as observed, and then at random."""
    rows, ones, rng = np.arange(model.n_people), np.ones(model.n_people), np.random.default_rng(0)
    yield rows, ones
    for _ in range(count):
        if model.is_exchangeable:
            yield rng.permutation(rows), ones
        else:
            yield rows, rng.choice([-1.0, 1.0], len(rows))


def _statistics(fits: Sequence[NullFit], draws: Sequence[Draw], size: int) -> np.ndarray:
    """Return the (draws, measures) t or F."""
    (orders, signs), dtype = map(np.array, zip(*draws, strict=True)), fits[0].residuals.dtype
    found = np.empty((len(draws), size), dtype)
    for measures, residuals, model in fits:
        of_values, of_squares = (each[:, orders] for each in model.weights)
        weights = [
            each.reshape(-1, len(residuals)).astype(dtype)
            for each in (of_values * signs, of_squares)
        ]
        for start in range(0, len(measures), _MEASURES_AT_ONCE):
            some = residuals[:, start : start + _MEASURES_AT_ONCE]
            products = weights[0] @ some, weights[1] @ some**2
            sums = Sums(*(each.reshape(-1, len(draws), some.shape[1]) for each in products))
            found[:, measures[start : start + _MEASURES_AT_ONCE]] = model.statistic(sums)
    return found


def family_wise(
    values: np.ndarray,
    model: Model,
    count: int,
    enhance: Enhance | None = None,
    precision: DTypeLike = float,
) -> np.ndarray:
    """Return a p for each of (people, measures) values.

    What the covariates leave is shuffled among people (Freedman and Lane), or has its signs flipped
    where the model is not exchangeable. The seed is fixed, so that a report can be made again.
    ``enhance`` turns (draws, measures) t, or roots of F, into what is compared.
    """
    # A measure that is the same in all becomes exactly 0.
    offsets = np.subtract(values, values[0] * model.ignores_mean, dtype=float)
    fits = [
        fit._replace(residuals=fit.residuals.astype(precision, copy=False))
        for fit in model.under_null(np.array([*model.independent_rows(offsets)]))
    ]
    size, draws = values.shape[1], _draws(model, count)
    a_draw = fits[0].model.n_sums * (min(size, _MEASURES_AT_ONCE) + len(values))

    def compared(some: Sequence[Draw]) -> np.ndarray:
        found = _statistics(fits, some, size)
        found = found if model.n_tested == 1 else np.sqrt(found)
        return np.abs(found) if enhance is None else enhance(found)

    # A draw that gives the observed labels again must count, however it is rounded.
    reached = compared([next(draws)])[0] * (1 - max(1e-9, 100 * float(np.finfo(precision).eps)))
    largest: list[float] = []
    while some := list(itertools.islice(draws, max(1, _VALUES_AT_ONCE // a_draw))):
        largest += compared(some).max(axis=1).tolist()
    return (1 + count - np.searchsorted(np.sort(largest), reached)) / (1 + count)
