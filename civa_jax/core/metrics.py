"""The paper's measures of separation, for use inside a run or a loss. Leading axes are batches."""

import jax.numpy as jnp
from jax import Array

from civa_jax.core.libraries import EitherArray
from civa_jax.core.shapes import AnyArray
from civa_jax.errors import InputError


def isi_of_gains(gains: EitherArray) -> EitherArray:
    """Return the ISI of matrices that are nowhere negative, in their own library's arithmetic."""
    size = gains.shape[-1]
    if gains.shape[-2] != size or size < 2:
        raise InputError(f"The ISI needs (N, N) matrices with N ≥ 2, not {gains.shape[-2:]}.")
    by_column, by_row = ((gains.sum(axis) / gains.max(axis) - 1).sum(-1) for axis in (-2, -1))
    return (by_column + by_row) / (2 * size * (size - 1))


def squared_correlations(one: EitherArray, other: EitherArray) -> EitherArray:
    """Return those of each row with its counterpart, in their own library's arithmetic."""
    one, other = (rows - rows.mean(axis=-1, keepdims=True) for rows in (one, other))
    return (one * other).mean(axis=-1) ** 2 / ((one**2).mean(axis=-1) * (other**2).mean(axis=-1))


def isi(matrix: AnyArray) -> Array:
    """Return the normalised inter-symbol interference: 0 for a scaled permutation, at most 1."""
    return isi_of_gains(jnp.abs(jnp.asarray(matrix)))


def joint_isi(demixing: AnyArray, mixing: AnyArray) -> Array:
    """Return the ISI of the mean over subjects of ``|W[k] A[k]|``; both are (..., K, N, N).

    Both must be in the same coordinates: for the data's, pass ``estimate.demixing``.
    """
    return isi(jnp.abs(jnp.matmul(demixing, mixing)).mean(axis=-3))


def similarity_factor(
    sources: AnyArray, estimates: AnyArray, n_references: int | None = None
) -> Array:
    """Return the root mean square correlation of true and estimated sources, (..., K, N, V).

    Only the first ``n_references`` components count (all by default), in the order given. Under
    ``jit`` that number is static.
    """
    true, found = jnp.asarray(sources), jnp.asarray(estimates)
    require_comparable(true.shape[-3:], found.shape[-3:], n_references)
    squares = squared_correlations(true[..., :n_references, :], found[..., :n_references, :])
    return jnp.sqrt(squares.mean(axis=(-2, -1)))


def require_comparable(
    sources: tuple[int, ...], estimates: tuple[int, ...], n_references: int | None
) -> None:
    """Refuse (K, N, V) shapes that have no similarity factor."""
    for name, shape in (("sources", sources), ("estimates", estimates)):
        if shape[1] >= shape[2]:
            raise InputError(
                f"{name} has shape {shape}, but (K, N, V) needs more voxels than "
                "components. From (N, V, K), transpose it with (2, 0, 1)."
            )
    if n_references is not None and not 1 <= n_references <= sources[1]:
        raise InputError(f"n_references is {n_references}; use 1 to {sources[1]}.")
    lacks_components = estimates[1] < n_references if n_references else estimates[1] != sources[1]
    if sources[::2] != estimates[::2] or lacks_components:
        raise InputError(
            f"sources has shape {sources} and estimates has shape {estimates}; they must be the "
            "same."
        )
