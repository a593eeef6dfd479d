"""Computing in float64 without changing a setting of the user's."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental
from numpy.typing import DTypeLike

from civa_jax._support.devices import explaining_lack_of_memory, on_device_for

# Before JAX 0.8, as in Colab, this is still experimental.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Forbid TF32 and bfloat16 products in a block or a function, since log det Σ magnifies them.

    JAX traces the rule of a derivative after its function has returned, so a rule needs its own.
    """
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def precise(dtype: DTypeLike = "float64") -> Iterator[None]:
    """Enter the context of all our JAX work outside `civa_jax.pure`, in this thread only.

    It allows float64, forbids reduced-precision products, leaves a device that cannot compute in
    ``dtype`` for the CPU, and explains XLA's running out of memory.
    """
    with _enable_x64(True), full_products(), on_device_for(dtype), explaining_lack_of_memory():
        yield
