"""Time, memory and accuracy of quasi-Newton tf-cIVA for up to a thousand simulated subjects."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import civa_jax
from civa_jax._support.cache import ArrayCache
from civa_jax._support.validation import standardised
from civa_jax.simulation.hybrid import HybridSubjects
from civa_jax.simulation.truth import Truth
from experiments.helpers.distributed import sharded_against_alone
from experiments.helpers.harness import PAPER_VOXELS, Experiment, timed
from experiments.helpers.measuring import isolated, peak_gigabytes


class CachedSubjects:
    """Subjects that are read from the cache when asked for, as ``civa fit`` reads its own."""

    def __init__(self, folder: Path, count: int) -> None:
        self.cache, self.count = ArrayCache(folder), count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> np.ndarray:
        stored = self.cache.get(f"subject-{index}")
        if stored is None:
            raise IndexError(index)
        return stored[0]


def _fit(folder: Path, references: np.ndarray, truth: Truth, in_memory: bool) -> dict[str, Any]:
    x: Any = CachedSubjects(folder, len(truth.mixing))
    if in_memory:
        array = np.empty((len(x), *x[0].shape))
        for index in range(len(x)):
            array[index] = x[index]
        x = array
    cache = None if in_memory else folder
    moments, building = timed(lambda: civa_jax.prepare(x, references, cache=cache))
    row = {"moments_s": building, "moments_gb": moments.cross.nbytes / 1e9}
    row["peak_gb_moments"] = peak_gigabytes()
    result, solving = timed(
        lambda: civa_jax.fit(moments, solver="quasi-newton", init="references", cache=cache)
    )
    row |= {"solve_s": solving, "iterations": result.n_iter, "peak_gb": peak_gigabytes()}
    return row | truth.scores(result.demixing, len(references))


def _case(maps: np.ndarray, n_subjects: int, n_references: int, in_memory: bool) -> dict[str, Any]:
    subjects, covariances = HybridSubjects(standardised(maps), n_subjects), []
    with tempfile.TemporaryDirectory() as folder:
        for index, mixing in enumerate(subjects.mixing):
            sources = subjects.sources(index)
            covariances.append(np.cov(sources))
            ArrayCache(folder).put(f"subject-{index}", [(mixing @ sources).astype(np.float32)])
        truth = Truth(subjects.mixing, np.array(covariances), bound=None)
        return isolated(_fit, Path(folder), maps[:n_references], truth, in_memory)


def main() -> None:
    """Run each size in a process of its own, then one problem on two processes."""
    experiment = Experiment("scale", __doc__)
    cases = [
        (500, 20, 20, 30_000, True),
        (100, 20, 20, PAPER_VOXELS, False),
        (1000, 20, 20, PAPER_VOXELS, False),
    ]
    rows = []
    for count, size, used, n_voxels, in_memory in (
        [(6, 4, 4, 1000, False)] if experiment.quick else cases
    ):
        arguments = experiment.references(size, n_voxels), count, used, in_memory
        measured = experiment.cell(arguments, functools.partial(_case, *arguments))
        source = "array" if in_memory else "cache"
        rows.append({"K": count, "N": size, "M": used, "V": n_voxels, "from": source} | measured)
    experiment.save_table(pd.DataFrame(rows))
    if jax.__version_info__ >= (0, 12):
        print("The fit over two processes is left out, since it can hang on JAX 0.12.")
        return
    sizes = (5, 4, 1000) if experiment.quick else (400, 20, 12_000)
    rows = experiment.cell(("two processes", *sizes), lambda: sharded_against_alone(*sizes))
    experiment.save_table(pd.DataFrame(rows), "processes")


if __name__ == "__main__":
    main()
