"""The pure layer: functions of immutable pytrees, for use under ``jit`` and ``vmap``.

It needs only JAX, optax, chex, NumPy and jaxtyping. Demixing matrices here act on the whitened
data, and the arithmetic follows their dtype, with products in its full precision. A term and a
solver may be given as `fit` takes them. The measures take leading batch axes; the other functions
refuse them, and are mapped with ``vmap``. No value is validated, and failure is a `Status` value.

Example:
    >>> import jax
    >>> from civa_jax import pure
    >>> @jax.jit
    ... def study(key):
    ...     data_key, *seeds = jax.random.split(key, 4)
    ...     data = pure.simulate_hybrid(data_key, n_subjects=4, n_components=3, n_voxels=2000)
    ...     moments = pure.compute_moments(data.x, data.references)
    ...     starts = jax.numpy.stack([pure.random_start(seed, moments) for seed in seeds])
    ...     runs = jax.vmap(lambda start: pure.solve(start, moments, pure.tf_civa()).state)(starts)
    ...     best = runs.demixing[pure.most_consistent_run(runs.demixing)]
    ...     return pure.joint_isi(best @ moments.whitening, data.mixing)
    >>> bool(study(jax.random.key(0)) < 0.05)
    True
"""

from typing import Any as _Any

from civa_jax._support import memory as _memory
from civa_jax.core import consistency as _consistency
from civa_jax.core import cost as _cost
from civa_jax.core import interference as _interference
from civa_jax.core import metrics as _metrics
from civa_jax.core import moments as _moments
from civa_jax.core import objective as _objective
from civa_jax.core import simulation as _simulation
from civa_jax.core import timing as _timing
from civa_jax.core.algebra import full_rank as _full_rank
from civa_jax.core.algebra import low_rank as _low_rank
from civa_jax.core.algebra.low_rank import LowRankCovariances
from civa_jax.core.consistency import Consistency
from civa_jax.core.conversions import lenient as _lenient
from civa_jax.core.estimate import Estimate
from civa_jax.core.linalg import inverse, logdet
from civa_jax.core.moments import LowRankMoments, Moments
from civa_jax.core.simulation import Simulation
from civa_jax.core.solvers import driver as _driver
from civa_jax.core.solvers import starts as _starts
from civa_jax.core.solvers.base import Solver, State, Status, StepInfo
from civa_jax.core.solvers.driver import Solution
from civa_jax.core.solvers.optax_solver import OptaxSolver
from civa_jax.core.solvers.quasi_newton import QuasiNewton
from civa_jax.core.solvers.sweep import Sweep
from civa_jax.core.terms import base as _base
from civa_jax.core.terms import density as _density
from civa_jax.core.terms.base import Term, term
from civa_jax.core.terms.lagrangian import constraint
from civa_jax.core.terms.temporal import temporal_references
from civa_jax.core.terms.threshold_free import iva_g, pull_civa, tf_civa
from civa_jax.core.terms.thresholded import ar_civa, civa_fixed, pt_civa, thresholded

simulate_hybrid = _lenient(_simulation.simulate_hybrid, references="N, V")
simulate_gaussian = _lenient(_simulation.simulate_gaussian)
simulate_references = _lenient(_simulation.simulate_references)

compute_moments = _lenient(_moments.compute_moments)
iva_cost = _lenient(_cost.iva_cost)
iva_gradient = _lenient(_cost.iva_gradient)
update_precisions = _lenient(_full_rank.update_precisions)
cohort_summary = _lenient(_low_rank.cohort_summary)
update_summary = _lenient(_low_rank.update_summary)

objective = _lenient(_objective.objective)
objective_gradient = _lenient(_objective.objective_gradient)
term_value = _lenient(_base.term_value)
term_gradient = _lenient(_base.term_gradient)
with_density = _lenient(_density.with_density)
with_timecourses = _lenient(_timing.with_timecourses)

random_start = _lenient(_starts.random_start)
reference_start = _lenient(_starts.reference_start)
mcca_start = _lenient(_starts.mcca_start)
init = _lenient(_driver.init)
step = _lenient(_driver.step)
solve = _lenient(_driver.solve)

isi = _lenient(_metrics.isi, takes_batches=True)
joint_isi = _lenient(_metrics.joint_isi, takes_batches=True)
similarity_factor = _lenient(_metrics.similarity_factor, takes_batches=True)
interference_bound = _lenient(_interference.interference_bound, takes_batches=True)
consistency, cross_joint_isi, most_consistent_run = (
    _lenient(each, takes_batches=True, demixing="runs, K, N, N")
    for each in (
        _consistency.consistency,
        _consistency.cross_joint_isi,
        _consistency.most_consistent_run,
    )
)


@_lenient
def scv_covariances(demixing: _Any, moments: _Any) -> _Any:
    """Return Σ, (N, K, K), with ``Σ[n, k, l] = w_n[k]ᵀ R[k, l] w_n[l]``."""
    if moments.rank:
        remedy = "A solution's covariances hold its factors."
        _memory.refuse_covariances(moments.n_components, moments.n_subjects, remedy)
    return _cost.scv_covariances(demixing, moments)


__all__ = [
    "Consistency",
    "Estimate",
    "LowRankCovariances",
    "LowRankMoments",
    "Moments",
    "OptaxSolver",
    "QuasiNewton",
    "Simulation",
    "Solution",
    "Solver",
    "State",
    "Status",
    "StepInfo",
    "Sweep",
    "Term",
    "ar_civa",
    "civa_fixed",
    "cohort_summary",
    "compute_moments",
    "consistency",
    "constraint",
    "cross_joint_isi",
    "init",
    "interference_bound",
    "inverse",
    "isi",
    "iva_cost",
    "iva_g",
    "iva_gradient",
    "joint_isi",
    "logdet",
    "mcca_start",
    "most_consistent_run",
    "objective",
    "objective_gradient",
    "pt_civa",
    "pull_civa",
    "random_start",
    "reference_start",
    "scv_covariances",
    "similarity_factor",
    "simulate_gaussian",
    "simulate_hybrid",
    "simulate_references",
    "solve",
    "step",
    "temporal_references",
    "term",
    "term_gradient",
    "term_value",
    "tf_civa",
    "thresholded",
    "update_precisions",
    "update_summary",
    "with_density",
    "with_timecourses",
]
