"""What `fit_runs` and `fit_grid` return."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from civa_jax._support import archive, display
from civa_jax.core import consistency
from civa_jax.core.moments import AnyMoments
from civa_jax.core.simulation import Simulation
from civa_jax.errors import SolverError
from civa_jax.fitting.results import tables
from civa_jax.fitting.results.result import Ending as Ending  # where older pickles look
from civa_jax.fitting.results.result import Result
from civa_jax.metrics import NUMPY
from civa_jax.simulation.truth import Truth

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Runs(Sequence[Result], archive.Saving):
    """Many runs of one method; ``runs[i]`` is a `Result`.

    A consistency figure is NaN where it does not exist: for a failed run, or with no second run
    to compare with.

    Attributes:
        results: The runs, in the order of their seeds.
        pairwise_cross_joint_isi: (runs, runs).
        cross_joint_isi: (runs,): each run's mean against the others. Lower is more consistent.
        stability: (N,): for each component of the best run, its absolute correlation with its
            match in another run, averaged over subjects and runs. 1 is fully stable.
        subject_stability: (K, N): the same for each subject.
        quality_index: (N,): ICASSO's I_q, as `pure.Consistency` defines it. Runs that were stored
            before release 0.4.0 have None for these two.
    """

    results: tuple[Result, ...]
    pairwise_cross_joint_isi: np.ndarray
    cross_joint_isi: np.ndarray
    stability: np.ndarray
    subject_stability: np.ndarray | None = None
    quality_index: np.ndarray | None = None

    @property
    def best_index(self) -> int:
        """The most consistent run among those that did not fail."""
        if self.failed.all():
            raise SolverError(f"Every run of {self[0].method} failed, so there is no best one.")
        return int(consistency.lowest_usable(self.cross_joint_isi, self.failed, NUMPY))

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

    @property
    def settings(self) -> dict[str, PyTree]:
        """The term's parameters that are numbers or short arrays."""
        return self.results[0].settings

    def _tidy_rows(self, truth: Truth | None) -> list[tables.Row]:
        best = None if self.failed.all() else self.best_index
        return [
            tables.run_row(run, float(self.cross_joint_isi[index]), index == best, truth)
            for index, run in enumerate(self.results)
        ]

    def to_frame(self, truth: Simulation | None = None) -> "pd.DataFrame":
        """Return a pandas table with a row for each run, scored against any ``truth``."""
        return RunsGrid([self]).to_frame(truth)

    def _row(self) -> dict[str, object]:
        row: dict[str, object] = {
            "method": self[0].label,
            "converged": f"{self.converged.sum()} of {len(self)}",
        }
        if not self.failed.all():
            best = self.best._row()
            row |= {
                key: best[key] for key in ("cost", "mean similarity", "concerns") if key in best
            }
        if np.isfinite(self.stability).all():
            row["cross-joint-ISI"] = f"{np.nanmean(self.cross_joint_isi):.3g}"
        return row

    def _repr_html_(self) -> str:
        pairs = zip(self.results, self.cross_joint_isi, strict=True)
        rows = [
            run._row() | {"cross-joint-ISI": isi} if np.isfinite(isi) else run._row()
            for run, isi in pairs
        ]
        best = "" if self.failed.all() else f"; the best has the seed {self.best.seed}"
        ended = f"{self.converged.sum()} of {len(self)} runs converged"
        return display.table(f"{self[0].label}: {ended}{best}", rows)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def __repr__(self) -> str:
        return (
            f"Runs({self[0].label}, {len(self)} runs, {self.converged.sum()} converged, "
            f"{self.failed.sum()} failed)"
        )


class RunsGrid(list[Runs], archive.Saving):
    """What `fit_grid` returns: a list with the `Runs` of each method."""

    def to_frame(self, truth: Simulation | None = None) -> "pd.DataFrame":
        """Return a pandas table with a row for each run, scored against any ``truth``.

        The terms' numbers come first, so that `civa_jax.plots.plot_scores` draws against them.
        """
        known = None if truth is None else Truth.of(truth)
        rows = [runs._tidy_rows(known) for runs in self]
        return tables.with_methods([runs[0] for runs in self], rows)

    def _repr_html_(self) -> str:
        return display.table(
            f"{len(self)} settings, each with its best run", [runs._row() for runs in self]
        )


Grid = RunsGrid  # the name in the pickles of releases up to 0.3.0


def make_runs(results: Sequence[Result], moments: AnyMoments) -> Runs:
    """Measure the consistency of the runs that did not fail."""
    if len(results) == 1:
        unknown = np.full((moments.n_subjects, moments.n_components), np.nan)
        return Runs(
            results=tuple(results),
            pairwise_cross_joint_isi=np.full((1, 1), np.nan),
            cross_joint_isi=np.full(1, np.nan),
            stability=unknown[0].copy(),
            subject_stability=unknown,
            quality_index=unknown[0].copy(),
        )
    colouring = np.linalg.inv(np.asarray(moments.whitening, float))
    white = np.stack([result.demixing for result in results]) @ colouring
    figures = consistency.measure(white, NUMPY)._asdict()
    del figures["best_index"]  # `Runs` works it out
    return Runs(results=tuple(results), **figures)
