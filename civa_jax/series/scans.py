"""How the pipeline meets scans. Arrays and files are two ways to supply these."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from civa_jax._support.threads import cached_without_lock
from civa_jax.series.guided_reduction import (
    GuidedReduction,
    Leads,
    project_on_halves,
    reduce_guided,
)
from civa_jax.series.pca import Reduction, Remedies, reduce_scan
from civa_jax.series.scaling import Scaled

Summarise = Callable[[Scaled], list[np.ndarray]]
# For one dimension of space, two indices into the voxels that pair each with the next.
Neighbours = tuple[np.ndarray | slice, np.ndarray | slice]


class ScanInfo(Protocol):
    """What is known of a scan before its values are read. It is small, and pickles."""

    @property
    def person(self) -> str:
        """Whose it is."""

    @property
    def n_volumes(self) -> int:
        """Its length, with the censored volumes."""

    @property
    def largest_rank(self) -> int:
        """The dimensions in time that centring and denoising leave."""

    def describe(self) -> str:
        """Name it, for a message."""


class OpenScan(abc.ABC):
    """One scan during one task. Its values are read only if they are needed, and then once."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """How messages refer to it."""

    @abc.abstractmethod
    def read(self) -> Scaled:
        """Read, centre, denoise and scale the values."""

    @abc.abstractmethod
    def remember(self, kind: str, compute: Summarise, *parameters: object) -> list[np.ndarray]:
        """Return ``compute(scaled)``, or what an earlier task kept of this kind and parameters."""

    @abc.abstractmethod
    def release(self, read_again: bool) -> None:
        """End a task. Unless a later one will read the values, any copy of them may go."""

    @cached_without_lock
    def scaled(self) -> Scaled:
        """What `read` gives."""
        return self.read()

    def reduction(self, size: int, leads: Leads | None = None) -> Reduction:
        """Return so many principal components, or with ``leads``, guided ones."""
        if leads is None:
            return Reduction(*self.remember("reduced", lambda x: [*reduce_scan(x, size)], size))
        return self.guided_reduction(size, leads).reduction

    def guided_reduction(self, size: int, leads: Leads) -> GuidedReduction:
        """Return so many guided components, and all else that guided maps need of the scan."""
        arrays = self.remember(
            "guided", lambda x: [*reduce_guided(x, leads, size)], size, leads.key
        )
        return GuidedReduction(*arrays)

    def guided_halves(self, leads: Leads) -> list[np.ndarray]:
        """Return what `project_on_halves` gives."""
        return self.remember(
            "guided-halves", lambda x: project_on_halves(x, leads.references), leads.key
        )


class ScanInMemory(OpenScan):
    """A scan whose values a function gives, and of which a dictionary keeps what is remembered."""

    def __init__(
        self,
        name: str,
        read: Callable[[], Scaled],
        kept: dict[tuple[object, ...], list[np.ndarray]] | None = None,
    ) -> None:
        self._name, self._read, self._kept = name, read, {} if kept is None else kept

    @property
    def name(self) -> str:
        """How messages refer to it."""
        return self._name

    def read(self) -> Scaled:
        """Call the function."""
        return self._read()

    def remember(self, kind: str, compute: Summarise, *parameters: object) -> list[np.ndarray]:
        """Look in the dictionary first."""
        if (key := (self._name, kind, *parameters)) not in self._kept:
            self._kept[key] = compute(self.scaled)
        return self._kept[key]

    def release(self, read_again: bool) -> None:
        """Do nothing, since no copy was made."""


Open = Callable[[ScanInfo], OpenScan]
Info = TypeVar("Info", bound=ScanInfo)
Opened = TypeVar("Opened", bound=OpenScan)


@dataclasses.dataclass(frozen=True, eq=False)
class Scans(Generic[Info, Opened]):
    """A cohort's scans, all on the same voxels.

    Attributes:
        infos: One for each scan.
        open: Opens one of them. For a cluster, it must pickle.
        n_voxels: V.
        neighbours: Gives the voxels that lie side by side, which show how smooth the maps are.
        remedies: How errors word their advice, for flags or for arguments.
        precision: The dtype of their scaled values.
    """

    infos: Sequence[Info]
    open: Callable[[Info], Opened]
    n_voxels: int
    neighbours: Callable[[], Sequence[Neighbours]]
    remedies: Remedies
    precision: str = "float64"

    @property
    def names(self) -> list[str]:
        """How messages refer to each scan."""
        return [info.describe() for info in self.infos]

    def only(self, places: Sequence[int]) -> Self:
        """Return some of them."""
        return dataclasses.replace(self, infos=[self.infos[place] for place in places])


@dataclasses.dataclass(frozen=True, eq=False)
class ReducedScans(Generic[Info, Opened]):
    """Every scan's (N, V) components, which are made when they are first asked for.

    Attributes:
        leads: For each scan, if the reduction is guided.
        ridge: (K, N, N), once guided components have been made; see `fitting.data.ridge`.
    """

    scans: Scans[Info, Opened]
    n_components: int
    leads: Sequence[Leads] | None = None
    ridge: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.scans.infos)

    def __getitem__(self, index: int) -> np.ndarray:
        return self._reduction(index).components

    @property
    def sizes(self) -> tuple[int, int, int]:
        """(K, N, V)."""
        return len(self), self.n_components, self.scans.n_voxels

    def leads_of(self, index: int) -> Leads | None:
        """Return what a scan's reduction follows; None for PCA."""
        return self.leads[index] if self.leads else None

    def dewhitening(self, index: int) -> np.ndarray:
        """Return the (volumes, N) matrix that makes a scan's volumes from its components."""
        return self._reduction(index).dewhitening

    def _reduction(self, index: int) -> Reduction:
        scan = self.scans.open(self.scans.infos[index])
        return scan.reduction(self.n_components, self.leads_of(index))
