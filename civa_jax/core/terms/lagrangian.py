"""Hard constraints, by the augmented Lagrangian that the thresholded methods use too.

A run is a series of *rounds*. Within one the multipliers are fixed, so that any solver can lower
the objective. Between rounds they take a step, and a constraint that came no nearer gets stiffer.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jaxtyping import PyTree

from civa_jax.core.branching import only_if
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import cast_floats, polar, unit_rows
from civa_jax.core.moments import AnyMoments
from civa_jax.core.shapes import AnyArray, Number, Scalar
from civa_jax.core.terms.base import Function, Term, hard_constraints, require_range, term
from civa_jax.core.terms.thresholded import penalty, unclipped_multiplier
from civa_jax.errors import InputError, TermError

# The IVA cost's own curvature is about 1.
_FIRST_STIFFNESS, _STIFFENING, _STIFFEST = 3.0, 6.0, 1e7
# The share of the residual that a round should leave, and one that is no progress.
_PROGRESS, _STUCK = 0.6, 0.9
_N_PROBES, _PROBE_STEP = 8, 1e-2
# It decides only the rows of `pulled_start` that nothing pulls.
_SHARE_OF_OLD_ROWS = 0.01
OWN_PARAMETERS = "g", "equality", "tol"


class Lagrange(NamedTuple):
    """The state of a hard constraint. The arrays have the shape of g.

    Attributes:
        multipliers: μ, in this round.
        scales: The length of each entry's gradient at the start, so that g over it is an angle.
        values: g after the latest iteration.
        stiffness: γ, for g over its scales; 0 until those are measured.
        last_residual: The `residual` that ended the last round.
        is_due: Whether the next iteration begins a round.
    """

    multipliers: Array
    scales: Array
    values: Array
    stiffness: Array
    last_residual: Array
    is_due: Array

    @property
    def gamma(self) -> Number:
        """γ in the units of g."""
        return (self.stiffness + (self.stiffness == 0)) / self.scales**2


def _values(
    estimate: Estimate, *, g: Function, equality: bool | AnyArray, tol: Number, **params: PyTree
) -> Array:
    values = g(estimate, **params)
    if not isinstance(values, Array) or not jnp.issubdtype(values.dtype, jnp.floating):
        raise TermError(
            f"A constraint's function must return a JAX array of real numbers, not "
            f"{getattr(values, 'dtype', type(values).__name__)}. For a ≥ b, return a - b."
        )
    if not values.size:
        raise TermError("A constraint's function returns an empty array. Are there no references?")
    return values.astype(estimate.white_demixing.dtype)


def next_multipliers(state: Lagrange, equality: bool | AnyArray) -> Any:
    """Return the multipliers that the latest values ask for, in the arrays' own library."""
    alpha = unclipped_multiplier(state.multipliers, state.gamma, -state.values)
    return alpha * (equality | (alpha > 0))


def _init(estimate: Estimate, **params: PyTree) -> Lagrange:
    values = _values(estimate, **params)
    zero = jnp.zeros((), values.dtype)
    ones = jnp.ones_like(values)
    return Lagrange(0 * ones, ones, values, zero, zero + jnp.inf, jnp.asarray(False))


def _kept(estimate: Estimate, state: Lagrange, **_: PyTree) -> Lagrange:
    return state


