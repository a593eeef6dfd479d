"""Choosing the rank: the one that is asked for, else the full moments wherever they can serve."""

from typing import NamedTuple

import jax
from numpy.typing import DTypeLike

from civa_jax._support import memory, sharding
from civa_jax._support.arguments import Rank
from civa_jax._support.devices import Devices, device_for, own_memory
from civa_jax._support.notes import warn_caller
from civa_jax._support.validation import float_dtype
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shared_maps import checked_rank


class RankChoice(NamedTuple):
    """A rank, and the reason for a low one that was not asked for."""

    rank: Rank
    reason: str = ""

    def announced(self) -> Rank:
        """Return the rank, with a warning if it is a low one that was not asked for."""
        if self.reason:
            warn_caller(
                f"Moments of low rank are used. {self.reason}. Give rank='auto' or --rank auto to "
                "ask for them without this warning."
            )
        return self.rank


class Footprint(NamedTuple):
    """The bytes that a fit of the full moments would still have to find.

    Attributes:
        on_host: For this process.
        on_device: For each device, whether or not it has a memory of its own.
        device: One of those.
    """

    on_host: float
    on_device: float
    device: jax.Device

    @classmethod
    def of(
        cls, shape: tuple[int, ...], dtype: DTypeLike, spread_over: Devices = None
    ) -> "Footprint":
        """Return that of moments in a dtype, for data of shape (K, N, V)."""
        (n_subjects, size), stored_as = shape[:2], float_dtype("dtype", dtype)
        whole = memory.moments_bytes(n_subjects, size, stored_as.itemsize)
        mesh = sharding.make_mesh(spread_over)
        rows = sharding.local_subjects(n_subjects, mesh)
        on_host = whole * len(rows) // n_subjects
        share = on_host if mesh is None else on_host // len(mesh.local_devices)
        one_run = memory.run_bytes(n_subjects, size, stored_as.itemsize)
        return cls(on_host, share + one_run, device_for(stored_as, spread_over))

    def why_too_large(self) -> str:
        """Say why the full moments cannot be held, or return ""."""
        places = [
            (self.on_host, memory.memory_limit(), "the memory"),
            (
                self.on_device,
                own_memory(self.device),
                f"the {self.device.platform.upper()}'s memory",
            ),
        ]
        for needed, limit, where in places:
            if limit is not None and needed > limit:
                return (
                    f"The full ones need {memory.in_words(needed)}, and {where} is "
                    f"{memory.in_words(limit)}"
                )
        return ""


def choose_rank(
    asked: Rank | None, shape: tuple[int, int, int], shrinkage: float | None, footprint: Footprint
) -> RankChoice:
    """Return the rank for data of shape (K, N, V), or refuse an ``asked`` one that cannot suit.

    Args:
        asked: None leaves the choice open.
        shape: Of the data.
        shrinkage: δ, which keeps Σ from being singular; None if it may still be given later.
        footprint: Of the full moments.
    """
    if asked is not None:
        return RankChoice(checked_rank(asked, *shape))
    n_subjects, _, n_voxels = shape
    if shrinkage == 0 and n_subjects >= n_voxels:  # centred maps have V - 1 dimensions
        reason = f"The full ones are singular for {n_subjects:,} subjects in {n_voxels:,} voxels"
    else:
        reason = footprint.why_too_large()
    return RankChoice("auto" if reason else "full", reason)


def rank_after_failure(moments: AnyMoments) -> RankChoice | None:
    """Return the rank to try once every run has failed, if too few voxels can be the cause."""
    size = moments.n_subjects * moments.n_components
    if moments.rank or float(moments.shrinkage) or size < int(moments.n_voxels):
        return None
    return RankChoice("auto", f"The full ones became singular, since K·N = {size:,} exceeds V")
