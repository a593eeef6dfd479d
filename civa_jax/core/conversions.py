"""Letting the pure functions take what `fit` takes, and refuse what they would get wrong."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from civa_jax._support.precision import full_products
from civa_jax.core.choices import as_solver, as_term
from civa_jax.core.moments import AnyMoments
from civa_jax.core.solvers.base import State
from civa_jax.core.terms.base import Term
from civa_jax.errors import InputError

Value = TypeVar("Value")


def _term(method: object) -> Term:
    if isinstance(method, str) and method == "iva-l-sos":
        raise InputError(
            'iva-l-sos needs the voxels. Use pure.with_density(iva_g(), "laplace-sos", white).'
        )
    return as_term(method)


def _moments(moments: object) -> AnyMoments:
    if not isinstance(moments, AnyMoments):
        raise InputError(
            f"moments is a {type(moments).__name__}. Make them from the data with "
            "civa_jax.prepare(x, references), or under jit with pure.compute_moments."
        )
    return moments


def _demixing(demixing: object) -> object:
    if isinstance(demixing, np.ndarray):
        return jnp.asarray(demixing.view())  # a new view, of which JAX remembers no copy
    if demixing is None or isinstance(demixing, str) or hasattr(demixing, "demixing"):
        raise InputError(
            f"demixing is {demixing!r:.40}, but must be (K, N, N) matrices for the whitened data. "
            "Use pure.random_start(key, moments), pure.reference_start(key, moments), or for a "
            "result of fit, result.demixing @ pure.inverse(moments.whitening)."
        )
    return demixing


def _has_dtype(leaf: object, kind: type) -> bool:
    dtype = (
        np.result_type(leaf) if isinstance(leaf, int | complex) else getattr(leaf, "dtype", None)
    )
    return dtype is not None and jax.dtypes.issubdtype(dtype, kind)


def _key(key: Any) -> object:
    is_seed = np.ndim(key) == 0 and _has_dtype(key, np.integer)
    return jax.random.key(key) if is_seed else key


_ACCEPTED: dict[str, Callable[[object], object]] = {
    "term": _term,
    "solver": as_solver,
    "moments": _moments,
    "demixing": _demixing,
    "key": _key,
}


# The axes that an argument of this name has for one problem.
_AXES = {
    "covariances": "N, K, K",
    "demixing": "K, N, N",
    "estimates": "K, N, V",
    "matrix": "N, N",
    "moments": "K, N, N",
    "new": "N, N",
    "old": "N, N",
    "precisions": "N, K, K",
    "row": "N, K",
    "sources": "K, N, V",
    "state": "K, N, N",
    "summary": "N, P, P",
    "white": "K, N, V",
    "x": "K, N, V",
}
# A term's parameters and state, and a solver's, are their writer's own affair.
_ANY_DTYPE = ("term", "solver", "state")


def _refuse_complex(name: str, value: object) -> None:
    if any(_has_dtype(leaf, np.complexfloating) for leaf in jax.tree.leaves(value)):
        raise InputError(
            f"{name} is complex, but this IVA is for real numbers. Give the magnitudes, or the "
            "real and imaginary parts side by side as samples."
        )


def _require_axes(name: str, value: Any, axes: str, takes_batches: bool) -> None:
    if name == "state" and not isinstance(value, State):
        return  # it is a term's
    if field := {"moments": "whitening", "state": "demixing"}.get(name):
        name, value = f"{name}.{field}", getattr(value, field)
    shape = value.shape if hasattr(value, "shape") else jnp.asarray(value).shape
    n_leading = len(shape) - len(axes.split(","))
    if n_leading < 0 or (n_leading > 0 and not takes_batches):
        wanted = f"(..., {axes})" if takes_batches else f"({axes})"
        remedy = " For several problems, map the call with jax.vmap." if n_leading > 0 else ""
        raise InputError(f"{name} has shape {shape}; it must be {wanted}.{remedy}")


def lenient(
    function: Callable[..., Value], takes_batches: bool = False, **own_axes: str
) -> Callable[..., Value]:
    """Return a function of `civa_jax.pure`, which converts and checks arguments by their names.

    Shapes and dtypes are known while tracing, so this holds under ``jit`` too. ``own_axes`` are
    those of arguments that differ from the usual ones.
    """
    signature, axes = inspect.signature(function), _AXES | own_axes

    @functools.wraps(function)
    @full_products()
    def converting(*arguments: object, **keywords: object) -> Value:
        given = signature.bind(*arguments, **keywords).arguments
        given |= {name: _ACCEPTED[name](given[name]) for name in _ACCEPTED if name in given}
        for name, value in given.items():
            if name not in _ANY_DTYPE:
                _refuse_complex(name, value)
            if name in axes and value is not None:
                _require_axes(name, value, axes[name], takes_batches)
        lacks_state = "state" in signature.parameters and given.get("state") is None
        if lacks_state and given["term"].has_state:
            raise InputError(
                f"{given['term'].name} keeps state, so give that too: a run's term_state, or "
                "term.advance(estimate, term.start(estimate)) for its first step."
            )
        return function(**given)

    converting.__module__ = "civa_jax.pure"
    return converting
