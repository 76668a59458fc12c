import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbred
from tests.reference import filters
from tests.reference.models import flat
from tests.samples import assert_close, globe, kilometres, noise, ring

STD = {"X": 0.7, "Y": 0.2}
VARIANCES = np.repeat([0.49, 0.04], [5, 20])


@given(
    seed=st.integers(0, 10**6),
    members=st.sampled_from([2, 7, 40]),
    missing=st.sampled_from([0, 0.5, 0.9]),
    inflation=st.floats(1, 2),
    rotate=st.booleans(),
)
def test_mean_and_covariance_are_the_kalman_update(seed, members, missing, inflation, rotate):
    forecast, obs = ring(seed, member=members), ring(seed + 1)
    obs["Y"] = obs.Y.where(np.random.default_rng(seed).random((5, 4)) >= missing)
    seen = ~np.isnan(flat(obs))
    analysis = flat(
        forecast.bred.etkf(obs, STD, inflation=inflation, rotate=rotate, rng=0), "member"
    )
    mean, covariance = filters.kalman(
        flat(forecast, "member"), np.eye(25)[seen], flat(obs)[seen], VARIANCES[seen], inflation
    )
    assert_allclose(analysis.mean(axis=0), mean, rtol=0, atol=1e-10)
    assert_allclose(np.cov(analysis.T), covariance, rtol=0, atol=1e-10)


@pytest.mark.parametrize("std", [1e3, 1, 0.1, 1e-2])
def test_the_square_root_is_the_symmetric_one(std):
    forecast, obs = ring(member=12), ring(1)
    members = flat(forecast, "member")
    expected = filters.etkf(members, members, flat(obs), std**-2, 1.1)
    assert_allclose(
        flat(forecast.bred.etkf(obs, std, inflation=1.1), "member"), expected, atol=1e-9
    )


def test_nearly_perfect_observations_are_drawn_to():
    obs = ring(1)[["X"]]
    analysis = ring(member=30).bred.etkf(obs, 1e-9)
    assert_close(analysis.X.mean("member"), obs.X)
    assert_allclose(analysis.X.std("member", ddof=1), 1e-9, rtol=1e-4)


def test_some_labels_equal_gaps_equal_an_operator():
    forecast, obs = ring(member=8), ring(1)[["X"]]
    expected = forecast.bred.etkf(obs.where(obs.sector.isin([1, 4])), 0.5)
    assert_close(forecast.bred.etkf(obs.sel(sector=[4, 1]), 0.5), expected)
    stations = obs.sel(sector=xr.DataArray([4, 1], dims="station"))
    assert_close(forecast.bred.etkf(stations, 0.5), expected)
    doubled = 2 * stations.rename(X="Z")
    assert_close(
        forecast.bred.etkf(
            doubled, 1.0, operator=lambda s: 2 * s.sel(sector=stations.sector).rename(X="Z")
        ),
        expected,
    )


def test_a_nonlinear_operator():
    forecast, obs = ring(member=8), ring(1)[["X"]] ** 2
    members = flat(forecast, "member")
    analysis = forecast.bred.etkf(obs, 0.5, operator=lambda s: s[["X"]] ** 2)
    assert_allclose(
        flat(analysis, "member"),
        filters.etkf(members, members[:, :5] ** 2, flat(obs), 4.0),
        atol=1e-11,
    )


def test_without_observations_the_forecast_stays():
    xr.testing.assert_equal(
        ring(member=3).bred.etkf(ring() * np.nan, 1, inflation=2), ring(member=3)
    )


def test_rotation_mixes_the_members():
    plain, mixed = (ring(member=9).bred.etkf(ring(1), 1, rotate=r, rng=0) for r in (False, True))
    assert abs(plain.X - mixed.X).mean() > 0.1


@pytest.mark.parametrize("data", [ring, globe])
def test_a_huge_half_width_is_the_global_filter(data):
    forecast, obs = data(member=6), data(1)
    local = forecast.bred.etkf(obs, 2, inflation=1.2, localization=xbred.GaspariCohn(1e12))
    assert_close(local, forecast.bred.etkf(obs, 2, inflation=1.2), 1e-10)


