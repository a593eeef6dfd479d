"""What a fit has learnt, and how that gives any scan its networks."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from civa_jax._support.threads import cached_without_lock
from civa_jax.series import pooling
from civa_jax.series.joining import FixedCohort
from civa_jax.series.maps.base import OwnNetworks, SolvedScan, WayToMaps, WholeAndHalves, way_to
from civa_jax.series.references import filled_from
from civa_jax.series.refinement import Guide
from civa_jax.series.scans import OpenScan
from civa_jax.series.solve_options import MapsChoice, chosen_maps, require_poolable
from civa_jax.series.solving import JointFit


class PersonNetworks(NamedTuple):
    """One scan's result.

    Attributes:
        maps: (N, V), after any pooling.
        own: The networks before pooling, with the time courses.
        own_share: After pooling, (M,): the weight that the scan itself has in each network.
    """

    maps: np.ndarray
    own: OwnNetworks
    own_share: np.ndarray | None


class Training(NamedTuple):
    """How a model came about.

    Attributes:
        joint_fit: The solver's runs; None for a way to maps that needs none.
        explained: The share of each scan's variance that its components keep.
    """

    joint_fit: JointFit | None
    explained: list[float]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class NetworkModel:
    """A cohort's networks.

    Attributes:
        maps: The name of the way to a person's maps.
        guide: The cohort's maps, and the references.
        cohort: What a new scan can be solved against, after a fit of low rank.
        pool: How the cohort's people differ, if that was learnt.
        is_pooled: Whether maps are pooled.
        precision: The dtype in which maps are made.
        solved: What the solver found for each fitted scan.
        own_references: (K, M, V), where each fitted scan has its own, and its maps go by them.
        training: None once the model has been stored, or sent to workers.
    """

    maps: str
    guide: Guide
    cohort: FixedCohort | None = None
    pool: pooling.Pool | None = None
    is_pooled: bool = False
    precision: str = "float64"
    solved: Sequence[SolvedScan] = ()
    own_references: np.ndarray | None = None
    training: Training | None = None

    @property
    def way(self) -> WayToMaps:
        """The way that ``maps`` names."""
        return way_to(self.maps)

    @cached_without_lock
    def working_guide(self) -> Guide:
        """The guide in the model's precision."""
        return self.guide.astype(self.precision)

    @cached_without_lock
    def _pooler(self) -> pooling.Pooler:
        assert self.pool is not None
        return pooling.Pooler(self.pool, self.working_guide)

    def guide_for(self, index: int | None) -> Guide:
        """Return the guide of the fitted scan at an index, or with None, of a new scan."""
        if index is None or self.own_references is None:
            return self.working_guide
        references = filled_from(self.guide.references, self.own_references[index])
        return self.working_guide._replace(references=references.astype(self.precision))

    def training_maps(self, scan: OpenScan, index: int) -> WholeAndHalves | None:
        """Return what pooling learns from the fitted scan at an index; None if it is too short."""
        solved = self.solved[index] if self.solved else None
        return self.way.whole_and_halves(scan, self.guide_for(index), solved)

    def networks(self, scan: OpenScan, index: int | None = None) -> PersonNetworks:
        """Return a scan's networks. ``index`` is its place in the fit, and None for a new scan."""
        guide = self.guide_for(index)
        if index is not None and self.solved:
            own = self.way.of_solved(scan, guide, self.solved[index])
        else:
            own = self.way.of_new(scan, guide, self.cohort)
        if self.pool is None or not self.is_pooled:
            return PersonNetworks(own.maps, own, None)
        if index is None and scan.scaled.missing.any():  # a fitted scan has every voxel
            pooler = pooling.Pooler(self.pool, guide, ~scan.scaled.missing)
        else:
            pooler = self._pooler
        maps, own_share = pooler.pooled(own.maps, own.noise)
        return PersonNetworks(maps, own, own_share)

    def for_new_scans(self, asked: MapsChoice, whose: str) -> "NetworkModel":
        """Return the model for scans that were not in the fit, which errors call ``whose``.

        Unless they are told otherwise, they are pooled if the fit's maps of that kind were.
        """
        maps = chosen_maps(asked, beside=self.maps) or self.way.way_for_new_scans or self.maps
        way, was_pooled = way_to(maps), self.is_pooled and self.pool and self.pool.maps == maps
        is_pooled = bool(was_pooled if asked.pool is None else asked.pool)
        if is_pooled:
            require_poolable(maps)
            pooling.require_pool(self.pool, maps, whose)
        way.check_for_new_scans(self.cohort, whose)
        guide, cohort = self.guide, self.cohort
        if not way.needs_solver:  # it has no free components
            guide, cohort = guide._replace(maps=guide.referenced), None
        return NetworkModel(
            maps=maps, guide=guide, cohort=cohort, pool=self.pool, is_pooled=is_pooled
        )

    def for_workers(self) -> "NetworkModel":
        """Return the model without the solver's runs, which are large and need not pickle."""
        return dataclasses.replace(self, training=None)
