"""Nuisance regressors: fMRIPrep's through nilearn's loader, or a plain table."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nilearn.interfaces.fmriprep import load_confounds

from civa_jax.errors import InputError
from civa_jax.fmri.inputs.text import parse_numbers, read_rows
from civa_jax.fmri.spaces.images import image_stem

_SIMPLE = ("motion", "high_pass", "wm_csf")
STRATEGIES: dict[str, dict[str, Any]] = {
    "motion": {"strategy": ("motion",), "motion": "basic"},
    "simple": {"strategy": _SIMPLE},
    "simple-gsr": {"strategy": (*_SIMPLE, "global_signal")},
    "scrubbing": {"strategy": (*_SIMPLE, "scrub"), "wm_csf": "full"},
    "compcor": {"strategy": ("motion", "high_pass", "compcor"), "n_compcor": 5},
}


def _filled(columns: np.ndarray) -> np.ndarray:
    """Put each column's mean in its missing cells, and drop the columns with no value."""
    known = np.isfinite(columns)
    means = np.where(known, columns, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, columns, means)[:, known.any(axis=0)]


def fmriprep_confounds(scan: Path, strategy: str, n_volumes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a scan's (volumes, regressors) confounds, and a mark on each censored volume."""
    # nilearn only reads this name to find the table, and insists on the compressed suffix.
    name = str(scan.absolute().with_name(f"{image_stem(scan.name)}.nii.gz"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table, kept = load_confounds(name, demean=False, **STRATEGIES[strategy])
        regressors = table.to_numpy(float)
    except (ValueError, KeyError, TypeError, IndexError, OSError) as error:
        raise InputError(
            f"The {strategy!r} confounds of {scan} cannot be loaded: "
            f"{' '.join(str(error).split())[:300]} Put fMRIPrep's *_desc-confounds_timeseries.tsv "
            "and .json beside the scan, or choose another strategy."
        ) from error
    if len(regressors) != n_volumes:
        raise InputError(
            f"The confounds table of {scan} has {len(regressors)} rows, but the scan has "
            f"{n_volumes} volumes. Use the untrimmed scan, with --drop-volumes if need be."
        )
    censored = np.zeros(n_volumes, bool) if kept is None else ~np.isin(range(n_volumes), kept)
    return _filled(regressors), censored


def table_confounds(path: Path, n_volumes: int, n_dropped: int) -> np.ndarray:
    """Read every column of a table, with or without a header and the dropped first volumes."""
    rows = [[cell for cell in row if cell] for row in read_rows(path, spaces_separate=True)]
    if not any(number is not None for c in rows[0] for number in parse_numbers([c], str(path))):
        rows = rows[1:]
    if len(rows) not in (n_volumes, n_volumes + n_dropped) or len({*map(len, rows)}) != 1:
        raise InputError(
            f"{path} must have one full row for each of {n_volumes} volumes, but it has "
            f"{len(rows)} rows of {sorted({*map(len, rows)})} cells. Write n/a in empty cells."
        )
    columns = [parse_numbers(column, str(path)) for column in zip(*rows, strict=True)]
    for number, column in enumerate(columns, 1):
        if None in column:
            cell = rows[column.index(None)][number - 1]
            raise InputError(f"{path} has {cell!r} in column {number}. Give numbers or n/a.")
    return _filled(np.array(columns, float).T[-n_volumes:])
