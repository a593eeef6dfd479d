"""Selecting the scans in a folder of fMRIPrep's derivatives."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nilearn.interfaces.bids import parse_bids_filename

from civa_jax.errors import InputError, Problems
from civa_jax.fmri.inputs.discovery import natural_key
from civa_jax.fmri.spaces.names import image_stem
from civa_jax.notes import Notes, listed

OWN_SPACES = {"native", "T1w", "T2w", "anat", "func", "boldref", "individual", "orig"}
OWN_SPACES |= {"run", "session", "scanner", "sbref", "fsnative", "ACPC"}


def entities(path: Path) -> dict[str, str]:
    """Return the key-value parts of a BIDS file name."""
    parsed = parse_bids_filename(f"{path.name}.x")["entities"]  # it insists on an extension
    return {key: value for key, value in parsed.items() if value is not None}


def _func_files(root: Path, ending: str) -> list[Path]:
    found = [*root.glob(f"sub-*/func/sub-*{ending}"), *root.glob(f"sub-*/ses-*/func/sub-*{ending}")]
    return sorted(found, key=natural_key)


def derivatives_root(folder: Any) -> Path | None:
    """Return the folder that holds ``sub-*/func``: fMRIPrep's inside this one, or this one."""
    if not isinstance(folder, Path) or not folder.is_dir():
        return None
    candidates = (folder / "derivatives" / "fmriprep", folder / "fmriprep", folder)
    return next((each for each in candidates if _func_files(each, "_bold*")), None)


def _label(path: Path, key: str) -> str:
    # The folder has the whole label, even one with an underscore.
    folders = [name for name in path.parts[-4:-2] if name.startswith(f"{key}-")]
    if key in ("sub", "ses") and folders:
        return folders[-1].removeprefix(f"{key}-")
    found = entities(path)
    if key != "space":
        return found.get(key, "")
    details = "".join(f":{name}-{found[name]}" for name in ("cohort", "res") if name in found)
    return found.get("space", "native") + details


def _choose(scans: list[Path], key: str, wanted: str | None, root: Path) -> list[Path]:
    labels = {scan: _label(scan, key) for scan in scans}
    choices = sorted(set(labels.values()))
    if wanted is not None:
        bare = wanted.removeprefix(f"{key}-").replace("_", ":")
        fitting = [each for each in choices if bare in (each, each.split(":")[0])]
        if not fitting:
            raise InputError(f"{root} has no {key} {wanted!r}. Choose from: {listed(choices, 30)}.")
        choices = [bare] if bare in fitting else fitting
    if len(choices) > 1:
        raise InputError(f"{root} has several {key}s: {listed(choices, 30)}. Choose with --{key}.")
    return [scan for scan in scans if labels[scan] == choices[0]]


def _keep(scans: list[Path], key: str, wanted: Sequence[str], root: Path) -> list[Path]:
    labels = {label.removeprefix(f"{key}-") for label in wanted}
    present = {_label(scan, key) for scan in scans} - {""}
    if absent := sorted(labels - present):
        raise InputError(
            f"{root} has no fitting scan for {listed(f'{key}-{each}' for each in absent)}. It "
            f"has: {listed(sorted(present), 30) or 'none'}."
        )
    return [scan for scan in scans if not labels or _label(scan, key) in labels]


def find_scans(
    root: Path,
    *,
    task: str | None,
    space: str | None,
    participants: Sequence[str],
    sessions: Sequence[str],
    notes: Notes,
) -> list[Path]:
    """Return the preprocessed volumes of one task in one standard space."""
    everything = [
        path
        for path in _func_files(root, "_bold.nii*")
        if image_stem(path.name)
        and entities(path).get("desc") == "preproc"
        and entities(path).get("part", "mag") == "mag"
    ]
    if not everything:
        raise InputError(
            f"{root} has no *_desc-preproc_bold.nii.gz. Give the output folder of fMRIPrep 1.2 "
            "or later, or name the scans themselves."
        )
    scans = _keep(_keep(everything, "sub", participants, root), "ses", sessions, root)
    problems = Problems()
    for key, wanted in (("task", task), ("space", space)):
        with problems.caught():
            scans = _choose(scans, key, wanted, root)
    problems.raise_any()
    _keep(scans, "sub", participants, root)
    folders = {path.name for path in root.glob("sub-*") if path.is_dir()}
    lacking = folders - {f"sub-{_label(scan, 'sub')}" for scan in scans}
    if lacking and not participants:
        notes.warn(f"Left out, with no scan of this task and space: {listed(sorted(lacking))}.")
    return scans
