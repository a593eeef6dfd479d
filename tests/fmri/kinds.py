"""The tiny cohort's numbers in every kind of file. Its voxels become vertices or parcels."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2
from scipy.spatial import ConvexHull

from tests.fmri.cohort import AFFINE, INSIDE

V = int(INSIDE.sum())
N_SIDE, MESH = 190, 200  # of a hemisphere's vertices, the first ten are medial wall
NAMES = np.array([f"parcel {k}" for k in range(V)])
SIDES = "CortexLeft", "CortexRight"


def rows_of(volumes):
    return volumes[INSIDE].T.astype(np.float32)


def brain_models(mesh=MESH):
    """Both cortices, and then voxels for the rest."""
    used = np.arange(MESH - N_SIDE, MESH)
    left, right = (cifti2.BrainModelAxis.from_surface(used, mesh, side) for side in SIDES)
    voxels = np.argwhere(INSIDE)[2 * N_SIDE :]
    deep = cifti2.BrainModelAxis(
        "ThalamusLeft", voxel=voxels, affine=AFFINE, volume_shape=INSIDE.shape
    )
    return left + right + deep


def shuffled(seed):
    """An order of the greyordinates that keeps each structure together, as CIFTI must."""
    rng = np.random.default_rng(seed)
    parts = np.split(np.arange(V), [N_SIDE, 2 * N_SIDE])
    return np.concatenate([rng.permutation(parts[k]) for k in rng.permutation(3)])


def cifti(path, rows, places, first=None):
    is_series = "tseries" in path.name
    scalars = cifti2.ScalarAxis([f"map {k}" for k in range(len(rows))])
    first = first or (cifti2.SeriesAxis(0, 2.0, len(rows)) if is_series else scalars)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(np.asarray(rows, np.float32), (first, places)).to_filename(path)
    return path


def dense(path, rows, seed=0):
    return cifti(path, rows[:, shuffled(seed)], brain_models()[shuffled(seed)])


def parcellated(path, rows, seed=0):
    models, order = brain_models(), np.random.default_rng(seed).permutation(V)
    axis = cifti2.ParcelsAxis.from_brain_models([(NAMES[k], models[k : k + 1]) for k in order])
    return cifti(path, rows[:, order], axis)


def halves(rows):
    """Spread the columns over two meshes, each with a medial wall of zeros."""
    return [np.pad(half, [(0, 0), (7, 0)]) for half in np.array_split(rows, 2, axis=1)]


def gifti(path, rows, seed=0, sides=SIDES):
    for letter, side, half in zip("LR", sides, halves(rows), strict=True):
        arrays = [nib.gifti.GiftiDataArray(row, meta={"TimeStep": "2000.0"}) for row in half]
        meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=side)
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.GiftiImage(darrays=arrays, meta=meta).to_filename(
            str(path).replace("hemi-L", f"hemi-{letter}")
        )
    return path


def mgz(path, rows, seed=0):
    for side, half in zip(("lh", "rh"), halves(rows), strict=True):
        made = nib.MGHImage(half.T[:, None, None], np.eye(4))
        made.header["tr"] = 2000
        made.to_filename(path.with_name(path.name.replace("lh", side)))
    return path


def table(path, rows, seed=0):
    order = np.random.default_rng(seed).permutation(V)
    path.parent.mkdir(parents=True, exist_ok=True)
    separator = "," if path.suffix == ".csv" else "\t"
    pd.DataFrame(rows[:, order], columns=NAMES[order]).to_csv(path, sep=separator, index=False)
    return path


def bare(path, rows, seed=0):
    np.savetxt(path, rows, header="made by a test")
    return path


def volumes_of(rows):
    volumes = np.zeros((*INSIDE.shape, len(rows)), np.float32)
    volumes[INSIDE] = rows.T
    return volumes


def mgz_volume(path, rows, seed=0):
    made = nib.MGHImage(volumes_of(rows), AFFINE)
    made.header["tr"] = 2000
    made.to_filename(path)
    return path


def afni(path, rows, seed=0, affine=AFFINE):
    """Short integers, with a scale for each volume."""
    volumes = volumes_of(rows)
    factors = np.abs(rows).max(axis=1) / np.linspace(20000, 32000, len(rows))
    path.with_suffix(".BRIK").write_bytes(np.round(volumes / factors).astype("<i2").tobytes("F"))
    attributes = {
        "SCENE_DATA": [0 if "+orig" in path.name else 2, 2, 0],
        "DATASET_RANK": [3, len(rows)],
        "DATASET_DIMENSIONS": list(INSIDE.shape),
        "BRICK_TYPES": [1] * len(rows),
        "TAXIS_NUMS": [len(rows), 0, 77001],
        "TAXIS_FLOATS": [0.0, 2000.0],
        "DELTA": [8.0, -8.0, 8.0],
        "IJK_TO_DICOM_REAL": (affine[:3] * [[-1], [-1], [1]]).ravel().tolist(),
        "BRICK_FLOAT_FACS": factors.tolist(),
    }
    text = "".join(
        f"\ntype = {'float' if isinstance(values[0], float) else 'integer'}-attribute\n"
        f"name = {name}\ncount = {len(values)}\n {' '.join(map(str, values))}\n"
        for name, values in attributes.items()
    )
    for name, word in (("BYTEORDER_STRING", "LSB_FIRST"), ("TEMPLATE_SPACE", "MNI_2009c_asym")):
        text += f"\ntype = string-attribute\nname = {name}\ncount = {len(word) + 1}\n'{word}~\n"
    path.write_text(text)
    return path


# How each kind is written, and the names of a scan and of the template.
KINDS = {
    "dense": (dense, "{}_bold.dtseries.nii", "maps.dscalar.nii"),
    "parcellated": (parcellated, "{}_bold.ptseries.nii", "maps.pscalar.nii"),
    "gifti": (gifti, "{}_hemi-L_bold.func.gii", "maps_hemi-L.func.gii"),
    "mgz": (mgz, "lh.{}.mgz", "maps.lh.mgz"),
    "tsv": (table, "{}_timeseries.tsv", "maps.csv"),
    "1D": (bare, "{}.1D", "maps.txt"),
    "afni": (afni, "errts.{}+tlrc.HEAD", "maps+tlrc.HEAD"),
    "mgz volume": (mgz_volume, "{}.mgz", "maps.mgz"),
}


def sphere(count):
    """Return evenly spread points, and their triangles."""
    z, angle = np.linspace(-1, 1, 2 * count + 1)[1::2], np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    return (100 * points).astype(np.float32), ConvexHull(points).simplices.astype(np.int32)


def mesh_files(folder, points, triangles, name="sphere"):
    paths = [folder / f"{side}.{name}.surf.gii" for side in "LR"]
    for path in paths:
        arrays = zip((points, triangles), ("pointset", "triangle"), strict=True)
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*each) for each in arrays]).to_filename(
            path
        )
    return paths
