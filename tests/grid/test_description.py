"""What is state, what a cell weighs, and where it lies: known from the data, or refused."""

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.product.verbs import LAZY
from tests.samples import LAT, LON, assert_close, globe, noise, quadrilaterals
from xbred import Norm

THICKNESS = {"standard_name": "cell_thickness", "units": "m s-1"}
PRESSURE = np.array([10.0, 30, 100, 300, 700, 1000])
AREA = Norm("rms", weights="area")


def share(data, part, norm=AREA):
    """How much of the norm's weight lies in ``part``."""
    return float(data.copy(data=(0 * data + part).values).bred.norm(norm)) ** 2


def atmosphere(dim="plev", **coords):
    names = {"u": "eastward_wind", "v": "northward_wind", "t": "air_temperature"}
    data = globe(step=45, names=names, **{dim: PRESSURE.size}).drop_vars(dim)
    for name, standard in names.items():
        data[name].attrs = {"standard_name": standard}
    return data.assign_coords(coords)


def energy(data, dim, layers):
    """The expected dry energy norm, with these weights for the ``layers``."""
    weights = np.cos(np.deg2rad(data.lat)) * xr.DataArray(layers, dims=dim)
    means = (data**2).weighted(weights).mean()
    return np.sqrt((means.u + means.v + 1005.7 / 270 * means.t) / 2)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_thickness_is_state_if_it_differs_between_members(lazy):
    control = globe(1, names="uh") + 100
    forecasts = control + globe(names="uh", member=3)
    control.h.attrs = forecasts.h.attrs = THICKNESS
    vectors = (forecasts.chunk() if lazy else forecasts).bred.cycle(control, 1.0)
    difference = forecasts - control
    assert_close(
        vectors,
        difference / np.sqrt((difference**2).sum(["lat", "lon"]).to_dataarray().sum("variable")),
    )
    assert_allclose(vectors.isel(member=0).bred.norm(), 1)
    assert_close(vectors.bred.ensemble(control, center=None), control + vectors)


@pytest.mark.parametrize("attrs", [THICKNESS, {"standard_name": "cell_area"}, LAT])
def test_a_grid_that_concat_repeated_is_no_state(attrs):
    grid = abs(globe(3).u).drop_attrs(deep=False).assign_attrs(attrs)
    states = xr.concat([globe(n).assign(g=grid) for n in range(3)], "member", data_vars="all")
    xr.testing.assert_equal(states.bred.add_noise(1).g, states.g)


def test_a_thickness_that_a_step_changes_is_not_dropped():
    state = globe(names="uh")
    state["h"] = abs(state.h).assign_attrs(THICKNESS)
    model = xbred.models.from_step(lambda states, start, duration: states + 1)
    with pytest.raises(ValueError, match=r"changes 'h'.*Remove its standard_name"):
        state.bred.integrate(model, 1)
    del state.h.attrs["standard_name"]
    assert_allclose(state.bred.integrate(model, 1).h, state.h + 1)


def test_masked_points_count_for_nothing_in_the_energy():
    data = atmosphere(plev=PRESSURE)
    data = data.where((data.plev < 800) | (data.lon > 100))
    data["t"] = data.t.where(data.lat > -60)
    assert_allclose(
        data.bred.norm(Norm.total_energy()), energy(data, "plev", np.gradient(PRESSURE))
    )


@pytest.mark.parametrize(
    ("dim", "coords"),
    [
        ("pres", {"pres": ("pres", PRESSURE, {"units": "hPa"})}),
        ("k", {"k": ("k", 100 * PRESSURE, {"units": "Pa"})}),
        ("k", {"p": ("k", PRESSURE, {"units": "millibars"})}),
        ("lev", {"lev": range(1, 7), "p": ("lev", PRESSURE, {"standard_name": "air_pressure"})}),
        ("z", {"z": ("z", 1 / PRESSURE, {"units": "km"}), "p": ("z", PRESSURE, {"units": "hPa"})}),
        ("k", {"dz": ("k", np.gradient(PRESSURE), {"standard_name": "cell_thickness"})}),
    ],
)
def test_pressure_levels_under_any_name(dim, coords):
    data = atmosphere(dim, **coords)
    assert_allclose(data.bred.norm(Norm.total_energy()), energy(data, dim, np.gradient(PRESSURE)))


