"""Choosing the voxels: a given or automatic mask, less those that some scan cannot supply."""

import functools
from collections import Counter
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.scans import Run, same_scan_twice
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.images import Image
from civa_jax.notes import Notes, listed
from civa_jax.shell.storage import ArrayCache, digest


def read_mask(image: Image, grid: Grid, notes: Notes) -> np.ndarray:
    """Return a mask on the grid. Values above a half are inside, so 0.99999998 is."""
    if image.n_volumes != 1:
        raise InputError(f"The mask {image.name} has {image.n_volumes} volumes. Give a 3D image.")
    grid.admit(image, notes)
    values = np.nan_to_num(np.array(next(image.pieces()), float), posinf=0, neginf=0)
    cut = min(values.max(), 1) / 2
    if not values.max() > 0:
        raise InputError(f"The mask {image.name} is empty: no voxel is above 0. Check the file.")
    if ((np.abs(values) > 1e-3 * cut) & (values < 1.99 * cut)).any():
        notes.about(image.name, f"the mask is not binary; values above {cut:.2g} count as inside.")
    inside = grid.place((values > cut).astype(np.uint8), Grid.of(image), "nearest")[..., 0] > 0.5
    if not inside.any():
        raise InputError(
            f"The mask {image.name} is empty on the scans' grid: the two do not overlap. Use a "
            "mask in the scans' space."
        )
    return inside


def _upper_level(values: np.ndarray) -> float:
    return float(np.median(values[values >= min(values.mean(), values.max())]))


def automatic_mask(mean: np.ndarray, spread: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Tell brain from background in one scan, given each voxel's mean and range over time."""
    if not varying.any():
        return varying
    if np.percentile(mean[varying] / spread[varying], 95) > 1:
        return varying & (mean > 0.4 * _upper_level(mean[varying]))
    # A zero-mean scan has no intensity to go by; most have a blank background already.
    if varying.mean() < 0.9:
        return varying
    return varying & (spread > 0.2 * _upper_level(spread[varying]))


def _survey(run: Run, grid: Grid) -> list[np.ndarray]:
    """Return the voxels that are finite and vary, the automatic mask, and a hash of the values."""
    lowest, highest = np.full(grid.shape, np.inf), np.full(grid.shape, -np.inf)
    total, first = np.zeros(grid.shape), 0
    with np.errstate(invalid="ignore", over="ignore"):
        for piece in run.volumes(grid):
            kept = ~run.censored[first : first + piece.shape[3]]
            first += piece.shape[3]
            if kept.any():
                used = piece if kept.all() else piece[..., kept]
                lowest = np.minimum(lowest, used.min(axis=3))
                highest = np.maximum(highest, used.max(axis=3))
                total += used.sum(axis=3, dtype=float)
        spread = highest - lowest
        varying = np.isfinite(total) & (spread > 1e-12 * np.maximum(highest, -lowest))
    automatic = automatic_mask(total / (~run.censored).sum(), spread, varying)
    return [varying, automatic, np.array(digest(lowest[varying], highest[varying]))]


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
            key = f"survey-{digest(run.key, run.censored, grid.shape, grid.affine)}"
            varying, automatic, values = cache.remember(key, functools.partial(_survey, run, grid))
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
