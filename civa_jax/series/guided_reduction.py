"""Reducing a scan to the directions that the references point at. It is ours, not the paper's.

docs/explanations/guided.md gives the formulas, and the measurements behind the numbers.
"""

from typing import NamedTuple

import numpy as np

from civa_jax._support.cache import digest
from civa_jax.fitting.data.whitening import signed_by_largest
from civa_jax.series.background import noise_by_place
from civa_jax.series.pca import Reduction
from civa_jax.series.refinement import timecourses_of
from civa_jax.series.scaling import Scaled
from civa_jax.series.segments import halves_of, projected

# Times the mean of the eigenvalues that hold nearly all of a scan's variance. A filter empties the
# others, and how many of those there are says nothing of the noise.
_RIDGE, _NEARLY_ALL = 0.4, 0.99
# A direction weaker than this is rounding, as where an atlas's maps add up to a constant.
_NEGLIGIBLE = 1e-4


class Leads(NamedTuple):
    """What one scan's guided reduction follows. Make one with `of`.

    Attributes:
        references: (M, V), standardised.
        regressors: A task's, (at least the scan's volumes, R); NaN for one that it lacks.
        key: Names both, for a cache.
    """

    references: np.ndarray
    regressors: np.ndarray | None
    key: str

    @classmethod
    def of(cls, references: np.ndarray) -> "Leads":
        """Return the leads of a scan without a task."""
        return cls(references, None, digest(references))

    def with_task(self, regressors: np.ndarray) -> "Leads":
        """Return these leads and a task's."""
        return Leads(self.references, regressors, digest(self.key, regressors))


class GuidedReduction(NamedTuple):
    """The fields of a `Reduction`, and what spares its maps a second reading of the scan.

    Attributes:
        covariance: (N, N), of the components. It falls short of the identity by their ridge.
        projections: (M, N): mixes the components into the references' standardised projections.
        timecourses: (volumes, M), of those projections.
        noise: (V,): the `noise_by_place` that they leave.
    """

    components: np.ndarray
    dewhitening: np.ndarray
    rank: np.ndarray
    explained: np.ndarray
    covariance: np.ndarray
    projections: np.ndarray
    timecourses: np.ndarray
    noise: np.ndarray

    @property
    def reduction(self) -> Reduction:
        """What any reduction has."""
        return Reduction(self.components, self.dewhitening, self.rank, self.explained)


def ridge_for(eigenvalues: np.ndarray) -> float:
    """Return what is added to each eigenvalue of a scan's covariance in time."""
    held = np.cumsum(np.sort(eigenvalues)[::-1])
    return _RIDGE * held[-1] / (1 + np.count_nonzero(held < _NEARLY_ALL * held[-1]))


def _extended(basis: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Add what is new in some columns to an orthonormal basis, strongest first, up to ``size``."""
    if basis.shape[1] == size:
        return basis
    new, strengths, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    is_real = strengths > _NEGLIGIBLE * np.linalg.norm(columns, axis=0).max()
    return np.hstack([basis, new[:, is_real]])[:, :size]


def _task_directions(scan: Scaled, regressors: np.ndarray) -> np.ndarray:
    """Return the products of the volumes with each regressor's own map, whatever its units."""
    observed = np.nan_to_num(regressors[: len(scan.kept)][scan.kept])
    centred = observed - observed.mean(axis=0)
    return scan.covariance_times(centred / np.linalg.norm(centred, axis=0).clip(1e-300))


def _filters(
    scan: Scaled, products: np.ndarray, regressors: np.ndarray | None, n_components: int
) -> np.ndarray:
    """Return the (volumes, N) weights of the components, given products with the references."""
    values, vectors, rank = scan.spectrum
    ridge, values, size = ridge_for(values), values[:rank], min(rank, n_components)
    softening = vectors[:, :rank] / np.sqrt(values + ridge)
    basis = _extended(np.zeros((rank, 0)), softening.T @ products, size)
    if regressors is not None:
        basis = _extended(basis, softening.T @ _task_directions(scan, regressors), size)
    if (n_lacking := size - basis.shape[1]) > 0:
        rest = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
        strongest = np.linalg.eigh((rest.T * values) @ rest)[1][:, ::-1]
        basis = np.hstack([basis, rest @ strongest[:, :n_lacking]])
    return signed_by_largest(softening @ basis)


def reduce_guided(scan: Scaled, leads: Leads, n_components: int) -> GuidedReduction:
    """Whiten a scan softly, and keep the directions of its references.

    Further components follow a task, and then the strongest directions that are left.
    """
    values, references = scan.values, leads.references
    with_references = values @ references.T
    filters = _filters(scan, with_references, leads.regressors, n_components)
    components = filters.T.astype(values.dtype) @ values
    with_components = scan.covariance_times(filters)
    covariance = filters.T @ with_components
    dewhitening = np.linalg.solve(covariance, with_components.T).T
    projections = with_references.T @ filters
    projections /= np.sqrt(np.vecdot(projections @ covariance, projections)).clip(1e-300)[:, None]
    maps = projections.astype(values.dtype) @ components
    return GuidedReduction(
        components=components.astype(np.float32, copy=False),
        dewhitening=scan.on_all_volumes(dewhitening),
        rank=np.array(scan.spectrum.rank),
        explained=(dewhitening * with_components).sum() / scan.spectrum.values.sum(),
        covariance=covariance,
        projections=projections,
        timecourses=timecourses_of(scan, maps, references, with_references),
        noise=noise_by_place(scan, with_components @ projections.T),
    )


def project_on_halves(scan: Scaled, references: np.ndarray) -> list[np.ndarray]:
    """Project the references on each half under the reduction's ridge, as a strong pull would.

    The list is empty if the halves are too short.
    """
    return [
        projected(scan, half, references, ridge_for(np.linalg.eigvalsh(half.covariance))).astype(
            np.float32, copy=False
        )
        for half in halves_of(scan) or ()
    ]
