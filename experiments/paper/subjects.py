"""The five methods against the number of subjects (the paper's Figure 2), on simulated data."""

import functools

import civa_jax
from experiments.helpers.harness import METHODS, PAPER_VOXELS, Experiment


def main() -> None:
    """Run every method from the same seeds, at each number of subjects."""
    experiment = Experiment("subjects", __doc__)
    size, n_voxels, counts, n_runs = (
        (4, 2000, [4], 2) if experiment.quick else (20, PAPER_VOXELS, [5, 10, 20, 40, 80], 20)
    )
    table = civa_jax.fit_simulations(
        [*METHODS],  # a term of your own here is a sixth line
        {"n_subjects": counts},
        simulator=functools.partial(
            civa_jax.simulate_hybrid, experiment.references(size, n_voxels)
        ),
        n_runs=n_runs,
        cache=experiment.cache,
        progress=True,
    )
    experiment.save_scores(table, "n_subjects")


if __name__ == "__main__":
    main()
