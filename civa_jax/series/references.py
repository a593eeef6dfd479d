"""A cohort's references, and the one set of them that stands for the cohort after the fit."""

from typing import NamedTuple

import numpy as np

from civa_jax._support.validation import standardised, subjects_references
from civa_jax.errors import InputError
from civa_jax.series.guided_reduction import Leads


def filled_from(common: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return a scan's own (M, V) references, with the common one in place of a row of zeros."""
    has = own.any(axis=1, keepdims=True)
    return own if has.all() else np.where(has, own, common)


class References(NamedTuple):
    """Make one with `checked`.

    Attributes:
        given: (M, V), (K, M, V) with a set for each scan, or None.
        standard: (K, M, V), standardised; zeros where a scan lacks one. M is 0 without any.
        n_guided: The components up to the last that has a reference in space or in time.
    """

    given: np.ndarray | None
    standard: np.ndarray
    n_guided: int

    @classmethod
    def checked(
        cls, given: np.ndarray | None, n_scans: int, n_voxels: int, n_guided: int
    ) -> "References":
        """Refuse references that are constant, repeated or not finite. N is not known yet."""
        n_references = 0 if given is None else given.shape[-2]
        return cls(given, subjects_references(given, (n_scans, n_references, n_voxels)), n_guided)

    @property
    def n_references(self) -> int:
        """M."""
        return self.standard.shape[1]

    @property
    def of_each_scan(self) -> np.ndarray | None:
        """`standard`, if each scan has a set of its own."""
        return self.standard if self.given is not None and self.given.ndim == 3 else None

    def mean(self) -> np.ndarray:
        """Return (M, V): each reference's mean over the scans, or refuse one that they all lack."""
        if (own := self.of_each_scan) is None:
            return self.standard[0]
        if (lacking := np.flatnonzero(~own.any(axis=(0, 2)))).size:
            raise InputError(
                f"references[:, {lacking[0]}] is NaN for every subject, and these maps have "
                "nothing else to find that network by. Leave it out."
            )
        return own.mean(axis=0)

    def leads(self, regressors: np.ndarray | None, precision: str) -> list[Leads]:
        """Return each scan's in a dtype, given a task's (K, T, R) regressors if there is one.

        The others' mean stands in for a reference that a scan lacks.
        """
        mean = standardised(self.mean())
        if self.of_each_scan is None:
            leads = [Leads.of(mean.astype(precision))] * len(self.standard)
        else:
            leads = [Leads.of(filled_from(mean, own).astype(precision)) for own in self.standard]
        if regressors is None:
            return leads
        return [each.with_task(own) for each, own in zip(leads, regressors, strict=True)]

    def common(self, counted: np.ndarray, mean_maps: np.ndarray) -> np.ndarray:
        """Return (M, V): each reference's mean over the scans where ``counted``, (K, M), marks it.

        The cohort's mean map stands in for a reference that counts nowhere, and for all of them if
        there are none.
        """
        if not self.n_references:
            return mean_maps
        own = self.of_each_scan
        template = self.standard[0] if own is None else (own * counted[:, :, None]).mean(axis=0)
        return np.where(
            counted.any(axis=0, keepdims=True).T, template, mean_maps[: self.n_references]
        )
