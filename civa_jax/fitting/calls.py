"""The friendly layer: arrays in, checked results out."""

from collections.abc import Sequence
from typing import Unpack

from numpy.typing import ArrayLike

from civa_jax.core.moments import AnyMoments
from civa_jax.core.terms.base import Term
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import MethodLike, StartLike, Subjects
from civa_jax.fitting.fitter import FitRequest, Fitter
from civa_jax.fitting.options import Options
from civa_jax.fitting.results.containers import Runs, RunsGrid
from civa_jax.fitting.results.result import Result


def fit(
    x: Subjects | AnyMoments,
    references: ArrayLike | None = None,
    method: MethodLike = "tf-civa",
    seed: int = 0,
    init: StartLike = None,
    max_iter: int = 1000,
    **options: Unpack[Options],
) -> Result:
    """Separate K subjects' data into matching components.

    Component n < M belongs to reference n and correlates positively with it in every subject.
    Where the term ignores the order, components are sorted to match the references, unless
    ``init`` fixes their order. Signs that the term depends on are left as they were solved, and
    a reference of weight 0 decides nothing.

    Args:
        x: (K, N, V), a sequence of (N, V) arrays, or the moments from `prepare`. With
            ``n_components``, the arrays may have any number of rows, and need not agree in it.
        references: (M, V) with M ≤ N, or (K, M, V) with a set for each subject, in which a row
            of NaN is one that it lacks; None for IVA-G or with ready moments.
        method: "iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa", "pull-civa", "iva-l-sos",
            a term such as ``tf_civa(lam=100)``, or a scalar function of an `Estimate`.
        seed: Of the start.
        init: None or "random", "references", "mcca" for multiset CCA, (K, N, N) matrices in the
            coordinates of ``x``, or a `Result` to go on from, with its step size and its
            term's state.
        max_iter: The most iterations.
        **options: See below.

    Keyword Args:
        n_components: N: first reduce each data set to so many principal components.
        solver: "sweep" (the paper's; the default), "quasi-newton" (the default with a hard
            `constraint` or from "mcca"), an optax optimiser, a configured solver such as
            ``Sweep(step_size=0.1)``, or a `pure.Solver` of your own.
        density: Of the sources: "gaussian" (the default), "laplace", "laplace-sos", a number for
            the shape of a generalised Gaussian, or a function ``g(q, y)`` of one voxel. All but
            the first need the data as ``x``, and make "quasi-newton" the default solver for a
            term without state.
        record: ``record(estimate)`` or ``record(estimate, state)`` gives an array or a
            dictionary of them, kept after each iteration in `Result.history`. A dictionary of
            functions serves too. True keeps the similarities and the term's state.
        tol: Replaces the solver's tolerance.
        dtype: Of the arithmetic: "float64" (the default) or "float32".
        shrinkage: δ, by which the cross-subject moments shrink towards zero; 0 by default.
        rank: A number of shared maps, or "auto", for moments of low rank, whose cost is linear in
            K; or "full". By default they are full, unless that cannot work, which warns.
        devices: Shard the moments by subject over these devices. For the sweep they must be of
            low rank.
        cache: A folder for blocks of the moments and solver checkpoints. The same call then
            goes on where an interrupted one stopped.
        progress: Show progress bars.

    Raises:
        InputError: If an argument cannot be used; `TermError` for a faulty term.
        SolverError: If the numbers stop being finite.
        MemoryError: If the host or JAX's device runs out of memory.

    Example:
        >>> from civa_jax import joint_isi, simulate_hybrid
        >>> data = simulate_hybrid(n_subjects=5, n_components=4, n_voxels=2000)
        >>> result = fit(data.x, data.references)
        >>> result.converged, joint_isi(result.demixing, data.mixing) < 0.1
        (True, True)
    """
    request = FitRequest([method], 1, seed, init, max_iter, options, spread=False)
    return Fitter(x, references, request).run_and_report()[0][0]


def fit_runs(
    x: Subjects | AnyMoments,
    references: ArrayLike | None = None,
    method: MethodLike = "tf-civa",
    n_runs: int = 20,
    seed: int = 0,
    init: StartLike = None,
    max_iter: int = 1000,
    *,
    batch_size: int | None = None,
    **options: Unpack[Options],
) -> Runs:
    """Fit from the seeds ``seed``, ``seed + 1``, ..., and find the most consistent run.

    The seeds are mapped with ``vmap``, in batches of ``batch_size`` (by default sized to memory)
    that share one copy of the moments. A failed run is flagged and the others finish.

    The other arguments are `fit`'s, with two differences: ``init`` may be (runs, K, N, N) or
    `Runs`, and ``devices`` spreads the seeds.
    To shard the moments, pass ``prepare(..., devices=...)`` as x.
    """
    request = FitRequest([method], n_runs, seed, init, max_iter, options, batch_size)
    return Fitter(x, references, request).run_and_report()[0]


def fit_grid(
    x: Subjects | AnyMoments,
    references: ArrayLike | None,
    methods: Sequence[MethodLike],
    n_runs: int = 1,
    seed: int = 0,
    init: StartLike = None,
    max_iter: int = 1000,
    *,
    batch_size: int | None = None,
    **options: Unpack[Options],
) -> RunsGrid:
    """Do `fit_runs` for each of ``methods``, from the same starts.

    Each method gets the solver that it would have alone.
    Terms that differ only in their numbers, such as ``[tf_civa(lam) for lam in (0.1, 1, 10)]``,
    are mapped together with the seeds and compiled once.
    """
    if isinstance(methods, str | Term) or callable(methods) or not len(methods):
        raise InputError("methods must be a non-empty list of methods or terms.")
    request = FitRequest(methods, n_runs, seed, init, max_iter, options, batch_size)
    return RunsGrid(Fitter(x, references, request).run_and_report())
