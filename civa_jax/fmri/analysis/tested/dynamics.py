"""The shares of time, dwell times and transitions of dynamic connectivity, as a tested measure."""

import numpy as np

from civa_jax.fmri.analysis.over_time import measures_of
from civa_jax.fmri.analysis.tested.base import ScanResults, TestedMeasure
from civa_jax.fmri.connectome.dwell import DwellScale


def measure(results: ScanResults) -> TestedMeasure | None:
    """Return them for a person's scans taken together; None without ``dynamic``."""
    if (found := results.dynamics) is None:
        return None
    scale = DwellScale.of(found.people) if results.settings.corrections else None
    n_states = len(found.people.states)
    shares, dwell = slice(n_states), slice(n_states, 2 * n_states)

    def of_scans(ids: list[str]) -> np.ndarray:
        own = found.scans._joined([[found.places[each] for each in ids]])
        values = np.concatenate([*measures_of(own).values()])
        if scale is not None:
            values[dwell] = scale.tested(own)[0]
        return values

    def unscale(means: np.ndarray) -> np.ndarray:
        values = means.copy()
        if scale is not None:
            values[dwell] = scale.in_seconds(means[dwell], means[shares])
        return values

    return TestedMeasure(
        {"measure": list(measures_of(found.people))},
        of_scans,
        "the share of time in each state, the mean dwell time in seconds, and the rate of "
        "transitions",
        "A state that few people visit gives a rough p. Lasting differences in connectivity move "
        "these measures too.",
        unscale,
    )
