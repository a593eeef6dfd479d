"""The paper's hybrid simulator: known sources around real or simulated reference maps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from civa_jax._support import validation as check
from civa_jax._support.arguments import whole_number
from civa_jax.core.simulation import (
    N_BUMPS,
    PAPER_MU0,
    PAPER_MU1,
    USUAL_COMPONENTS,
    USUAL_VOXELS,
    HybridModel,
    Simulation,
    bumpy_maps,
    first_of,
)
from civa_jax.errors import InputError


def simulate_references(n_references: int, n_voxels: int, *, seed: int = 0) -> np.ndarray:
    """Return (M, V) simulated maps: a few bumps each along the voxel axis, standardised."""
    shape = (
        whole_number("n_references", n_references, 1),
        whole_number("n_voxels", n_voxels, 2),
    )
    rng = np.random.default_rng([whole_number("seed", seed, 0), 0])
    noise = rng.standard_normal(shape)
    orders = [rng.permutation(n_references) for _ in range(N_BUMPS)]
    return check.standardised(bumpy_maps(noise, orders, np))


class Model(NamedTuple):
    """The settings of the hybrid model, which `simulate_hybrid` describes."""

    phi: ArrayLike | None = None
    mu0: float = PAPER_MU0
    mu1: float = PAPER_MU1
    printed_form: bool = False
    smoothing: float = 0.0


_PAPER = Model()


class HybridSubjects(Sequence[np.ndarray]):
    """Subjects of the hybrid model, each drawn when it is asked for."""

    def __init__(
        self, references: np.ndarray, n_subjects: int, model: Model = _PAPER, seed: int = 0
    ) -> None:
        phi, mu0, mu1, printed_form, smoothing = model
        size = len(references)
        weights = HybridModel.checked(size, phi, mu0, mu1, printed_form)
        if not 0 <= smoothing < np.inf:
            raise InputError(f"smoothing is {smoothing}; give a width in voxels, or 0 for none.")
        self.references, self._seed, self._smoothing = references, seed, smoothing
        rng = np.random.default_rng([whole_number("seed", seed, 0), 1])
        self._common = weights.common(references, self._noise(rng, 1), self._noise(rng, size), np)
        self._own_scale = weights.own_scale(np)
        self.mixing = rng.standard_normal((whole_number("n_subjects", n_subjects, 1), size, size))

    def _noise(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        noise = rng.standard_normal((n_rows, self.references.shape[1]))
        if self._smoothing:
            sigma = self._smoothing / np.sqrt(8 * np.log(2))
            return check.standardised(gaussian_filter1d(noise, sigma, mode="wrap"))
        return noise

    def sources(self, subject: int) -> np.ndarray:
        """Return one subject's (N, V) sources."""
        rng = np.random.default_rng([self._seed, 2, subject])
        return self._common + self._own_scale * self._noise(rng, len(self._common))

    def __len__(self) -> int:
        return len(self.mixing)

    def __getitem__(self, subject: Any) -> Any:
        return self.mixing[subject] @ self.sources(subject)


def simulate_hybrid(
    references: ArrayLike | None = None,
    *,
    n_subjects: int = 20,
    n_components: int | None = None,
    n_voxels: int | None = None,
    phi: ArrayLike | None = None,
    mu0: float = _PAPER.mu0,
    mu1: float = _PAPER.mu1,
    printed_form: bool = False,
    smoothing: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Simulate sources ``S_n = √(1 - φ_n) r_n + √φ_n Z_n`` and mix them by Gaussian matrices.

    Args:
        references: (N, V) maps; simulated ones by default.
        n_subjects: K.
        n_components: N: the first so many references. All of them, or 20, by default.
        n_voxels: V: the first so many voxels. All of them, or 10,000, by default.
        phi: φ, each component's share of noise; evenly from 0.3 to 0.9 by default.
        mu0: The correlation of the noise between components.
        mu1: The correlation of the noise between subjects, within a component.
        printed_form: Use ``√(1 - φ²) r + φ Z``, as the paper prints it. Only the default form
            gives the covariances that the paper reports.
        smoothing: The FWHM, in voxels, of a Gaussian filter on the noise along the voxel axis.
        seed: The same seed gives the same data.

    Example:
        >>> simulate_hybrid(n_subjects=3, n_components=4, n_voxels=100).x.shape
        (3, 4, 100)
    """
    if references is None:
        count = USUAL_COMPONENTS if n_components is None else n_components
        references = simulate_references(count, n_voxels or USUAL_VOXELS, seed=seed)
    maps = first_of(check.finite_array("references", references, "(N, V)"), n_components, n_voxels)
    model = Model(phi, mu0, mu1, printed_form, smoothing)
    subjects = HybridSubjects(check.checked_references(maps, *maps.shape), n_subjects, model, seed)
    sources = np.empty((n_subjects, *maps.shape))
    for subject in range(n_subjects):
        sources[subject] = subjects.sources(subject)
    return Simulation(subjects.mixing @ sources, subjects.references, sources, subjects.mixing)
