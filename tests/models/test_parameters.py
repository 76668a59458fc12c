"""A result has the parameters of the call that asked for it, however late it is computed."""

import abc
import argparse
import functools
import pickle
import sys
import threading
import types
from dataclasses import dataclass

import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbred
from xbred.models import from_jax, from_rhs, from_step

STATE = xr.Dataset({"y": ("k", [1.0, 1.0])})
RATE = 1.0
RATES = (1.0, 2.0, 0.5)


def in_dict():
    values = {"rate": 0}
    return lambda: values["rate"], lambda rate: values.update(rate=rate)


def in_array():
    values = np.zeros(1)
    return lambda: values[0], values.fill


def in_series():
    values = pd.Series({"rate": 0.0})
    return lambda: values["rate"], functools.partial(values.__setitem__, "rate")


def in_cell():
    value = 0

    def change(rate):
        nonlocal value
        value = rate

    return lambda: value, change


def global_rate():
    return RATE


def in_global():
    return global_rate, lambda rate: globals().update(RATE=rate)


@dataclass
class Parameters:
    rate: float
    lock: object

    def get(self):
        return self.rate


def in_object():
    values = Parameters(0, threading.Lock())
    return values.get, functools.partial(setattr, values, "rate")


def in_class():
    class Base:
        rate = 0

        def get(self):
            return self.rate

    class Derived(Base):
        def get(self):
            return super().get()

    return Derived().get, functools.partial(setattr, Base, "rate")


def in_nested_module():
    package, config = types.ModuleType("package"), types.ModuleType("package.config")
    package.config, config.package, config.rate = config, package, 0
    return lambda: package.config.rate, functools.partial(setattr, config, "rate")


def behind_a_library_name():
    get, change = in_dict()
    return functools.wraps(np.mean)(lambda: get()), change


def in_arguments():
    values = argparse.Namespace(rate=0)
    return lambda: values.rate, functools.partial(setattr, values, "rate")


def in_abstract_class():
    get, change = in_dict()

    class Base(abc.ABC):
        @abc.abstractmethod
        def get(self): ...

    class Derived(Base):
        def get(self):
            return get()

    return Derived().get, change


def on_a_dict():
    values = type("Settings", (dict,), {})()
    return lambda: values.rate, functools.partial(setattr, values, "rate")


def rate_of(config):
    return config.rate


def in_passed_module():
    config = types.ModuleType("config")
    return lambda: rate_of(config), functools.partial(setattr, config, "rate")


def by_string():
    return lambda: globals()["RATE"], lambda rate: globals().update(RATE=rate)


PLACES = [
    *(in_dict, in_array, in_series, in_cell),
    *(in_global, in_object, in_class, in_nested_module),
]
MODELS = {
    "traced": lambda get: from_rhs(lambda t, y: -get() * y, STATE, 0.01),
    "plain": lambda get: from_rhs(lambda t, y: -get() * y, STATE, 0.01, compile=False),
    "step": lambda get: from_step(lambda states, start, span: states * np.exp(-get() * span)),
    "jax": lambda get: from_jax(lambda now: {"y": now["y"] * np.exp(-get())}, STATE, 1),
}


def sweep(make, place):
    get, change = place()
    model, runs = make(get), []
    for rate in RATES:
        change(rate)
        runs.append(STATE.chunk().bred.integrate(model, 1.0).y[0])
    return runs


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", MODELS)
def test_a_lazy_sweep_has_each_parameter(kind, place):
    runs = sweep(MODELS[kind], place)
    assert all(run.chunks is not None for run in runs)
    np.testing.assert_allclose(dask.compute(*runs), np.exp(-np.array(RATES)), rtol=1e-7)


@pytest.mark.parametrize("place", [in_dict, in_global, in_class])
def test_a_lazy_sweep_takes_its_parameters_to_other_processes(place):
    sent = [cloudpickle.dumps(run) for run in sweep(MODELS["step"], place)[:-1]]
    runs = [pickle.loads(run).compute() for run in sent]
    np.testing.assert_allclose(runs, np.exp(-np.array(RATES[:-1])))


@pytest.mark.parametrize(
    "place",
    [
        behind_a_library_name,
        in_arguments,
        in_abstract_class,
        on_a_dict,
        in_passed_module,
        by_string,
    ],
)
def test_a_lazy_sweep_has_parameters_that_are_read_indirectly(place):
    runs = sweep(MODELS["step"], place)
    np.testing.assert_allclose(dask.compute(*runs), np.exp(-np.array(RATES)))


