"""The type of a constraint term, which every solver takes, and how terms add up."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from civa_jax._support.display import brief
from civa_jax._support.precision import full_products
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import cast_floats, unit_rows
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shapes import Demixing, Matrices, Number, Scalar
from civa_jax.errors import InputError, TermError

Function = Callable[..., Any]
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A scalar added to the IVA cost. Make one with `term`; combine with ``+`` and ``*``.

    It is a pytree: ``params`` are traced and the rest is static, so other numbers need no new
    compilation.
    """

    params: dict[str, PyTree]
    name: str = dataclasses.field(metadata=STATIC)
    function: Function = dataclasses.field(metadata=STATIC)
    init: Function | None = dataclasses.field(metadata=STATIC)
    update: Function | None = dataclasses.field(metadata=STATIC)
    monitor: Function | None = dataclasses.field(metadata=STATIC)
    separable: bool = dataclasses.field(metadata=STATIC)

    # Makes NumPy scalars defer to __rmul__ rather than wrap the term in an array.
    __array_ufunc__ = None
    # Whether it comes from `constraint`.
    _is_hard: ClassVar[bool] = False

    @property
    def has_state(self) -> bool:
        """Whether the term changes between iterations."""
        return self.init is not None

    @property
    def parts(self) -> list["Term"]:
        """The plain terms of which this one is a sum or a multiple; else itself."""
        if self.function is not _sum_value:
            return [self]
        return [plain for part in self.params["parts"] for plain in part.parts]

    def replace(self, **params: PyTree) -> "Term":
        """Return the same term with some parameters changed.

        In a sum, a name reaches the one part that has it. If no part has ``weights``, those are
        the sum's own.
        """
        for name in params:
            owners = [part.name for part in self.parts if name in part.params]
            if len(owners) > 1:
                raise InputError(
                    f"{name} is ambiguous in {self.name}: it is a parameter of "
                    f"{' and of '.join(owners)}. Replace it in one part, and add the parts again."
                )
            if not owners and name not in self.params:
                known = dict.fromkeys(each for part in self.parts for each in part.params)
                raise InputError(
                    f"{self.name} has no parameter {name}. "
                    f"Its parameters are: {', '.join(known) or 'none'}."
                )
        in_parts = {name for part in self.parts for name in part.params} & set(params)
        own = _as_leaves({name: params[name] for name in params if name not in in_parts})
        whole = dataclasses.replace(self, params=self.params | own)
        return whole._in_parts({name: params[name] for name in in_parts})

    def _in_parts(self, params: dict[str, PyTree]) -> "Term":
        if self.function is _sum_value:
            changed = {"parts": tuple(part._in_parts(params) for part in self.params["parts"])}
        else:
            changed = _as_leaves({name: params[name] for name in params if name in self.params})
        return dataclasses.replace(self, params=self.params | changed)

    def start(self, estimate: Estimate) -> PyTree:
        """Return the first state, or None for a term without state."""
        return None if self.init is None else self._call(self.init, estimate)

    def advance(self, estimate: Estimate, state: PyTree) -> PyTree:
        """Return the state for the iteration that begins at ``estimate``."""
        return state if self.update is None else self._call(self.update, estimate, state)

    def value(self, estimate: Estimate, state: PyTree = None) -> PyTree:
        """Return the scalar whose gradient the solver follows."""
        return self._call(self.function, estimate, *([state] if self.has_state else []))

    def watched(self, estimate: Estimate, state: PyTree = None) -> PyTree:
        """Return the term's share of the objective that is reported and controls the step."""
        if self.monitor is None:
            return self.value(estimate, state)
        return self._call(self.monitor, estimate, state)

    def _without_density(self) -> "Term":
        return self

    def _effective_precisions(self, estimate: Estimate) -> PyTree:
        """Return what a density puts in place of Σ⁻¹ in the Hessian; None for the Gaussian."""
        return None

    def _gradient_during_sweep(
        self, start: Array, moments: AnyMoments, state: PyTree
    ) -> Callable[[Array], Array]:
        """Return the term's gradient as a function of W, for a sweep that begins at ``start``."""
        if self.separable:  # a subject's share is then the same until its own turn
            gradient = term_gradient(start, moments, self, state)
            return lambda _: gradient
        return lambda demixing: term_gradient(demixing, moments, self, state)

    @full_products()
    def _call(self, function: Function, estimate: Estimate, *state: PyTree) -> PyTree:
        dtype = estimate.white_demixing.dtype
        return cast_floats(function(estimate, *state, **cast_floats(self.params, dtype)), dtype)

    def __repr__(self) -> str:
        if self.function is _sum_value:
            factors = [(brief(factor), part) for factor, part, _ in unfolded(self)]
            parts = (repr(part) if by == "1" else f"{by} * {part!r}" for by, part in factors)
            return " + ".join(parts).replace("+ -", "- ").replace("- 1 * ", "- ")
        shown = {name: _shown(value) for name, value in self.params.items()}
        words = ", ".join(f"{name}={text}" for name, text in shown.items() if text)
        return f"{self.name}({words})"

    def __add__(self, other: object) -> "Term":
        if isinstance(other, int) and other == 0:  # so that sum() works
            return self
        if not callable(other) and not isinstance(other, Term):
            return NotImplemented
        parts = (self, other if isinstance(other, Term) else term(other))
        return _weighted_sum(parts, (1.0, 1.0), " + ".join(part.name for part in parts))

    __radd__ = __add__

    def __mul__(self, weight: Number) -> "Term":
        return _weighted_sum((self,), (weight,), f"weight * ({self.name})")

    __rmul__ = __mul__

    def __neg__(self) -> "Term":
        return self * -1.0

    def __sub__(self, other: object) -> "Term":
        if not callable(other) and not isinstance(other, Term):
            return NotImplemented
        return self + -(other if isinstance(other, Term) else term(other))


