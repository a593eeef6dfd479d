"""Tracing a term before use: does it keep the contract, and what must be compiled for it?"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from civa_jax._support import memory, sharding
from civa_jax.core.estimate import Estimate
from civa_jax.core.moments import AnyMoments, bulk_of
from civa_jax.core.shapes import AnyArray
from civa_jax.core.terms.at_a_point import TermEvaluation, evaluate_term, first_state
from civa_jax.core.terms.base import Term, unfolded
from civa_jax.errors import TermError
from civa_jax.fitting.tracing import scalars
from civa_jax.fitting.tracing.compiling import Effort, Program
from civa_jax.fitting.tracing.stamps import Stamps, equations, is_users, stamp_of

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_FACTORISATIONS = {"cholesky", "lu", "eigh", "eig", "svd", "qr", "geqrf", "schur"}
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_BIND = "Parameters are traced: bind a size or a switch with functools.partial."
# Up to so many numbers in its largest array, a term's time is the overhead of its operations.
_SMALL_ARRAY = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class TracedTerm:
    """A term on one set of moments. Call its methods inside `precise`.

    Attributes:
        term: With its numbers as programs take them.
        moments: On their devices.
        stamps: Empty for a term that has no code of the user's.
        jaxpr: Its functions, traced once without derivatives; None for such a term too.
        whole: The places among its leaves of numbers that must stay whole.
    """

    term: Term
    moments: AnyMoments
    stamps: Stamps = ()
    jaxpr: "ClosedJaxpr | None" = None
    whole: frozenset[int] = frozenset()

    def with_numbers_of(self, term: Term) -> "TracedTerm":
        """Return this for a term that differs in its numbers only."""
        return dataclasses.replace(self, term=scalars.as_floats(term, self.whole))

    def on(self, moments: AnyMoments) -> "TracedTerm":
        """Return this for other moments of the same shapes."""
        return dataclasses.replace(self, moments=sharding.replicate(moments, None))

    @functools.cached_property
    def is_small(self) -> bool:
        """Whether it is the user's, and so likely to be edited, and holds no large array."""
        if self.jaxpr is None:
            return False
        made = [out.aval for equation in equations(self.jaxpr) for out in equation.outvars]
        return all(math.prod(getattr(each, "shape", ())) <= _SMALL_ARRAY for each in made)

    @property
    def n_factorisations(self) -> int:
        """The number of its own LAPACK factorisations, which ``vmap`` would batch."""
        if self.jaxpr is None:
            return 0
        # The safe calls of core/linalg.py are custom_vmap calls.
        steps = equations(self.jaxpr, skipping={"custom_vmap_call"})
        return sum(each.primitive.name in _FACTORISATIONS for each in steps)

    def run(self, function: Callable[..., PyTree], demixing: AnyArray, *more: PyTree) -> PyTree:
        """Return ``function(demixing, moments, term, *more)``, compiled, as NumPy arrays."""
        static = {"function": function, "mesh": sharding.mesh_of(bulk_of(self.moments))}
        program = Program(_everywhere, self.stamps, Effort.least_if(self.is_small), static)
        return jax.device_get(program(demixing, self.moments, self.term, *more))

    def first_state(self, demixing: AnyArray) -> PyTree:
        """Return the state of the term when it begins at a point."""
        return self.run(first_state, demixing) if self.term.has_state else None

    def evaluate(self, demixing: AnyArray, state: PyTree) -> TermEvaluation:
        """Return the term's value, gradients and next state."""
        return self.run(evaluate_term, demixing, state)

    def fresh_state(self, demixing: AnyArray) -> PyTree:
        """Return the state under which a run from this point takes its first step."""
        if not self.term.has_state:
            return None
        return self.evaluate(demixing, self.first_state(demixing)).next_state


def _everywhere(*arguments: PyTree, function: Callable[..., PyTree], mesh: Mesh | None) -> PyTree:
    return sharding.whole_on(mesh, function(*arguments))


