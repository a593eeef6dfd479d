"""Drawing on a mesh, and rotating references on a sphere."""

import dataclasses
import itertools

import nibabel as nib
import numpy as np
import pytest

from civa_jax import CivaWarning, fmri
from civa_jax._support.notes import Notes
from civa_jax.fmri.inputs.settings import FitSettings
from civa_jax.fmri.preflight.geometry import with_meshes
from civa_jax.fmri.spaces import meshes
from civa_jax.fmri.spaces.formats import hemispheres
from civa_jax.fmri.spaces.formats.any_image import open_image
from civa_jax.plots.surfaces import views_of
from civa_jax.series.evidence import against_displaced
from tests.fmri import kinds

POINTS, TRIANGLES = kinds.sphere(1007)  # `kinds.gifti` blanks the first seven
RNG = np.random.default_rng(0)


def blobs(centres, points=POINTS[7:], width=18):
    """Each on both hemispheres."""
    return np.tile(np.exp(-((points - centres[:, None]) ** 2).sum(axis=-1) / (2 * width**2)), 2)


CENTRES = POINTS[RNG.choice(np.arange(100, 1007), 8, replace=False)]


def smooth_noise(rng, count, points=POINTS[7:]):
    kernel = blobs(points, points, 12)[:, : len(points)]
    return (rng.standard_normal((2 * count, len(points))) @ kernel).reshape(count, -1)


@pytest.mark.example
def test_planted_networks_beat_their_rotations_and_keep_their_meshes(tmp_path):
    maps, scans = blobs(CENTRES), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows = 8 * rng.standard_normal((40, 8)) @ maps + smooth_noise(rng, 40)
        scans.append(kinds.gifti(tmp_path / f"sub-{seed}_hemi-L.func.gii", np.float32(rows)))
    template = kinds.gifti(tmp_path / "hemi-L.func.gii", np.float32(maps))
    spheres = kinds.mesh_files(tmp_path, POINTS, TRIANGLES)
    study = fmri.fit_study(scans, template, tmp_path / "out", surface=spheres, fast=True)
    for path in spheres:
        path.unlink()
    new = fmri.apply_study(study, scans[:2], tmp_path / "new")
    for each in (study, new):
        assert (each.evidence["p"] <= 0.05).all()
        page = (each.folder / "report.html").read_text(encoding="utf-8")
        assert "rotated on the sphere" in page
        assert "the left hemisphere from the side" in page


def on_spheres(points, triangles, inside):
    pair = [meshes.Mesh(points, triangles)] * 2
    grid = hemispheres._grid(len(points), len(points))
    return dataclasses.replace(grid, meshes=meshes.Meshes(pair, pair)).space(inside[:, None, None])


@pytest.mark.parametrize("binary", [False, True])
def test_rotations_find_nothing_in_smooth_noise(binary):
    used, rng = POINTS[:, 0] < 80, np.random.default_rng(1)
    space = on_spheres(POINTS, TRIANGLES, np.tile(used, 2))
    maps = blobs(POINTS[used][rng.choice(used.sum(), 100, replace=False)], POINTS[used], 25)
    scans = [np.linalg.svd(smooth_noise(rng, 40, POINTS[used]), False)[2][:15] for _ in range(12)]
    p = against_displaced(1.0 * (maps > 0.4) if binary else maps, scans, space.displacements()).p
    print(np.mean(p <= 0.05), p.mean())
    assert np.mean(p <= 0.05) < 0.12
    assert 0.35 < p.mean() < 0.65


def test_each_view_shows_its_own_side():
    views = views_of([(POINTS, TRIANGLES)] * 2)
    for view, side, eye in zip(views, [0, 0, 1, 1], [-1, 1, -1, 1], strict=True):
        seen, (height, width) = POINTS[view.corners].mean(axis=2), view.light.shape
        assert view.side == side
        assert eye * seen[height // 2, width // 2, 0] > 95
        assert eye * seen[height // 2, 3 * width // 4, 1] > 50  # from the right, the front is right
        assert seen[height // 4, width // 2, 2] > 40
        assert np.isnan(view.light[0, 0])


def test_nilearns_mesh_is_used_only_where_the_vertices_are_in_its_order():
    points = meshes.fsaverage5().spheres[0].points
    maps, grid = blobs(CENTRES, points), hemispheres._grid(len(points), len(points))
    inside = np.ones(grid.shape, bool)
    assert with_meshes(grid, FitSettings(), inside, maps, Notes()).meshes.spheres
    other = RNG.permutation(maps, axis=1)
    assert with_meshes(grid, FitSettings(), inside, other, Notes()).meshes is None


def test_a_given_mesh_in_another_order_is_warned_of(tmp_path):
    grid, maps = hemispheres._grid(1007, 1007), RNG.permutation(blobs(CENTRES, POINTS), axis=1)
    settings = FitSettings(sphere=kinds.mesh_files(tmp_path, POINTS, TRIANGLES))
    with pytest.warns(CivaWarning, match="not smooth on the meshes of --sphere"):
        with_meshes(grid, settings, np.ones(grid.shape, bool), maps, Notes())


def test_parcels_colour_their_own_vertices(tmp_path):
    grid = open_image(kinds.parcellated(tmp_path / "a.pscalar.nii", np.ones((1, kinds.V)))).grid
    left, right = (grid.keys[side[side >= 0]].tolist() for side in grid.places_of_vertices())
    assert left + right == kinds.NAMES[: 2 * kinds.N_SIDE].tolist()
    assert (grid.places_of_vertices()[1][: kinds.MESH - kinds.N_SIDE] == -1).all()


def test_clusters_follow_every_edge_of_the_mesh_and_the_faces_of_voxels(tmp_path):
    grid = open_image(kinds.dense(tmp_path / "a.dscalar.nii", np.ones((1, kinds.V)), 3)).grid
    assert grid.space(np.ones(grid.shape, bool)).neighbourhood is None
    mesh = meshes.Mesh(*kinds.sphere(kinds.MESH))
    space = dataclasses.replace(grid, meshes=meshes.Meshes([mesh] * 2, None)).space(
        np.ones(grid.shape, bool)
    )
    where = space.locate(np.arange(kinds.V))
    one, other, _ = space.neighbourhood
    is_left, is_voxel = (where["structure"] == name for name in ("left cortex", "voxels"))
    edges = {
        tuple(sorted(pair))
        for corners in mesh.triangles.tolist()
        for pair in itertools.combinations(corners, 2)
    }
    found = zip(*(where["vertex"][end[is_left[one]]] for end in (one, other)), strict=True)
    assert sorted(found) == sorted(pair for pair in edges if pair[0] >= kinds.MESH - kinds.N_SIDE)
    voxels = np.argwhere(kinds.INSIDE)[2 * kinds.N_SIDE :]
    points = np.column_stack([where[axis][is_voxel] for axis in "xyz"])
    assert sorted(points.tolist()) == sorted(
        nib.affines.apply_affine(kinds.AFFINE, voxels).tolist()
    )
    assert 2 * is_voxel[one].sum() == (np.abs(voxels[:, None] - voxels).sum(axis=2) == 1).sum()
