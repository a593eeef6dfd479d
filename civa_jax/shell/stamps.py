"""Noticing that a user's function now computes something else.

JAX compiles a function once, with the globals and closed-over values that it read then. So each
fit traces users' functions anew, and the programs are compiled once for each text that results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from civa_jax.estimate import Estimate
from civa_jax.moments import Moments
from civa_jax.shell.storage import digest
from civa_jax.terms.base import Term, term_value


def is_users(node: Any) -> bool:
    """Tell whether a term, or any other pytree, holds a function that is not ours."""
    for each in jax.tree.leaves(node, is_leaf=lambda part: isinstance(part, Term | Partial)):
        if isinstance(each, Term):
            functions, inner = [each.function, each.init, each.update, each.monitor], each.params
        elif isinstance(each, Partial):
            functions, inner = [each.func], {"bound": each.args, **each.keywords}
        else:
            continue
        modules = [str(getattr(f, "__module__", "")) for f in functions if f is not None]
        if not all(name.startswith("civa_jax.") for name in modules) or is_users(inner):
            return True
    return False


def stamp_of(function: Callable[..., Any], *arguments: Any) -> str:
    """Return a hash of the program that a function is now, with the constants in it."""
    # A new lambda each time, or JAX would answer from its cache.
    return digest(jax.jit(lambda *given: function(*given)).lower(*arguments).as_text())


def _exercise(demixing: jax.Array, moments: Moments, term: Term) -> Any:
    estimate = Estimate(demixing, moments)
    first = term.start(estimate)
    state = term.advance(estimate, first)
    value = jax.value_and_grad(term_value)(demixing, moments, term, state)
    return first, state, value, term.watched(estimate, state)


def term_stamp(start: Any, moments: Moments, term: Term) -> str:
    """Return the stamp of all that a solver asks of a term; built-in terms need none."""
    return stamp_of(_exercise, start, moments, term) if is_users(term) else ""
