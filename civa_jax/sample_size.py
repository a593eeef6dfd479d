"""The warning for too few voxels. docs/scale.md has the measurements behind the numbers."""

import warnings

import numpy as np

from civa_jax.errors import SampleSizeWarning

# K·N over the effective number of voxels, from which estimates degrade.
CROWDED = 1.0
RECOMMENDED_SHRINKAGE = 0.1


def voxels_per_sample(one: np.ndarray, neighbour: np.ndarray) -> float:
    """Return how many voxels along one axis count as one independent sample.

    Both arguments are white (N, pairs) data at neighbouring voxels. The roughest direction in
    them stands for the noise, whose autocorrelation is taken to be Gaussian.
    """
    if one.shape[1] <= len(one):
        return 1.0
    lagged = one @ neighbour.T / one.shape[1]
    roughest = np.clip(np.linalg.eigvalsh((lagged + lagged.T) / 2)[0], 0, 0.999)
    return float(1 + 2 * (roughest ** (2 * np.arange(1, 200) ** 2)).sum())


def warn_if_crowded(
    n_subjects: int, n_components: int, n_voxels: int, effective_voxels: float, shrinkage: float
) -> None:
    """Warn where K·N is too near the number of independent voxels, unless shrinkage is on."""
    size = n_subjects * n_components
    if shrinkage > 0 or size < CROWDED * effective_voxels:
        return
    smooth = f" (about {effective_voxels:,.0f} independent ones, given their smoothness)"
    warnings.warn(
        f"K·N = {size:,} is large for V = {n_voxels:,} voxels"
        f"{smooth if effective_voxels < 0.9 * n_voxels else ''}, so the estimates may fit noise"
        f"{' and the cost has no lower bound' if size >= n_voxels else ''}. Use a shrinkage of "
        f"{RECOMMENDED_SHRINKAGE} (shrinkage= or --shrinkage), fewer components or more voxels.",
        SampleSizeWarning,
        stacklevel=3,
    )
