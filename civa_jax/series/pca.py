"""Reducing a scan by PCA, and how far."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from civa_jax._support.notes import listed
from civa_jax.errors import InputError
from civa_jax.fitting.data.whitening import signed_by_largest
from civa_jax.series.scaling import Scaled


class Remedies(NamedTuple):
    """How a message tells its reader to ask for N components, and to select references."""

    components: str
    selecting: str


class Reduction(NamedTuple):
    """A scan as ``dewhitening @ components``, plus a remainder.

    Attributes:
        components: (N, V), stored in float32. Principal ones are white.
        dewhitening: (volumes, N); zero in the rows of censored volumes.
        rank: Of the denoised scan, not counting rounding noise.
        explained: The share of the variance that the components keep.
    """

    components: np.ndarray
    dewhitening: np.ndarray
    rank: np.ndarray
    explained: np.ndarray


def reduce_scan(scan: Scaled, n_components: int) -> Reduction:
    """Keep a scan's strongest ``n_components`` directions in time, or as many as it has."""
    values, vectors, rank = scan.spectrum
    kept = min(rank, n_components)
    vectors, roots = vectors[:, :kept], np.sqrt(values[:kept])
    vectors = signed_by_largest(vectors)
    components = (vectors / roots).T.astype(scan.values.dtype) @ scan.values
    dewhitening = scan.on_all_volumes(vectors * roots)
    explained = values[:kept].sum() / values.sum()
    return Reduction(
        components.astype(np.float32, copy=False), dewhitening, np.array(rank), explained
    )


def refuse_low_ranks(
    ranks: Mapping[str, int], n_components: int, n_references: int, remedies: Remedies
) -> None:
    """Name the scans that cannot supply the components."""
    if not (short := {name: rank for name, rank in ranks.items() if rank < n_components}):
        return
    most = min(short.values())
    remedy = f"Use {remedies.components.format(most)}"
    if most < max(n_references, 2):
        remedy += f" with at most {most} references (select some {remedies.selecting})"
    scans = listed((f"{name}: rank {rank}" for name, rank in short.items()), 40)
    raise InputError(
        f"Too few volumes, or too low a rank after denoising, for {n_components} components: "
        f"{scans}. The largest N that works is {most}. {remedy}, or leave these scans out."
    )


def choose_components(
    wanted: int | None, ranks: Mapping[str, int], n_references: int, remedies: Remedies
) -> int:
    """Return N: as asked, or an eighth more than M (53 gives 60) as far as the ranks allow."""
    usual = n_references + max(2, round(n_references / 8))
    n_components = max(min([usual, *ranks.values()]), n_references, 2) if wanted is None else wanted
    if n_components < n_references:
        raise InputError(
            f"The template has {n_references} references, more than "
            f"{remedies.components.format(n_components)}. Ask for at least {n_references}, or "
            f"select fewer maps {remedies.selecting}."
        )
    refuse_low_ranks(ranks, n_components, n_references, remedies)
    return n_components
