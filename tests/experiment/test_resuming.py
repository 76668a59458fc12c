"""A run folder never gives the scores of another experiment."""

import functools
import logging
import os
import shutil
import threading
from types import ModuleType

import numpy as np
import pytest
import xarray as xr

import xbred
from tests.experiment.small import experiment
from tests.experiment.with_lambdas import experiment_with_lambdas
from tests.samples import ROOT, python
from xbred.experiment import Observing, open_run

RELEASED = ROOT / "tests/product/stored/format-1/run-with-lambdas"
SETTINGS = {"gain": 1.0}
SMALL = {"forecasts": 1, "spinup": 0.5, "schemes": ["BV"]}


def pieces(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("pieces/*")}


def late(states, gain):
    """Differs only after the cycles that a trial runs."""
    return states * xr.where(states.time > 0.9, gain, 1.0)


class Gain:
    def __init__(self, gain, extra=None):
        self.gain, self.extra = gain, extra

    def __call__(self, states):
        return late(states, self.gain)

    def __repr__(self):
        return "Gain()"


def by_global(gain):
    SETTINGS["gain"] = gain
    return lambda states: late(states, SETTINGS["gain"])


OPERATORS = {
    "closure": lambda gain: lambda states: late(states, gain),
    "default": lambda gain: lambda states, gain=gain: late(states, gain),
    "array": lambda gain: functools.partial(late, gain=np.float64(gain)),
    "global": by_global,
    "object": Gain,
    "method": lambda gain: Gain(gain).__call__,
    "opaque": lambda gain: Gain(gain, threading.Lock()),
}


def observed_by(operator):
    return {"observing": Observing(error_std=1.0, every=0.05, members=5, operator=operator)}


def forced(gain):
    def rhs(t, y):
        return -y * (gain if t > 0.9 else 1)

    return {"model": xbred.models.from_rhs(rhs, xr.Dataset(dict.fromkeys("xyz", 1.0)), 0.05)}


def weighed(gain):
    weights = xr.DataArray([1.0, 2, 3, 4], {"sector": [0, 1, 2, 3] if gain == 1 else [3, 2, 1, 0]})
    model = xbred.models.Lorenz96(K=4)
    return {
        "model": model,
        "state": model.initial_state(rng=0),
        "norm": xbred.Norm(weights=weights),
    }


CHANGES = {name: lambda g, make=make: observed_by(make(g)) for name, make in OPERATORS.items()}
CHANGES |= {"model": forced, "labels of the weights": weighed}


@pytest.mark.parametrize("settings", CHANGES.values(), ids=CHANGES)
def test_what_changes_the_numbers_is_noticed(settings, tmp_path):
    first = experiment(folder=tmp_path, **SMALL, **settings(1.0))
    before = pieces(tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        experiment(folder=tmp_path, **SMALL, **settings(1.5))
    xr.testing.assert_identical(experiment(folder=tmp_path, **SMALL, **settings(1.0)), first)
    assert pieces(tmp_path) == before


def test_what_changes_no_number_is_no_obstacle(tmp_path):
    calls = []

    def counting(states):
        calls.append(1)
        return states

    first = experiment(folder=tmp_path, **SMALL, **observed_by(counting))
    xr.testing.assert_identical(
        experiment(folder=tmp_path, **SMALL, **observed_by(counting)), first
    )


@pytest.mark.slow
def test_a_new_process_resumes_without_computing_a_piece(tmp_path):
    code = "from tests.experiment.with_lambdas import *; experiment_with_lambdas(folder=%r)"
    python("-c", code % str(tmp_path), cwd=ROOT)
    logged = "import logging, sys; logging.basicConfig(stream=sys.stdout); "
    logged += "logging.getLogger('xbred').setLevel('DEBUG'); "
    assert not python("-c", logged + code % str(tmp_path), cwd=ROOT)


def test_a_folder_of_the_release_with_lambdas_resumes_untouched(tmp_path, caplog):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    stored, before = open_run(folder), pieces(folder)
    for change in ({"names": ["x", "z"]}, {"share": 0.5}):
        with pytest.raises(ValueError, match="'twin-0000' now gives other numbers"):
            experiment_with_lambdas(folder=folder, **change)
    with caplog.at_level(logging.INFO, "xbred"):
        xr.testing.assert_identical(experiment_with_lambdas(folder=folder), stored)
    assert not caplog.records
    assert pieces(folder) == before
    max(before).unlink()
    xr.testing.assert_allclose(experiment_with_lambdas(folder=folder), stored)
    assert pieces(folder)[min(before)] == before[min(before)]


def in_file(path, gain):
    np.save(path / "gain.npy", gain)
    return lambda states: late(states, np.load(path / "gain.npy"))


def in_environment(path, gain):
    os.environ["XBRED_TEST_GAIN"] = str(gain)
    return lambda states: late(states, float(os.getenv("XBRED_TEST_GAIN")))


def in_nested_module(path, gain):
    package, config = ModuleType("package"), ModuleType("package.config")
    package.config, config.gain = config, gain
    return lambda states: late(states, package.config.gain)


@pytest.mark.parametrize("operator", [in_file, in_environment, in_nested_module])
def test_a_parameter_outside_the_function_is_noticed(operator, tmp_path, monkeypatch):
    monkeypatch.setenv("XBRED_TEST_GAIN", "")  # so that it is removed afterwards

    def run(gain):
        return experiment(folder=tmp_path / "run", **SMALL, **observed_by(operator(tmp_path, gain)))

    first = run(1.0)
    with pytest.raises(ValueError, match="gives other numbers"):
        run(1.5)
    xr.testing.assert_identical(run(1.0), first)


def test_a_hindcast_notices_a_forcing_that_changed_in_one_piece_only(tmp_path):
    forcing = np.zeros(20)
    model = xbred.models.from_step(lambda states, start, span: states / 2 + forcing[round(start)])
    values = np.random.default_rng(0).normal(size=(20, 3))
    analyses = xr.Dataset({"y": (("time", "k"), values)}, {"time": np.arange(20.0)})
    run = functools.partial(
        xbred.experiment.hindcast,
        *(model, analyses),
        **{"schemes": ["BV"], "delta": [0.1], "lead": [1], "interval": 1, "spinup": 1},
        **{"vectors": 1, "piece": 6, "folder": tmp_path},
    )
    run()
    forcing[10] = 1
    with pytest.raises(ValueError, match="from each analysis now gives other numbers"):
        run()
