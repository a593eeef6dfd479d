"""The paper's maps: the solver's demixing matrix times the scan's principal components."""

from civa_jax.series.backreconstruction import back_reconstruct
from civa_jax.series.joining import FixedCohort, require_solvable, solve_new_scan
from civa_jax.series.maps.base import OwnNetworks, SolvedScan, WayToMaps
from civa_jax.series.refinement import Guide
from civa_jax.series.scans import OpenScan


class Paper(WayToMaps):
    """A new scan is solved against the cohort, which needs a fit of low rank."""

    is_solvers_own = True
    reads_scan_again = False
    way_for_new_scans = "refined"

    def of_solved(self, scan: OpenScan, guide: Guide, solved: SolvedScan) -> OwnNetworks:
        """Back-reconstruct."""
        reduction = scan.reduction(len(guide.maps))
        networks = back_reconstruct(reduction, solved.demixing, dtype=guide.maps.dtype)
        return OwnNetworks(*networks, solved.demixing, solved.similarities)

    def check_for_new_scans(self, cohort: FixedCohort | None, whose: str) -> None:
        """Refuse a fit that keeps no cohort to solve against."""
        require_solvable(cohort, whose, is_guided=False)

    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Solve the scan with the cohort held fixed, and back-reconstruct."""
        assert cohort is not None
        reduction = scan.reduction(len(guide.maps))
        demixing = solve_new_scan(reduction, guide, cohort, scan.name)
        return OwnNetworks(*back_reconstruct(reduction, demixing), demixing)

    def in_methods(self, is_applied: bool) -> str:
        """Add nothing to the paper's method, unless the scans are new."""
        if is_applied:
            return "Each new scan was reduced likewise, and solved with that cohort held fixed."
        return ""


WAY = Paper()
