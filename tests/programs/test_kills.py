"""After a real SIGKILL the work resumes, with the same bits and no finished run made twice."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
import xarray as xr

from tests.programs.cases import Case, is_alive, wait_until
from tests.programs.victim import kill, work

slow = pytest.mark.slow
OUT = "killed-folder"


@pytest.fixture
def case(tmp_path, monkeypatch):
    return Case(tmp_path, monkeypatch)


@contextmanager
def victim(name, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])} | variables
    command = [sys.executable, "-m", "tests.programs.victim", name, OUT, *map(str, arguments)]
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(name, out):
    """Do the work to its end, and return all that it gives."""
    if name != "command":
        return [work(name, out)]
    work(name, out)
    assert not [path for path in Path(out).rglob("*") if path.suffix == ".partial"]
    paths = [Path(out, "history.nc"), *sorted(Path(out, "latest").glob("*.nc"))]
    return [xr.load_dataset(path) for path in paths]


def text_of(path):
    return path.read_text() if path.exists() else ""


def assert_same(actual, expected):
    for one, other in zip(actual, expected, strict=True):
        xr.testing.assert_equal(one, other)


@pytest.mark.parametrize(
    ("name", "how"),
    [
        pytest.param(name, how, marks=[] if (name, how) == ("command", "alone") else slow)
        for name in ("command", "breed", "forecast", "assimilate", "hindcast")
        for how in ("alone", "all", "ctrl-c")
    ],
)
def test_a_kill_while_the_program_runs(case, name, how):
    with victim(name, L96_FAULT="hang:4") as process:
        wait_until(lambda: case.calls("hang") or process.poll() is not None)
        if how == "ctrl-c":
            os.killpg(process.pid, signal.SIGINT)
        else:
            kill(psutil.Process(process.pid), with_children=how == "all")
        process.wait(60)
    wait_until(lambda: not is_alive(case.calls("hang")[0].pid), 30)
    resumed = finish(name, OUT)
    assert not case.repeated()
    assert_same(resumed, finish(name, "whole"))


@slow
@pytest.mark.parametrize(("who", "first"), [("alone", 1), ("all", 3)])
@pytest.mark.parametrize(
    ("name", "stride"),
    [("command", 11), ("forecast", 7), ("breed", 11), ("assimilate", 7), ("hindcast", 23)],
)
def test_a_kill_at_each_stage(case, name, stride, who, first):
    """The kills come before every so many changes to the disk, and so meet each kind of them."""
    expected = finish(name, "whole")
    with victim(name, first, stride, who) as process:
        assert process.wait(900) == 0
    folders = [path for path in Path().glob(f"{OUT}-*") if path.is_dir()]
    assert len(folders) > 3
    for folder in folders:
        is_cut_off = any(
            (run / "log.txt").exists() and '"exited"' not in text_of(run / "status.json")
            for run in folder.glob("runs/*")
        )
        Path("calls.log").write_text(text_of(Path(f"{folder}.log")))
        assert_same(finish(name, folder.name), expected)
        # Only a program that ends in the very moment of the kill can miss its record.
        assert len(case.repeated()) <= is_cut_off, folder
