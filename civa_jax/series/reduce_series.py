"""The first half of `fit_series` on its own, so that any tool for (K, N, V) data serves scans."""

import dataclasses
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from civa_jax._support.threads import cached_without_lock
from civa_jax._support.validation import finite_array
from civa_jax.core.moments import AnyMoments
from civa_jax.core.timing import with_timecourses
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import Subjects
from civa_jax.fitting.data.ridge import ArrayWithRidge
from civa_jax.fitting.results.result import Result
from civa_jax.series.backreconstruction import map_spreads, mean_of_maps, with_positive_peaks
from civa_jax.series.fit_series import Networks, stacked
from civa_jax.series.pipeline import model_of, reduce_scans
from civa_jax.series.pool_training import with_pool
from civa_jax.series.reducing import ReducedCohort, moments_of
from civa_jax.series.scans import ReducedScans
from civa_jax.series.series_call import CONVENTIONS, SeriesCall
from civa_jax.series.solving import Unmixing

_OF_THE_SOLVER = (
    "runs",
    "seed",
    "solver",
    "init",
    "max_iter",
    "tol",
    "settle",
    "density",
    "record",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedSeries:
    """What `reduce_series` returns.

    Attributes:
        moments: Those that `fit_series` would solve. They know the volumes, so a term can read
            time courses.
        references: As they were given, on the `used` voxels; None without any.
        used: Marks the series' voxels that vary in every one. `x` has only these.
    """

    moments: AnyMoments
    references: np.ndarray | None
    used: np.ndarray
    _call: SeriesCall
    _cohort: ReducedCohort

    @property
    def _reduced(self) -> ReducedScans:
        return self._cohort.components

    @cached_without_lock
    def x(self) -> np.ndarray:
        """(K, N, voxels) in float32, with zero mean: the components that a demixing matrix mixes.

        Principal ones are white. Guided ones are whitened only softly, and this very array tells
        `prepare` and the fits so. They would whiten a copy or a slice of it fully.
        """
        components = np.stack([self._reduced[index] for index in range(len(self._reduced))])
        ridge = self._reduced.ridge
        return components if ridge is None else ArrayWithRidge.of(components, ridge)

    def networks(self, solution: Result | ArrayLike) -> Networks:
        """Return the maps and time courses that `fit_series` would make of a solution.

        They are refined or pooled if the options of `reduce_series` say so, and lie on all of the
        series' voxels. The series are read again, so they must not have changed.

        Args:
            solution: The `Result` of a fit to `x` or `moments`. Or (K, N, N) demixing matrices,
                as from `civa_jax.pure`; their rows are then signed by the references.
        """
        scans, references, settings, execution, _ = self._call
        unmixing = self._unmixing(solution)
        model = model_of(unmixing, self._reduced, references, settings, CONVENTIONS)
        if settings.pool:
            model = with_pool(model, self._cohort, execution)
        people = (model.networks(scans.open(info), info.place) for info in scans.infos)
        return Networks(**stacked(people, len(scans.infos), self.used)._asdict())

    def _checked(self, solution: Result | ArrayLike) -> np.ndarray:
        given = solution.demixing if isinstance(solution, Result) else solution
        demixing = finite_array("solution", given, "(K, N, N)")
        if demixing.shape != (wanted := self.moments.whitening.shape):
            raise InputError(
                f"solution has shape {demixing.shape}, and these data need {wanted}. Give the "
                "result of a fit to their x or moments."
            )
        if (singular := np.flatnonzero(np.linalg.matrix_rank(demixing) < wanted[1])).size:
            raise InputError(f"solution[{singular[0]}] is singular. Give a run that has converged.")
        return demixing

    def _unmixing(self, solution: Result | ArrayLike) -> Unmixing:
        demixing, ridge = self._checked(solution), self._reduced.ridge
        demixing = demixing / np.linalg.norm(demixing, axis=-1, keepdims=True)
        if ridge is not None:
            demixing /= map_spreads(demixing, ridge)[:, :, None]
        reference, count = np.asarray(self.moments.reference), self.moments.n_references
        correlations = np.vecdot(demixing[:, :count], reference)
        if isinstance(solution, Result):
            changes: dict[str, Any] = {"demixing": demixing, "similarities": np.abs(correlations)}
            result = Result(**vars(solution) | changes)
            return Unmixing.of(*with_positive_peaks(result, mean_of_maps(demixing, self._reduced)))
        demixing[:, :count] *= np.where(correlations < 0, -1, 1)[:, :, None]
        mean_maps = mean_of_maps(demixing, self._reduced)
        return Unmixing(
            demixing, np.abs(correlations), np.asarray(reference.any(axis=-1)), mean_maps
        )

    def __repr__(self) -> str:
        kind = "principal" if self._reduced.leads is None else "guided"
        n_subjects, size, n_voxels = self._reduced.sizes
        return (
            f"ReducedSeries({n_subjects} subjects, {size} {kind} components, {n_voxels:,} voxels)"
        )


def reduce_series(
    series: Subjects,
    references: ArrayLike | None = None,
    n_components: int | Literal["auto"] | None = None,
    **options: Any,
) -> ReducedSeries:
    """Scale and reduce scans as `fit_series` does, and stop before the solver.

    Give the result's ``moments``, or its ``x`` and ``references``, to `fit`, `fit_grid`,
    `fit_resamples`, `lambda_path` or `civa_jax.pure`. Its ``networks`` leads back to the scans.

    Args:
        series: As for `fit_series`.
        references: Likewise.
        n_components: Likewise.
        **options: Those of `fit_series` that are not the solver's, such as ``preset``, ``maps``,
            ``pool`` and ``rank``. A ``method`` counts only for its references in time.

    Example:
        >>> from civa_jax import fit, preset_term, simulate_scans
        >>> data = simulate_scans(n_subjects=5, n_volumes=60, voxel_size=12)
        >>> reduced = reduce_series(data.series, data.references, preset="guided")
        >>> result = fit(reduced.moments, method=preset_term("guided"), init="references",
        ...              solver="quasi-newton")
        >>> reduced, reduced.networks(result)
        (ReducedSeries(5 subjects, 8 guided components, 788 voxels), Networks(5 subjects, ...))
    """
    if misplaced := [name for name in _OF_THE_SOLVER if options.get(name) is not None]:
        raise InputError(
            f"reduce_series runs no solver, so it takes no {', '.join(misplaced)}. Give that to "
            "the fit of its moments."
        )
    call = SeriesCall.checked("series", series, references, n_components, options)
    scans, checked, settings, execution, used = call
    if not settings.has_solver:
        raise InputError(
            f"maps={settings.maps!r} needs no solver, and so no reduction. Use fit_series for them."
        )
    cohort = reduce_scans(scans, checked, settings, execution)
    reduced = cohort.components
    assert cohort.rank is not None
    moments, _ = moments_of(cohort, checked, settings, execution, cohort.rank)
    return ReducedSeries(
        moments=with_timecourses(moments, [*map(reduced.dewhitening, range(len(reduced)))]),
        references=checked.given,
        used=used,
        _call=call,
        _cohort=cohort,
    )
