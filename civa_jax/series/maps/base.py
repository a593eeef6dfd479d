"""What a way to a person's maps must offer, and finding one by its name."""

import abc
import importlib
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np

from civa_jax._support.arguments import one_of
from civa_jax.options.networks import MAPS
from civa_jax.series.guided_reduction import Leads
from civa_jax.series.joining import FixedCohort
from civa_jax.series.refinement import TEMPLATE_WEIGHT, Guide
from civa_jax.series.scaling import Scaled
from civa_jax.series.scans import OpenScan
from civa_jax.series.segments import Segment, halves_of


class SolvedScan(NamedTuple):
    """What the solver found for a scan.

    Attributes:
        demixing: (N, N).
        similarities: (M,).
        leads: What its reduction followed, if that was guided.
    """

    demixing: np.ndarray
    similarities: np.ndarray
    leads: Leads | None = None


class OwnNetworks(NamedTuple):
    """A scan's networks before any pooling.

    Attributes:
        maps: (N, V), standardised, and 0 where the scan has no data.
        timecourses: (volumes, N).
        demixing: The matrix that gives the maps from the scan's components, if there is one.
        similarities: (M,): each map's correlation with its reference, if that is known already.
        noise: (V,): for guided maps, the scan's `noise_by_place`.
    """

    maps: np.ndarray
    timecourses: np.ndarray
    demixing: np.ndarray | None = None
    similarities: np.ndarray | None = None
    noise: np.ndarray | None = None


class WholeAndHalves(NamedTuple):
    """A scan's (M, V) referenced maps, and those of each of its halves."""

    whole: np.ndarray
    halves: Iterable[np.ndarray]


class WayToMaps(abc.ABC):
    """A way from a scan to its networks. Its file has an instance named ``WAY``.

    The guide's dtype is the precision that is asked for.
    """

    # Without a solver, the guide is made from the mean of the scans' own maps, and N is M.
    needs_solver: ClassVar[bool] = True
    # True if the references guide each scan's reduction, in place of PCA.
    is_guided: ClassVar[bool] = False
    # True if a fitted scan's maps are the solver's own, so that a term reaches them.
    is_solvers_own: ClassVar[bool] = False
    # False if a fitted scan's networks come from its reduction alone.
    reads_scan_again: ClassVar[bool] = True
    # True if it has `of_half`, or its own `whole_and_halves`.
    can_pool: ClassVar[bool] = False
    # Of the references in the guide, beside the cohort's mean maps.
    template_weight: ClassVar[float] = TEMPLATE_WEIGHT
    # The way that new scans take after such a fit, unless they are told; None for this one.
    way_for_new_scans: ClassVar[str | None] = None
    # What follows the method's name in a summary, as in "tf-civa, refined".
    label: ClassVar[str] = ""
    citations: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Return the networks of a scan that no solver has seen."""

    @abc.abstractmethod
    def in_methods(self, is_applied: bool) -> str:
        """Return its sentences in a methods section, for fitted scans or for new ones."""

    def of_solved(self, scan: OpenScan, guide: Guide, solved: SolvedScan) -> OwnNetworks:
        """Return the networks of a scan that was in the joint fit."""
        return self.of_new(scan, guide, None)

    def referenced_maps(
        self, scan: OpenScan, guide: Guide, solved: SolvedScan | None
    ) -> np.ndarray:
        """Return only a fitted scan's (M, V) referenced maps, which may take less work."""
        if solved is None:
            return self.of_new(scan, guide, None).maps
        return self.of_solved(scan, guide, solved).maps[: len(guide.references)]

    def whole_and_halves(
        self, scan: OpenScan, guide: Guide, solved: SolvedScan | None
    ) -> WholeAndHalves | None:
        """Return what pooling learns from a fitted scan; None if its halves are too short."""
        if (halves := halves_of(scan.scaled)) is None:
            return None
        of_halves = (self.of_half(scan.scaled, guide, half) for half in halves)
        return WholeAndHalves(self.referenced_maps(scan, guide, solved), of_halves)

    def check_for_new_scans(self, cohort: FixedCohort | None, whose: str) -> None:  # noqa: B027
        """Refuse a fit that cannot give new scans their maps this way. Errors call it ``whose``."""

    def of_half(self, scan: Scaled, guide: Guide, half: Segment) -> np.ndarray:
        """Return the (M, V) referenced maps of a half of a scan, from which pooling learns."""
        raise NotImplementedError("A way that can pool must say how.")


def way_to(maps: str) -> WayToMaps:
    """Return the way that has this name."""
    file = one_of("maps", maps, MAPS).replace("-", "_")
    return importlib.import_module(f"{__package__}.{file}").WAY
