"""Choosing the voxels: a given or automatic mask, less those that some scan cannot supply."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.censoring import censor, note_censoring
from civa_jax.fmri.inputs.scans import Run, Scan, with_runs
from civa_jax.fmri.inputs.versions import same_scan_twice
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.images import Image
from civa_jax.fmri.spaces.masking import Survey, read_mask, survey
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes, listed
from civa_jax.shell.storage import ArrayCache, digest

# Of the voxels that most masks have: the least that one mask, and that all together, should keep.
_LEAST_IN_ONE, _LEAST_IN_ALL = 0.9, 0.75


def _unpacked(bits: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.unpackbits(bits, count=math.prod(shape)).reshape(shape).astype(bool)


def intersect_masks(
    masks: dict[str, Image], grid: Grid, notes: Notes
) -> tuple[np.ndarray, dict[str, float]]:
    """Return what the runs' own masks share, and each one's share of what most of them have."""
    problems, votes, bits = Problems(), np.zeros(grid.shape, int), {}
    for run, image in masks.items():
        with problems.caught():
            inside = read_mask(image, grid, notes)
            bits[run], votes = np.packbits(inside), votes + inside
    problems.raise_any()
    usual, shared = 2 * votes >= len(masks), votes == len(masks)
    counts = {run: _unpacked(own, grid.shape)[usual].sum() for run, own in bits.items()}
    shares = {run: float(count / max(usual.sum(), 1)) for run, count in counts.items()}
    worst = sorted(shares, key=shares.__getitem__)

    def named(runs: Sequence[str]) -> str:
        return listed((f"{run} ({shares[run]:.0%}, {masks[run].name})" for run in runs), 5)

    remedy = "Check them, and leave those scans out with --exclude, or give a --mask."
    if not shared.any() or shares[worst[0]] < 0.5:
        poor = [run for run in worst if shares[run] < 0.5] or worst[:3]
        raise InputError(
            f"Some masks lack most of the voxels that the others have, and would cut everyone's: "
            f"{named(poor)}. {remedy}"
        )
    poor = [run for run in worst if shares[run] < _LEAST_IN_ONE * np.median([*shares.values()])]
    if poor or shared.sum() < _LEAST_IN_ALL * usual.sum():
        notes.warn(
            f"The masks share only {shared.sum() / usual.sum():.0%} of the voxels that most of "
            f"them have. The poorest are those of {named(poor or worst[:3])}. {remedy}"
        )
    notes.remark(f"The mask is the intersection of the brain masks of {len(masks)} scans.")
    return shared, shares


def _survey(run: Run, grid: Grid, cache: ArrayCache) -> Survey:
    key = f"survey-{digest(Survey._fields, run.key, run.censored, grid.shape, grid.affine)}"
    return Survey(*cache.remember(key, lambda: [*survey(run.volumes(grid), run.censored, grid)]))


def _lacks_most(name: object, count: int, n_voxels: int) -> str:
    return (
        f"{name} is constant or not finite in {count:,} of the mask's "
        f"{n_voxels:,} voxels. Check its space and its volumes, or leave it out."
    )


class Surveyed:
    """What a first reading of every run shows.

    Attributes:
        scans: With the volumes censored that their values showed to be useless.
    """

    def __init__(
        self,
        scans: Sequence[Scan],
        grid: Grid,
        auto_censor: bool,
        cache: ArrayCache,
        notes: Notes,
        progress: bool,
    ) -> None:
        problems, self._shape, self._votes = Problems(), grid.shape, np.zeros(grid.shape, int)
        self._usable: dict[str, np.ndarray] = {}
        self._brain: dict[str, np.ndarray] = {}
        first_with: dict[str, Run] = {}
        runs = {run.id: run for scan in scans for run in scan.runs}
        for given in tqdm(list(runs.values()), "Checking scans", disable=not progress, unit="scan"):
            with problems.caught():
                found = _survey(given, grid, cache)
                run = runs[given.id] = censor(given, found) if auto_censor else given
                found = found if run is given else _survey(run, grid, cache)
                if not found.varying.any():
                    holed = (found.missing > found.missing.min()).sum()
                    raise InputError(
                        f"{run.source.path} has no voxel that is finite and varies in time where "
                        "the other scans lie"
                        + (f": {holed} of its volumes hold NaN" if holed else "")
                        + f". Check the file and its space, or add --exclude {run.id}."
                    )
                if (twin := first_with.setdefault(found.values.item(), run)) is not run:
                    problems.add(same_scan_twice(twin, run))
                self._usable[run.id], self._brain[run.id] = map(np.packbits, found[:2])
                self._votes += found.brain
        problems.raise_any()
        note_censoring(list(runs.values()), notes)
        self.scans = with_runs(scans, lambda run: runs[run.id])

    def _varying(self, run: Run) -> np.ndarray:
        return _unpacked(self._usable[run.id], self._shape)

    def _measure_coverage(self, mask: np.ndarray) -> None:
        """Give each run its share of the mask: by its own mask, or else by its own brightness."""

        def measured(run: Run) -> Run:
            bits = self._brain if run.coverage is None else self._usable
            share = float(_unpacked(bits[run.id], self._shape)[mask].mean())
            return dataclasses.replace(run, coverage=min(share, run.coverage or 1))

        self.scans = with_runs(self.scans, measured)

    def choose_voxels(self, given: np.ndarray | None, notes: Notes) -> tuple[np.ndarray, int]:
        """Return the voxels to analyse, and how many of the mask's were dropped.

        The automatic mask holds the voxels that are brain in at least half of the scans.
        """
        problems, runs = Problems(), [run for scan in self.scans for run in scan.runs]
        mask = 2 * self._votes >= len(runs) if given is None else given
        inside, lost = mask.copy(), Counter[Run]()
        for run in runs:
            varying = self._varying(run)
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
        self._measure_coverage(mask)
        return inside, n_dropped

    def own_voxels(self, space: Volume, notes: Notes) -> Callable[[Scan], np.ndarray]:
        """Return a function that marks the voxels that a scan can supply, of a fixed space."""

        def usable(scan: Scan) -> np.ndarray:
            return np.asarray(np.all([self._varying(run)[space.inside] for run in scan.runs], 0))

        problems = Problems()
        lost = Counter({scan: int((~usable(scan)).sum()) for scan in self.scans})
        for scan, count in lost.items():
            if count > space.size / 2:
                problems.add(_lacks_most(scan.describe(), count, space.size))
        problems.raise_any()
        if short := [f"{scan.id}: {count:,}" for scan, count in lost.most_common() if count]:
            notes.warn(
                f"Some scans are constant or not finite in part of the mask's {space.size:,} "
                f"voxels ({listed(short, 5)}). Their maps are 0 there, also in the group's maps "
                "and tests."
            )
        self._measure_coverage(space.inside)
        return usable
