"""What differs between JAX and NumPy, so that a measure is written once for both.

`civa_jax.pure` traces a measure with `JAX`. A fit's results use NumPy, which compiles nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from civa_jax.core import linalg

# NumPy's array or JAX's: all in one call are of the same library, which no type can say.
EitherArray: TypeAlias = Any


class Library(NamedTuple):
    """An array library.

    Attributes:
        numpy: `numpy` or `jax.numpy`.
        inverse: Of a stack of matrices.
        eigenvalues: Of a stack of symmetric matrices.
        mapped: ``mapped(function, stack)`` stacks the results for each entry, one at a time.
        matches: Gives the column for each row of (M, N) scores that maximises their sum.
    """

    numpy: ModuleType
    inverse: Callable[[EitherArray], EitherArray]
    eigenvalues: Callable[[EitherArray], EitherArray]
    mapped: Callable[[Callable[[EitherArray], EitherArray], EitherArray], EitherArray]
    matches: Callable[[EitherArray], EitherArray]


def _matches(scores: Array) -> Array:
    rows, columns = optax.assignment.hungarian_algorithm(-lax.stop_gradient(scores))
    return columns[jnp.argsort(rows)]


JAX = Library(jnp, linalg.inverse, lambda matrices: linalg.eigh(matrices)[0], lax.map, _matches)


def over_leading_axes(function: Callable[[Array], Any], array: Array, n_own_axes: int) -> Any:
    """Apply a JAX function of the last so many axes to each entry of the others."""
    for _ in array.shape[:-n_own_axes]:
        function = jax.vmap(function)
    return function(array)
