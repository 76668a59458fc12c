"""Truths that cover more or use other names, scores by region, directions, and ties."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.samples import assert_round_trip

RANDOM = np.random.default_rng(0)
GRID = {
    "time": pd.date_range("2020", periods=3),
    "level": [500, 850],
    "lat": [-30.0, 0, 30, 60],
    "lon": [0.0, 90, 180, 270],
}
TRUTH = xr.DataArray(RANDOM.normal(size=(3, 2, 4, 4)), GRID, name="t")
FORECAST = (
    TRUTH + xr.DataArray(RANDOM.normal(size=(3, 2, 4, 4, 3)), dims=(*GRID, "member"))
).rename("t")
OTHERWISE = (
    TRUTH.assign_coords(lon=(TRUTH.lon + 180) % 360 - 180, level=100.0 * TRUTH.level)
    .sortby("lon")
    .rename(lat="latitude", lon="longitude", level="plev")
)
OTHERWISE.plev.attrs["units"] = "Pa"
MASKS = xr.concat([TRUTH.lat > 0, TRUTH.lat <= 0], "region").assign_coords(
    region=["north", "south"], code=("region", [7, 8])
)
WEIGHTED = {
    "rmse": {},
    "crps": {},
    "spread_error": {"bins": 2},
    "brier": {"threshold": [0, 1]},
    "energy_score": {},
    "explained_error": {},
    "variogram_score": {},
}


def lazily(function, *arguments, **options):
    def refuse(*_, **__):
        raise AssertionError("It was computed early.")

    with dask.config.set(scheduler=refuse):
        return function(*arguments, **options)


def assert_cut(forecast, truth, expected):
    error = (forecast.mean("member").variable - expected.variable).values
    assert_allclose(forecast.bred.rmse(truth), np.sqrt(np.mean(error**2)))


@pytest.mark.parametrize(
    "part",
    [
        {"lat": [60, 30], "lon": [270, 0]},
        {"level": 850},
        {"level": [850], "lat": 30, "lon": 270},
        {"lat": xr.Variable("site", [0, 60, 0]), "lon": xr.Variable("site", [270, 0, 90])},
    ],
)
def test_a_truth_is_cut_in_space_whatever_its_names(part):
    assert_cut(FORECAST.sel(part), TRUTH, TRUTH.sel(part))
    assert_cut(FORECAST.sel(part), OTHERWISE, TRUTH.sel(part))
    forecast = FORECAST.sel(part)
    forecast = forecast.copy(data=forecast.chunk(time=2).data)  # Positions have to be read.
    lazy = lazily(xbred.rmse, forecast, OTHERWISE.chunk(latitude=2))
    assert_allclose(lazy, FORECAST.sel(part).bred.rmse(TRUTH.sel(part)))


def test_scalars_match_whatever_their_names():
    forecast = FORECAST.sel(level=850).rename(level="isobaricInhPa")
    assert_cut(forecast, OTHERWISE.sel(plev=85000), TRUTH.sel(level=850))
    assert_cut(FORECAST.sel(level=[850]), OTHERWISE.sel(plev=85000), TRUTH.sel(level=[850]))
    with pytest.raises(ValueError, match=r"plev 50000 where .* 850.*drop_vars\('plev'\)"):
        forecast.bred.rmse(OTHERWISE.sel(plev=50000))
    with pytest.raises(ValueError, match="has latitude 0 where the data have lat 30"):
        FORECAST.sel(lat=30).bred.rmse(OTHERWISE.sel(latitude=0))
    with pytest.raises(ValueError, match="lacks 700"):
        FORECAST.isel(level=0).assign_coords(level=700).bred.rmse(OTHERWISE)


def test_counted_levels_are_no_pressures():
    with pytest.raises(ValueError, match="lacks the dimension 'level'"):
        FORECAST.assign_coords(level=[1, 2]).bred.rmse(OTHERWISE.assign_coords(plev=[1, 2]))


def at_stations(data):
    points = {"lat": xr.Variable("station", [0, 1, 3]), "lon": xr.Variable("station", [3, 0, 1])}
    return data.isel(points).assign_coords(name=("station", ["a", "b", "c"]))


@pytest.mark.parametrize("chosen", [[2, 0], 1])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data.drop_vars("name"),
        lambda data: data.drop_vars(["lat", "lon"]).assign_coords(
            name=data["name"].astype("S").variable
        ),
        lambda data: data.drop_vars(["lat", "lon"]).swap_dims(station="name"),
    ],
)
def test_stations_are_found_by_name_or_by_position(change, chosen):
    forecast, truth = at_stations(FORECAST).isel(station=chosen), at_stations(TRUTH)
    expected = truth.isel(station=chosen)
    assert_cut(forecast, change(truth), expected)
    assert_cut(forecast, change(truth.assign_coords(lon=truth.lon - 360)), expected)


@pytest.mark.parametrize("part", [{}, {"y": slice(1, 3), "x": slice(2, 4)}, {"y": 1, "x": 2}])
def test_a_window_of_a_curvilinear_grid(part):
    def curved(data):
        lat, lon = xr.broadcast(data.lat + data.lon / 70, data.lon - data.lat / 7)
        positions = {"nav_lat": lat.variable, "nav_lon": lon.transpose(*lat.dims).variable}
        return data.drop_vars(["lat", "lon"]).assign_coords(positions).rename(lat="y", lon="x")

    truth = curved(TRUTH).rename(y="j", x="i", nav_lat="latitude", nav_lon="longitude")
    truth["latitude"] = truth.latitude.astype("f4")
    assert_cut(curved(FORECAST).isel(part), truth, curved(TRUTH).isel(part))
    assert_cut(curved(FORECAST).isel(part), curved(TRUTH), curved(TRUTH).isel(part))


def test_points_off_the_grid_of_the_truth_are_refused():
    with pytest.raises(ValueError, match="lack some of the forecast's points"):
        at_stations(FORECAST).bred.crps(TRUTH.assign_coords(lon=TRUTH.lon + 1))


def test_stations_against_a_grid_are_sent_to_match():
    for truth in at_stations(TRUTH), at_stations(TRUTH).to_dataset().reset_coords():
        with pytest.raises(ValueError, match=r"match\(table, operator=xbred.Interpolate\(\)\)"):
            FORECAST.bred.crps(truth)


@pytest.mark.parametrize("marked", [False, True])
def test_rows_with_their_own_positions_and_times(marked):
    indices = {"time": [0, 0, 2, 2], "lat": [0, 1, 0, 3], "lon": [1, 2, 1, 0]}
    rows = {dim: xr.Variable("row", index) for dim, index in indices.items()}
    forecast, truth = FORECAST.isel(rows), TRUTH.isel(rows)
    if marked:
        forecast.time.attrs = truth.time.attrs = {"standard_name": "time"}
    assert_cut(forecast, truth, truth)
    assert_cut(forecast, TRUTH, truth)
    south = forecast.bred.crps(truth, weights=forecast.lat < 0)
    assert_allclose(south, forecast.isel(row=[0, 2]).bred.crps(truth.isel(row=[0, 2])))
    with pytest.raises(ValueError, match="'time' differs"):
        forecast.bred.crps(truth.assign_coords(time=truth.time + pd.Timedelta("1D")))


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_by_region_give_a_score_for_each(name):
    def score(forecast, weights):
        return getattr(xbred, name)(forecast, TRUTH, weights=weights, **WEIGHTED[name])

    by_region = lazily(
        score, FORECAST.chunk(time=2), MASKS.rename(lat="latitude").chunk()
    ).compute()
    assert by_region.code.values.tolist() == [7, 8]
    assert_allclose(score(FORECAST, MASKS), by_region)
    assert_allclose(by_region.sel(region="north"), score(FORECAST.sel(lat=[30, 60]), None))


def test_weights_along_the_starts_belong_to_the_starts():
    forecast = FORECAST[:2].rename(time="init").expand_dims(lead=pd.to_timedelta([0, 1], "D"))
    first = forecast.bred.crps(TRUTH, weights=forecast.init == forecast.init.values[0])
    assert_allclose(first, forecast.isel(init=[0]).bred.crps(TRUTH))


def test_threshold_maps_give_a_score_for_each(tmp_path):
    edges = TRUTH.quantile([1 / 3, 2 / 3], "time")
    errors = ((edges < FORECAST).mean("member") - (edges < TRUTH)) ** 2
    expected = errors.sel(level=850).weighted(MASKS).mean(["time", "lat", "lon"])
    score = FORECAST.sel(level=850).bred.brier(TRUTH, edges, weights=MASKS)
    assert_allclose(score, expected.transpose("quantile", "region"))
    assert_round_trip(score, tmp_path / "score.nc")
    both, upper = (FORECAST.bred.reliability(TRUTH, limit) for limit in (edges, edges[1]))
    assert_allclose(both.sel(quantile=2 / 3), upper)


def test_a_dimension_that_should_match_gives_no_outer_product():
    with pytest.raises(ValueError, match="dimension 'k', which the data lack"):
        FORECAST.bred.crps(TRUTH, weights=xr.DataArray(np.ones(4), dims="k"))
    with pytest.raises(ValueError, match=r"sel\(month=truth.time.dt.month\)"):
        FORECAST.bred.brier(TRUTH, TRUTH.groupby("time.month").mean())
    with pytest.raises(ValueError, match="does not line up in 'region'"):
        FORECAST.bred.brier(TRUTH, 1.0 * MASKS[::-1], weights=MASKS)


def test_weights_that_rounding_made_negative_are_zero():
    forecast = xr.DataArray([9.0, 2, 9], {"lat": np.float32([-90, 0, 90])})
    assert forecast.bred.rmse(0, weights=np.cos(np.deg2rad(forecast.lat))) == 2
    with pytest.raises(ValueError, match="not negative"):
        forecast.bred.rmse(0, weights=forecast.copy(data=[-1e-3, 1, 1]))


def test_a_forecast_without_members_is_an_ensemble_of_one():
    single = FORECAST.mean("member")
    assert_allclose(single.bred.crps(TRUTH), abs(single - TRUTH).mean())
    assert_allclose(single.bred.brier(TRUTH, 0), ((single > 0) != (TRUTH > 0)).mean())
    distances = np.sqrt(((single - TRUTH) ** 2).sum(["level", "lat", "lon"]))
    assert_allclose(single.bred.energy_score(TRUTH), distances.mean())


@pytest.mark.parametrize(
    ("attrs", "turn"),
    [
        ({"standard_name": "wind_from_direction"}, 360),
        ({"long_name": "Mean wave direction", "units": "Degree true"}, 360),
        ({"standard_name": "wind_to_direction", "units": "rad"}, 2 * np.pi),
    ],
)
def test_directions_about_north_score_as_small_numbers(attrs, turn):
    plain = [turn / 40 * data for data in (FORECAST.where(FORECAST < 2), TRUTH)]
    angles = [(data % turn).assign_attrs(attrs) for data in plain]
    for name, options in ("crps", {}), ("crps", {"fair": True}), ("spread_error", {}):
        score = getattr(xbred, name)
        assert_allclose(
            score(*angles, skipna=True, **options), score(*plain, skipna=True, **options)
        )
    for score in xbred.rank_histogram, xbred.energy_score, lambda *pair: xbred.brier(*pair, 1):
        with pytest.raises(ValueError, match="'t' is a direction"):
            score(*angles)


def test_directions_all_round_the_circle():
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    forecast = xr.DataArray([0.0, 120, 240], dims="member", attrs=attrs)
    assert_allclose(forecast.bred.crps(60), (60 + 60 + 180) / 3 - 6 * 120 / 18)
    towards = xr.DataArray(170.0, attrs=attrs | {"standard_name": "wind_to_direction"})
    assert_allclose(forecast[0].bred.rmse(towards), 10)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("units", "other_units", "convert"),
    [
        ("m", "mm", lambda x: x * 0.001),
        ("K", "degF", lambda x: (x - 32) / 1.8 + 273.15),
        ("degC", "K", lambda x: x - 273.15),
        ("m s-1", "knots", lambda x: x * 1852 / 3600),
    ],
)
def test_a_conversion_keeps_what_is_equal(units, other_units, convert, dtype):
    written = np.arange(2700, 2800) / 10
    truth = xr.DataArray(written.astype(dtype), dims="x", attrs={"units": other_units})
    same = xr.DataArray(convert(written), dims="x", attrs={"units": units})
    below = (same - 1).assign_attrs(units=units)
    assert below.bred.brier(truth, same) == 0
    assert same.bred.brier(below, truth) == 0
    assert below.bred.brier(truth, same.copy(data=convert(written - 0.001))) == 1
    ensemble = same.expand_dims(member=3)
    assert_array_equal(ensemble.bred.rank_histogram(truth), ensemble.bred.rank_histogram(same))


def test_a_bare_1_scales_only_what_is_known_to_be_a_ratio():
    def error(**attrs):
        forecast = xr.DataArray(35.0, attrs=attrs | {"units": "g/kg"})
        return forecast.bred.rmse(xr.DataArray(35.0, attrs={"units": "1"}))

    with pytest.warns(xbred.XbredWarning, match="cannot convert"):
        assert error() == 0
    assert error(standard_name="specific_humidity") == 34965


@pytest.mark.parametrize(
    ("zone", "minutes"),
    [
        (" -6:00", 360),
        ("-06:00", 360),
        (" -6", 360),
        (" +5:30", -330),
        (" +0530", -330),
        (" +530", -330),
        ("", 0),
    ],
)
def test_the_zone_of_an_epoch(zone, minutes):
    offsets = np.arange(-360, 361, 30)
    times = pd.Timestamp("2000-01-01") + pd.to_timedelta(offsets, "min")
    time = xr.Variable("time", [0], {"units": f"hours since 2000-01-01 00:00:00{zone}"})
    forecast = xr.DataArray([float(minutes)], {"time": time})
    assert forecast.bred.rmse(xr.DataArray(1.0 * offsets, {"time": times})) == 0
