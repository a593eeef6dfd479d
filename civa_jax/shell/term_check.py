"""Telling a term's author what is wrong with it."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from civa_jax.errors import CivaWarning, TermError
from civa_jax.estimate import Estimate
from civa_jax.linalg import unit_rows
from civa_jax.moments import Moments
from civa_jax.shell.arguments import MethodLike, Subjects
from civa_jax.shell.engine import precise
from civa_jax.shell.options import checked_moments, make_starts, place_moments, resolve_method
from civa_jax.shell.preparation import prepare
from civa_jax.terms.base import Term, term_gradient, term_value

_FACTORISATIONS = {"cholesky", "lu", "eigh", "eig", "svd", "qr", "geqrf", "schur"}
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TermReport:
    """What `check_term` found at a random point.

    Attributes:
        name: The term's name.
        value: Its value.
        gradient_norm: The Frobenius norm of its gradient.
        separable: Whether it behaves as a sum over subjects.
        advice: Remarks that do not stop a fit.
    """

    name: str
    value: float
    gradient_norm: float
    separable: bool
    advice: tuple[str, ...]

    def __str__(self) -> str:
        found = f"{self.name} works: value {self.value:.4g}, gradient norm {self.gradient_norm:.4g}"
        return "\n- ".join([found, *self.advice])


class _Probe(NamedTuple):
    value: Array
    gradient_norm: Array
    coupling: Array
    slope: Array
    measured_slope: Array


def _describe(state: Any) -> str:
    return str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state))


def _require_scalar(term: Term, value: Any) -> None:
    if not isinstance(value, Array) or value.shape != ():
        found = f"shape {value.shape}" if isinstance(value, Array) else type(value).__name__
        raise TermError(f"{term.name} must return a scalar, not {found}. Sum it: .sum().")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TermError(
            f"{term.name} returns {value.dtype}, which has no gradient. Return a real scalar "
            "that changes smoothly with the estimate."
        )


@jax.jit
def _probe(demixing: Array, moments: Moments, term: Term) -> _Probe:
    demixing = unit_rows(demixing)
    estimate = Estimate(demixing, moments)
    first = term.start(estimate)
    state = term.advance(estimate, first)
    if _describe(state) != _describe(first):
        raise TermError(
            f"The state of {term.name} changes its shape, dtype or structure: init gives "
            f"{_describe(first)} and update gives {_describe(state)}. Make them the same."
        )
    value, watched = term.value(estimate, state), term.watched(estimate, state)
    _require_scalar(term, value)
    _require_scalar(term, watched)
    noise = jnp.asarray(np.random.default_rng(0).normal(size=demixing.shape), demixing.dtype)
    # A sum over subjects keeps a subject's gradient when only the other subjects move.
    subjects = np.arange(len(demixing))
    kept = np.stack([subjects >= 0, subjects == 0, subjects == subjects[-1], subjects % 2 == 1])
    kept = kept[:, :, None, None]
    gradients = jax.lax.map(
        lambda rows: term_gradient(rows, moments, term, state),
        jnp.where(kept, demixing, demixing + 0.1 * noise),
    )
    gradient = gradients[0]
    coupling = jnp.abs(jnp.where(kept, gradients - gradient, 0)).max()
    step = jnp.finfo(demixing.dtype).eps ** 0.4
    ends = jax.lax.map(
        lambda sign: term_value(demixing + sign * step * noise, moments, term, state),
        jnp.array([1, -1], demixing.dtype),
    )
    slopes = (gradient * noise).sum(), (ends[0] - ends[1]) / (2 * step)
    return _Probe(value + 0 * watched, jnp.linalg.norm(gradient), coupling, *slopes)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if equation.primitive.name != "custom_vmap_call":  # civa_jax.linalg's safe calls
            yield equation
            for parameter in jax.tree.leaves(list(equation.params.values())):
                if hasattr(parameter, "eqns"):
                    yield from _equations(parameter)


def count_factorisations(start: np.ndarray, moments: Moments, term: Term) -> int:
    """Count the term's own LAPACK factorisations, which ``vmap`` would batch."""
    traced = _value.trace(start, moments, term)
    return sum(each.primitive.name in _FACTORISATIONS for each in _equations(traced.jaxpr.jaxpr))


