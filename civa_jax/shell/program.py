"""The one compiled program: a stage of a batch of runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from civa_jax.estimate import Estimate
from civa_jax.moments import Moments
from civa_jax.shell import sharding
from civa_jax.solvers import driver
from civa_jax.solvers.base import Solver
from civa_jax.solvers.quasi_newton import QuasiNewton


class Code(NamedTuple):
    """What a program depends on beside its arguments: users' functions, as they are now."""

    stamp: str = ""
    record: Callable[[Estimate, Any], dict[str, jax.Array]] | None = None


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How the runs are carried out.

    Attributes:
        max_iter: The most iterations of a run.
        width: Runs in a batch, over all devices. A short batch is padded, so one program serves.
        workers: Batches under way at once.
        mesh: The devices, if not the default one.
        spread: Split a batch's runs over the mesh.
        chunk: The most iterations between two returns to the host.
    """

    max_iter: int
    width: int = 1
    workers: int = 1
    mesh: Mesh | None = None
    spread: bool = False
    chunk: int = 1


class Shared(NamedTuple):
    """What all runs have in common; a leaf of the term that they do not share is None."""

    moments: Moments
    solver: Solver
    leaves: list[Any]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def program(
    stage: str,
    schedule: Schedule,
    code: Code,
    structure: Any,
    own: Any,
    shared: Shared,
    until: Any,
) -> Any:
    """Do one stage of a batch. ``own`` holds each lane's value and its own leaves of the term."""

    def lane(own: Any, shared: Shared, until: Any) -> Any:
        value, varied = own
        pairs = zip(shared.leaves, varied, strict=True)
        term = structure.unflatten([common if mine is None else mine for common, mine in pairs])
        if stage == "begin":
            begun = driver.begin(value, shared.moments, term, shared.solver, schedule.max_iter)
            if code.record is None:
                return begun
            first = code.record(Estimate(value, shared.moments), begun.state.term_state)
            rings = {k: jnp.zeros((schedule.chunk, *v.shape), v.dtype) for k, v in first.items()}
            return begun._replace(records=rings)
        if stage == "advance":
            return driver.advance(value, shared.moments, term, shared.solver, until, code.record)
        has_evaluated = type(shared.solver) is QuasiNewton and not shared.solver.easing
        last = value.state.solver_state.here if has_evaluated else None
        done = driver.finish(value, shared.moments, term, last)
        return done._replace(state=done.state._replace(solver_state=None))

    def batch(own: Any, shared: Shared, until: Any) -> Any:
        if len(jax.tree.leaves(own)[0]) > 1:
            return jax.vmap(lane, (0, None, None))(own, shared, until)
        single = lane(jax.tree.map(lambda leaf: leaf[0], own), shared, until)
        return jax.tree.map(lambda leaf: leaf[None], single)

    if schedule.mesh is None:
        return batch(own, shared, until)
    split, whole = PartitionSpec(sharding.AXIS), PartitionSpec()
    run = batch
    if schedule.spread:
        specs = (split, whole, whole)
        run = jax.shard_map(
            batch, mesh=schedule.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    everywhere = NamedSharding(schedule.mesh, whole)
    return jax.lax.with_sharding_constraint(run(own, shared, until), everywhere)
