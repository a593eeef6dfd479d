"""The five methods against the number of references (the paper's Figure 3), on simulated data.

As in the paper, every run has its own sources and start.
"""

import functools

import civa_jax
from experiments.helpers.harness import METHODS, PAPER_VOXELS, Experiment


def main() -> None:
    """Run every method from the same seeds, at each number of references."""
    experiment = Experiment("references", __doc__)
    size, n_subjects, n_voxels, counts, n_datasets = (
        (4, 4, 2000, [4], 2) if experiment.quick else (20, 40, PAPER_VOXELS, [4, 8, 12, 16, 20], 20)
    )
    table = civa_jax.fit_simulations(
        [*METHODS],  # a term of your own here is a sixth line
        {"n_references": counts, "n_subjects": n_subjects},
        simulator=functools.partial(
            civa_jax.simulate_hybrid, experiment.references(size, n_voxels)
        ),
        n_runs=1,
        n_datasets=n_datasets,
        cache=experiment.cache,
        progress=True,
    )
    experiment.save_scores(table.drop(columns="seconds"), "n_references")


if __name__ == "__main__":
    main()
