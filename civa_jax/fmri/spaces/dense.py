"""Vertices of meshes, and the voxels that CIFTI adds to them. A place's key says which it is."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from nibabel.cifti2 import CIFTI_BRAIN_STRUCTURES
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from civa_jax._support.notes import Notes
from civa_jax.errors import InputError
from civa_jax.fmri.spaces.base import Grid, Image
from civa_jax.fmri.spaces.clusters import Neighbourhood
from civa_jax.fmri.spaces.flat import HEMISPHERES, FlatGrid, FlatSpace, positions
from civa_jax.series.evidence import Displacement

_STRUCTURES = sorted(
    name.removeprefix("CIFTI_STRUCTURE_") for name in CIFTI_BRAIN_STRUCTURES.value_set("ciftiname")
)
# A key is a structure's number, then a vertex. That of a voxel is its position, in tenths of a mm.
_PER_STRUCTURE, _PER_AXIS, _VOXELS = 2**48, 2**16, len(_STRUCTURES)
_N_ROTATIONS, _PATCH = 100, 16


def vertex_keys(structure: str, vertices: np.ndarray) -> np.ndarray:
    """Return the keys of some of a structure's vertices."""
    return _STRUCTURES.index(structure) * _PER_STRUCTURE + np.asarray(vertices, np.int64)


def voxel_keys(millimetres: np.ndarray) -> np.ndarray:
    """Return the keys of the voxels at (voxels, 3) positions."""
    tenths = np.round(10 * millimetres + 0.013).astype(np.int64) + _PER_AXIS // 2  # no ties
    return _VOXELS * _PER_STRUCTURE + tenths @ _PER_AXIS ** np.arange(2, -1, -1, dtype=np.int64)


