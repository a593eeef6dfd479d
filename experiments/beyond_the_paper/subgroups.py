"""How often subgroups and likeness are found in simulated scans, with and without a true one."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import civa_jax
from civa_jax.studies.likeness import as_covariances
from experiments.helpers.harness import Experiment

N_SUBJECTS, N_VOLUMES, N_PLANTED = 24, 120, 2
CASES = "nothing", "noise", "length", "planted, 12 and 12", "planted, 6 and 18"


def cohort(case: str, seed: int) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return scans, references and a mark on the subjects who differ.

    Theirs are twice as noisy, or a third as long; or two of their networks have a further part.
    """
    data = civa_jax.simulate_scans(
        n_subjects=N_SUBJECTS, n_volumes=N_VOLUMES, voxel_size=9, seed=seed
    )
    rng, series = np.random.default_rng(seed), list(data.series)
    marks = rng.permutation(N_SUBJECTS) < (6 if "6" in case else 12)
    parts = np.roll(data.references[:N_PLANTED], data.references.shape[1] // 3, axis=1)
    for k in np.flatnonzero(marks):
        if case == "noise":
            series[k] = series[k] + 3**0.5 * series[k].std() * rng.standard_normal(series[k].shape)
        elif case == "length":
            series[k] = series[k][: N_VOLUMES // 3]
        elif case != "nothing":
            series[k] = series[k] + 0.6 * data.timecourses[k, :, :N_PLANTED] @ parts
    return series, data.references, marks


def _trial(case: str, seed: int) -> list[dict[str, Any]]:
    series, references, marks = cohort(case, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", civa_jax.SampleSizeWarning)
        fitted = civa_jax.fit_series(series, references, refine=True, fast=True)
    count, rows = len(references), []
    assert fitted.result is not None
    for source, stack in (
        ("Σ", fitted.result.covariances[:count]),
        ("refined maps", as_covariances(fitted, corrections=True)[:count]),
    ):
        found, tests = (
            civa_jax.find_subgroups(stack),
            civa_jax.group_likeness(stack, marks, permutations=999),
        )
        has_two = found.counts > 1
        is_alike = tests.groupby("component")["q"].min().to_numpy() < 0.05
        n_true = N_PLANTED * case.startswith("planted")
        agree = (found.labels[:n_true] == marks).mean(axis=1)
        rows.append(
            {
                "case": case,
                "of": source,
                "false_subgroups": np.nan if n_true else has_two.any(),
                "false_likeness": np.nan if n_true else is_alike.any(),
                "found_subgroups": np.mean(np.abs(agree - 0.5) > 0.4) if n_true else np.nan,
                "found_likeness": is_alike[:n_true].mean() if n_true else np.nan,
            }
        )
    return rows


def main() -> None:
    """Give the share of cohorts with a false finding, and that of planted networks found."""
    experiment, rows = Experiment("subgroups", __doc__), []
    for case in (CASES[0], CASES[-1]) if experiment.quick else CASES:
        for seed in range(100, 101 if experiment.quick else 140):
            rows += experiment.cell((case, seed), functools.partial(_trial, case, seed))
    experiment.save_table(
        pd.DataFrame(rows).groupby(["case", "of"], sort=False).mean().reset_index()
    )


if __name__ == "__main__":
    main()
