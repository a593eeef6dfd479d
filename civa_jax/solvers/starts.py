"""Starting points, in whitened coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from civa_jax.cost import column_products, pad_subjects
from civa_jax.linalg import polar
from civa_jax.moments import Moments
from civa_jax.shapes import Matrices
from civa_jax.solvers.base import Status
from civa_jax.solvers.driver import solve
from civa_jax.solvers.quasi_newton import QuasiNewton
from civa_jax.terms.threshold_free import iva_g

# The search for free rows ends when so many runs agree on the lowest cost, or have been tried.
_AGREEING, _MOST_TRIES = 3, 24
_SAME_COST, _SEARCH_ITERATIONS = 5e-3, 150


def _normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    # Drawn in float32 always, so that one key is one start in either precision.
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def random_start(key: Array, moments: Moments) -> Matrices:
    """Draw an orthogonal matrix for each subject, uniformly."""
    return polar(_normal(key, moments.whitening.shape, moments.whitening.dtype))


def reference_start(key: Array, moments: Moments) -> Matrices:
    """Start from the orthogonal polar factor of each ``B[k]``, completed to a basis.

    The key picks the first subject's N - M free rows; the other subjects' are turned to match.
    """
    referenced = polar(moments.reference)
    size, n_free = moments.n_components, moments.n_components - moments.n_references
    if n_free == 0:
        return referenced
    dtype = referenced.dtype
    complement = jnp.eye(size, dtype=dtype) - referenced.mT @ referenced
    free = polar(_normal(key, (n_free, size), dtype) @ complement)
    with_first = jnp.asarray(moments.cross)[:, 0][: moments.n_subjects].astype(dtype)
    turn = polar(free[0] @ with_first.mT @ free.mT)
    return jnp.concatenate([referenced, turn @ free], axis=1)


def _restricted(moments: Moments, rows: Array) -> Moments:
    """Return the moments of the data within the span of orthonormal (K, F, N) ``rows``."""
    n_subjects, size, _ = rows.shape
    padded = pad_subjects(rows, moments, axis=0)
    columns = lax.map(
        lambda subject: padded @ column_products(moments, rows, subject), jnp.arange(n_subjects)
    )
    identity = jnp.tile(jnp.eye(size, dtype=rows.dtype), (n_subjects, 1, 1))
    return moments._replace(
        cross=columns.swapaxes(0, 1), reference=identity[:, :0], whitening=identity
    )


def searched_reference_start(key: Array, moments: Moments) -> Matrices:
    """Return `reference_start` with the best free rows that several small IVA-G runs find.

    On real data the free components have many local minima. The sweep's large first steps shake
    it out of the poor ones, but a descent method stays in the first. Within the span of the F
    free rows a run costs (F/N)³ of a whole one, so the search can be made there.
    """
    start = reference_start(key, moments)
    n_free = moments.n_components - moments.n_references
    most_tries = min(_MOST_TRIES, (moments.n_components // max(n_free, 1)) ** 2)
    if n_free < 2 or most_tries < _AGREEING:
        return start
    free = start[:, moments.n_references :]
    small = _restricted(moments, free)

    def attempt(carry: Any) -> Any:
        tries, agreeing, lowest, best = carry
        first = random_start(jax.random.fold_in(key, tries), small)
        found = solve(first, small, iva_g(), QuasiNewton(blocks="cheap"), _SEARCH_ITERATIONS)
        same, lower = jnp.abs(found.cost - lowest) < _SAME_COST, found.cost < lowest
        lower &= found.state.status != Status.FAILED
        agreeing = jnp.where(same, agreeing + 1, jnp.where(lower, 1, agreeing))
        best = jnp.where(lower, found.state.demixing, best)
        return tries + 1, agreeing, jnp.where(lower, found.cost, lowest), best

    untried = jnp.int32(0), jnp.int32(0), jnp.asarray(jnp.inf, start.dtype), small.whitening
    *_, best = lax.while_loop(lambda c: (c[0] < most_tries) & (c[1] < _AGREEING), attempt, untried)
    return start.at[:, moments.n_references :].set(best @ free)
