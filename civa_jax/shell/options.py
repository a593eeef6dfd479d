"""Turning the arguments of a fit into a term, a solver, moments and starts."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax

from civa_jax.errors import InputError
from civa_jax.moments import Moments
from civa_jax.shell import sharding
from civa_jax.solvers.base import Solver
from civa_jax.solvers.optax_solver import OptaxSolver
from civa_jax.solvers.quasi_newton import QuasiNewton
from civa_jax.solvers.starts import random_start, reference_start
from civa_jax.solvers.sweep import Sweep
from civa_jax.terms.base import Term, term
from civa_jax.terms.threshold_free import iva_g, tf_civa
from civa_jax.terms.thresholded import ar_civa, civa_fixed, pt_civa
from civa_jax.validation import finite_array, one_of, positive_number

METHODS: dict[str, Callable[..., Term]] = {
    "iva-g": iva_g,
    "civa-fixed": civa_fixed,
    "pt-civa": pt_civa,
    "ar-civa": ar_civa,
    "tf-civa": tf_civa,
}
SOLVERS: dict[str, Callable[[], Solver]] = {"sweep": Sweep, "quasi-newton": QuasiNewton}
STARTS = {"random": jax.jit(random_start), "references": jax.jit(reference_start)}
_EASING = 0.5


def resolve_method(method: Any) -> Term:
    """Accept a method's name, a term, or a plain function of the estimate."""
    if isinstance(method, Term):
        return method
    if method in list(METHODS.values()):
        return method()
    return term(method) if callable(method) else METHODS[one_of("method", method, METHODS)]()


def resolve_solver(solver: Any, tol: float | None, terms: Sequence[Term]) -> Solver:
    """Accept a solver's name, a solver, or an optax optimiser."""
    if isinstance(solver, optax.GradientTransformation):
        solver = OptaxSolver(solver)
    elif not isinstance(solver, Solver) or isinstance(solver, type):
        solver = SOLVERS[one_of("solver", solver, SOLVERS)]()
    if tol is not None:
        solver = dataclasses.replace(solver, tol=0.0 if tol == 0 else positive_number("tol", tol))
    if isinstance(solver, QuasiNewton):
        for each in terms:
            solver.require_fixed_objective(each)
    return solver


def with_default_easing(solver: Solver, init: Any, moments: Moments) -> Solver:
    """Ease a quasi-Newton run from the references, if they leave components free to turn."""
    if not isinstance(solver, QuasiNewton) or solver.easing is not None:
        return solver
    from_references = isinstance(init, str) and init == "references"
    if from_references and moments.n_components - moments.n_references > 1:
        return dataclasses.replace(solver, easing=_EASING)
    return solver


def require_references(terms: Sequence[Term], n_references: int) -> None:
    """Refuse a method of the paper that would have nothing to constrain."""
    for each in (part for whole in terms for part in whole.parts):
        if not n_references and each.name in METHODS and each.name != "iva-g":
            raise InputError(
                f"{each.name} needs references, (M, V). Pass them, or use method='iva-g'."
            )


def checked_moments(moments: Moments, references: Any) -> Moments:
    """Check ready moments, and bring their small arrays to the host."""
    if references is not None:
        raise InputError("x is a Moments, which holds its references; give them to prepare().")
    whitening = finite_array("x.whitening", moments.whitening, "(K, N, N)")
    reference = np.asarray(moments.reference, float)
    n_subjects, size, _ = whitening.shape
    if (
        moments.cross.shape[1:] != (n_subjects, size, size)
        or moments.cross.shape[0] < n_subjects
        or reference.shape[::2] != (n_subjects, size)
        or not np.isfinite(reference).all()
    ):
        raise InputError(
            f"x.cross {moments.cross.shape}, x.reference {reference.shape} and x.whitening "
            f"{whitening.shape} must be finite, and (K, K, N, N), (K, M, N) and (K, N, N). "
            "Make them with prepare()."
        )
    return moments._replace(reference=reference, whitening=whitening)


def place_moments(moments: Moments, dtype: np.dtype, mesh: Any, shard: bool) -> Moments:
    """Put the moments on their devices once, for all runs to share."""
    cross = moments.cross
    if shard and sharding.mesh_of(cross) is None:
        rows = sharding.local_subjects(moments.n_subjects, mesh)
        local = np.asarray(cross)[rows.start : rows.stop]
        if len(local) < len(rows):
            local = np.pad(local, [(0, len(rows) - len(local))] + [(0, 0)] * 3)
        cross = sharding.split_by_subject(local, mesh)
    placed = Moments(
        cross=cross,
        reference=np.asarray(moments.reference, dtype),
        whitening=np.asarray(moments.whitening, dtype),
        n_voxels=np.asarray(moments.n_voxels, np.int64),
        shrinkage=np.asarray(moments.shrinkage, dtype),
    )
    return sharding.replicate(placed, mesh)


def checked_init(init: Any, n_runs: int, shape: tuple[int, int], n_references: int) -> Any:
    """Return the name of a start, or the given starts as (runs, K, N, N)."""
    if init is None or isinstance(init, str):
        name = one_of("init", "random" if init is None else init, STARTS)
        if name == "references" and not n_references:
            raise InputError("init='references' needs references. Pass them, or leave init out.")
        return name
    one_run = (*shape, shape[1])
    each_its_own = np.asarray(init, dtype=object).ndim == 4 if isinstance(init, list) else False
    layout = "(runs, K, N, N)" if each_its_own or getattr(init, "ndim", 3) == 4 else "(K, N, N)"
    given = finite_array("init", init, layout)
    if given.shape not in (one_run, (n_runs, *one_run)):
        many = f" or {(n_runs, *one_run)}" if n_runs > 1 else ""
        raise InputError(f"init has shape {given.shape}; it must be (K, N, N) = {one_run}{many}.")
    return np.broadcast_to(given, (n_runs, *one_run))


def make_starts(
    init: Any, seeds: Sequence[int], moments: Moments, placed: Moments
) -> list[Callable[[], np.ndarray]]:
    """Return, for each run, a function that gives its start in whitened coordinates."""
    if isinstance(init, str):

        @functools.lru_cache(maxsize=16)
        def draw(seed: int) -> np.ndarray:
            start = STARTS[init](jax.random.key(seed), placed)
            return np.asarray(start if start.is_fully_addressable else _gathered(start))

        return [functools.partial(draw, seed) for seed in seeds]
    white = init @ np.linalg.inv(moments.whitening)
    white /= np.maximum(np.abs(white).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    dtype = placed.whitening.dtype
    spectra = np.linalg.svd(white, compute_uv=False)
    limit = 1e-12 if dtype == np.float64 else 1e-6
    for run, subject in np.argwhere(spectra[..., -1] <= limit * spectra[..., 0])[:1]:
        raise InputError(
            f"init is singular for subject {subject}{f' of run {run}' if len(seeds) > 1 else ''}: "
            "its rows are linearly dependent. Give invertible matrices, or leave init out."
        )
    return [functools.partial(np.asarray, start, dtype) for start in white]


def _gathered(array: jax.Array) -> jax.Array:
    everywhere = jax.NamedSharding(sharding.mesh_of(array), jax.P())  # type: ignore[arg-type]
    return jax.jit(lambda value: value, out_shardings=everywhere)(array)
