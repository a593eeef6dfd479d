"""A simulated two-group cohort with brain-like networks, and how well a fit recovers it."""

import dataclasses
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn import datasets
from numpy.typing import DTypeLike
from scipy import signal
from scipy.spatial.distance import cdist
from tqdm import tqdm

from civa_jax._support.arguments import PathLike, whole_number
from civa_jax._support.validation import standardised
from civa_jax.errors import InputError
from civa_jax.fmri.files.tsv import write_table
from civa_jax.fmri.pipeline import fit_study
from civa_jax.fmri.results import committing as folders
from civa_jax.fmri.results.layout import STUDY
from civa_jax.fmri.results.study import Study
from civa_jax.fmri.spaces.formats.nifti import SIMULATED

# Seitzman et al. (2020)'s network, and our name and domain for it.
_NETWORKS = {
    "Auditory": ("Auditory", "Sensory"),
    "SomatomotorDorsal": ("Motor", "Sensory"),
    "Visual": ("Visual", "Sensory"),
    "DorsalAttention": ("DorsalAttention", "Control"),
    "FrontoParietal": ("FrontoParietal", "Control"),
    "CinguloOpercular": ("CinguloOpercular", "Control"),
    "Salience": ("Salience", "Control"),
    "DefaultMode": ("DefaultMode", "Default"),
    "ParietoMedial": ("ParietoMedial", "Default"),
    "Reward": ("Reward", "Default"),
}
_PLANTED = (("Motor", "Visual"), ("FrontoParietal", "Salience"))
_TR, _VOXEL_MM, _BLOB_MM = 2.0, 6, 7.0
_NOTICE = "Everything in this folder is simulated by civa-jax. No person was scanned.\n"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    """Simulated files, and the truth planted in them.

    Attributes:
        scans: A 4D file a subject.
        template: The reference maps: wider and more regular than any subject's.
        mask: The brain.
        labels: The networks' names and domains.
        participants: The table with the column ``group``.
        maps: (K, M, V): the true maps, at the mask's voxels in NumPy's order.
        timecourses: (K, volumes, M): the true time courses.
        planted: The pairs of networks that are connected in controls and not in patients.
    """

    scans: list[Path]
    template: Path
    mask: Path
    labels: Path
    participants: Path
    maps: np.ndarray
    timecourses: np.ndarray
    planted: tuple[tuple[str, str], ...]


def _connectivity(patient: bool) -> np.ndarray:
    names, domains = (np.array(column) for column in zip(*_NETWORKS.values(), strict=True))
    side = np.where(domains == "Default", -1, 1)
    matrix = np.where(domains[:, None] == domains, 0.4, 0.1 * np.outer(side, side))
    for pair in _PLANTED:
        first, second = np.flatnonzero(np.isin(names, pair))
        matrix[first, second] = matrix[second, first] = 0.05 if patient else 0.6
    np.fill_diagonal(matrix, 1)
    return matrix


def _blobs(
    points: np.ndarray, centres: np.ndarray, width: float, heights: np.ndarray | float = 1
) -> np.ndarray:
    return (heights * np.exp(-cdist(points, centres, "sqeuclidean") / (2 * width**2))).sum(axis=1)


def _slow_series(rng: np.random.Generator, n_volumes: int, correlation: np.ndarray) -> np.ndarray:
    white = rng.standard_normal((n_volumes + 50, len(correlation)))
    slow = signal.lfilter([0.8], [1, -0.6], white, axis=0)[50:]
    return slow @ np.linalg.cholesky(correlation).T


