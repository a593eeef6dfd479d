"""The names that `civa_jax` offers. It imports them at the first use of any one."""

from civa_jax import pure
from civa_jax._support.cache import keep_compiled
from civa_jax.core.estimate import Estimate
from civa_jax.core.moments import LowRankMoments, Moments
from civa_jax.core.simulation import Simulation
from civa_jax.core.solvers.base import Status
from civa_jax.core.solvers.optax_solver import OptaxSolver
from civa_jax.core.solvers.quasi_newton import QuasiNewton
from civa_jax.core.solvers.sweep import Sweep
from civa_jax.core.terms.base import Term, term
from civa_jax.core.terms.lagrangian import constraint
from civa_jax.core.terms.temporal import temporal_references
from civa_jax.core.terms.threshold_free import iva_g, pull_civa, tf_civa
from civa_jax.core.terms.thresholded import ar_civa, civa_fixed, pt_civa, thresholded
from civa_jax.errors import (
    CivaWarning,
    ConvergenceWarning,
    InputError,
    SampleSizeWarning,
    SolverError,
    TermError,
)
from civa_jax.fitting.calls import fit, fit_grid, fit_runs
from civa_jax.fitting.checks.term_check import TermReport, check_term
from civa_jax.fitting.data.preparation import prepare
from civa_jax.fitting.results.containers import Runs
from civa_jax.fitting.results.result import Result
from civa_jax.judging.compare_methods import compare_methods
from civa_jax.judging.comparison import MethodComparison
from civa_jax.loading import load
from civa_jax.metrics import cross_joint_isi, isi, joint_isi, similarity_factor
from civa_jax.series.fit_series import Networks, SeriesFit, fit_series
from civa_jax.series.reduce_series import ReducedSeries, reduce_series
from civa_jax.series.solve_options import preset_term
from civa_jax.simulation.gaussian import simulate_gaussian
from civa_jax.simulation.hybrid import simulate_hybrid, simulate_references
from civa_jax.simulation.noisy_scans import NoisySimulation, simulate_scans
from civa_jax.studies.lambda_choice import LambdaPath, lambda_path
from civa_jax.studies.likeness import Subgroups, find_subgroups, group_likeness
from civa_jax.studies.resampling import Stability, fit_resamples
from civa_jax.studies.simulation_study import fit_simulations

__all__ = [
    "CivaWarning",
    "ConvergenceWarning",
    "Estimate",
    "InputError",
    "LambdaPath",
    "LowRankMoments",
    "MethodComparison",
    "Moments",
    "Networks",
    "NoisySimulation",
    "OptaxSolver",
    "QuasiNewton",
    "ReducedSeries",
    "Result",
    "Runs",
    "SampleSizeWarning",
    "SeriesFit",
    "Simulation",
    "SolverError",
    "Stability",
    "Status",
    "Subgroups",
    "Sweep",
    "Term",
    "TermError",
    "TermReport",
    "ar_civa",
    "check_term",
    "civa_fixed",
    "compare_methods",
    "constraint",
    "cross_joint_isi",
    "find_subgroups",
    "fit",
    "fit_grid",
    "fit_resamples",
    "fit_runs",
    "fit_series",
    "fit_simulations",
    "group_likeness",
    "isi",
    "iva_g",
    "joint_isi",
    "keep_compiled",
    "lambda_path",
    "load",
    "prepare",
    "preset_term",
    "pt_civa",
    "pull_civa",
    "pure",
    "reduce_series",
    "similarity_factor",
    "simulate_gaussian",
    "simulate_hybrid",
    "simulate_references",
    "simulate_scans",
    "temporal_references",
    "term",
    "tf_civa",
    "thresholded",
]
