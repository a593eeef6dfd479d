"""Reading the summaries of earlier format versions. The stored files are never changed."""

from collections.abc import Container
from typing import Any

from civa_jax.fmri.results.schema import AnalysisRecord
from civa_jax.options.analysis import TESTS_OF_COLUMNS


def _from_version_1(summary: dict[str, Any]) -> dict[str, Any]:
    settings, sizes = summary["settings"], summary["sizes"]
    # Version 1 did not record easing. This was the rule for a solver given by name.
    eased = (settings["solver"], settings["init"]) == ("quasi-newton", "references")
    eased &= sizes["n_components"] - sizes["n_references"] > 1
    return summary | {
        "convergence": summary["convergence"] | {"eased": eased},
        "settings": settings | {"auto_censor": False},
        "order_estimated": False,
        "evidence": None,
        "applied_from": None,
    }


def upgraded(summary: dict[str, Any]) -> dict[str, Any]:
    """Return a study's summary with all keys of the current version."""
    return _from_version_1(summary) if summary.get("format_version") == 1 else summary


def implied_pooled(analysis: AnalysisRecord) -> bool:
    """Tell a stored test of groups that assumed equal variances only because it had covariates.

    Such a test is from before the terms of a model were recorded.
    """
    settings, test = analysis.settings, analysis.group_test
    is_old = test is not None and test.terms is None
    return is_old and not settings.pooled and bool(settings.covariates_of(settings.group))


def keeps_uncorrected(
    stored: dict[str, Any], analysis: AnalysisRecord, restated: Container[str]
) -> bool:
    """Tell whether a report would redo statistics that were made before there were corrections.

    ``stored`` are the settings as they are in the summary, and ``restated`` the report's options.
    """
    if "corrections" in stored:
        return False
    settings = analysis.settings
    made = {name: getattr(settings, name) is not None for name in TESTS_OF_COLUMNS}
    made |= {"paired": analysis.paired_test is not None, "dynamic": settings.dynamic}
    made["connectivity"] = settings.connectivity != "correlation"
    return any(was_made and name not in restated for name, was_made in made.items())
