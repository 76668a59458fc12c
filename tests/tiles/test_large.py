"""Ensembles that no task may hold: small twins of them, and one of 8 GB."""

import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from dask.callbacks import Callback

import xbred
from tests.product.verbs import LAZY
from tests.samples import assert_close, globe
from xbred._tiles import chunks

ENERGY = xbred.Norm.total_energy(region={"lat": (-60, 90)})
SEPARATION = xbred.ScaleSeparation(16_000)
WHOLE = ("standardize", "add_noise", "local_", "forecast", "integrate", "project", "mvl", "growth")
IN_CHUNKS = {name: verb for name, verb in LAZY.items() if not name.startswith(WHOLE)} | {
    "variable": lambda e, t: e.bred.cycle(t, 1, how="variable", norm=xbred.Norm("geometric")),
    "hemisphere": lambda e, t: e.bred.rescale([1, 2], how="hemisphere", norm=xbred.Norm("rms")),
    "simplex": lambda e, t: e.bred.ensemble(t, center="simplex"),
    "mean": lambda e, t: e.bred.ensemble(t, center="mean"),
    "labels": lambda e, t: e.bred.spbv(fast=["u", "v"], rng=xbred.LabelSeed(1)),
    "region": lambda e, t: e.bred.rdbv(
        e**3, fast=SEPARATION, norm=xbred.Norm(region={"lat": (-60, 90)}), rng=0
    ),
}


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    monkeypatch.setattr(chunks, "LARGE_BYTES", 0)


@pytest.mark.parametrize("verb", IN_CHUNKS.values(), ids=IN_CHUNKS)
def test_a_small_twin_equals_the_eager_result(verb, all_is_large, no_compute):
    ensemble = globe(step=30, land=True, time=2, member=4, level=2).isel(lat=slice(None, None, -1))
    truth = globe(1, step=30, land=True, time=2, level=2)
    with no_compute():
        lazy = verb(ensemble.chunk(member=3, level=1, lon=7), truth.chunk(level=1))
    assert_close(lazy.compute(scheduler="synchronous"), verb(ensemble, truth), 1e-11)


def test_the_energy_norm_in_chunks(all_is_large):
    names = {"u": "eastward_wind", "v": "northward_wind", "t": "air_temperature"}
    units = {"u": "m/s", "v": "m/s", "t": "K"}
    vectors = globe(names=list(names), step=30, land=True, member=3)
    for name in names:
        vectors[name].attrs = {"standard_name": names[name], "units": units[name]}
    for how in ("each", "orthogonal", "principal", "hemisphere", xbred.Regional(0.5, length=4000)):
        lazy = vectors.chunk(member=2, lat=4).bred.rescale(1, norm=ENERGY, how=how)
        assert_close(lazy.compute(), vectors.bred.rescale(1, norm=ENERGY, how=how), 1e-11)


@pytest.mark.parametrize("verb", ["norm", "dimension", "cycle", "spbv", "ensemble", "etkf"])
def test_land_that_differs_between_chunks_is_refused(verb, all_is_large):
    ensemble, truth = globe(step=30, time=1, member=4), globe(1, step=30, time=1)
    at = ensemble.lon == ensemble.lon[6 * (ensemble.member == 3).variable]
    ensemble["v"] = ensemble.v.where(~at.variable)
    with pytest.raises(ValueError, match="NaN in 'v' at points where other members"):
        LAZY[verb](ensemble.chunk(member=1, lon=6), truth).compute()


def field(members, levels, rows, seed=0):
    shape, rng = (members, levels, rows, 2 * rows), da.random.default_rng(seed)
    coords = {
        "member": range(members),
        "level": range(levels),
        "lat": np.linspace(-89, 89, rows),
        "lon": np.linspace(0, 360, 2 * rows, endpoint=False),
    }
    values = rng.standard_normal(shape, chunks=(1, 1, -1, -1), dtype="f4").astype("f4")
    return xr.DataArray(values, coords).to_dataset(name="t")


