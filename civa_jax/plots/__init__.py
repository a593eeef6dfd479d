"""Figures. Each function returns a matplotlib figure and leaves pyplot's state alone."""

from civa_jax.plots.fnc import plot_connectograms, plot_fnc, plot_t_matrix
from civa_jax.plots.maps import plot_maps
from civa_jax.plots.measures import plot_boxes, plot_similarities, plot_spectra
from civa_jax.plots.runs import (
    plot_consistency,
    plot_convergence,
    plot_lambda_path,
    plot_thresholds,
)
from civa_jax.plots.scores import plot_scores
from civa_jax.plots.subjects import plot_covariance

__all__ = [
    "plot_boxes",
    "plot_connectograms",
    "plot_consistency",
    "plot_convergence",
    "plot_covariance",
    "plot_fnc",
    "plot_lambda_path",
    "plot_maps",
    "plot_scores",
    "plot_similarities",
    "plot_spectra",
    "plot_t_matrix",
    "plot_thresholds",
]
