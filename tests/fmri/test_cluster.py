"""A real Dask scheduler and two worker processes, all on 127.0.0.1."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import distributed
import pytest

from civa_jax import InputError, fmri
from civa_jax.cli.main import main
from civa_jax.fmri import cluster
from tests.conftest import ROOT
from tests.fmri.cohort import image, results_in

HERE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# The first worker to write a scan's maps is killed when half of the file is there.
MORTAL = """
import os, signal
from civa_jax.fmri.spaces.volume import Volume
def dying(space, path, *arguments, save=Volume.save):
    save(space, path, *arguments)
    try:
        os.rename({poison!r}, {poison!r} + ".taken")
    except FileNotFoundError:
        return
    path = path.with_name(path.name + ".nii.gz")
    os.truncate(path, path.stat().st_size // 2)
    os.kill(os.getpid(), signal.SIGKILL)
Volume.save = dying
"""


@contextlib.contextmanager
def started(folder, n_workers):
    def start(module, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{module}", *HERE, *map(str, arguments)]
        environment = os.environ | {
            "PYTHONPATH": str(ROOT),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }
        return subprocess.Popen(command, cwd=folder, env=environment)

    (folder / "mortal.py").write_text(MORTAL.format(poison=str(folder / "poison")))
    found = ["--scheduler-file", folder / "scheduler.json"]
    processes = [start("dask_scheduler", "--port", 0, *found)]
    try:
        worker = ["--no-nanny", "--nthreads", 1, "--preload", folder / "mortal.py", *found]
        processes += [start("dask_worker", *worker) for _ in range(n_workers)]
        with distributed.Client(scheduler_file=str(found[1]), set_as_default=False) as client:
            if n_workers:
                client.wait_for_workers(n_workers, timeout=120)
        yield json.loads(found[1].read_text())["address"], processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.example
def test_a_cluster_that_loses_a_worker_gives_the_threads_result(
    cohort, tmp_path, monkeypatch, no_figures
):
    (home := tmp_path / "cluster").mkdir()
    monkeypatch.chdir(tmp_path)  # the workers are elsewhere, so relative paths must be completed
    scans = [os.path.relpath(path) for path in cohort.scans]
    test = {"participants": cohort.participants, "group": "group"}

    def both(name, **running):
        fmri.fit_study(out=name, cache=f"{name}-cache", **cohort.options(scans=scans, **running))
        fmri.report_study(name, **test, **running)
        fmri.apply_study(name, scans, f"{name}-new", cache=False, **test, **running)
        fmri.fit_study(out=f"{name}-low", cache=False, **cohort.options(rank="auto", **running))
        fmri.apply_study(f"{name}-low", scans[:2], f"{name}-solved", refine=False, **running)
        fmri.fit_study(
            out=f"{name}-guided", cache=False, **cohort.options(preset="guided", **running)
        )
        fmri.apply_study(f"{name}-guided", scans[:2], f"{name}-joined", **running)
        ends = "", "-new", "-low", "-solved", "-guided", "-joined"
        return {
            (end, file): digest
            for end in ends
            for file, digest in results_in(tmp_path / f"{name}{end}").items()
        }

    with started(home, 2) as (address, (_, *workers)):
        (home / "poison").touch()
        there, here = both("there", scheduler=address), both("here")
        assert not sorted(there.items() ^ here.items())
        assert sorted(str(worker.poll()) for worker in workers) == ["-9", "None"]
        flat = image(0 * cohort.values[0])
        with pytest.raises(InputError, match="has no voxel that is finite and varies"):
            fmri.apply_study("here", [flat], "refused", scheduler=address)
    assert not [*tmp_path.glob("*/.civa-staging*"), *tmp_path.rglob("probe-*")]


@pytest.mark.example
def test_a_lost_scheduler_is_an_error_and_not_a_hang(cohort, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cluster, "_CONNECTING_SECONDS", 2)
    counted = cluster.Cluster._n_threads

    def killing(self):
        count = counted(self)
        scheduler.kill()
        time.sleep(0.2)
        return count

    monkeypatch.setattr(cluster.Cluster, "_n_threads", killing)
    with started(tmp_path, 0) as (address, (scheduler,)):
        assert main(cohort.arguments(tmp_path / "out", "--scheduler", address)) == 1
    said = capsys.readouterr().err
    assert "has no workers yet" in said
    assert f"The scheduler at {address} dropped the job" in said


def test_an_address_with_no_scheduler_is_refused(fit, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECTING_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"):
            fit(scheduler=address)


def test_a_worker_that_cannot_see_the_files_says_so(tmp_path):
    with pytest.raises(InputError, match="cannot read .*absent.*shared file system"):
        cluster._on_worker(cluster.civa_jax.__version__, (tmp_path / "absent", "", ()), b"")
