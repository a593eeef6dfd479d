"""Starting points, in whitened coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from civa_jax.linalg import polar
from civa_jax.moments import Moments
from civa_jax.shapes import Matrices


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