def test_the_side_effects_of_one_lazy_run_are_no_change_for_another():
    durations = []
    model = from_step(lambda states, start, duration: durations.append(duration) or states)
    for run in [STATE.chunk().bred.integrate(model, duration) for duration in (1.0, 2.0)]:
        run.compute()
    assert durations == [1, 2]


def test_jax_follows_a_parameter_in_the_body_of_a_scan():
    jax = pytest.importorskip("jax")
    get, change = in_dict()

    def body(y, _):
        return y * get(), None

    model = from_jax(lambda now: {"y": jax.lax.scan(body, now["y"], length=1)[0]}, STATE, 1)
    for rate in RATES[:2]:
        change(rate)
        assert STATE.bred.integrate(model, 1).y[0] == rate


@pytest.mark.parametrize("argument", ["delta", "weights"])
def test_a_lazy_rescaling_keeps_a_map_that_is_changed_in_place(argument):
    vectors = STATE.expand_dims(member=2).chunk()
    if argument == "delta":
        given = xr.DataArray([1.0, 2.0], dims="member")
        result = vectors.bred.rescale(given)
    else:
        given = xr.DataArray([1.0, 2.0], dims="k")
        result = vectors.bred.rescale(1.0, norm=xbred.Norm(weights=given))
    expected = result.compute().copy(deep=True)
    given[0] = 5.0
    xr.testing.assert_equal(result.compute(), expected)


def test_a_lazy_rescaling_has_the_parameters_of_its_function():
    get, change = in_dict()
    vectors, results = STATE.expand_dims(member=2).chunk(), []

    def how(vectors, delta, metric):
        return get() * vectors

    for rate in RATES:
        change(rate)
        results.append(vectors.bred.rescale(1.0, how=how).y[0, 0])
    np.testing.assert_allclose(dask.compute(*results), RATES)


def test_the_side_effects_of_a_lazy_run_reach_the_user():
    starts = []

    def step(states, start, duration):
        starts.append(start)
        return states

    run = STATE.expand_dims(time=[0.0, 1, 2]).chunk(time=1).bred.integrate(from_step(step), 1.0)
    assert not starts
    run.compute()
    assert sorted(starts) == [0, 1, 2]


def test_lazy_runs_do_not_repeat_the_draws_of_a_generator():
    rng = np.random.default_rng(0)
    model = from_step(lambda states, start, duration: states * rng.random())
    first, second = (STATE.chunk().bred.integrate(model, 1.0).y[0] for _ in range(2))
    assert first.compute() != second.compute()


def test_a_parameter_that_cannot_be_kept_is_a_warning(monkeypatch):
    installed = types.ModuleType("installed")
    installed.__file__, installed.rate = np.__file__, 1.0
    monkeypatch.setitem(sys.modules, "installed", installed)
    run = STATE.chunk().bred.integrate(MODELS["step"](lambda: installed.rate), 1.0)
    installed.rate = 2.0
    with pytest.warns(xbred.XbredWarning, match="could not be kept as it was"):
        run.compute()


@pytest.mark.parametrize("place", [in_array, in_object, in_nested_module])
def test_jax_follows_a_parameter_in_steps_and_tangents(place):
    jax = pytest.importorskip("jax")
    (get, change), double = place(), jax.jit(lambda y: 2 * y)
    model = from_jax(lambda now: {"y": double(now["y"]) * get()}, STATE, 1)
    for rate in RATES[:2]:
        change(rate)
        assert STATE.bred.integrate(model, 1).y[0] == 2 * rate
        assert STATE.bred.singular_vectors(model, 1, 1).values[0] == pytest.approx(2 * rate)


def test_jax_follows_a_parameter_in_a_file_and_compiles_only_then(tmp_path):
    jax = pytest.importorskip("jax")
    path, compilations = tmp_path / "rates.npy", []
    np.save(path, [3.0, 4.0])
    model = from_jax(lambda now: {"y": now["y"] * np.load(path)}, STATE, 1)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.extend([event] * ("backend_compile" in event))
    )
    for _ in range(2):
        np.testing.assert_equal(STATE.bred.integrate(model, 1).y.values, [3, 4])
    assert len(compilations) == 1
    np.save(path, [3.0, 5.0])
    np.testing.assert_equal(STATE.bred.integrate(model, 1).y.values, [3, 5])