def term(
    function: Function,
    /,
    *,
    init: Function | None = None,
    update: Function | None = None,
    monitor: Function | None = None,
    separable: bool = False,
    name: str | None = None,
    **params: PyTree,
) -> Term:
    """Make a constraint term from a scalar JAX function; autodiff supplies its gradient.

    Args:
        function: ``function(estimate, **params)``, or ``function(estimate, state, **params)``
            for a term with state.
        init: ``init(estimate, **params)`` gives the first state, any pytree of arrays.
        update: ``update(estimate, state, **params)`` gives the next state, at the start of
            each iteration.
        monitor: ``monitor(estimate, state, **params)`` is reported in the objective in place
            of ``function``, for a term with state.
        separable: Promise that the term is a sum over subjects. The sweep then takes its
            gradient once a sweep, not once a subject.
        name: For messages and summaries; the function's name by default.
        **params: Numbers, arrays, pytrees of them or functions, passed on by keyword.

    Example:
        >>> def pull(estimate, weight):
        ...     return -weight * (estimate.similarities**2).sum()
        >>> term(pull, weight=0.5, separable=True).name
        'pull'
    """
    if not callable(function):
        raise TermError(f"A term needs a function of the estimate, not {type(function).__name__}.")
    if (init is None) != (update is None) or (monitor is not None and init is None):
        raise TermError("A term with state needs both init and update; give both, or no state.")
    label = name or str(getattr(function, "__name__", type(function).__name__))
    return Term(_as_leaves(params), label, function, init, update, monitor, separable)


def require_range(
    name: str, value: Any, wanted: str, holds: Callable[[np.ndarray], np.ndarray | np.bool_ | bool]
) -> Any:
    """Return a parameter as floats, refusing a value out of range. A traced one passes."""
    if isinstance(value, jax.core.Tracer):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.size == 0 or not np.all(holds(array)):
        raise InputError(f"{name} is {value!r}; it must be {wanted}.")
    return float(array) if array.ndim == 0 else array.astype(float)


