"""Sources that follow IVA-G's own model, so that its error can be set beside its bound."""

import jax
import numpy as np

from civa_jax._support.arguments import LARGEST_SEED, whole_number
from civa_jax._support.precision import precise
from civa_jax.core import simulation
from civa_jax.core.simulation import USUAL_VOXELS, Simulation


def simulate_gaussian(
    *,
    n_subjects: int = 5,
    n_components: int = 4,
    n_voxels: int = USUAL_VOXELS,
    difficulty: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Simulate Gaussian sources whose covariances between subjects are random, and mix them.

    Component n has ``Σ_n = (1 - difficulty) C_n + difficulty C``. Each C is the correlation matrix
    of K random vectors in 2K dimensions. There are no references.

    Args:
        n_subjects: K.
        n_components: N.
        n_voxels: V.
        difficulty: From 0, where the covariances are unrelated, to 1, where they are all the same
            and no method can separate the sources.
        seed: The same seed gives the same data.

    Example:
        >>> simulate_gaussian(n_subjects=3, n_components=2, n_voxels=100).covariances.shape
        (2, 3, 3)
    """
    with precise():
        drawn = simulation.simulate_gaussian(
            jax.random.key(whole_number("seed", seed, 0, LARGEST_SEED)),
            n_subjects=n_subjects,
            n_components=n_components,
            n_voxels=n_voxels,
            difficulty=difficulty,
        )
        return jax.tree.map(np.array, drawn)
