"""What every experiment shares: its arguments, resumable cells, references and output."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import civa_jax
from civa_jax._support.cache import ArrayCache, digest
from civa_jax._support.devices import share_gpu

PAPER_VOXELS = 58_515
METHODS = ("iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa")
Rows = list[dict[str, Any]]


class Experiment:
    """One run of an experiment's command."""

    def __init__(
        self,
        name: str,
        description: str | None,
        add_arguments: Callable[[argparse.ArgumentParser], Any] | None = None,
    ) -> None:
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes, for a smoke test")
        parser.add_argument("--template", type=Path, help="4D reference maps (default: simulated)")
        parser.add_argument("--mask", type=Path, help="the voxels to use")
        parser.add_argument("--out", type=Path, default=Path("experiments/output"))
        parser.add_argument("--fresh", action="store_true", help="recompute finished cells")
        if add_arguments is not None:
            add_arguments(parser)
        self.args = parser.parse_args()
        share_gpu()  # with the processes that a benchmark starts, which inherit this
        self.quick: bool = self.args.quick
        self.folder: Path = self.args.out / (f"{name}-quick" if self.quick else name)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._cells = ArrayCache(self.folder)
        self._error = parser.error

    def references(self, n_references: int, n_voxels: int) -> np.ndarray:
        """Return the template's first maps at evenly spaced voxels, or simulated maps.

        Simulated maps also make up the number where the template has too few.
        """
        if self.args.template is None:
            return civa_jax.simulate_references(n_references, n_voxels)
        from nilearn import image  # slow to import, and needed only here

        template = image.load_img(self.args.template)
        maps = np.nan_to_num(image.get_data(template).astype(float))
        inside = maps.std(axis=3) > 0
        if self.args.mask is not None:
            mask = image.resample_to_img(self.args.mask, template, interpolation="nearest")
            inside = image.get_data(mask).reshape(inside.shape) > 0.5
        if inside.sum() < n_voxels:
            print(f"The template has {inside.sum():,} voxels; using those, not {n_voxels:,}.")
            n_voxels = int(inside.sum())
        chosen = maps[inside][np.linspace(0, inside.sum() - 1, n_voxels).astype(int)].T
        if (missing := n_references - len(chosen)) > 0:
            chosen = np.concatenate([chosen, civa_jax.simulate_references(missing, n_voxels)])
        return chosen[:n_references]

    def cell(self, key: tuple[Any, ...], compute: Callable[[], Any]) -> Any:
        """Return a JSON value, from an earlier run with the same key if there is one."""
        name = digest(civa_jax.__version__, *key)
        stored = None if self.args.fresh else self._cells.get(name)
        if stored is None:
            stored = [np.array(json.dumps(compute(), default=lambda value: value.tolist()))]
            self._cells.put(name, stored)
        print("done:", *(part for part in key if isinstance(part, str | int | float)), flush=True)
        return json.loads(stored[0].item())

    def save_table(self, table: pd.DataFrame, name: str = "table") -> None:
        """Print a table and write it as TSV."""
        print(table.to_string(index=False, float_format="{:.4g}".format))
        table.to_csv(self.folder / f"{name}.tsv", sep="\t", index=False, float_format="%.6g")
        print(f"Wrote {self.folder / name}.tsv")

    def save_figure(self, figure: Figure, name: str = "figure") -> None:
        """Write a figure as PNG."""
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        print(f"Wrote {self.folder / name}.png")


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """Return a function's value and the seconds it took."""
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def line_panels(
    table: pd.DataFrame, x: str, lines: str, panels: dict[str, str], x_label: str, log_x: bool
) -> Figure:
    """Draw the mean of each column in ``panels`` against ``x``, with one standard deviation."""
    figure = Figure(figsize=(3.5 * len(panels), 3.6), layout="constrained")
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (column, label) in zip(grid, panels.items(), strict=True):
        for marker, (name, rows) in zip(
            "osD^vP<>X*", table.groupby(lines, sort=False), strict=False
        ):
            values = rows.groupby(x)[column]
            mean, spread = values.mean(), values.std().fillna(0)
            axes.errorbar(mean.index, mean, spread, marker=marker, ms=4, capsize=2, label=name)
        axes.set(xlabel=x_label, ylabel=label, xscale="log" if log_x else "linear")
        ticks = sorted(table[x].unique())
        ticks = ticks[:: 1 + len(ticks) // 7]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    handles, labels = grid[0].get_legend_handles_labels()
    columns = 2 if max(map(len, labels)) > 16 else 5
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
    return figure
