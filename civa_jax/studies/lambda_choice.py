"""Choosing λ, or any other number of a term, without ground truth."""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike

from civa_jax._support.arguments import whole_number
from civa_jax._support.precision import precise
from civa_jax._support.validation import finite_array, subjects_references
from civa_jax.core.cost import iva_cost
from civa_jax.core.moments import AnyMoments
from civa_jax.core.solvers.moving_state import is_fixed
from civa_jax.core.terms.base import Term, term_value
from civa_jax.core.terms.lagrangian import OWN_PARAMETERS
from civa_jax.core.terms.threshold_free import tf_civa
from civa_jax.errors import InputError, SolverError, TermError
from civa_jax.fitting.argument_types import MethodLike, Subjects
from civa_jax.fitting.calls import fit_grid
from civa_jax.fitting.data import views
from civa_jax.fitting.data.density_voxels import density_of
from civa_jax.fitting.data.preparation import data_shape, prepare
from civa_jax.fitting.data.rank_choice import Footprint, choose_rank
from civa_jax.fitting.options import Options, place_moments, require_references, resolve_method
from civa_jax.fitting.tracing.stamps import is_users
from civa_jax.fitting.tracing.traced_term import trace_term
from civa_jax.fitting.warm_starts import make_starts
from civa_jax.metrics import isi
from civa_jax.studies.subsets import STRETCHES, Subset
from civa_jax.studies.term_arrays import refuse_knowing_voxels


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LambdaPath:
    """A method fitted to two halves of the voxels at each value; NaN where a fit failed.

    Attributes:
        lambdas: In rising order.
        disagreement: The joint-ISI between the halves' solutions, over the referenced
            components; over all, if fewer than two have references.
        iva_cost: The IVA cost of each half's solution on the other half, averaged.
        reference_cost: Likewise the paper's J_ref, which is the term without its λ/2.
        parameter: The name of what was varied.
    """

    lambdas: np.ndarray
    disagreement: np.ndarray
    iva_cost: np.ndarray
    reference_cost: np.ndarray
    parameter: str = "λ"

    @property
    def best(self) -> float:
        """The value at which the halves agree best."""
        return float(self.lambdas[np.nanargmin(self.disagreement)])


@jax.jit
def _parts(white: jax.Array, moments: AnyMoments) -> tuple[jax.Array, jax.Array]:
    return iva_cost(white, moments), term_value(white, moments, tf_civa(2.0))


def _varying(method: MethodLike | None, parameter: str | None) -> tuple[Callable[..., Term], str]:
    """Return a way to make a term with one of its numbers replaced, and that number's name."""
    whole = tf_civa() if method is None else resolve_method(method)
    own = [part for part in whole.parts if is_users(part)] or whole.parts
    numbers = {
        name: value
        for part in (whole.parts if parameter else own)
        for name, value in part.params.items()
        if isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
        if parameter or (np.ndim(value) == 0 and name not in OWN_PARAMETERS)
    }
    name = parameter or (next(iter(numbers)) if len(numbers) == 1 else "")
    if name not in numbers:
        raise InputError(
            f"parameter is {parameter!r}. Name one of the numbers of {whole.name}: "
            f"{', '.join(numbers) or 'it has none, so give make_term'}."
        )
    whole.replace(**{name: numbers[name]})  # refuses a name that two parts have

    def make(value: float, voxels: np.ndarray) -> Term:
        like = np.asarray(numbers[name])
        is_whole = like.dtype.kind in "iu" and value.is_integer()
        return whole.replace(**{name: np.full(like.shape, value, int if is_whole else float)})

    return make, "λ" if name == "lam" else name


def _refuse_knowing_voxels(
    term: Term, subject: np.ndarray, half: AnyMoments, n_voxels: int
) -> None:
    """Refuse a term that holds an array of all voxels, through which the halves would agree."""
    with precise():
        placed = place_moments(half, np.dtype(float), None, shard=False)
        traced = trace_term(term, make_starts("random", [0], half, placed)[0](), placed)
        try:
            refuse_knowing_voxels(traced, np.asarray(subject, float), n_voxels)
        except TermError as error:
            remedy = "Give make_term=lambda value, voxels: ..., which makes it for each half."
            raise TermError(f"{str(error).partition(' Give ')[0]} {remedy}") from error


