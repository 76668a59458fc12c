"""Observations at a true pressure, height or depth, against positions from plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from xbred import GaspariCohn, Interpolate
from xbred._tiles import chunks

MAP = {"lat": [30.0, 35], "lon": [85.0, 90]}
HERE = {"lat": 30.0, "lon": 85.0}
A, B = np.array([0.1, 0.1, 0.05, 0.0]), np.array([0.1, 0.4, 0.7, 0.99])


def analysed(states, name="t", localization=None, error=1.0, **columns):
    if "member" not in states.dims:
        states = states.assign({name: states[name] + xr.DataArray([-1.0, 1], dims="member")})
    rows = pd.DataFrame({name: 0.0} | columns).to_xarray()
    return states.bred.etkf(rows, error, operator=Interpolate(), localization=localization)


def seen(states, name="t", **columns):
    """The mean of what the members predict, read off the innovations of zeros."""
    return -analysed(states, name, error=1e4, **columns)[f"{name}_innovation"].values


def hybrid(surface, dims=()):
    """Hybrid levels on which t is the logarithm of pressure, with ps in hPa."""
    ps = xr.DataArray(surface, dims=dims) * xr.DataArray(np.ones((2, 2)), MAP)
    a, b = xr.DataArray(A, dims="lev"), xr.DataArray(B, dims="lev")
    attrs = {"units": "hPa", "formula_terms": "a: a b: b p0: p0 ps: ps"}
    return xr.Dataset(
        {"t": np.log(1000 * a + b * ps), "ps": ps.assign_attrs(units="hPa")},
        {"lev": ("lev", 1000 * (A + B), attrs), "a": a, "b": b, "p0": ((), 1e5, {"units": "Pa"})},
    )


def test_hybrid_levels_end_at_the_ground():
    plateau = hybrid(600.0)
    for unit in (1, 100):
        result = seen(plateau, **HERE, pressure=unit * np.array([500, 850]))
        assert_allclose(result, [np.log(500), np.nan])
    assert_allclose(seen(plateau, **HERE, lev=[500]), np.log(340))
    assert_allclose(seen(plateau.isel(lev=1), **HERE, pressure=[340, 500]), [np.log(340), np.nan])
    with pytest.raises(ValueError, match="need 'ps', which the data lack"):
        seen(plateau.drop_vars("ps"), **HERE, pressure=[500])


def test_one_low_corner_does_not_lift_a_row_out_of_the_ground():
    slope = hybrid([600.0, 1000], "lat")
    assert_allclose(seen(slope, lat=[30.5, 34.5], lon=85, pressure=850), [np.nan, np.log(850)])


@pytest.mark.parametrize("chunked", [False, True])
def test_each_member_and_time_has_its_own_levels(chunked):
    states = hybrid([[600.0, 700], [900, 1000]], ("time", "member")).assign_coords(time=[0, 1])
    result = analysed(states.chunk(time=1) if chunked else states, **HERE, pressure=[500, 650])
    assert_allclose(-result.t_innovation, np.log([[500, np.nan], [500, 650]]))
    assert_allclose(result.t_expected_innovation[1], 1)


def test_levels_follow_the_model_in_a_cycle():
    first, later = (hybrid(ps, "member") for ps in ([600.0, 700], [900.0, 1000]))
    model = xbred.models.from_step(lambda states, start, duration: later, dt=1)
    rows = pd.DataFrame(HERE | {"pressure": [800.0], "time": 1.0, "t": 0.0}).to_xarray()
    cycled = first.assign_coords(time=0.0).bred.assimilate(
        model, rows, 10.0, operator=Interpolate(), window=1
    )
    assert_allclose(-cycled.observations.t_innovation, np.log(800))


S = np.array([-0.9, -0.5, -0.1])
C = -(S**2)
C_1994 = 0.6 * np.sinh(3 * S) / np.sinh(3) + 0.4 * (np.tanh(3 * S + 1.5) / np.tanh(1.5) - 1) / 2
SEA = {"eta": 2.0, "depth": 100.0}
FORMULAS = {
    "atmosphere_ln_pressure": ({"p0": 1e5, "lev": -S}, "pressure", 1e5 * np.exp(S)),
    "atmosphere_sigma": ({"sigma": -S, "ps": 9e4, "ptop": 1e4}, "pressure", 1e4 - 8e4 * S),
    "atmosphere_hybrid_sigma_pressure": (
        {"ap": -1e3 * C, "b": -S, "ps": 9e4}, "pressure", -1e3 * C - 9e4 * S,
    ),
    "atmosphere_hybrid_height": (
        {"a": -900 * S, "b": 1 + S, "orog": 300.0}, "height", -600 * S,
    ),
    "atmosphere_sleve": (
        {"a": -S, "b1": 1 + S, "b2": 1 + C, "ztop": 1e4, "zsurf1": 300.0, "zsurf2": 20.0},
        "altitude", 320 - 9700 * S + 20 * C,
    ),
    "ocean_sigma": ({"sigma": S} | SEA, "depth", -102 * S),
    "ocean_s": (
        {"s": S, "a": 3.0, "b": 0.4, "depth_c": 10.0} | SEA, "depth", -12 * S - 90 * C_1994,
    ),
    "ocean_s_g1": ({"s": S, "C": C, "depth_c": 10.0} | SEA, "depth", -1.02 * (10 * S + 90 * C)),
    "ocean_s_g2": (
        {"s": S, "C": C, "depth_c": 10.0} | SEA, "depth", -102 * (10 * S + 100 * C) / 110,
    ),
    "ocean_sigma_z": (
        {"sigma": [-0.2, -0.8, np.nan], "zlev": [np.nan, np.nan, -50], "depth_c": 18.0} | SEA,
        "depth", np.array([4.0, 16, 52]),
    ),
    "ocean_double_sigma": (
        {"sigma": [0.2, 0.8, 1.5], "depth": 100.0, "z1": 30.0, "z2": 10.0, "a": 1.0,
         "href": 100.0, "k_c": 2},
        "depth", np.array([4.0, 16, 60]),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FORMULAS)
def test_the_formulas_of_cf(name):
    terms, kind, positions = FORMULAS[name]
    attrs = {
        "standard_name": f"{name}_coordinate"
        if "_g" not in name
        else f"ocean_s_coordinate{name[-3:]}",
        "formula_terms": " ".join(f"{key}: term_{key}" for key in terms),
    }
    coords = {f"term_{key}": (("k",) * np.ndim(value), value) for key, value in terms.items()}
    state = xr.Dataset(
        {"t": (("lat", "lon", "k"), np.ones((2, 2, 1)) * [1, 2, 3])},
        MAP | coords | {"k": ("k", [1, 2, 3], attrs)},
    )
    assert_allclose(seen(state, **HERE, **{kind: positions}), [1, 2, 3])


def on_levels(name, levels, **attrs):
    values = np.ones((2, 2, 1)) * levels
    coords = MAP | {name: (name, levels, attrs)}
    return xr.Dataset({"t": (("lat", "lon", name), values)}, coords)


def test_heights_and_altitudes_differ_by_the_ground():
    state = on_levels("k", [0.0, 2], standard_name="altitude", units="km")
    ground = xr.DataArray(np.full((2, 2), 500.0), MAP, attrs={"standard_name": "surface_altitude"})
    rows = {"height": [0.1, np.nan, np.nan], "altitude": [np.nan, 0.6, 0.1]}
    assert_allclose(seen(state.assign_coords(ground=ground), **HERE, **rows), [0.6, 0.6, np.nan])
    with pytest.raises(ValueError, match="differ by the state's 'surface_altitude'"):
        seen(on_levels("height", [10.0, 900], units="m"), **HERE, altitude=[100])


def test_pressure_levels_under_the_ground_are_outside():
    attrs = {"standard_name": "surface_air_pressure", "units": "Pa"}
    state = on_levels("plev", [1000.0, 500], units="hPa")
    state["sp"] = xr.DataArray(np.full((2, 2), 8e4), MAP, attrs=attrs)
    assert_allclose(seen(state, **HERE, pressure=[500, 900]), [500, np.nan])


def test_rows_far_from_a_selected_depth_are_outside():
    state = on_levels("deptht", [5.02, 800], units="m", positive="down")
    for selected in (state.isel(deptht=0), state.isel(deptht=[0])):
        assert_allclose(seen(selected, **HERE, depth=[5, 800]), [5.02, np.nan])


def test_depths_from_the_layers_of_an_ocean():
    thickness = np.array([10.0, 30, 60, 1e-3])[:, None, None] * np.ones((2, 2))
    dims = ("Layer", "lath", "lonh")
    mom6 = xr.Dataset(
        {"h": (dims, thickness), "Temp": (dims, thickness.cumsum(0) - thickness / 2)},
        {
            "Layer": ("Layer", [1.0, 2, 3, 4], {"units": "meter"}),
            "lath": ("lath", MAP["lat"], {"units": "degrees_north"}),
            "lonh": ("lonh", MAP["lon"], {"units": "degrees_east"}),
        },
    ).bred.standardize()
    assert_allclose(seen(mom6, "Temp", **HERE, depth=[8, 50, 90]), [8, 50, np.nan])
    with pytest.raises(ValueError, match="cut or reordered"):
        seen(mom6.isel(Layer=[1, 2]), "Temp", **HERE, depth=[50])


@pytest.mark.parametrize("chunked", [False, True])
def test_surface_rows_and_parameters_under_localization(chunked, monkeypatch):
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    draw = np.random.default_rng(0).normal
    states = xr.Dataset(
        {
            "t": (("member", "level", "lat", "lon"), draw(size=(6, 2, 2, 2))),
            "t2m": (("member", "lat", "lon"), draw(size=(6, 2, 2))),
            "drag": ("member", draw(size=6)),
        },
        MAP | {"level": ("level", [900.0, 300], {"units": "hPa"})},
    )
    predicted, taper = states.t2m.values[:, 0, 0], GaspariCohn(100, vertical=0.2)

    def kalman(values):
        gain = np.cov(values, predicted)[0, 1] / (predicted.var(ddof=1) + 1)
        return values.mean() - gain * predicted.mean()

    data, aloft = states.chunk(lat=1) if chunked else states, states.t.values[:, 1, 0, 0]
    bare = analysed(data, "t2m", taper, lat=[30], lon=85).compute()
    assert_allclose(bare.t[:, 1, 0, 0].mean(), kalman(aloft))
    assert_allclose(bare.drag.mean(), kalman(states.drag.values))
    low = analysed(data, "t2m", taper, **HERE, pressure=[1000]).compute()
    assert_array_equal(low.t[:, 1], states.t[:, 1])
    assert_allclose(low.drag, bare.drag)
