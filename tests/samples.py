"""Small made-up data, and helpers that many tests share."""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

ROOT = Path(__file__).parents[1]
LAT = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
LON = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}


def noise(seed=0, coords=None, **sizes):
    values = np.random.default_rng(seed).normal(size=tuple(sizes.values()))
    labels = {dim: np.arange(size) for dim, size in sizes.items()} | (coords or {})
    return xr.DataArray(values, labels, list(sizes))


def ring(seed=0, **batch):
    """Random vectors shaped like states of the fixture `model`."""
    return xr.Dataset(
        {"X": noise([seed, 0], **batch, sector=5), "Y": noise([seed, 1], **batch, sector=5, fast=4)}
    )


def globe(seed=0, step=15, names="uv", land=False, **batch):
    """Random winds on a global grid, whose land crosses the zero meridian."""
    lat, lon = np.arange(-90 + step / 2, 90, step), np.arange(0.0, 360, step)
    coords = {"lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)}
    data = xr.Dataset()
    for number, name in enumerate(names):
        data[name] = noise([seed, number], coords, **batch, lat=lat.size, lon=lon.size)
        data[name].attrs = {"units": "m s-1", "long_name": f"wind {name}"}
    return data.where((abs(data.lat) > 30) | ((data.lon > 30) & (data.lon < 330))) if land else data


def kilometres(lat, lon, other_lat, other_lon):
    """The haversine formula."""
    phi, psi, turn = np.deg2rad(lat), np.deg2rad(other_lat), np.deg2rad(lon - other_lon)
    chord = np.sin((phi - psi) / 2) ** 2 + np.cos(phi) * np.cos(psi) * np.sin(turn / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(chord, 1)))


def quadrilaterals(lat, lon):
    """Areas of small cells on the unit sphere: half the cross product of their diagonals."""
    phi, lam = (np.deg2rad(np.asarray(angle, float)) for angle in (lat, lon))
    corners = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)
    a, b, c, d = np.moveaxis(corners, -2, 0)
    return np.linalg.norm(np.cross(c - a, d - b), axis=-1) / 2


def assert_close(actual, expected, tolerance=1e-11):
    """Equal labels and close values, in any order of the dimensions."""
    actual, expected = (data.reset_coords(drop=True) for data in (actual, expected))
    xr.testing.assert_allclose(
        actual, expected, rtol=tolerance, atol=tolerance, check_dim_order=False
    )


def assert_round_trip(data, path, engine="netcdf4", **options):
    data.to_netcdf(path, engine=engine)
    load = xr.load_dataset if isinstance(data, xr.Dataset) else xr.load_dataarray
    xr.testing.assert_identical(load(path, engine=engine, **options), data)


def changed_variables(before, after, group=None):
    """The variables whose stored bytes differ between two files."""
    with netCDF4.Dataset(before) as old, netCDF4.Dataset(after) as new:
        for file in (old, new):
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
        old, new = (file[group] if group else file for file in (old, new))

        def stored(variable):
            values = np.asarray(variable[...])
            return repr(values.tolist()) if values.dtype == object else values.tobytes()

        return {name for name in old.variables if stored(old[name]) != stored(new[name])}


def python(*arguments, **options):
    """Run a new interpreter, which must succeed, and return what it prints."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=900, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
