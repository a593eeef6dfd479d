"""The files that belong to a scan, found from its own path alone. A broken link counts as found."""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from civa_jax.errors import InputError
from civa_jax.fmri.files.endings import image_stem
from civa_jax.fmri.files.text import read_text

# What fMRIPrep adds to the name of the scan that it was given.
_OUTPUT_PARTS = re.compile(
    r"_(space|cohort|res|den|hemi|desc|atlas|seg|stat)-[^_]+|_(bold|timeseries)$"
)
_VERSION_PARTS = re.compile(r"_(echo|part)-[^_]+")


def _stem(scan: Path) -> str:
    return image_stem(scan.name) or scan.name


def _first(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if os.path.lexists(path)), None)


def mask_of(scan: Path) -> Path | None:
    """Return the brain mask that fMRIPrep wrote beside a scan."""
    if not (stem := _stem(scan)).endswith("_desc-preproc_bold"):
        return None
    mask = stem.removesuffix("_desc-preproc_bold") + "_desc-brain_mask"
    return _first(scan.with_name(mask + suffix) for suffix in (".nii.gz", ".nii"))


def acquisition_of(scan: Path) -> tuple[str, str]:
    """Name what a scan was made from: with its echo and part, and without."""
    source = _OUTPUT_PARTS.sub("", re.sub(r"^[a-z\d]{1,6}(?=sub-)", "", _stem(scan)))
    return source, _VERSION_PARTS.sub("", source)


def bids_table(scan: Path, *endings: str) -> Path | None:
    """Return a table of the very acquisition that a scan was made from."""
    names = acquisition_of(scan)
    return _first(scan.with_name(f"{name}_{end}.tsv") for name in names for end in endings)


def confounds_of(scan: Path) -> Path | None:
    """Return the confounds table that fMRIPrep wrote beside a scan."""
    return bids_table(scan, "desc-confounds_timeseries", "desc-confounds_regressors")


def is_denoised(scan: Path) -> bool:
    """Tell the series that XCP-D writes by their names."""
    return bool(re.search(r"_desc-(denoised|interpolated)|_timeseries$", _stem(scan)))


def outliers_of(scan: Path) -> Path | None:
    """Return the table in which XCP-D marks the volumes that it filled in or cut out."""
    return bids_table(scan, "outliers") if is_denoised(scan) else None


def dataset_of(scan: Path) -> Path | None:
    """Return the folder that holds the scan's ``sub-*/func`` or ``sub-*/ses-*/func``."""
    found = re.fullmatch(
        r"(.*)/sub-[^/]+(/ses-[^/]+)?/func", Path(os.path.abspath(scan)).parent.as_posix()
    )
    return Path(found[1] or "/") if found else None


def datasets_above(scan: Path) -> list[Path]:
    """Return a scan's own dataset, and any that holds it among its derivatives."""
    if (root := dataset_of(scan)) is None:
        return []
    return [
        root,
        *(each.parent for each in (root, *root.parents[:2]) if each.name == "derivatives"),
    ]


def participants_of(scan: Path) -> Path | None:
    """Return ``participants.tsv`` from a scan's derivatives, or the dataset that holds them."""
    return _first(folder / "participants.tsv" for folder in datasets_above(scan))


def sessions_file_of(scan: Path) -> Path | None:
    """Return the ``sub-*_sessions.tsv`` of a scan's person, looking as for `participants_of`."""
    person = next((part for part in reversed(scan.parent.parts) if part.startswith("sub-")), "")
    return _first(folder / person / f"{person}_sessions.tsv" for folder in datasets_above(scan))


class Sidecars:
    """Finds JSON files. Each folder is listed once, since it may hold thousands of scans."""

    def __init__(self) -> None:
        self._listed: dict[Path, dict[str, list[Path]]] = {}

    def _inherited(self, folder: Path, own: set[str]) -> list[Path]:
        if folder not in self._listed:
            by_person = self._listed[folder] = {}
            for path in folder.glob("[!.]*bold.json"):
                person = next((p for p in path.stem.split("_") if p.startswith("sub-")), "bold")
                by_person.setdefault(person, []).append(path)
        near = (path for part in sorted(own) for path in self._listed[folder].get(part, ()))
        fitting = [path for path in near if {*path.stem.split("_")} <= own]
        return sorted(fitting, key=lambda path: -path.name.count("_"))

    def value(self, scan: Path, key: str) -> tuple[Any, Path] | None:
        """Look a key up in a scan's own JSON file, then in those that BIDS lets it inherit."""
        scan = Path(os.path.abspath(scan))
        sidecars, own = [scan.with_name(f"{_stem(scan)}.json")], {*_stem(scan).split("_"), "bold"}
        for folder in scan.parents[:4] if any(part.startswith("sub-") for part in own) else ():
            sidecars += self._inherited(folder, own)
            if not re.fullmatch(r"func|(sub|ses)-.+", folder.name):
                break
        for sidecar in filter(os.path.lexists, sidecars):
            try:
                fields = json.loads(read_text(sidecar))
            except json.JSONDecodeError as error:
                raise InputError(f"{sidecar} is not valid JSON ({error}). Repair it.") from error
            if isinstance(fields, dict) and fields.get(key) is not None:
                return fields[key], sidecar
        return None
