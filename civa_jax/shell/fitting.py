"""The friendly layer: arrays in, checked results out."""

import warnings
from collections.abc import Sequence
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from civa_jax.errors import CivaWarning, ConvergenceWarning, InputError, SolverError
from civa_jax.moments import Moments
from civa_jax.shell import options as resolve
from civa_jax.shell import sharding
from civa_jax.shell.arguments import MethodLike, PathLike, SolverLike, StartLike, Subjects
from civa_jax.shell.engine import Lane, precise, run_lanes
from civa_jax.shell.preparation import data_shape, prepare
from civa_jax.shell.results import Result, Runs, make_result, make_runs
from civa_jax.shell.scheduling import plan_schedule
from civa_jax.shell.storage import ArrayCache
from civa_jax.shell.term_check import count_factorisations, verify
from civa_jax.solvers.base import Status
from civa_jax.solvers.quasi_newton import QuasiNewton
from civa_jax.solvers.sweep import Sweep
from civa_jax.terms.base import Term
from civa_jax.terms.threshold_free import is_unconstrained
from civa_jax.validation import float_dtype, fraction, whole_number

LARGEST_SEED = 2**62


class Options(TypedDict, total=False):
    """The keyword options that `fit`, `fit_runs` and `fit_grid` share; `fit` describes them."""

    solver: SolverLike
    tol: float | None
    dtype: DTypeLike
    shrinkage: float | None
    devices: Sequence[jax.Device] | None
    cache: PathLike | None
    progress: bool


def fit(
    x: Subjects | Moments,
    references: ArrayLike | None = None,
    method: MethodLike = "tf-civa",
    seed: int = 0,
    init: StartLike = None,
    max_iter: int = 1000,
    **options: Unpack[Options],
) -> Result:
    """Separate K subjects' data into matching components.

    Component n < M belongs to reference n and correlates positively with it in every subject.
    IVA-G's components are sorted to match the references, unless ``init`` fixes their order.

    Args:
        x: (K, N, V), a sequence of (N, V) arrays, or the moments from `prepare`.
        references: (M, V) with M ≤ N; None for IVA-G or with ready moments.
        method: "iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa", a term such as
            ``tf_civa(lam=100)``, or a scalar function of an `Estimate`.
        seed: Of the start.
        init: None or "random", "references", or (K, N, N) matrices in the coordinates of ``x``.
        max_iter: The most iterations.
        **options: See below.

    Keyword Args:
        solver: "sweep" (the paper's; the default), "quasi-newton", an optax optimiser, or a
            configured solver such as ``Sweep(step_size=0.1)``.
        tol: Replaces the solver's tolerance.
        dtype: Of the arithmetic: "float64" (the default) or "float32".
        shrinkage: δ, by which the cross-subject moments shrink towards zero; 0 by default.
        devices: Shard the moments by subject over these devices. The sweep cannot do this.
        cache: A folder for blocks of the moments and solver checkpoints. The same call then
            goes on where an interrupted one stopped.
        progress: Show progress bars.

    Raises:
        InputError: If an argument cannot be used; `TermError` for a faulty term.
        SolverError: If the numbers stop being finite.

    Example:
        >>> from civa_jax import joint_isi, simulate_hybrid
        >>> data = simulate_hybrid(n_subjects=5, n_components=4, n_voxels=2000)
        >>> result = fit(data.x, data.references)
        >>> result.converged, joint_isi(result.demixing, data.mixing) < 0.1
        (True, True)
    """
    (runs,) = _study(x, references, [method], 1, seed, init, max_iter, None, False, **options)
    _report([runs], max_iter)
    return runs[0]


