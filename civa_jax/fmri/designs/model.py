"""What every test of people is: weighted sums of their values, and a statistic of those sums.

So people are read one at a time, and a permutation only moves the weights.
"""

import abc
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from civa_jax.series.scaling import without

_IN_CACHE = 2**16
# For each voxel, a test of maps holds its sums, the rows that wait, and these many numbers more.
_ARRAYS = 10
_MOST_COLUMNS = 150  # that are planned for
_ALWAYS_ALLOWED = 256 * 2**20


def _rows_at_once(n_sums: int) -> int:
    """Return how many rows are added to the sums together. The sums' memory limits the speed."""
    return min(max(n_sums * 2 // 3, 6), 24)


def _bytes_a_voxel(n_sums: int) -> int:
    return 8 * (n_sums + _rows_at_once(n_sums) + _ARRAYS)


class Sums(NamedTuple):
    """Weighted sums of the values, and of their squares. Each sum has a place on the first axis."""

    of_values: np.ndarray
    of_squares: np.ndarray


class Fitted(NamedTuple):
    """Each measure's t for one tested column or else its F, and the error's degrees of freedom."""

    statistic: np.ndarray
    df: np.ndarray


class Variances(NamedTuple):
    """How people may differ in variance. By default they do not.

    Attributes:
        grouped_by: The factors whose groups have variances of their own.
        by_leverage: Whether the variance may go with a tested slope's measure.
    """

    grouped_by: Sequence[str] = ()
    by_leverage: bool = False


class Model(abc.ABC):
    """A design, and what is assumed of its errors.

    Attributes:
        weights: Of each sum, (sums, rows). There are as many rows as people.
        basis: (people, columns), orthonormal. The last ``n_tested`` are what only the tested
            term explains.
        freedom: The degrees of freedom of each variance that bears on the effect.
        fitted_exactly: The indices of the groups that bear on the effect but have no residuals.
            With any, there is no test.
        is_exchangeable: Whether rows may be shuffled under the null. Else their signs are flipped.
        values_at_once: How many sums `test` is given together.
    """

    weights: Sums
    basis: np.ndarray
    n_tested: int
    variances: Variances
    freedom: np.ndarray
    fitted_exactly: np.ndarray
    is_exchangeable: bool
    values_at_once: ClassVar[int] = _IN_CACHE

    @property
    def n_people(self) -> int:
        """The observations that it takes."""
        return len(self.basis)

    @property
    def ignores_mean(self) -> bool:
        """Whether adding a constant to everyone leaves the test as it is."""
        return bool(np.abs(self.basis[:, -self.n_tested :].sum(axis=0)).max() < 1e-6)

    def beyond_other_terms(self, values: np.ndarray) -> np.ndarray:
        """Return what least squares on all terms but the tested one leaves of (people, any)."""
        return without(values, self.basis[:, : -self.n_tested])

    @property
    def n_sums(self) -> int:
        """How many numbers are kept for each measure."""
        return sum(map(len, self.weights))

    def independent_rows(self, values: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield mixtures of the people's values whose errors are independent."""
        return iter(values)

    @abc.abstractmethod
    def test(self, sums: Sums) -> Fitted:
        """Test the measures of some (sums, measures) sums."""

    @abc.abstractmethod
    def under_null(self, rows: np.ndarray) -> Iterator["NullFit"]:
        """Yield what permutations need of (rows, measures) values, for each set of measures."""

    def fit(self, values: Iterable[np.ndarray]) -> Fitted:
        """Test one observation a person, seen one at a time."""
        first = next(values := iter(values))
        # Measuring from the first keeps a large common offset out of the squares.
        origin = np.multiply(first, self.ignores_mean, dtype=float)
        rows = self.independent_rows(
            np.ravel(value - origin) for value in itertools.chain([first], values)
        )
        of_values, of_squares = self._summed(rows, origin.size)
        blocks = self._blocks_of(origin.size, self.values_at_once)
        found = (self.test(Sums(of_values[block], of_squares[block])) for block in blocks)
        parts = map(np.concatenate, zip(*found, strict=True))
        return Fitted(*(each.reshape(origin.shape) for each in parts))

    def _blocks_of(self, n_measures: int, n_values: int) -> list[tuple[slice, slice]]:
        step = max(1, n_values // self.n_sums)
        return [np.s_[:, start : start + step] for start in range(0, n_measures, step)]

    def _summed(self, rows: Iterator[np.ndarray], size: int) -> Sums:
        sums = Sums(*(np.zeros((len(each), size)) for each in self.weights))
        held = np.empty((_rows_at_once(self.n_sums), size))
        for index, row in enumerate(rows):
            held[place := index % len(held)] = row
            if place + 1 < len(held) and index + 1 < self.n_people:
                continue
            of_values, of_squares = (each[:, index - place : index + 1] for each in self.weights)
            for block in self._blocks_of(size, _IN_CACHE):
                some = held[: place + 1][block]
                sums.of_values[block] += of_values @ some
                sums.of_squares[block] += of_squares @ some**2
        return sums


class IndependentModel(Model):
    """A model whose rows all count alike for every measure, so that its sums can be permuted."""

    @abc.abstractmethod
    def statistic(self, sums: Sums) -> np.ndarray:
        """Return only t or F, for sums with any further axes, and in their precision."""


class NullFit(NamedTuple):
    """Some measures, their (rows, measures) residuals without the tested term, and their model."""

    measures: np.ndarray
    residuals: np.ndarray
    model: IndependentModel


def testing_bytes(n_people: int, n_maps: int, n_voxels: int) -> int:
    """Return the memory allowed to the voxel-wise test: what it needs without covariates."""
    of_two_groups, of_most_columns = 8, 2 * min(n_people, _MOST_COLUMNS) + 1
    plain, widest = (_bytes_a_voxel(sums) * n_voxels for sums in (of_two_groups, of_most_columns))
    return max(plain * n_maps, widest, min(widest * n_maps, _ALWAYS_ALLOWED))


def maps_at_once(model: Model, n_maps: int, n_voxels: int) -> int:
    """Return how many maps can be tested together within `testing_bytes`."""
    a_map = _bytes_a_voxel(model.n_sums) * n_voxels
    return max(1, testing_bytes(model.n_people, n_maps, n_voxels) // a_map)
