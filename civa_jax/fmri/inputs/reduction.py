"""Reducing each scan by PCA, one at a time, into the cache."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nilearn.image import smooth_img
from tqdm import tqdm

from civa_jax.errors import Problems
from civa_jax.fmri.inputs.scans import Run, Scan
from civa_jax.fmri.inputs.settings import FitSettings
from civa_jax.fmri.spaces.grid import Grid
from civa_jax.notes import listed
from civa_jax.shell.storage import ArrayCache, digest


class Reduction(NamedTuple):
    """A scan as ``dewhitening @ components``, plus a remainder.

    Attributes:
        components: (N, V), white, stored in float32.
        dewhitening: (volumes, N); zero in the rows of censored volumes.
        rank: Of the denoised scan, not counting rounding noise.
        explained: The share of the variance that the components keep.
    """

    components: np.ndarray
    dewhitening: np.ndarray
    rank: np.ndarray
    explained: np.ndarray


def _masked(run: Run, grid: Grid, inside: np.ndarray, smoothing: float | None) -> np.ndarray:
    """Return a run's (volumes, V) values."""
    data, first = np.empty((run.n_volumes, int(inside.sum()))), 0
    for piece in run.volumes(grid):
        if smoothing:
            whole = np.isfinite(piece).all(axis=3, keepdims=True)
            image = nib.Nifti1Image(np.where(whole, piece, 0).astype(float), grid.affine)
            piece = smooth_img(image, smoothing).get_fdata()
        data[first : first + piece.shape[3]] = piece[inside].T
        first += piece.shape[3]
    return data[~run.censored] if run.censored.any() else data


def _denoised(
    run: Run, grid: Grid, inside: np.ndarray, settings: FitSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return a run's centred, denoised and scaled values, and each voxel's rounding variance."""
    data = _masked(run, grid, inside, settings.smoothing)
    step, relative_step = run.source.images[0].rounding
    if settings.smoothing or not grid.matches(Grid.of(run.source.images[0])):
        step = 0  # averaging neighbours shrinks signal too, so the step would overstate rounding
    rounding = (step + relative_step * np.maximum(data.max(axis=0), -data.min(axis=0))) / 12**0.5
    data -= data.mean(axis=0)
    if run.confounds.size:
        basis = run.nuisance()
        data -= basis @ (basis.T @ data)
    spread = np.sqrt(np.einsum("tv,tv->v", data, data) / len(data))
    rounding = np.minimum(rounding, spread)
    if settings.scale_voxels:
        spread = np.maximum(spread, np.finfo(float).tiny)
        data /= spread
        rounding /= spread
    data -= data.mean(axis=1, keepdims=True)
    return data, rounding**2


def _noise_ceiling(variances: np.ndarray, n_volumes: int) -> float:
    """Bound the eigenvalues of noise with these variances: v (1 + √(T/V))², with a margin."""
    if not variances.any():
        return 0.0
    shares = variances / variances.sum()  # where a few voxels dominate, only they count as V
    return 1.5 * variances.mean() * (1 + (n_volumes * (shares**2).sum()) ** 0.5) ** 2


def reduce_scan(
    scan: Scan, grid: Grid, inside: np.ndarray, n_components: int, settings: FitSettings
) -> Reduction:
    """Keep a scan's strongest ``n_components`` directions in time."""
    parts, roundings = zip(
        *(_denoised(run, grid, inside, settings) for run in scan.runs), strict=True
    )
    data = parts[0] if len(parts) == 1 else np.concatenate(parts)
    n_volumes, n_voxels = data.shape
    values, vectors = np.linalg.eigh(data @ data.T / n_voxels)
    values, vectors = values[::-1], vectors[:, ::-1]
    floor = max(_noise_ceiling(np.max(roundings, axis=0), n_volumes), 1e-12 * values[0])
    rank = int((values > floor).sum())
    kept = min(rank, n_components)
    vectors, roots = vectors[:, :kept], np.sqrt(values[:kept])
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(kept)])
    dewhitening = np.zeros((scan.n_volumes, kept))
    dewhitening[~np.concatenate([run.censored for run in scan.runs])] = vectors * roots
    components = ((vectors / roots).T @ data).astype(np.float32)
    return Reduction(components, dewhitening, np.array(rank), values[:kept].sum() / values.sum())


def too_few_dimensions(ranks: dict[str, int], n_components: int, n_references: int) -> str:
    """Return the message for scans that cannot supply the components."""
    most = min(ranks.values())
    remedy = f"Use --components {most}"
    if most < max(n_references, 2):
        remedy += f" with at most {most} references (select some with --labels)"
    scans = listed((f"{name}: rank {rank}" for name, rank in ranks.items()), 40)
    return (
        f"Too few volumes, or too low a rank after denoising, for {n_components} components: "
        f"{scans}. The largest N that works is {most}. {remedy}, or leave these scans out."
    )


class ReducedScans(Sequence[np.ndarray]):
    """Every scan's (N, V) components, read from the cache when asked for and made if absent."""

    def __init__(
        self,
        scans: Sequence[Scan],
        grid: Grid,
        inside: np.ndarray,
        n_components: int,
        settings: FitSettings,
        cache: ArrayCache,
    ) -> None:
        self._scans, self._cache, self._n_components = scans, cache, n_components
        self._reduce = functools.partial(
            reduce_scan, grid=grid, inside=inside, n_components=n_components, settings=settings
        )
        smoothing = float(settings.smoothing or 0)
        self._key = digest(grid.affine, inside, n_components, smoothing, settings.scale_voxels)

    def reduction(self, index: int) -> Reduction:
        """Return one scan's whole reduction."""
        scan = self._scans[index]
        parts = [part for run in scan.runs for part in (run.key, run.confounds, run.censored)]
        key = f"reduced-{digest(self._key, *parts)}"
        return Reduction(*self._cache.remember(key, lambda: list(self._reduce(scan))))

    def reduce_all(self, n_references: int, progress: bool) -> list[float]:
        """Fill the cache, refuse scans of too low a rank, and return the variance kept."""
        problems, explained, short = Problems(), [], {}
        for index in tqdm(range(len(self)), "Reducing", disable=not progress, unit="scan"):
            with problems.caught():
                reduction = self.reduction(index)
                explained.append(float(reduction.explained))
                if reduction.rank < self._n_components:
                    short[self._scans[index].describe()] = int(reduction.rank)
        if short:
            problems.add(too_few_dimensions(short, self._n_components, n_references))
        problems.raise_any()
        return explained

    def __len__(self) -> int:
        return len(self._scans)

    def __getitem__(self, index: Any) -> Any:
        return self.reduction(index).components
