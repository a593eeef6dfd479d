"""Compiling a program once for what it computes, whichever function objects say so."""

import dataclasses
import enum
import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from civa_jax.fitting.tracing.stamps import Stamps

_MOST_KEPT = 256


class Effort(enum.Enum):
    """How hard XLA optimises a program on a CPU. Less of it compiles sooner."""

    LEAST = enum.auto()  # and runs slower
    LOW = enum.auto()  # and runs as fast, if its time goes into matrix products
    FULL = enum.auto()

    @classmethod
    def least_if(cls, is_small: bool) -> "Effort":
        """Return the effort for a program that may take longer to compile than to run."""
        return cls.LEAST if is_small else cls.FULL


_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1},
    Effort.LOW: {"xla_backend_optimization_level": 1},
}


@functools.cache
def _compiler_options(effort: Effort) -> dict[str, Any] | None:
    """Return the options that compile soonest at an effort, of those that this XLA knows."""
    if effort not in _OPTIONS or jax.default_backend() != "cpu":
        return None
    for options in (_OPTIONS[effort] | {"xla_cpu_use_fusion_emitters": False}, _OPTIONS[effort]):
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
        except RuntimeError:
            continue
        return options
    return None


class _Compiled:
    """A jitted function from leaves to leaves, so that JAX never sees the user's functions."""

    def __init__(self, name: str, effort: Effort) -> None:
        self.call: Callable[..., PyTree]
        self.stamps: Stamps = ()
        self.traced_under: Stamps = ()
        self.classes: Any = None
        self.structure: Any = None

        def flat(leaves: list[PyTree]) -> list[PyTree]:
            self.traced_under += self.stamps
            return self.on_leaves(leaves)

        flat.__name__ = name
        self.jitted = jax.jit(flat, compiler_options=_compiler_options(effort))

    def on_leaves(self, leaves: list[PyTree]) -> list[PyTree]:
        results, self.structure = jax.tree.flatten(self.call(leaves))
        return results

    def serves(self, stamps: Stamps) -> bool:
        return stamps == self.stamps or all(each.is_intact() for each in self.traced_under)


_kept: OrderedDict[Hashable, _Compiled] = OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Program:
    """Like `jax.jit`, for a function whose arguments may hold users' functions.

    Attributes:
        function: Takes pytrees, and ``static`` by keyword.
        stamps: Of every function of the user's that it calls.
        effort: The compiler's.
        static: Hashable settings.
    """

    function: Callable[..., PyTree]
    stamps: Stamps = ()
    effort: Effort = Effort.FULL
    static: Mapping[str, Hashable] = dataclasses.field(default_factory=dict)

    def _compiled(self, leaves: list[PyTree], tree: PyTree) -> _Compiled:
        # The stamps stand for the functions in the tree, whose addresses then do not matter.
        outline = re.sub(r"0x[0-9a-fA-F]+", "", str(tree)) if self.stamps else tree
        texts = [stamp.text for stamp in self.stamps]
        key = self.function, self.effort, outline, *texts, *self.static.items()
        classes = jax.tree.structure([stamp.shapes for stamp in self.stamps])
        with _lock:
            compiled = _kept.pop(key, None)
            if compiled is None or not compiled.serves(self.stamps):
                compiled = _Compiled(self.function.__name__, self.effort)
            _kept[key] = compiled
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        compiled.call = lambda leaves: self.function(*tree.unflatten(leaves), **self.static)
        if compiled.structure is not None and classes != compiled.classes:
            # A state's class has been defined again, and results must be of the new one.
            jax.eval_shape(lambda leaves: compiled.on_leaves(leaves), leaves)
        compiled.stamps, compiled.classes = self.stamps, classes
        return compiled

    def __call__(self, *arguments: PyTree) -> PyTree:
        """Return the function's result, compiling it first if no kept program has its stamps."""
        leaves, tree = jax.tree.flatten(arguments)
        compiled = self._compiled(leaves, tree)
        results = compiled.jitted(leaves)
        return compiled.structure.unflatten(results)

    def text(self, *arguments: PyTree) -> str:
        """Return a text that changes with what it computes."""
        leaves, tree = jax.tree.flatten(arguments)
        lowered = self._compiled(leaves, tree).jitted.lower(leaves)
        return "".join([lowered.as_text(), *(stamp.text for stamp in self.stamps)])