def _augmented(estimate: Estimate, state: Lagrange, **params: PyTree) -> Scalar:
    values, mu, gamma = _values(estimate, **params), state.multipliers, state.gamma
    is_slack = ~params["equality"] & (unclipped_multiplier(mu, gamma, -values) <= 0)
    # Where it binds this is `penalty` multiplied out, which keeps its digits as μ grows.
    binding = jnp.where(is_slack, 0, values * (gamma * values / 2 - mu)).sum()
    return binding + penalty(0 * mu, mu * is_slack / jnp.sqrt(gamma), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Constraint(Term):
    """A hard constraint, which prints as what it asks for."""

    _is_hard: ClassVar[bool] = True

    def __repr__(self) -> str:
        own = {name: value for name, value in self.params.items() if name not in OWN_PARAMETERS}
        plain = Term.__repr__(dataclasses.replace(self, params=own))
        is_equal = self.params["equality"]
        return f"{plain} {'≥' if isinstance(is_equal, Tracer) or not is_equal else '='} 0"


def constraint(
    g: Function,
    /,
    *,
    equality: bool = False,
    tol: Number = 1e-4,
    separable: bool = False,
    name: str | None = None,
    **params: PyTree,
) -> Term:
    """Return a term that insists on ``g(estimate, **params) ≥ 0``, in every entry.

    A run converges only once the constraint is met, and ends as `Status.INFEASIBLE` if it cannot
    be. `Result.violation` and `Result.multipliers` tell how it stands.

    Args:
        g: A JAX function that returns an array of any shape, on any scale.
        equality: Ask for ``g = 0``.
        tol: How far the rows may be from meeting it, in radians.
        separable: Promise that each entry depends on one subject alone, as for `term`.
        name: For messages and summaries; the function's name by default.
        **params: Numbers and arrays for g.

    Example:
        >>> def near(estimate, least):
        ...     return estimate.similarities - least
        >>> constraint(near, least=0.6)
        near(least=0.6) ≥ 0
    """
    if not callable(g):
        raise TermError(f"A constraint needs a function of the estimate, not {type(g).__name__}.")
    if not isinstance(equality, bool):
        raise InputError(f"equality is {equality!r}; it must be True or False.")
    if taken := sorted(params.keys() & {"g", "init", "update", "monitor"}):
        raise InputError(f"A constraint's parameter cannot be called {taken[0]}. Rename it.")
    made = term(
        _augmented,
        init=_init,
        update=_kept,
        separable=separable,
        name=name or getattr(g, "__name__", "<lambda>").replace("<lambda>", "constraint"),
        g=g,
        equality=equality,
        tol=require_range("tol", tol, "one number above 0", lambda v: v.ndim == 0 and 0 < v < 1),
        **params,
    )
    return _Constraint(**vars(made))


def with_states(
    whole: Term, state: PyTree, changed: Callable[[Term, Lagrange], Lagrange]
) -> PyTree:
    """Return a term's state with that of each hard constraint changed."""
    new = (changed(part, own) for _, part, own in hard_constraints(whole, state))

    def is_ours(node: object) -> bool:
        return isinstance(node, Lagrange)

    return jax.tree.map(lambda node: next(new) if is_ours(node) else node, state, is_leaf=is_ours)


def values_of(part: Term, estimate: Estimate) -> Array:
    """Return g."""
    return _values(estimate, **cast_floats(part.params, estimate.white_demixing.dtype))


def residual(part: Term, state: Lagrange) -> Array:
    """Return the angle by which a constraint is broken, or is slack though its multiplier pulls."""
    pull = jnp.minimum(state.values, state.multipliers / state.gamma)
    return (jnp.abs(jnp.where(part.params["equality"], state.values, pull)) / state.scales).max()


def with_values_at(part: Term, state: Lagrange, estimate: Estimate) -> Lagrange:
    """Return the state with the values of a new point."""
    return state._replace(values=values_of(part, estimate))


def is_unmet(part: Term, state: Lagrange) -> Array:
    """Tell whether the latest values call for another round."""
    return ~(residual(part, state) <= part.params["tol"])


def violations(part: Term, state: Lagrange) -> np.ndarray:
    """Return by how much each entry of a finished run's g is broken; negative where it is slack."""
    return np.where(np.asarray(part.params["equality"]), np.abs(state.values), -state.values)


def is_hopeless(part: Term, state: Lagrange) -> Array:
    """Tell whether a constraint comes no nearer, though it outweighs everything else."""
    is_stuck = residual(part, state) > _STUCK * state.last_residual
    return is_unmet(part, state) & is_stuck & (state.stiffness >= _STIFFEST)


def next_pull(part: Term, state: Lagrange, estimate: Estimate) -> Array:
    """Return what the multipliers' next step would add to the gradient."""
    change = next_multipliers(state, part.params["equality"]) - state.multipliers

    def added(rows: Array) -> Array:
        return -(change * values_of(part, Estimate(unit_rows(rows), estimate.moments))).sum()

    return jax.grad(added)(estimate.white_demixing)


def _scales(part: Term, estimate: Estimate, values: Array) -> Array:
    rows = estimate.white_demixing

    def change(key: Array) -> Array:
        moved = rows + _PROBE_STEP * jax.random.normal(key, rows.shape, "float32").astype(
            rows.dtype
        )
        return values_of(part, Estimate(unit_rows(moved), estimate.moments)) - values

    changes = jnp.nan_to_num(
        lax.map(change, jax.random.split(jax.random.key(0), _N_PROBES)), posinf=0, neginf=0
    )
    sizes = jnp.sqrt((changes**2).mean(axis=0)) / _PROBE_STEP
    largest = jnp.where(
        sizes.max() > 1e4 * np.finfo(rows.dtype).eps * jnp.abs(values).max(), sizes.max(), 1
    )
    # What changes by rounding alone, as the diagonal of W Wᵀ does, has no scale of its own.
    return jnp.where(sizes > 1e4 * np.finfo(rows.dtype).eps * largest, sizes, largest)


def next_round(part: Term, state: Lagrange, estimate: Estimate) -> Lagrange:
    """Step the multipliers of a round that has ended. Before the first, measure the scales."""
    is_new, now = state.stiffness == 0, residual(part, state)
    # Against a curvature h, a round leaves h / (h + γ) of the residual.
    left = jnp.nan_to_num(now / state.last_residual).clip(0, _STUCK) * is_unmet(part, state)
    growth = (left / (1 - left) * (1 - _PROGRESS) / _PROGRESS).clip(1, _STIFFENING)
    stepped = state._replace(
        multipliers=next_multipliers(state, part.params["equality"]),
        stiffness=jnp.minimum(state.stiffness * growth, _STIFFEST),
        last_residual=now,
    )
    state = jax.tree.map(lambda new, old: jnp.where(state.is_due, new, old), stepped, state)
    return state._replace(
        scales=only_if(is_new, lambda: _scales(part, estimate, state.values), state.scales),
        stiffness=jnp.where(is_new, _FIRST_STIFFNESS, state.stiffness),
        is_due=jnp.asarray(False),
    )


def pulled_start(demixing: Array, moments: AnyMoments, whole: Term, state: PyTree) -> Array:
    """Return the orthogonal rows that lie nearest to the directions in which the constraints pull.

    A run cannot change the sign of det W, since the cost is infinite between. So a row can be
    stuck on the wrong side of the others, and this start is free to take it across.
    """

    def pulled(rows: Array) -> Array:
        total = jnp.zeros((), rows.dtype)
        for factor, part, own in hard_constraints(whole, state):
            directions = jnp.where(part.params["equality"], -jnp.sign(own.values), 1) / own.scales
            total += (factor != 0) * (directions * values_of(part, Estimate(rows, moments))).sum()
        return total

    pull = jnp.nan_to_num(jax.grad(pulled)(demixing), posinf=0, neginf=0)
    return polar(pull + _SHARE_OF_OLD_ROWS * demixing)
