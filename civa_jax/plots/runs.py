"""Convergence, thresholds, consistency and the path of λ."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from civa_jax._support.arguments import whole_number
from civa_jax.errors import InputError
from civa_jax.fitting.results.containers import Runs
from civa_jax.fitting.results.result import Result
from civa_jax.plots import style
from civa_jax.studies.lambda_choice import LambdaPath


def plot_convergence(runs: Result | Runs | Sequence[ArrayLike], *, best: int = 0) -> Figure:
    """Draw how far the objective is above its lowest value, for a result, runs or histories.

    ``best`` is the history to highlight; for `Runs` it is the most consistent run.
    """
    listed = [runs] if isinstance(runs, Result) else runs
    histories = [np.asarray(getattr(each, "cost_history", each), float) for each in listed]
    best = runs.best_index if isinstance(runs, Runs) else best
    lowest = min(history[np.isfinite(history)].min(initial=np.inf) for history in histories)
    figure = style.new_figure(7, 3.4)
    axes = figure.subplots()
    for index, history in enumerate(histories):
        colour, layer = (style.BLUE, 3) if index == best else (style.GREY, 2)
        label = "The run kept" if index == best else None
        axes.plot(history - lowest, color=colour, linewidth=1, zorder=layer, label=label)
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(xlabel="Iteration", ylabel="Objective above the lowest seen")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    if len(histories) > 1:
        axes.legend(frameon=False)
    return figure


def plot_thresholds(result: Result, component: int = 0, subject: int = 0) -> Figure:
    """Draw the course of a thresholded method's ρ, μ and scheme, from a fit with ``record=True``.

    One subject stands out; the others' similarities are grey.
    """
    history = {name.rpartition(".")[2]: values for name, values in result.history.items()}
    if not {"rho", "mu", "relaxing"} <= set(history):
        raise InputError(
            "The result has no history of rho, mu and relaxing. Fit a thresholded method, such "
            'as "ar-civa", with record=True.'
        )
    n_iter, n_subjects, n_references = history["rho"].shape
    subject = whole_number("subject", subject, 0, n_subjects - 1)
    component = whole_number("component", component, 0, n_references - 1)
    sweeps, own = np.arange(1, n_iter + 1), (slice(None), subject, component)
    figure = style.new_figure(8, 5.2)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[5, 3, 1])
    if "similarities" in history:
        top.plot(
            sweeps, history["similarities"][..., component], color=style.GREY, lw=0.4, alpha=0.5
        )
        top.plot(sweeps, history["similarities"][own], color=style.BLUE, lw=1, label="Similarity ε")
    top.step(sweeps, history["rho"][own], color=style.ORANGE, lw=1, label="Threshold ρ")
    top.set(title=f"Component {component}, subject {subject}", ylabel="Correlation")
    top.legend(frameon=False, loc="lower right")
    middle.step(sweeps, history["mu"][own], color=style.BLUE, lw=1)
    middle.set(ylabel="Multiplier μ")
    bottom.step(sweeps, history["relaxing"][own].astype(int), color=style.BLUE, lw=1)
    bottom.set(xlabel="Sweep", ylim=(-0.3, 1.3), yticks=[0, 1], yticklabels=["raise", "relax"])
    return figure


def plot_consistency(
    runs: Runs | ArrayLike, stability: ArrayLike | None = None, names: Sequence[str] | None = None
) -> Figure:
    """Draw the pairwise cross-joint-ISI and each component's stability, from `Runs` or arrays."""
    if isinstance(runs, Runs):
        return plot_consistency(runs.pairwise_cross_joint_isi, runs.stability, names)
    pairwise, stable = np.asarray(runs, float), np.asarray(stability, float)
    if not np.isfinite(stable).all():
        raise InputError("Consistency needs the stability of at least two runs that did not fail.")
    width = float(np.clip(0.15 * len(stable), 4, 7.5))
    figure = style.new_figure(width + 4, 3.9)
    left, right = figure.subplots(1, 2, width_ratios=[3, width])
    drawn = left.imshow(pairwise, "magma_r", vmin=0, vmax=np.nanmax(pairwise) or 1)
    left.set(xlabel="Run", ylabel="Run")
    for axis in (left.xaxis, left.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
    figure.colorbar(
        drawn,
        ax=left,
        label="Cross-joint-ISI",
        location="top",
        format="{x:.2g}",
        ticks=MaxNLocator(3),
    )
    right.bar(range(len(stable)), stable, color=style.BLUE)
    right.set(ylabel="Stability", ylim=(0, 1.02), xlim=(-1, len(stable)))
    style.name_ticks(right.xaxis, style.labels_for(names, len(stable)), width)
    return figure


def plot_lambda_path(path: LambdaPath) -> Figure:
    """Draw the split-half disagreement and the held-out parts of the objective against λ."""
    figure = style.new_figure(10.5, 3.3)
    panels = {
        "Joint-ISI between the halves": path.disagreement,
        "Held-out IVA cost": path.iva_cost,
        "Held-out reference cost": path.reference_cost,
    }
    name, is_wide = style.literal(path.parameter), 0 < 3 * path.lambdas[0] <= path.lambdas[-1]
    for axes, (label, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.plot(path.lambdas, values, "o-", color=style.BLUE, markersize=4)
        axes.axvline(path.best, color=style.ORANGE, linestyle="--", label=f"{name} = {path.best:g}")
        axes.set(xlabel=name, ylabel=label, xscale="log" if is_wide else "linear")
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.25)
    figure.axes[0].legend(frameon=False)
    return figure