def require_per_reference(name: str, value: PyTree, estimate: Estimate) -> None:
    """Refuse a parameter that is not one number, (M,) or (K, M)."""
    wanted = estimate.moments.n_subjects, estimate.moments.n_references
    shape = jnp.shape(value)
    if len(shape) > 2 or any(
        n not in (1, m) for n, m in zip(shape[::-1], wanted[::-1], strict=False)
    ):
        raise TermError(
            f"{name} has shape {shape}. Give one number, one for each reference "
            f"{wanted[1:]}, or one for each subject and reference {wanted}."
        )


def _shown(value: PyTree) -> str:
    """Describe a parameter. The package's own functions and a limit that is none are left out."""
    if (function := getattr(value, "func", None)) is not None:
        is_ours = str(getattr(function, "__module__", "")).startswith("civa_jax.")
        return "" if is_ours else getattr(function, "__name__", "function")
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        value = value if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) else np.asarray(value)
    return "" if value is None or (text := brief(value)) == "inf" else text


def _as_leaves(params: dict[str, PyTree]) -> dict[str, PyTree]:
    """Move functions into the static structure, where JAX can carry them."""
    return jax.tree.map(
        lambda leaf: jax.tree_util.Partial(leaf) if callable(leaf) else leaf, params
    )


def _weighted_sum(parts: tuple[Term, ...], weights: tuple[Number, ...], name: str) -> Term:
    params = {"parts": parts, "weights": weights}
    separable = all(part.separable for part in parts)
    if any(part.has_state for part in parts):
        return Term(params, name, _sum_value, _sum_init, _sum_update, _sum_watched, separable)
    return Term(params, name, _sum_value, None, None, None, separable)


def _sum_init(
    estimate: Estimate, *, parts: Sequence[Term], weights: Sequence[Number]
) -> tuple[PyTree, ...]:
    return tuple(part.start(estimate) for part in parts)


def _sum_update(
    estimate: Estimate, states: PyTree, *, parts: Sequence[Term], weights: Sequence[Number]
) -> tuple[PyTree, ...]:
    return tuple(part.advance(estimate, state) for part, state in zip(parts, states, strict=True))


def _sum_value(
    estimate: Estimate, states: PyTree = None, *, parts: Sequence[Term], weights: Sequence[Number]
) -> Number:
    triples = zip(weights, parts, states or [None] * len(parts), strict=True)
    return sum(weight * part.value(estimate, state) for weight, part, state in triples)


def _sum_watched(
    estimate: Estimate, states: PyTree, *, parts: Sequence[Term], weights: Sequence[Number]
) -> Number:
    triples = zip(weights, parts, states, strict=True)
    return sum(weight * part.watched(estimate, state) for weight, part, state in triples)


def unfolded(term: Term, state: PyTree = None) -> list[tuple[Number, Term, PyTree]]:
    """Return (factor in the whole, part, its own state) for each of `Term.parts`."""
    if term.function is not _sum_value:
        return [(1.0, term, state)]
    parts, weights = term.params["parts"], term.params["weights"]
    return [
        (weight * factor, plain, inner)
        for weight, part, own in zip(weights, parts, state or [None] * len(parts), strict=True)
        for factor, plain, inner in unfolded(part, own)
    ]


def without_density(term: Term) -> Term:
    """Return a term as it is for Gaussian sources: itself, unless it was given a density."""
    return term._without_density()


def is_hard(part: Term) -> bool:
    """Tell whether a term is a hard constraint."""
    return part._is_hard


def hard_constraints(term: Term, state: PyTree = None) -> list[tuple[Number, Term, PyTree]]:
    """Return the factor, the term and the state of each hard constraint in a sum."""
    return [each for each in unfolded(without_density(term), state) if is_hard(each[1])]


def term_value(demixing: Demixing, moments: AnyMoments, term: Term, state: PyTree = None) -> Scalar:
    """Evaluate a term. Rows are normalised first, so their length does not matter."""
    return term.value(Estimate(unit_rows(demixing), moments), state)


def term_gradient(
    demixing: Demixing, moments: AnyMoments, term: Term, state: PyTree = None
) -> Matrices:
    """Differentiate `term_value`. Each row of the result is orthogonal to its demixing row."""
    return jax.grad(term_value)(jnp.asarray(demixing), moments, term, state)
