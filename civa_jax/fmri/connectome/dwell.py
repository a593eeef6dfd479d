"""Dwell times on a scale whose mean does not depend on how long each person was watched.

A dwell time is the share of time in a state over the rate of visits to it. Both are unbiased,
but their ratio is not, and errs more in a short or censored scan. So it is tested through its
tangent at the cohort's value, which is linear in both.
"""

from typing import NamedTuple

import numpy as np

from civa_jax.fmri.connectome.dynamic import Dynamics


def _shares_and_rates(found: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    assert found.watched is not None
    whole = found.watched.sum(axis=1, keepdims=True)
    whole = np.where(whole > 0, whole, np.inf)
    return found.watched / whole, found._passages / whole


class DwellScale(NamedTuple):
    """The cohort's (S,) dwell times, and its rates of visits. Make it with `of`."""

    dwell: np.ndarray
    rate: np.ndarray

    @classmethod
    def of(cls, cohort: Dynamics) -> "DwellScale":
        """Average over its scans. A state that nobody is seen to leave gets one visit in all."""
        share, rate = (each.mean(axis=0) for each in _shares_and_rates(cohort))
        rate = np.where(rate > 0, rate, 1 / cohort.seconds.sum())
        return cls(share / rate, rate)

    def tested(self, found: Dynamics) -> np.ndarray:
        """Return (K, S) values whose mean over the cohort is its dwell time."""
        share, rate = _shares_and_rates(found)
        return self.dwell + (share - self.dwell * rate) / self.rate

    def in_seconds(self, tested: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Return a group's dwell times from its means; NaN where it has too few visits to tell."""
        visits = share - (tested - self.dwell) * self.rate
        return self.dwell * share / np.where(visits > 0.01 * share, visits, np.nan)
