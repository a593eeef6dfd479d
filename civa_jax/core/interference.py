"""What IVA-G can separate at best. docs/explanations/separability.md has the formula."""

import jax.numpy as jnp
from jax import Array

from civa_jax.core.libraries import JAX, EitherArray, Library, over_leading_axes
from civa_jax.core.shapes import AnyArray, Number


def bound_for_one_sample(covariances: EitherArray, library: Library) -> EitherArray:
    """Return `interference_bound` times V, from (N, K, K)."""
    xp, (size, n_subjects, _) = library.numpy, covariances.shape
    spreads = xp.sqrt(xp.linalg.diagonal(covariances))
    correlations = covariances / (spreads[:, :, None] * spreads[:, None, :])
    precisions = library.inverse(correlations)

    def into(source: EitherArray) -> EitherArray:
        forward, backward = precisions[source] * correlations, precisions * correlations[source]
        information = library.eigenvalues(forward - library.inverse(backward))
        rounding = n_subjects * xp.finfo(information.dtype).eps * xp.abs(forward).max(axis=(1, 2))
        is_lacking = information <= rounding[:, None]
        return xp.where(is_lacking, xp.inf, 1 / xp.where(is_lacking, 1, information)).mean(axis=1)

    return xp.where(xp.eye(size, dtype=bool), 0, library.mapped(into, xp.arange(size)))


def interference_bound(covariances: AnyArray, n_voxels: Number) -> Array:
    """Return the Cramér–Rao bound of IVA-G, (..., N, N), from the sources' Σ, (..., N, K, K).

    Entry ``[n, m]`` is the least mean squared leak of source m into the estimate of source n,
    averaged over the subjects, for independent voxels. It is 0 on the diagonal, and infinite for
    sources that no number of voxels separates.
    """
    stack = jnp.asarray(covariances)
    bound = over_leading_axes(lambda each: bound_for_one_sample(each, JAX), stack, 3)
    return bound / jnp.asarray(n_voxels, bound.dtype)[..., None, None]