def simulate_cohort(
    folder: PathLike,
    *,
    n_subjects: int = 24,
    n_volumes: int = 150,
    seed: int = 0,
    progress: bool = False,
) -> Cohort:
    """Write a simulated cohort of controls and patients as NIfTI files; it needs no download.

    Ten networks are blobs at Seitzman et al.'s coordinates, which each subject shifts and
    weighs anew. Two artefacts and white noise are added.
    """
    root, rng = Path(folder), np.random.default_rng(whole_number("seed", seed, 0))
    whole_number("n_subjects", n_subjects, 4)
    whole_number("n_volumes", n_volumes, 20)
    notice = root / "SIMULATED.txt"
    if root.exists() and not notice.is_file() and (root.is_file() or any(root.iterdir())):
        raise InputError(f"{root} already holds other files. Choose a new or empty folder.")
    root.mkdir(parents=True, exist_ok=True)
    notice.write_text(_NOTICE)
    mask = datasets.load_mni152_brain_mask(resolution=_VOXEL_MM)
    inside = mask.get_fdata() > 0
    points = nib.affines.apply_affine(mask.affine, np.argwhere(inside))
    atlas = datasets.fetch_coords_seitzman_2018()
    centres = [np.asarray(atlas.rois)[np.asarray(atlas.networks) == each] for each in _NETWORKS]

    def save(values: np.ndarray, name: str, dtype: DTypeLike) -> Path:
        volumes = np.zeros((*inside.shape, *values.shape[:-1]), dtype)
        volumes[inside] = values.T
        image = nib.Nifti1Image(volumes, mask.affine)
        image.header.set_xyzt_units("mm", "sec")
        image.header["pixdim"][4] = _TR
        image.header["descrip"] = SIMULATED
        image.to_filename(root / name)
        return root / name

    ids = [f"sub-{number + 1:02d}" for number in range(n_subjects)]
    groups = ["control", "patient"] * n_subjects
    scans, all_maps, all_series = [], [], []
    for index in tqdm(range(n_subjects), "Simulating", disable=not progress, unit="subject"):
        own = [
            _blobs(points, rng.normal(each, 2.5), _BLOB_MM, rng.uniform(0.6, 1.4, len(each)))
            for each in centres
        ]
        maps = standardised(np.array(own))
        series = _slow_series(rng, n_volumes, _connectivity(groups[index] == "patient"))
        artefacts = standardised(
            np.array([_blobs(points, rng.choice(points, 3), 15) for _ in "ab"])
        )
        data = series @ maps + 0.7 * rng.standard_normal((n_volumes, 2)) @ artefacts
        data += 3 * rng.standard_normal(data.shape)
        scans.append(save(np.round(1000 + 5 * data), f"{ids[index]}_bold.nii.gz", np.int16))
        all_maps.append(maps)
        all_series.append(series)
    table = pd.DataFrame({"participant_id": ids, "group": groups[:n_subjects]})
    write_table(root / "participants.tsv", table.assign(age=rng.integers(20, 60, n_subjects)))
    write_table(root / "labels.tsv", pd.DataFrame(_NETWORKS.values(), columns=["name", "domain"]))
    template = standardised(np.array([_blobs(points, each, 1.3 * _BLOB_MM) for each in centres]))
    return Cohort(
        scans=scans,
        template=save(template, "template.nii.gz", np.float32),
        mask=save(np.ones(len(points)), "mask.nii.gz", np.uint8),
        labels=root / "labels.tsv",
        participants=root / "participants.tsv",
        maps=np.array(all_maps),
        timecourses=np.array(all_series),
        planted=_PLANTED,
    )


def recovery(cohort: Cohort, study: Study) -> dict[str, np.ndarray]:
    """Return the (K, M) correlations of the true maps and time courses with the estimates."""
    inside = np.asanyarray(study.mask.dataobj) > 0
    size = cohort.maps.shape[1]
    maps = np.array([study.maps(each).get_fdata()[inside].T[:size] for each in study.ids])
    series = np.array([study.timecourses(each).to_numpy().T[:size] for each in study.ids])
    pairs = {"maps": (cohort.maps, maps), "time courses": (cohort.timecourses.mT, series)}
    return {
        name: (standardised(true) * standardised(found)).mean(axis=-1)
        for name, (true, found) in pairs.items()
    }


def run_demo(out: Path, *, overwrite: bool, seed: int, progress: bool) -> tuple[Study, str]:
    """Simulate, fit, and return the study with an account of what was recovered."""
    folders.check_target(out, STUDY, [], overwrite)
    with folders.locked(out):
        cohort = simulate_cohort(out / "simulated-input", seed=seed, progress=progress)
    study = fit_study(
        cohort.scans,
        cohort.template,
        out,
        overwrite=overwrite,
        cache=False,
        progress=progress,
        mask=cohort.mask,
        labels=cohort.labels,
        participants=cohort.participants,
        group="group",
        preset="guided",
        runs=4,
    )
    lines = ["Recovery of the simulated sources (correlation with the planted truth):"]
    for name, values in recovery(cohort, study).items():
        lines.append(f"  {name}: mean {values.mean():.2f}, lowest {values.min():.2f}")
    table = study.fnc_difference
    assert table is not None
    pairs = table.set_index(["a", "b"])
    for pair in cohort.planted:
        t, q = pairs.loc[pair, ["t", "q"]]
        verdict = "found" if q < 0.05 else "MISSED"
        lines.append(
            f"  planted difference {pair[0]} - {pair[1]}: {verdict}, t = {t:.1f}, q = {q:.1g}"
        )
    others = pairs.drop(list(cohort.planted))
    lines.append(f"  other pairs at q < 0.05: {(others['q'] < 0.05).sum()} of {len(others)}")
    test, alike = study.analysis_record.group_test, study.likeness
    assert test is not None
    assert alike is not None
    lines.append(
        f"  maps that differ: {len(test.significant_maps or ())}; networks in which a group is "
        f"alike: {alike['network'][alike['q'] < 0.05].nunique()} (none was planted)"
    )
    return study, "\n".join(lines)
