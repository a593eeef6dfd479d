"""Approximate inverse Hessians for relative steps ``W[k] ← exp(E[k]) W[k]``.

Near a separating solution the Hessian has one 2K×2K block for each pair of components (n, m):

    [[P_n ∘ Σ_m + diag(h_nm), I], [I, P_m ∘ Σ_n + diag(h_mn)]] + ridge I

P_n is Σ_n⁻¹, ∘ the entrywise product, and ``h_nm[k]`` the term's curvature along ``E[k, n, m]``.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from civa_jax.core.algebra.base import Stack, algebra_of
from civa_jax.core.shapes import Covariances, Matrices

RIDGE = 1e-3
# Full blocks save about this factor in iterations, so they may cost as many gradients.
_WORTH_IN_GRADIENTS = 5


def term_curvature(demixing: Matrices, value: Callable[[Array], Array]) -> Matrices:
    """Return the h of a term's ``value``, floored at 0, from N Hessian-vector products.

    It is exact for a term that is a sum over rows. Where a term couples rows, the probe's mixed
    signs make the couplings cancel on average.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=demixing.shape[:2])
    probe = jnp.asarray(signs, demixing.dtype)
    _, hessian = jax.linearize(jax.grad(value), demixing)

    def along(row: Array) -> Array:
        direction = probe[:, :, None] * row[:, None, :]
        return (hessian(direction) * direction).sum(axis=-1)

    curvature = lax.map(along, demixing.transpose(1, 0, 2)).transpose(1, 2, 0)
    return jnp.where(jnp.isfinite(curvature), jnp.maximum(curvature, 0), 0)


def full_blocks_pay(n_subjects: int, n_components: int, n_pairs: int) -> bool:
    """Tell whether factorising this many full blocks is cheaper than the iterations it saves."""
    block_flops = n_pairs * (2 * n_subjects) ** 3 / 3
    return block_flops <= _WORTH_IN_GRADIENTS * 4 * n_subjects**2 * n_components**3


def _solve_two_by_two(diagonal: Array, right: Array) -> Array:
    """Solve ``[[d_nm, 1], [1, d_mn]] (x_nm, x_mn) = (b_nm, b_mn)`` for all pairs."""
    determinant = jnp.maximum(diagonal * diagonal.mT - 1, RIDGE)
    return (diagonal.mT * right - right.mT) / determinant


def solve_cheap(
    right: Matrices, covariances: Stack, precisions: Stack, curvature: Matrices
) -> Matrices:
    """Apply a 2×2 block for each subject, and one for the mean over subjects."""
    algebra, n_components = algebra_of(covariances), right.shape[1]
    signs, together = algebra.agreement(covariances, precisions)
    pattern = signs.T[:, :, None] * signs.T[:, None, :]

    def mean_part(array: Array) -> Array:
        return (pattern * array).mean(axis=0)

    mean_diagonal = together + curvature.mean(axis=0) + RIDGE
    diagonal = algebra.diagonal(precisions).T[:, :, None] + curvature + RIDGE
    mean = mean_part(right)
    rest = _solve_two_by_two(diagonal, right - pattern * mean)
    solved = rest + pattern * (_solve_two_by_two(mean_diagonal, mean) - mean_part(rest))
    return jnp.where(jnp.eye(n_components, dtype=bool), 0, solved)


def _solve_block(block: Array, right: Array) -> Array:
    return cho_solve((lax.linalg.cholesky(block, symmetrize_input=False), True), right)


def solve_full(
    right: Matrices,
    covariances: Covariances,
    precisions: Covariances,
    curvature: Matrices,
    pairs: np.ndarray,
    others: Matrices,
) -> Matrices:
    """Apply the full blocks of ``pairs``, (2, pairs), and take the rest from ``others``.

    A CPU builds, uses and drops one block of 4K² numbers at a time. Other devices take N at a
    time, which is four times the size of Σ.
    """
    n_subjects, n_components, _ = right.shape
    identity = jnp.eye(n_subjects, dtype=right.dtype)

    def quarter(one: Array, other: Array) -> Array:
        extra = curvature[:, one, other] + RIDGE
        return precisions[one] * covariances[other] + identity * extra

    def solve_pair(solve: Callable[[Array, Array], Array], pair: Array) -> Array:
        one, other = pair
        block = jnp.block([[quarter(one, other), identity], [identity, quarter(other, one)]])
        return solve(block, jnp.concatenate([right[:, one, other], right[:, other, one]]))

    looped = functools.partial(solve_pair, sequential_vmap(_solve_block))
    batched = functools.partial(solve_pair, _solve_block)
    solved = lax.platform_dependent(
        jnp.asarray(pairs.T),
        cpu=lambda each: lax.map(looped, each),
        default=lambda each: lax.map(batched, each, batch_size=min(n_components, len(each))),
    ).T
    first, second = pairs
    full = others.at[:, first, second].set(solved[:n_subjects])
    full = full.at[:, second, first].set(solved[n_subjects:])
    return jnp.where(jnp.isfinite(full).all(), full, others)
