"""Guided maps: the solver's own, from the components of `series.guided_reduction`."""

import numpy as np

from civa_jax.series.backreconstruction import back_reconstruct
from civa_jax.series.guided_reduction import GuidedReduction, Leads
from civa_jax.series.joining import FixedCohort, require_solvable, solve_new_scan
from civa_jax.series.maps.base import OwnNetworks, SolvedScan, WayToMaps, WholeAndHalves
from civa_jax.series.refinement import Guide, timecourses_of
from civa_jax.series.scans import OpenScan

# Maps that correlate this well with their references' projections take the time courses of those,
# which then agree with their own at 0.9999.
_AS_PROJECTED = 0.995


def _of_unit_variance(demixing: np.ndarray, reduced: GuidedReduction) -> np.ndarray:
    """Scale a demixing matrix so that its maps have unit variance."""
    return demixing / np.sqrt(np.vecdot(demixing @ reduced.covariance, demixing))[:, None]


def _networks(
    scan: OpenScan, reduced: GuidedReduction, demixing: np.ndarray, guide: Guide
) -> OwnNetworks:
    """Back-reconstruct, and give the referenced maps refinement's time courses.

    The scan is read again only if the method has moved a map away from its projection.
    """
    demixing, count = _of_unit_variance(demixing, reduced), len(guide.references)
    maps, timecourses = back_reconstruct(reduced.reduction, demixing, dtype=guide.maps.dtype)
    likeness = np.vecdot(demixing[:count] @ reduced.covariance, reduced.projections)
    if likeness.min() >= _AS_PROJECTED:
        timecourses[:, :count] = reduced.timecourses
    else:
        timecourses[:, :count] = timecourses_of(scan.scaled, maps[:count], guide.references)
    return OwnNetworks(maps, timecourses, demixing, noise=reduced.noise)


class Guided(WayToMaps):
    """A new scan is reduced likewise and solved against the cohort, which needs a low rank."""

    is_guided = True
    is_solvers_own = True
    reads_scan_again = False
    can_pool = True
    # The mean of noisy scans' projections keeps more noise than that of principal components.
    template_weight = 0.75
    label = "guided"

    def of_solved(self, scan: OpenScan, guide: Guide, solved: SolvedScan) -> OwnNetworks:
        """Back-reconstruct."""
        assert solved.leads is not None
        reduced = scan.guided_reduction(len(guide.maps), solved.leads)
        return _networks(scan, reduced, solved.demixing, guide)

    def check_for_new_scans(self, cohort: FixedCohort | None, whose: str) -> None:
        """Refuse a fit that keeps no guided cohort to solve against."""
        require_solvable(cohort, whose, is_guided=True)

    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Solve the scan with the cohort held fixed, and back-reconstruct."""
        assert cohort is not None
        reduced = scan.guided_reduction(len(guide.maps), Leads.of(guide.references))
        demixing = solve_new_scan(reduced.reduction, guide, cohort, scan.name)
        return _networks(scan, reduced, demixing, guide)

    def whole_and_halves(
        self, scan: OpenScan, guide: Guide, solved: SolvedScan | None
    ) -> WholeAndHalves | None:
        """Mix the components, and take the halves that were made beside them."""
        assert solved is not None
        assert solved.leads is not None
        if not (halves := scan.guided_halves(solved.leads)):
            return None
        reduced = scan.guided_reduction(len(guide.maps), solved.leads)
        demixing = _of_unit_variance(solved.demixing, reduced)[: len(guide.references)]
        return WholeAndHalves(demixing.astype(guide.maps.dtype) @ reduced.components, halves)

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
