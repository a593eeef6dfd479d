"""The names of a result's files. docs/results.md describes them."""

from collections.abc import Sequence

STUDY, COMPARISON = "civa-jax study", "civa-jax comparison"
FORMAT_VERSIONS = {STUDY: 2, COMPARISON: 1}
MASK, DEMIXING = "group/mask.nii.gz", "group/demixing.npy"
MEAN_MAPS, T_MAPS = "group/mean_maps.nii.gz", "group/t_maps.nii.gz"
FNC, FNC_DIFFERENCE = "group/fnc.tsv", "group/fnc_difference.tsv"
SPECTRA, POWER_RATIO = "group/spectra.tsv", "group/power_ratio.tsv"
DIFFERENCE_T, DIFFERENCE_Q = "group/difference_t_maps.nii.gz", "group/difference_q_maps.nii.gz"
GUIDE, REFERENCES, EVIDENCE = "group/guide.nii.gz", "group/references.nii.gz", "group/evidence.tsv"
GROUPS, REPORT = "group/groups.tsv", "report.html"
MANIFEST, QUALITY = "group/manifest.tsv", "group/scans.tsv"


def subject_file(subject: str, ending: str) -> str:
    """Return the path of one of a subject's files, within the folder."""
    return f"subjects/{subject}/{subject}_{ending}"


def fit_paths(ids: Sequence[str], version: int = FORMAT_VERSIONS[STUDY]) -> list[str]:
    """List the files that only a fit writes, and that every study has."""
    own = [subject_file(each, end) for each in ids for end in ("maps.nii.gz", "timecourses.tsv")]
    later = [GUIDE, REFERENCES, EVIDENCE] if version > 1 else []
    return [MASK, DEMIXING, MEAN_MAPS, T_MAPS, *later, *own]


def input_paths(ids: Sequence[str]) -> list[str]:
    """List the files in which a fit may keep what it was given."""
    return [MANIFEST, *(subject_file(each, "confounds.tsv") for each in ids)]


def study_paths(ids: Sequence[str]) -> list[str]:
    """List every file that a study may have."""
    group = [FNC, FNC_DIFFERENCE, SPECTRA, POWER_RATIO, DIFFERENCE_T, DIFFERENCE_Q, GROUPS, QUALITY]
    own = [subject_file(each, "fnc.tsv") for each in ids]
    return [*fit_paths(ids), *input_paths(ids), *group, *own, REPORT]
