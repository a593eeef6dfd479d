"""Reading the summaries of earlier format versions. The stored files are never changed."""

from typing import Any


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