def lambda_path(
    x: Subjects,
    references: ArrayLike | None,
    lambdas: ArrayLike = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100),
    *,
    method: MethodLike | None = None,
    parameter: str | None = None,
    make_term: Callable[[float, np.ndarray], MethodLike] | None = None,
    seed: int = 0,
    max_iter: int = 1000,
    **options: Unpack[Options],
) -> LambdaPath:
    """Fit two halves of the voxels at each value of a number, and see where they agree best.

    Too small a λ leaves the solution to the noise in the moments, and too large a one to the
    noise in the references. Agreement cannot see an error that both halves share, such as a
    wrong template; docs/how-to/consistency.md has measurements.

    Args:
        x: As for `fit`.
        references: As for `fit`. Every fit starts from them, if there are any.
        lambdas: The values to try.
        method: A term; tf-cIVA by default.
        parameter: The name of its number to vary. By default the only one of your own parts.
        make_term: In place of both, ``make_term(value, voxels)`` makes the term for the indices of
            a half. It serves a term that holds voxels, or the factor of a part.
        seed: Of the halves and the starts.
        max_iter: Of each fit.
        **options: `fit`'s, with the quasi-Newton solver by default where the term allows it.
    """
    x = views.reduced(x, options.pop("n_components", None)).x
    shape = data_shape(x)
    _, n_references, n_voxels = subjects_references(references, shape).shape
    values = np.unique(finite_array("lambdas", lambdas, "(values,)"))
    if make_term is not None and (method or parameter or not callable(make_term)):
        raise InputError(
            "make_term must be a function, and takes the place of method and parameter."
        )
    make, name = (make_term, "value") if make_term else _varying(method, parameter)
    if method is None and make_term is None and (n_references < 2 or values[0] <= 0):
        raise InputError("A λ path needs at least 2 references, and lambdas above 0.")
    dealt = np.random.default_rng(whole_number("seed", seed, 0)).permutation(STRETCHES) % 2 == 0
    first = dealt[np.arange(n_voxels) * STRETCHES // n_voxels]
    shrinkage = options.pop("shrinkage", None) or 0.0
    subsets = [Subset(x, n_voxels, np.arange(shape[0]), half) for half in (first, ~first)]
    terms = [
        [resolve_method(make(v, np.flatnonzero(half))) for v in values.tolist()]
        for half in (first, ~first)
    ]
    if density_of(terms[0][0], options.get("density")) is not None:
        raise InputError("A λ path is for the Gaussian density. Leave density out.")
    require_references(terms[0], n_references)
    maps = [None if references is None else np.asarray(references)[..., s.voxels] for s in subsets]
    smaller = *shape[:2], int(min(first.sum(), (~first).sum()))
    if (rank := options.pop("rank", None)) is None:
        rank = choose_rank(
            None, smaller, shrinkage or 0.0, Footprint.of(shape, "float64")
        ).announced()
    halves = [
        prepare(*pair, shrinkage=shrinkage, rank=rank) for pair in zip(subsets, maps, strict=True)
    ]
    if make_term is None and is_users(terms[0][0]):
        _refuse_knowing_voxels(terms[0][0], x[0], halves[0], n_voxels)
    options["rank"] = None if halves[0].rank else "full"
    options.setdefault("solver", "quasi-newton" if is_fixed(terms[0][0]) else "sweep")
    init = "references" if n_references else "random"
    count = n_references if n_references > 1 else None
    grids = [
        fit_grid(h, None, own, 1, seed, init, max_iter, **options)
        for h, own in zip(halves, terms, strict=True)
    ]
    rows = np.full((len(values), 3), np.nan)
    with precise():
        for row, ((one,), (other,)) in zip(rows, zip(*grids, strict=True), strict=True):
            if one.failed or other.failed:
                continue
            gains = np.abs(one.demixing @ other.mixing).mean(axis=0)
            row[0] = isi(gains[:count, :count])
            held_out = zip((one, other), halves[::-1], strict=True)
            parts = [
                _parts(r.demixing @ np.linalg.inv(half.whitening), half) for r, half in held_out
            ]
            row[1:] = np.mean(parts, axis=0)
    if np.isnan(rows[:, 0]).all():
        raise SolverError("At every value a fit failed on half of the voxels. Try more shrinkage.")
    return LambdaPath(
        lambdas=values,
        disagreement=rows[:, 0],
        iva_cost=rows[:, 1],
        reference_cost=rows[:, 2],
        parameter=name,
    )
