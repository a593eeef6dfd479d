"""The pipeline's last step: learning from some people's scans how the cohort's maps are pooled."""

import dataclasses
import functools

import numpy as np

from civa_jax._support.running_sums import evenly_spaced
from civa_jax.series import background, pooling
from civa_jax.series.background import Background
from civa_jax.series.execution import Execution
from civa_jax.series.leading_maps import leading_maps
from civa_jax.series.model import NetworkModel
from civa_jax.series.pooling import TrainingMaps
from civa_jax.series.reducing import ReducedCohort
from civa_jax.series.scans import Open, ReducedScans, ScanInfo
from civa_jax.studies.crosstalk import Crosstalk

Item = tuple[int, ScanInfo]
# Neighbours on a finer grid would add little to the search for the leaks.
_SAMPLED_VOXELS = 8192


def _background(cohort: ReducedCohort) -> Background | None:
    """Return what the pooling of guided maps allows for; None for other maps."""
    scans, leads = cohort.components.scans, cohort.components.leads
    if not leads:
        return None
    summaries = [cohort.summaries[index] for index in cohort.training]
    n_networks = len(leads[0].references)
    size = background.n_principal(n_networks)
    n_rows = sum(min(summary.rank, size) for summary in summaries)
    count = background.n_leaks(n_networks, n_rows, scans.n_voxels)
    principal = ReducedScans(scans.only(cohort.training), size)
    leaks = leading_maps(principal, count, 2, evenly_spaced(scans.n_voxels, _SAMPLED_VOXELS))
    noise = np.array([summary.noise for summary in summaries], float).mean(axis=0)
    return Background(leaks.astype(np.float32), noise)


def _training_maps(
    open_scan: Open, model: NetworkModel, crosstalks: tuple[Crosstalk, Crosstalk], item: Item
) -> TrainingMaps | None:
    index, info = item
    maps = model.training_maps(open_scan(info), index)
    return None if maps is None else TrainingMaps.of(*maps, *crosstalks)


def with_pool(model: NetworkModel, cohort: ReducedCohort, execution: Execution) -> NetworkModel:
    """Return the model with what the cohort's training scans show of how people differ."""
    scans, guide = cohort.components.scans, model.working_guide
    items = [(index, scans.infos[index]) for index in cohort.training]
    with execution.stage("maps"):
        found = _background(cohort)
        leaks = found.leaks if found else None
        of_guide = Crosstalk.of(guide.referenced, leaks)
        crosstalks = of_guide, Crosstalk.of(guide.references, leaks)
        task = functools.partial(_training_maps, scans.open, model, crosstalks)
        with execution.workers.mapped(task, items, "Learning to pool") as results:
            pool = pooling.learn((maps for _, maps in results), of_guide, model.maps, found)
    return dataclasses.replace(model, pool=pool, is_pooled=True)
