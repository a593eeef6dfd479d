"""Connectivity matrices and connectograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch, Wedge
from matplotlib.path import Path
from numpy.typing import ArrayLike

from civa_jax._support.validation import finite_array
from civa_jax.errors import InputError
from civa_jax.plots import style


def matrix_figure(
    matrix: np.ndarray,
    names: Sequence[str] | None,
    domains: Sequence[str] | None,
    limit: float | None,
    label: str,
    title: str,
    most_inches: float = 9,
) -> Figure:
    """Draw a matrix on a scale that is symmetric about zero, with a grey diagonal."""
    size = len(matrix)
    inches = float(np.clip(0.14 * size, 3.6, most_inches))
    shown = np.where(np.eye(size, dtype=bool), np.nan, matrix)
    largest = np.abs(shown[np.isfinite(shown)]).max(initial=0)
    limit = limit or largest or 1
    figure = style.new_figure(inches + 2.9, inches + 1.7, square_axes=True)
    axes = figure.subplots()
    image = axes.imshow(
        shown, cmap=style.DIVERGING, vmin=-limit, vmax=limit, interpolation="nearest"
    )
    for axis in (axes.xaxis, axes.yaxis):
        style.name_ticks(axis, style.labels_for(names, size), inches)
    if blocks := style.domain_blocks(domains, size):
        for _, first, _ in blocks[1:]:
            axes.axhline(first - 0.5, color="black", linewidth=0.7)
            axes.axvline(first - 0.5, color="black", linewidth=0.7)
        middles = [(first + end - 1) / 2 for _, first, end in blocks]
        narrowest = 72 * inches / size * np.diff(middles).min(initial=size)
        side = axes.secondary_yaxis("right")
        texts = [style.literal(domain, 16) for domain, _, _ in blocks]
        side.set_ticks(middles, texts, fontsize=min(10, 0.9 * narrowest), fontweight="bold")
        side.tick_params(length=0)
    axes.set_title(style.literal(title, 60))
    extend = "both" if largest > limit else "neither"
    figure.colorbar(image, ax=axes, label=label, shrink=0.6, extend=extend)
    return figure


def plot_fnc(
    matrix: ArrayLike,
    names: Sequence[str] | None = None,
    domains: Sequence[str] | None = None,
    *,
    limit: float | None = None,
    title: str = "",
    label: str = "Pearson r",
) -> Figure:
    """Draw a correlation matrix with its domain blocks; the scale is ±``limit``, or its own."""
    values = finite_array("matrix", matrix, "(components, components)")
    if names is None and isinstance(matrix, pd.DataFrame):
        names = list(matrix.columns)
    return matrix_figure(values, names, domains, limit, label, title)


def _positions(table: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    index = {name: position for position, name in enumerate(names)}
    if unknown := {*table["a"], *table["b"]} - set(index):
        raise InputError(f"The table has components that names lacks: {sorted(unknown)}.")
    one, other = (table[side].map(index).to_numpy(int) for side in "ab")
    return np.minimum(one, other), np.maximum(one, other)


def plot_t_matrix(
    table: pd.DataFrame,
    names: Sequence[str],
    domains: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    title: str = "",
) -> Figure:
    """Draw a table of pair tests: every t below the diagonal, those with q < alpha above it.

    A table that has no t is drawn by its F.
    """
    earlier, later = _positions(table, names)
    matrix, statistic = np.zeros((len(names), len(names))), "t" if "t" in table else "F"
    matrix[later, earlier] = table[statistic]
    matrix[earlier, later] = np.where(table["q"] < alpha, table[statistic], 0)
    label = f"{statistic} (above the diagonal: q < {alpha:g} only)"
    figure = matrix_figure(matrix, names, domains, None, label, title)
    if statistic == "F":
        figure.axes[-1].set_ylim(bottom=0)  # the colour bar
    return figure


def _draw_ring(axes: Any, names: Sequence[str], blocks: list[tuple[str, int, int]]) -> np.ndarray:
    """Draw the names and domains round a circle, and return each component's place on it."""
    step = 360 / len(names)
    degrees = 90 - step * (np.arange(len(names)) + 0.5)
    points = np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    colours = style.domain_colours([domain for domain, _, _ in blocks])
    for domain, first, end in blocks or [("", 0, len(names))]:
        arc = 90 - step * end + 0.6, 90 - step * first - 0.6
        axes.add_patch(Wedge((0, 0), 1.06, *arc, width=0.05, color=colours.get(domain, style.GREY)))
    for name, point, angle in zip(names, points, degrees, strict=True):
        left = point[0] < 0
        axes.text(
            *(1.09 * point),
            style.literal(name, 18),
            rotation=angle + 180 * left,
            rotation_mode="anchor",
            ha="right" if left else "left",
            va="center",
            fontsize=min(8, 560 / len(names)),
        )
    reach = 1.15 + 0.05 * min(18, max(map(len, names)))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    return points


def plot_connectograms(
    table: pd.DataFrame,
    names: Sequence[str],
    domains: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
    label: str = "Mean r",
) -> Figure:
    """Draw each group's mean r for the pairs of an `fnc_difference` table that have q < alpha."""
    found = table[table["q"] < alpha]
    groups = [column for column in table.columns if column.startswith("mean_")]
    limit = np.abs(found[groups].to_numpy(float)).max(initial=0) or 1
    scale = ScalarMappable(Normalize(-limit, limit), "coolwarm")  # visible on white at zero too
    blocks = style.domain_blocks(domains, len(names))
    figure = style.new_figure(11.5, 6)
    for axes, group in zip(figure.subplots(1, len(groups)), groups, strict=True):
        points = _draw_ring(axes, names, blocks)
        for one, other, value in zip(*_positions(found, names), found[group], strict=True):
            bend = (points[one] + points[other]) * 0.2
            chord = Path([points[one], bend, points[other]], [Path.MOVETO, *[Path.CURVE3] * 2])
            width = np.clip(60 / len(found), 0.8, 3)
            axes.add_patch(PathPatch(chord, fill=False, lw=width, edgecolor=scale.to_rgba(value)))
        if found.empty:
            axes.text(0, 0, f"No pair has q < {alpha:g}", ha="center")
        axes.set_title(style.literal(group.removeprefix("mean_"), 40))
    figure.colorbar(scale, ax=figure.axes, label=label, shrink=0.6)
    colours = style.domain_colours([domain for domain, _, _ in blocks])
    if colours:
        patches = [Patch(color=colour) for colour in colours.values()]
        texts = [style.literal(domain, 16) for domain in colours]
        figure.legend(patches, texts, loc="outside lower center", ncols=7, frameon=False)
    return figure
