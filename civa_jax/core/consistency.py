"""How well the runs of one problem agree. A run that is not finite has failed, and is left out."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from civa_jax.core.libraries import JAX, EitherArray, Library, over_leading_axes
from civa_jax.core.metrics import isi_of_gains
from civa_jax.core.shapes import AnyArray
from civa_jax.errors import InputError


class Consistency(NamedTuple):
    """The agreement of some runs. A figure is NaN for a failed run, or with no second to compare.

    Attributes:
        pairwise_cross_joint_isi: (runs, runs): ``[i, j]`` is the joint-ISI of ``W_j W_i⁻¹``.
        cross_joint_isi: (runs,): each run's mean against the others. Lower is more consistent.
        best_index: The run with the lowest, which is the paper's choice.
        stability: (N,): the mean of `subject_stability` over the subjects.
        subject_stability: (K, N): for each component of the best run, its absolute correlation
            with its match in another run, averaged over those. 1 is fully stable.
        quality_index: (N,): ICASSO's I_q (Himberg, Hyvärinen and Esposito, 2004). A component of
            the best run and its matches are a cluster, and this is the mean absolute correlation
            of its different members, less their mean with all other components.
    """

    pairwise_cross_joint_isi: EitherArray
    cross_joint_isi: EitherArray
    best_index: EitherArray
    stability: EitherArray
    subject_stability: EitherArray
    quality_index: EitherArray


def _mean(
    values: EitherArray, counted: EitherArray, axis: int | tuple[int, ...], library: Library
) -> EitherArray:
    """Average the entries that count; NaN where none does."""
    xp = library.numpy
    count = xp.broadcast_to(counted, values.shape).sum(axis, dtype=values.dtype)
    total = xp.where(counted, values, 0).sum(axis)
    return xp.where(count > 0, total / xp.maximum(count, 1), xp.nan)


def _finite_runs(runs: EitherArray, library: Library) -> tuple[EitherArray, EitherArray]:
    """Return the runs with identities in the place of failed ones, and which did not fail."""
    xp = library.numpy
    usable = xp.isfinite(runs).all(axis=(1, 2, 3))
    identity = xp.eye(runs.shape[-1], dtype=runs.dtype)
    return xp.where(usable[:, None, None, None], runs, identity), usable


def _different_pairs(usable: EitherArray, library: Library) -> EitherArray:
    return usable & usable[:, None] & ~library.numpy.eye(len(usable), dtype=bool)


def cross_joint_isis(demixing: EitherArray, library: Library) -> tuple[EitherArray, EitherArray]:
    """Return the pairwise cross-joint-ISI of (runs, K, N, N), and each run's mean of it."""
    xp, (runs, usable) = library.numpy, _finite_runs(demixing, library)
    pairwise = library.mapped(
        lambda run: isi_of_gains(xp.abs(runs @ library.inverse(run)).mean(axis=1)), runs
    )
    pairs = _different_pairs(usable, library)
    has_others = pairs.any(axis=1)
    shown = xp.where(has_others & has_others[:, None], xp.where(pairs, pairwise, 0), xp.nan)
    return shown, _mean(pairwise, pairs, 1, library)


def lowest_usable(scores: EitherArray, failed: EitherArray, library: Library) -> EitherArray:
    """Return the index of the lowest score among the runs that did not fail."""
    xp = library.numpy
    highest = xp.finfo(scores.dtype).max
    return xp.argmin(xp.where(failed, xp.inf, xp.nan_to_num(scores, nan=highest)))


def in_order_of(model: EitherArray, run: EitherArray, library: Library) -> EitherArray:
    """Return a run's white unit rows in the order that matches another's best."""
    return run[:, library.matches(library.numpy.abs(model @ run.mT).mean(axis=0))]


def _quality_index(matched: EitherArray, usable: EitherArray, library: Library) -> EitherArray:
    xp, size = library.numpy, matched.shape[-1]

    def with_all_runs(run: EitherArray) -> EitherArray:
        overlaps = xp.abs(run @ matched.mT).mean(axis=1)
        with_match = xp.linalg.diagonal(overlaps)
        return xp.stack([with_match, (overlaps.sum(axis=-1) - with_match) / (size - 1)])

    overlaps = library.mapped(with_all_runs, matched)  # (runs, 2, runs, N)
    within = _mean(overlaps[:, 0], _different_pairs(usable, library)[..., None], (0, 1), library)
    return within - _mean(overlaps[:, 1], (usable & usable[:, None])[..., None], (0, 1), library)


def measure(white: EitherArray, library: Library) -> Consistency:
    """Return the consistency of (runs, K, N, N) matrices that act on the whitened data."""
    xp, (runs, usable) = library.numpy, _finite_runs(white, library)
    pairwise, means = cross_joint_isis(white, library)
    best_index = lowest_usable(means, ~usable, library)
    runs = runs / xp.linalg.norm(runs, axis=-1, keepdims=True)
    best = runs[best_index]
    matched = library.mapped(lambda run: in_order_of(best, run, library), runs)
    with_best = xp.minimum(xp.abs((matched * best).sum(axis=-1)), 1)
    others = _different_pairs(usable, library)[best_index]
    stability = _mean(with_best, others[:, None, None], 0, library)
    quality = _quality_index(matched, usable, library)
    return Consistency(pairwise, means, best_index, stability.mean(axis=0), stability, quality)


def _runs(demixing: AnyArray, failed: AnyArray | None) -> Array:
    runs = jnp.asarray(demixing, jnp.result_type(demixing, 1.0))
    if runs.shape[-4] < 2 or runs.shape[-2] != runs.shape[-1]:
        raise InputError(
            f"demixing has shape {runs.shape}; it must be (..., runs, K, N, N), with at least two "
            "runs."
        )
    if failed is None:
        return runs
    if jnp.shape(failed) != runs.shape[:-3] or jnp.result_type(failed) != jnp.bool_:
        raise InputError(
            f"failed must hold a boolean for each of the {runs.shape[:-3]} runs, such as "
            "solutions.state.status == pure.Status.FAILED."
        )
    return jnp.where(failed[..., None, None, None], jnp.nan, runs)


def consistency(demixing: AnyArray, failed: AnyArray | None = None) -> Consistency:
    """Return every measure of how well some runs agree.

    Args:
        demixing: (..., runs, K, N, N), acting on the whitened data.
        failed: (..., runs): marks runs to leave out, beside those that are not finite.
    """
    return over_leading_axes(functools.partial(measure, library=JAX), _runs(demixing, failed), 4)


def cross_joint_isi(demixing: AnyArray, failed: AnyArray | None = None) -> Array:
    """Return each run's mean joint-ISI against the other runs.

    The arguments are those of `consistency`, in the coordinates of the data or the whitened ones.
    """
    runs = _runs(demixing, failed)
    return over_leading_axes(lambda each: cross_joint_isis(each, JAX)[1], runs, 4)


def most_consistent_run(demixing: AnyArray, failed: AnyArray | None = None) -> Array:
    """Return the index of the run with the lowest `cross_joint_isi`; 0 if all have failed."""

    def choose(runs: Array) -> Array:
        return lowest_usable(cross_joint_isis(runs, JAX)[1], ~_finite_runs(runs, JAX)[1], JAX)

    return over_leading_axes(choose, _runs(demixing, failed), 4)