@pytest.mark.parametrize(
    ("dim", "coords", "message"),
    [
        ("lev", {"lev": range(6)}, "only numbers the levels"),
        ("k", {"k": ("k", [1, 5, 9, 20, 40, 60], {"standard_name": "model_level_number"})}, "only"),
        ("k", {}, "nothing says what 'k' is"),
    ],
)
def test_level_numbers_are_no_layers(dim, coords, message):
    data = atmosphere(dim, **coords)
    with pytest.raises(ValueError, match=message):
        data.bred.norm(Norm.total_energy())
    assert (
        data.assign_coords(p=(dim, PRESSURE, {"units": "hPa"})).bred.norm(Norm.total_energy()) > 0
    )


def test_heights_are_no_masses():
    with pytest.warns(xbred.XbredWarning, match="not by their mass"):
        atmosphere("z", z=("z", PRESSURE, {"units": "m"})).bred.norm(Norm.total_energy())


def test_an_uneven_grid_weighs_by_its_spacing_or_its_bounds():
    edges = np.concatenate(
        [np.arange(-90, -30, 10.0), np.arange(-30, 30, 2.0), np.arange(30, 91, 10.0)]
    )
    data = noise(0, {"lat": (edges[1:] + edges[:-1]) / 2}, lat=edges.size - 1, lon=4).to_dataset(
        name="u"
    )
    assert share(data.u, abs(data.lat) < 30) == pytest.approx(0.5, abs=0.04)
    data["lat_bnds"] = ("lat", "nv"), np.stack([edges[:-1], edges[1:]], 1)
    data.lat.attrs["bounds"] = "lat_bnds"
    data["u"] = 0 * data.u + (abs(data.lat) < 30)
    assert_allclose(data.bred.norm(AREA) ** 2, 0.5)


@pytest.mark.parametrize(
    "change",
    [
        lambda u: u.sel(lat=abs(u.lat) > 30),
        lambda u: u.isel(lon=[22, 23, 0, 1]),
        lambda u: u.stack(point=["lat", "lon"]).reset_index("point").isel(point=slice(5, None)),
    ],
)
def test_parts_of_a_regular_grid_keep_the_cosine(change):
    u = change(globe().u)
    assert_allclose(
        u.bred.norm(Norm(weights="area")) ** 2, (u**2 * np.cos(np.deg2rad(u.lat))).sum()
    )


def curvilinear(radians=False):
    j, i = np.mgrid[0:21, 0:31]
    corners = {"lat": 20 + j + 0.01 * j * i, "lon": 170 + i + 0.02 * i * i + 0.2 * j}
    data = xr.Dataset({"u": noise(j=20, i=30)})
    for (name, c), attrs in zip(corners.items(), (LAT, LON), strict=True):
        around = np.stack([c[:-1, :-1], c[:-1, 1:], c[1:, 1:], c[1:, :-1]], -1)
        around = np.deg2rad(around) if radians else around
        attrs = attrs | {"bounds": f"{name}_bnds"} | ({"units": "radian"} if radians else {})
        data.coords[name] = ("j", "i"), around.mean(-1), attrs
        data[f"{name}_bnds"] = ("j", "i", "nv"), around
    return data


@pytest.mark.parametrize("radians", [False, True])
def test_a_curvilinear_grid_weighs_by_its_bounds(radians):
    plain = curvilinear()
    expected = np.average(plain.u**2, weights=quadrilaterals(plain.lat_bnds, plain.lon_bnds))
    assert_allclose(curvilinear(radians).bred.norm(AREA) ** 2, expected, rtol=1e-4)
    region = Norm(region={"lat": (25, 35), "lon": (-175, -160)})
    inside = (abs(plain.lat - 30) <= 5) & (abs(plain.lon - 192.5) <= 7.5)
    assert_allclose(curvilinear(radians).bred.norm(region), plain.u.where(inside).bred.norm())


