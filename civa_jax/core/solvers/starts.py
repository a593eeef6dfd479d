"""Starting points, in whitened coordinates."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from civa_jax.core.algebra.base import algebra_of
from civa_jax.core.libraries import JAX
from civa_jax.core.linalg import eigh, polar
from civa_jax.core.moments import AnyMoments, bulk_of
from civa_jax.core.shapes import Matrices
from civa_jax.core.simulation import standard_normal

_MCCA_TOLERANCE, _MOST_PASSES = 1e-4, 50


def _dtype(moments: AnyMoments, given: DTypeLike | None) -> DTypeLike:
    # R's, since `prepare` keeps the small arrays in float64 whatever it is asked for.
    return jax.dtypes.canonicalize_dtype(bulk_of(moments).dtype if given is None else given)


def random_start(key: Array, moments: AnyMoments, dtype: DTypeLike | None = None) -> Matrices:
    """Draw an orthogonal matrix for each subject, uniformly; in the moments' dtype by default."""
    return polar(standard_normal(key, moments.whitening.shape, _dtype(moments, dtype)))


def reference_start(key: Array, moments: AnyMoments, dtype: DTypeLike | None = None) -> Matrices:
    """Start from the orthogonal polar factor of each ``B[k]``, completed to a basis.

    The key picks the first subject's N - M free rows; the other subjects' are turned to match.
    """
    dtype = _dtype(moments, dtype)
    referenced = polar(jnp.asarray(moments.reference, dtype))
    size, n_free = moments.n_components, moments.n_components - moments.n_references
    if n_free == 0:
        return referenced
    complement = jnp.eye(size, dtype=dtype) - referenced.mT @ referenced
    free = polar(standard_normal(key, (n_free, size), dtype) @ complement)
    with_first = algebra_of(moments).blocks_with(moments, 0, dtype)
    turn = polar(free[0] @ with_first.mT @ free.mT)
    return jnp.concatenate([referenced, turn @ free], axis=1)


def _leading_eigenvectors(key: Array, moments: AnyMoments, dtype: DTypeLike) -> Array:
    """Return the N leading ones of R as (K, N, N) rows, by iterating on twice as many."""
    algebra, (n_subjects, size, _) = algebra_of(moments), moments.whitening.shape
    count = min(2, n_subjects) * size

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, _, _, n_passes = carry
        flat = polar(rows.transpose(1, 0, 2).reshape(count, -1))
        rows = flat.reshape(count, n_subjects, size).transpose(1, 0, 2)
        spread = algebra.summed(moments, rows)
        values, vectors = eigh(jnp.einsum("kai,kbi->ab", rows, spread))
        leading, values = vectors[:, ::-1][:, :size].T, values[::-1][:size, None]
        residuals = leading @ spread / values - leading @ rows
        error = jnp.sqrt((residuals**2).sum(axis=(0, 2)).max())
        return spread, leading @ rows, error, n_passes + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, error, n_passes = carry
        return (error > _MCCA_TOLERANCE) & (n_passes < _MOST_PASSES)

    rows = standard_normal(key, (n_subjects, count, size), dtype)
    first: tuple[Array, ...] = rows, rows[:, :size], jnp.ones((), dtype), jnp.int32(0)
    return lax.while_loop(unfinished, iterate, first)[1]


def mcca_start(key: Array, moments: AnyMoments, dtype: DTypeLike | None = None) -> Matrices:
    """Start from multiset CCA: the N leading eigenvectors of the white data's joint covariance.

    Each subject's rows are made orthogonal, and any references get the rows that match them best.
    The key only begins the search for the eigenvectors. Go on by `QuasiNewton`, or by a sweep
    with a short first step, since a long one loses this start.
    """
    moments = lax.stop_gradient(moments)
    rows = polar(_leading_eigenvectors(key, moments, _dtype(moments, dtype)))
    if not moments.n_references:
        return rows
    scores = jnp.abs(moments.reference.astype(rows.dtype) @ rows.mT).mean(axis=0)
    n_free = moments.n_components - moments.n_references
    return rows[:, JAX.matches(jnp.pad(scores, [(0, n_free), (0, 0)]))]
