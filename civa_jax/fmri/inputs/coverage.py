"""Choosing the voxels: a given or automatic mask, less those that some scan cannot supply."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.scans import Run, same_scan_twice
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.masking import survey
from civa_jax.notes import Notes, listed
from civa_jax.shell.storage import ArrayCache, digest


def _survey(run: Run, grid: Grid, cache: ArrayCache) -> list[np.ndarray]:
    key = f"survey-{digest(run.key, run.censored, grid.shape, grid.affine)}"
    return cache.remember(key, lambda: survey(run.volumes(grid), run.censored, grid))


def choose_voxels(
    runs: Sequence[Run],
    grid: Grid,
    given: np.ndarray | None,
    cache: ArrayCache,
    notes: Notes,
    progress: bool,
) -> tuple[np.ndarray, int]:
    """Return the voxels to analyse, and how many of the mask's were dropped.

    The automatic mask holds the voxels that are brain in at least half of the scans.
    """
    problems, votes = Problems(), np.zeros(grid.shape, int)
    usable: dict[Run, np.ndarray] = {}
    first_with: dict[str, Run] = {}
    for run in tqdm(runs, "Checking scans", disable=not progress, unit="scan"):
        with problems.caught():
            varying, automatic, values = _survey(run, grid, cache)
            if not varying.any():
                raise InputError(
                    f"{run.source.path} has no voxel that is finite and varies in time where "
                    "the other scans lie. Check the file and its space, or leave it out."
                )
            if (twin := first_with.setdefault(values.item(), run)) is not run:
                problems.add(same_scan_twice(twin, run))
            usable[run] = np.packbits(varying)
            votes += automatic
    problems.raise_any()
    mask = 2 * votes >= len(runs) if given is None else given
    inside, lost = mask.copy(), Counter[Run]()
    for run, bits in usable.items():
        varying = np.unpackbits(bits, count=mask.size).reshape(mask.shape).astype(bool)
        lost[run] = int((mask & ~varying).sum())
        inside &= varying
    # What every scan lacks is the mask's doing, and no one scan's.
    common = min(lost.values())
    for run, count in lost.items():
        if count - common > (mask.sum() - common) / 2:
            problems.add(
                f"{run.source.path} is constant or not finite in {count:,} of the mask's "
                f"{mask.sum():,} voxels. Check its space and its volumes, or leave it out."
            )
    problems.raise_any()
    if not inside.any():
        raise InputError(
            "The mask is empty: no voxel in it is finite and varies in every scan. Check that "
            "the scans and the mask are in one space."
        )
    if n_dropped := int(mask.sum() - inside.sum()):
        worst = listed((f"{run.id}: {count}" for run, count in lost.most_common(3) if count), 3)
        notes.warn(
            f"Dropped {n_dropped:,} of the mask's {mask.sum():,} voxels, which are constant or "
            f"not finite in some scan (most in {worst})."
        )
    return inside, n_dropped
