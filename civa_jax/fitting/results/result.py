"""What `fit` returns: NumPy arrays, in the coordinates of the data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from civa_jax._support import archive, display
from civa_jax._support.validation import finite_array
from civa_jax.core.algebra.low_rank import LowRankCovariances
from civa_jax.core.interference import bound_for_one_sample
from civa_jax.core.solvers.base import Status
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import Subjects
from civa_jax.fitting.data.density_voxels import needs_mention
from civa_jax.fitting.data.views import count_of
from civa_jax.fitting.results.covariances import MadeWhenRead
from civa_jax.metrics import NUMPY


class Ending(NamedTuple):
    """What it takes to go on from a result.

    Attributes:
        signs: (K, N): by which the solver's rows were turned.
        held: (N,): the components whose signs the term depends on, or a regressor has set.
        step: The sweep's η and last objective; None after another solver.
        rules: A hash of the parameters and references that the term's state followed.
        heeded: (K, M): the references of nonzero weight; None stands for all.
        lost: Not read, since `Result.concerns` names them. Older files and pickles hold it.
    """

    signs: np.ndarray
    held: np.ndarray
    step: tuple[float, float] | None
    rules: str = ""
    heeded: np.ndarray | None = None
    lost: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(archive.Saving):
    """One run.

    Attributes:
        method: The term's name.
        seed: The seed of the start.
        demixing: W, (K, N, N); ``demixing[k] @ x[k]`` are sources of unit variance. After
            ``n_components`` it acts on the principal components, and `filters` on the features.
        status: How the run ended.
        stopped_by: The rule that ended a converged run: "change" for the sweep's, "gradient",
            "settled" for `QuasiNewton`'s ``settle``, or "own" for your solver's. Otherwise "".
        free_settled: Whether the components without a reference had stopped moving too. None if
            there are none, or the run did not converge.
        n_iter: Iterations done.
        cost: The final objective, for the whitened data.
        iva_cost: The IVA cost's share of it.
        cost_history: (n_iter,): the objective at the start of each iteration; the shrunk one
            while `QuasiNewton` is easing.
        gradient_norm: The length of the longest row of the final gradient.
        similarities: ε, (K, M): each referenced component's correlation with its reference; NaN
            where a subject lacks it.
        covariances: Σ, (N, K, K): each component's correlations between subjects, shrunk if the
            moments were. After moments of low rank it is made anew each time that it is read.
        settings: The term's parameters that are numbers or short arrays.
        density: The name of the sources' density.
        concerns: What is doubtful though the run ended, in a few words each.
        history: What ``record`` gave after each iteration, by name: (n_iter, ...). It is of the
            solver's own order and signs.
        term_state: The term's last state, or None. That of a thresholded method has the (K, M)
            fields ``rho``, ``mu``, ``alpha``, ``relaxing`` and ``scheme``.
        violation: The most by which a hard constraint is broken, in its own units; 0 without any.
        multipliers: Each hard constraint's, by its name: what the objective would gain by a unit
            of slack. They are of the solver's own order and signs.
        n_voxels: V. Like the next two, it is None in results from before release 0.4.0.
        means: Each data set's mean over the fitted samples; None after a fit of ready moments.
        axes: Each data set's (features, N) principal axes, if ``n_components`` reduced any.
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
    covariances: np.ndarray = MadeWhenRead("covariances")  # type: ignore[assignment]  # noqa: RUF009
    settings: dict[str, PyTree] = dataclasses.field(default_factory=dict)
    density: str = "gaussian"
    stopped_by: str = ""
    free_settled: bool | None = None
    concerns: tuple[str, ...] = ()
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    term_state: PyTree = None
    violation: float = 0.0
    multipliers: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    n_voxels: int | None = None
    means: Sequence[np.ndarray] | np.ndarray | None = None
    axes: Sequence[np.ndarray] | None = None
    _ending: Ending | None = None

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        vars(self).update(
            {"settings": {}, "history": {}, "multipliers": {}} | state
        )  # old pickles lack these

    @property
    def label(self) -> str:
        """The method with its settings, and a density or rank that is not the paper's."""
        words = [f"{name}={display.brief(value)}" for name, value in self.settings.items()]
        if needs_mention(self.method, self.density):
            words.append(self.density)
        if self.rank:
            words.append(f"rank {self.rank}")
        if not words:
            return self.method
        pattern = "{} with {}" if " " in self.method else "{}({})"
        return pattern.format(self.method, ", ".join(words))

    @property
    def factored_covariances(self) -> LowRankCovariances | None:
        """Σ as a diagonal and loadings, after moments of low rank; else None."""
        kept = vars(self)["covariances"]
        return kept if isinstance(kept, LowRankCovariances) else None

    @property
    def rank(self) -> int | None:
        """That of the moments, or None if they were full."""
        kept = self.factored_covariances
        return None if kept is None else kept.loadings.shape[-1]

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

    @property
    def _heeded(self) -> np.ndarray:
        """(K, M): the references of nonzero weight."""
        heeded = self._ending and self._ending.heeded
        return np.ones(self.similarities.shape, bool) if heeded is None else heeded

    @property
    def filters(self) -> list[np.ndarray]:
        """For each data set, the (N, features) weights that turn its features into sources."""
        if self.axes is None:
            return list(self.demixing)
        return [rows @ axes.T for rows, axes in zip(self.demixing, self.axes, strict=True)]

    @property
    def patterns(self) -> list[np.ndarray]:
        """For each data set, (features, N): how strongly each source shows in each feature."""
        if self.axes is None:
            return list(self.mixing)
        return [axes @ columns for columns, axes in zip(self.mixing, self.axes, strict=True)]

    @property
    def interference(self) -> np.ndarray:
        """(N, N): the least mean squared leak of source m into source n that IVA-G can have.

        It is the Cramér–Rao bound of `pure.interference_bound`, at this run's Σ. References and
        a density know more than Σ does, and can do better. Each reading computes it, in N²K³ steps.
        """
        if self.n_voxels is None:
            raise InputError(
                "This result is from before release 0.4.0, and lacks the number of voxels. Use "
                "civa_jax.pure.interference_bound(result.covariances, n_voxels)."
            )
        if self.failed:
            return np.full(self.demixing.shape[1:], np.nan)
        return bound_for_one_sample(self.covariances.astype(float), NUMPY) / self.n_voxels

    def _unmixed(self, x: Subjects, means: Sequence[np.ndarray] | np.ndarray | None) -> np.ndarray:
        """Return the sources of each data set less its ``means``, or else less its own."""
        filters = self.filters
        if (count := count_of(x)) != len(filters):
            raise InputError(f"x has {count} data sets; the fit was of {len(filters)}.")
        sources = None
        for index, weights in enumerate(filters):
            view = finite_array(f"x[{index}]", x[index], "(features, samples)")
            if sources is None:
                sources = np.empty((count, len(weights), view.shape[1]), self.demixing.dtype)
            if view.shape != (wanted := (weights.shape[1], sources.shape[2])):
                raise InputError(
                    f"x[{index}] has shape {view.shape}; the fit was of {wanted[0]} features "
                    f"there, so beside x[0] it must be {wanted}."
                )
            mean = view.mean(axis=1) if means is None else means[index]
            sources[index] = weights @ (view - mean[:, None])
        assert sources is not None
        return sources

    def sources(self, x: Subjects) -> np.ndarray:
        """Return the (K, N, V) sources of ``x``, with zero mean. New samples need `transform`."""
        return self._unmixed(x, None)

    def transform(self, x: Subjects, means: ArrayLike | None = None) -> np.ndarray:
        """Return the (K, N, samples) sources of new samples. None depends on those beside it.

        Args:
            x: A (features, samples) array for each data set, as the fit got them.
            means: (K, N): those of the fitted samples. Only a fit of ready moments needs them.
        """
        if means is None and self.means is None:
            raise InputError(
                "This result does not know the means of the fitted samples, since moments do not "
                "hold them. Give means=fitted_x.mean(axis=-1), or fit the data themselves."
            )
        if means is None:
            return self._unmixed(x, self.means)
        given = finite_array("means", means, "(K, N)")
        if self.axes is not None or given.shape != self.demixing.shape[:2]:
            raise InputError(
                f"means has shape {given.shape}. It is for a fit of ready moments, and must then "
                f"be (K, N) = {self.demixing.shape[:2]}."
            )
        return self._unmixed(x, given)

    def _outcome(self) -> str:
        if self.stopped_by != "settled":
            return self.status.name.lower()
        return "settled but for the free components" if self.free_settled is False else "settled"

    def _row(self) -> dict[str, object]:
        row: dict[str, object] = {
            "seed": self.seed,
            "status": self._outcome(),
            "iterations": self.n_iter,
        }
        row |= {"cost": f"{self.cost:.4f}", "gradient norm": f"{self.gradient_norm:.2g}"}
        if self.multipliers:
            row["violation"] = f"{self.violation:.2g}"
        if np.isfinite(self.similarities).any():
            row["mean similarity"] = f"{np.nanmean(self.similarities):.3f}"
        return row | ({"concerns": "; ".join(self.concerns)} if self.concerns else {})

    def _repr_html_(self) -> str:
        sizes = "{} subjects, {} components".format(*self.demixing.shape)
        return display.table(f"{self.label}: {sizes}", [self._row()])

    def __repr__(self) -> str:
        violation = f", violation={self.violation:.2g}" if self.multipliers else ""
        return (
            f"Result({self.label}, {self._outcome()} after {self.n_iter} iterations, "
            f"cost={self.cost:.4f}, gradient_norm={self.gradient_norm:.2g}{violation})"
        )