def test_the_cosine_is_refused_where_it_is_not_the_area():
    bare = curvilinear().u
    stations = bare.isel(j=xr.DataArray([1, 5, 9], dims="s"), i=xr.DataArray([7, 2, 20], dims="s"))
    for data in (bare, stations):
        with pytest.raises(ValueError, match=r"needs the cell areas.*standard_name 'cell_area'"):
            data.bred.norm(AREA)
        area = xr.ones_like(data).assign_attrs(standard_name="cell_area").variable
        assert_allclose(data.assign_coords(a=area).bred.norm(AREA), (data**2).mean() ** 0.5)


def test_radians_without_units_are_known_or_asked_about():
    points = globe(member=3).u.stack(cell=["lat", "lon"]).reset_index("cell")
    radians = points.assign_coords(
        {n: ("cell", np.deg2rad(points[n].values)) for n in ("lat", "lon")}
    )
    assert_allclose(radians.bred.local_dimension(2500), points.bred.local_dimension(2500))
    with pytest.raises(ValueError, match="in degrees or in radians"):
        radians.isel(cell=slice(30)).bred.local_dimension(2500)


@pytest.mark.parametrize("region", ["limits", "mask"])
def test_a_region_applies_to_each_staggered_variable(region):
    t = globe(names="u").u.rename("t")
    v = globe(1).v.rename(lat="lat_v").assign_coords(lat_v=("lat_v", t.lat.values + 5, LAT))
    data = xr.Dataset({"t": t, "v": v})
    norm = Norm(region={"lat": (10, 90)} if region == "limits" else t.lat > 10)
    rows = data.lat_v >= (10 if region == "limits" else 20)
    expected = (t.where(t.lat > 10) ** 2).sum() + (v.where(rows) ** 2).sum()
    assert_allclose(data.bred.norm(norm) ** 2, expected)
    with pytest.raises(ValueError, match="weights for each variable"):
        data.bred.norm(Norm(weights=np.cos(np.deg2rad(t.lat))))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_that_moves_is_followed(lazy):
    first = globe(step=30, member=3).isel(lat=slice(4)).rename(lat="j", lon="i")
    first = first.drop_vars(["j", "i"]).assign_coords(lon=("i", first.i.values))
    moments = [first.assign_coords(lat=("j", np.arange(4) * 10.0 + s), time=s) for s in (0, 45)]
    both = xr.concat(moments, "time", coords="different", compat="equals")
    for verb in (
        lambda d: d.bred.norm(AREA),
        lambda d: d.bred.local_dimension(2500),
        lambda d: d.bred.spread(weights="area", dim=["j", "i"]).u,
    ):
        assert_allclose(verb(both.chunk(time=1) if lazy else both), [verb(d) for d in moments])


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_fill_values_are_land_in_every_argument(key):
    vectors, control = globe(land=True, member=2), globe(1, land=True)
    raw = [data.fillna(-9999) for data in (vectors, control)]
    for variable in (variable for data in raw for variable in data.values()):
        variable.attrs[key] = -9999.0
    xr.testing.assert_identical(raw[0].bred.cycle(raw[1], 1), vectors.bred.cycle(control, 1))


@pytest.mark.parametrize("verb", LAZY.values(), ids=LAZY)
def test_a_lazy_result_still_pickles_after_a_first_look(verb):
    ensemble, truth = globe(step=30, time=3, member=4), globe(1, step=30, time=3)
    lazy = verb(ensemble.chunk(time=1), truth.chunk(time=1))
    first = lazy.compute(scheduler="synchronous")
    assert_close(cloudpickle.loads(cloudpickle.dumps(lazy)).compute(), first, 0)
