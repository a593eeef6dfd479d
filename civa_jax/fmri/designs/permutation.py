"""Family-wise p-values from the largest |t| or F under permutation (Nichols and Holmes 2002)."""

import numpy as np

from civa_jax.fmri.designs.linear_model import LinearModel

_VALUES_AT_ONCE = 2**21


def family_wise(values: np.ndarray, model: LinearModel, count: int) -> np.ndarray:
    """Return a p for each of (people, measures) values.

    What the covariates leave is shuffled among people (Freedman and Lane). Its signs are flipped
    instead where the mean itself is tested, and where groups that may differ in variance are more
    than two, or have covariates. The seed is fixed, so that a report can be made again.
    """
    (n_people, n_columns), nuisance = model.basis.shape, model.basis[:, : -model.n_tested]
    flip = not model.ignores_mean or (len(model.members) > 1 and n_columns > 2)
    y = values - values[0] * model.ignores_mean  # a measure that is the same in all is exactly 0
    y = y - nuisance @ (nuisance.T @ y)
    squares, people, rng = y**2, np.arange(n_people), np.random.default_rng(0)

    def statistic(orders: np.ndarray, signs: np.ndarray) -> np.ndarray:
        members = model.members[:, orders].swapaxes(0, 1)
        rows = model.basis[orders].mT[:, None] * (members * signs[:, None])[:, :, None]
        scores = (rows.reshape(-1, n_people) @ y).reshape(*rows.shape[:3], -1)
        totals = (members.reshape(-1, n_people) @ squares).reshape(*rows.shape[:2], -1)
        return np.abs(model.statistic(scores, totals)[0])

    def draw() -> tuple[np.ndarray, np.ndarray]:
        if flip:
            return people, rng.choice([-1.0, 1.0], n_people)
        return rng.permutation(people), np.ones(n_people)

    step = max(1, _VALUES_AT_ONCE // (model.values_a_measure * sum(y.shape)))
    largest = []
    for first in range(0, count, step):
        draws = zip(*(draw() for _ in range(min(step, count - first))), strict=True)
        largest += list(statistic(*map(np.array, draws)).max(axis=1))
    # A draw that gives the observed labels again must count, however it is rounded.
    reached = statistic(people[None], np.ones((1, n_people)))[0] * (1 - 1e-9)
    return (1 + count - np.searchsorted(np.sort(largest), reached)) / (1 + count)
