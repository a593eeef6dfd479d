"""What every experiment shares: its arguments, resumable cells, references and output."""

import argparse
import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import civa_jax
from civa_jax import plots
from civa_jax._support.cache import ArrayCache, digest
from civa_jax._support.devices import share_gpu

PAPER_VOXELS = 58_515
METHODS = ("iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa")
Rows = list[dict[str, Any]]


@functools.cache
def _code() -> str:
    """Hash the package and the experiments, so that no edited method is found by its old name."""
    folders = Path(civa_jax.__file__).parent, Path(__file__).parents[1]
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return digest(*(path.read_bytes() for path in files))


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
        """Return a JSON value, from an earlier run with the same key, flags and code if any."""
        flags = {flag: value for flag, value in vars(self.args).items() if flag != "fresh"}
        name = digest(_code(), flags, *key)
        stored = None if self.args.fresh else self._cells.get(name)
        if stored is None:
            stored = [np.array(json.dumps(compute(), default=lambda value: value.tolist()))]
            self._cells.put(name, stored)
        print("done:", *(part for part in key if isinstance(part, str | int | float)), flush=True)
        return json.loads(stored[0].item())

    @property
    def cache(self) -> Path | None:
        """The folder in which fits find their runs again by content; None under ``--fresh``."""
        return None if self.args.fresh else self.folder

    def save_scores(self, table: pd.DataFrame, *conditions: str) -> None:
        """Write the means and the figure of a table from `civa_jax.fit_simulations`."""
        figure = plots.plot_scores(table)
        shown = table.drop(columns=["dataset", "seed", "is_best"]).dropna(axis=1, how="all")
        means = shown.groupby([*conditions, "method"], sort=False).mean(numeric_only=True)
        self.save_table(means.reset_index())
        self.save_figure(figure)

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
    """Draw the mean of each column in ``panels`` against ``x``, under labels of our own."""
    figure = plots.plot_scores(table, x, panels, lines=lines)
    for axes in figure.axes:
        axes.set_xlabel(x_label)
        if log_x and axes.get_xscale() != "log":
            axes.set_xscale("log")
    return figure
