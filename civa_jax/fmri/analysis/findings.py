"""Making a study's tests: each kind of test, of every tested measure and of the maps."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from civa_jax._support.workers import Workers
from civa_jax.fmri.analysis.tested import connectivity, dynamics
from civa_jax.fmri.analysis.tested.base import ScanResults, TestedMeasure
from civa_jax.fmri.designs import pair_tests
from civa_jax.fmri.designs.any_design import run_test
from civa_jax.fmri.designs.formula import name_of
from civa_jax.fmri.designs.kinds import TestKind, TestRecord
from civa_jax.fmri.designs.model import maps_at_once
from civa_jax.fmri.designs.participants import Design
from civa_jax.fmri.designs.t_tests import PairedMoments
from civa_jax.fmri.files.tsv import write_table
from civa_jax.fmri.results import layout
from civa_jax.fmri.results.network_files import write_maps
from civa_jax.fmri.results.study import Study

# By the name that begins its tables' names. A study that lacks a measure gets None for it.
TESTED_MEASURES: dict[str, Callable[[ScanResults], TestedMeasure | None]] = {
    "fnc": connectivity.measure,
    "dynamics": dynamics.measure,
}


class Finding(NamedTuple):
    """One test's outcome.

    Attributes:
        tables: Each measure that the study has, with its table, by its name.
        maps: (N, V): t, or else F, where q < alpha, and 0 elsewhere.
        reliability: For sessions, a row for each network.
    """

    kind: TestKind
    record: TestRecord
    tables: dict[str, tuple[TestedMeasure, pd.DataFrame]]
    maps: np.ndarray
    reliability: pd.DataFrame | None


def _mean_maps(study: Study, block: slice, ids: list[str]) -> np.ndarray:
    maps = [study.values(layout.subject_file(scan, "maps"))[block].copy() for scan in ids]
    return maps[0] if len(maps) == 1 else np.mean(maps, axis=0)


def _changes(maps: Iterator[np.ndarray], moments: PairedMoments | None) -> Iterator[np.ndarray]:
    for first in maps:
        second = next(maps)
        if moments is not None:
            moments.add(first, second)
        yield first - second


class Tester:
    """Runs tests and writes their files. A person's scans are averaged, so nobody counts twice."""

    def __init__(
        self, results: ScanResults, people: Mapping[str, list[str]], folder: Path, workers: Workers
    ) -> None:
        """``people`` has each included person's scans."""
        self.study, self.settings = results.study, results.settings
        self.people, self.folder, self.workers = people, folder, workers
        made = {name: make(results) for name, make in TESTED_MEASURES.items()}
        self.measures = {name: measure for name, measure in made.items() if measure is not None}

    def run(self, kind: TestKind, design: Design) -> Finding:
        """Make one test of every measure, and of the maps."""
        tables = {}
        for name, measure in self.measures.items():
            tables[name] = measure, (table := self._table(kind, design, measure))
            write_table(self.folder / layout.tested_table(name, kind), table)
        pairs = tables["fnc"][1] if "fnc" in tables else None
        # Pooled maps get no reliability, since their weights favour the voxels that repeat.
        has_icc = kind.has_reliability and not self.study.record.settings.pool
        statistic, q, maps_icc = self._maps(design, has_icc)
        self._write_maps(kind, design, statistic, q)
        return Finding(
            kind,
            self._record(kind, design, pairs, q),
            tables,
            np.where(q < self.settings.alpha, statistic, 0).astype(np.float32),
            self._reliability(maps_icc, pairs) if kind.has_reliability else None,
        )

    def _scans(self, design: Design) -> list[Sequence[list[str]]]:
        """Return each tested person's scans: on one side, or on the two of a change."""
        changes = design.changes
        return [changes[p] if changes else [self.people[p]] for p in design.values.index]

    def _table(self, kind: TestKind, design: Design, measure: TestedMeasure) -> pd.DataFrame:
        by_person = [[*map(measure.of_scans, own)] for own in self._scans(design)]
        sides = np.array(by_person).swapaxes(0, 1)
        values = sides[0] - sides[1] if design.changes else sides[0]
        test = run_test(values, design.model, self.settings.permutations)
        effects = kind.effects(design, test, sides, measure.unscale)
        return pd.DataFrame({**measure.labels, **pair_tests.result_columns(test, effects)})

    def _maps(self, design: Design, has_icc: bool) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """Test every value of every map, a few maps at a time.

        Returns:
            t or else F, and q, both (N, V); and if it is asked for, each map's reliability.
        """
        n_maps, size = len(self.study.names), self.study.space.size
        step, (statistic, q) = maps_at_once(design.model, n_maps, size), np.empty((2, n_maps, size))
        scans, icc = [ids for own in self._scans(design) for ids in own], []
        for block in (slice(first, first + step) for first in range(0, n_maps, step)):
            task = functools.partial(_mean_maps, self.study.for_workers(), block)
            moments = PairedMoments() if has_icc else None
            with self.workers.mapped(task, scans, "Testing maps") as results:
                maps = (own for _, own in results)
                found = run_test(_changes(maps, moments) if design.changes else maps, design.model)
            statistic[block], q[block] = found.F if found.t is None else found.t, found.q
            if moments is not None:
                icc += moments.icc(axis=-1).tolist()
            del found
        return statistic, q, icc

    def _write_maps(
        self, kind: TestKind, design: Design, statistic: np.ndarray, q: np.ndarray
    ) -> None:
        def write(name: str, maps: np.ndarray, outside: float = 0) -> None:
            stem = self.folder / layout.tested_maps(kind, name)
            write_maps(stem, maps, self.study.names, self.study.space, outside)

        if is_t := design.model.n_tested == 1:
            write("t", statistic)
        if kind.has_f_maps:
            write("f", statistic**2 if is_t else statistic)
        write("q", q, outside=1)

    def _record(
        self, kind: TestKind, design: Design, pairs: pd.DataFrame | None, q: np.ndarray
    ) -> TestRecord:
        alpha = self.settings.alpha

        def count(column: str) -> int:
            return 0 if pairs is None else int((pairs[column] < alpha).sum())

        own = [factor.column for factor in design.formula.tested]
        return TestRecord(
            contrast=list(design.contrast),
            sizes=kind.sizes(design),
            significant_pairs=count("q"),
            significant_voxels=(q < alpha).sum(axis=1).tolist(),
            family_wise_pairs=count("p_fwe") if self.settings.permutations else None,
            numeric_covariates=[
                term.name
                for term in design.terms
                if term.kind == "numbers" and term.name not in own
            ],
            terms=design.terms,
            term=name_of(design.formula.tested),
            term_columns=own,
            df_term=design.model.n_tested,
            variances_by=design.model.variances.grouped_by,
        )

    def _reliability(self, maps_icc: list[float], pairs: pd.DataFrame | None) -> pd.DataFrame:
        """Write how well each network repeats between two sessions."""
        networks, by_name = self.study.networks, dict(zip(self.study.names, maps_icc, strict=False))
        of_maps = [by_name.get(name, np.nan) for name in networks]
        table = pd.DataFrame({"network": networks, "maps_icc": of_maps, "fnc_icc": np.nan})
        if pairs is not None:
            table["fnc_icc"] = [pairs.icc[(pairs.a == n) | (pairs.b == n)].mean() for n in networks]
        write_table(self.folder / layout.RELIABILITY, table)
        return table
