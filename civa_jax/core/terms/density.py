"""Source densities other than the Gaussian, as an addition to any term.

With ``q = yᵀ Σ⁻¹ y`` for one component's K sources y at a voxel, the Gaussian cost is
``½ log det Σ + E[q]/2``, and E[q] is K. Another density puts its own ``E[g(q, y)]`` there.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jaxtyping import PyTree

from civa_jax._support.precision import full_products
from civa_jax.core.algebra.base import Stack, algebra_of
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import cast_floats
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shapes import AnyArray, Number, Scalar
from civa_jax.core.terms.base import Function, Term, require_range, term_gradient
from civa_jax.core.terms.threshold_free import iva_g
from civa_jax.errors import InputError, TermError

Density = str | Number | Callable[[Array, Array], Any]
NAMES = ("gaussian", "laplace", "laplace-sos")
# The numbers in one block of voxels.
_BLOCK = 2**17
# Keeps the root's slope finite at a voxel where every source is 0.
_FLOOR = 1e-12


def _generalised_gaussian(q: Array, y: Array, shape: Number) -> Array:
    """Return ``(m q)^β``, with the m that gives the sources the covariance Σ."""
    half = len(y) / 2
    log_m = gammaln((half + 1) / shape) - gammaln(half / shape) - jnp.log(2 * half)
    return jnp.exp(shape * (log_m + jnp.log(q + _FLOOR)))


def _laplace_sos(q: Array, y: Array) -> Array:
    return jnp.sqrt((len(y) + 1) * q + _FLOOR)


def _laplace(q: Array, y: Array) -> Array:
    """Return the Laplace g. `_prepared` holds Σ at the identity for this very function."""
    return _laplace_sos(q, y)


class Sources(NamedTuple):
    """A density and the voxels that it is averaged over.

    Attributes:
        function: g, as a pytree.
        blocks: The whitened data, (blocks, K, N, width), filled up with repeats of some voxels.
        weights: (blocks, width): 1/V, and 0 for the repeats.
    """

    function: Partial
    blocks: AnyArray
    weights: AnyArray


def block_layout(
    n_subjects: int, n_components: int, n_voxels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxel at each (block, place) of `Sources`, and its weight."""
    count = -(-n_voxels // max(_BLOCK // (n_subjects * n_components), 256))
    places = np.arange(count * -(-n_voxels // count)).reshape(count, -1)
    return places % n_voxels, (places < n_voxels) / n_voxels


def density_function(density: Density) -> Partial | None:
    """Return g for a name, a generalised Gaussian's shape or a function; None for the Gaussian."""
    if callable(density):
        return density if isinstance(density, Partial) else Partial(density)
    if isinstance(density, str) and density in NAMES:
        function = {"laplace": _laplace, "laplace-sos": _laplace_sos}.get(density)
        return function and Partial(function)
    if not isinstance(density, Number) or isinstance(density, bool) or jnp.ndim(density):
        raise InputError(
            f"density is {density!r}; use {', '.join(NAMES)}, a number for the shape of a "
            "generalised Gaussian, or a function g(q, y)."
        )
    shape = require_range("density", density, "a shape from 0.1 to 4", lambda v: 0.1 <= v <= 4)
    return Partial(_generalised_gaussian, shape=shape)


def _prepared(estimate: Estimate, sources: Sources) -> tuple[Function, Function, Stack, Number]:
    """Return a block's (q, y), g for a block, Σ⁻¹, and what the density takes from the cost."""
    demixing, dtype = estimate.white_demixing, estimate.white_demixing.dtype
    function, shrinkage = cast_floats((sources.function, estimate.moments.shrinkage), dtype)
    spherical = function.func is _laplace
    algebra, moments = algebra_of(estimate.moments), estimate.moments
    precisions, logdets = algebra.inverted(algebra.covariances(demixing, moments), moments)

    def distances(block: Array) -> tuple[Array, Array]:
        y = (demixing @ block.astype(dtype)).transpose(1, 0, 2)
        if spherical:
            return (y * y).sum(axis=1), y
        # Shrinkage is as if each subject had noise of its own, which adds this much to q.
        noise = shrinkage * algebra.diagonal(precisions).sum(axis=1, keepdims=True)
        return (1 - shrinkage) * (y * algebra.times(precisions, y)).sum(axis=1) + noise, y

    def each(q: Array, y: Array) -> Array:
        value = function(q, y)
        if jnp.shape(value) != ():
            raise TermError(
                f"The density must return a scalar for one voxel, not shape {jnp.shape(value)}. "
                "It gets the number q and the K sources y; sum over y."
            )
        return value

    replaced = demixing[..., 0].size / 2 + (logdets.sum() / 2 if spherical else 0)
    return distances, jax.vmap(jax.vmap(each, (0, 1))), precisions, replaced


def _averaged(function: Callable[[Array], Array], sources: Sources) -> Array:
    """Average (N, width) values over the voxels. Derivatives redo a block, and do not store it."""

    def one(block: tuple[Array, Array]) -> Array:
        values = function(block[0])
        return values @ block[1].astype(values.dtype)

    blocks = jnp.asarray(sources.blocks), jnp.asarray(sources.weights)
    return lax.map(jax.checkpoint(one, prevent_cse=False), blocks).sum(axis=0)


def density_value(estimate: Estimate, sources: Sources) -> Scalar:
    """Return what the density adds to the Gaussian IVA cost."""
    distances, g, _, replaced = _prepared(estimate, sources)
    return _averaged(lambda block: g(*distances(block)), sources).sum() - replaced


def effective_precisions(estimate: Estimate, sources: Sources) -> Stack:
    """Return what takes the place of each Σ⁻¹ in the Hessian, as far as g depends on q alone."""
    distances, g, precisions, _ = _prepared(estimate, sources)
    n_subjects = estimate.moments.n_subjects

    def excess(block: Array) -> Array:
        q, y = distances(block)

        def slope(q: Array) -> Array:
            return jax.grad(lambda q: g(q, y).sum())(q)

        first, second = jax.jvp(slope, (q,), (jnp.ones_like(q),))
        return 2 * first * (1 - q / n_subjects) + 4 * second * q / n_subjects

    factors = 1 + jnp.nan_to_num(_averaged(excess, sources)).clip(0, 10)
    if sources.function.func is _laplace:  # its Σ is held at the identity
        return algebra_of(precisions).mixed(precisions, jnp.zeros_like(factors), factors)
    return algebra_of(precisions).mixed(precisions, factors, jnp.zeros_like(factors))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _WithDensity(Term):
    """Hands the voxels on as they are stored; a plain term would convert them whole."""

    @full_products()
    def _call(self, function: Function, estimate: Estimate, *state: PyTree) -> PyTree:
        return function(estimate, *state, **self.params)

    def _without_density(self) -> Term:
        return self.params["constraint"]

    def _effective_precisions(self, estimate: Estimate) -> PyTree:
        return effective_precisions(estimate, self.params["sources"])

    def _gradient_during_sweep(
        self, start: Array, moments: AnyMoments, state: PyTree
    ) -> Callable[[Array], Array]:
        if self.separable:
            return super()._gradient_during_sweep(start, moments, state)
        # A density couples the subjects, but its gradient is too costly to take at each one's turn.
        of_density = term_gradient(start, moments, join_density(iva_g(), self.params["sources"]))
        constraint = self._without_density()
        return lambda demixing: term_gradient(demixing, moments, constraint, state) + of_density

    def __repr__(self) -> str:
        return f"{self.params['constraint']!r} with a density"


def _value(
    estimate: Estimate, state: PyTree = None, *, constraint: Term, sources: Sources
) -> Scalar:
    return constraint.value(estimate, state) + density_value(estimate, sources)


def _watched(estimate: Estimate, state: PyTree, *, constraint: Term, sources: Sources) -> Scalar:
    return constraint.watched(estimate, state) + density_value(estimate, sources)


def _init(estimate: Estimate, *, constraint: Term, sources: Sources) -> PyTree:
    return constraint.start(estimate)


def _update(estimate: Estimate, state: PyTree, *, constraint: Term, sources: Sources) -> PyTree:
    return constraint.advance(estimate, state)


def join_density(constraint: Term, sources: Sources | None) -> Term:
    """Return a term that also turns the Gaussian cost into the density's; its state is the same."""
    if sources is None:
        return constraint
    init, update, monitor = (_init, _update, _watched) if constraint.has_state else (None,) * 3
    params = {"constraint": constraint, "sources": sources}
    return _WithDensity(
        params, constraint.name, _value, init, update, monitor, constraint.separable
    )


def sources_of(term: Term) -> Sources | None:
    """Return what `join_density` has joined to a term, if anything."""
    return term.params["sources"] if isinstance(term, _WithDensity) else None


def with_density(term: Term, density: Density, white: AnyArray) -> Term:
    """Return a term under which the sources have another density than the Gaussian.

    Args:
        term: The constraint. Add up its parts first.
        density: As for `civa_jax.fit`. A shape may be traced.
        white: (K, N, V): the centred data, multiplied by the moments' ``whitening``.
    """
    if (function := density_function(density)) is None:
        return term
    places, weights = block_layout(*white.shape)
    blocks = jnp.asarray(white)[:, :, places].transpose(2, 0, 1, 3)
    return join_density(term, Sources(function, blocks, jnp.asarray(weights, blocks.dtype)))
