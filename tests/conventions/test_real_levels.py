"""On the models' own files, a field that is linear in log pressure or depth comes back exactly."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.conftest import DATA

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="The model files are not there.")
slow = pytest.mark.slow


def read(path, how):
    """The last record as it is stored, and as xbred is to get it."""
    raw = xr.load_dataset(DATA / path, decode_times=False)
    if how == "open_states":
        return raw.isel(Time=-1, ocean_time=-1, missing_dims="ignore"), xbred.open_states(
            DATA / path
        ).isel(time=-1).compute()
    raw = raw.isel(Time=-1, ocean_time=-1, missing_dims="ignore")
    return raw, raw.bred.standardize() if how == "standardize" else raw


def check(state, name, values, column, function=lambda level: level):
    """Set a variable to a function of its levels' positions, and observe it between the points."""
    state = state.isel(two=0, three=0, missing_dims="ignore", drop=True)
    field, draw = state[name], np.random.default_rng(0)
    is_wet = field.notnull().values
    is_deep = is_wet[0] & (np.ptp(values, axis=0) > 0.9 * np.median(np.ptp(values, axis=0)))
    wet = is_deep[:-1, :-1] & is_deep[1:, 1:]
    y, x = draw.choice(np.argwhere(wet[1:-1, 1:-1]) + 1, 20).T
    rows = {}
    for key, labels in field.coords.items():
        if labels.ndim and (axis := re.match("x?(lat|lon)|[xy]_", key.lower())):
            grid = labels.broadcast_like(field[0]).transpose(*field.dims[1:]).values
            rows[axis[1] or key[0]] = 0.7 * grid[y, x] + 0.3 * grid[y + 1, x + 1]
    # The levels are drawn from the range that both of these columns span.
    both = np.stack([values[:, y, x], values[:, y + 1, x + 1]])
    rows[column] = draw.uniform(both.min(axis=1).max(axis=0), both.max(axis=1).min(axis=0))
    members = np.add.outer([-1.0, 1], np.where(is_wet, function(values), np.nan))
    ensemble = state.assign({name: (("member", *field.dims), members, field.attrs)})
    table = pd.DataFrame(rows | {name: function(rows[column])}).to_xarray()
    for axis in {"x", "y"} & set(rows):
        table[axis].attrs["units"] = "m"
    table[name].attrs = {"standard_name": field.attrs.get("standard_name", "")}
    result = ensemble.bred.etkf(table, 1.0, operator=xbred.Interpolate())
    assert_allclose(result[f"{name}_innovation"], 0, atol=1e-6 * np.abs(table[name].values).max())


def midway(values, axis, ends=0):
    padding = [(ends, ends) if number == axis else (0, 0) for number in range(3)]
    values = np.moveaxis(np.pad(values, padding, "edge"), axis, 0)
    return np.moveaxis((values[1:] + values[:-1]) / 2, 0, axis)


@pytest.mark.parametrize(
    ("path", "how"),
    [
        pytest.param("models/wrf_katrina.nc", "standardize", marks=slow),
        pytest.param("models/wrf_katrina.nc", "open_states", marks=slow),
        pytest.param("restarts/wrf/control.nc", "standardize", marks=slow),
        pytest.param("restarts/wrf/control.nc", "open_states", marks=slow),
    ],
)
def test_wrf(path, how):
    raw, state = read(path, how)
    level = "_2" if "U_2" in raw else ""
    pressure = raw.P.values.astype(float) + raw.PB.values
    interfaces = (raw[f"PH{level}"].values.astype(float) + raw.PHB.values) / 9.81
    logs = midway(
        np.pad(np.log(pressure), [(1, 1), (0, 0), (0, 0)], "reflect", reflect_type="odd"), 0
    )
    check(state, "T", pressure, "pressure", np.log)
    check(state, f"U{level}", midway(pressure, 2, 1), "pressure", np.log)
    check(state, f"V{level}", midway(midway(interfaces, 0), 1, 1), "altitude")
    check(state, f"W{level}", np.exp(logs), "pressure", np.log)
    check(state, f"W{level}", interfaces - raw.HGT.values, "height")


@pytest.mark.parametrize(
    ("path", "how"),
    [
        ("models/roms.nc", "standardize"),
        pytest.param("models/roms.nc", "open_states", marks=slow),
        pytest.param("restarts/roms_ordinary/control.nc", "standardize", marks=slow),
        pytest.param("restarts/roms_ordinary/control.nc", "open_states", marks=slow),
        pytest.param("restarts/roms_ordinary/history.nc", "as opened", marks=slow),
        pytest.param("restarts/roms_perfect/control.nc", "standardize", marks=slow),
        pytest.param("restarts/roms_perfect/control.nc", "open_states", marks=slow),
    ],
)
def test_roms(path, how):
    raw, state = read(path, how)
    zeta = np.nan_to_num(raw.zeta.isel(three=0, missing_dims="ignore").values.astype(float))
    if "mask_rho" in raw:
        zeta = np.where(raw.mask_rho > 0, zeta, 0)
    s, c = raw.s_rho.values[:, None, None], raw.Cs_r.values[:, None, None]
    h, hc = raw.h.values, float(raw.hc)
    if raw.Vtransform == 1:
        depth = -(hc * s + (h - hc) * c) * (1 + zeta / h)
    else:
        depth = -(zeta + h) * (hc * s + h * c) / (hc + h)
    check(state, "temp", depth, "depth")
    check(state, "u", midway(depth, 2), "depth")
    check(state, "v", midway(depth, 1), "depth")


@slow
@pytest.mark.parametrize("how", ["standardize", "open_states"])
def test_mom6(how):
    raw, state = read("restarts/mom6_zstar/control.nc", how)
    depth = raw.h.values.cumsum(axis=0) - raw.h.values / 2
    check(state, "Temp", np.where(raw.h.values > 0.01, depth, depth[:1]), "depth")
