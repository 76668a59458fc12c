"""Scores that see whole fields."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import assert_close, globe, noise

FORECAST, TRUTH = noise(init=3, member=5, x=70), noise(1, init=3, x=70)


@pytest.mark.slow
def test_against_scoringrules():
    peer = pytest.importorskip("scoringrules")
    arrays = TRUTH.values, FORECAST.values
    assert_allclose(
        FORECAST.bred.energy_score(TRUTH), peer.es_ensemble(*arrays, backend="numpy").mean()
    )
    fair = peer.es_ensemble(*arrays, estimator="fair", backend="numpy")
    assert_allclose(FORECAST.bred.energy_score(TRUTH, fair=True, dim="x"), fair)
    for order in (0.5, 1.3):
        expected = peer.vs_ensemble(*arrays, p=order, backend="numpy").mean()
        assert_allclose(FORECAST.bred.variogram_score(TRUTH, order=order), expected)


def test_one_point_gives_the_crps():
    assert_close(
        FORECAST.bred.energy_score(TRUTH, dim="init"), FORECAST.bred.crps(TRUTH, dim="init")
    )


def test_weights_land_levels_and_a_distance_against_numpy():
    forecast = globe(names=["t"], step=30, land=True, member=4, level=2).t
    truth = globe(1, names=["t"], step=30, level=2).t
    points = forecast.stack(point=["level", "lat", "lon"]).dropna("point")
    x, y = points.values, truth.stack(point=["level", "lat", "lon"]).sel(point=points.point).values
    phi, lam = np.deg2rad(points.lat.values), np.deg2rad(points.lon.values)
    w = np.cos(phi) / np.cos(phi).mean()
    cosine = np.outer(np.sin(phi), np.sin(phi)) + np.outer(np.cos(phi), np.cos(phi)) * np.cos(
        lam - lam[:, None]
    )
    near = (cosine > np.cos(5000 / 6371)) & np.equal.outer(points.level.values, points.level.values)
    misfit = abs(y - y[:, None]) ** 0.5 - (abs(x[:, None] - x[..., None]) ** 0.5).mean(axis=0)
    result = forecast.bred.variogram_score(truth, distance=5000, weights="area")
    assert_allclose(result, (near * np.outer(w, w) * misfit**2).sum())
    assert result.attrs["units"] == "m s-1"
    x, y = x * w**0.5, y * w**0.5
    energy = (
        np.linalg.norm(x - y, axis=1).mean() - np.linalg.norm(x - x[:, None], axis=2).mean() / 2
    )
    assert_allclose(forecast.bred.energy_score(truth, weights="area"), energy)
    anomalies, error = (x - x.mean(axis=0)).T, x.mean(axis=0) - y
    inside = anomalies @ np.linalg.lstsq(anomalies, error)[0]
    share = np.linalg.norm(inside) / np.linalg.norm(error)
    assert_allclose(forecast.bred.explained_error(truth, weights="area"), share)


def test_shuffled_members_keep_their_crps_and_worsen_the_variogram_score():
    walks = noise(init=30, member=11, sector=40).cumsum("sector")
    forecast, truth = walks.isel(member=slice(1, None)), walks.isel(member=0, drop=True)
    shuffled = forecast.copy(data=np.random.default_rng(0).permuted(forecast.values, axis=1))
    assert_close(shuffled.bred.crps(truth), forecast.bred.crps(truth))
    before, after = (
        ensemble.bred.variogram_score(truth, distance=2, dim="sector")
        for ensemble in (forecast, shuffled)
    )
    assert (after - before).mean() > 5 * (after - before).std() / 30**0.5


def test_what_is_refused():
    with pytest.raises(ValueError, match="too many to pair them all"):
        xr.DataArray(np.ones((2, 30_000)), dims=("member", "x")).bred.variogram_score(0)
    with pytest.raises(ValueError, match=r"for some members only\. Pass skipna"):
        FORECAST.where(FORECAST < 2).bred.energy_score(TRUTH)
    with pytest.raises(ValueError, match="only a part of the field"):
        FORECAST.where(FORECAST < 2).bred.energy_score(TRUTH, skipna=True)


@pytest.mark.parametrize(
    ("score", "options"),
    [
        (xbred.energy_score, {}),
        (xbred.energy_score, {"fair": True}),
        (xbred.explained_error, {}),
        (xbred.variogram_score, {}),
    ],
)
def test_each_field_is_scored_with_the_members_that_it_has(score, options):
    has = xr.DataArray([[1, 1, 1, 1, 1], [0, 1, 1, 0, 1], [0, 0, 0, 0, 0]], dims=("init", "member"))
    forecast = FORECAST.where(has).where(TRUTH > -1)
    result = score(forecast.chunk(x=30), TRUTH, dim="x", skipna=True, **options)
    alone = [score(forecast[n, has[n] > 0], TRUTH[n], dim="x", **options) for n in range(2)]
    assert_allclose(result, [*alone, np.nan])


def test_a_pair_is_scored_with_the_members_that_have_both_points():
    forecast, y = FORECAST[0].where(FORECAST[0] < 2), TRUTH[0].values
    x = forecast.values
    misfit = abs(y - y[:, None]) ** 0.5 - np.nanmean(abs(x[:, None] - x[..., None]) ** 0.5, axis=0)
    assert_allclose(forecast.bred.variogram_score(TRUTH[0], skipna=True), (misfit**2).sum())


def test_a_distance_needs_positions_that_stay_though_other_coordinates_may_change():
    forecast, truth = globe(step=45, time=2, member=3), globe(1, step=45, time=2)
    expected = forecast.bred.variogram_score(truth, distance=6000)
    changing = forecast.assign_coords(height=truth.u.drop_attrs(deep=False))
    assert_close(changing.bred.variogram_score(truth, distance=6000), expected)
    moving = noise(time=2, member=3, cell=4).assign_coords(
        time=[0, 1], x=(("time", "cell"), [[0.0, 1, 2, 3], [0, 2, 4, 6]])
    )
    with pytest.raises(ValueError, match="grid moves along 'time'"):
        moving.bred.variogram_score(0, distance=1.5)


def test_an_error_that_is_only_rounding_has_no_direction_to_explain():
    pairs = xr.concat([TRUTH + FORECAST, TRUTH - FORECAST], "member")
    pairs = pairs + xr.DataArray([0, 0, 1e-4], dims="init")
    result = pairs.bred.explained_error(TRUTH, dim="x")
    assert result.isnull().values.tolist() == [True, True, False]
