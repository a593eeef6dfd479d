"""A Dask cluster as the executor. It shares our file system, and Dask does all the scheduling."""

import concurrent.futures
import contextlib
import functools
import hashlib
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import civa_jax
from civa_jax._support.cache import ArrayCache
from civa_jax._support.devices import share_gpu
from civa_jax._support.notes import Notes
from civa_jax._support.threads import Item, Value, in_order, one_blas_thread
from civa_jax.errors import ClusterError, InputError

_CONNECTING_SECONDS = 15
_RESUME = "Then run the same command to go on."
_loading = threading.Lock()


@functools.lru_cache(maxsize=1)
def _task_in(path: Path, checksum: str, probes: tuple[Path, ...]) -> Callable[[Any], Any]:
    try:
        content, *_ = (each.read_bytes() for each in (path, *probes))
    except OSError as error:
        raise InputError(
            f"A worker cannot read {error.filename} ({error.strerror}). The workers must see "
            "the scans, --out and --cache under the same paths, and as the same user. Put them on "
            "a shared file system."
        ) from error
    if hashlib.sha256(content).hexdigest() != checksum:
        raise InputError(f"{path} was changed while the job ran. Run the command again.")
    return pickle.loads(content)


def _on_worker(version: str, place: tuple[Path, str, tuple[Path, ...]], item: bytes) -> Any:
    """Do one item. It comes as bytes, so that Dask neither opens nor searches it."""
    if version != civa_jax.__version__:
        raise InputError(
            f"A worker has civa-jax {civa_jax.__version__}, and this command is {version}. Start "
            "the workers from the same environment."
        )
    share_gpu()
    with _loading:
        task = _task_in(*place)
    with one_blas_thread():
        return pickle.dumps(task(pickle.loads(item)), pickle.HIGHEST_PROTOCOL)


class Cluster:
    """A connected client.

    Each task's large parts go once through ``folder``. The workers must see the ``cache`` too.
    """

    def __init__(self, client: Any, address: str, folder: Path, cache: ArrayCache | None) -> None:
        self._client, self._address, self._folder, self._cache = client, address, folder, cache

    def _lost(self, cause: object) -> ClusterError:
        return ClusterError(
            f"The scheduler at {self._address} dropped the job ({cause}). Check that it is "
            f"running, and that it has civa-jax installed. {_RESUME}"
        )

    def _n_threads(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from error

    @contextlib.contextmanager
    def mapped(
        self, task: Callable[[Item], Value], items: Iterable[Item], most_pending: int
    ) -> Iterator[Iterator[Value]]:
        """Yield the task's results in the order of the items."""
        from distributed import KilledWorker

        content = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        checksum = hashlib.sha256(content).hexdigest()
        path = self._folder / f"task-{checksum[:16]}"
        path.write_bytes(content)
        probes: tuple[Path, ...] = ()
        if self._cache is not None:
            self._cache.put(key := f"probe-{uuid.uuid4().hex}", [])
            probes = (self._cache.path(key),)

        def submit(item: Item) -> concurrent.futures.Future[bytes]:
            sent = civa_jax.__version__, (path, checksum, probes), pickle.dumps(item)
            # The futures of `get_executor` never end if fetching their result fails. These raise.
            return self._client.submit(_on_worker, *sent, pure=False)

        def ahead() -> int:
            # Workers come and go, and a cluster that adapts grows only while tasks are waiting.
            return min(2 * self._n_threads() + 2, most_pending)

        try:
            with in_order(submit, items, ahead) as results:
                yield map(pickle.loads, results)
        except KilledWorker as error:
            raise ClusterError(
                f"One scan has ended several workers of {self._address}, most likely for lack of "
                f"memory. Give each thread of a worker what --dry-run shows for a scan. {_RESUME}"
            ) from error
        except concurrent.futures.CancelledError as error:
            raise self._lost(str(error) or "it was cancelled") from error
        except ModuleNotFoundError as error:
            raise ClusterError(
                f"The cluster at {self._address} lacks a package ({error}). Start its scheduler "
                f"and workers from an environment with civa-jax. {_RESUME}"
            ) from error
        finally:
            for each in (path, *probes):
                each.unlink(missing_ok=True)


@contextlib.contextmanager
def connected(
    address: str | None, folder: Path, cache: ArrayCache | None, notes: Notes
) -> Iterator[Cluster | None]:
    """Yield the cluster of a scheduler, or None if there is no address."""
    if address is None:
        yield None
        return
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check --scheduler, which reads "
            "like tcp://host:8786, and that the scheduler is running."
        ) from error
    with contextlib.closing(client):
        if not client.nthreads():
            notes.warn(f"The scheduler at {address} has no workers yet. The job waits for one.")
        yield Cluster(client, address, folder, cache)
