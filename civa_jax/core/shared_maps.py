"""Finding the few maps that a cohort's subjects share: the basis of `LowRankMoments`.

They are the leading principal components of all subjects' white data together. The formulas take
NumPy's arrays or JAX's, with that library's ``eigh``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from civa_jax._support.arguments import Rank, named_rank
from civa_jax.core.libraries import EitherArray
from civa_jax.errors import InputError

_PASSES, _ROUNDS = 2, 5
# "auto" keeps a map whose eigenvalue exceeds 1 by this share of what the leading N's do on average.
_NOTABLE = 0.2
_MOST_PER_COMPONENT = 8
_DEPENDENT = 1e-3
Matrix: TypeAlias = EitherArray
Eigh = Callable[[Matrix], tuple[Matrix, Matrix]]


class Sample(NamedTuple):
    """Some subjects' white data X, stacked as (subjects·N, V).

    Attributes:
        mixed: Gives ``A X`` for some weights A.
        spread: Gives ``Z Xᵀ X / V`` for some maps Z.
    """

    mixed: Callable[[Matrix], Matrix]
    spread: Callable[[Matrix], Matrix]


def checked_rank(asked: object, n_subjects: int, n_components: int, n_voxels: int) -> Rank:
    """Return `named_rank`, if it suits these sizes."""
    if isinstance(rank := named_rank("rank", asked), str):
        return rank
    if rank < n_components:
        raise InputError(
            f"rank is {rank}, which is too small: each of the N = {n_components} components needs "
            f"a shared map. Use at least {n_components}, or 'auto'."
        )
    if rank > (most := min(n_subjects * n_components, n_voxels - 1)):
        raise InputError(
            f"rank is {rank}, which is too large: {n_subjects} subjects with {n_components} "
            f"components in {n_voxels:,} voxels hold no more than {most:,} different maps. Use at "
            "most that, 'auto' or 'full'."
        )
    return rank


def _orthonormal(maps: Matrix, eigh: Eigh) -> tuple[Matrix, Matrix]:
    """Return maps of unit variance with the same span, strongest first, and their strengths."""
    values, vectors = eigh(maps @ maps.T / maps.shape[1])
    roots = values.clip(1e-14 * values[-1])[::-1] ** 0.5
    return (vectors[:, ::-1] / roots).T @ maps, roots


def _leading(sample: Sample, count: int, n_rows: int, eigh: Eigh) -> tuple[Matrix, Matrix]:
    """Iterate on a subspace, from random mixtures of all rows, so that no subgroup is missed."""
    weights = np.random.default_rng(0).standard_normal((count, n_rows), np.float32)
    maps, values = _orthonormal(sample.mixed(weights), eigh)
    for _ in range(_PASSES):
        maps, values = _orthonormal(sample.spread(maps), eigh)
    return maps, values


def _count_notable(values: Matrix, shape: tuple[int, ...]) -> int:
    n_subjects, n_components, n_voxels = shape
    # Subjects that share nothing have eigenvalues up to the Marchenko–Pastur edge.
    by_chance = 1.1 * (1 + (n_subjects * n_components / n_voxels) ** 0.5) ** 2
    notable = 1 + _NOTABLE * (values[:n_components].mean() - 1)
    try:
        return int(((values > by_chance) & (values > notable)).sum())
    except jax.errors.ConcretizationTypeError as error:
        raise InputError(
            "rank='auto' decides a shape by the data, so it cannot be traced. Give a number, such "
            "as the rank that it finds outside jit."
        ) from error


def largest_automatic(n_components: int, n_voxels: int) -> int:
    """Return the most that "auto" chooses. It leaves most dimensions to be each subject's own."""
    return max(n_components, min(_MOST_PER_COMPONENT * n_components, n_voxels // 4))


def find(sample: Sample, rank: Rank, shape: tuple[int, ...], eigh: Eigh) -> Matrix:
    """Return (P, V) orthogonal maps of unit variance. ``shape`` is the sample's (K, N, V)."""
    n_subjects, size, n_voxels = shape
    whole, wanted = min(n_subjects * size, n_voxels - 1), rank if isinstance(rank, int) else size
    while True:
        # The last of the maps that are sought come out poorly, so N more are.
        maps, values = _leading(sample, min(wanted + size, whole), n_subjects * size, eigh)
        if isinstance(rank, int):
            return maps[:rank]
        count = min(max(_count_notable(values, shape), size), largest_automatic(size, n_voxels))
        if count <= len(maps) - size // 2 or len(maps) == whole:
            return maps[:count]
        wanted = 2 * wanted + size


def near_references(sample: Sample, references: Matrix, eigh: Eigh) -> Matrix | None:
    """Return as many shared maps as references, by one pass from them.

    It gives None if they lack a dimension, as the parcels of an atlas do.
    """
    maps, strengths = _orthonormal(sample.spread(references), eigh)
    return maps if strengths[-1] > _DEPENDENT * strengths[0] else None


def less_own_share(pieces: Sequence[Matrix], eigh: Eigh) -> Matrix:
    """Return the (P, P) matrix by which F is multiplied, given F in pieces of some subjects each.

    The maps were found in these subjects, so each eigenvalue holds some of their own noise. That
    share is what the model leaves of the blocks R[k, k], as in principal-axis factoring. Taking it
    out also keeps F's singular values below 1, which bounds the cost. At full rank all shares are
    equal, and change only the blocks R[k, k], which are never read.
    """
    values, vectors = eigh(sum((each.mT @ each).sum(axis=0) for each in pieces))
    values = values.clip(1e-14 * values[-1])
    units = (each @ (vectors / values**0.5) for each in pieces)
    overlaps = sum(((each.mT @ each) ** 2).sum(axis=0) for each in units)
    own = first = values[0].clip(None, 1) / 2
    for _ in range(_ROUNDS):
        own = (1 - overlaps @ (values - own)).clip(first / 10, 0.99 * values)
    return (vectors * (1 - own / values) ** 0.5)[:, ::-1]
