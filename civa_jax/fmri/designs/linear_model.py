"""The test of a design's first columns, where groups of people may differ in variance.

The effect is that of least squares, and each group's variance comes from its own residuals. One
column has a t with Satterthwaite's degrees of freedom, and several have an F with Johansen's. So
one group gives the usual t and F, and groups with no covariates give Welch's.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from civa_jax._support.running_sums import t_ratio

_VALUES_AT_ONCE = 2**15
# A test of maps holds two numbers a voxel for each column of the design, and these many more.
_ARRAYS = 15
_MOST_COLUMNS = 150  # that are planned for
_ALWAYS_ALLOWED = 256 * 2**20


class Fitted(NamedTuple):
    """Each measure's t or F and degrees of freedom, and the means of the sets asked for."""

    statistic: np.ndarray
    df: np.ndarray
    means: np.ndarray


class LinearModel:
    """A design, with the people in groups of one variance each.

    Attributes:
        basis: (people, columns), orthonormal. The last ``n_tested`` are what only the tested
            term explains.
        members: (groups, people), 1 for a member.
        grouped_by: The factors that make the groups.
        freedom: The residuals' degrees of freedom in each group.
        ignores_mean: Whether adding a constant to everyone leaves the test as it is.
    """

    def __init__(
        self,
        design: np.ndarray,
        n_tested: int = 1,
        groups: np.ndarray | None = None,
        grouped_by: Sequence[str] = (),
    ) -> None:
        """Take a design of full rank with an intercept, and a label for each person."""
        basis, triangle = np.linalg.qr(design[:, ::-1])
        self.basis, self.n_tested = basis * np.sign(np.diag(triangle)), n_tested
        labels = np.zeros(len(design)) if groups is None else groups
        self.members, self.grouped_by = 1.0 * (np.unique(labels)[:, None] == labels), grouped_by
        self._grams = (self.basis.T * self.members[:, None]) @ self.basis
        self.freedom = self.members.sum(axis=1) - np.trace(self._grams, axis1=1, axis2=2)
        self.ignores_mean = bool(np.abs(self.basis[:, -n_tested:].sum(axis=0)).max() < 1e-6)

    @classmethod
    def of_mean(cls, n_people: int) -> "LinearModel":
        """Return the test of the mean against zero."""
        return cls(np.ones((n_people, 1)))

    @property
    def values_a_measure(self) -> int:
        """How many numbers the largest array of `statistic` has for each measure."""
        return len(self.members) * max(self.basis.shape[1], self.n_tested**2)

    def statistic(self, scores: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return t for one tested column, or else F, and the error's degrees of freedom.

        Args:
            scores: (..., groups, columns, measures): each group's values times its rows of `basis`.
            totals: (..., groups, measures): their sums of squares.
        """
        whole = scores.sum(axis=-3, keepdims=True)
        left = np.maximum(totals - (whole * (2 * scores - self._grams @ whole)).sum(axis=-2), 0)
        effect = whole[..., 0, -self.n_tested :, :]
        grams = self._grams[:, -self.n_tested :, -self.n_tested :]
        weights = np.trace(grams, axis1=1, axis2=2)
        parts = left * (weights / self.freedom)[:, None]
        variance = parts.sum(axis=-2, keepdims=True)
        shares = np.where(variance > 0, parts / np.where(variance > 0, variance, 1), 1 / len(grams))
        df = 1 / (shares**2 / self.freedom[:, None]).sum(axis=-2)
        if len(grams) == 1:  # a whole number, whatever the rounding
            df = df.round().astype(int)
        if self.n_tested == 1:
            return t_ratio(effect[..., 0, :], variance[..., 0, :]), df
        if len(grams) == 1:
            squares = (effect**2).sum(axis=-2)
        else:
            shapes = grams / np.maximum(weights, 1e-12)[:, None, None]
            squares, df = self._johansen(effect.mT, shares.mT, shapes)
        return t_ratio(np.sqrt(squares), variance[..., 0, :]) ** 2, df

    def _johansen(
        self, effect: np.ndarray, shares: np.ndarray, shapes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return F times the effect's total variance, and the degrees of freedom.

        The effect is (..., tested). Its covariance is the sum of the groups' ``shapes``, (groups,
        tested, tested), weighted by their ``shares``, (..., groups).
        """
        size, shares = self.n_tested, np.maximum(shares, 1e-10)  # a group may not vary at all
        inverse = np.linalg.inv(np.tensordot(shares, shapes, 1))
        wald = np.einsum("...i,...ij,...j", effect, inverse, effect)
        own = np.tensordot(inverse, shapes, ([-1], [1]))
        traces = np.einsum("...igj,...jgi->...g", own, own) + np.einsum("...igi->...g", own) ** 2
        doubt = (traces * shares**2) @ (0.5 / self.freedom)
        scale = size + 2 * doubt - 6 * doubt / (size + 2)
        return np.maximum(wald, 0) / scale, size * (size + 2) / (3 * doubt)

    def fit(self, values: Iterable[np.ndarray], sets: np.ndarray | None = None) -> Fitted:
        """Test one observation a person, seen one at a time.

        ``sets`` are (sets, people) marks that the design spans, such as its groups.
        """
        for person, value in enumerate(values):
            if person == 0:
                # Measuring from the first keeps a large common offset out of the squares.
                origin = np.multiply(value, self.ignores_mean, dtype=float)
                totals = np.zeros((len(self.members), value.size))
                scores = np.zeros((*self._grams.shape[:2], value.size))
            offset, group = np.ravel(value - origin), self.members[:, person].argmax()
            for own, weight in zip(scores[group], self.basis[person], strict=True):
                own += weight * offset
            totals[group] += offset**2
        step = max(1, _VALUES_AT_ONCE // self.values_a_measure)
        blocks = (np.s_[..., first : first + step] for first in range(0, origin.size, step))
        found = (self.statistic(scores[block], totals[block]) for block in blocks)
        statistic, df = map(np.concatenate, zip(*found, strict=True))
        sets = self.members[:0] if sets is None else sets
        weights = sets @ self.basis / sets.sum(axis=1, keepdims=True)
        means = sum(weights @ own for own in scores) + origin.ravel()
        parts = statistic, df, means
        return Fitted(*(each.reshape(each.shape[:-1] + origin.shape) for each in parts))


def testing_bytes(n_people: int, n_maps: int, n_voxels: int) -> int:
    """Return the memory allowed to the voxel-wise test: what it needs without covariates."""
    counts = 2, min(n_people, _MOST_COLUMNS)
    plain, widest = (8 * (2 * columns + _ARRAYS) * n_voxels for columns in counts)
    return max(plain * n_maps, widest, min(widest * n_maps, _ALWAYS_ALLOWED))


def maps_at_once(model: LinearModel, n_maps: int, n_voxels: int) -> int:
    """Return how many maps can be tested together within `testing_bytes`."""
    n_people, n_columns = model.basis.shape
    a_map = 8 * (max(2, len(model.members)) * n_columns + _ARRAYS) * n_voxels
    return max(1, testing_bytes(n_people, n_maps, n_voxels) // a_map)
