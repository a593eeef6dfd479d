"""Scoring demixing matrices against a simulation, without going back to its voxels."""

from typing import NamedTuple

import numpy as np

from civa_jax._support.notes import warn_caller
from civa_jax._support.validation import finite_array
from civa_jax.core.interference import bound_for_one_sample
from civa_jax.core.metrics import isi_of_gains
from civa_jax.core.simulation import Simulation
from civa_jax.errors import InputError
from civa_jax.metrics import NUMPY, match_components


class Truth(NamedTuple):
    """What the scores need of a simulation.

    Attributes:
        mixing: (K, N, N).
        covariances: (K, N, N): among each subject's sources.
        bound: The mean of IVA-G's bound over the pairs of sources, if their Σ is known.
    """

    mixing: np.ndarray
    covariances: np.ndarray
    bound: float | None

    @classmethod
    def of(cls, simulation: object) -> "Truth":
        """Take it from a `Simulation`."""
        if not isinstance(simulation, Simulation):
            raise InputError(
                f"The truth is a {type(simulation).__name__}; it must be a civa_jax.Simulation, as "
                "from simulate_hybrid. For simulated scans, use compare_methods."
            )
        sources = finite_array("The simulation's sources", simulation.sources, "(K, N, V)")
        mixing = finite_array("The simulation's mixing", simulation.mixing, "(K, N, N)")
        if mixing.shape != (wanted := (*sources.shape[:2], sources.shape[1])):
            raise InputError(f"The simulation's mixing has shape {mixing.shape}, not {wanted}.")
        bound = None
        if simulation.covariances is not None:
            of_pairs = bound_for_one_sample(np.asarray(simulation.covariances, float), NUMPY)
            bound = _mean_off_diagonal(of_pairs) / sources.shape[2]
        return cls(mixing, np.stack([np.cov(each, bias=True) for each in sources]), bound)

    def gains(self, demixing: np.ndarray) -> np.ndarray:
        """Return G = W A, which takes the true sources to the estimated ones."""
        if demixing.shape != self.mixing.shape:
            raise InputError(
                f"The truth has mixing matrices of shape {self.mixing.shape}, but the fit has "
                f"{demixing.shape}. Give the simulation that was fitted."
            )
        return demixing @ self.mixing

    def scores(self, demixing: np.ndarray, n_references: int) -> dict[str, float]:
        """Return the paper's scores, and the leak beside any bound; NaN for a failed run.

        The similarity factor is over the referenced components, in their order. Without references
        it is over all, once they are matched to the truth, as they always are for the leak.
        """
        gains = self.gains(demixing)
        variances = np.vecdot(gains @ self.covariances, gains)
        if not 0.5 < np.median(variances) < 2 and np.isfinite(gains).all():
            warn_caller(
                "The fit does not give the truth's data unit variance, so the scores may mean "
                "nothing. See that the truth is the simulation that was fitted."
            )
        scores = {"joint_isi": float(isi_of_gains(np.abs(gains).mean(axis=0)))}
        # From here on, true and estimated sources have unit variance.
        spreads = np.sqrt(np.linalg.diagonal(self.covariances))
        correlations = self.covariances / (spreads[:, :, None] * spreads[:, None])
        gains = gains * spreads[:, None] / np.sqrt(variances)[:, :, None]
        matched = gains[:, match_components(np.nan_to_num(np.abs(gains).mean(axis=0).T))]
        with_truth = np.vecdot(gains if n_references else matched, correlations)
        scores["similarity_factor"] = float(
            np.sqrt(np.mean(with_truth[:, : n_references or None] ** 2))
        )
        if self.bound is not None:
            scores["interference"] = _mean_off_diagonal((matched**2).mean(axis=0))
            scores["interference_bound"] = self.bound
        return scores


def _mean_off_diagonal(matrix: np.ndarray) -> float:
    return float(matrix[~np.eye(len(matrix), dtype=bool)].mean())
