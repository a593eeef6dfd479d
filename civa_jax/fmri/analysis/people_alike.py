"""The subgroups in a study's Σ, and the likeness of its groups."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from civa_jax._support.ledger import Sieve
from civa_jax._support.notes import Notes
from civa_jax.fmri.designs.participants import Design
from civa_jax.fmri.files.tsv import write_table
from civa_jax.fmri.inputs.settings import AnalysisSettings
from civa_jax.fmri.results import layout
from civa_jax.fmri.results.study import Study
from civa_jax.studies.likeness import FEWEST_SUBJECTS, Subgroups, find_subgroups, group_likeness


class LikenessFindings(NamedTuple):
    """Σ in the order of `Study.networks`, and what was found in it.

    Attributes:
        groups: The group of each person who is in the test of groups.
    """

    covariances: np.ndarray
    people: list[str]
    subgroups: Subgroups
    groups: pd.Series | None
    likeness: pd.DataFrame | None


def _file_of_covariances(study: Study, settings: AnalysisSettings, notes: Notes) -> str:
    if not settings.corrections:
        return layout.COVARIANCES
    if (study.folder / layout.CORRECTED_COVARIANCES).is_file():
        return layout.CORRECTED_COVARIANCES
    notes.remark(
        "This fit's Σ still holds the leaks between networks, so people who are alike in "
        "connectivity can seem alike in their maps. Fit again to take those out."
    )
    return layout.COVARIANCES


def people_alike(
    study: Study,
    included: Iterable[str],
    design: Design | None,
    settings: AnalysisSettings,
    folder: Path,
    notes: Notes,
) -> LikenessFindings | None:
    """Write both tables. There are none without Σ, or with too few people."""
    if not (study.folder / layout.COVARIANCES).is_file():
        return None
    networks, kept = study.networks, study.covariances(study.networks[0]).index
    everyone = Sieve(notes, "people", "Σ", included, minor=True)
    everyone.drop(lambda person: person not in kept, f"Beyond a sample of {len(kept)}")
    if len(people := list(everyone.kept)) < FEWEST_SUBJECTS:
        return None
    rows, own = kept.get_indexer(people), [*map(study.names.index, networks)]
    stack = study.array(_file_of_covariances(study, settings, notes))
    stack = stack[np.ix_(own, rows, rows)].astype(float)
    found, names = find_subgroups(stack, alpha=settings.alpha), np.array(people, object)
    parts = [
        (
            network,
            label + 1,
            (labels == label).sum(),
            p,
            q,
            ", ".join(names[labels == label]) if labels.any() else "",
        )
        for network, labels, p, q in zip(networks, found.labels, found.p, found.q, strict=True)
        for label in np.unique(labels)
    ]
    titles = ["network", "subgroup", "size", "p", "q", "members"]
    write_table(folder / layout.SUBGROUPS, pd.DataFrame(parts, columns=titles))
    groups = None if design is None else design.groups.reindex(people).dropna()
    if groups is None or groups.nunique() < 2 or groups.value_counts().min() < 2:
        return LikenessFindings(stack, people, found, None, None)
    at = pd.Index(people).get_indexer(groups.index)
    table = group_likeness(stack[:, at][:, :, at], groups.tolist())
    table.insert(0, "network", [networks[place] for place in table.pop("component")])
    write_table(folder / layout.LIKENESS, table)
    return LikenessFindings(stack, people, found, groups, table)
