"""Each component's fit to the task, over people."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from civa_jax._support.running_sums import t_ratio
from civa_jax.fmri.connectome.fnc_kinds import fisher_z
from civa_jax.fmri.files.tsv import write_table
from civa_jax.fmri.results import layout
from civa_jax.fmri.results.study import Study


def task_fit(
    study: Study, fits: Mapping[str, np.ndarray], people: Mapping[str, list[str]], folder: Path
) -> pd.DataFrame | None:
    """Write both tables from each scan's (N, conditions) correlations, and return the cohort's.

    A fit that the task has guided gets no t, p or q.
    """
    if not (conditions := study.record.inputs.conditions):
        return None
    pairs = pd.MultiIndex.from_product([study.names, conditions], names=["component", "condition"])
    by_scan = pd.DataFrame({scan: fits[scan].ravel() for scan in study.ids}, pairs).rename_axis(
        columns="id"
    )
    write_table(folder / layout.TASK_FIT_BY_SCAN, by_scan.stack().rename("r").reset_index())
    z = by_scan.apply(fisher_z)
    z = pd.concat([z[ids].mean(axis=1) for ids in people.values()], axis=1)
    table = pd.DataFrame({"n_people": z.count(axis=1), "mean_r": np.tanh(z.mean(axis=1))})
    table[["t", "p", "q"]] = np.nan
    if not study.record.settings.is_timed and len(z := z[table["n_people"] > 1]):
        t = t_ratio(z.mean(axis=1).to_numpy(), z.sem(axis=1).to_numpy() ** 2)
        p = 2 * stats.t.sf(np.abs(t), z.count(axis=1) - 1)
        table.loc[z.index, ["t", "p", "q"]] = np.column_stack(
            [t, p, stats.false_discovery_control(p)]
        )
    write_table(folder / layout.TASK_FIT, table := table.reset_index())
    return table
