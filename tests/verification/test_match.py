"""`match` gives other libraries the pair that the scores use, on grids and at stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xskillscore as xs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import xbred
from tests.samples import assert_round_trip

DAYS = pd.date_range("2020-01-01", periods=6)
LAT, LON = np.array([40.0, 50, 60]), np.array([-10.0, 0, 10])
INTERPOLATE = xbred.Interpolate()


def plane(lat, lon, day, lead=0):
    """A field that bilinear interpolation gets exactly, and in which every label shows."""
    return 280 + lat / 10 + lon / 100 + day + lead / 1000


def forecast_of(starts=3):
    labels = {"init": DAYS[:starts], "lead": pd.to_timedelta([1, 2], "D"), "lat": LAT, "lon": LON}
    start, lead, lat, lon = np.meshgrid(range(starts), [1, 2], LAT, LON, indexing="ij")
    mean = xr.DataArray(plane(lat, lon, start + lead, lead), labels)
    members = mean + xr.DataArray([-1.0, 1.0], {"member": [0, 1]})
    return members.assign_attrs(units="K").to_dataset(name="t")


def truth_of(days=6):
    day, lat, lon = np.meshgrid(range(days), LAT, LON, indexing="ij")
    values = xr.DataArray(
        plane(lat, lon, day) - 273.15, {"time": DAYS[:days], "lat": LAT, "lon": LON}
    )
    return values.assign_attrs(units="degC").to_dataset(name="t")


def table_of(days, lat=(45.0, 52.0, 58.0), lon=(355.0, 3.0, -1.0)):
    east = (np.array(lon) + 180) % 360 - 180
    values = plane(np.array(lat), east, np.array(days))
    return pd.DataFrame({"lat": lat, "lon": lon, "time": DAYS[days], "t": values})


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_truth_gets_the_forecasts_labels_and_units(is_lazy, no_compute, tmp_path):
    forecast, truth = forecast_of(), truth_of().sortby("lat", ascending=False)
    if is_lazy:
        forecast, truth = forecast.chunk(member=1, init=1), truth.chunk(time=2)
    with no_compute():
        members, observed = forecast.bred.match(truth)
    assert observed.t.dims == ("init", "lead", "lat", "lon")
    assert observed.t.attrs["units"] == "K"
    assert_array_equal(observed.valid_time, forecast.init + forecast.lead)
    bias = (members - observed).t.mean(["init", "member", "lat", "lon"])
    assert_allclose(bias, [0.001, 0.002], atol=1e-9)
    crps = xs.crps_ensemble(observed, members, dim=["init", "lat", "lon"])
    assert_allclose(crps.t, forecast.bred.crps(truth).t)
    assert_allclose(members.bred.crps(observed).t, crps.t)
    assert_round_trip(observed.compute(), tmp_path / "truth.nc")


def test_partial_drops_the_starts_whose_truth_has_not_all_arrived():
    with pytest.raises(ValueError, match="has no time"):
        forecast_of().bred.match(truth_of(4))
    members, observed = forecast_of().bred.match(truth_of(4), partial=True)
    assert_array_equal(members.init, DAYS[:2])
    assert observed.t.notnull().all()
    with pytest.raises(ValueError, match="No start has all"):
        forecast_of().bred.match(truth_of(2), partial=True)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_each_lead_comes_from_the_start_that_is_valid_at_the_row(is_lazy, no_compute):
    forecast = forecast_of().chunk(init=1) if is_lazy else forecast_of()
    table = pd.concat([table_of([1, 2, 4]), table_of([0, 5, 5])], ignore_index=True)
    with no_compute():
        members, observed = forecast.bred.match(table, operator=INTERPOLATE)
    assert_array_equal(members["index"], [0, 1, 2])
    assert_array_equal(observed.observation_time, DAYS[[1, 2, 4]])
    error = (members.mean("member") - observed).t.transpose("lead", ...)
    assert_allclose(error, [[0.001, 0.001, np.nan], [np.nan, 0.002, 0.002]], atol=1e-9)
    assert_array_equal(observed.t.isnull(), error.isnull())
    assert_allclose(members.bred.rmse(observed).t, [0.001, 0.002], atol=1e-9)


def test_a_series_at_stations_keeps_the_starts():
    lat, lon = xr.DataArray([45.0, 80], dims="station"), xr.DataArray([-5.0, 5], dims="station")
    values = plane(lat, lon, xr.DataArray(range(6), {"time": DAYS}))
    series = values.assign_coords(lat=lat, lon=lon).rename("t")
    members, observed = forecast_of().t.bred.match(series, operator=INTERPOLATE)
    assert observed.dims == ("init", "lead", "station")
    error = (members.mean("member") - observed).mean("init")
    assert_allclose(error, [[0.001, np.nan], [0.002, np.nan]], atol=1e-9)


def test_a_grid_that_moves_is_interpolated_where_it_is_at_the_time():
    shift = xr.DataArray([0.0, 3.0], {"time": DAYS[:2]})
    lat, lon = xr.broadcast(xr.DataArray(LAT, dims="y") + shift, xr.DataArray(LON, dims="x"))
    nest = plane(lat, 0, 0).assign_coords(lat=lat, lon=lon).rename("t")
    table = table_of([0, 1, 1], lat=(50.0, 53.0, 41.0), lon=(0.0, 0.0, 0.0))
    at_rows, _ = nest.bred.match(table, operator=INTERPOLATE)
    assert_allclose(at_rows, [285, 285.3, np.nan])


def test_rows_that_miss_the_valid_times_are_reported():
    table = table_of([1, 2, 3])
    early = table.assign(time=table.time - pd.to_timedelta([10, 0, 0], "min"))
    with pytest.warns(xbred.XbredWarning, match="1 rows are left out"):
        forecast_of().bred.match(early, operator=INTERPOLATE)
    with pytest.raises(ValueError, match="No row"):
        forecast_of().bred.match(early[:1], operator=INTERPOLATE)
    with pytest.raises(ValueError, match="within the forecast's grid"):
        forecast_of().bred.match(table.assign(lat=-table.lat), operator=INTERPOLATE)


def test_era5_at_stations_on_both_sides_of_greenwich(era5):
    places = {"lat": [51.5, 48.9, 38.7, 5.6], "lon": [-0.1, 2.3, -9.1, 359.8]}
    table = pd.concat(
        [pd.DataFrame(places | {"time": time, "pressure": 850.0}) for time in era5.time.values],
        ignore_index=True,
    )
    table["t"] = np.random.default_rng(0).normal(278, 3, len(table))
    members, observed = era5.bred.match(table.to_xarray(), operator=INTERPOLATE)

    level = era5.t.sel(isobaricInhPa=850).transpose("time", "latitude", "longitude", "number")
    closed = np.concatenate([level.values, level.values[:, :, :1]], axis=2).astype(float)
    axes = era5.latitude.values, np.append(era5.longitude.values, 360)
    points = np.transpose([places["lat"], np.mod(places["lon"], 360)])
    values = np.concatenate([RegularGridInterpolator(axes, field)(points) for field in closed])
    spread = abs(values[:, :, None] - values[:, None, :]).mean(axis=(1, 2))
    right = (abs(values - table.t.values[:, None]).mean(axis=1) - spread / 2).mean()
    assert_allclose(members.t.transpose("index", "number"), values, rtol=1e-6)
    assert_allclose(members.bred.crps(observed).t, right, rtol=1e-5)
    assert_allclose(xs.crps_ensemble(observed, members, member_dim="number").t, right, rtol=1e-5)


def test_rmm1_through_xskillscore_has_its_known_crps(real_files):
    forecast = xr.load_dataset(real_files / "GMAO-GEOS-V2p1.RMM1.nc", decode_timedelta=False)
    forecast = forecast.assign_coords(L=forecast.L.copy(data=np.floor(forecast.L.values)))
    truth = xr.load_dataset(real_files / "RMM1.observed.interannual.1974-06.2017-07.nc")
    members, observed = forecast.bred.match(truth)
    assert_allclose(xs.crps_ensemble(observed, members, member_dim="M").RMM1, 0.635333, atol=1e-6)


def errors_at(forecast, truth, name="t"):
    members, observed = forecast.bred.match(truth, operator=INTERPOLATE)
    return (members - observed)[name]


@pytest.mark.parametrize("has_times", [False, True])
def test_each_start_lead_and_member_has_its_own_levels(has_times):
    cases = forecast_of(2).t
    surface = cases.copy(data=np.random.default_rng(0).uniform(9e4, 1e5, cases.shape))
    sigma = xr.DataArray([0.3, 0.6, 0.99], dims="lev")
    attrs = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    forecast = xr.Dataset(
        {"t": np.log(sigma * surface).drop_attrs(), "ps": surface.assign_attrs(units="Pa")},
        {"lev": sigma.assign_attrs(attrs)},
    )
    table = table_of([1, 2, 3]).assign(pressure=500.0, t=np.log(5e4))
    errors = errors_at(forecast, table if has_times else table.drop(columns="time"))
    assert errors.count() == (8 if has_times else 24)
    assert_allclose(errors.fillna(0), 0, atol=1e-9)


def test_the_usual_slips_in_a_table_are_reported():
    table = table_of([1, 2, 3])
    with pytest.warns(xbred.XbredWarning, match="such as -9999"):
        errors_at(forecast_of(), table.drop(columns="t").assign(**{"T (°C)": [12, -9999, 14]}))
    with pytest.warns(xbred.XbredWarning, match="Celsius and kelvin"):
        errors_at(forecast_of(), table.assign(t=table.t - 273.15))
    with pytest.raises(ValueError, match="has no rows"):
        errors_at(forecast_of(), table[:0])


def test_no_observed_variable_is_left_out_in_silence():
    forecast, table = forecast_of().isel(init=0, lead=0), table_of([1, 1, 1])
    counts = forecast.assign(n=xr.full_like(forecast.t, 3, int))
    assert_allclose(errors_at(counts, table.assign(N=1), "n"), 2)
    marked = forecast.assign(
        state=forecast.t.assign_attrs(coverage_content_type="modelResult"),
        t=forecast.t.assign_attrs(coverage_content_type="auxiliaryInformation"),
    )
    assert_allclose(errors_at(marked, table).mean("member"), 0.001, atol=1e-9)
    with pytest.warns(xbred.XbredWarning, match="'q' has no members"):
        errors_at(forecast.assign(q=forecast.t.mean("member")), table.assign(q=1.0))
    with pytest.warns(xbred.XbredWarning, match="'humidity' are not matched"):
        errors_at(forecast.assign(q=forecast.t), table.assign(humidity=1.0))


def test_one_station_may_have_its_position_as_data():
    series = xr.Dataset({"t": ("time", plane(45, 5, np.arange(6))), "lat": 45.0, "lon": 5.0})
    errors = errors_at(forecast_of(), series.assign_coords(time=DAYS))
    assert_allclose(errors.mean(["init", "member"]), [0.001, 0.002], atol=1e-9)


def test_a_selected_level_without_units_is_not_passed_over():
    forecast = forecast_of().isel(init=0, lead=0, member=0).assign_coords(level=500)
    table = table_of([1, 1, 1]).assign(sector="north")
    errors = errors_at(forecast, table.assign(level=[500, 850, 500]))
    assert_array_equal(errors.isnull(), [False, True, False])
    with pytest.warns(xbred.XbredWarning, match="'depth' of obs is not used"):
        errors_at(forecast, table.assign(depth=[5, 10, 20]))


def test_steps_without_times_do_not_all_stand_for_the_rows():
    steps = forecast_of().isel(lead=0, drop=True).drop_vars("init").rename(init="time")
    with pytest.raises(ValueError, match="no valid time"):
        errors_at(steps, table_of([1, 1, 1]))


def test_winds_along_other_axes_are_reported_and_turned_at_every_point():
    y, x = np.mgrid[:6, :6] / 10
    cos, sin = np.cos(0.5), np.sin(0.5)
    places = {"lat": (("y", "x"), x * sin + y * cos), "lon": (("y", "x"), 10 + x * cos - y * sin)}

    def winds(**components):
        fields = [(("y", "x"), v + 0 * x, {"standard_name": k}) for k, v in components.items()]
        return xr.Dataset(dict(zip("uv", fields, strict=True)), places)

    forecast, truth = winds(x_wind=cos, y_wind=-sin), winds(eastward_wind=1, northward_wind=0)
    with pytest.warns(xbred.XbredWarning, match="along the grid's axes in only one"):
        forecast.bred.rmse(truth)
    assert_allclose(errors_at(forecast, truth, "u"), 0, atol=1e-3)


def test_a_table_may_be_indexed_by_a_position():
    errors = errors_at(forecast_of(), table_of([2, 2, 3]).set_index("lat"))
    assert_allclose(errors.mean("member"), [[0.001] * 3, [0.002] * 3], atol=1e-9)


def test_a_selected_level_may_lie_under_the_ground():
    forecast = forecast_of().isel(lead=0).assign_coords(level=((), 850, {"units": "hPa"}))
    surface = xr.where(forecast.init == DAYS[1], 800.0, 900.0) + 0 * forecast.t
    forecast["sp"] = surface.assign_attrs(units="hPa", standard_name="surface_air_pressure")
    errors = errors_at(forecast, table_of([1, 2, 2]).assign(pressure=[850, 850, np.nan]))
    assert_array_equal(errors.isnull().any("member"), [False, True, False])
