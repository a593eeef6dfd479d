"""What surfaces and parcels share: a list of places, which are matched by what they are."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from civa_jax._support.cache import digest
from civa_jax._support.running_sums import evenly_spaced
from civa_jax.fmri.spaces.base import Grid, Intent, Kind, Space
from civa_jax.fmri.spaces.meshes import Meshes, read_meshes, write_meshes
from civa_jax.plots.style import Look
from civa_jax.plots.surfaces import plot_profiles, plot_surfaces
from civa_jax.series.evidence import Displacement

# Takes the files, (maps, places) values in the stored order, and the maps' names.
Writer = Callable[[list[Path], np.ndarray, Sequence[str]], None]
HEMISPHERES = "CORTEX_LEFT", "CORTEX_RIGHT"
_N_ROLLS = 50


def positions(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each of ``wanted`` is among the distinct ``keys``, or -1 if it is absent."""
    order = np.argsort(keys, kind="stable")
    at = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[at] == wanted, at, -1)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FlatGrid(Grid):
    """Places in the order of their keys, so that a file's order cannot change a result.

    Attributes:
        stored: Each place's key, in the file's order.
        write: Writes maps as the file is stored.
    """

    stored: np.ndarray
    kind: Kind
    write: Writer
    meshes: Meshes | None = None

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Where each place is in the file."""
        return np.argsort(self.stored, kind="stable")

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """The places' keys, in rising order."""
        return self.stored[self.order]

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """The places lie along the first axis."""
        return len(self.stored), 1, 1

    @functools.cached_property
    def key(self) -> str:
        """A hash of the places and their order."""
        return digest(self.stored)

    @property
    def storage(self) -> bytes:
        """The same as `key`, which holds the order too."""
        return self.key.encode()

    def matches(self, other: Grid) -> bool:
        """Tell whether both have the same places."""
        if other is self:
            return True
        return isinstance(other, type(self)) and np.array_equal(self.keys, other.keys)

    def rows_in(self, own: Any) -> np.ndarray:
        """Return where each place is in a file with the grid ``own``, or -1 if it is absent."""
        return positions(own.stored, self.keys)

    def place(self, volumes: np.ndarray, own: Any, interpolation: str = "linear") -> np.ndarray:
        """Take each place's values from wherever they are stored; 0 if nowhere."""
        placed = volumes[rows := self.rows_in(own)]
        placed[rows < 0] = 0
        return placed

    def covered_by(self, other: Any) -> np.ndarray:
        """Mark the places that the other grid has too."""
        return (self.rows_in(other) >= 0).reshape(self.shape)

    @abc.abstractmethod
    def space(self, inside: np.ndarray) -> "FlatSpace":
        """Return the space of the marked places."""

    @abc.abstractmethod
    def places_of_vertices(self) -> list[np.ndarray] | None:
        """For each hemisphere's vertices give their places, or -1; None if there is no cortex."""

    def save_meshes(self, shown: Sequence[Path], spheres: Sequence[Path]) -> None:
        """Write the pairs of meshes that the grid has, if any."""
        if self.meshes is not None:
            write_meshes(shown, self.meshes.shown)
            if self.meshes.spheres:
                write_meshes(spheres, self.meshes.spheres)

    def with_saved_meshes(self, shown: Sequence[Path], spheres: Sequence[Path]) -> "FlatGrid":
        """Return the grid with what `save_meshes` wrote."""
        if not (shown[0].exists() and (sides := self.places_of_vertices())):
            return self
        read = functools.partial(read_meshes, sizes=[*map(len, sides)], flag="a fit")
        meshes = Meshes(read(shown), read(spheres) if spheres[0].exists() else None)
        return dataclasses.replace(self, meshes=meshes)

    def parts(self) -> list[tuple[str, int]]:
        """Name the stretches of the file, with where each begins."""
        return []


@dataclasses.dataclass(frozen=True, eq=False)
class FlatSpace(Space):
    """The analysed places of a `FlatGrid`."""

    grid: FlatGrid
    unmoved = "References cannot be displaced among parcels."

    def rows(self, piece: np.ndarray, smoothing: float | None = None) -> np.ndarray:
        """Return the (volumes, V) values of a 4D piece on the grid."""
        return np.ascontiguousarray(piece[self.inside].T)

    def _as_stored(self, values: np.ndarray, outside: float) -> np.ndarray:
        maps = np.atleast_2d(values)
        stored = np.full((len(maps), len(self.grid.stored)), outside, np.float32)
        stored[:, self.grid.order[self.inside.ravel()]] = maps
        return stored

    def save(
        self,
        stem: Path,
        values: np.ndarray,
        names: Sequence[str],
        outside: float = 0,
        intent: Intent | None = None,
    ) -> None:
        """Write maps on all places, in the order of the scans."""
        paths = [Path(name) for name in self.grid.kind.files(str(stem))]
        self.grid.write(paths, self._as_stored(values, outside), names)

    @functools.cached_property
    def vertex_columns(self) -> list[np.ndarray]:
        """For each hemisphere's vertices, their indices among the V places, or -1."""
        column = np.append(np.where(self.inside.ravel(), self.inside.cumsum() - 1, -1), -1)
        return [column[places] for places in self.grid.places_of_vertices() or ()]

    def rolls(self) -> list[Displacement]:
        """Return shifts along the file's list of places, whose end leads to its beginning."""
        in_file = np.argsort(self.grid.order[self.inside.ravel()])
        back, stays = np.argsort(in_file), np.ones(self.size, bool)
        steps = [1 + step for step in evenly_spaced(self.size - 1, _N_ROLLS)]
        return [Displacement(np.roll(in_file, step)[back], stays) for step in steps]

    def locate(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parcels' names."""
        return {"parcel": self.grid.keys[self.inside.ravel()][places]}

    def mesh_edges(
        self, meshes: Meshes, corners: tuple[int, int] = (0, 1)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pair the places at two corners of each of a mesh's triangles."""
        sides = zip(self.vertex_columns, meshes.shown, strict=True)
        pairs = np.concatenate([columns[mesh.triangles[:, corners]] for columns, mesh in sides])
        one, other = pairs[(pairs >= 0).all(axis=1)].T
        return one, other

    @property
    def drawn(self) -> str:
        """How `draw` shows a map."""
        if self.grid.meshes is not None:
            return (
                "Each is shown on the cortex alone: the left hemisphere from the side and from "
                "the middle, then the right from the middle and from the side."
            )
        hint = " --surface LEFT RIGHT draws them on a mesh." if self.vertex_columns else ""
        return f"Each is drawn along the {self.grid.kind.unit}, in the scans' order.{hint}"

    def draw(self, values: np.ndarray, names: Sequence[str], look: Look) -> Figure:
        """Draw (maps, V) values on the mesh, or else as they are stored."""
        if (meshes := self.grid.meshes) is None:
            stored = self._as_stored(values, np.nan)
            return plot_profiles(stored, names, self.grid.parts(), look)
        padded = np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan)
        halves = [padded[:, columns] for columns in self.vertex_columns]
        return plot_surfaces(halves, meshes.views, names, look)
