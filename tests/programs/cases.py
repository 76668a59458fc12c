"""A user's folder with the program of `lorenz96_program`, and the same model in NumPy."""

import shlex
import sys
import time
from collections import Counter, namedtuple
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import xbred

K, DT = 8, 0.05
ARGUMENTS = "{input} {output} {seconds} {start} {end}"
COMMAND = f"./forecast.py {ARGUMENTS}"
Call = namedtuple("Call", "input start end seconds pid")


def tendency(x, forcing=8):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def advance(x, steps=1, forcing=8):
    for _ in range(steps):
        first = tendency(x, forcing)
        second = tendency(x + DT / 2 * first, forcing)
        third = tendency(x + DT / 2 * second, forcing)
        x = x + DT / 6 * (first + 2 * second + 2 * third + tendency(x + DT * third, forcing))
    return x


def adams_bashforth(x, old, steps=1):
    for _ in range(steps):
        x, old = x + DT * (1.5 * tendency(x) - 0.5 * old), tendency(x)
    return x, old


START = advance(np.arange(K) / K, 200)


def restart(values=START, time=0.0, attrs=None, old=None):
    """The content of a restart, with the hidden fields of Adams-Bashforth if ``old`` is given."""
    data = xr.Dataset({"X": ("sector", values)})
    if time is not None:
        data = data.expand_dims(time=np.array([time]))
        data["time"].attrs = attrs or {}
    if old is not None:
        data = data.assign(old=("sector", old), steps=np.int32(0))
    return data


def write(path, *arguments, **options):
    restart(*arguments, **options).to_netcdf(path, format="NETCDF3_CLASSIC")


def state(values=START, time=0.0):
    """A state, or members if ``values`` has rows."""
    return xr.Dataset({"X": (("member", "sector")[-np.ndim(values) :], values)}, {"time": time})


def members(count=2, time=0.0):
    return state(START + 0.1 * np.random.default_rng(0).normal(size=(count, K)), time)


def analyses(count):
    """States one step apart, each pushed a little off the forecast from the one before."""
    values = [START]
    for number in range(1, count):
        values.append(advance(values[-1]) + 0.05 * np.sin(np.arange(K) + number))
    return xr.Dataset({"X": (("time", "sector"), values)}, {"time": np.arange(count) / 20})


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Case:
    """The present folder, with the program, its settings and the restart ``start.nc``."""

    def __init__(self, folder, monkeypatch):
        self.folder, self._monkeypatch = folder, monkeypatch
        folder.mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        monkeypatch.setenv("L96_CALLS", str(folder / "calls.log"))
        self.script = folder / "forecast.py"
        source = Path(__file__).with_name("lorenz96_program.py").read_text()
        self.script.write_text(f"#!{sys.executable} -IS\n{source}")
        self.script.chmod(0o755)
        self.configure()
        self.forget_calls()
        write("start.nc")

    def configure(self, forcing=8, unit=1):
        (self.folder / "settings.txt").write_text(f"{forcing} {unit}")

    def misbehave(self, fault="", *calls):
        """Make the calls of these numbers go wrong. They count from 1."""
        self._monkeypatch.setenv("L96_FAULT", f"{fault}:{','.join(map(str, calls))}")

    def meet(self, calls):
        """Let no call go on before so many have begun."""
        self._monkeypatch.setenv("L96_MEET", str(calls))

    def calls(self, event="begin"):
        lines = map(shlex.split, (self.folder / "calls.log").read_text().splitlines())
        return [Call(*words[1:]) for words in lines if words[:1] == [event]]

    def repeated(self):
        """The runs that have finished more than once."""
        counts = Counter(call[:-1] for call in self.calls("end"))
        return [run for run, count in counts.items() if count > 1]

    def forget_calls(self):
        (self.folder / "calls.log").write_text("")

    def model(self, command=COMMAND, files="start.nc", **options):
        return xbred.models.from_command(command, files=files, **options)

    def runs(self, folder="runs"):
        return sorted(path for path in (self.folder / folder).iterdir() if path.is_dir())
