"""The leading principal maps of a whole cohort, which is read one scan at a time."""

from collections.abc import Sequence

import numpy as np

from civa_jax.fitting.argument_types import Subjects

# The last of the maps that are sought come out poorly, so some more are.
_SPARE = 20


def leading_maps(
    rows: Subjects, count: int, n_passes: int, sample: Sequence[int] | None = None
) -> np.ndarray:
    """Return (count, V) orthogonal maps of unit mean square, by subspace iteration.

    ``rows`` has an (any, V) array for each scan. Their dtype is that of the products. With a
    ``sample`` of the voxels, the weights of the rows are found there, and held in memory.
    """
    rng, scans = np.random.default_rng(0), range(len(rows))
    sampled = rows if sample is None else [np.take(rows[at], sample, axis=1) for at in scans]
    maps: np.ndarray | None = None
    for mixed in [sampled] * n_passes + [rows]:
        total = 0.0
        for at in scans:
            own = np.asarray(sampled[at])
            if maps is None:
                weights = rng.standard_normal((count + _SPARE, len(own)))
            else:
                weights = maps.astype(own.dtype, copy=False) @ own.T
            total += weights.astype(own.dtype, copy=False) @ (
                own if mixed is sampled else mixed[at]
            )
        maps = _orthonormal(np.asarray(total, float))
    assert maps is not None
    return maps[:count] * maps.shape[1] ** 0.5


def _orthonormal(maps: np.ndarray) -> np.ndarray:
    """Return unit rows with the same span, strongest first."""
    values, vectors = np.linalg.eigh(maps @ maps.T)
    is_real = values > 1e-12 * values[-1]
    return (vectors[:, is_real] / np.sqrt(values[is_real]))[:, ::-1].T @ maps
