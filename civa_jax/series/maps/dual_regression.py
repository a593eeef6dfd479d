"""Dual regression: each volume on the references, and then each voxel on those time courses."""

import numpy as np

from civa_jax._support.validation import constant_rows
from civa_jax.errors import InputError
from civa_jax.series.joining import FixedCohort
from civa_jax.series.maps.base import OwnNetworks, WayToMaps
from civa_jax.series.refinement import Guide
from civa_jax.series.scaling import Scaled
from civa_jax.series.scans import OpenScan
from civa_jax.series.segments import Segment

# The parcels of an atlas add up to a constant, so its centred maps lack a dimension. Stored in
# float32 they lack it only nearly. An eigenvalue below this share of the largest counts as 0.
_SINGULAR = 1e-10


def _coefficients(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Regress rows on rows, and return the (regressors, targets) coefficients of least norm."""
    overlaps = regressors @ regressors.T
    return np.linalg.pinv(overlaps, _SINGULAR, hermitian=True) @ (regressors @ targets.T)


def _both_steps(values: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (M, V) standardised maps and (volumes, M) time courses, of centred values."""
    timecourses = _coefficients(references, values)
    maps = _coefficients(timecourses, values.T)
    return maps / np.sqrt((maps**2).mean(axis=1, keepdims=True)), timecourses.T


def _where_scan_has_data(references: np.ndarray, scan: OpenScan) -> np.ndarray:
    """Return the references centred on the voxels that the scan has, and 0 in the others."""
    if not (missing := scan.scaled.missing).any():
        return references
    if (lost := np.flatnonzero(constant_rows(references[:, ~missing]))).size:
        raise InputError(
            f"{scan.name} has no data where reference {lost[0] + 1} (counting from 1) varies, so "
            "dual regression cannot find that network. Leave the scan out, or take refined maps."
        )
    return np.where(missing, 0, references - references[:, ~missing].mean(axis=1, keepdims=True))


class DualRegression(WayToMaps):
    """A scan's networks depend on the references alone, and on no other scan."""

    needs_solver = False
    can_pool = True
    citations = (
        "Nickerson LD, Smith SM, Öngür D, Beckmann CF (2017). Using dual regression to investigate "
        "network shape and amplitude in functional connectivity analyses. Frontiers in "
        "Neuroscience 11:115.",
    )

    def of_new(self, scan: OpenScan, guide: Guide, cohort: FixedCohort | None) -> OwnNetworks:
        """Do the two regressions, on the volumes and the voxels that the scan has."""
        scaled, count = scan.scaled, len(guide.references)
        if scaled.spectrum.rank < count:
            raise InputError(
                f"{scan.name} has rank {scaled.spectrum.rank} after centring and denoising, and "
                f"dual regression on {count} references needs {count}. Leave it out, or take "
                "refined maps."
            )
        maps, timecourses = _both_steps(scaled.values, _where_scan_has_data(guide.references, scan))
        return OwnNetworks(maps, scaled.on_all_volumes(timecourses))

    def of_half(self, scan: Scaled, guide: Guide, half: Segment) -> np.ndarray:
        """Do the two regressions on those volumes."""
        values = half.basis.T @ scan.values[half.volumes]
        return _both_steps(values, guide.references)[0]

    def in_methods(self, is_applied: bool) -> str:
        """Describe dual regression."""
        return (
            "Each scan's networks are from dual regression (Nickerson et al., 2017): its volumes "
            "were regressed on the references for the time courses, and its data on those time "
            "courses for the maps, which were then given unit variance."
        )


WAY = DualRegression()
