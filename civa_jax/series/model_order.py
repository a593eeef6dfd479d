"""Estimating the number of sources from a scan's eigenvalues.

Noise alone gives a bulk of eigenvalues, which is the wider the smoother the noise is in space or
in time. Measuring that width allows for smoothness without knowing where the voxels lie.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import fft

from civa_jax._support.running_sums import evenly_spaced
from civa_jax.fitting.data.whitening import principal_axes
from civa_jax.series.scaling import Scaled

_MOST_SCANS = 9
# A frequency with less than this share of the usual power has been filtered out.
_EMPTY_BAND = 0.05


def _stands_out(value: float, rest: np.ndarray) -> bool:
    """Tell whether an eigenvalue lies beyond the edge of a bulk made of all the smaller ones.

    For white noise the edge is 2√γ + γ above the mean, in its units, with γ = T/V the relative
    variance (Marchenko–Pastur). Smooth noise has a longer tail, which 2γ covers. The largest
    eigenvalue strays from the edge by about T^(-2/3) of that (Tracy–Widom).
    """
    ratio = rest.var() / rest.mean() ** 2
    return bool(value / rest.mean() > 1 + 2 * (ratio**0.5 + ratio) * (1 + len(rest) ** (-2 / 3)))


def count_sources(scan: Scaled) -> int:
    """Return how many of a scan's principal components stand out from its noise."""
    values, vectors, rank = scan.spectrum
    by_frequency = fft.dct(vectors * np.sqrt(values.clip(0)), axis=0, norm="ortho")
    power = np.vecdot(by_frequency, by_frequency)
    passed = power > _EMPTY_BAND * np.percentile(power, 75)
    if rank < min(passed.sum(), scan.values.shape[1]) / 4:
        return rank  # there is no noise but rounding
    values = principal_axes(by_frequency[passed])[0][:rank]
    # From the bottom up: strong sources in the rest would widen the bulk and hide each other.
    counts = range(2 * len(values) // 3, 0, -1)
    return next((n for n in counts if _stands_out(values[n - 1], values[n:])), 0)


def sampled(n_scans: int) -> list[int]:
    """Return the indices of the few scans whose sources are counted."""
    return evenly_spaced(n_scans, _MOST_SCANS)


def cohort_order(counts: Sequence[int]) -> int:
    """Return the median of some scans' counts of sources, rounded up."""
    return int(np.ceil(np.median(counts)))


def components_for(order: int, ranks: Iterable[int], n_references: int) -> int:
    """Return N for an estimated order: as far as the ranks allow, and one for each reference."""
    return max(min(order, *ranks), n_references, 2)
