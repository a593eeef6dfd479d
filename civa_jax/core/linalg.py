"""Factorisations that a CPU does one matrix at a time, also under ``vmap``, and a GPU in batches.

Two independent batched LAPACK calls in one compiled program can each wait for the other's
thread. On jaxlib 0.10 and two cores that hangs for ever, so nothing here is batched on a CPU.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy import linalg as jsl
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from civa_jax._support.precision import full_products
from civa_jax.core.shapes import AnyArray

Result = TypeVar("Result")
_Pair = tuple[Array, Array]


def on_stacks(function: Callable[[Array], Result]) -> Callable[[AnyArray], Result]:
    """Extend a function of one matrix over any leading axes: as a loop on a CPU, else at once.

    Those axes and any of ``vmap`` are merged into one. A mapped branch would transpose them, and
    XLA up to jaxlib 0.10 fails to compile a product of two stacks that are transposed so.
    """

    @custom_vmap
    def of_one_stack(stack: Array) -> Result:
        looped = functools.partial(lax.map, function)
        return lax.platform_dependent(stack, cpu=looped, default=jax.vmap(function))

    def stacked(matrices: AnyArray) -> Result:
        leading, shape = matrices.shape[:-2], matrices.shape[-2:]
        results = of_one_stack(jnp.reshape(matrices, (math.prod(leading), *shape)))
        return jax.tree.map(lambda each: each.reshape(leading + each.shape[1:]), results)

    @of_one_stack.def_vmap
    def _(n_lanes: int, mapped: list[bool], stacks: Array) -> tuple[Result, PyTree]:
        results = stacked(stacks)
        return results, jax.tree.map(lambda _: True, results)

    return stacked


def _by_lu(matrix: Array) -> tuple[Array, Array]:
    factors = jsl.lu_factor(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jsl.lu_solve(factors, identity), jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    lower = jnp.linalg.cholesky(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jsl.cho_solve((lower, True), identity), 2 * jnp.log(jnp.diag(lower)).sum()


def _differentiable(
    factorise: Callable[[Array], tuple[Array, Array]],
) -> Callable[[AnyArray], _Pair]:
    # custom_vmap has no reverse mode, so the derivatives are given in closed form.
    function = jax.custom_jvp(on_stacks(factorise))

    @function.defjvp
    @full_products()
    def _rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
        inverted, log_det = function(*primals)
        (change,) = tangents
        slopes = -inverted @ change @ inverted, jnp.sum(inverted.mT * change, axis=(-2, -1))
        return (inverted, log_det), slopes

    return function


inverse_and_logdet = _differentiable(_by_lu)
spd_inverse_and_logdet = _differentiable(_by_cholesky)


def inverse(matrices: AnyArray) -> Array:
    """Invert a stack of matrices; differentiable, and free of the batched-LAPACK deadlock."""
    return inverse_and_logdet(matrices)[0]


def logdet(matrices: AnyArray) -> Array:
    """Return ``log |det|`` of a stack of matrices; as safe and differentiable as `inverse`."""
    return inverse_and_logdet(matrices)[1]


cholesky = on_stacks(jnp.linalg.cholesky)
_svd = on_stacks(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
_eigh = on_stacks(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


@jax.custom_jvp
@full_products()
def polar(matrices: AnyArray) -> Array:
    """Return the nearest matrices with orthonormal rows."""
    left, _, right = _svd(matrices)
    return left @ right


# Unlike those of the factors, these two derivatives stay finite where singular values coincide.
@polar.defjvp
@full_products()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = _svd(*primals)
    change = left.mT @ tangents[0]
    within = change @ right.mT
    turn = (within - within.mT) / (values[..., None] + values[..., None, :])
    return left @ right, left @ (turn @ right + (change - within @ right) / values[..., None])


@jax.custom_jvp
@full_products()
def inverse_root(matrices: Array) -> Array:
    """Return the symmetric inverse square roots of positive definite matrices."""
    values, vectors = _eigh(matrices)
    return (vectors / jnp.sqrt(values)[..., None, :]) @ vectors.mT


@inverse_root.defjvp
@full_products()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = _eigh(*primals)
    one, other = jnp.sqrt(values)[..., None], jnp.sqrt(values)[..., None, :]
    change = vectors.mT @ tangents[0] @ vectors / (one * other * (one + other))
    return (vectors / other) @ vectors.mT, -vectors @ change @ vectors.mT


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Return symmetric matrices' rising eigenvalues, and their vectors as columns."""
    return _eigh(matrices)


@eigh.defjvp
@full_products()
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    values, vectors = eigh(*primals)
    change, gaps = vectors.mT @ tangents[0] @ vectors, values[..., None, :] - values[..., None]
    turn = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (jnp.linalg.diagonal(change), vectors @ (turn * change))


def unit_rows(matrices: AnyArray) -> Array:
    """Scale every row to length one."""
    return matrices / jnp.linalg.norm(matrices, axis=-1, keepdims=True)


def cast_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Make every leaf an array, and give the floating-point ones this dtype."""

    def cast(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(cast, tree)
