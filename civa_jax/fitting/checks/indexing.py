"""Finding indices past the end of an array, which JAX clamps or drops without a word."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from civa_jax.core.moments import AnyMoments
from civa_jax.core.terms.base import Term
from civa_jax.fitting.tracing.stamps import equations, inner_jaxprs
from civa_jax.fitting.tracing.traced_term import TracedTerm, traced_forward

# Calls that most terms make, and that need no check.
_SOUND = {"custom_vmap_call", "scv_covariances", "diagonal"}


def _must_be_in_bounds(equation: JaxprEqn) -> bool | None:
    """Return None for an operation without indices."""
    name, mode = equation.primitive.name, equation.params.get("mode")
    if name == "gather":  # any other mode was asked for
        return mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if name.startswith("scatter"):  # jnp.nonzero and its like drop counts on purpose
        is_real = jnp.issubdtype(
            cast("jax.core.ShapedArray", equation.outvars[0].aval).dtype, jnp.floating
        )
        return is_real and mode != lax.GatherScatterMode.CLIP
    return True if name == "dynamic_slice" else None


def _suspects(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the outermost operations within which every index must be in bounds."""

    def is_suspect(equation: JaxprEqn) -> bool:
        bodies = inner_jaxprs(equation, _SOUND)
        within = [equation, *(each for body in bodies for each in equations(body, _SOUND))]
        return {_must_be_in_bounds(each) for each in within} - {None} == {True}

    return list(filter(is_suspect, jaxpr.eqns))


def _errors(demixing: Array, moments: AnyMoments, term: Term) -> list[Any]:
    """Check each suspect by itself, since checkify would also blame what is done on purpose."""
    closed = traced_forward(term, demixing, moments)
    whole, errors = closed.jaxpr, []
    nameless = whole.debug_info._replace(arg_names=None, result_paths=None)
    for suspect in _suspects(whole):
        inputs = list({atom: None for atom in suspect.invars if not isinstance(atom, Literal)})
        before = whole.replace(
            eqns=whole.eqns[: whole.eqns.index(suspect)], outvars=inputs, debug_info=nameless
        )
        given = jax.tree.leaves((demixing, moments, term))
        alone = type(whole)([], inputs, [], [suspect], suspect.effects, nameless)
        checked = checkify.checkify(
            lambda values, alone=alone: jax.core.eval_jaxpr(alone, [], *values),
            checkify.index_checks,
        )
        try:
            errors.append(checked(jax.core.eval_jaxpr(before, closed.consts, *given))[0])
        except (ValueError, NotImplementedError):  # checkify refuses a mapped while_loop
            continue
    return errors


def index_faults(traced: TracedTerm, demixing: np.ndarray) -> list[str]:
    """Describe the first index that a user's term takes out of bounds at a point, if any."""
    if traced.jaxpr is None or not _suspects(traced.jaxpr.jaxpr):
        return []
    said = [error.get() for error in traced.run(_errors, demixing)]
    return [
        f"It has {text.strip().rstrip('.')}. JAX then reads the nearest entry, or drops what is "
        "written. Indices count from 0."
        for text in filter(None, said)
    ][:1]
