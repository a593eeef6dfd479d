"""Methods' scores against a size or a setting, with error bars."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from civa_jax.errors import InputError
from civa_jax.plots import style

_USUAL_SCORES = {
    "joint_isi": "Joint-ISI",
    "cross_joint_isi": "Cross-joint-ISI",
    "cross_dataset_isi": "Cross-joint-ISI over data sets",
    "similarity_factor": "Similarity factor",
    "interference": "Mean squared leak",
    "seconds": "Seconds a run",
}
_LABELS = _USUAL_SCORES | {
    "n_subjects": "Subjects K",
    "n_components": "Components N",
    "n_references": "References M",
    "n_voxels": "Voxels V",
    "lam": "λ",
    "method": "",
}
# Their numbers have no common factor, so 90 lines all look different.
_COLOURS, _MARKERS = matplotlib.color_sequences["tab10"], "osD^vP<>X"
_LONGEST_NAME, _MOST_TICKS = 60, 7


def _conditions(table: pd.DataFrame, scores: Sequence[str]) -> list[str]:
    """Return the columns before ``method`` that vary, and are neither scores nor repetitions."""
    before = table.columns[: table.columns.get_loc("method")] if "method" in table else []
    others = {*scores, *_USUAL_SCORES, "seed", "dataset"}
    return [column for column in before if column not in others and table[column].nunique() > 1]


def _require_columns(table: pd.DataFrame, columns: Sequence[str]) -> None:
    if absent := [column for column in columns if column not in table]:
        raise InputError(
            f"The table has no column {absent[0]!r}. It has: {', '.join(map(str, table.columns))}."
        )


def _refuse_pooling(table: pd.DataFrame, conditions: Sequence[str], x: str, lines: str) -> None:
    points = table.groupby(list({x, lines}), dropna=False)
    for column in conditions:
        if points[column].nunique().max() > 1:
            raise InputError(
                f"{column} varies too, so a point would be a mean over its values. Select the "
                f"rows of one value, or give lines={column!r} for the rows of one method."
            )


def _line_name(name: object, rows: pd.DataFrame) -> str:
    n_failed = (rows["status"] == "failed").sum() if "status" in rows else 0
    return style.literal(name, _LONGEST_NAME) + (f" ({n_failed} failed)" if n_failed else "")


def _draw_panel(
    axes: Axes, table: pd.DataFrame, places: pd.Series, score: str, lines: str
) -> list[Any]:
    """Draw and return a line for each group of rows. One without a place, as a λ, is level."""
    drawn: list[Any] = []
    looks = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    for name, rows in table.groupby(lines, sort=False, dropna=False):
        (colour, marker), label = next(looks), _line_name(name, rows)
        values = rows[score].groupby(places[rows.index])
        if not len(values):
            mean, spread = rows[score].mean(), np.nan_to_num(rows[score].std())
            drawn.append(axes.axhline(mean, color=colour, linewidth=1, label=label))
            axes.axhspan(mean - spread, mean + spread, color=colour, alpha=0.12, linewidth=0)
            continue
        means, spreads = values.mean(), values.std().fillna(0)
        look: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "ms": 4,
            "capsize": 2,
            "label": label,
        }
        drawn.append(axes.errorbar(means.index, means, spreads, **look))
    if f"{score}_bound" in table:
        bounds = table.groupby([places.rename(None), lines])[f"{score}_bound"].mean().unstack()
        drawn.append(axes.plot(bounds, "k_--", linewidth=1, label="Cramér–Rao bound")[0])
        axes.set_yscale("log")
    axes.grid(alpha=0.25)
    return drawn


def _grow_by_factors(ticks: np.ndarray) -> bool:
    """Tell whether rising values lie more evenly on a logarithmic axis."""
    if len(ticks) < 3 or ticks[0] <= 0:
        return False
    linear, logarithmic = (np.diff(each) / np.ptp(each) for each in (ticks, np.log(ticks)))
    return bool(logarithmic.std() < linear.std())


def _mark_places(axes: Axes, column: pd.Series, places: pd.Series) -> None:
    if not pd.api.types.is_numeric_dtype(column):
        names = [style.literal(name) for name in column.dropna().unique()]
        axes.set_xticks(range(len(names)), names, rotation=30, ha="right")
        axes.set_xlim(-0.5, len(names) - 0.5)
        return
    ticks = np.unique(places.dropna().to_numpy(float))
    if _grow_by_factors(ticks):
        axes.set_xscale("log")
    ticks = ticks[:: -(-len(ticks) // _MOST_TICKS)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)


def _add_legend(figure: Figure, drawn: Sequence[Any]) -> None:
    """Name the lines above the panels, and make the figure taller by as much."""
    # The space keeps Matplotlib from hiding a name that begins with an underscore.
    names = [f" {each.get_label()}" for each in drawn]
    width, height = figure.get_size_inches()
    n_columns = max(1, int(width / (0.6 + 0.085 * max(map(len, names)))))
    figure.set_size_inches(width, height + 0.22 * -(-len(names) // n_columns))
    figure.legend(drawn, names, loc="outside upper center", ncols=n_columns, frameon=False)


def plot_scores(
    table: pd.DataFrame,
    x: str | None = None,
    scores: Sequence[str] | Mapping[str, str] | None = None,
    *,
    lines: str = "method",
) -> Figure:
    """Draw a panel for each score, and in it each method's mean and standard deviation.

    Args:
        table: From `civa_jax.fit_simulations`, or the ``to_frame`` of runs or of a grid.
        x: The column along the axis. By default the size or setting that varies, or the method.
        scores: Columns, or a dictionary of their labels. By default the paper's measures.
        lines: The column whose values get a line each.
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError("table must be a data frame with rows, as from runs.to_frame().")
    table = table.reset_index(drop=True)
    if scores is None:
        scores = [name for name in _USUAL_SCORES if name in table and table[name].notna().any()]
    columns = [scores] if isinstance(scores, str) else list(scores) or ["cost"]
    conditions = _conditions(table, columns)
    x = x or next((column for column in conditions if column != lines), lines)
    labels = _LABELS | dict(scores if isinstance(scores, Mapping) else {})
    _require_columns(table, [x, lines, *columns])
    _refuse_pooling(table, conditions, x, lines)
    places = table[x]
    if not pd.api.types.is_numeric_dtype(places):
        places = places.map({name: at for at, name in enumerate(places.dropna().unique())})
    figure = style.new_figure(max(3.5 * len(columns), 6), 3.6)
    panels = figure.subplots(1, len(columns), squeeze=False)[0]
    most_lines: list[Any] = []
    for axes, score in zip(panels, columns, strict=True):
        most_lines = max(most_lines, _draw_panel(axes, table, places, score, lines), key=len)
        _mark_places(axes, table[x], places)
        x_label, y_label = (style.literal(labels.get(each, each), 40) for each in (x, score))
        axes.set(xlabel=x_label, ylabel=y_label)
    _add_legend(figure, most_lines)
    return figure
