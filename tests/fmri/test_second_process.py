"""The process that helps the command to draw changes no result, and never outlives it."""

import functools
import os
import re
import shutil
import subprocess
import sys

import psutil
import pytest

from civa_jax._support import second_process
from tests.conftest import ROOT


def helpers():
    children = psutil.Process().children()
    return [each for each in children if second_process.__name__ in each.cmdline()]


def test_work_is_done_there_if_it_runs_and_else_here():
    assert second_process.submit(os.getpid)() == os.getpid()
    with second_process.started("json"):
        (helper,) = helpers()
        assert second_process.submit(os.getpid)() == helper.pid
        assert second_process.submit(os.getpid)() == os.getpid()
    assert not helpers()


def test_its_death_loses_nothing_and_its_errors_are_raised_here():
    with second_process.started("json"):
        helpers()[0].kill()
        assert second_process.submit(functools.partial(len, bytes(10**6)))() == 10**6
    with second_process.started("json"), pytest.raises(ValueError, match="invalid literal"):
        second_process.submit(functools.partial(int, "x"))()


def test_what_it_prints_is_no_answer():
    with second_process.started("this"):
        assert second_process.submit(os.getpid)() != os.getpid()


def test_it_ends_when_the_command_is_killed():
    code = (
        "from civa_jax._support.second_process import started\n"
        "with started('json'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as command:
        command.stdout.readline()
        (helper,) = psutil.Process(command.pid).children()
        command.kill()
    psutil.wait_procs([helper], timeout=5)
    assert not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE


@pytest.mark.example
def test_the_command_draws_the_same_report_with_it(clean, tmp_path):
    folder = shutil.copytree(clean.folder, tmp_path / "out")
    subprocess.run([sys.executable, "-m", "civa_jax", "report", folder], check=True, cwd=ROOT)
    alone, helped = (
        re.findall("<img .*>", (each / "report.html").read_text(encoding="utf-8"))
        for each in (clean.folder, folder)
    )
    assert len(alone) > 5
    assert alone == helped
