"""The test of a design's first columns, where people may differ in variance.

The effect is that of least squares, and each group's variance is a weighted mean of its own squared
residuals. One column has a t with Satterthwaite's degrees of freedom, and several have an F with
Johansen's. So one group gives the usual t and F, groups with no covariates give Welch's, and
`leverage_weights` give a slope the sandwich variance HC2.
"""

from collections.abc import Iterator

import numpy as np

from civa_jax._support.running_sums import t_ratio
from civa_jax.fmri.designs.model import Fitted, IndependentModel, NullFit, Sums, Variances

_NEGLIGIBLE = 1e-9


def basis_of(design: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis whose last columns are what only the design's first explain."""
    basis, triangle = np.linalg.qr(design[:, ::-1])
    return basis * np.sign(np.diag(triangle))


def members_of(labels: np.ndarray) -> np.ndarray:
    """Return (labels, people), 1 where the person has the label, in the labels' sorted order."""
    return 1.0 * (np.unique(labels)[:, None] == labels)


def leverage_weights(
    design: np.ndarray, n_tested: int, alike: np.ndarray | None = None
) -> np.ndarray:
    """Return how much each row's squared residual should count in the variance of a slope.

    It is the row's leverage on the slope, over the share of its error that its residual keeps.
    Rows with the same number in ``alike`` get one weight.
    """
    squares = basis_of(design) ** 2
    leverage, kept = squares[:, -n_tested:].sum(axis=1), 1 - squares.sum(axis=1)
    if alike is not None:
        leverage, kept = (np.bincount(alike, each)[alike] for each in (leverage, kept))
    return leverage / kept.clip(_NEGLIGIBLE)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert positive (size, size, ...) matrices. For many small ones, LAPACK is far slower."""
    inverse = matrices.copy()
    for pivot in range(len(inverse)):
        column = inverse[:, pivot].copy()
        inverse[:, pivot], inverse[pivot, pivot] = 0, 1
        row = inverse[pivot] / column[pivot]
        inverse -= column[:, None] * row
        inverse[pivot] = row
    return inverse


class LinearModel(IndependentModel):
    """A design, with the people in groups of one variance each."""

    def __init__(
        self,
        design: np.ndarray,
        n_tested: int = 1,
        members: np.ndarray | None = None,
        variances: Variances = Variances(),  # noqa: B008
        inflation: float = 1.0,
    ) -> None:
        """Take a design of full rank, and (groups, people) weights that are 0 outside a group.

        The effect's variance is multiplied by ``inflation``.
        """
        self.basis, self.n_tested, self.variances = basis_of(design), n_tested, variances
        basis, tested = self.basis, self.basis[:, -n_tested:]
        members = np.ones((1, len(design))) if members is None else members
        is_plain = np.isin(members, (0, 1)).all() and (len(members) == 1 or basis.shape[1] <= 2)
        self.is_exchangeable = self.ignores_mean and bool(is_plain)

        grams = (tested.T * (members > 0)[:, None]) @ tested
        leverages, kept = np.trace(grams, axis1=1, axis2=2), 1 - (basis**2).sum(axis=1)
        bears = leverages > _NEGLIGIBLE
        self.fitted_exactly = np.flatnonzero(bears & ((members > 0) @ kept < 1e-6))
        members, self._shapes = members[bears], grams[bears] / leverages[bears, None, None]
        weighted, expected = basis.T * members[:, None], (members @ kept).clip(_NEGLIGIBLE)
        overlaps, scatter = weighted @ basis, members**2 @ kept
        if variances.by_leverage:  # Bell and McCaffrey's degrees of freedom
            scatter = members**2 @ (2 * kept - 1) + (overlaps**2).sum(axis=(1, 2))
        self.freedom = expected**2 / scatter.clip(_NEGLIGIBLE**2)
        # A group's squared residuals add up to its squares, less the coefficients times these.
        products = 2 * weighted - overlaps @ basis.T
        to_variance = (inflation * leverages[bears] / expected)[:, None]
        self.weights = Sums(
            np.vstack([basis.T, *(products * to_variance[..., None])]), members * to_variance
        )

    @classmethod
    def of_mean(cls, n_people: int) -> "LinearModel":
        """Return the test of the mean against zero."""
        return cls(np.ones((n_people, 1)))

    def under_null(self, rows: np.ndarray) -> Iterator[NullFit]:
        """Yield all measures as one set."""
        yield NullFit(np.arange(rows.shape[1]), self.beyond_other_terms(rows), self)

    def _effect_and_variances(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """Return the (tested, ...) effect, and each group's part of its total variance."""
        stacked = sums.of_values.reshape(-1, self.basis.shape[1], *sums.of_values.shape[1:])
        coefficients, products = stacked[0], stacked[1:]
        parts = sums.of_squares - np.einsum("c...,gc...->g...", coefficients, products)
        return coefficients[-self.n_tested :], np.maximum(parts, 0, out=parts)

    def statistic(self, sums: Sums) -> np.ndarray:
        """Return only t or F."""
        if self.n_tested > 1:
            return self.test(sums).statistic
        effect, parts = self._effect_and_variances(sums)
        return t_ratio(effect[0], parts.sum(axis=0))

    def test(self, sums: Sums) -> Fitted:
        """Return t for one tested column, or else F, and the error's degrees of freedom."""
        effect, parts = self._effect_and_variances(sums)
        variance = parts.sum(axis=0)
        if len(parts) == 1:
            squares, (freedom,) = (effect**2).sum(axis=0), self.freedom
            is_whole = abs(freedom - round(freedom)) < 1e-6  # whatever the rounding
            df = np.broadcast_to(round(freedom) if is_whole else freedom, variance.shape)
        else:
            shares = np.divide(
                parts, variance, out=np.full_like(parts, 1 / len(parts)), where=variance > 0
            )
            if self.n_tested == 1:
                df = 1 / np.tensordot(1 / self.freedom, shares**2, 1)
            else:
                squares, df = self._johansen(effect, shares)
        if self.n_tested == 1:
            return Fitted(t_ratio(effect[0], variance), df)
        return Fitted(t_ratio(np.sqrt(squares), variance) ** 2, df)

    def _johansen(self, effect: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F times the effect's total variance, and the degrees of freedom.

        The effect is (tested, ...). Its covariance is the sum of the groups' shapes, (groups,
        tested, tested), weighted by their ``shares``, (groups, ...).
        """
        size, shapes = self.n_tested, self._shapes.astype(shares.dtype)
        least = max(1e-10, 10 * float(np.finfo(shares.dtype).eps))  # a group may not vary at all
        shares = np.maximum(shares, least)
        inverse = _inverse(np.tensordot(shapes, shares, (0, 0)))
        wald = np.einsum("i...,i...", effect, np.einsum("ij...,j...->i...", inverse, effect))
        own = np.tensordot(shapes, inverse, 1)
        traces = np.einsum("gij...,gji...->g...", own, own) + np.einsum("gii...->g...", own) ** 2
        doubt = np.tensordot((0.5 / self.freedom).astype(shares.dtype), traces * shares**2, 1)
        scale = size + 2 * doubt - 6 * doubt / (size + 2)
        return np.maximum(wald, 0) / scale, size * (size + 2) / (3 * doubt)
