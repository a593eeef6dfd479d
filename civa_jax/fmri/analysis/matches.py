"""Flagging subjects and networks that are unlike the template."""

import numpy as np

from civa_jax.notes import Notes, listed

# A mean similarity is poor below the first figure, or below the second's share of the median.
POOR_MATCH, POOR_SHARE = 0.25, 2 / 3


def match_limit(means: np.ndarray) -> float:
    """Return the mean similarity below which one of these is poor."""
    return max(POOR_MATCH, POOR_SHARE * float(np.median(means)))


def warn_of_poor_matches(
    similarities: np.ndarray, ids: list[str], names: list[str], notes: Notes
) -> None:
    """Name the subjects and the networks that are unlike the template."""
    for kind, labels, axis in (("Subjects", ids, 1), ("Networks", names, 0)):
        means = similarities.mean(axis=axis)
        limit = match_limit(means)
        if poor := [f"{labels[i]} ({means[i]:.2f})" for i in np.flatnonzero(means < limit)]:
            notes.warn(
                f"{kind} that match the template poorly (mean similarity below {limit:.2f}): "
                f"{listed(poor, 20)}. Check their registration and coverage."
            )
