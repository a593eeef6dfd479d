"""What the report says of the tests: a design, groups, a measure, and sessions."""

import pandas as pd

from civa_jax import plots
from civa_jax.fmri.analysis.analyse import Analysis
from civa_jax.fmri.analysis.findings import Finding
from civa_jax.fmri.connectome.fnc_kinds import MEASURES
from civa_jax.fmri.reporting import methods_text
from civa_jax.fmri.reporting.map_pictures import MAPS_A_PICTURE, map_pictures
from civa_jax.fmri.reporting.page import Section, picture
from civa_jax.fmri.results.study import Study
from civa_jax.plots.checks import plot_reliability

_ROWS_SHOWN = 30


def _statistic(finding: Finding) -> str:
    return "t" if finding.record.df_term == 1 else "F"


def _pairs(study: Study, finding: Finding, title: str, effect: str, intro: str) -> list[Section]:
    if (table := finding.pairs) is None:
        return []
    settings, layout = study.analysis_record.settings, (study.networks, study.domains)
    alpha = settings.alpha
    is_found = table[[column for column in ("q", "p_fwe") if column in table]].min(axis=1) < alpha
    found, n_discovered = table[is_found].sort_values("p"), finding.record.significant_pairs
    figure = plots.plot_t_matrix(table, *layout, alpha=alpha, title=effect)
    pictures = [picture(figure, f"{_statistic(finding)} of each pair")]
    text = (
        f"{intro} {n_discovered} of {len(table)} pairs have q < {alpha:g}. Every "
        f"{_statistic(finding)} is below the diagonal, and those that survive correction are "
        "above it."
    )
    if settings.permutations:
        text += (
            f" In {settings.permutations:,} permutations, {finding.record.family_wise_pairs} have "
            f"a family-wise p (p_fwe) below {alpha:g}."
        )
    if finding.record.contrast and n_discovered:
        figure = plots.plot_connectograms(
            table, *layout, alpha=alpha, label=MEASURES[settings.connectivity].label
        )
        pictures.append(picture(figure, "Each side's mean for the significant pairs"))
    elif finding.record.contrast:
        text += " With no significant pair there is no connectogram."
    text += f" The table has the strongest {_ROWS_SHOWN}." * (len(found) > _ROWS_SHOWN)
    shown = found.head(_ROWS_SHOWN) if len(found) else None
    return [Section(f"{title} in connectivity", text, pictures, shown)]


def _dynamics(study: Study, finding: Finding, title: str) -> list[Section]:
    if (table := finding.dynamics) is None:
        return []
    alpha = study.analysis_record.settings.alpha
    text = (
        "The same test, of the share of time in each state, the mean dwell time in seconds (0 for "
        f"a state that was never visited), and the rate of transitions. "
        f"{(table['q'] < alpha).sum()} of {len(table)} have q < {alpha:g}. A state that few people "
        "visit gives a rough p. Lasting differences in connectivity move these measures too."
    )
    return [Section(f"{title} in dynamics", text, table=table)]


def _maps(study: Study, finding: Finding, title: str, intro: str) -> Section:
    alpha, unit = study.analysis_record.settings.alpha, study.kind.unit
    counts = pd.Series(finding.record.significant_voxels, study.names).loc[lambda n: n > 0]
    text = (
        f"{intro} Every map has unit variance, so differences are relative: where a network is "
        "wider or stronger, the rest of it looks weaker, though nothing changed there. "
        f"{len(counts)} of {len(study.names)} maps have {unit} with q < {alpha:g}. The correction "
        f"is within each map and not across maps, so about {alpha * len(study.names):.1g} may have "
        "some by chance."
    )
    counts = counts.sort_values(ascending=False).head(MAPS_A_PICTURE)
    pictures = map_pictures(study, finding.maps, counts.index.tolist(), 0, _statistic(finding))
    table = pd.DataFrame({"component": counts.index, unit: counts.to_numpy()})
    return Section(f"{title} in maps (relative)", text, pictures, table if pictures else None)


def _reliability(table: pd.DataFrame) -> Section:
    text = (
        "ICC(3,1) between the two sessions: the share of the variance that is a person's own and "
        "lasts. That of a map pools its places, and that of connectivity is the mean over the "
        "network's pairs. "
    )
    medians = [
        f"{table[column].median():.2f} for {what}"
        for column, what in (("maps_icc", "maps"), ("fnc_icc", "connectivity"))
        if table[column].notna().any()
    ]
    text += f"The median is {', and '.join(medians) or 'unknown'}"
    if table["maps_icc"].isna().all():
        text += ". Pooled maps have none, since their weights favour the places that repeat"
    text += ". Anything stable counts, anatomy and artefacts too. group/reliability.tsv has all."
    figure = picture(plot_reliability(table), "Each network's test–retest reliability")
    return Section("Test–retest reliability", text, [figure])


def finding_sections(study: Study, analysis: Analysis) -> list[Section]:
    """Show each test that was made."""
    settings, sections = analysis.record.settings, []

    def add(finding: Finding, title: str, effect: str, intro: str) -> None:
        text = f"{intro} These are the model's terms, as they were read."
        sections.append(
            Section(f"{title}: the model", text, items=[*map(str, finding.record.terms or ())])
        )
        sections.extend(_pairs(study, finding, title, effect, intro))
        sections.extend(_dynamics(study, finding, title))
        sections.append(_maps(study, finding, title, intro))

    if (found := analysis.design) is not None:
        intro = methods_text.design_in_words(study, found.record)
        add(found, "The design's effects", f"{found.record.term} in {settings.design}", intro)
    if (found := analysis.groups) is not None:
        (first, second), sizes = found.record.contrast, found.record.sizes
        intro = (
            f"{settings.group}: {first} ({sizes[0]} people) minus {second} ({sizes[1]}), by "
            f"{methods_text.group_test_in_words(study, found.record)}."
        )
        add(found, "Group differences", f"{first} minus {second}", intro)
    if (found := analysis.association) is not None:
        intro = (
            f"The slope on {settings.variable} in {found.record.sizes[0]} people, by "
            f"{methods_text.model_in_words(study, found.record, settings.variable)}."
        )
        add(found, "Associations", f"Slope on {settings.variable}", intro)
    if (found := analysis.sessions) is not None and found.reliability is not None:
        effect = "Session {} minus session {}".format(*found.record.contrast)
        intro = f"{effect} in {found.record.sizes[0]} people, by a paired t-test."
        add(found, "Session differences", effect, intro)
        sections.append(_reliability(found.reliability))
    return sections
