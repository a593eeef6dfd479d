"""The pipeline's last step: learning from some people's scans how the cohort's maps are pooled."""

import dataclasses
import functools

import numpy as np

from civa_jax.series import background, pooling
from civa_jax.series.background import Background
from civa_jax.series.execution import Execution
from civa_jax.series.leading_maps import leading_maps
from civa_jax.series.model import NetworkModel
from civa_jax.series.scans import Open, ReducedScans, ScanInfo, Scans
from civa_jax.series.segments import halves_of

Item = tuple[int, ScanInfo]


def _noise_and_size(
    open_scan: Open, model: NetworkModel, size: int, item: Item
) -> tuple[np.ndarray, int]:
    """Return a scan's noise at each place, and make up to ``size`` principal components."""
    index, info = item
    scan = open_scan(info)
    noise = background.noise_by_place(scan.scaled, model.referenced_maps(scan, index))
    return noise, len(scan.reduction(size).components)


def _background(
    model: NetworkModel, scans: Scans, items: list[Item], execution: Execution
) -> Background:
    n_networks = len(model.guide.references)
    size = max(n_networks, background.FEWEST_PRINCIPAL)
    task = functools.partial(_noise_and_size, scans.open, model, size)
    noise, n_rows = np.zeros(scans.n_voxels), 0
    with execution.workers.mapped(task, items, "Finding leaks") as results:
        for _, (own_noise, own_rows) in results:
            noise, n_rows = noise + own_noise / len(items), n_rows + own_rows
    principal = ReducedScans(dataclasses.replace(scans, infos=[info for _, info in items]), size)
    count = background.n_leaks(n_networks, n_rows, scans.n_voxels)
    return Background(leading_maps(principal, count, n_passes=2).astype(np.float32), noise)


def _training_maps(
    open_scan: Open, model: NetworkModel, leaks: np.ndarray | None, item: Item
) -> np.ndarray | None:
    """Return `pooling.training_maps`, or None for a scan whose halves are too short."""
    index, info = item
    scan, own_guide = open_scan(info), model.guide_for(index)
    if (halves := halves_of(scan.scaled)) is None:
        return None
    of_halves = (model.way.of_half(scan.scaled, own_guide, half) for half in halves)
    whole = model.referenced_maps(scan, index)
    return pooling.training_maps(whole, of_halves, model.working_guide, leaks)


def with_pool(
    model: NetworkModel, scans: Scans, indices: list[int], execution: Execution
) -> NetworkModel:
    """Return the model with what the scans at some indices show of how people differ."""
    items = [(index, scans.infos[index]) for index in indices]
    with execution.stage("maps"):
        found = _background(model, scans, items, execution) if model.way.is_guided else None
        task = functools.partial(_training_maps, scans.open, model, found.leaks if found else None)
        with execution.workers.mapped(task, items, "Learning to pool") as results:
            people = (maps for _, maps in results)
            pool = pooling.learn(people, model.working_guide, model.maps, found)
    return dataclasses.replace(model, pool=pool, is_pooled=True)
