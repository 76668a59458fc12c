"""The commands on a model's files, against a few lines of netCDF4. Each side is a new process."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from .timing import duration, race, table

WRF = Path(__file__).parents[3] / "shared/data/restarts/wrf"
WRF_STATE = "U_1 U_2 V_1 V_2 W_1 W_2 PH_1 PH_2 T THM_1 THM_2 MU_1 MU_2"

# Its arguments are the variables, the folder for the members, the control and the forecasts.
PLAIN = """
import shutil, sys, netCDF4, numpy as np
names, out, control, *forecasts = sys.argv[1:]
def read(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: file[name][:] for name in names.split()}
base = read(control)
for number, path in enumerate(forecasts):
    change = {name: values - base[name] for name, values in read(path).items()}
    factor = 0.5 / np.sqrt(sum(np.vdot(values, values) for values in change.values()))
    with netCDF4.Dataset(shutil.copyfile(control, f"{out}/member_{number}.nc"), "r+") as file:
        for name in change:
            file[name][:] = base[name] + factor * change[name]
"""
READ_AND_COPY = """
import shutil, sys, netCDF4
out, analysis, *forecasts = sys.argv[1:]
for path in forecasts:
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        for variable in file.variables.values():
            variable[:]
for number in range(len(forecasts) - 1):
    shutil.copyfile(analysis, f"{out}/member_{number}.nc")
"""
# A process reports its peak memory in kilobytes as it ends.
XBRED = """
import sys
from xbred._cli import main
assert main(sys.argv[1:]) == 0
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
# This model costs next to nothing: it links the forecast that is ready for its start.
STAND_IN = """#!/bin/sh
here=$(dirname "$0")
echo >> "$here/$3.count"
ln "$here/$3_$(wc -l < "$here/$3.count").nc" "$2"
"""


def run(code, *arguments):
    # An installed package has its bytecode.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, env=environment).stdout


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "plain").mkdir()
        yield Path(folder)


def cycle(control, forecasts, out, *flags):
    files = "--analysis", control, "--control", control, "--forecasts", *forecasts
    return run(XBRED, "cycle", *files, "--delta", 0.5, "--out", out, "--overwrite", *flags)


def wrf_forecasts(folder, count):
    return [shutil.copyfile(WRF / f"forecast_{n % 2}.nc", folder / f"{n}.nc") for n in range(count)]


def row(case, ours, rival, theirs):
    return case, duration(ours), f"{rival}, {duration(theirs)}", f"{ours / theirs:.2g}"


def restamped(source, target, day):
    with netCDF4.Dataset(shutil.copyfile(source, target), "r+") as file:
        file["Times"][0] = np.array(list(f"0001-02-{day:02}_00:00:00"), "S1")
        file["XTIME"][0] = 1440 * (30 + day)
    return target


def one_cycle_of_breed(folder, members, cycles=3):
    """The time of a cycle: that of a call which resumes for several, less one that has none."""
    script = folder / "model.sh"
    script.write_text(STAND_IN)
    script.chmod(0o755)
    analyses = [
        restamped(WRF / "control.nc", folder / f"an_{d}.nc", d) for d in range(1, cycles + 2)
    ]
    for day in range(2, cycles + 2):
        for number, source in enumerate([WRF / "control.nc", *members], 1):
            restamped(source, folder / f"0001-02-{day:02}T00:00:00_{number}.nc", day)
    flags = "breed", "--analyses", *analyses, "--members", len(members), "--seed", 0
    flags += "--run", f"{script} {{input}} {{output}} {{end}}", "--out", folder / "bred"
    flags += "--norm", "dry-energy", "--delta", 0.5
    seconds = []
    for count in (0, 0, cycles):
        began = time.perf_counter()
        run(XBRED, *flags, "--cycles", count)
        seconds.append(time.perf_counter() - began)
    return (seconds[2] - seconds[1]) / cycles


def restarts():
    if not WRF.is_dir():
        print("The WRF restarts are not in ../shared/data.")
        return
    control = WRF / "control.nc"
    with scratch() as folder:
        members = wrf_forecasts(folder, 10)
        ours, plain, inspect, opening = race(
            lambda: cycle(control, members, folder / "out", "--norm", "dry-energy"),
            lambda: run(PLAIN, WRF_STATE, folder / "plain", control, *members),
            lambda: run(XBRED, "inspect", control),
            lambda: run("import sys, xarray; xarray.open_dataset(sys.argv[1])", control),
            rounds=3,
        )
        rows = [
            row("`xbred cycle`, ten WRF restarts", ours, "netCDF4", plain),
            row(
                "A cycle of `xbred breed` on them",
                one_cycle_of_breed(folder, members),
                "netCDF4",
                plain,
            ),
            row("`xbred inspect`", inspect, "`xr.open_dataset`", opening),
        ]
    table(["Case", "xbred", "Other", "Ratio"], rows)


def states(folder, count, names, shape):
    """A control and its forecasts, in float32."""
    values = np.random.default_rng(0).standard_normal((1, *shape), "f4")
    coords = {"time": [0.0], "level": range(shape[0]), "lat": np.linspace(90, -90, shape[1])}
    coords["lon"] = np.linspace(0, 360, shape[2], endpoint=False)
    paths = [folder / f"state_{number}.nc" for number in range(count + 1)]
    for number, path in enumerate(paths):
        fields = {
            name: (list(coords), np.roll(values, len(names) * number + n))
            for n, name in enumerate(names)
        }
        xr.Dataset(fields, coords).to_netcdf(path)
    return paths


def large_files(levels=24):
    with scratch() as folder:
        control, *members = states(folder, 20, "uvtq", (levels, 721, 1440))
        seconds = []
        for task in (
            lambda: run(READ_AND_COPY, folder / "plain", control, control, *members),
            lambda: cycle(control, members, folder / "out", "--norm", "rms", "--weights", "area"),
        ):
            os.sync()  # Neither side waits for the writing of the one before.
            began = time.perf_counter()
            printed = task()
            seconds.append(time.perf_counter() - began)
        case = f"`xbred cycle`, 20 members of {control.stat().st_size / 1e6:.0f} MB"
    peak = f"{int(printed.split()[-1]) * 1024 / 1e9:.2f} GB"
    rows = [(*row(case, seconds[1], "reading and copying", seconds[0]), peak)]
    table(["Case", "xbred", "Other", "Ratio", "Peak memory"], rows)


def tenfold_files():
    def timed(members, variables):
        with scratch() as folder:
            names = [f"v{number}" for number in range(variables)]
            control, *forecasts = states(folder, members, names, (10, 91, 180))
            began = time.perf_counter()
            cycle(control, forecasts, folder / "out")
            return time.perf_counter() - began

    def growth(case, count):
        base, larger = timed(count, count), (timed(10 * count, count), timed(count, 10 * count))
        return case, duration(base), *(f"{duration(t)}, {t / base:.1f} times" for t in larger)

    rows = growth("4 members of 4 variables", 4), growth("10 members of 10 variables", 10)
    table(["`xbred cycle`", "Time", "10 × members", "10 × variables"], rows)
