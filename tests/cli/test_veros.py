"""A real third-party model restarts from the members that xbred writes."""

import importlib.util
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.samples import ROOT

SPIN_UP, CYCLES, DAYS, MEMBERS, DELTA = 20, 10, 2, 2, 0.01
MASKS = {"temp": "maskT", "u": "maskU", "v": "maskV"}


def read(path):
    with h5py.File(path) as file:
        return {name: values[()] for name, values in file["core"].items()}


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("veros"), reason="needs `pip install veros`")
def test_veros_restarts_from_the_members_for_ten_cycles(tmp_path):
    folder = tmp_path / "work"
    options = f"--spin-up {SPIN_UP} --cycles {CYCLES} --days {DAYS} --members {MEMBERS}".split()
    command = [sys.executable, ROOT / "examples/veros/breed.py", folder, *options]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (folder / "veros.png").stat().st_size
    grid = xr.load_dataset(folder / "grid.nc")
    sea = {name: grid[mask].values == 1 for name, mask in MASKS.items()}
    assert not any(mask.all() for mask in sea.values())

    for cycle in range(CYCLES + 1):
        control = read(folder / f"forecast_{cycle}/control.h5")
        assert control["time"] == (SPIN_UP + cycle * DAYS) * 86400
        for member in range(MEMBERS):
            start = read(folder / f"start_{cycle}/member_{member:03}.nc")
            vector = {name: start[name] - control[name] for name in control}
            assert not any(vector[name] for name in ("time", "tau", "taum1", "taup1"))
            for name, wet in sea.items():
                assert start[name][~wet].tobytes() == control[name][~wet].tobytes()
            if cycle == 0:
                noisy = grid.cold.values == 1
                assert_allclose(rms(vector["temp"][noisy]), DELTA, rtol=1e-9)
                assert not vector["temp"][~noisy].any()
                continue
            assert_allclose(rms(vector["temp"][sea["temp"]]), DELTA, rtol=1e-9)

            forecast = read(folder / f"forecast_{cycle}/member_{member:03}.h5")
            assert forecast["time"] == control["time"]
            grown = {name: forecast[name] - control[name] for name in control}
            growth = rms(grown["temp"][sea["temp"]]) / DELTA
            assert 0.1 < growth < 10
            for name in (*MASKS, "psi", "w", "rho"):
                largest = abs(vector[name]).max()
                assert largest > 0
                assert_allclose(vector[name], grown[name] / growth, atol=1e-6 * largest)
            for name in MASKS:  # the cyclic halo still repeats the interior
                assert np.array_equal(start[name][:2], start[name][-4:-2])
                assert np.array_equal(start[name][-2:], start[name][2:4])

            # The forecast remembers this very member, so Veros has read its file.
            earlier = read(folder / f"start_{cycle - 1}/member_{member:03}.nc")["temp"]
            earlier -= read(folder / f"forecast_{cycle - 1}/control.h5")["temp"]
            assert np.corrcoef(earlier.sum(-1).ravel(), grown["temp"].sum(-1).ravel())[0, 1] > 0.5

    repeated = read(folder / "unperturbed.h5")
    assert all(repeated[name].tobytes() == control[name].tobytes() for name in control)
