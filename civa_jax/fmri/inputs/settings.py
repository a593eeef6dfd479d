"""The options of a study, with their defaults and checks."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from civa_jax import validation as check
from civa_jax.errors import Problems
from civa_jax.fmri.inputs.confounds import STRATEGIES
from civa_jax.fmri.inputs.discovery import as_list
from civa_jax.fmri.inputs.repetition_time import checked_tr
from civa_jax.fmri.spaces.images import ImageLike
from civa_jax.series.settings import SolveSettings
from civa_jax.shell.arguments import PathLike
from civa_jax.terms.base import Term


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitSettings(SolveSettings):
    """How scans become networks. docs/command-line.md describes each field beside its flag."""

    mask: ImageLike | None = None
    labels: PathLike | None = None
    task: str | None = None
    space: str | None = None
    participant_label: Sequence[str] = ()
    session: Sequence[str] = ()
    join_runs: bool = False
    drop_volumes: int = 0
    smoothing: float | None = None
    confounds: str | None = None

    def note_problems(self, problems: Problems) -> None:
        """Check every setting that does not depend on the files."""
        super().note_problems(problems)
        with problems.caught():
            check.whole_number("drop_volumes", self.drop_volumes, 0)
        if self.confounds is not None:
            with problems.caught():
                check.one_of("confounds", self.confounds, [*STRATEGIES, "none"])
        if self.smoothing not in (None, 0):
            with problems.caught():
                check.positive_number("smoothing", self.smoothing)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnalysisSettings:
    """How networks become statistics; `report_study` can change these without a new fit."""

    tr: float | None = None
    detrend: bool = True
    timecourse_confounds: PathLike | None = None
    despike: bool = True
    low_pass: float | None = 0.15
    high_pass: float | None = None
    participants: PathLike | None = None
    group: str | None = None
    contrast: Sequence[str] | None = None
    covariates: Sequence[str] = ()
    pooled: bool = False
    alpha: float = 0.05

    def note_problems(self, problems: Problems) -> None:
        """Check every setting that does not depend on the files."""
        with problems.caught():
            check.check_band(self.high_pass, self.low_pass)
        with problems.caught():
            check.fraction("alpha", check.positive_number("alpha", self.alpha))
        if self.tr is not None:
            with problems.caught():
                checked_tr(self.tr, "tr")
        if self.group is None and (self.participants or self.contrast or self.covariates):
            problems.add("A group test needs the column to compare by: add --group COLUMN.")
        if self.timecourse_confounds and "{id}" not in str(self.timecourse_confounds):
            problems.add("timecourse_confounds must contain {id}, as in motion/rp_{id}.txt.")


def split_options(options: dict[str, Any], *kinds: Any) -> list[dict[str, Any]]:
    """Deal keyword options out to the settings classes that have them."""
    fields = [{field.name for field in dataclasses.fields(kind)} for kind in kinds]
    if unknown := sorted(set(options).difference(*fields)):
        known = ", ".join(sorted(set().union(*fields)))
        raise TypeError(f"Unknown option {', '.join(unknown)}. The options are: {known}.")
    tidied = dict(options)
    if options.get("tr") == 0:  # as in a header, 0 means unknown
        tidied["tr"] = None
    for name in ("participant_label", "session", "covariates", "contrast"):
        if options.get(name) is not None:
            tidied[name] = [str(each) for each in as_list(options[name])]
        elif name != "contrast" and name in options:
            tidied[name] = []
    for name in ("labels", "participants", "timecourse_confounds"):
        if options.get(name) is not None:
            tidied[name] = os.path.abspath(Path(options[name]).expanduser())
    return [{name: tidied[name] for name in own & set(tidied)} for own in fields]


def as_json(value: Any) -> Any:
    """Describe a value in JSON's types; what is not finite becomes null."""
    if isinstance(value, FitSettings | AnalysisSettings):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): as_json(each) for key, each in value.items()}
    if type(value) in (list, tuple, range):
        return [as_json(each) for each in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    return value.name if isinstance(value, Term) else type(value).__name__