def stations(ensemble):
    return ensemble.isel(member=0, level=[0], lat=[1, 2], lon=[3], drop=True)


STREAMING = {
    "norm": lambda e, c: e.bred.norm(),
    "dimension": lambda e, c: e.bred.dimension(),
    "cycle": lambda e, c: e.bred.cycle(c, 1.0),
    "orthogonal": lambda e, c: e.bred.rescale(1.0, how="orthogonal"),
    "spbv": lambda e, c: e.bred.spbv(fast="t", rng=0),
    "rdbv": lambda e, c: e.bred.rdbv(e, fast="t", rng=0),
    "ensemble": lambda e, c: e.bred.ensemble(c),
    "etkf": lambda e, c: e.bred.etkf(stations(e), 1.0, localization=xbred.GaspariCohn(900)),
    "crps": lambda e, c: e.bred.crps(c),
}


@pytest.mark.parametrize("verb", STREAMING.values(), ids=STREAMING)
def test_graphs_are_linear_and_tasks_hold_little(verb, all_is_large):
    def result(members, levels):
        return verb(field(members, levels, 16), field(1, levels, 16, 1).isel(member=0, drop=True))

    sizes = [len(result(*size).__dask_graph__()) for size in [(4, 6), (16, 6), (4, 24)]]
    assert max(sizes) < 4.4 * sizes[0]
    held = []
    with Callback(posttask=lambda key, value, *_: held.append(getattr(value, "nbytes", 0))):
        result(4, 8).sum().compute(scheduler="synchronous")
    assert max(held) <= field(4, 8, 16).t.nbytes / 4


def chain(folder, levels, rows, *, lazy=True, midway=None):
    """Each verb from zarr to zarr."""

    def stored(name, data):
        if not lazy:
            return data.compute()
        plain = {"t": {"compressors": None}}  # noise does not compress
        data.to_zarr(folder / name, mode="w", consolidated=False, encoding=plain)
        return xr.open_zarr(folder / name, consolidated=False)

    control = stored("control", field(1, levels, rows, 1).isel(member=0, drop=True))
    forecasts = stored("forecasts", field(20, levels, rows))
    vectors = stored("vectors", forecasts.bred.cycle(control, 0.5, norm=xbred.Norm("rms")))
    if midway:
        midway()
    perturbed = stored("spbv", vectors.bred.spbv(fast="t", rng=0))
    states = stored("states", perturbed.bred.ensemble(control))
    scores = stored("crps", states.bred.crps(control, dim=["lat", "lon"]))
    return perturbed, scores.compute()


@pytest.mark.slow
def test_eight_gigabytes_on_two_small_workers_one_of_which_is_killed(large_tmp_path):
    import threading

    from distributed import Client

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}

    with (
        dask.config.set(temporary_directory=str(large_tmp_path)),
        Client(**options, dashboard_address=None) as client,
    ):
        twin, eager = chain(large_tmp_path, 3, 400), chain(large_tmp_path, 3, 400, lazy=False)
        assert_close(twin[0].compute(), eager[0], 1e-5)
        assert_close(twin[1], eager[1], 1e-6)
        victim, survivor = client.run(os.getpid).values()
        killer = threading.Timer(10, os.kill, (victim, signal.SIGKILL))
        began = time.perf_counter()
        perturbed, scores = chain(large_tmp_path, 100, 708, midway=killer.start)
        print(f"{time.perf_counter() - began:.0f} s")
        assert perturbed.t.nbytes > 8e9
        assert not psutil.pid_exists(victim)
        assert survivor in client.run(os.getpid).values()  # none ran out of memory
        np.testing.assert_allclose(perturbed.bred.norm(xbred.Norm("rms")), 0.5, rtol=1e-5)
    # Every level has the statistics of the twin's, whose 320,000 points leave an error of 0.2%.
    np.testing.assert_allclose(scores.t, float(twin[1].t.mean()), rtol=0.01)
