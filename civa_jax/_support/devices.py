"""The device that a fit runs on: which it is, what it can hold, and what it cannot compute."""

import contextlib
import os
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from civa_jax._support.notes import warn_caller
from civa_jax.errors import DeviceMemoryError, InputError

Devices = Sequence[jax.Device] | None
_SIGNS_OF_NO_MEMORY = "RESOURCE_EXHAUSTED", "Out of memory"
# Odd numbers of no pattern. The checksum has 32 bits for each salt.
_SALTS = 0x9E3779B9, 0x7F4A7C15, 0xF39CC061, 0x5CEDC835
_MIXERS = 0x85EBCA6B, 0xC2B2AE35


def _default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _cannot_compute(device: jax.Device, dtype: DTypeLike) -> bool:
    return np.dtype(dtype) == np.float64 and device.platform == "tpu"


def device_for(dtype: DTypeLike, devices: Devices = None) -> jax.Device:
    """Return one of this process's ``devices``, or else JAX's default unless it lacks the dtype."""
    if own := [each for each in devices or () if each.process_index == jax.process_index()]:
        return own[0]
    device = _default_device()
    return jax.local_devices(backend="cpu")[0] if _cannot_compute(device, dtype) else device


def on_device_for(dtype: DTypeLike) -> contextlib.AbstractContextManager[object]:
    """Make `device_for` JAX's default in this thread, if it is not already."""
    if _cannot_compute(_default_device(), dtype):
        return jax.default_device(device_for(dtype))
    return contextlib.nullcontext()


def announce(dtype: DTypeLike, devices: Devices) -> None:
    """Say so if a fit cannot run on the TPU, or refuse it if that was asked for."""
    if devices and any(_cannot_compute(each, dtype) for each in devices):
        raise InputError("A TPU has no float64. Give dtype='float32', or leave devices out.")
    if not devices and _cannot_compute(_default_device(), dtype):
        warn_caller(
            "A TPU has no float64, so this fit runs on the CPU. To use the TPU, give "
            "dtype='float32' or --dtype float32."
        )


def own_memory(device: jax.Device) -> int | None:
    """Return the bytes that JAX may use on a device; None if it shares the host's memory."""
    return (device.memory_stats() or {}).get("bytes_limit") or None


def memory_in_use(device: jax.Device) -> int:
    """Return the bytes that arrays take there now, as far as it tells."""
    return (device.memory_stats() or {}).get("bytes_in_use", 0)


@contextlib.contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """Turn XLA's own error, which no ``except MemoryError`` catches, into one with remedies."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        said = str(error).partition("\n")[0]
        if not any(sign in said for sign in _SIGNS_OF_NO_MEMORY):
            raise
        raise DeviceMemoryError(
            f"JAX ran out of memory on its device ({said}). Use moments of low rank (rank='auto' "
            "or --rank auto), float32, fewer components, or in fit_runs a smaller batch_size. If "
            "another process holds the device's memory, end it."
        ) from error


def share_gpu() -> None:
    """Keep a worker's JAX from reserving three quarters of a GPU. Call it before JAX computes."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _mixed(words: Array) -> Array:
    for factor in _MIXERS:
        words = (words ^ (words >> 15)) * np.uint32(factor)
    return words ^ (words >> 16)


@jax.jit
def checksum(array: Array) -> Array:
    """Return 128 bits that depend on each bit of an array of floats, and on its place."""
    words = lax.bitcast_convert_type(array, jnp.uint32).ravel()
    places = lax.iota(jnp.uint32, words.size)
    salted = (_mixed(words ^ _mixed(places + np.uint32(salt))) for salt in _SALTS)
    return jnp.stack([each.sum(dtype=jnp.uint32) for each in salted])


def contents_to_hash(array: Array) -> list[np.ndarray]:
    """Return what identifies this process's part of an array, without fetching it from a GPU."""
    shards = [shard for shard in array.addressable_shards if shard.replica_id == 0]
    is_float = array.dtype in (np.float32, np.float64)
    return [
        np.asarray(checksum(each.data) if is_float and each.device.platform != "cpu" else each.data)
        for each in shards
    ]
