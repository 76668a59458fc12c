"""`Interpolate` on winds and currents, against vectors that are known in closed form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.maps import EAST, MAPPINGS, NORTH, projected, rotated, winds
from xbred._grid.description import describe
from xbred._observing.interpolation import stencil_of

EARTH = {"u": {"standard_name": "eastward_wind"}, "v": {"standard_name": "northward_wind"}}


def table(at, names="uv", attrs=None):
    columns = {name: ("row", np.atleast_1d(values)) for name, values in at.items()}
    zeros = np.zeros(np.size(next(iter(at.values()))))
    return xr.Dataset({n: ("row", zeros, (attrs or {}).get(n)) for n in names}, columns)


def predicted(data, at, names="uv", attrs=None):
    analysis = data.bred.etkf(table(at, names, attrs), 1.0, operator=xbred.Interpolate())
    return np.squeeze([-analysis[f"{name}_innovation"].values for name in names])


def middle(data, names=("lat", "lon")):
    return {name: float(data[name].mean()) + 0.03 for name in names}


@pytest.mark.parametrize("name", MAPPINGS)
def test_winds_on_a_projection(name):
    data, *_ = projected(name)
    assert_allclose(predicted(data, middle(data)), [EAST, NORTH], atol=0.01)
    on_map = data.drop_vars(["lat", "lon"])
    assert_allclose(predicted(on_map, middle(data, "xy")), [EAST, NORTH], atol=0.01)


@pytest.mark.parametrize("without", [[], ["pole"], ["lat", "lon"], ["pole", "rlat", "rlon"]])
def test_winds_about_a_rotated_pole(without):
    data, _ = rotated()
    assert_allclose(predicted(data.drop_vars(without), middle(data)), [EAST, NORTH], atol=0.01)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.transpose(..., "x", "y"),
        lambda data: data.isel(x=slice(None, None, -1)),
        lambda data: data.isel(y=slice(None, None, -1)).drop_vars(["x", "y", "crs"]),
        lambda data: data.drop_vars(["x", "y", "crs"]).rename(x="a", y="b"),
        lambda data: data.assign(v=(100 * data.v).assign_attrs(data.v.attrs, units="cm s-1")),
        lambda data: data.chunk(x=3),
    ],
)
def test_how_the_grid_is_stored_does_not_matter(change):
    data, *_ = projected("polar_stereographic")
    assert_allclose(predicted(change(data), middle(data), "u"), EAST, atol=0.01)


def test_the_marks_of_state_and_observations_decide():
    data, _, angle = projected("polar_stereographic")
    at, along_grid = (
        {n: data[n].values[3, 4] for n in ("lat", "lon")},
        data.isel(member=1, y=3, x=4),
    )
    marks = {name: data[name].attrs for name in "uv"}
    assert_allclose(predicted(data, at, attrs=marks), [along_grid.u, along_grid.v])
    true = data.assign(winds("yx", 0 * angle))
    for name in "uv":
        true[name].attrs |= EARTH[name]
        data[name].attrs = data[name].attrs | EARTH[name] | {"GRIB_uvRelativeToGrid": 1}
    assert_allclose(predicted(true, at), [EAST, NORTH])
    assert_allclose(predicted(true, at, attrs=marks), [along_grid.u, along_grid.v], atol=0.01)
    assert_allclose(predicted(data, at, attrs=EARTH), [EAST, NORTH], atol=0.01)


def test_what_cannot_be_turned_is_named():
    data, *_ = projected("polar_stereographic")
    with pytest.warns(xbred.XbredWarning, match="'u'.*lacks the other"):
        predicted(data.drop_vars("v"), middle(data), "u")
    points = data.drop_vars(["x", "y", "crs"]).stack(cell=["y", "x"], create_index=False)
    with pytest.warns(xbred.XbredWarning, match="does not tell how"):
        predicted(points, middle(data))
    del data.u.attrs["standard_name"], data.v.attrs["standard_name"]
    with pytest.warns(xbred.XbredWarning, match="nothing says whether"):
        predicted(data, middle(data))


def over_the_pole(lat, lon):
    """The eastward and northward wind of a rotation about an axis through the equator."""
    lat, lon = np.deg2rad(lat), np.deg2rad(lon)
    return -20 * np.sin(lat) * np.cos(lon), 20 * np.sin(lon) + 0 * lat


def blowing_over_the_pole(data):
    members = xr.DataArray([-1.0, 0, 1], dims="member")
    u, v = (members + wind for wind in over_the_pole(data.lat, data.lon))
    return data.assign(u=u.assign_attrs(EARTH["u"]), v=v.assign_attrs(EARTH["v"]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["cap", "row at the pole", "curvilinear"])
def test_winds_across_a_pole(kind, sign):
    if kind == "curvilinear":
        x, y = np.meshgrid(np.arange(-5.0, 6, 2), np.arange(-5.0, 6, 2))
        lat, lon = sign * (90 - np.hypot(x, y)), np.rad2deg(np.arctan2(y, x))
        coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    else:
        coords = {"lat": sign * (np.arange(78, 91, 4) - 2.0 * (kind == "cap"))}
        coords["lon"] = np.arange(0.0, 360, 30)
    at = {"lat": sign * np.array([90, 89.5, 88.7, 86]), "lon": np.array([20, 100, -45, 200.0])}
    data = blowing_over_the_pole(xr.Dataset(coords=coords))
    assert_allclose(predicted(data, at), over_the_pole(**at), atol=0.05)
    if kind == "row at the pole":
        return  # No corner is beyond the pole, so one component does.
    with pytest.warns(xbred.XbredWarning, match="near a pole"):
        predicted(data.drop_vars("v"), at, "u")


def test_an_unturned_grid_reads_one_component():
    data, *_ = projected("mercator")
    stencil = stencil_of(describe(data).grid, describe(table(middle(data))).layout)
    assert stencil.columns.shape == (2, 4, 2)


def test_cycling_turns_winds_beside_scalars():
    data, *_ = projected("polar_stereographic")
    data["t"] = 280 + data.member + xr.zeros_like(data.lat)
    rows = table({n: [v, v] for n, v in middle(data).items()} | {"time": [0.0, 1]}, "uvt")
    still = xbred.models.from_step(lambda states, start, duration: states, dt=1.0)
    seen = data.bred.assimilate(still, rows, 1e4, operator=xbred.Interpolate()).observations
    innovations = [seen[f"{name}_innovation"] for name in "uvt"]
    assert_allclose(innovations, [[-EAST] * 2, [-NORTH] * 2, [-281] * 2], atol=0.01)


@pytest.mark.parametrize("stated", [None, 0, 1])
def test_staggered_winds_of_wrf_on_a_cone(stated):
    data, _, angle = projected("lambert_conformal_conic")
    variables = {
        name: (("south_north", "west_east"), stated * function(angle[1::2, 1:6:2]))
        for name, function in (("COSALPHA", np.cos), ("SINALPHA", np.sin))
        if stated is not None
    }
    for name, rows, columns, dims in (
        ("U", slice(1, None, 2), slice(0, None, 2), ("south_north", "west_east_stag")),
        ("V", slice(0, None, 2), slice(1, 6, 2), ("south_north_stag", "west_east")),
    ):
        part = data.isel(y=rows, x=columns)
        variables[name] = ("member", *dims), part[name.lower()].values
        variables[f"XLAT_{name}"] = dims, part.lat.values, {"units": "degrees_north"}
        variables[f"XLONG_{name}"] = dims, part.lon.values, {"units": "degrees_east"}
    assert_allclose(predicted(xr.Dataset(variables), middle(data), "UV"), [EAST, NORTH], atol=0.02)


def test_winds_on_a_real_rotated_grid_follow_its_positions(real_files):
    data = xr.load_dataset(real_files / "models" / "rotated.nc").drop_dims("time")
    data = data.isel(rlat=slice(150, 160), rlon=slice(10, 20))
    # The grid's y points to its pole. That lies at 39.25 N 162 W, whatever the attributes say.
    lat, apart, pole = np.deg2rad(data.lat), np.deg2rad(-162 - data.lon), np.deg2rad(39.25)
    bearing = np.arctan2(np.sin(apart), np.cos(lat) * np.tan(pole) - np.sin(lat) * np.cos(apart))
    data = data.assign(winds(bearing.dims, -bearing.values))
    assert_allclose(predicted(data, middle(data)), [EAST, NORTH], atol=0.01)


def test_currents_of_roms_turn_by_its_angle(real_files):
    data = xr.load_dataset(real_files / "models" / "roms.nc").isel(ocean_time=0, s_rho=-1)
    members = xr.DataArray([-1.0, 0, 1], dims="member")
    state = xr.Dataset({n: members + x + 0 * data[f"lat_{n}"] for n, x in (("u", 1), ("v", 0))})
    state = state.assign(angle=data.angle.variable).drop_vars(["ocean_time", "s_rho"])
    for name in "uv":
        state[name].attrs = {"units": "m s-1"}
        state[f"lat_{name}"].attrs = {"units": "degrees_north"}
        state[f"lon_{name}"].attrs = {"units": "degrees_east"}
    inner = data.isel(eta_rho=slice(2, -2), xi_rho=slice(2, -2))
    u, v = predicted(state, {n: inner[f"{n}_rho"].values.ravel() for n in ("lat", "lon")})
    assert_allclose(np.arctan2(v, u), inner.angle.values.ravel(), atol=1e-5)
