"""Whole simulated scans of two groups that differ in one way, and every test of them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import civa_jax
from civa_jax import fmri
from civa_jax.fmri.connectome.dwell import DwellScale
from civa_jax.fmri.connectome.fnc_kinds import MEASURES
from civa_jax.series.saturation import Saturation
from civa_jax.studies.crosstalk import CohortMaps

N_VOLUMES, TR, ALPHA = 200, 2.0, 0.05
# The first six only change how the second group was scanned. The last three change its brains.
DIFFERENCES = (
    *("nothing", "length", "censoring", "motion", "TR", "noise"),
    *("connectivity", "a map", "switching"),
)


class Scan(NamedTuple):
    """A scan's kept volumes, a mark on each of those that were censored, and its TR."""

    values: np.ndarray
    censored: np.ndarray
    tr: float


def _with_timecourses(data: Any, person: int, changed: np.ndarray) -> np.ndarray:
    return data.series[person] + (changed - data.timecourses[person]) @ data.maps[person]


def _values(data: Any, person: int, difference: str, rng: np.random.Generator) -> np.ndarray:
    """Return a person's volumes. The odd people are the second group."""
    values, timecourses = data.series[person], data.timecourses[person].copy()
    points = np.argwhere(data.mask)
    if difference == "switching":  # half of the networks turn against the others, and back
        signs = (-1) ** np.cumsum(rng.random(len(values)) < (1 / 80, 1 / 25)[person % 2])
        timecourses[:, :8] += timecourses[:, -1:]
        timecourses[:, :4] *= signs[:, None]
        return _with_timecourses(data, person, timecourses)
    if person % 2 == 0:
        return values[::2] if difference == "TR" else values
    if difference == "length":
        return values[: N_VOLUMES // 2]
    if difference == "motion":  # one volume in twenty is brighter on one side
        jolts = rng.standard_normal((len(values), 3)) * (rng.random((len(values), 1)) < 0.05)
        return values + values.std() * jolts @ stats.zscore(points).T
    if difference == "noise":
        return values + 0.9 * values.std() * rng.standard_normal(values.shape)
    if difference == "connectivity":
        linked = 0.6 * timecourses[:, 0] + 0.8 * timecourses[:, 5]
        timecourses[:, 5] = linked * timecourses[:, 5].std() / linked.std()
        return _with_timecourses(data, person, timecourses)
    if difference == "a map":  # the first network gains a part at its edge
        edge = points[np.argsort(data.references[0])[-25]]
        part = 5 * np.exp(-((points - edge) ** 2).sum(axis=1) / 1.5)
        return values + np.outer(timecourses[:, 0], part)
    return values


def simulate(difference: str, n_people: int, seed: int) -> tuple[list[Scan], np.ndarray]:
    """Return the scans and the references."""
    length = 2 * N_VOLUMES if difference == "TR" else N_VOLUMES
    data = civa_jax.simulate_scans(n_subjects=n_people, n_volumes=length, voxel_size=12, seed=seed)
    rng, scans = np.random.default_rng(seed), []
    for person in range(n_people):
        values = _values(data, person, difference, rng)
        censored = np.zeros(len(values), bool)
        if difference == "censoring" and person % 2:
            censored[rng.choice(len(values), 8, replace=False)] = True
        tr = TR / 2 if difference == "TR" and person % 2 else TR
        scans.append(Scan(values[~censored], censored, tr))
    return scans, data.references


def _cleaned(scan: Scan, timecourses: np.ndarray) -> np.ndarray:
    on_all_volumes = np.zeros((len(scan.censored), timecourses.shape[1]))
    on_all_volumes[~scan.censored] = timecourses
    return fmri.clean_timecourses(on_all_volumes, scan.tr, censored=scan.censored)


def _dynamics(scans: list[Scan], cleaned: list[np.ndarray], corrections: bool) -> np.ndarray:
    _, censored, trs = zip(*scans, strict=True)
    found = fmri.dynamic_fnc(cleaned, trs, 2, censored=censored, corrections=corrections)
    dwell = DwellScale.of(found).tested(found) if corrections else found.dwell
    return np.column_stack([found.share, dwell, found.transitions_per_minute])


def corrected_maps(own: civa_jax.Networks, leaks: np.ndarray | None = None) -> list[np.ndarray]:
    """Return unpooled maps, all with references, as the command tests them."""
    mean = own.maps.mean(axis=0)
    cohort, saturation = CohortMaps.of(mean, leaks), Saturation.of(mean, own.timecourses)
    return [cohort.corrected(saturation.evened(maps, k)) for k, maps in enumerate(own.maps)]


def findings(difference: str, n_people: int, seed: int) -> list[dict[str, Any]]:
    """Fit one cohort by the guided preset, and tell which tests find anything, as the command's.

    There is a row with corrections, and one without.
    """
    scans, references = simulate(difference, n_people, seed)
    series, groups = [scan.values for scan in scans], np.resize([*"ab"], n_people).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", civa_jax.CivaWarning)
        pooled, own = (
            civa_jax.fit_series(series, references, preset="guided", pool=pool)
            for pool in (True, False)
        )
    assert pooled._pool is not None
    cleaned = [*map(_cleaned, scans, own.timecourses)]
    upper, trs, rows = np.triu_indices(len(references), 1), [scan.tr for scan in scans], []
    for corrections in (True, False):
        q: dict[str, np.ndarray] = {}
        kind: Any
        for kind in MEASURES:
            matrices = fmri.cohort_fnc(cleaned, kind, tr=trs, corrections=corrections)
            q[kind] = fmri.group_test(MEASURES[kind].scaled(matrices[:, *upper]), groups).q
        q["dynamics"] = fmri.group_test(_dynamics(scans, cleaned, corrections), groups).q
        maps = corrected_maps(own, pooled._pool.leaks) if corrections else pooled.maps
        q["maps"] = stats.false_discovery_control(fmri.group_test(maps, groups).q.min(axis=1))
        alike = civa_jax.group_likeness(own, groups, permutations=1000, corrections=corrections)
        q["likeness"] = alike["q"].to_numpy()
        found = {measure: bool(each.min() < ALPHA) for measure, each in q.items()}
        rows.append({"difference": difference, "corrections": corrections} | found)
    return rows
