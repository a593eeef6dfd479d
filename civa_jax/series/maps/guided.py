"""Guided maps: the solver's own, from the components of `series.guided_reduction`."""

import numpy as np

from civa_jax.series import refinement
from civa_jax.series.backreconstruction import ScanNetworks, back_reconstruct
from civa_jax.series.guided_reduction import Leads, ridge_for
from civa_jax.series.joining import FixedCohort, require_solvable, solve_new_scan
from civa_jax.series.maps.base import OwnNetworks, SolvedScan, WayToMaps
from civa_jax.series.refinement import Guide
from civa_jax.series.scaling import Scaled
from civa_jax.series.scans import OpenScan
from civa_jax.series.segments import Segment, projected


def _finished(
    solved: ScanNetworks, demixing: np.ndarray, scan: Scaled, guide: Guide
) -> OwnNetworks:
    """Give the maps unit variance, and the referenced ones refinement's time courses."""
    spreads = np.sqrt(np.vecdot(solved.maps, solved.maps) / solved.maps.shape[1])
    maps, timecourses = solved.maps / spreads[:, None], solved.timecourses * spreads
    count = len(guide.references)
    timecourses[:, :count] = refinement.timecourses_of(scan, maps[:count], guide.references)
    return OwnNetworks(maps, timecourses, demixing / spreads[:, None])


class Guided(WayToMaps):
    """A new scan is reduced likewise and solved against the cohort, which needs a low rank."""

    is_guided = True
    is_solvers_own = True
    can_pool = True
    # The mean of noisy scans' projections keeps more noise than that of principal components.
    template_weight = 0.75
    label = "guided"

    def of_solved(self, scan: OpenScan, guide: Guide, solved: SolvedScan) -> OwnNetworks:
        """Back-reconstruct."""
        reduction = scan.reduction(len(guide.maps), solved.leads)
        networks = back_reconstruct(reduction, solved.demixing, dtype=guide.maps.dtype)
        return _finished(networks, solved.demixing, scan.scaled, guide)

    def check_for_new_scans(self, cohort: FixedCohort | None, whose: str) -> None:
        """Refuse a fit that keeps no guided cohort to solve against."""
        require_solvable(cohort, whose, is_guided=True)

    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Solve the scan with the cohort held fixed, and back-reconstruct."""
        assert cohort is not None
        reduction = scan.reduction(len(guide.maps), Leads.of(guide.references))
        return _finished(*solve_new_scan(reduction, guide, cohort, scan.name), scan.scaled, guide)

    def of_half(self, scan: Scaled, guide: Guide, half: Segment) -> np.ndarray:
        """Project the references under the reduction's ridge, as a strong pull would."""
        ridge = ridge_for(np.linalg.eigvalsh(half.covariance))
        return projected(scan, half, guide.references, ridge)

    def in_methods(self, is_applied: bool) -> str:
        """Describe the reduction."""
        new = " Each new scan was reduced likewise, and solved with that cohort held fixed."
        return (
            "The guided reduction is civa-jax's own and not part of the method of Vu et al. "
            "(2024): it whitens a scan under a ridge, and keeps the directions of the references' "
            "projections. The maps are the solver's own, and their time courses are a 2:1 mean of "
            "spatial regressions on the references and on the subject's thresholded maps."
        ) + (new if is_applied else "")


WAY = Guided()
