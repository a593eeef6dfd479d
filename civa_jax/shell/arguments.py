"""The types of the arguments that users pass."""

import os
from collections.abc import Callable
from typing import Any, Literal, Protocol, TypeAlias

import optax
from numpy.typing import ArrayLike

from civa_jax.solvers.base import Solver
from civa_jax.terms.base import Term

PathLike: TypeAlias = str | os.PathLike[str]
# The names are spelt out for editors to offer; a name held in a plain str is checked when used.
MethodLike: TypeAlias = (
    Literal["iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa"]
    | str
    | Term
    | Callable[..., Any]
)
SolverLike: TypeAlias = (
    Literal["sweep", "quasi-newton"] | str | Solver | optax.GradientTransformation
)
StartLike: TypeAlias = Literal["random", "references"] | ArrayLike | None


class Subjects(Protocol):
    """An array for each subject: a stacked array, a list, or anything that loads one on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, subject: int, /) -> Any: ...
