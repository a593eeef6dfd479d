"""Data sets of unequal width, each reduced to its N principal components."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from civa_jax._support.arguments import whole_number
from civa_jax._support.validation import finite_array, real_array
from civa_jax.core.moments import AnyMoments
from civa_jax.errors import InputError
from civa_jax.fitting.argument_types import Subjects
from civa_jax.fitting.data.whitening import principal_axes, signed_by_largest

_LAYOUT = "(features, samples)"


class Reduced(NamedTuple):
    """The data of a fit, and the way to them from the user's; None where that is not known.

    Attributes:
        x: (K, N, V), or ready moments.
        means: Each data set's (features,).
        axes: Each data set's (features, N), orthonormal; None if nothing was reduced.
    """

    x: Any
    means: Sequence[np.ndarray] | np.ndarray | None = None
    axes: Sequence[np.ndarray] | None = None


def count_of(x: Any) -> int:
    """Return the number of data sets, or say what ``x`` should be."""
    is_sequence = hasattr(x, "__len__") and hasattr(x, "__getitem__")
    if isinstance(x, str | Mapping) or not is_sequence or getattr(x, "ndim", 3) != 3:
        kind = f"has shape {x.shape}" if hasattr(x, "shape") else f"is a {type(x).__name__}"
        raise InputError(f"x {kind}; it must be a list of data sets, each {_LAYOUT}.")
    return len(x)


def _shapes(x: Subjects) -> list[tuple[int, ...]]:
    shapes = [real_array(f"x[{at}]", x[at], _LAYOUT).shape for at in range(count_of(x))]
    for index, shape in enumerate(shapes):
        if shape[1] != shapes[0][1]:
            remedy = "Transpose each." if shape[0] == shapes[0][0] else "Give all the same samples."
            raise InputError(
                f"x[{index}] has shape {shape} and x[0] has {shapes[0]}, but each must be "
                f"{_LAYOUT}. {remedy}"
            )
    return shapes


def _axes(centred: np.ndarray, size: int, name: str, stored_as: np.dtype) -> np.ndarray:
    if len(centred) == size:
        return np.eye(size)
    # Dividing by the range first keeps the squares from overflowing.
    values, vectors = principal_axes(centred / (np.ptp(centred) or 1))
    precision = np.finfo(stored_as if stored_as == np.float32 else float).eps
    rounding = len(values) * max(np.finfo(float).eps, precision**2)
    if (rank := int((values > rounding * values[0]).sum())) < size:
        raise InputError(
            f"{name} has rank {rank} after centring, too low for n_components={size}. Ask for at "
            "most that, or if its features have very different units, standardise them."
        )
    return signed_by_largest(vectors[:, :size])


def reduced(x: Subjects | AnyMoments | Reduced, n_components: int | None) -> Reduced:
    """Return the data as a fit takes them: as they are, unless ``n_components`` asks for fewer."""
    if isinstance(x, Reduced):
        return x
    if n_components is None:
        return Reduced(x)
    size = whole_number("n_components", n_components, 2)
    if isinstance(x, AnyMoments):
        if size != x.n_components:
            raise InputError(
                f"n_components is {size}, but x holds moments of {x.n_components} components. "
                "Pass the data in their place."
            )
        return Reduced(x)
    shapes = _shapes(x)
    if all(width == size for width, _ in shapes):
        return Reduced(x)
    if (narrowest := min(shapes)[0]) < size:
        raise InputError(
            f"n_components is {size}, but x[{shapes.index(min(shapes))}] has only {narrowest} "
            f"features. Ask for at most {narrowest}."
        )
    components, means, axes = np.empty((len(shapes), size, shapes[0][1])), [], []
    for index in range(len(shapes)):
        stored = np.asarray(x[index])
        view = finite_array(f"x[{index}]", stored, _LAYOUT)
        means.append(view.mean(axis=1))
        centred = view - means[-1][:, None]
        axes.append(_axes(centred, size, f"x[{index}]", stored.dtype))
        components[index] = axes[-1].T @ centred
    return Reduced(components, tuple(means), tuple(axes))
