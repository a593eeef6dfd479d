"""One test at every place of every map, a few maps at a time."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from civa_jax._support import memory
from civa_jax._support.notes import Notes
from civa_jax._support.workers import Workers
from civa_jax.fmri.analysis.tested_maps import TestedMaps
from civa_jax.fmri.designs.any_design import run_test
from civa_jax.fmri.designs.model import maps_at_once
from civa_jax.fmri.designs.participants import Design
from civa_jax.fmri.designs.permutation import Enhance, family_wise
from civa_jax.fmri.designs.t_tests import PairedMoments
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.fmri.results.study import Study

_MOST_HELD = 2**30  # bytes of people's maps, for permutations


class MapTest(NamedTuple):
    """A test's (N, V) maps.

    Attributes:
        statistic: t, or else F.
        q: Within each map.
        p_fwe: Within each map, after permutations.
        df: The error's degrees of freedom, if they are the same everywhere.
        icc: Each map's reliability, if that was asked for.
    """

    statistic: np.ndarray
    q: np.ndarray
    p_fwe: np.ndarray | None
    df: float | None
    icc: list[float]

    @property
    def p_corrected(self) -> np.ndarray:
        """What decides whether a place is reported: `p_fwe` if there is one, and else `q`."""
        return self.q if self.p_fwe is None else self.p_fwe

    @property
    def q_of_maps(self) -> np.ndarray:
        """(N,): that a map has an effect anywhere, corrected over the maps.

        A map's least q is Simes's p for all of it.
        """
        return stats.false_discovery_control(self.q.min(axis=1))


def _changes(maps: Iterator[np.ndarray], moments: PairedMoments | None) -> Iterator[np.ndarray]:
    for first in maps:
        first, second = first.astype(float), next(maps)
        if moments is not None:
            moments.add(first, second)
        yield first - second


def _held(maps: Iterator[np.ndarray], into: np.ndarray) -> Iterator[np.ndarray]:
    """Pass each person's maps on, and keep them in (maps, people, V)."""
    for person, own in enumerate(maps):
        into[:, person] = own
        yield own


def _enhancement(study: Study, settings: AnalysisSettings, notes: Notes) -> Enhance | None:
    if not settings.tfce:
        return None
    if (neighbourhood := study.space.neighbourhood) is None:
        notes.warn(
            f"--tfce needs neighbours, and those of these {study.kind.unit} are unknown, so the "
            "family-wise p is that of single places. Surfaces get neighbours from --surface."
        )
        return None
    return neighbourhood.enhanced


def run_map_test(
    maps: TestedMaps,
    design: Design,
    settings: AnalysisSettings,
    has_icc: bool,
    workers: Workers,
    notes: Notes,
) -> MapTest:
    """Test every value of every map. Only permutations hold all people's, of a few maps."""
    model, shape = design.model, (len(maps.study.names), maps.study.space.size)
    step, count = maps_at_once(model, *shape), settings.map_permutations
    (statistic, q), p_fwe = np.empty((2, *shape)), np.empty(shape) if count else None
    if count:
        room = min(_MOST_HELD, memory.memory_limit() // 4)
        step = max(1, min(step, room // (4 * model.n_people * shape[1])))
    enhance = _enhancement(maps.study, settings, notes)
    permute = functools.partial(
        family_wise, model=model, count=count, enhance=enhance, precision=np.float32
    )
    scans, icc, freedoms = [ids for sides in design.sides for ids in sides], [], set()
    for block in (slice(first, first + step) for first in range(0, shape[0], step)):
        moments = PairedMoments() if has_icc else None
        held = np.empty((len(q[block]) if count else 0, model.n_people, shape[1]), np.float32)
        with workers.mapped(functools.partial(maps.mean, block), scans, "Testing maps") as results:
            values: Iterator[np.ndarray] = (own for _, own in results)
            values = _changes(values, moments) if design.is_of_change else values
            found = run_test(_held(values, held) if count else values, model)
        statistic[block], q[block] = found.F if found.t is None else found.t, found.q
        freedoms |= {float(found.df.min()), float(found.df.max())}
        del found
        if moments is not None:
            icc += moments.icc(axis=-1).tolist()
        if p_fwe is not None:
            # The maps are here, so this work stays here too.
            here = dataclasses.replace(workers, cluster=None)
            with here.mapped(permute, held, "Permuting maps", unit="map") as permuted:
                p_fwe[block] = [own for _, own in permuted]
        del held
    df = min(freedoms) if np.isclose(min(freedoms), max(freedoms), rtol=1e-9) else None
    return MapTest(statistic, q, p_fwe, df, icc)
