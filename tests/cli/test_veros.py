"""A real third-party model restarts from the members that xbred writes."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.samples import ROOT

SPIN_UP, CYCLES, DAYS, MEMBERS, DELTA = 18, 3, 3, 2, 0.01
DAY = 86400


def read(path):
    with h5py.File(path) as file:
        return {name: values[()] for name, values in file["core"].items()}


def rms(values):
    return np.sqrt(np.mean(values**2))


def breed(cycles):
    """Run the example in the present folder, up to so many cycles."""
    settings = {"SPIN_UP": str(SPIN_UP), "DAYS": str(DAYS), "MEMBERS": str(MEMBERS)}
    settings["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", ROOT / "examples/veros/run.sh", ".", str(cycles)]
    subprocess.run(command, check=True, env=os.environ | settings)


def forecast(source, days):
    """The state that Veros reaches from this file, without xbred."""
    Path("forecast.h5").unlink(missing_ok=True)
    command = [sys.executable, "forecast.py", source, "forecast.h5", str(days * DAY)]
    subprocess.run(command, check=True)
    return read("forecast.h5")


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("veros"), reason="needs `pip install veros`")
def test_veros_restarts_from_the_members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    breed(CYCLES - 1)
    shutil.copytree("bred/latest", "before")
    breed(CYCLES)
    assert Path("bred/growth.png").stat().st_size
    sea = xr.load_dataset("grid.nc").maskT.values == 1
    assert not sea.all()
    history = xr.load_dataset("bred/history.nc")
    assert list(history.time) == [(SPIN_UP + (MEMBERS + n) * DAYS) * DAY for n in range(CYCLES + 1)]

    # The control was run in legs, and has the bits of a run in one piece.
    control, in_one_piece = read("bred/latest/control.nc"), forecast("start.h5", CYCLES * DAYS)
    for name in control:
        assert control[name].tobytes() == in_one_piece[name].tobytes(), name

    for member in range(MEMBERS):
        name_of_file = f"member_{member:03}.nc"
        start = read(f"bred/latest/{name_of_file}")
        vector = {name: start[name] - control[name] for name in control}
        assert not any(vector[name] for name in ("time", "tau", "taum1", "taup1"))
        assert_allclose(rms(vector["temp"][sea]), DELTA, rtol=1e-9)
        for name in ("temp", "u", "v"):
            assert start[name][~sea].tobytes() == control[name][~sea].tobytes()
            # The cyclic halo still repeats the interior.
            assert np.array_equal(start[name][:2], start[name][-4:-2])
            assert np.array_equal(start[name][-2:], start[name][2:4])

        # The last cycle is made again by hand: one factor rescales every field.
        end = forecast(f"before/{name_of_file}", DAYS)
        grown = {name: end[name] - control[name] for name in control}
        growth = rms(grown["temp"][sea]) / DELTA
        assert 0.1 < growth < 10
        assert_allclose(np.exp(history.log_growth.diff("time")[-1, member]), growth, rtol=1e-9)
        for name in ("temp", "u", "v", "w", "psi", "rho", "dtemp", "du", "tke"):
            largest = abs(vector[name]).max()
            assert largest > 0
            assert_allclose(vector[name], grown[name] / growth, atol=1e-6 * largest)
