"""The second moments of the data: all that a solver ever reads."""

import os
from typing import Any, NamedTuple, TypeAlias

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from civa_jax._support import archive, display
from civa_jax._support.arguments import Rank
from civa_jax.core import shared_maps
from civa_jax.core.linalg import eigh, inverse_root
from civa_jax.core.shapes import AnyArray, Data, Number, References


class Moments(NamedTuple):
    """Moments of the centred, whitened data X and the standardised references r.

    Attributes:
        cross: R, (K, K, N, N), with ``R[k, l] = X[k] X[l]ᵀ / V``. When it is sharded, the first
            axis is padded with zeros to a multiple of the number of devices.
        reference: B, (K, M, N), with ``B[k] = r X[k]ᵀ / V``. M is 0 without references, and a
            row is 0 where a subject lacks that one.
        whitening: (K, N, N), with ``X[k] = whitening[k] @ (x[k] - mean)``.
        n_voxels: V.
        shrinkage: δ. Every ``R[k, l]`` with k ≠ l is read as ``(1 - δ) R[k, l]``.
    """

    cross: AnyArray
    reference: AnyArray
    whitening: AnyArray
    n_voxels: int | AnyArray
    shrinkage: Number = 0.0

    @property
    def n_subjects(self) -> int:
        """K."""
        return self.reference.shape[-3]

    @property
    def n_references(self) -> int:
        """M."""
        return self.reference.shape[-2]

    @property
    def n_components(self) -> int:
        """N."""
        return self.reference.shape[-1]

    @property
    def rank(self) -> None:
        """None, since these are the full moments."""
        return None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `civa_jax.load` opens."""
        archive.save(self._replace(cross=np.asarray(self.cross)[: self.n_subjects]), path)

    def __repr__(self) -> str:
        return _described(self)

    def _repr_html_(self) -> str:
        return _table(self)


class LowRankMoments(NamedTuple):
    """`Moments` in which subjects meet only through P shared maps, so that all is linear in K.

    ``R[k, l]`` is read as ``F[k] F[l]ᵀ`` for k ≠ l, and ``R[k, k]`` as the identity.

    Attributes:
        factor: F, (K, N, P): the white data's products with the shared maps, over V. Its singular
            values are below 1. It is padded when sharded, as R is.
        reference: B, as in `Moments`.
        whitening: As in `Moments`.
        n_voxels: V.
        shrinkage: δ, as in `Moments`.
        others: (N, P, P): the `cohort_summary` of further subjects, who are held as they are.
    """

    factor: AnyArray
    reference: AnyArray
    whitening: AnyArray
    n_voxels: int | AnyArray
    shrinkage: Number = 0.0
    others: AnyArray | None = None

    @property
    def n_subjects(self) -> int:
        """K."""
        return self.reference.shape[-3]

    @property
    def n_references(self) -> int:
        """M."""
        return self.reference.shape[-2]

    @property
    def n_components(self) -> int:
        """N."""
        return self.factor.shape[-2]

    @property
    def rank(self) -> int:
        """P."""
        return self.factor.shape[-1]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `civa_jax.load` opens."""
        archive.save(self._replace(factor=np.asarray(self.factor)[: self.n_subjects]), path)

    def __repr__(self) -> str:
        return _described(self)

    def _repr_html_(self) -> str:
        return _table(self)


AnyMoments: TypeAlias = Moments | LowRankMoments


def bulk_of(moments: AnyMoments) -> Any:
    """Return R or F: the array that decides the moments' size, dtype and devices."""
    return moments[0]


def with_bulk(moments: AnyMoments, bulk: AnyArray) -> AnyMoments:
    """Return the moments with another R or F."""
    return type(moments)(bulk, *moments[1:])


def padded(array: Array, moments: AnyMoments, axis: int) -> Array:
    """Pad an axis of subjects with zeros, to the length that sharded moments have."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, len(bulk_of(moments)) - moments.n_subjects)
    return jnp.pad(array, widths)


def _described(moments: AnyMoments) -> str:
    shown = (getattr(each, "shape", None) or each for each in moments)
    return f"{type(moments).__name__}({', '.join(map('{}={}'.format, moments._fields, shown))})"


def _table(moments: AnyMoments) -> str:
    row: dict[str, object] = {"subjects": moments.n_subjects, "components": moments.n_components}
    row |= {"references": moments.n_references, "voxels": int(moments.n_voxels)}
    row |= {"rank": moments.rank or "full", "shrinkage": float(moments.shrinkage)}
    row |= {"dtype": bulk_of(moments).dtype.name, "MB": bulk_of(moments).nbytes / 1e6}
    return display.table("Moments", [row])


def _whitening_matrices(covariances: Array) -> Array:
    # The symmetric root leaves white data as it is and has no sign to choose.
    scale = jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2))[:, None, :]
    return inverse_root(covariances / (scale.mT * scale)) / scale


def compute_moments(
    x: Data, references: References | None = None, shrinkage: Number = 0.0, rank: Rank | None = None
) -> Any:
    """Centre and whiten ``x`` (K, N, V), standardise ``references``, and take moments.

    ``references`` is (M, V), or (K, M, V) with a set for each subject, in which a row of NaN is
    one that it lacks. With a ``rank``, the result is a `LowRankMoments`; under ``jit`` that must
    be a static number.

    This is the traceable form, with no checks of the values. `civa_jax.prepare` gives the same
    moments with checks and in bounded memory.
    """
    data = jnp.asarray(x)
    n_voxels = data.shape[-1]
    data = data - data.mean(axis=-1, keepdims=True)
    whitening = _whitening_matrices(data @ data.mT / n_voxels)
    white = whitening @ data
    maps = jnp.asarray(white[0, :0] if references is None else references, white.dtype)
    chex.assert_shape(maps, (len(data), None, n_voxels)[-max(maps.ndim, 2) :])
    lacks = jnp.isnan(maps).all(axis=-1, keepdims=True)
    maps = jnp.where(lacks, 0, maps)
    maps -= maps.mean(axis=-1, keepdims=True)
    maps /= jnp.sqrt((maps**2).mean(axis=-1, keepdims=True) + lacks)
    rest = maps @ white.mT / n_voxels, whitening, n_voxels, jnp.asarray(shrinkage, white.dtype)
    rank = "full" if rank is None else shared_maps.checked_rank(rank, *white.shape)
    if rank == "full":
        return Moments(jnp.einsum("kiv,ljv->klij", white, white) / n_voxels, *rest)
    rows = white.reshape(-1, n_voxels)
    sample = shared_maps.Sample(lambda a: a @ rows, lambda z: z @ rows.T @ rows / n_voxels)
    factor = white @ shared_maps.find(sample, rank, white.shape, eigh).T / n_voxels
    return LowRankMoments(factor @ shared_maps.less_own_share([factor], eigh), *rest)
