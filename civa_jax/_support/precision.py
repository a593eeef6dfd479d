"""Computing in float64 without changing a setting of the user's."""

import contextlib
from collections.abc import Iterator

import jax
import jax.experimental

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
def precise() -> Iterator[None]:
    """Allow float64 and forbid reduced-precision products, in this thread and block only."""
    with _enable_x64(True), full_products():
        yield
