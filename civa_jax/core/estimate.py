"""What a constraint term sees of the current solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from civa_jax._support.precision import full_products
from civa_jax.core.cost import scv_covariances
from civa_jax.core.linalg import inverse
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shapes import Correlations, Covariances, Matrices, PerReference
from civa_jax.core.timing import timing_of

# As a call with a name, which the check of a term's indices can pass over.
_covariances = jax.jit(scv_covariances)


class Estimate(NamedTuple):
    """The current solution, for unit-variance sources. A view is computed only if it is read.

    Attributes:
        white_demixing: (K, N, N), with unit rows, acting on the whitened data.
        moments: The moments of the data.
    """

    white_demixing: Array
    moments: AnyMoments

    @property
    @full_products()
    def demixing(self) -> Matrices:
        """W in the coordinates of the data: the sources are ``demixing @ (x - mean)``."""
        return self.white_demixing @ self.moments.whitening.astype(self.white_demixing.dtype)

    @property
    def mixing(self) -> Matrices:
        """The inverse of `demixing`: column n mixes component n into the data."""
        return inverse(self.demixing)

    @property
    @full_products()
    def timecourses(self) -> Array:
        """(K, T, N), with T the longest scan's volumes; 0 where a volume is not `observed`."""
        return (
            jnp.asarray(timing_of(self.moments).dewhitening, self.white_demixing.dtype)
            @ self.mixing
        )

    @property
    def observed(self) -> Array:
        """(K, T): False for a censored volume, and after the end of a shorter scan."""
        return jnp.asarray(timing_of(self.moments).observed)

    @property
    @full_products()
    def correlations(self) -> Correlations:
        """``[k, m, n]`` is the signed correlation of reference m with subject k's component n."""
        return self.moments.reference.astype(self.white_demixing.dtype) @ self.white_demixing.mT

    @property
    def similarities(self) -> PerReference:
        """``[k, m]`` is ε: the absolute correlation of reference m with component m."""
        rows = self.white_demixing[:, : self.moments.n_references]
        return jnp.abs((self.moments.reference.astype(rows.dtype) * rows).sum(axis=-1))

    @property
    def has_reference(self) -> Array:
        """(K, M): False where a subject lacks a reference. Its correlations are then 0."""
        return (jnp.asarray(self.moments.reference) != 0).any(axis=-1)

    @property
    @full_products()
    def covariances(self) -> Covariances:
        """Σ, (N, K, K). Reading it costs a pass over all the moments."""
        return _covariances(self.white_demixing, self.moments)
