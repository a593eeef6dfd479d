"""Derivatives of a solution, by the implicit function theorem.

At a minimum the gradient is zero, and stays zero as the inputs change. So the solution moves by
``-H⁻¹`` times the gradient's change. H is taken over relative steps ``W ← exp(E) W`` without the
diagonal, and is inverted by conjugate gradients with the quasi-Newton solver's preconditioner.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from civa_jax._support.notes import at_callers_line
from civa_jax._support.precision import full_products
from civa_jax.core.algebra.base import Stack
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import unit_rows
from civa_jax.core.moments import AnyMoments
from civa_jax.core.objective import Evaluation, evaluate
from civa_jax.core.solvers import curvature
from civa_jax.core.solvers.base import Status
from civa_jax.core.solvers.preconditioner import term_curvature
from civa_jax.core.terms.base import Term, term_value, without_density
from civa_jax.errors import ConvergenceWarning, InputError

# Free components can turn together at almost no cost, which leaves H nearly singular.
_DAMPING = {"float64": 1e-7, "float32": 1e-4}
# Of the preconditioned residual, relative to its first value.
_TOLERANCE = 1e-4
_MOST_STEPS = 2000
# The solution, the residual, the direction, the residual's size, and the count of steps.
_Carry = tuple[Array, Array, Array, Array, Array]


def _hoisted(
    function: Callable[..., PyTree], *arguments: Array
) -> tuple[Callable[..., PyTree], list[PyTree]]:
    """Return ``call(inputs, *arguments)``, and as its inputs all that the function closes over."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(result)

    def call(inputs: list[PyTree], *arguments: Array) -> PyTree:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, inputs, *arguments))

    return call, list(traced.consts)


def _held(value: PyTree) -> PyTree:
    return lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value


def _conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], right: Array
) -> tuple[Array, Array]:
    """Return the solution, and whether it was reached. JAX's own routine does not tell."""
    scale = jnp.maximum(jnp.abs(right).max(), jnp.finfo(right.dtype).tiny)
    first = precondition(right / scale)
    size = (right / scale * first).sum()

    def unfinished(carry: _Carry) -> Array:
        return (jnp.abs(carry[3]) > _TOLERANCE**2 * jnp.abs(size)) & (carry[4] < _MOST_STEPS)

    def iterate(carry: _Carry) -> _Carry:
        solution, residual, direction, size, count = carry
        product = multiply(direction)
        length = size / (direction * product).sum()
        residual -= length * product
        smoothed = precondition(residual)
        left = (residual * smoothed).sum()
        direction, solution = smoothed + left / size * direction, solution + length * direction
        return solution, residual, direction, left, count + 1

    start = jnp.zeros_like(right), right / scale, first, size, jnp.int32(0)
    solution, _, _, left, _ = lax.while_loop(unfinished, iterate, start)
    return solution * scale, jnp.abs(left) <= _TOLERANCE**2 * jnp.abs(size)


def _warn_if(message: str, failed: Array) -> None:
    warn = at_callers_line(ConvergenceWarning)
    # Only programs with derivatives have this callback; under jit nothing else can speak.
    jax.debug.callback(lambda failed: warn(message) if np.any(failed) else None, failed)


class _Objective(NamedTuple):
    """Functions of ``(inputs, demixing)``, and the pairs that get full blocks."""

    evaluate: Callable[..., Evaluation]
    constraint: Callable[..., Array]
    precisions: Callable[..., Stack | None]
    pairs: np.ndarray


