"""Compiling the solver while scans are still being read. No result depends on it."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from civa_jax._support.notes import gathering
from civa_jax.core.moments import LowRankMoments
from civa_jax.fitting.options import is_named
from civa_jax.series.execution import Execution
from civa_jax.series.solve_options import SolveSettings
from civa_jax.series.solving import fitter_for


def _solve_blank(
    basis: np.ndarray, sizes: tuple[int, int, int], n_references: int, settings: SolveSettings
) -> None:
    """Solve scans that share nothing and equal their references, so that the start is the end."""
    n_scans, size, n_voxels = sizes
    identities = np.tile(np.eye(size), (n_scans, 1, 1))
    factor = np.zeros((n_scans, size, len(basis)), basis.dtype)
    blank = factor, identities[:, :n_references], identities, n_voxels, settings.shrinkage
    with gathering():  # the real fit has the same to say
        fitter_for(LowRankMoments(*blank), settings, {}).run()


@contextlib.contextmanager
def compiling_solver(
    basis: np.ndarray | None,
    sizes: tuple[int, int, int],
    n_references: int,
    settings: SolveSettings,
    execution: Execution,
) -> Iterator[None]:
    """Compile on another thread during a block, if the work on scans has more than one.

    Only a built-in method from the references, on moments of low rank, ends at once on blank ones.
    """
    is_built_in = isinstance(settings.method, str) and not settings.needs_voxels
    from_references = is_named(settings.init, "references")
    ends_at_once = is_built_in and from_references and settings.runs == 1
    if basis is None or not ends_at_once or (execution.workers.n_threads or 1) == 1:
        yield
        return
    with ThreadPoolExecutor(1, "civa-compiling") as thread:
        thread.submit(_solve_blank, basis, sizes, n_references, settings)
        yield
        with execution.stage("solve"):
            thread.shutdown()
