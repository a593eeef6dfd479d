"""Reading the scans one at a time, and keeping their reductions in the cache."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from tqdm import tqdm

from civa_jax.errors import Problems
from civa_jax.fmri.inputs.scans import Run, Scan
from civa_jax.fmri.inputs.settings import FitSettings
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.fmri.spaces.volume import Volume
from civa_jax.notes import Notes
from civa_jax.series import order
from civa_jax.series.reduction import Reduction, Remedies, reduce_scan, refuse_low_ranks
from civa_jax.series.scaling import Scaled, joined, scale_run
from civa_jax.shell.storage import ArrayCache, digest

FLAGS = Remedies("--components {}", "with --labels")


class ScanReader:
    """Gives each scan's scaled values. It holds the last one, so asking twice reads once.

    ``usable`` marks the voxels that a scan can supply, where not every scan has them all.
    """

    def __init__(
        self,
        scans: Sequence[Scan],
        space: Volume,
        settings: FitSettings,
        usable: Callable[[Scan], np.ndarray] | None = None,
    ) -> None:
        self.scans, self.space, self._settings = scans, space, settings
        self._usable = usable or (lambda _: np.ones(space.size, bool))
        self._held: dict[int, Scaled] = {}

    def __getitem__(self, index: int) -> Scaled:
        if index not in self._held:
            self.release()
            scan = self.scans[index]
            usable = self._usable(scan)
            self._held[index] = joined([self._scaled(run, usable) for run in scan.runs]).among(
                usable
            )
        return self._held[index]

    def release(self) -> None:
        """Free the scan that is held."""
        self._held.clear()

    def key(self, index: int, *more: object) -> str:
        """Hash all that decides a scan's scaled values, and ``more``."""
        space, smoothing = self.space, float(self._settings.smoothing or 0)
        shared = digest(
            space.grid.affine, space.inside, *more, smoothing, self._settings.scale_voxels
        )
        runs = self.scans[index].runs
        return digest(shared, *(part for r in runs for part in (r.key, r.confounds, r.censored)))

    def _scaled(self, run: Run, usable: np.ndarray) -> Scaled:
        grid, smoothing, image = self.space.grid, self._settings.smoothing, run.source.images[0]
        data = self.space.values(run.volumes(grid), run.n_volumes, smoothing)
        if run.censored.any() or not usable.all():
            data = data[np.ix_(~run.censored, usable)]
        step, relative_step = image.rounding
        if smoothing or not grid.matches(Grid.of(image)):
            step = (
                0  # averaging neighbours shrinks signal too, so the step would overstate rounding
            )
        nuisance = run.nuisance() if run.confounds.size else None
        steps = step, relative_step
        return scale_run(data, ~run.censored, nuisance, steps, self._settings.scale_voxels)


def estimated_components(
    reader: ScanReader, n_references: int, cache: ArrayCache, notes: Notes
) -> int:
    """Return N for ``--components auto``, and say how it was reached."""
    ranks = [scan.largest_rank for scan in reader.scans]

    def count_of(index: int) -> int:
        def counted() -> list[np.ndarray]:
            return [np.array([order.count_sources(reader[index]), reader[index].spectrum.rank])]

        ((count, ranks[index]),) = cache.remember(f"order-{reader.key(index)}", counted)
        return int(count)

    found = order.estimate_order(count_of, len(ranks))
    n_components = int(order.components_for(found, ranks, n_references))
    reason = "the template needs more" if n_components > found else "some scan allows no more"
    notes.remark(
        f"About {found} sources stand out from the noise of a scan, "
        + ("and" if n_components == found else f"but {reason}, so")
        + f" {n_components} components were used."
    )
    return n_components


class ReducedScans:
    """Every scan's (N, V) components, read from the cache when asked for and made if absent."""

    def __init__(self, reader: ScanReader, n_components: int, cache: ArrayCache) -> None:
        self.reader, self.n_components, self._cache = reader, n_components, cache

    def reduction(self, index: int) -> Reduction:
        """Return one scan's whole reduction."""
        key = f"reduced-{self.reader.key(index, self.n_components)}"
        return Reduction(
            *self._cache.remember(
                key, lambda: list(reduce_scan(self.reader[index], self.n_components))
            )
        )

    def reduce_all(self, n_references: int, progress: bool) -> Iterator[tuple[int, float]]:
        """Fill the cache, yielding each scan's index and the share of its variance that is kept.

        Scans that cannot be read or have too low a rank are refused together at the end.
        """
        problems, ranks = Problems(), {}
        for index in tqdm(range(len(self)), "Reducing", disable=not progress, unit="scan"):
            with problems.caught():
                reduction = self.reduction(index)
                ranks[self.reader.scans[index].describe()] = int(reduction.rank)
                yield index, float(reduction.explained)
        self.reader.release()
        with problems.caught():
            refuse_low_ranks(ranks, self.n_components, n_references, FLAGS)
        problems.raise_any()

    def __len__(self) -> int:
        return len(self.reader.scans)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.reduction(index).components
