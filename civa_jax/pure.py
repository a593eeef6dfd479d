"""The pure layer: functions of immutable pytrees, for use under ``jit`` and ``vmap``.

Demixing matrices here act on the whitened data, and the arithmetic follows their dtype. Nothing
is validated, and failure is a `Status` value.

Example:
    >>> import jax
    >>> from civa_jax import pure, simulate_hybrid, tf_civa
    >>> data = simulate_hybrid(n_subjects=4, n_components=3, n_voxels=500)
    >>> moments = pure.compute_moments(data.x, data.references)
    >>> start = pure.random_start(jax.random.key(0), moments)
    >>> solution = jax.jit(pure.solve)(start, moments, tf_civa())
    >>> pure.Status(int(solution.state.status)).name
    'CONVERGED'
"""

from civa_jax.cost import iva_cost, iva_gradient, scv_covariances, update_precisions
from civa_jax.estimate import Estimate
from civa_jax.interference import isi, joint_isi
from civa_jax.linalg import inverse, logdet
from civa_jax.moments import Moments, compute_moments
from civa_jax.objective import objective, objective_gradient
from civa_jax.solvers.base import Solver, State, Status, StepInfo
from civa_jax.solvers.driver import Solution, init, solve, step
from civa_jax.solvers.starts import random_start, reference_start
from civa_jax.terms.base import term_gradient, term_value
from civa_jax.terms.density import with_density

__all__ = [
    "Estimate",
    "Moments",
    "Solution",
    "Solver",
    "State",
    "Status",
    "StepInfo",
    "compute_moments",
    "init",
    "inverse",
    "isi",
    "iva_cost",
    "iva_gradient",
    "joint_isi",
    "logdet",
    "objective",
    "objective_gradient",
    "random_start",
    "reference_start",
    "scv_covariances",
    "solve",
    "step",
    "term_gradient",
    "term_value",
    "update_precisions",
    "with_density",
]