def fit_runs(
    x: Subjects | Moments,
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

    The other arguments are `fit`'s, with two differences: ``init`` may be (runs, K, N, N), and
    ``devices`` spreads the seeds. To shard the moments, pass ``prepare(..., devices=...)`` as x.
    """
    (runs,) = _study(
        x, references, [method], n_runs, seed, init, max_iter, batch_size, True, **options
    )
    _report([runs], max_iter)
    return runs


def fit_grid(
    x: Subjects | Moments,
    references: ArrayLike | None,
    methods: Sequence[MethodLike],
    n_runs: int = 1,
    seed: int = 0,
    init: StartLike = None,
    max_iter: int = 1000,
    *,
    batch_size: int | None = None,
    **options: Unpack[Options],
) -> list[Runs]:
    """Do `fit_runs` for each of ``methods``, from the same starts.

    Terms that differ only in their numbers, such as ``[tf_civa(lam) for lam in (0.1, 1, 10)]``,
    are mapped together with the seeds and compiled once.
    """
    if isinstance(methods, str | Term) or callable(methods) or not len(methods):
        raise InputError("methods must be a non-empty list of methods or terms.")
    grid = _study(x, references, methods, n_runs, seed, init, max_iter, batch_size, True, **options)
    _report(grid, max_iter)
    return grid


def _study(
    x: Any,
    references: ArrayLike | None,
    methods: Sequence[Any],
    n_runs: int,
    seed: int,
    init: Any,
    max_iter: int,
    batch_size: int | None,
    spread: bool,
    /,
    **options: Any,
) -> list[Runs]:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise TypeError(
            f"Unknown option {', '.join(unknown)}. The options are "
            f"{', '.join(Options.__annotations__)}; a method's own parameters go in its term, as "
            "in method=civa_jax.tf_civa(lam=100)."
        )
    terms = [resolve.resolve_method(method) for method in methods]
    solver = resolve.resolve_solver(options.get("solver", "sweep"), options.get("tol"), terms)
    dtype = float_dtype("dtype", options.get("dtype", "float64"))
    first_seed = whole_number("seed", seed, 0, LARGEST_SEED)
    seeds = range(first_seed, first_seed + whole_number("n_runs", n_runs, 1))
    max_iter = whole_number("max_iter", max_iter, 1, 10**7)
    devices, cache, progress = (options.get(key) for key in ("devices", "cache", "progress"))

    ready = isinstance(x, Moments)
    own_mesh = sharding.mesh_of(x.cross) if ready else None
    mesh = own_mesh or sharding.make_mesh(devices)
    shard = own_mesh is not None or (mesh is not None and not spread)
    if shard and mesh is not None and mesh.size > 1 and isinstance(solver, Sweep):
        raise InputError(
            "The sweep visits one subject at a time, so it cannot use sharded moments. Use "
            "solver='quasi-newton', or spread seeds over the devices with fit_runs."
        )
    if ready:
        moments = resolve.checked_moments(x, references)
    shape = (moments.n_subjects, moments.n_components) if ready else data_shape(x)[:2]
    n_references = moments.n_references if ready else int(references is not None)
    resolve.require_references(terms, n_references)
    init = resolve.checked_init(init, len(seeds), shape, n_references)
    shrinkage = options.get("shrinkage")
    if not ready:
        moments = prepare(
            x,
            references,
            dtype=dtype,
            shrinkage=shrinkage or 0.0,
            devices=devices if shard else None,
            cache=cache,
            progress=bool(progress),
        )
    elif shrinkage is not None:
        moments = moments._replace(shrinkage=fraction("shrinkage", shrinkage))
    _warn_of_equal_starts(init, len(seeds), moments)
    solver = resolve.with_default_easing(solver, init, moments)

    # Processes that resumed at different iterations would wait for each other for ever.
    checkpoints = cache is not None and not (mesh is not None and mesh.is_multi_process)
    grid: dict[int, Runs] = {}
    with precise():
        placed = resolve.place_moments(moments, dtype, mesh, shard)
        starts = resolve.make_starts(init, seeds, moments, placed)
        for group in _same_programs(terms):
            concurrent = isinstance(solver, Sweep | QuasiNewton)
            if not isinstance(methods[group[0]], str):
                verify(terms[group[0]], placed, starts)
                # Batched LAPACK in two concurrent programs is the same deadlock as in one.
                concurrent &= not count_factorisations(starts[0](), placed, terms[group[0]])
            lanes = [Lane(terms[index], start) for index in group for start in starts]
            schedule = plan_schedule(
                placed,
                len(lanes),
                max_iter,
                batch_size=batch_size,
                mesh=mesh,
                spread=mesh is not None and not shard,
                concurrent=concurrent,
            )
            store = ArrayCache(cache) if cache is not None and checkpoints else None
            solutions = iter(run_lanes(lanes, placed, solver, schedule, store, bool(progress)))
            for index in group:
                name = terms[index].name
                reorder = is_unconstrained(terms[index]) and isinstance(init, str)
                results = [
                    make_result(next(solutions), moments, method=name, seed=each, reorder=reorder)
                    for each in seeds
                ]
                grid[index] = make_runs(results, moments)
    return [grid[index] for index in range(len(terms))]


def _same_programs(terms: Sequence[Term]) -> list[list[int]]:
    """Group the indices of terms that differ in their numbers only."""
    groups: dict[Any, list[int]] = {}
    for index, term in enumerate(terms):
        leaves, structure = jax.tree.flatten(term)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(index)
    return list(groups.values())


def _warn_of_equal_starts(init: Any, n_runs: int, moments: Moments) -> None:
    if isinstance(init, str):
        equal = init == "references" and moments.n_references == moments.n_components
    else:
        equal = bool((init == init[0]).all())
    if equal and n_runs > 1:
        warnings.warn(
            "Every run has the same start, so the runs say nothing about consistency. Leave "
            "init out to start them at random.",
            CivaWarning,
            stacklevel=4,
        )


def _report(grid: Sequence[Runs], max_iter: int) -> None:
    """Warn of runs that did not converge, and raise if none is usable."""
    results = [result for runs in grid for result in runs]
    advice = {
        Status.MAX_ITER: f"did not converge in max_iter={max_iter} iterations. Raise max_iter.",
        Status.STALLED: "did not converge: no step lowers the cost. Raise tol, or use float64.",
        Status.FAILED: (
            "failed with non-finite numbers. Either a covariance between subjects became "
            "singular (try shrinkage=0.1, fewer components or float64) or the term is not "
            "finite everywhere."
        ),
    }
    if all(result.failed for result in results):
        raise SolverError(f"{results[0].method} {advice[Status.FAILED]}")
    for status, text in advice.items():
        if ended := [result for result in results if result.status == status]:
            which = ", ".join(dict.fromkeys(result.method for result in ended))
            if len(results) > 1:
                seeds = sorted({result.seed for result in ended})
                which = f"{len(ended)} of {len(results)} runs ({which}; seeds {seeds})"
            reached = f"The gradient norm reached {max(r.gradient_norm for r in ended):.2g}."
            after = "They are left out of the selection." if status == Status.FAILED else reached
            warnings.warn(f"{which} {text} {after}", ConvergenceWarning, stacklevel=3)