def describe(state: PyTree) -> str:
    """Give the structure, the dtypes and the shapes of a pytree."""
    return str(jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{[*jnp.shape(leaf)]}", state))


def _hint(error: Exception, term: Term) -> str:
    params, text = [value for part in term.parts for value in part.params.values()], str(error)
    if "list" in text and any(isinstance(value, list) for value in params):
        return " A parameter that is a list stays a list; give an array."
    if isinstance(error, TypeError) and ("argument" in text and "()" in text):
        state, others = "", ""
        if term.has_state:
            state = "state, "
            others = " So are update and monitor, and init as init(estimate, **params)."
        names = ", ".join(term.params) or "none; give them to civa_jax.term by keyword"
        called = f" A term's function is called as function(estimate, {state}**params).{others}"
        return f"{called} The parameters are: {names}."
    is_traced = "Tracer" in text or "Traced" in text or "static" in text
    return f" {_BIND}" if is_traced and params else ""


@contextlib.contextmanager
def _blaming(term: Term, role: str = "") -> Iterator[None]:
    """Turn whatever one of a term's functions raises into advice."""
    who = f"The {role} of {term.name}" if role else term.name
    try:
        yield
    except TermError:
        raise
    except _UNTRACEABLE as error:
        raise TermError(
            f"{who} is not traceable by JAX: {str(error).splitlines()[0]} Use jax.numpy in "
            f"place of numpy, float() and math, and jnp.where in place of if and boolean masks. "
            f"{_BIND}"
        ) from error
    except Exception as error:
        said = str(error).partition("\n")[0].rstrip(".")
        raise TermError(
            f"{who} raised {type(error).__name__}: {said}.{_hint(error, term)}"
        ) from error


def _require_scalar(who: str, value: object) -> None:
    if not isinstance(value, Array) or value.shape != ():
        found = f"shape {value.shape}" if isinstance(value, Array) else type(value).__name__
        remedy = "Sum it: .sum()." if isinstance(value, Array) else "Return one number."
        raise TermError(f"{who} must return a scalar, not {found}. {remedy}")


def _require_numbers(term: Term) -> None:
    for part in term.parts:
        for path, leaf in jax.tree.leaves_with_path(part.params):
            if hasattr(leaf, "tocoo"):
                kind = "a SciPy sparse matrix"
                remedy = "Convert it with jax.experimental.sparse.BCOO.from_scipy_sparse."
            elif hasattr(leaf, "to_numpy"):
                kind, remedy = f"a {type(leaf).__name__}", "Give its .to_numpy()."
            elif isinstance(leaf, Array) or np.asarray(leaf).dtype.kind in "biufc":
                continue
            elif isinstance(leaf, np.ndarray):
                kind = f"an array of {leaf.dtype}"
                remedy = "Turn labels into numbers with np.unique(labels, return_inverse=True)."
            else:
                kind, remedy = f"a {type(leaf).__name__}", "Bind it with functools.partial."
            raise TermError(
                f"Parameter {jax.tree_util.keystr(path)} of {part.name} is {kind}, but parameters "
                f"must be numbers, arrays of numbers or functions. {remedy}"
            )


def forward(demixing: Array, moments: AnyMoments, term: Term) -> list[Array]:
    """Call each function of each part as a solver does, and hold it to the contract."""
    estimate, values = Estimate(demixing, moments), []
    for factor, part, _ in unfolded(term):
        if jnp.ndim(factor):
            raise TermError(
                f"{part.name} is multiplied by an array of shape {jnp.shape(factor)}, but a term "
                "is one number. Give the weights to it as a parameter."
            )
        with _blaming(part, "init"):
            first = part.start(estimate)
        with _blaming(part, "update"):
            state = part.advance(estimate, first)
        if describe(state) != describe(first):
            raise TermError(
                f"The state of {part.name} changes its shape, dtype or structure: init gives "
                f"{describe(first)} and update gives {describe(state)}. Make them the same."
            )
        with _blaming(part):
            values.append(part.value(estimate, state))
        _require_scalar(part.name, values[-1])
        if part is term and not jnp.issubdtype(values[-1].dtype, jnp.floating):
            raise TermError(
                f"{part.name} returns {values[-1].dtype}, which has no gradient. Return a real "
                "scalar that changes smoothly with the estimate."
            )
        if jnp.iscomplexobj(values[-1]):
            raise TermError(f"{part.name} returns a complex number. Return its .real or its abs.")
        if part.monitor is not None:
            with _blaming(part, "monitor"):
                values.append(part.watched(estimate, state))
            _require_scalar(f"The monitor of {part.name}", values[-1])
    return values


def _exercise(demixing: Array, moments: AnyMoments, term: Term) -> PyTree:
    """Do all that a solver asks of a term, for any state and not only the first."""
    first = first_state(demixing, moments, term)
    return first, evaluate_term(demixing, moments, term, jax.lax.optimization_barrier(first))


def traced_forward(term: Term, start: AnyArray, moments: AnyMoments) -> "ClosedJaxpr":
    """Return the jaxpr of `forward`."""
    # A new lambda each time, or JAX would answer from its cache.
    return jax.make_jaxpr(lambda *given: forward(*given))(start, moments, term)


def refuse_reading_too_much(jaxpr: "ClosedJaxpr", moments: AnyMoments, who: str) -> None:
    """Refuse a function that reads all of Σ, if that is too large for the memory."""
    calls = (each for each in equations(jaxpr) if each.params.get("name") == "scv_covariances")
    if moments.rank and any(calls):
        remedy = f"{who} reads it as estimate.covariances; use fewer subjects, or do without it."
        # With its derivative and the copies that a product makes.
        memory.refuse_covariances(moments.n_components, moments.n_subjects, remedy, copies=4)


def trace_term(term: Term, start: np.ndarray, moments: AnyMoments) -> TracedTerm:
    """Hold a term to the contract, and note what it computes now."""
    _require_numbers(term)
    term, whole, jaxpr = scalars.floats_where_possible(
        term, lambda term: traced_forward(term, start, moments)
    )
    if not is_users(term):
        return TracedTerm(term, moments)
    refuse_reading_too_much(jaxpr, moments, term.name)
    with _blaming(term, "gradient"):
        stamp = stamp_of(_exercise, start, moments, term)
    return TracedTerm(term, moments, (stamp,), jaxpr, whole)
