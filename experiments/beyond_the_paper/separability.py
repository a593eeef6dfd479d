"""IVA-G's error beside its Cramér–Rao bound, and the concerns about what can be separated.

All data are simulated.
"""

import warnings

import numpy as np
import pandas as pd

import civa_jax
from civa_jax import plots
from civa_jax.fitting.results import concerns
from experiments.helpers.harness import Experiment, Rows

DIFFICULTIES = 0.0, 0.2, 0.4, 0.6, 0.8, 0.9
SOLVERS = {
    "IVA-G, sweep": {"method": "iva-g"},
    "IVA-G, quasi-Newton": {"method": "iva-g", "solver": "quasi-newton"},
    "IVA-G, quasi-Newton from multiset CCA": {"method": "iva-g", "init": "mcca"},
}


def _has(table: pd.DataFrame, concern: str) -> pd.Series:
    return table["concerns"].str.contains(concern)


def _unidentifiable(counts: list[int], voxels: list[int], n_datasets: int) -> Rows:
    """Count the concern where all covariances are equal, and where they differ."""
    table = civa_jax.fit_simulations(
        [{"method": "iva-g", "solver": "quasi-newton"}],
        {"n_subjects": counts, "n_voxels": voxels, "difficulty": [0.0, 1.0]},
        simulator=civa_jax.simulate_gaussian,
        n_runs=1,
        n_datasets=n_datasets,
        seed=1000,
    )
    table["told"] = _has(table, concerns.UNIDENTIFIABLE)
    table["converged"] = table["status"] == "converged"
    table["isi_if_told"] = table["joint_isi"].where(table["told"])
    table["isi_if_not"] = table["joint_isi"].where(~table["told"])
    by_case = table.groupby(["difficulty", "n_subjects", "n_voxels"])
    found = (
        by_case[["converged", "told"]].mean().join(by_case[["isi_if_told", "isi_if_not"]].median())
    )
    return found.reset_index().to_dict("records")


def _by_chance(counts: list[int], n_voxels: int, n_datasets: int) -> Rows:
    """Count the references that are told of, when right, when noisy and when shuffled."""
    rows = []
    for n_subjects in counts:
        for seed in range(n_datasets):
            data = civa_jax.simulate_hybrid(
                n_subjects=n_subjects, n_components=4, n_voxels=n_voxels, seed=seed
            )
            rng, right = np.random.default_rng(seed), data.references
            kinds = {
                "right": right,
                "noisy": right + 1.5 * rng.standard_normal(right.shape),
                "shuffled": rng.permutation(right, axis=1),
            }
            for kind, references in kinds.items():
                result = civa_jax.fit(data.x, references, solver="quasi-newton", init="references")
                named = dict(map(concerns.parsed, result.concerns)).get(concerns.BY_CHANCE, [])
                rows.append({"references": kind, "n_subjects": n_subjects, "told": len(named) / 4})
    means = pd.DataFrame(rows).groupby(["references", "n_subjects"]).mean()
    return means.reset_index().to_dict("records")


def main() -> None:
    """Set the leak beside the bound as the difficulty grows, and count the concerns."""
    experiment = Experiment("separability", __doc__)
    quick = experiment.quick
    counts, voxels, n_datasets = ([5], [10_000], 2) if quick else ([2, 5, 16], [1000, 10_000], 50)
    with warnings.catch_warnings(action="ignore", category=civa_jax.ConvergenceWarning):
        table = civa_jax.fit_simulations(
            dict([*SOLVERS.items()][1:2]) if quick else SOLVERS,
            {"difficulty": DIFFICULTIES[:2] if quick else DIFFICULTIES},
            simulator=civa_jax.simulate_gaussian,
            n_runs=1,
            n_datasets=n_datasets,
        )
        experiment.save_table(
            pd.DataFrame(_unidentifiable(counts, voxels, n_datasets)), "unidentifiable"
        )
        experiment.save_table(pd.DataFrame(_by_chance(counts, voxels[0], n_datasets)), "by_chance")
    table["over_bound"] = table["interference"] / table["interference_bound"]
    table["told"] = _has(table, concerns.UNIDENTIFIABLE)
    shown = ["interference", "interference_bound", "over_bound", "joint_isi", "n_iter", "told"]
    experiment.save_table(table.groupby(["difficulty", "method"])[shown].mean().reset_index())
    experiment.save_figure(plots.plot_scores(table, scores=["interference", "joint_isi"]))


if __name__ == "__main__":
    main()
