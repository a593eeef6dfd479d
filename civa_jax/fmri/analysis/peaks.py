"""The clusters of a test's significant places, and the peak of each."""

import numpy as np
import pandas as pd

from civa_jax.fmri.analysis.map_tests import MapTest
from civa_jax.fmri.results.study import Study


def peaks_of(study: Study, test: MapTest, statistic: str, alpha: float) -> pd.DataFrame:
    """Return a row a cluster, with each map's highest first. ``statistic`` names t or F.

    Where places have no known neighbours, each is a cluster.
    """
    signs = np.sign(test.statistic) * (test.p_corrected < alpha)
    neighbourhood = study.space.neighbourhood if signs.any() else None
    rows = []
    for index in np.flatnonzero(signs.any(axis=1)):
        places = np.flatnonzero(signs[index])
        places = places[np.argsort(-np.abs(test.statistic[index, places]), kind="stable")]
        clusters = places if neighbourhood is None else neighbourhood.clusters(signs[index])[places]
        _, firsts, sizes = np.unique(clusters, return_index=True, return_counts=True)
        for number, at in enumerate(np.argsort(firsts), 1):
            rows.append((index, number, sizes[at], places[firsts[at]]))
    maps, numbers, sizes, peaks = np.array(rows, int).reshape(-1, 4).T
    columns = {"component": np.array(study.names, object)[maps], "cluster": numbers, "size": sizes}
    columns |= study.space.locate(peaks)
    at_peaks = {statistic: test.statistic, "q": test.q, "p_fwe": test.p_fwe}
    columns |= {name: own[maps, peaks] for name, own in at_peaks.items() if own is not None}
    return pd.DataFrame(columns | {"q_of_map": test.q_of_maps[maps]})
