"""What `fit` and `fit_runs` return: NumPy arrays, in the coordinates of the data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from civa_jax.errors import InputError, SolverError
from civa_jax.metrics import match_components, pairwise_cross_joint_isi
from civa_jax.moments import Moments
from civa_jax.shell.alignment import component_signs, reference_order
from civa_jax.shell.arguments import Subjects
from civa_jax.shell.preparation import data_shape
from civa_jax.solvers.base import Status
from civa_jax.solvers.driver import Solution
from civa_jax.validation import finite_array


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """One run.

    Attributes:
        method: The term's name.
        seed: The seed of the start.
        demixing: W, (K, N, N); ``demixing[k] @ x[k]`` are sources of unit variance.
        status: How the run ended.
        n_iter: Iterations done.
        cost: The final objective, for the whitened data.
        iva_cost: The IVA cost's share of it.
        cost_history: (n_iter,): the objective at the start of each iteration; the shrunk one
            while `QuasiNewton` is easing.
        gradient_norm: The length of the longest row of the final gradient.
        similarities: ε, (K, M): each referenced component's correlation with its reference.
        covariances: Σ, (N, K, K): each component's correlations between subjects, shrunk if the
            moments were.
    """

    method: str
    seed: int
    demixing: np.ndarray
    status: Status
    n_iter: int
    cost: float
    iva_cost: float
    cost_history: np.ndarray
    gradient_norm: float
    similarities: np.ndarray
    covariances: np.ndarray

    @property
    def converged(self) -> bool:
        """Whether the solver's stopping rule was met."""
        return self.status == Status.CONVERGED

    @property
    def failed(self) -> bool:
        """Whether the numbers stopped being finite. The arrays of such a run are NaN."""
        return self.status == Status.FAILED

    @property
    def mixing(self) -> np.ndarray:
        """A, (K, N, N): the inverse of `demixing`."""
        return np.linalg.inv(self.demixing)

    def sources(self, x: Subjects) -> np.ndarray:
        """Return the (K, N, V) sources of ``x``, with zero mean."""
        shape = data_shape(x)
        if shape[:2] != self.demixing.shape[:2]:
            raise InputError(f"x has shape {shape}; the fit was of {self.demixing.shape[:2]}.")
        sources = np.empty(shape, self.demixing.dtype)
        for index, demixing in enumerate(self.demixing):
            subject = finite_array(f"x[{index}]", x[index], "(N, V)")
            sources[index] = demixing @ (subject - subject.mean(axis=1, keepdims=True))
        return sources

    def __repr__(self) -> str:
        return (
            f"Result({self.method}, {self.status.name.lower()} after {self.n_iter} iterations, "
            f"cost={self.cost:.4f}, gradient_norm={self.gradient_norm:.2g})"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs(Sequence[Result]):
    """Many runs of one method; ``runs[i]`` is a `Result`.

    A consistency figure is NaN where it does not exist: for a failed run, or with no second run
    to compare with.

    Attributes:
        results: The runs, in the order of their seeds.
        pairwise_cross_joint_isi: (runs, runs).
        cross_joint_isi: (runs,): each run's mean against the others. Lower is more consistent.
        stability: (N,): for each component of the best run, its absolute correlation with its
            match in another run, averaged over subjects and runs. 1 is fully stable.
    """

    results: tuple[Result, ...]
    pairwise_cross_joint_isi: np.ndarray
    cross_joint_isi: np.ndarray
    stability: np.ndarray

    @property
    def best_index(self) -> int:
        """The most consistent run among those that did not fail."""
        if self.failed.all():
            raise SolverError(f"Every run of {self[0].method} failed, so there is no best one.")
        return _most_consistent(self.cross_joint_isi, self.failed)

    @property
    def best(self) -> Result:
        """The run at `best_index`."""
        return self.results[self.best_index]

    @property
    def demixing(self) -> np.ndarray:
        """(runs, K, N, N)."""
        return np.stack([run.demixing for run in self])

    @property
    def converged(self) -> np.ndarray:
        """(runs,)."""
        return np.array([run.converged for run in self])

    @property
    def failed(self) -> np.ndarray:
        """(runs,)."""
        return np.array([run.failed for run in self])

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def __repr__(self) -> str:
        return (
            f"Runs({self[0].method}, {len(self)} runs, {self.converged.sum()} converged, "
            f"{self.failed.sum()} failed)"
        )


def _most_consistent(cross_joint_isi: np.ndarray, failed: np.ndarray) -> int:
    return int(np.argmin(np.where(failed, np.inf, np.nan_to_num(cross_joint_isi))))


def make_result(
    solution: Solution, moments: Moments, *, method: str, seed: int, reorder: bool
) -> Result:
    """Order and sign a NumPy solution, and take it to the coordinates of the data."""
    status, n_iter = Status(int(solution.state.status)), int(solution.state.n_iter)
    white, covariances = np.asarray(solution.state.demixing), np.asarray(solution.covariances)
    reference, whitening = np.asarray(moments.reference), np.asarray(moments.whitening)
    if status == Status.FAILED:
        white, covariances = np.full_like(white, np.nan), np.full_like(covariances, np.nan)
    elif reorder and moments.n_references:
        order = reference_order(reference @ white.mT)
        white, covariances = white[:, order], covariances[order]
    own = (reference * white[:, : moments.n_references]).sum(axis=-1)
    demixing = white @ whitening
    if status != Status.FAILED:
        signs = component_signs(own, covariances, np.linalg.inv(demixing))
        demixing = demixing * signs[:, :, None]
        covariances = covariances * signs.T[:, :, None] * signs.T[:, None, :]
    return Result(
        method=method,
        seed=seed,
        demixing=demixing.astype(white.dtype),
        status=status,
        n_iter=n_iter,
        cost=float(solution.cost),
        iva_cost=float(solution.iva_cost),
        cost_history=np.array(solution.cost_history[:n_iter]),
        gradient_norm=float(solution.gradient_norm),
        similarities=np.abs(own).astype(white.dtype),
        covariances=covariances.astype(white.dtype),
    )


def make_runs(results: Sequence[Result], moments: Moments) -> Runs:
    """Measure the consistency of the runs that did not fail."""
    failed = np.array([result.failed for result in results])
    usable = np.flatnonzero(~failed)
    pairwise = np.full((len(results), len(results)), np.nan)
    means, stability = np.full(len(results), np.nan), np.full(moments.n_components, np.nan)
    if len(usable) > 1:
        colouring = np.linalg.inv(np.asarray(moments.whitening, float))
        white = {index: results[index].demixing @ colouring for index in usable.tolist()}
        among_usable = pairwise_cross_joint_isi(list(white.values()))
        pairwise[np.ix_(usable, usable)] = among_usable
        means[usable] = among_usable.sum(axis=1) / (len(usable) - 1)
        best = white.pop(_most_consistent(means, failed))
        overlaps = [np.abs(best @ other.mT).mean(axis=0) for other in white.values()]
        matched = [each[np.arange(len(each)), match_components(each)] for each in overlaps]
        stability = np.minimum(np.mean(matched, axis=0), 1)
    return Runs(
        results=tuple(results),
        pairwise_cross_joint_isi=pairwise,
        cross_joint_isi=means,
        stability=stability,
    )
