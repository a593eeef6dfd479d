"""The types of the arguments that users pass."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

import optax
from numpy.typing import ArrayLike

from civa_jax.core.solvers.base import Solver
from civa_jax.core.terms.base import Term


class EarlierFit(Protocol):
    """A `Result` or `Runs`, to go on from."""

    @property
    def demixing(self) -> Any:
        """The demixing matrices."""


# The names are spelt out for editors to offer; a name held in a plain str is checked when used.
MethodLike: TypeAlias = (
    Literal["iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa", "pull-civa", "iva-l-sos"]
    | str
    | Term
    | Callable[..., Any]
)
SolverLike: TypeAlias = (
    Literal["sweep", "quasi-newton"] | str | Solver | optax.GradientTransformation
)
StartLike: TypeAlias = Literal["random", "references", "mcca"] | ArrayLike | EarlierFit | None
RecordLike: TypeAlias = Callable[..., Any] | Mapping[str, Callable[..., Any]] | bool | None


class Subjects(Protocol):
    """An array for each subject: a stacked array, a list, or anything that loads one on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, subject: int, /) -> Any: ...