@jax.jit
def _value(demixing: Array, moments: Moments, term: Term) -> Any:
    estimate = Estimate(demixing, moments)
    return term.value(estimate, term.advance(estimate, term.start(estimate)))


def _run_probe(start: np.ndarray, moments: Moments, term: Term) -> _Probe:
    for path, leaf in jax.tree.leaves_with_path(term.params):
        if np.dtype(getattr(leaf, "dtype", type(leaf))).kind not in "biufc":
            raise TermError(
                f"Parameter {jax.tree_util.keystr(path)} of {term.name} is a "
                f"{type(leaf).__name__}, but parameters must be numbers, arrays or functions. "
                "Bind anything else with functools.partial."
            )
    try:
        return jax.device_get(_probe(start, moments, term))
    except TermError:
        raise
    except _UNTRACEABLE as error:
        raise TermError(
            f"{term.name} is not traceable by JAX: {str(error).splitlines()[0]} Use jax.numpy in "
            "place of numpy, float() and math, and jnp.where in place of if and boolean masks. "
            "Parameters are traced too: bind a size or a switch with functools.partial."
        ) from error
    except Exception as error:
        raise TermError(f"{term.name} raised {type(error).__name__}: {error}") from error


def verify(term: Term, moments: Moments, starts: Iterable[Callable[[], np.ndarray]]) -> TermReport:
    """Check a term at the first of ``starts`` where it is finite. Call it inside `precise`."""
    for make_start in starts:
        start = make_start()
        probe = _run_probe(start, moments, term)
        if np.isfinite(probe.value) and np.isfinite(probe.gradient_norm):
            break
    else:
        part = "gradient" if np.isfinite(probe.value) else "value"
        raise TermError(
            f"{term.name} has a non-finite {part} (NaN or infinity) at the start. Look for "
            "non-finite parameters, and for a root, logarithm, norm or division at zero, also in "
            "the unused branch of a jnp.where; add a small constant there."
        )
    tolerance = np.finfo(start.dtype).eps ** 0.5
    separable = not probe.coupling > tolerance * probe.gradient_norm
    if term.separable and not separable:
        raise TermError(
            f"{term.name} is declared separable, but one subject's gradient depends on the other "
            "subjects. Leave separable=True out."
        )
    if count_factorisations(start, moments, term) > 1:
        warnings.warn(
            f"{term.name} calls several jax.numpy.linalg factorisations, which can deadlock on "
            "a small CPU. Use civa_jax.pure.inverse and logdet, or jax.lax.map over matrices.",
            CivaWarning,
            stacklevel=3,
        )
    advice = []
    if separable and not term.separable:
        advice.append("It is a sum over subjects: separable=True makes the sweep faster.")
    if probe.gradient_norm == 0:
        advice.append("Its gradient is zero here, so it does not move the solution.")
    if abs(probe.slope - probe.measured_slope) > 0.01 * probe.gradient_norm + 1e3 * tolerance:
        advice.append("Its gradient disagrees with finite differences; is it smooth?")
    return TermReport(
        name=term.name,
        value=float(probe.value),
        gradient_norm=float(probe.gradient_norm),
        separable=separable,
        advice=tuple(advice),
    )


def check_term(
    method: MethodLike, x: Subjects | Moments, references: ArrayLike | None = None
) -> TermReport:
    """Try a term on data or ready moments, at a random point. `fit` does the same before use.

    Raises:
        TermError: If the term is not a scalar, is not traceable, has a non-finite value or
            gradient, has state that changes shape, or wrongly claims to be separable.
    """
    term = resolve_method(method)
    moments = checked_moments(x, references) if isinstance(x, Moments) else prepare(x, references)
    with precise():
        placed = place_moments(moments, np.dtype(float), None, shard=False)
        return verify(term, placed, make_starts("random", [0], moments, placed))
