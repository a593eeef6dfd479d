"""Functional network connectivity (FNC): correlation, partial correlation and tangent space."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from civa_jax._support.validation import constant_rows, finite_array, real_array
from civa_jax.errors import InputError

_STACK = "(subjects, components, components)"


def fisher_z(correlations: ArrayLike) -> np.ndarray:
    """Return arctanh r, kept finite at r = ±1."""
    return np.arctanh(np.clip(correlations, -1 + 1e-15, 1 - 1e-15))


def fnc(timecourses: ArrayLike) -> np.ndarray:
    """Return the Pearson correlations between the columns of (volumes, components)."""
    values = finite_array("timecourses", timecourses, "(volumes, components)")
    if (constant := np.flatnonzero(constant_rows(values.T))).size:
        raise InputError(f"Time courses {constant.tolist()} are constant and have no correlation.")
    matrix = np.atleast_2d(np.corrcoef(values, rowvar=False))
    return np.where(np.eye(len(matrix), dtype=bool), 1, (matrix + matrix.T) / 2)


def correlation_stack(name: str, matrices: ArrayLike) -> np.ndarray:
    """Return people's matrices of r, checked."""
    stack = finite_array(name, matrices, _STACK)
    if stack.shape[1] != stack.shape[2] or np.abs(stack).max() > 1 + 1e-9:
        raise InputError(f"{name} must be {_STACK} of Pearson r, between -1 and 1.")
    return stack


def mean_fnc(matrices: ArrayLike) -> np.ndarray:
    """Average (subjects, components, components) correlations through Fisher z."""
    mean = np.tanh(fisher_z(correlation_stack("matrices", matrices)).mean(axis=0))
    return np.where(np.eye(len(mean), dtype=bool), 1, mean)


def scan_list(timecourses: Any) -> list[np.ndarray]:
    """Return a user's (volumes, networks) arrays, if there are some and their networks agree."""
    is_one = np.ndim(timecourses) == 2 if hasattr(timecourses, "shape") else False
    if is_one or isinstance(timecourses, str | Mapping) or not isinstance(timecourses, Iterable):
        raise InputError(
            "timecourses must be a sequence of (volumes, networks) arrays. Put a single one in a "
            "list."
        )
    layout = "(volumes, networks)"
    scans = [real_array(f"timecourses[{k}]", each, layout) for k, each in enumerate(timecourses)]
    if len(widths := sorted({each.shape[1] for each in scans})) != 1:
        raise InputError(
            f"timecourses has {len(scans)} scans, with {widths} networks. Give some, each as "
            f"{layout}, with the same networks."
        )
    return scans
