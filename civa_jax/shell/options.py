"""Turning the arguments of a fit into a term, a solver, moments and starts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import jax
import numpy as np
import optax
from numpy.typing import DTypeLike

from civa_jax.errors import InputError
from civa_jax.moments import Moments
from civa_jax.shell import sharding
from civa_jax.shell.arguments import PathLike, RecordLike, SolverLike
from civa_jax.shell.voxels import IVA_L_SOS, density_of, iva_l_sos
from civa_jax.solvers.base import Solver
from civa_jax.solvers.optax_solver import OptaxSolver
from civa_jax.solvers.quasi_newton import QuasiNewton
from civa_jax.solvers.starts import random_start, reference_start
from civa_jax.solvers.sweep import Sweep
from civa_jax.terms.base import Term, term
from civa_jax.terms.density import Density
from civa_jax.terms.threshold_free import is_unconstrained, iva_g, tf_civa
from civa_jax.terms.thresholded import ar_civa, civa_fixed, pt_civa
from civa_jax.validation import finite_array, one_of, positive_number

METHODS: dict[str, Callable[..., Term]] = {
    "iva-g": iva_g,
    "civa-fixed": civa_fixed,
    "pt-civa": pt_civa,
    "ar-civa": ar_civa,
    "tf-civa": tf_civa,
    IVA_L_SOS: iva_l_sos,
}
SOLVERS: dict[str, Callable[[], Solver]] = {"sweep": Sweep, "quasi-newton": QuasiNewton}
STARTS = {"random": jax.jit(random_start), "references": jax.jit(reference_start)}
_EASING = 0.5


class Options(TypedDict, total=False):
    """The keyword options that `fit` and its relatives share; `fit` describes them."""

    solver: SolverLike
    density: Density | None
    record: RecordLike
    tol: float | None
    dtype: DTypeLike
    shrinkage: float | None
    devices: Sequence[jax.Device] | None
    cache: PathLike | None
    progress: bool


def checked_options(options: Options) -> Options:
    """Refuse a keyword that is no option."""
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(
            f"Unknown option {', '.join(unknown)}. The options are "
            f"{', '.join(Options.__annotations__)}; a method's own parameters go in its term, as "
            "in method=civa_jax.tf_civa(lam=100)."
        )
    return options


def default_solver(terms: Sequence[Term], density: Any) -> str:
    """Return the paper's sweep, unless a density makes each of its many iterations costly."""
    with_density = all(density_of(each, density) is not None for each in terms)
    return "quasi-newton" if with_density and not any(t.has_state for t in terms) else "sweep"


def _refuse_traced(name: str, tree: Any) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"{name} is being traced by JAX, but a fit returns NumPy arrays. Under jit, vmap and "
            "grad, use civa_jax.pure.solve."
        )


def resolve_method(method: Any) -> Term:
    """Accept a method's name, a term, or a plain function of the estimate."""
    if isinstance(method, Term):
        _refuse_traced(f"A parameter of {method.name}", method)
        return sharding.afresh(method)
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
    if not isinstance(solver, QuasiNewton) or (solver.easing, solver.settle) != (None, None):
        return solver
    from_references = isinstance(init, str) and init == "references"
    if from_references and moments.n_components - moments.n_references > 1:
        return dataclasses.replace(solver, easing=_EASING)
    return solver


def require_references(terms: Sequence[Term], n_references: int) -> None:
    """Refuse a method of the paper that would have nothing to constrain."""
    for each in (part for whole in terms for part in whole.parts):
        if not n_references and each.name in METHODS and not is_unconstrained(each):
            raise InputError(
                f"{each.name} needs references, (M, V). Pass them, or use method='iva-g'."
            )


def checked_moments(moments: Moments, references: Any) -> Moments:
    """Check ready moments, and bring their small arrays to the host."""
    if references is not None:
        raise InputError("x is a Moments, which holds its references; give them to prepare().")
    _refuse_traced("x", moments)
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
