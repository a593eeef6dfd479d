"""Refined maps: the cohort's guide, projected on each whole scan by `series.refinement`."""

import numpy as np

from civa_jax.series import refinement
from civa_jax.series.joining import FixedCohort
from civa_jax.series.maps.base import OwnNetworks, SolvedScan, WayToMaps
from civa_jax.series.refinement import Guide
from civa_jax.series.scaling import Scaled
from civa_jax.series.scans import OpenScan
from civa_jax.series.segments import Segment


class Refined(WayToMaps):
    """Fitted and new scans get the same referenced networks. Only their free ones differ."""

    can_pool = True
    label = "refined"

    def of_solved(self, scan: OpenScan, guide: Guide, solved: SolvedScan) -> OwnNetworks:
        """Refine the referenced components, and keep the free ones as they were solved."""
        reduction = scan.reduction(len(guide.maps))
        return OwnNetworks(*refinement.refined(reduction, solved.demixing, scan.scaled, guide))

    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Refine all components from the guide."""
        return OwnNetworks(*refinement.applied(scan.scaled, guide, scan.name))

    def referenced_maps(
        self, scan: OpenScan, guide: Guide, solved: SolvedScan | None
    ) -> np.ndarray:
        """Project the guide, and leave out the time courses."""
        return refinement.own_maps(scan.scaled, guide.referenced)

    def of_half(self, scan: Scaled, guide: Guide, half: Segment) -> np.ndarray:
        """Project the references. The guide has some of the scan's noise, which would repeat."""
        return refinement.own_maps(scan, guide.references, half)

    def in_methods(self, is_applied: bool) -> str:
        """Describe refinement."""
        return (
            "The referenced components were refined in each whole scan, by a step that is "
            "civa-jax's own and not part of the method of Vu et al. (2024): maps are two "
            "successive ridge projections of a guide made of the fit's mean maps and the "
            "references, and time courses are a 2:1 mean of spatial regressions on the references "
            "and on the subject's thresholded maps."
        )


WAY = Refined()
