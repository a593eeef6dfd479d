"""Solving one new scan against a cohort that stays as it is, for the solver's own maps.

With moments of low rank, a scan meets the others only through the shared maps and their summary.
"""

import inspect
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from civa_jax._support.notes import warn_caller
from civa_jax._support.precision import precise
from civa_jax.core.algebra.low_rank import summary_of
from civa_jax.core.choices import METHODS
from civa_jax.core.moments import LowRankMoments
from civa_jax.core.solvers import driver
from civa_jax.core.solvers.base import Status
from civa_jax.core.solvers.quasi_newton import QuasiNewton
from civa_jax.core.solvers.sweep import Sweep
from civa_jax.core.terms.base import Term
from civa_jax.errors import ConvergenceWarning, InputError
from civa_jax.fitting.results.result import Result
from civa_jax.fitting.tracing.stamps import is_users
from civa_jax.series.pca import Reduction
from civa_jax.series.refinement import Guide

_MOST_ITERATIONS = 1000
# The start is near the end, so the sweep must not take its long first steps.
_SWEEP = Sweep(step_size=0.1)
_solve = jax.jit(driver.solve, static_argnums=4)
_compiling = threading.Lock()


class FixedCohort(NamedTuple):
    """What a new scan is solved against.

    Attributes:
        basis: (P, V): white data's products with these, over V, are their F.
        summary: (N, P, P): the cohort's `cohort_summary`.
        shrinkage: δ.
        method: A built-in method's name, or "" if the fit cannot be repeated for one scan.
        parameters: The method's.
        is_guided: Whether the scans had the guided reduction.
    """

    basis: np.ndarray
    summary: np.ndarray
    shrinkage: float
    method: str
    parameters: dict[str, Any]
    is_guided: bool = False

    @classmethod
    def of(
        cls, result: Result, term: Term, basis: np.ndarray, shrinkage: float, is_guided: bool
    ) -> "FixedCohort":
        """Return the cohort of a fit of low rank."""
        accepted = inspect.signature(METHODS.get(term.name, lambda: None)).parameters
        parameters = {
            k: np.asarray(v, float)
            for k, v in term.params.items()
            if k in accepted and not callable(v)
        }
        is_plain = term.name in METHODS and not is_users(term) and result.density == "gaussian"
        is_plain &= all(value.ndim < 2 for value in parameters.values())
        kept: Any = jax.tree.map(lambda part: part.astype(float), result.factored_covariances)
        method = (
            (term.name, {k: v.tolist() for k, v in parameters.items()}) if is_plain else ("", {})
        )
        return cls(basis.astype(np.float32), summary_of(kept), float(shrinkage), *method, is_guided)


Cohort = FixedCohort  # the name in the pickles of release 0.3.0


def require_solvable(cohort: FixedCohort | None, whose: str, *, is_guided: bool) -> None:
    """Refuse a fit against which no new scan can be solved, after this kind of reduction."""
    if cohort is None:
        raise InputError(
            f"Unrefined maps of new people need a fit of low rank, and {whose} is none. Fit again "
            "with rank='auto' or --rank auto, or take refined maps."
        )
    if cohort.is_guided != is_guided:
        fitted, asked = ("guided", "paper") if cohort.is_guided else ("paper", "guided")
        raise InputError(
            f"New people cannot get {asked} maps from {whose}, whose scans were reduced in the "
            f"other way. Take {fitted} or refined maps."
        )
    if not cohort.method:
        raise InputError(
            f"{whose} was fitted with a term or a density that a result does not keep, with a "
            "task, or with weights for each subject, so a new scan cannot be solved alike. Take "
            "refined maps (maps='refined' or --maps refined), or fit everyone together."
        )


def solve_new_scan(
    reduction: Reduction, guide: Guide, cohort: FixedCohort, name: str
) -> np.ndarray:
    """Return a new scan's demixing matrix. Errors call it ``name``."""
    white, size = reduction.components.astype(float), len(guide.maps)
    if len(white) < size:
        raise InputError(
            f"{name} has rank {len(white)} after centring and denoising, too low to be solved for "
            f"{size} components. Leave it out, or take refined maps."
        )
    n_voxels = white.shape[1]
    reference, factor, guided = (
        maps @ white.T / n_voxels for maps in (guide.references, cohort.basis, guide.maps)
    )
    alone = factor.T[None], reference[None], np.eye(size)[None]
    moments = LowRankMoments(*alone, n_voxels, cohort.shrinkage, cohort.summary.view())
    left, _, right = np.linalg.svd(guided)
    term = METHODS[cohort.method](**cohort.parameters)
    solver = _SWEEP if term.has_state else QuasiNewton()
    with precise():
        with _compiling:  # the call returns once the program is compiled and started
            state = _solve((left @ right)[None], moments, term, solver, _MOST_ITERATIONS).state
        demixing, status = np.asarray(state.demixing[0]), Status(int(state.status))
    if status == Status.FAILED:
        raise InputError(f"{name} could not be solved. Leave it out, or take refined maps.")
    if status != Status.CONVERGED:
        warn_caller(f"{name}: the solver did not converge for this scan.", ConvergenceWarning)
    guided[: len(reference)] = reference
    return demixing * np.where(np.vecdot(demixing, guided) < 0, -1, 1)[:, None]
