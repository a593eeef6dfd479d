"""Placing arrays on devices: whole, or split by subject."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from civa_jax.errors import InputError

AXIS = "devices"


def make_mesh(devices: Sequence[jax.Device] | None) -> Mesh | None:
    """Return a one-axis mesh in process order, or None for the default device."""
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or {type(each) for each in devices} != {jax.Device}:
        raise InputError(f"devices is {devices!r}; give a list of devices, such as jax.devices().")
    ordered = sorted(set(devices), key=lambda device: (device.process_index, device.id))
    return Mesh(np.array(ordered), (AXIS,), axis_types=(AxisType.Auto,))


def devices_of(mesh: Mesh | None) -> list[jax.Device] | None:
    """Undo `make_mesh`."""
    return None if mesh is None else list(mesh.devices)


def mesh_of(array: object) -> Mesh | None:
    """Return the mesh that an array lies on, if it has one."""
    mesh = getattr(getattr(array, "sharding", None), "mesh", None)
    return mesh if isinstance(mesh, Mesh) else None


def new_views(tree: PyTree) -> PyTree:
    """Return new views of NumPy arrays, of which JAX may remember a float32 copy by identity."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Put every leaf whole on every device. On a CPU, an aligned array is not copied."""
    tree = new_views(tree)
    if mesh is None:
        return jax.device_put(tree)
    whole = NamedSharding(mesh, PartitionSpec())

    def place(leaf: PyTree) -> jax.Array:
        if mesh_of(leaf) == mesh:
            return leaf
        array = np.asarray(leaf)
        return jax.make_array_from_callback(array.shape, whole, lambda _: array)

    return jax.tree.map(place, tree)


def whole_on(mesh: Mesh | None, tree: PyTree) -> PyTree:
    """Have a compiled program leave its results whole on every device."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def local_subjects(n_subjects: int, mesh: Mesh | None) -> range:
    """Return the rows of R that this process holds, with the padding that evens the split."""
    if mesh is None:
        return range(n_subjects)
    share = -(-n_subjects // mesh.size)
    mine = [i for i, d in enumerate(mesh.devices) if d.process_index == jax.process_index()]
    if not mine:
        raise InputError("devices holds no device of this process. Pass jax.devices().")
    return range(mine[0] * share, (mine[-1] + 1) * share)


def split_by_subject(local: np.ndarray, mesh: Mesh) -> jax.Array:
    """Make one array, sharded on its first axis, from each process's `local_subjects` rows."""
    pieces = np.split(local, len(mesh.local_devices))
    return jax.make_array_from_single_device_arrays(
        (len(pieces[0]) * mesh.size, *local.shape[1:]),
        NamedSharding(mesh, PartitionSpec(AXIS)),
        [jax.device_put(*pair) for pair in zip(pieces, mesh.local_devices, strict=True)],
    )


def split_whole(array: Any, n_subjects: int, mesh: Mesh) -> jax.Array:
    """Shard an array that every process has whole."""
    rows = local_subjects(n_subjects, mesh)
    local = np.asarray(array)[rows.start : rows.stop]
    if missing := len(rows) - len(local):
        local = np.pad(local, [(0, missing)] + [(0, 0)] * (local.ndim - 1))
    return split_by_subject(local, mesh)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros on a 64-byte boundary, which JAX on a CPU adopts without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


def refuse_uneven_processes(n_subjects: int, mesh: Mesh | None) -> None:
    """Refuse padded rows of R on several processes' CPUs, where a fit hangs from JAX 0.12 on."""
    if mesh is None or not mesh.is_multi_process or n_subjects % mesh.size == 0:
        return
    if jax.__version_info__ >= (0, 12) and mesh.devices.flat[0].platform == "cpu":
        raise InputError(
            f"{n_subjects} subjects do not divide evenly among {mesh.size} devices, and on JAX "
            f"{jax.__version__} such a fit over several processes never ends. Use JAX 0.10, or "
            "one process."
        )
