"""Clusters of places, and their threshold-free enhancement (TFCE; Smith and Nichols 2009)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Heights are counted in steps of t. One above the highest counts as that.
STEP, _MOST_STEPS = 0.1, 250


def connected(size: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the cluster of each of so many places, given the pairs that are joined."""
    graph = sparse.csr_array((np.ones(len(one)), (one, other)), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


class Neighbourhood(NamedTuple):
    """Which of V places are next to each other.

    Attributes:
        one: With ``other``, the two places of each pair of neighbours.
        extent_power: Of a cluster's size in TFCE: 0.5 in volumes, and 1 on surfaces.
    """

    one: np.ndarray
    other: np.ndarray
    extent_power: float

    def clusters(self, signs: np.ndarray) -> np.ndarray:
        """Number the clusters of places with the same sign. One of sign 0 stands alone."""
        joined = signs[self.one] * signs[self.other] > 0
        return connected(len(signs), self.one[joined], self.other[joined])

    def enhanced(self, maps: np.ndarray) -> np.ndarray:
        """Return the TFCE of (maps, V) t, with positive and negative clusters kept apart.

        A place gets the sum, over the heights h up to its own, of its cluster's size to the
        ``extent_power``, times h². Finding the clusters anew at each height would be slow. So
        places are first put together with a peak that they can climb to, and only peaks are joined.
        """
        signed = (maps / STEP).clip(-_MOST_STEPS, _MOST_STEPS).astype(np.int16)
        return np.array([self._enhanced(*each) for each in zip(maps, signed, strict=True)])

    def _enhanced(self, values: np.ndarray, signed_steps: np.ndarray) -> np.ndarray:
        steps = np.abs(signed_steps)
        joined = np.flatnonzero(
            np.sign(signed_steps.take(self.one)) * signed_steps.take(self.other) > 0
        )
        one, other, heights = self.one.take(joined), self.other.take(joined), np.abs(values)
        rises = heights.take(one) < heights.take(other)
        lower = np.where(rises, one, other)
        higher = one + other - lower
        peak_of = _peaks(steps, lower, higher)

        # From the top down, peaks come up in the order of their numbers.
        top, n_peaks = int(steps.max()), int(peak_of.max()) + 1
        crossing = np.flatnonzero(peak_of.take(lower) != peak_of.take(higher))
        lower, higher = lower.take(crossing), higher.take(crossing)
        passes = _by_step(steps.take(lower), top)
        cluster_of = np.arange(n_peaks)
        sizes: np.ndarray = np.zeros(n_peaks)
        gains, n_up = np.zeros((top + 1, n_peaks), np.float32), 0
        for step, places in zip(range(top, 0, -1), _by_step(steps, top), strict=False):
            ends = [cluster_of[peak_of[end[passes[top - step]]]] for end in (lower, higher)]
            n_up = max(n_up, 1 + peak_of[places].max(initial=0))
            sizes += np.bincount(cluster_of[peak_of[places]], minlength=n_peaks)
            if (is_new := ends[0] != ends[1]).any():
                merged = _merged(n_peaks, ends[0][is_new], ends[1][is_new])
                cluster_of, sizes = merged[cluster_of], np.bincount(merged, sizes, n_peaks)
            gain = sizes[cluster_of[:n_up]] ** self.extent_power
            gains[step, :n_up] = gain * (step**2 * STEP**3)
        for step in range(1, top + 1):
            gains[step] += gains[step - 1]
        return gains[steps, peak_of]


def _by_step(steps: np.ndarray, top: int) -> list[np.ndarray]:
    """Return the indices that have each step, from the ``top`` one down to 0."""
    order = np.argsort(steps, kind="stable")
    return np.split(order, np.bincount(steps, minlength=top + 1).cumsum()[:-1])[::-1]


def _roots(parents: np.ndarray) -> np.ndarray:
    """Follow each index to the one that is its own parent."""
    while not np.array_equal(parents, further := parents.take(parents)):
        parents = further
    return parents


def _peaks(steps: np.ndarray, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Number the peaks from the highest down, and return one that each place can climb to."""
    uphill = np.arange(len(steps))
    uphill[lower] = higher
    peaks = np.flatnonzero((uphill == np.arange(len(steps))) & (steps > 0))
    numbers = np.zeros(len(steps), int)
    numbers[peaks[np.argsort(-steps[peaks], kind="stable")]] = np.arange(len(peaks))
    return numbers.take(_roots(uphill))


def _merged(size: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the lowest index that each is joined to. For few pairs, it beats `connected`."""
    parents = np.arange(size)
    while len(one):
        parents[np.maximum(one, other)] = np.minimum(one, other)
        parents = _roots(parents)
        one, other = parents[one], parents[other]
        one, other = one[one != other], other[one != other]
    return parents
