"""Choosing the voxels: a given or automatic mask, less those that some scan cannot supply."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.scans import Run, Scan, same_scan_twice
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.masking import survey
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes, listed
from civa_jax.shell.storage import ArrayCache, digest


def _survey(run: Run, grid: Grid, cache: ArrayCache) -> list[np.ndarray]:
    key = f"survey-{digest(run.key, run.censored, grid.shape, grid.affine)}"
    return cache.remember(key, lambda: survey(run.volumes(grid), run.censored, grid))


def _survey_all(
    runs: Sequence[Run], grid: Grid, cache: ArrayCache, progress: bool
) -> tuple[dict[Run, np.ndarray], np.ndarray]:
    """Return each run's usable voxels as packed bits, and in how many runs each voxel is brain."""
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
    return usable, votes


def _unpacked(bits: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.unpackbits(bits, count=math.prod(shape)).reshape(shape).astype(bool)


def _lacks_most(name: object, count: int, n_voxels: int) -> str:
    return (
        f"{name} is constant or not finite in {count:,} of the mask's "
        f"{n_voxels:,} voxels. Check its space and its volumes, or leave it out."
    )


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
    usable, votes = _survey_all(runs, grid, cache, progress)
    problems = Problems()
    mask = 2 * votes >= len(runs) if given is None else given
    inside, lost = mask.copy(), Counter[Run]()
    for run, bits in usable.items():
        varying = _unpacked(bits, mask.shape)
        lost[run] = int((mask & ~varying).sum())
        inside &= varying
    # What every scan lacks is the mask's doing, and no one scan's.
    common = min(lost.values())
    for run, count in lost.items():
        if count - common > (mask.sum() - common) / 2:
            problems.add(_lacks_most(run.source.path, count, int(mask.sum())))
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


def own_voxels(
    scans: Sequence[Scan], space: Volume, cache: ArrayCache, notes: Notes, progress: bool
) -> Callable[[Scan], np.ndarray]:
    """Return a function that marks the voxels that a scan can supply, of a space that is fixed."""
    runs = [run for scan in scans for run in scan.runs]
    bits, _ = _survey_all(runs, space.grid, cache, progress)

    def usable(scan: Scan) -> np.ndarray:
        own = [_unpacked(bits[run], space.grid.shape)[space.inside] for run in scan.runs]
        return np.asarray(np.all(own, axis=0))

    problems, lost = Problems(), Counter({scan: int((~usable(scan)).sum()) for scan in scans})
    for scan, count in lost.items():
        if count > space.size / 2:
            problems.add(_lacks_most(scan.describe(), count, space.size))
    problems.raise_any()
    if short := [f"{scan.id}: {count:,}" for scan, count in lost.most_common() if count]:
        notes.warn(
            f"Some scans are constant or not finite in part of the mask's {space.size:,} voxels "
            f"({listed(short, 5)}). Their maps are 0 there, also in the group's maps and tests."
        )
    return usable
