"""Runs as the rows of a tidy table. docs/reference/fits.md lists the columns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from civa_jax.fitting.results.result import Result
from civa_jax.simulation.truth import Truth

Row = dict[str, Any]


def run_row(result: Result, cross_joint_isi: float, is_best: bool, truth: Truth | None) -> Row:
    """Return all of a run's row but what tells its method."""
    row: Row = {
        "seed": result.seed,
        "status": result.status.name.lower(),
        "n_iter": result.n_iter,
        "cost": result.cost,
        "iva_cost": result.iva_cost,
        "gradient_norm": result.gradient_norm,
    }
    if np.isfinite(result.similarities).any():
        row["mean_similarity"] = float(np.nanmean(result.similarities))
    if truth is not None:
        row |= truth.scores(result.demixing, result.similarities.shape[1])
    concerns = "; ".join(result.concerns)
    return row | {"cross_joint_isi": cross_joint_isi, "is_best": is_best, "concerns": concerns}


def numbered(names: Iterable[str], keys: Iterable[object] | None = None) -> list[str]:
    """Return names with " #2" and so on added to repeats; with ``keys``, to those of equal keys."""
    names, seen = list(names), Counter[object]()
    distinct = []
    for name, key in zip(names, names if keys is None else keys, strict=True):
        seen[name, key] += 1
        distinct.append(name if seen[name, key] == 1 else f"{name} #{seen[name, key]}")
    return distinct


def with_methods(firsts: Sequence[Result], rows_of_each: Sequence[list[Row]]) -> Any:
    """Return the data frame of some methods' rows, after their terms' numbers and their names."""
    import pandas as pd  # which the rest of the array layer does without

    taken = {"method", *(column for rows in rows_of_each for row in rows for column in row)}
    numbers = [
        {
            f"term.{name}" if name in taken else name: value
            for name, value in first.settings.items()
            if np.ndim(value) == 0
        }
        for first in firsts
    ]
    names = numbered((first.method for first in firsts), (tuple(own.items()) for own in numbers))
    columns = dict.fromkeys((name for own in numbers for name in own), np.nan)
    return pd.DataFrame(
        columns | own | {"method": name} | row
        for own, name, rows in zip(numbers, names, rows_of_each, strict=True)
        for row in rows
    )