def _inverse_hessian(
    objective: _Objective,
    inputs: Sequence[list[PyTree]],
    demixing: Array,
    stopped: Array,
    slope: Callable[..., Array],
) -> Callable[[Array], Array]:
    held, point = jax.tree.map(_held, (inputs, demixing))
    here = objective.evaluate(held[0], point)
    model = curvature.Curvature(
        term_curvature(point, functools.partial(objective.constraint, held[1])),
        objective.precisions(held[2], point),
    )
    _warn_if(
        "A derivative was taken of a run that had not reached a minimum, so it may be wrong. "
        "Raise max_iter, or use QuasiNewton().",
        (stopped > 0) | curvature.is_far(here, curvature.distance(point, here, model)),
    )
    _, hessian = jax.linearize(lambda step: slope(step, inputs[0]), jnp.zeros_like(demixing))

    def solve(multiply: Callable[[Array], Array], right: Array) -> Array:
        solution, reached = _conjugate_gradients(
            multiply,
            lambda vector: curvature.precondition(vector, here, model, objective.pairs),
            _off_diagonal(right),
        )
        _warn_if(
            "The derivative of a solution is NaN: the Hessian could not be inverted, so the "
            "minimum is not isolated or not finite. Add references, lower tol or use float64.",
            ~reached,
        )
        return jnp.where(reached, solution, jnp.nan)

    def damped(step: Array) -> Array:
        return hessian(step) + _DAMPING[step.dtype.name] * step

    return lambda right: lax.custom_linear_solve(damped, right, solve, symmetric=True)


def _off_diagonal(matrices: Array) -> Array:
    return matrices * (1 - jnp.eye(matrices.shape[-1], dtype=matrices.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(
    objective: _Objective, demixing: Array, stopped: Array, inputs: Sequence[list[PyTree]]
) -> Array:
    return demixing


@full_products()
def _minimum_jvp(objective: _Objective, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    _, stopped, inputs = primals
    demixing = _minimum(objective, *primals)
    origin, changes = jnp.zeros_like(demixing), tangents[2][0]
    moving = [at for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def moved(step: Array) -> Array:
        # To second order, so that the free components' curved valley counts as flat.
        step = _off_diagonal(step)
        return demixing + step @ (demixing + step @ demixing / 2)

    def slope(step: Array, inputs: list[PyTree]) -> Array:
        there, pull_back = jax.vjp(moved, step)
        return pull_back(objective.evaluate(inputs, there).gradient)[0]

    def with_inputs(values: list[PyTree]) -> Array:
        new = dict(zip(moving, values, strict=True))
        return slope(origin, [new.get(at, old) for at, old in enumerate(inputs[0])])

    if not moving:
        return demixing, origin
    values, slopes = ([each[at] for at in moving] for each in (inputs[0], changes))
    _, push = jax.jvp(with_inputs, (values,), (slopes,))
    step = -_inverse_hessian(objective, inputs, demixing, stopped, slope)(push)
    return demixing, jax.jvp(lambda step: unit_rows(moved(step)), (origin,), (step,))[1]


_minimum.defjvp(_minimum_jvp, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _no_minimum(name: str, demixing: Array, inputs: list[PyTree]) -> Array:
    return demixing


@_no_minimum.defjvp
def _(name: str, primals: PyTree, tangents: PyTree) -> NoReturn:
    raise InputError(
        f"A solution of {name} cannot be differentiated: the term keeps state, so the run ends "
        "at no minimum of a fixed objective. Use a term without state, such as tf_civa(), or "
        "jax.lax.stop_gradient on the inputs."
    )


def differentiable(run: Callable[[], PyTree], moments: AnyMoments, term: Term) -> PyTree:
    """Return ``run()``, whose ``state.demixing`` then has the derivative that a minimum has.

    No derivative enters the iterations, not even through a value that a term closes over.
    """
    call, everything = _hoisted(run)
    done = call([_held(each) for each in everything])
    demixing = done.state.demixing
    if term.has_state:
        demixing = _no_minimum(term.name, demixing, everything)
    else:
        functions = (
            lambda rows: evaluate(rows, moments, term),
            lambda rows: term_value(rows, moments, without_density(term)),
            lambda rows: term._effective_precisions(Estimate(rows, moments)),
        )
        calls, inputs = zip(*(_hoisted(each, demixing) for each in functions), strict=True)
        objective = _Objective._make([*calls, curvature.full_pairs(moments, term)])
        stopped = (done.state.status == Status.RUNNING).astype(demixing.dtype)
        demixing = _minimum(objective, demixing, stopped, inputs)
    return done._replace(state=done.state._replace(demixing=demixing))
