"""The test of a design whose people come in blocks, such as families, that share an intercept.

A block of n people is turned into its mean and n − 1 contrasts within it. These rows are
independent, and the mean's variance is 1 + nθ times a contrast's. So once θ is chosen, by REML
among a fixed set, the test is that of a `LinearModel` of weighted rows. The variances within and
between blocks then each come from their own residuals.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import linalg

from civa_jax.fmri.designs.linear_model import LinearModel, basis_of, leverage_weights
from civa_jax.fmri.designs.model import Fitted, Model, NullFit, Sums, Variances

# The values of nθ that are tried, for a usual block. The weights then err by at most a tenth.
_RATIOS = np.expm1(0.2 * np.arange(26))
_MEASURES_AT_ONCE = 512


def _row_space(weights: Iterable[np.ndarray]) -> np.ndarray:
    """Return the fewest orthonormal sums from which all of these (any, rows) sums follow."""
    stacked = np.vstack([each / np.abs(each).max() for each in weights])
    return linalg.orth(stacked.T, rcond=1e-11).T


def _inflation(design: np.ndarray, n_tested: int, is_mean: np.ndarray) -> float:
    """Allow for the error of θ, where an effect is seen both within and between blocks.

    This is Meier's (1953) factor for a mean of two estimates with estimated weights.
    """
    squares, strata = basis_of(design) ** 2, np.array([is_mean, 1 - is_mean])
    shares = strata @ squares[:, -n_tested:].mean(axis=1)
    freedom = (strata @ (1 - squares.sum(axis=1))).clip(1)
    return float(1 + 4 * (shares * (1 - shares) / freedom).sum())


class RandomIntercept(Model):
    """A design with a random intercept for each block."""

    is_exchangeable = False
    values_at_once = 2**21  # they are shared out among the values of θ

    def __init__(
        self,
        design: np.ndarray,
        n_tested: int,
        blocks: np.ndarray,
        members: np.ndarray,
        variances: Variances,
    ) -> None:
        """Take each person's block, numbered from 0, and groups that hold whole blocks."""
        self.basis, self.n_tested = basis_of(design), n_tested
        self.variances = variances
        self._blocks, self._sizes = blocks, np.bincount(blocks)
        rows = np.array([*self.independent_rows(design)])
        block_of_row, is_mean = np.array([*self._kinds_of_rows()]).T
        sizes = self._sizes[block_of_row] * is_mean
        self._scales = (1 + np.outer(_RATIOS / self._sizes.mean(), sizes)) ** -0.5

        groups = members[:, np.unique(blocks, return_index=True)[1][block_of_row]]
        strata = np.vstack([groups * (1 - is_mean), groups * is_mean])
        # REML's estimate of the variance between blocks weighs them by their precision.
        counts = np.where(is_mean, sizes * self._scales**2, 1)
        if variances.by_leverage:  # one set of weights for every θ keeps the sums few
            usual, alike = rows / np.sqrt(1 + sizes)[:, None], 2 * block_of_row + is_mean
            counts[:] = leverage_weights(usual, n_tested, alike)
        self._models = []
        for scale, count in zip(self._scales, counts, strict=True):
            weighted = rows * scale[:, None]
            inflation = _inflation(weighted, n_tested, is_mean)
            self._models.append(
                LinearModel(weighted, n_tested, strata * count, variances, inflation)
            )
        self.fitted_exactly = np.unique(self._models[0].fitted_exactly % len(members))
        self.freedom = self._models[0].freedom
        self._plan_sums(rows)

    def _plan_sums(self, design: np.ndarray) -> None:
        """Choose the sums to keep, and find how each θ's own and its likelihood follow."""
        weighted = [
            Sums(model.weights.of_values * scale, model.weights.of_squares * scale**2)
            for model, scale in zip(self._models, self._scales, strict=True)
        ]
        self.weights = Sums(
            _row_space(each.of_values for each in weighted),
            _row_space([self._scales**2, *(each.of_squares for each in weighted)]),
        )
        of_values, of_squares = (each.T for each in self.weights)
        self._to_own = [
            Sums(each.of_values @ of_values, each.of_squares @ of_squares) for each in weighted
        ]
        # REML minimises the residuals' sum of squares times a penalty.
        logs = [np.linalg.slogdet((design.T * scale**2) @ design)[1] for scale in self._scales]
        logs -= 2 * np.log(self._scales).sum(axis=1)
        penalties = np.exp((logs - logs[0]) / (len(design) - design.shape[1]))[:, None]
        coefficients = np.array([each.of_values[: design.shape[1]] for each in self._to_own])
        self._to_criterion = Sums(
            coefficients * penalties[..., None] ** 0.5, penalties * self._scales**2 @ of_squares
        )

    def _kinds_of_rows(self) -> Iterator[tuple[int, int]]:
        """Yield the block of each of `independent_rows`, and 1 if it is that block's mean."""
        seen = np.zeros_like(self._sizes)
        for block in self._blocks:
            seen[block] += 1
            if seen[block] > 1:
                yield block, 0
            if seen[block] == self._sizes[block]:
                yield block, 1

    def independent_rows(self, values: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield Helmert's contrasts and each block's mean. Only unfinished blocks are held."""
        unfinished: dict[int, tuple[int, np.ndarray]] = {}
        for value, block in zip(values, self._blocks, strict=True):
            count, total = 1, value
            if block in unfinished:
                count, total = unfinished.pop(block)
                yield (value - total / count) * (count / (count + 1)) ** 0.5
                count, total = count + 1, total + value
            if count < self._sizes[block]:
                unfinished[block] = count, total
            else:
                yield total / count**0.5

    def _by_ratio(self, sums: Sums) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each θ that is REML's choice for some measures, and those measures."""
        choices = np.empty(sums.of_values.shape[1], np.uint8)
        for start in range(0, len(choices), _MEASURES_AT_ONCE):
            some = slice(start, start + _MEASURES_AT_ONCE)
            coefficients = np.tensordot(self._to_criterion.of_values, sums.of_values[:, some], 1)
            criterion = self._to_criterion.of_squares @ sums.of_squares[:, some]
            criterion -= np.einsum("rcm,rcm->rm", coefficients, coefficients)
            choices[some] = criterion.argmin(axis=0)
        for choice in np.flatnonzero(np.bincount(choices)):
            yield int(choice), np.flatnonzero(choices == choice)

    def test(self, sums: Sums) -> Fitted:
        """Test each measure at its own θ."""
        statistic, df = np.empty((2, sums.of_values.shape[1]))
        for choice, measures in self._by_ratio(sums):
            pairs = zip(self._to_own[choice], sums, strict=True)
            own = Sums(*(mixing @ kept.take(measures, axis=1) for mixing, kept in pairs))
            statistic[measures], df[measures] = self._models[choice].test(own)
        return Fitted(statistic, df)

    def under_null(self, rows: np.ndarray) -> Iterator[NullFit]:
        """Yield the measures of each θ. They keep that θ when the rows' signs are flipped."""
        sums = Sums(self.weights.of_values @ rows, self.weights.of_squares @ rows**2)
        for choice, measures in self._by_ratio(sums):
            weighted = rows[:, measures] * self._scales[choice][:, None]
            (fit,) = self._models[choice].under_null(weighted)
            yield fit._replace(measures=measures)