def _millimetres(keys: np.ndarray) -> np.ndarray:
    """Undo `voxel_keys`."""
    tenths = keys[:, None] // _PER_AXIS ** np.arange(2, -1, -1, dtype=np.int64) % _PER_AXIS
    return (tenths - _PER_AXIS // 2) / 10


def _in_words(structure: str) -> str:
    return " ".join(reversed(structure.lower().rsplit("_", 1))).replace("_", " ")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class DenseGrid(FlatGrid):
    """``mesh_sizes`` has the number of vertices of each structure's whole mesh."""

    mesh_sizes: Mapping[str, int]

    @property
    def _is_voxel(self) -> np.ndarray:
        return self.keys // _PER_STRUCTURE == _VOXELS

    def describe(self) -> str:
        """Say what the grid is, for a message."""
        sizes = " and ".join(f"{size:,}" for size in dict.fromkeys(self.mesh_sizes.values()))
        meshes = f" (meshes of {sizes} vertices)" if sizes else ""
        return f"{len(self.stored):,} {self.kind.unit}{meshes}"

    def matches(self, other: Grid) -> bool:
        """Tell whether both have the same vertices of the same meshes, and the same voxels."""
        same_meshes = isinstance(other, DenseGrid) and self.mesh_sizes == other.mesh_sizes
        return same_meshes and super().matches(other)

    def refuse_misfit(self, image: Image) -> np.ndarray:
        """Refuse an image on other meshes or voxels, and else mark the places that it has."""
        if not isinstance(own := image.grid, DenseGrid):
            raise self.misfit(
                image,
                "Give a CIFTI or GIFTI file on that mesh. wb_command -volume-to-surface-mapping "
                "makes one from a volume.",
            )
        for structure, size in own.mesh_sizes.items():
            if size != (wanted := self.mesh_sizes.get(structure, size)):
                raise InputError(
                    f"{image.name} is on another mesh than the analysis: its {_in_words(structure)}"
                    f" has {size:,} vertices, and not {wanted:,}. Resample it, as with wb_command "
                    "-cifti-resample or -metric-resample, or give the files of the same space."
                )
        has = self.covered_by(own).ravel()
        n_voxels = min(self._is_voxel.sum(), own._is_voxel.sum())
        if has[self._is_voxel].sum() < n_voxels / 2:
            raise InputError(
                f"The voxels of {image.name} are not those of the analysis: they have another "
                "size or place. Resample it, as with wb_command -cifti-resample."
            )
        if not has.any():
            raise self.misfit(image, "They have no structure in common. Check the file.")
        return has

    def admit(self, image: Image, notes: Notes, subject: str | None = None) -> None:
        """Refuse an image that does not fit, and say what it lacks."""
        if n_lacking := int((~self.refuse_misfit(image)).sum()):
            message = (
                f"it has no values for {n_lacking:,} of the {self.describe()}; they count as 0."
            )
            notes.about(subject or image.name, message, warning=subject is not None)

    def space(self, inside: np.ndarray) -> "Surface":
        """Return the space of the marked places."""
        return Surface(self, inside)

    def places_of_vertices(self) -> list[np.ndarray] | None:
        """For each hemisphere's vertices give their places, or -1; None if there is no cortex."""
        if not all(side in self.mesh_sizes for side in HEMISPHERES):
            return None
        wanted = [vertex_keys(side, np.arange(self.mesh_sizes[side])) for side in HEMISPHERES]
        return [positions(self.keys, keys) for keys in wanted]

    def parts(self) -> list[tuple[str, int]]:
        """Name the structures in the file's order, if it keeps each together."""
        numbers = self.stored // _PER_STRUCTURE
        starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
        names = [*map(_in_words, _STRUCTURES), "voxels"]
        return [(names[numbers[at]], at) for at in starts] if len(starts) < 7 else []


@dataclasses.dataclass(frozen=True, eq=False)
class Surface(FlatSpace):
    """The analysed vertices and voxels."""

    grid: DenseGrid
    unmoved = "To rotate the references too, give the mesh's spheres as --sphere LEFT RIGHT."

    def neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Edges run in both dimensions. With no mesh, the vertices' numbers serve."""
        if self.grid.meshes is not None:
            return [self.mesh_edges(self.grid.meshes)] * 2
        first = np.flatnonzero(np.diff(self.grid.keys[self.inside.ravel()]) == 1)
        return [(first, first + 1)] * 2

    @property
    def neighbourhood(self) -> Neighbourhood | None:
        """The vertices that share an edge of the mesh, and the voxels that share a face."""
        if (meshes := self.grid.meshes) is None:
            return None
        pairs = [self.mesh_edges(meshes, corners) for corners in ((0, 1), (1, 2), (0, 2))]
        keys = self.grid.keys[self.inside.ravel()]
        if len(voxels := np.flatnonzero(keys // _PER_STRUCTURE == _VOXELS)) > 1:
            points = _millimetres(keys[voxels])
            steps = [np.diff(np.unique(axis)).min(initial=np.inf) for axis in points.T]
            one, other = KDTree(points / steps).query_pairs(1.2, output_type="ndarray").T
            pairs.append((voxels[one], voxels[other]))
        one, other = np.unique(np.sort(np.hstack(pairs), axis=0), axis=1)
        return Neighbourhood(one, other, extent_power=1)

    def locate(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Return a vertex's structure and number, and a voxel's x, y and z in mm."""
        keys = self.grid.keys[self.inside.ravel()][places]
        structures, vertices = np.divmod(keys, _PER_STRUCTURE)
        is_voxel = structures == _VOXELS
        columns = {
            "structure": np.array([*map(_in_words, _STRUCTURES), "voxels"])[structures],
            "vertex": np.where(is_voxel, None, vertices),
        }
        if self.grid._is_voxel.any():
            columns |= zip("xyz", np.where(is_voxel, _millimetres(keys).T, np.nan), strict=True)
        return columns

    @functools.cached_property
    def _patches(self) -> sparse.csr_array:
        patch = np.arange(self.size) // max(1, min(_PATCH, self.size // 1000))
        return sparse.csr_array((np.ones(self.size), (patch, np.arange(self.size))))

    def block_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (volumes, V) over runs of a few vertices."""
        return np.array([self._patches @ row for row in values])

    @property
    def moved(self) -> str | None:
        """How `displacements` moves a map."""
        meshes = self.grid.meshes
        return "rotated on the sphere" if meshes and meshes.spheres else None

    def displacements(self) -> list[Displacement]:
        """Return random rotations of the spheres, mirrored between the hemispheres.

        What turns in from outside the mask takes the nearest value inside. Voxels cannot turn, so
        they count as lost, and a map that lies mostly in them is not tested.
        """
        if self.grid.meshes is None or self.grid.meshes.spheres is None:
            return []
        turns = Rotation.random(_N_ROTATIONS, np.random.default_rng(0)).as_matrix()
        sources = np.tile(np.arange(self.size, dtype=np.int32), (len(turns), 1))
        stays = np.zeros(sources.shape, bool)
        sides = zip(self.vertex_columns, self.grid.meshes.spheres, (1, -1), strict=True)
        for columns, sphere, sign in sides:
            if not (used := columns >= 0).any():
                continue
            points = sphere.directions() * [sign, 1, 1]
            tree, own = KDTree(points), columns[used]
            nearest_inside = own[KDTree(points[used]).query(points)[1]]
            for source, stay, turn in zip(sources, stays, turns, strict=True):
                found = tree.query(points[used] @ turn)[1]
                source[own] = nearest_inside[found]
                stay[own] = True
                if not used.all():
                    stay[own] = used[tree.query(points[used] @ turn.T)[1]]
        return [Displacement(*move) for move in zip(sources, stays, strict=True)]
