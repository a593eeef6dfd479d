"""Cross-validated prediction from `ConstrainedIVA`'s features, with true and permuted labels."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import civa_jax
from civa_jax.estimators import ConstrainedIVA
from experiments.helpers.harness import Experiment

FEATURES: dict[str, dict[str, Any]] = {
    "maps": {"features": "maps"},
    "correlation": {"features": "connectivity"},
    "tangent": {"features": "connectivity", "connectivity": "tangent"},
}


def two_groups(
    n_people: int, effect: float, **sizes: Any
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return simulated series, their references, and labels.

    In the second group, half of the second network's voxels also follow the first network.
    """
    data = civa_jax.simulate_scans(n_subjects=n_people, voxel_size=12, **sizes)
    labels, series = np.arange(n_people) % 2, []
    for label, scan, maps, courses in zip(
        labels, data.series, data.maps, data.timecourses, strict=True
    ):
        place = np.where((maps[1] > 1) & (np.arange(scan.shape[1]) % 2 == 0), scan.std(axis=0), 0)
        series.append(scan + effect * label * np.outer(courses[:, 0] / courses[:, 0].std(), place))
    return series, data.references, labels


def _accuracies(name: str, n_people: int, n_permutations: int) -> dict[str, float]:
    """The transformer never sees a label, so a fold's features serve every permutation."""
    series, references, labels = two_groups(n_people, 0.5, n_volumes=80, seed=5)
    rng = np.random.default_rng(0)
    folds = list(StratifiedKFold(2 if n_people < 20 else 5).split(labels, labels))
    targets = np.tile(labels, (1 + n_permutations, 1))
    for _, test in folds:  # within folds, since unbalanced ones score below chance
        targets[1:, test] = rng.permuted(targets[1:, test], axis=1)
    right = np.zeros(len(targets))
    for train, test in folds:
        step = ConstrainedIVA(references, **FEATURES[name]).fit([series[k] for k in train])
        features = step.transform(series)
        for place, target in enumerate(targets):
            model = make_pipeline(StandardScaler(), RidgeClassifier()).fit(
                features[train], target[train]
            )
            right[place] += (model.predict(features[test]) == target[test]).sum() / n_people
    return {"true_labels": right[0], "permuted": right[1:].mean(), "permuted_sd": right[1:].std()}


def main() -> None:
    """Score each kind of feature."""
    experiment = Experiment("prediction", __doc__)
    sizes, rows = (8, 2) if experiment.quick else (100, 200), []
    for name in FEATURES:
        found = experiment.cell((name, *sizes), functools.partial(_accuracies, name, *sizes))
        rows.append({"features": name} | found)
    experiment.save_table(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
