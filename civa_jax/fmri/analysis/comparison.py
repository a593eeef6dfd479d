"""Comparing methods: several studies of the same subjects, side by side."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from civa_jax import plots
from civa_jax.errors import InputError, Problems
from civa_jax.fmri.analysis.connectivity import (
    mean_fnc,
    paired_fnc_difference,
    within_domain_counts,
)
from civa_jax.fmri.inputs.discovery import as_list
from civa_jax.fmri.inputs.labels import unique_names
from civa_jax.fmri.inputs.naming import safe_id
from civa_jax.fmri.inputs.settings import PathLike, as_json
from civa_jax.fmri.reporting.page import Section, picture, write_page
from civa_jax.fmri.results import folder
from civa_jax.fmri.results.study import REPORT, Study, load_study
from civa_jax.fmri.results.summary import provenance
from civa_jax.fmri.results.tables import write_table
from civa_jax.notes import Notes, listed
from civa_jax.validation import fraction, positive_number

COMPARISON = "civa-jax comparison"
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


def _check_alike(studies: Sequence[Study], notes: Notes) -> None:
    first, problems = studies[0], Problems()
    for other in studies[1:]:
        both = f"{first.folder} and {other.folder}"
        if unshared := set(first.people) ^ set(other.people):
            problems.add(
                f"{both} are not of the same subjects: only one has {listed(sorted(unshared))}. "
                "Fit both on the same scans."
            )
        if set(first.networks) != set(other.networks):
            problems.add(f"{both} have different networks. Fit both with one template and labels.")
        one, two = (study.summary["analysis"]["settings"] for study in (first, other))
        differing = [name for name in _CLEANING if one[name] != two[name]]
        if (first.power_ratio is None) != (other.power_ratio is None):
            differing.append("tr")
        if differing:
            notes.warn(f"{both} differ in {listed(differing)}; `civa report` can make them agree.")
    for study in studies:
        statuses = [run["status"] for run in study.summary["convergence"]["runs"]]
        if short := len(statuses) - statuses.count("converged"):
            notes.warn(f"In {study.folder}, {short} of {len(statuses)} runs did not converge.")
    if len(first.networks) < 2:
        problems.add(f"{first.folder} has one network, so there is no connectivity to compare.")
    problems.raise_any()


def _compare(studies: dict[str, Study], alpha: float, notes: Notes) -> Comparison:
    first = next(iter(studies.values()))
    names, consistency, ratios, paired, rows = first.networks, {}, {}, {}, []

    def matrices(study: Study) -> list[np.ndarray]:
        scans = (study.people[person] for person in first.people)
        return [mean_fnc([study.fnc(each).loc[names, names] for each in ids]) for ids in scans]

    baseline = matrices(first)
    for label, study in studies.items():
        row = {"study": label, "method": study.summary["method"]["name"]}
        values = np.array(study.summary["consistency"]["cross_joint_isi"], float)
        if np.isfinite(values).any():
            consistency[label] = values[np.isfinite(values)]
            row["median_cross_joint_isi"] = np.median(consistency[label])
        else:
            notes.remark(f"{label} has one run, so no cross-joint-ISI; fit it with --runs.")
        if (table := study.power_ratio) is not None:
            ratios[label] = table.mean().to_numpy()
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


def _sections(comparison: Comparison, studies: dict[str, Study], alpha: float) -> list[Section]:
    label, first = next(iter(studies.items()))
    layout = first.networks, first.domains
    boxes = [
        picture(plots.plot_boxes(values, name, log=True), name)
        for name, values in (
            ("Cross-joint-ISI of each run", comparison.cross_joint_isi),
            ("Power ratio of each network", comparison.power_ratio),
        )
        if values
    ]
    means = {name: study.fnc().loc[layout[0], layout[0]] for name, study in studies.items()}
    limit = max(np.abs(np.triu(mean, 1)).max() for mean in means.values())
    matrices = [
        picture(plots.plot_fnc(mean, *layout, limit=limit, title=name), f"Mean FNC of {name}")
        for name, mean in means.items()
    ]
    tests = [
        picture(plots.plot_t_matrix(t, *layout, alpha=alpha, title=f"{label} minus {name}"), name)
        for name, t in comparison.paired.items()
    ]
    return [
        Section(
            "Overview",
            f"Each study is tested against {label}. The last column is the share of the "
            "significant within-domain pairs in which that one is higher.",
            table=comparison.table,
        ),
        Section(
            "Consistency and power ratio",
            "A lower cross-joint-ISI is more consistent; a higher power ratio is more like BOLD."
            if boxes
            else "No study has several runs or a power ratio.",
            boxes,
        ),
        Section("Mean connectivity", "All matrices share one colour scale.", matrices),
        Section(
            "Paired tests of connectivity",
            f"Paired t-tests on Fisher z across {len(first.people)} people. Every t is below the "
            f"diagonal, and those with q < {alpha:g} (Benjamini–Hochberg) are above it.",
            tests,
        ),
    ]


def compare_studies(
    studies: Sequence[PathLike | Study],
    out: PathLike | None = None,
    *,
    alpha: float = 0.05,
    overwrite: bool = False,
) -> Comparison:
    """Compare the first study with the others, as ``civa compare`` does.

    With ``out``, the tables and a report are written to that folder.
    """
    loaded = [each if isinstance(each, Study) else load_study(each) for each in as_list(studies)]
    if len({os.path.realpath(study.folder) for study in loaded}) < max(2, len(loaded)):
        raise InputError("A comparison needs two or more result folders, each given once.")
    alpha, notes = fraction("alpha", positive_number("alpha", alpha)), Notes()
    _check_alike(loaded, notes)
    labels = unique_names([Path(os.path.abspath(study.folder)).name for study in loaded])
    by_label = dict(zip(labels, loaded, strict=True))
    comparison = _compare(by_label, alpha, notes)
    if out is not None:
        target = Path(out).expanduser()
        tables = {"comparison.tsv": comparison.table}
        for number, (label, table) in enumerate(comparison.paired.items(), 1):
            tables[f"paired_{number}_{safe_id(label)}.tsv"] = table
        with folder.locked(target):
            folder.check_target(target, COMPARISON, [*tables, REPORT], overwrite)
            stage = folder.staging(target)
            for name, table in tables.items():
                write_table(stage / name, table)
            facts = {label: os.path.abspath(study.folder) for label, study in by_label.items()}
            sections = _sections(comparison, by_label, alpha)
            write_page(
                stage / REPORT,
                "Comparison of methods",
                facts,
                notes.warnings,
                notes.remarks,
                sections,
            )
            record = {
                "studies": facts,
                "alpha": alpha,
                "table": comparison.table.to_dict("records"),
            }
            folder.commit(target, COMPARISON, as_json(provenance() | record))
    return comparison
