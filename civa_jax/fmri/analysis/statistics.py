"""t-tests with Benjamini–Hochberg correction, for many measures at once."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from civa_jax.errors import InputError
from civa_jax.fmri.inputs.design import design_matrix
from civa_jax.series.cohort import RunningMoments, t_ratio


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


def _conclude(t: np.ndarray, df: Any, first: np.ndarray, second: np.ndarray) -> TTest:
    p = np.asarray(2 * stats.t.sf(np.abs(t), df))
    q = np.reshape(stats.false_discovery_control(np.atleast_1d(p), axis=-1), p.shape)
    return TTest(
        t=t, p=p, q=q, df=np.broadcast_to(df, p.shape), first_mean=first, second_mean=second
    )


def _observation(values: ArrayLike, index: int) -> np.ndarray:
    array = np.asarray(values, float)
    if not np.isfinite(array).all():
        raise InputError(f"Observation {index} has non-finite values. Remove or replace them.")
    return array


def compared_groups(groups: Sequence[Any], contrast: Sequence[Any] | None) -> list[Any]:
    """Return the contrast, or without one all the groups in alphabetical order."""
    if contrast is None:
        return sorted(set(groups), key=lambda label: str(label).casefold())
    return list(contrast)


def group_test(
    values: Iterable[ArrayLike],
    groups: Sequence[Any],
    *,
    contrast: Sequence[Any] | None = None,
    covariates: pd.DataFrame | ArrayLike | None = None,
    pooled: bool = False,
) -> TTest:
    """Compare two groups: Welch's test, or the linear model's with ``pooled`` or covariates.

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
    labels = np.asarray(groups, dtype=object)
    pair = compared_groups(labels.tolist(), contrast)
    sizes = [int((labels == label).sum()) for label in pair]
    if len(set(pair)) != 2 or len(pair) != 2 or min(sizes) < 2:
        raise InputError(
            f"The groups {pair} have {sizes} members, but a test needs two groups of at least 2. "
            "With more groups, name two in contrast."
        )
    table = (
        pd.DataFrame(index=range(len(labels))) if covariates is None else pd.DataFrame(covariates)
    )
    if len(table) != len(labels):
        raise InputError(f"covariates has {len(table)} rows for {len(labels)} people.")
    used = (labels == pair[0]) | (labels == pair[1])
    design = design_matrix(labels[used] == pair[0], table[used])
    basis, triangle = np.linalg.qr(design)
    linear_model = pooled or design.shape[1] > 2

    first, second = RunningMoments(), RunningMoments()
    origin: Any = None
    scores: Any = None
    total: Any = 0.0
    count = 0
    for count, observed in enumerate(values, 1):
        if count > len(labels) or not used[count - 1]:
            continue
        value = _observation(observed, count - 1)
        # Measuring from the first observation keeps a large common offset out of the squares.
        origin = value if origin is None else origin
        if linear_model:
            offset = value - origin
            scores = np.zeros((len(triangle), *value.shape)) if scores is None else scores
            for column, weight in enumerate(basis[first.count + second.count]):
                scores[column] += weight * offset
            total += offset**2
        (first if labels[count - 1] == pair[0] else second).add(value)
    if count != len(labels):
        raise InputError(f"values has {count} observations for {len(labels)} people.")

    df: Any = len(design) - design.shape[1]
    if linear_model:
        weights = np.linalg.inv(triangle)[0]
        residual = np.maximum(total - np.einsum("p...,p...->...", scores, scores), 0)
        t = t_ratio(np.tensordot(weights, scores, 1), residual / df * (weights @ weights))
    else:
        variance = first.variance_of_mean + second.variance_of_mean
        share = first.variance_of_mean / np.where(variance > 0, variance, 1)
        df = 1 / (share**2 / (first.count - 1) + (1 - share) ** 2 / (second.count - 1))
        t = t_ratio(first.mean - second.mean, variance)
    return _conclude(t, df, first.mean[()], second.mean[()])


def paired_test(first: ArrayLike, second: ArrayLike) -> TTest:
    """Test ``first - second`` against zero; both have a row a person, in the same order."""
    one, other = _observation(first, 0), _observation(second, 1)
    if one.shape != other.shape or one.ndim == 0 or len(one) < 2:
        raise InputError(
            f"first has shape {one.shape} and second {other.shape}; a paired test needs equal "
            "shapes and at least 2 people."
        )
    differences = one - other
    t = t_ratio(differences.mean(axis=0), differences.var(axis=0, ddof=1) / len(one))
    return _conclude(t, len(one) - 1, one.mean(axis=0), other.mean(axis=0))