def test_the_letkf_on_a_ring_agrees_with_numpy():
    forecast, obs = noise(member=5, sector=20), noise(1, sector=20)[::3]
    gaps = abs(np.arange(20)[:, None] - obs.sector.values)
    expected = filters.letkf(
        forecast.values,
        forecast.values[:, ::3],
        obs.values,
        4.0,
        np.minimum(gaps, 20 - gaps),
        2.3,
        1.1,
    )
    analysis = forecast.bred.etkf(obs, 0.5, inflation=1.1, localization=xbred.GaspariCohn(2.3))
    assert_allclose(analysis, expected, atol=1e-11)


@pytest.mark.parametrize("west", [0, -180])
def test_the_letkf_across_the_date_line_and_the_pole_agrees_with_numpy(west):
    forecast = globe(names="u", member=5)
    forecast = forecast.assign_coords(lon=forecast.lon.copy(data=forecast.lon.values + west))
    positions = {
        "lat": xr.DataArray([82.5, 7.5, -37.5], dims="station"),
        "lon": xr.DataArray(np.add([90.0, 0, 345], west), dims="station"),
    }
    predicted = forecast.sel(positions)
    obs = predicted.mean("member") + 1
    lat, lon = (axis.values.reshape(-1, 1) for axis in xr.broadcast(forecast.lat, forecast.lon))
    distances = kilometres(lat, lon, obs.lat.values, obs.lon.values)
    expected = filters.letkf(
        flat(forecast, "member"), flat(predicted, "member"), flat(obs), 4.0, distances, 1500, 1.1
    )
    for operator in (None, lambda states: states.sel(positions)):
        analysis = forecast.bred.etkf(
            obs, 0.5, inflation=1.1, operator=operator, localization=xbred.GaspariCohn(1500)
        )
        assert_allclose(flat(analysis, "member"), expected, atol=1e-10)


def test_stations_at_the_nearest_point_and_off_the_grid():
    forecast = globe(names="u", member=4)
    positions = {
        "lat": xr.DataArray([8.0, 40], dims="station"),
        "lon": xr.DataArray([31.0, -74], dims="station"),
    }
    obs = xr.Dataset({"u": ("station", [1.0, 2])}, positions)
    nearest = forecast.bred.etkf(obs, 1, operator=lambda s: s.sel(positions, method="nearest"))
    assert_close(
        nearest,
        forecast.bred.etkf(
            obs.assign_coords(lat=("station", [7.5, 37.5]), lon=("station", [30.0, 0])), 1
        ),
    )
    with pytest.warns(xbred.XbredWarning, match="1 of 2 observations are skipped"):
        forecast.bred.etkf(obs, 1, operator=lambda s: s.interp(positions))


def test_observations_over_land_are_skipped():
    forecast, obs = globe(land=True, member=4), globe(1)
    analysis = forecast.bred.etkf(obs, 3)
    assert_close(analysis, forecast.bred.etkf(globe(1, land=True), 3))
    assert (analysis.u.isnull() == forecast.u.isnull()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_std": 0}, "must be positive"),
        ({"error_std": {"X": 1}}, "no entry for 'Y'"),
        ({"inflation": 0}, "inflation must be positive"),
        ({"obs": ring().rename(X="Z")}, "lacks the observed variables 'Z'"),
        ({"obs": ring().assign_coords(sector=np.arange(5) + 0.5)}, "'sector': it lacks 0.5"),
        ({"obs": ring() * np.inf}, "infinite"),
        ({"obs": ring(time=2)}, "dimension 'time'"),
        ({"localization": 3}, r"GaspariCohn\(...\)"),
        ({"operator": lambda s: s.mean("member")}, "lacks the dimension 'member'"),
        ({"operator": lambda s: s.where(s.member > 0)}, "for some members only"),
        ({"ensemble": ring(member=1)}, "Too few members"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xbred.etkf(**{"ensemble": ring(member=3), "obs": ring(), "error_std": 1} | options)
