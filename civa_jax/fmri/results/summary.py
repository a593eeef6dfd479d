"""The record of a fit, and its account in plain words."""

import datetime
import importlib.metadata
import platform
from typing import Any

import numpy as np

import civa_jax
from civa_jax.fmri.inputs.labels import Labels, unique_names
from civa_jax.fmri.inputs.plan import Plan
from civa_jax.fmri.inputs.settings import as_json
from civa_jax.fmri.results.study import REPORT, Study
from civa_jax.notes import Notes, listed
from civa_jax.shell.results import Runs

# A mean similarity is poor below the first figure, or below the second's share of the median.
POOR_MATCH, POOR_SHARE = 0.25, 2 / 3
_LIBRARIES = ("jax", "jaxlib", "optax", "numpy", "scipy", "nibabel", "nilearn", "pandas")


def provenance() -> dict[str, Any]:
    """Return the time and the versions of what computed a result."""
    versions = {"civa-jax": civa_jax.__version__, "python": platform.python_version()}
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": versions | {name: importlib.metadata.version(name) for name in _LIBRARIES},
    }


def component_records(labels: Labels, n_components: int) -> list[dict[str, Any]]:
    """Name all components: the referenced ones by their labels, the others as free."""
    n_free = n_components - len(labels.names)
    names = unique_names([*labels.names, *(f"free_{number + 1:02d}" for number in range(n_free))])
    maps = [*(position + 1 for position in labels.maps), *[None] * n_free]
    triples = zip(names, [*labels.domains, *[""] * n_free], maps, strict=True)
    return [{"name": name, "domain": domain, "map": number} for name, domain, number in triples]


def warn_of_poor_matches(
    similarities: np.ndarray, ids: list[str], names: list[str], notes: Notes
) -> None:
    """Name the subjects and the networks that are unlike the template."""
    for kind, labels, axis in (("Subjects", ids, 1), ("Networks", names, 0)):
        means = similarities.mean(axis=axis)
        limit = max(POOR_MATCH, POOR_SHARE * float(np.median(means)))
        if poor := [f"{labels[i]} ({means[i]:.2f})" for i in np.flatnonzero(means < limit)]:
            notes.warn(
                f"{kind} that match the template poorly (mean similarity below {limit:.2f}): "
                f"{listed(poor, 20)}. Check their registration and coverage."
            )


def fit_record(
    plan: Plan, runs: Runs, mask: dict[str, int], explained: list[float]
) -> dict[str, Any]:
    """Return the part of ``summary.json`` that only a fit can write."""
    best, term = runs.best, plan.settings.term()
    numbers = {
        name: value
        for name, value in term.params.items()
        if isinstance(value, float | int) or (isinstance(value, np.ndarray) and value.size <= 200)
    }
    scans = [
        scan.record() | {"explained_variance": share}
        for scan, share in zip(plan.scans, explained, strict=True)
    ]
    sizes = {"n_subjects": len(scans), "n_references": len(plan.template.labels.maps)}
    record = {
        "settings": vars(plan.settings) | {"components": plan.n_components},
        "method": {"name": term.name, "parameters": numbers},
        "inputs": {"scans": scans, "references": [image.path for image in plan.template.images]},
        "sizes": sizes | {"n_components": plan.n_components} | mask,
        "components": component_records(plan.template.labels, plan.n_components),
        "domains": plan.template.labels.domain_order,
        "convergence": {
            "converged": best.converged,
            "n_iter": best.n_iter,
            "cost": best.cost,
            "gradient_norm": best.gradient_norm,
            "best_run": runs.best_index,
            "runs": [
                {
                    "seed": run.seed,
                    "status": run.status.name.lower(),
                    "cost": run.cost,
                    "cost_history": run.cost_history,
                }
                for run in runs
            ],
        },
        "consistency": {
            "cross_joint_isi": runs.cross_joint_isi,
            "pairwise_cross_joint_isi": runs.pairwise_cross_joint_isi,
            "stability": runs.stability,
        },
        "similarities": best.similarities,
    }
    return as_json(provenance() | record)


def describe_study(study: Study) -> str:
    """Say what was run, how it went, and where to look."""
    summary = study.summary
    sizes, convergence = summary["sizes"], summary["convergence"]
    outcome = "converged" if convergence["converged"] else "did NOT converge"
    lines = [
        f"{summary['method']['name']}: {sizes['n_subjects']} scans, {sizes['n_components']} "
        f"components ({sizes['n_references']} with references), {sizes['n_voxels']:,} voxels",
        f"The fit {outcome} in {convergence['n_iter']} iterations (gradient norm "
        f"{convergence['gradient_norm']:.2g})"
        + (f", best of {n} runs" if (n := len(convergence["runs"])) > 1 else ""),
        f"Mean similarity to the template: {study.similarities.mean():.2f}",
    ]
    if (test := summary["analysis"]["group_test"]) is not None:
        first, second = (f"{g} ({n})" for g, n in zip(test["contrast"], test["sizes"], strict=True))
        lines.append(
            f"{first} minus {second}: {test['significant_pairs']} network pair(s) differ at "
            f"q < {summary['analysis']['settings']['alpha']:g}"
        )
    lines += [f"Note: {each}" for each in summary["remarks"] + summary["analysis"]["remarks"]]
    if study.warnings:
        lines.append(f"{len(study.warnings)} warning(s) need attention; the report lists them")
    return "\n".join([*dict.fromkeys(lines), f"Report: {study.folder / REPORT}"])
