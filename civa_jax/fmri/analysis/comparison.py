"""Comparing methods: several studies of the same subjects, side by side."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from civa_jax._support.notes import Notes, listed
from civa_jax.errors import Problems
from civa_jax.fitting.data.density_voxels import needs_mention
from civa_jax.fmri.connectome.fnc_kinds import mean_fnc
from civa_jax.fmri.designs.pair_tests import paired_fnc_difference, within_domain_counts
from civa_jax.fmri.inputs.runs.scans import scans_by_person
from civa_jax.fmri.results.study import Study

_CLEANING = ("detrend", "timecourse_confounds", "despike", "low_pass", "high_pass")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The first study against each of the others; dictionaries are keyed by folder name.

    Attributes:
        table: A row a study, with its medians and its counts against the first.
        cross_joint_isi: Each run's, for the studies with several runs.
        power_ratio: Each network's mean over subjects, for the studies that have it.
        paired: The paired test of the FNC, first study minus this one.
    """

    table: pd.DataFrame
    cross_joint_isi: dict[str, np.ndarray]
    power_ratio: dict[str, np.ndarray]
    paired: dict[str, pd.DataFrame]


def _people(study: Study) -> dict[str, list[str]]:
    return scans_by_person(study.included(study.analysis_record.settings.exclude))


def check_alike(studies: Sequence[Study], notes: Notes) -> None:
    """Refuse studies of other people or networks, and warn of other cleaning."""
    first, problems = studies[0], Problems()
    for other in studies[1:]:
        both = f"{first.folder} and {other.folder}"
        if unshared := set(_people(first)) ^ set(_people(other)):
            problems.add(
                f"{both} are not of the same subjects: only one has {listed(sorted(unshared))}. "
                "Fit both on the same scans, and exclude the same."
            )
        if set(first.networks) != set(other.networks):
            problems.add(f"{both} have different networks. Fit both with one template and labels.")
        one, two = (vars(study.analysis_record.settings) for study in (first, other))
        if one["connectivity"] != two["connectivity"] or one["connectivity"] == "tangent":
            problems.add(
                f"{both} have {one['connectivity']} and {two['connectivity']} connectivity, which "
                "cannot be compared. Give both --connectivity correlation, or partial, with civa "
                "report."
            )
        differing = [name for name in _CLEANING if one[name] != two[name]]
        if one["connectivity"] == "partial" and one["corrections"] != two["corrections"]:
            differing.append("corrections")
        if (first.power_ratio is None) != (other.power_ratio is None):
            differing.append("tr")
        if differing:
            notes.warn(f"{both} differ in {listed(differing)}; `civa report` can make them agree.")
    if len(first.networks) < 2:
        problems.add(f"{first.folder} has one network, so there is no connectivity to compare.")
    problems.raise_any()


def compare(studies: dict[str, Study], alpha: float, notes: Notes) -> Comparison:
    """Set the first of the labelled studies against each of the others."""
    first = next(iter(studies.values()))
    names, consistency, ratios, paired, rows = first.networks, {}, {}, {}, []

    def matrices(study: Study) -> list[np.ndarray]:
        scans = map(_people(study).__getitem__, _people(first))
        return [mean_fnc([study.fnc(each).loc[names, names] for each in ids]) for ids in scans]

    baseline = matrices(first)
    for label, study in studies.items():
        used = study.record.method
        density = f", {used.density}" if needs_mention(used.name, used.density) else ""
        method = used.name + density + study.record.settings.afterwards
        row: dict[str, str | float] = {"study": label, "method": method}
        convergence, runs = study.record.convergence, study.record.consistency
        if convergence and (short := len(convergence.runs) - convergence.n_converged):
            notes.warn(
                f"In {study.folder}, {short} of {len(convergence.runs)} runs did not converge."
            )
        values = np.array(runs.cross_joint_isi if runs else [], float)
        if np.isfinite(values).any():
            consistency[label] = values[np.isfinite(values)]
            row["median_cross_joint_isi"] = np.median(consistency[label])
        elif runs is not None:
            notes.remark(f"{label} has one run, so no cross-joint-ISI; fit it with --runs.")
        if (table := study.power_ratio) is not None:
            ids = [each for own in _people(study).values() for each in own]
            ratios[label] = table.loc[ids].mean().to_numpy()
            row["median_power_ratio"] = np.median(ratios[label])
        else:
            notes.remark(f"{label} has no power ratio: its TR is unknown or too long.")
        if study is not first:
            paired[label] = paired_fnc_difference(baseline, matrices(study), names)
            higher, total = within_domain_counts(paired[label], names, first.domains, alpha)
            row["significant_pairs"] = int((paired[label]["q"] < alpha).sum())
            row["within_domains"] = total
            row["share_first_higher"] = higher / total if total else np.nan
        rows.append(row)
    if not any(first.domains):
        notes.remark("There are no domains (--labels), so no pair lies within a domain.")
    return Comparison(
        table=pd.DataFrame(rows), cross_joint_isi=consistency, power_ratio=ratios, paired=paired
    )
