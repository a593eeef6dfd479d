"""Two groups, a measure and two sessions: shorthands for designs that have a t."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from civa_jax._support.arguments import flag
from civa_jax._support.running_sums import RunningMoments
from civa_jax.errors import InputError
from civa_jax.fmri.designs.any_design import observation, observations, with_p_values
from civa_jax.fmri.designs.formula import Formula
from civa_jax.fmri.designs.linear_model import LinearModel
from civa_jax.fmri.designs.model import Model
from civa_jax.fmri.designs.variances import model_of


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TTest:
    """Two-sided tests of first minus second; every field has the shape of one observation.

    A measure that is the same in all observations has t = 0 and p = 1.

    Attributes:
        t: The t statistic.
        p: Its p-value.
        q: The p-value adjusted by Benjamini–Hochberg, along the last axis.
        df: The degrees of freedom.
        first_mean: The first group's plain mean.
        second_mean: The second group's.
    """

    t: np.ndarray
    p: np.ndarray
    q: np.ndarray
    df: np.ndarray
    first_mean: np.ndarray
    second_mean: np.ndarray


def _t_test(t: np.ndarray, df: np.ndarray, first: np.ndarray, second: np.ndarray) -> TTest:
    found = with_p_values(t, df, 1)
    return TTest(t=t, p=found.p, q=found.q, df=found.df, first_mean=first, second_mean=second)


def compared_groups(groups: Sequence[object], contrast: Sequence[object] | None) -> list[object]:
    """Return the contrast, or without one all the groups in alphabetical order."""
    if contrast is None:
        return sorted(set(groups), key=lambda label: str(label).casefold())
    return list(contrast)


def adjusted_model(
    tested: pd.Series, covariates: pd.DataFrame | ArrayLike | None, pooled: bool
) -> Model:
    """Return the model of a named column and covariates, in the people who have a value of it."""
    table = pd.DataFrame(index=tested.index) if covariates is None else pd.DataFrame(covariates)
    if len(table) != len(tested):
        raise InputError(f"covariates has {len(table)} rows for {len(tested)} people.")
    names = [str(name) for name in (tested.name, *table.columns)]
    names = [name + "'" * names[:at].count(name) for at, name in enumerate(names)]
    table = pd.concat([tested, table.set_axis(tested.index)], axis=1).set_axis(names, axis=1)
    return model_of(
        Formula.of_sum(names[0], names[1:]), table[tested.notna()], flag("pooled", pooled)
    )


def group_model(
    groups: Sequence[object],
    contrast: Sequence[object] | None,
    covariates: pd.DataFrame | ArrayLike | None,
    pooled: bool,
) -> tuple[np.ndarray, np.ndarray, Model]:
    """Mark the people of the two groups and, among those, the first group; return their model."""
    labels = np.asarray(groups, dtype=object)
    pair = compared_groups(labels.tolist(), contrast)
    sizes = [int((labels == label).sum()) for label in pair]
    if len(set(pair)) != 2 or len(pair) != 2 or min(sizes) < 2:
        raise InputError(
            f"The groups {pair} have {sizes} members, but a test needs two groups of at least 2. "
            "With more groups, name two in contrast."
        )
    codes = np.select([labels == label for label in pair], [0, 1], -1)
    titles = [str(label) for label in pair] if str(pair[0]) != str(pair[1]) else ["1st", "2nd"]
    tested = pd.Series(pd.Categorical.from_codes(codes, titles, ordered=True), name="groups")
    return codes >= 0, codes[codes >= 0] == 0, adjusted_model(tested, covariates, pooled)


def group_test(
    values: Iterable[ArrayLike],
    groups: Sequence[object],
    *,
    contrast: Sequence[object] | None = None,
    covariates: pd.DataFrame | ArrayLike | None = None,
    pooled: bool = False,
) -> TTest:
    """Compare two groups by Welch's test, adjusted for any covariates.

    Args:
        values: One observation a person. They are read one at a time, so a generator will do.
        groups: Each person's group.
        contrast: The two groups to compare; by default the only two, in alphabetical order.
        covariates: A table or array with a row a person; text columns are categorical.
        pooled: Assume equal variances.

    Example:
        >>> group_test([1, 2, 3, 5, 6, 9], list("aaabbb")).t.round(3)
        np.float64(-3.5)
    """
    used, in_first, model = group_model(groups, contrast, covariates, pooled)
    first, second = RunningMoments(), RunningMoments()

    def averaged_on_the_way() -> Iterator[np.ndarray]:
        for value, is_first in zip(observations(values, used), in_first, strict=True):
            (first if is_first else second).add(value)
            yield value

    return _t_test(*model.fit(averaged_on_the_way()), first.mean, second.mean)


class PairedMoments:
    """Two observations of each person, seen one person at a time."""

    def __init__(self) -> None:
        self._sums, self._differences = RunningMoments(), RunningMoments()

    def add(self, first: np.ndarray, second: np.ndarray) -> None:
        """Take in one more person."""
        self._sums.add(first + second)
        self._differences.add(first - second)

    def icc(self, axis: int | tuple[()] = ()) -> np.ndarray:
        """Return ICC(3,1) of Shrout and Fleiss, with the mean squares summed along ``axis``."""
        people, error = (each.squares.sum(axis=axis) for each in (self._sums, self._differences))
        return (people - error) / np.where(people + error > 0, people + error, 1)


def paired(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the same people's two observations, checked."""
    one, other = observation(first, 0), observation(second, 1)
    if one.shape != other.shape or one.ndim == 0 or len(one) < 2:
        raise InputError(
            f"first has shape {one.shape} and second {other.shape}; a paired test needs equal "
            "shapes and at least 2 people."
        )
    return one, other


def paired_test(first: ArrayLike, second: ArrayLike) -> TTest:
    """Test ``first - second`` against zero; both have a row a person, in the same order."""
    one, other = paired(first, second)
    t, df = LinearModel.of_mean(len(one)).fit(one - other)
    return _t_test(t, df, one.mean(axis=0), other.mean(axis=0))
