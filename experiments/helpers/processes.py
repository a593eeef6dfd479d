"""Two processes joined through ``jax.distributed`` on 127.0.0.1, which never outlive their call."""

import multiprocessing
import os
import socket
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from typing import Any

import jax

from civa_jax._support.devices import share_gpu

_PATIENCE_SECONDS = 900


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(
    answer: Connection, address: str, rank: int, function: Callable[..., Any], *arguments: Any
) -> None:
    watcher = threading.Thread(target=_end_with_parent, daemon=True)
    watcher.start()
    # One device a process, whatever the parent asked for.
    flags = os.environ.get("XLA_FLAGS", "").split()
    os.environ["XLA_FLAGS"] = " ".join(flag for flag in flags if "device_count" not in flag)
    share_gpu()
    try:
        # Without a bind address the coordinator would listen on every interface.
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        answer.send((function(*arguments), None))
    except Exception:
        answer.send((None, traceback.format_exc()))
    watcher.join()  # the other process may still need this one


def _collect(ranks: dict[Any, int], patience: float) -> list[Any]:
    """Return the answers in order of rank, or raise at the first sign that one will not come."""
    values, deadline = {}, time.monotonic() + patience
    while waiting := [pipe for pipe, rank in ranks.items() if rank not in values]:
        if not (ready := wait(waiting, deadline - time.monotonic())):
            raise TimeoutError(f"The two processes did not answer in {patience:g} s.")
        pipe: Any = ready[0]
        try:
            values[ranks[pipe]], failure = pipe.recv()
        except EOFError:
            failure = "It ended without an answer."
        if failure is not None:
            raise RuntimeError(f"Process {ranks[pipe]} failed. {failure}")
    return [values[rank] for rank in sorted(values)]


def in_two_processes(
    function: Callable[..., Any], *arguments: Any, patience: float = _PATIENCE_SECONDS
) -> list[Any]:
    """Call a function in both processes, and return their two values."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    context = multiprocessing.get_context("spawn")
    workers, ranks = [], {}
    try:
        for rank in (0, 1):
            pipe, answer = context.Pipe(duplex=False)
            ranks[pipe] = rank
            with answer:
                worker = context.Process(
                    target=_work, args=(answer, address, rank, function, *arguments)
                )
                worker.start()
            workers.append(worker)
        return _collect(ranks, patience)
    finally:
        # A process that has joined catches SIGTERM, as notice of pre-emption, and lives on.
        for worker in workers:
            worker.kill()
        for worker in workers:
            worker.join()
        for pipe in ranks:
            pipe.close()
