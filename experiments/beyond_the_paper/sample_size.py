"""Where estimates degrade as K·N nears and passes V, and what shrinkage does, on simulated data."""

import functools
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import civa_jax
from civa_jax.fitting.data.sample_size import voxels_per_sample
from civa_jax.fitting.data.whitening import fit_whitener
from civa_jax.simulation.truth import Truth
from experiments.helpers.harness import Experiment, Rows

SHRINKAGES = (0.0, 0.01, 0.03, 0.1, 0.3)


def _case(maps: np.ndarray, n_subjects: int, smoothing: float, n_seeds: int) -> Rows:
    rows = []
    size, n_voxels = maps.shape
    for seed in range(n_seeds):
        data = civa_jax.simulate_hybrid(maps, n_subjects=n_subjects, smoothing=smoothing, seed=seed)
        white = [fit_whitener(each, "x").apply(each) for each in data.x[:3]]
        independent = n_voxels / voxels_per_sample(white, [(slice(1, None), slice(-1))])
        used, truth = size - 2, Truth.of(data)
        with warnings.catch_warnings(action="ignore", category=civa_jax.CivaWarning):
            moments = civa_jax.prepare(data.x, data.references[:used])
            for shrinkage in SHRINKAGES:
                row = {"smoothing": smoothing, "K": n_subjects, "shrinkage": shrinkage}
                row["crowding"] = n_subjects * size / independent
                try:
                    result = civa_jax.fit(moments, seed=seed, shrinkage=shrinkage)
                except civa_jax.SolverError:
                    rows.append(row | {"failed": 1})
                else:
                    rows.append(row | {"failed": 0} | truth.scores(result.demixing, used))
    return rows


def main() -> None:
    """Fit tf-cIVA by the sweep, with two free components, as subjects are added."""
    experiment = Experiment("sample_size", __doc__)
    size, counts, n_seeds, noises = (
        (4, [4], 1, {0.0: 200})
        if experiment.quick
        else (10, [5, 10, 20, 30, 45, 60, 90, 120], 3, {0.0: 300, 6.0: 2000})
    )
    rows = []
    for smoothing, n_voxels in noises.items():
        maps = experiment.references(size, n_voxels)
        for count in counts:
            arguments = maps, count, smoothing, n_seeds
            rows += experiment.cell(arguments, functools.partial(_case, *arguments))
    table = pd.DataFrame(rows).groupby(["smoothing", "K", "shrinkage"]).mean().reset_index()
    experiment.save_table(table)
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    panels = figure.subplots(1, len(noises), sharey=True, squeeze=False)[0]
    for axes, (smoothing, n_voxels) in zip(panels, noises.items(), strict=True):
        for shrinkage, line in table[table["smoothing"] == smoothing].groupby("shrinkage"):
            axes.semilogx(
                line["crowding"], line["joint_isi"], "o-", ms=4, label=f"δ = {shrinkage:g}"
            )
        noise = f"noise smoothed over {smoothing:g} voxels" if smoothing else "white noise"
        axes.set(title=f"V = {n_voxels:,}, {noise}", xlabel="K·N / independent voxels")
        ticks = [0.1, 0.2, 0.5, 1, 2, 4]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("Joint-ISI")
    panels[0].legend(frameon=False)
    experiment.save_figure(figure)


if __name__ == "__main__":
    main()
