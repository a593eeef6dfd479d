"""The voxels that a source density needs, and what can be learnt from them between runs."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jax.tree_util import Partial

from civa_jax._support import memory, sharding
from civa_jax._support.devices import device_for, own_memory
from civa_jax.core.moments import AnyMoments, bulk_of
from civa_jax.core.shapes import AnyArray
from civa_jax.core.terms.base import Term
from civa_jax.core.terms.density import Density, block_layout, density_function
from civa_jax.core.terms.threshold_free import iva_g
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import Subjects
from civa_jax.fitting.data.whitening import Whitener
from civa_jax.metrics import match_components

IVA_L_SOS = "iva-l-sos"
_VOXELS_FOR_ALIGNING = 20_000


def iva_l_sos() -> Term:
    """Return no constraint, under the name that stands for the density "laplace-sos"."""
    return dataclasses.replace(iva_g(), name=IVA_L_SOS)


def density_of(term: Term, density: Density | None) -> Partial | None:
    """Return the function of the density that a term is solved with; None for the Gaussian."""
    if term.name != IVA_L_SOS:
        return density_function("gaussian" if density is None else density)
    if density is not None and str(density) != "laplace-sos":
        raise InputError(
            f"{IVA_L_SOS} has the density laplace-sos, but density is {density!r}. Leave that out, "
            "or use the method iva-g, which is no constraint, with it."
        )
    return density_function("laplace-sos")


def density_name(term: Term, density: Density | None) -> str:
    """Name that density."""
    if density is None or isinstance(density, str):
        return density or ("laplace-sos" if term.name == IVA_L_SOS else "gaussian")
    if callable(density):
        return str(getattr(density, "__name__", type(density).__name__))
    return f"generalised Gaussian of shape {float(density):g}"


def needs_mention(method: str, density: str) -> bool:
    """Tell whether a density is another than the one that the method's name implies."""
    return density != "gaussian" and method != IVA_L_SOS


def white_blocks(x: Subjects | None, moments: AnyMoments) -> tuple[np.ndarray, np.ndarray]:
    """Return the blocks and weights of `Sources`, in the dtype that the moments are stored in."""
    if x is None:
        raise InputError(
            "A density other than the Gaussian needs the voxels, and moments do not hold them. "
            "Pass the data, (K, N, V), in their place."
        )
    sizes, dtype = (moments.n_subjects, moments.n_components), np.dtype(bulk_of(moments).dtype)
    n_voxels = int(moments.n_voxels)
    needed = sizes[0] * sizes[1] * n_voxels * dtype.itemsize + bulk_of(moments).nbytes
    limit = min(memory.memory_limit(), own_memory(device_for(dtype)) or math.inf)
    if needed > limit:
        raise InputError(
            f"This density holds all voxels, and needs {memory.in_words(needed)}, but the memory "
            f"is {memory.in_words(limit)}. Use float32, fewer voxels or the Gaussian density."
        )
    places, weights = block_layout(*sizes, n_voxels)
    blocks = sharding.aligned_zeros((len(places), *sizes, places.shape[1]), dtype)
    for index, whitening in enumerate(np.asarray(moments.whitening)):
        subject = np.asarray(x[index], float)
        white = Whitener(subject.mean(axis=1, keepdims=True), whitening).apply(subject)
        blocks[:, index] = white[:, places].transpose(1, 0, 2)
    return blocks, weights


def realigned(demixing: AnyArray, blocks: np.ndarray) -> np.ndarray | None:
    """Reorder each subject's rows so that like sources meet; None if they do already.

    Without a constraint, subjects can settle with the same sources in different orders, and no
    small step leads out. Sources that belong together are large in the same voxels.
    """
    some: Sequence[np.ndarray] = list(blocks[:: -(-blocks[:, 0, 0].size // _VOXELS_FOR_ALIGNING)])

    def envelopes(subject: int) -> np.ndarray:
        sizes = np.abs(np.hstack([demixing[subject] @ block[subject] for block in some]))
        return sizes - sizes.mean(axis=1, keepdims=True)

    orders, total = np.tile(np.arange(demixing.shape[1]), (len(demixing), 1)), envelopes(0)
    # First each subject joins those before it; then each is held against all the others.
    for turn in range(1, 2 * len(demixing)):
        subject = turn % len(demixing)
        own = envelopes(subject)
        if turn >= len(demixing):  # in the second pass, it is in the total already
            total -= own[orders[subject]]
        orders[subject] = match_components(total @ own.T)
        total += own[orders[subject]]
    if (orders == orders[0]).all():
        return None
    return np.take_along_axis(np.asarray(demixing), orders[:, :, None], axis=1)
