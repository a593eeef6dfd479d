"""Choices between pytrees that stay cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap


def choose(flag: Array, chosen: Any, otherwise: Any) -> Any:
    """Select between two pytrees of one structure."""
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), chosen, otherwise)


@custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _(n_lanes: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False


def only_if(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """Return ``compute()`` where it is needed; it is skipped when no lane needs it."""
    # One predicate for all lanes keeps this a branch under vmap, where cond would run both sides.
    return choose(needed, lax.cond(_in_any_lane(needed), compute, lambda: otherwise), otherwise)
