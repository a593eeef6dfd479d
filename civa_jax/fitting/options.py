"""Turning the arguments of a fit into a term, a solver, moments and starts."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from civa_jax._support import sharding
from civa_jax._support.arguments import PathLike, Rank, positive_number
from civa_jax._support.validation import finite_array
from civa_jax.core import choices
from civa_jax.core.moments import AnyMoments, LowRankMoments, bulk_of, with_bulk
from civa_jax.core.shared_maps import checked_rank
from civa_jax.core.solvers.base import Solver
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.core.solvers.moving_state import is_fixed
from civa_jax.core.solvers.starts import mcca_start, random_start, reference_start
from civa_jax.core.terms.base import Term, hard_constraints, is_hard
from civa_jax.core.terms.density import Density
from civa_jax.core.terms.temporal import is_temporal
from civa_jax.core.terms.thresholded import follows_references
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import RecordLike, SolverLike, StartLike
from civa_jax.fitting.data import factors
from civa_jax.fitting.data.density_voxels import IVA_L_SOS, density_of, iva_l_sos
from civa_jax.fitting.data.rank_choice import Footprint, choose_rank

METHODS: dict[str, Callable[..., Term]] = choices.METHODS | {IVA_L_SOS: iva_l_sos}
SOLVERS = choices.SOLVERS
STARTS = {
    "random": jax.jit(random_start, static_argnums=2),
    "references": jax.jit(reference_start, static_argnums=2),
    "mcca": jax.jit(mcca_start, static_argnums=2),
}


class Options(TypedDict, total=False):
    """The keyword options that `fit` and its relatives share; `fit` describes them."""

    n_components: int | None
    solver: SolverLike
    density: Density | None
    record: RecordLike
    tol: float | None
    dtype: DTypeLike
    shrinkage: float | None
    rank: Rank | None
    devices: Sequence[jax.Device] | None
    cache: PathLike | None
    progress: bool


def is_named(init: object, name: str) -> bool:
    """Tell whether a start, which may be an array, is the one of this name."""
    return isinstance(init, str) and init == name


def default_solver(term: Term, density: Density | None, init: StartLike) -> str:
    """Return the paper's sweep, unless a density, a hard constraint or a regressor slows it.

    It is slow too on the nearly noiseless data for which one starts from multiset CCA.
    """
    is_slow = (
        density_of(term, density) is not None
        or any(is_hard(part) or is_temporal(part) for part in term.parts)
        or is_named(init, "mcca")
    )
    return "quasi-newton" if is_slow and is_fixed(term) else "sweep"


def _refuse_traced(name: str, tree: PyTree) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        raise InputError(
            f"{name} is being traced by JAX, but a fit returns NumPy arrays. Under jit, vmap and "
            "grad, use civa_jax.pure.solve."
        )


def resolve_method(method: object) -> Term:
    """Accept a method's name, a term, or a plain function of the estimate."""
    term = choices.as_term(method, METHODS)
    _refuse_traced(f"A parameter of {term.name}", term)
    for factor, part, _ in hard_constraints(term, None):
        if np.any(np.less(factor, 0)):
            raise InputError(
                f"The constraint {part.name} has a negative factor. Negate its function."
            )
    return sharding.new_views(term)


def _with_tol(solver: Any, tol: float) -> Solver:
    if "tol" in getattr(solver, "_fields", ()):
        return solver._replace(tol=tol)
    if "tol" in getattr(solver, "__dataclass_fields__", ()):
        return dataclasses.replace(solver, tol=tol)
    raise InputError(
        f"tol replaces a solver's field of that name, and {type(solver).__name__} has none. Leave "
        "tol out, or make the solver a NamedTuple or a dataclass with that field."
    )


def resolve_solver(given: object, tol: float | None, term: Term) -> Solver:
    """Accept a solver's name, a solver, or an optax optimiser."""
    solver = choices.as_solver(given)
    if tol is not None:
        solver = _with_tol(solver, 0.0 if tol == 0 else positive_number("tol", tol))
    hooks_of(solver).check_term(term)
    return solver


def solver_for_start(solver: Solver, init: StartLike, moments: AnyMoments) -> Solver:
    """Return the solver as it runs from this start."""
    if not is_named(init, "references"):
        return solver
    return hooks_of(solver).for_reference_start(moments.n_components - moments.n_references)


def require_references(terms: Sequence[Term], n_references: int) -> None:
    """Refuse a method of the paper that would have nothing to constrain."""
    for each in (part for whole in terms for part in whole.parts):
        if not n_references and follows_references(each):
            raise InputError(
                f"{each.name} needs references, (M, V). Pass them, or use method='iva-g'."
            )


def checked_moments(moments: AnyMoments, references: object) -> AnyMoments:
    """Check ready moments, and bring their small arrays to the host."""
    if references is not None:
        raise InputError("x is a Moments, which holds its references; give them to prepare().")
    _refuse_traced("x", moments)
    whitening = finite_array("x.whitening", moments.whitening, "(K, N, N)")
    reference = np.asarray(moments.reference, float)
    n_subjects, size, _ = whitening.shape
    bulk, name = bulk_of(moments), moments._fields[0]
    layout = "(K, N, P)" if moments.rank else "(K, K, N, N)"
    each = (size, moments.rank) if moments.rank else (n_subjects, size, size)
    if (
        bulk.shape[1:] != each
        or len(bulk) < n_subjects
        or reference.shape[::2] != (n_subjects, size)
        or not np.isfinite(reference).all()
    ):
        raise InputError(
            f"x.{name} {bulk.shape}, x.reference {reference.shape} and x.whitening "
            f"{whitening.shape} must be finite, and {layout}, "
            "(K, M, N) and (K, N, N). Make them with prepare()."
        )
    return moments._replace(reference=reference, whitening=whitening)


def at_rank(moments: AnyMoments, rank: Rank | None, mesh: Mesh | None = None) -> AnyMoments:
    """Return ready moments at the rank that is asked for, or that they need on a mesh's devices."""
    shape = moments.n_subjects, moments.n_components, int(moments.n_voxels)
    if isinstance(moments, LowRankMoments):
        if rank is not None and checked_rank(rank, *shape) not in ("auto", moments.rank):
            raise InputError(
                f"rank is {rank!r}, but x holds moments of rank {moments.rank}. Leave rank out, "
                "or give it to prepare()."
            )
        return moments
    spread_over = sharding.devices_of(mesh)
    footprint = Footprint.of(shape, bulk_of(moments).dtype, spread_over)._replace(on_host=0)
    chosen = choose_rank(rank, shape, float(moments.shrinkage), footprint).announced()
    return moments if chosen == "full" else factors.lowered(moments, chosen)


def place_moments(
    moments: AnyMoments, dtype: np.dtype, mesh: Mesh | None, shard: bool
) -> AnyMoments:
    """Put the moments on their devices once, for all runs to share."""
    bulk = bulk_of(moments)
    if shard and mesh is not None and sharding.mesh_of(bulk) is None:
        bulk = sharding.split_whole(bulk, moments.n_subjects, mesh)
    placed = with_bulk(moments, bulk)._replace(
        reference=np.asarray(moments.reference, dtype),
        whitening=np.asarray(moments.whitening, dtype),
        n_voxels=np.asarray(moments.n_voxels, np.int64),
        shrinkage=np.asarray(moments.shrinkage, dtype),
    )
    return sharding.replicate(placed, mesh)
