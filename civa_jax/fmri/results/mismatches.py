"""Noticing a scan that looks more like another person's than like its own person's other scans."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from civa_jax._support.notes import Notes, listed
from civa_jax._support.running_sums import evenly_spaced
from civa_jax.fmri.inputs.runs.scans import Scan
from civa_jax.studies.crosstalk import each_corrected

_FEWEST_PEOPLE = 4
_VALUES_A_SCAN, _VALUES_IN_ALL, _SCANS_AT_ONCE = 2**15, 2**24, 256
# In robust deviations of the likeness between different people's scans.
_CLEARLY_ALIKE = 6


class MismatchCheck:
    """Keeps a sample of each scan's maps, if some people have several scans."""

    def __init__(self, scans: Sequence[Scan], n_networks: int, n_voxels: int) -> None:
        self._ids = [scan.id for scan in scans]
        names, self._people = np.unique([scan.person for scan in scans], return_inverse=True)
        self._is_possible = _FEWEST_PEOPLE <= len(names) < len(scans)
        n_values = min(_VALUES_A_SCAN, _VALUES_IN_ALL // len(scans))
        count = max(n_values // n_networks, 4 * n_networks) if self._is_possible else 0
        self._voxels = evenly_spaced(n_voxels, count)
        self._sample = np.zeros((len(scans), n_networks, len(self._voxels)), np.float16)

    def add(self, index: int, maps: np.ndarray) -> None:
        """Take in the maps of the scan at an index."""
        self._sample[index] = maps[: self._sample.shape[1], self._voxels]

    def _departures(self) -> np.ndarray:
        """Return each scan's departure from the cohort's maps, of unit length."""
        departures = np.array([own.ravel() for own in each_corrected(self._sample)])
        departures -= departures.mean(axis=0)
        return departures / np.linalg.norm(departures, axis=1, keepdims=True).clip(1e-30)

    def mismatches(self) -> list[tuple[str, str]]:
        """Pair each such scan with the other person's. Its own are at most half as alike."""
        if not self._is_possible:
            return []
        departures, people, found = self._departures(), self._people, []
        some = evenly_spaced(len(people), _SCANS_AT_ONCE)
        strangers = (departures[some] @ departures[some].T)[people[some, None] != people[some]]
        usual, spread = np.median(strangers), stats.median_abs_deviation(strangers, scale="normal")
        for first in range(0, len(people), _SCANS_AT_ONCE):
            rows = departures[first : first + _SCANS_AT_ONCE] @ departures.T - usual
            for index, likeness in enumerate(rows, first):
                likeness[index], is_own = -np.inf, people == people[index]
                own, other = likeness[is_own].max(), np.where(is_own, -np.inf, likeness).argmax()
                if is_own.sum() > 1 and likeness[other] > max(_CLEARLY_ALIKE * spread, 2 * own):
                    found.append((self._ids[index], self._ids[other]))
        return found

    def conclude(self, notes: Notes) -> None:
        """Warn of the `mismatches`."""
        if pairs := dict.fromkeys(" and ".join(sorted(pair)) for pair in self.mismatches()):
            notes.warn(
                "Some scans look more like another person's than like their own person's other "
                f"scans, going by their maps: {listed(sorted(pairs), 20)}. Their labels may be "
                "swapped or shifted. Check who is who before you trust any test."
            )
