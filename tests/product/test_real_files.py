"""Other people's files, against answers computed with NumPy and properscoring alone."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import assert_close, assert_round_trip, quadrilaterals
from xbred._cli import main

AREA = xbred.Norm("rms", weights="area")


@pytest.fixture(scope="module")
def rmm1(real_files):
    forecast = xr.load_dataset(real_files / "GMAO-GEOS-V2p1.RMM1.nc", decode_timedelta=False)
    return forecast, xr.load_dataset(real_files / "RMM1.observed.interannual.1974-06.2017-07.nc")


def test_era5_dimension_and_spbv(era5, tmp_path):
    vectors = era5 - era5.mean("number")
    assert float(vectors.t.isel(time=0).bred.dimension()) == pytest.approx(8.9819, abs=5e-5)
    spbv = vectors.bred.spbv(sigma=5, fast=["t"], rng=0)
    xr.testing.assert_equal(spbv.z, vectors.z)
    assert_allclose(spbv.t.bred.norm(), vectors.t.bred.norm(), rtol=1e-6)
    assert_round_trip(spbv, tmp_path / "spbv.nc")


def test_era5_through_the_verbs(era5, tmp_path):
    mean, norm = era5.mean("number"), xbred.Norm("rms", weights="volume", scale={"z": 15, "t": 0.3})
    weights, space = np.cos(np.deg2rad(era5.latitude)), ["isobaricInhPa", "latitude", "longitude"]
    vectors = era5 - mean
    squares = ((vectors.z.astype(float) / 15) ** 2 + (vectors.t.astype(float) / 0.3) ** 2) / 2
    assert_close(vectors.bred.norm(norm), squares.weighted(weights).mean(space) ** 0.5, 1e-6)
    results = [
        era5.bred.cycle(mean, 1, norm=norm, how="hemisphere"),
        vectors.bred.rescale(1, norm=norm, how=xbred.Regional(0.8, length=800)),
        vectors.bred.spbv(fast=xbred.ScaleSeparation(3000), correlation=500, norm=norm, rng=0),
        vectors.bred.rdbv(vectors, fast="t", rng=0).bred.ensemble(mean),
        vectors.bred.local_dimension(600, norm=norm),
        era5.isel(number=slice(1, None)).bred.crps(era5.isel(number=0), weights="area"),
    ]
    for result in results:
        assert all(np.isfinite(array).all() for array in xr.merge([result]).values())
        assert_round_trip(result, tmp_path / "result.nc")


def test_the_grib_file_gives_the_same(real_files, era5, tmp_path):
    pytest.importorskip("cfgrib")
    grib = xr.load_dataset(real_files / "era5-levels-members.grib", engine="cfgrib", indexpath="")
    ours, theirs = (
        (data - data.mean("number")).bred.spbv(fast="t", rng=0) for data in (grib, era5)
    )
    xr.testing.assert_equal(ours, theirs)
    assert_round_trip(ours, tmp_path / "spbv.nc")


def test_the_letkf_lowers_the_error_of_era5(era5):
    field, generator = era5[["t"]].isel(time=0).sel(isobaricInhPa=500), np.random.default_rng(0)
    truth, forecast = field.isel(number=3), field.drop_isel(number=3)
    stations = {
        dim: xr.DataArray(generator.choice(field[dim], 500), dims="station")
        for dim in ("latitude", "longitude")
    }
    obs, local = truth.sel(stations).bred.add_noise(0.05, rng=1), xbred.GaspariCohn(200)
    analysis = forecast.bred.etkf(obs, 0.05, localization=local)
    assert analysis.bred.rmse(truth).t < forecast.bred.rmse(truth).t
    assert (
        analysis.sel(stations).bred.rmse(truth.sel(stations)).t
        < 0.5 * forecast.sel(stations).bred.rmse(truth.sel(stations)).t
    )
    # A pole is one place, and the place of the date line does not matter.
    assert_allclose(np.ptp(analysis.t.sel(latitude=[90, -90]).values, axis=-1), 0, atol=1e-4)

    def turned(data):
        return data.assign_coords(
            longitude=data.longitude.copy(data=(data.longitude.values + 180) % 360 - 180)
        )

    assert_close(
        turned(forecast).sortby("longitude").bred.etkf(turned(obs), 0.05, localization=local),
        turned(analysis).sortby("longitude"),
        1e-6,
    )


def test_rmm1_has_the_known_scores(rmm1, tmp_path):
    forecast, truth = rmm1
    assert truth.time.isnull().sum() == 145
    forecast = forecast.assign_coords(L=forecast.L.copy(data=np.floor(forecast.L.values)))
    crps = forecast.bred.crps(truth)
    assert_allclose(
        [crps.RMM1.mean(), *crps.RMM1[[0, 9, 44]]],
        [0.635333, 0.355780, 0.510298, 0.812502],
        atol=1e-6,
    )
    ranks = forecast.bred.rank_histogram(truth, dim=["S", "L"])
    assert ranks.RMM1.values.tolist() == [3447, 2314, 2555, 3428, 11206]
    others = [
        forecast.bred.spread_error(truth, bins=5),
        forecast.bred.brier(truth, 1),
        forecast.bred.reliability(truth, 1),
    ]
    for result in (crps, ranks, *others):
        assert_round_trip(result, tmp_path / "score.nc", decode_timedelta=False)


def test_rmm1_at_half_days_matches_no_observation(rmm1):
    with pytest.raises(ValueError, match="22950 of the 22950 times needed match none"):
        xbred.crps(*rmm1)


@pytest.mark.parametrize(
    "decode_coords",
    [True, pytest.param("all", marks=pytest.mark.filterwarnings("ignore:Variable"))],
)
def test_nemo_keeps_its_land_bounds_and_calendar(real_files, tmp_path, decode_coords):
    months = [
        xr.load_dataset(path, decode_coords=decode_coords)
        for path in sorted(real_files.glob("nemo_*.nc"))
    ]
    control = months[0]
    members = control.assign(
        tos=xr.concat([xr.DataArray(month.tos.variable) for month in months[1:]], "member")
    )
    vectors = members.bred.cycle(control, 0.5, norm=AREA)
    weights = xr.DataArray(quadrilaterals(control.bounds_lat, control.bounds_lon), dims=("y", "x"))
    assert_allclose(
        (vectors.tos.astype(float) ** 2).weighted(weights).mean(["y", "x"]), 0.25, rtol=1e-4
    )
    spbv = vectors.bred.spbv(fast=xbred.ScaleSeparation(3000), correlation=500, norm=AREA, rng=0)
    states = spbv.bred.ensemble(control, bounds={"tos": (-1.9, None)})
    capped = vectors.bred.rescale(1, how=xbred.Regional(0.3, length=500))
    for result in (vectors, spbv, states, capped, states.bred.etkf(control, 50.0)):
        result.to_netcdf(tmp_path / "result.nc")
        back = xr.load_dataset(tmp_path / "result.nc", decode_coords=decode_coords)
        xr.testing.assert_equal(back, result)
        assert (back.tos.isnull() == control.tos.isnull()).all()
        assert back.time_centered.dt.calendar == "360_day"
        for name in ("bounds_lat", "bounds_lon", "time_centered", "time_centered_bounds"):
            xr.testing.assert_identical(back[name].variable, control[name].variable)
    assert states.bred.crps(control, weights="area").tos > 0
    with pytest.raises(ValueError, match="has no time_centered"):
        members.bred.cycle(months[1], 0.5)


def test_nemo_cycles_through_files(real_files, tmp_path):
    source = min(real_files.glob("nemo_*.nc"))
    assert (
        main(
            [
                "cycle",
                "--analysis",
                str(source),
                "--cold-start",
                "1",
                "--norm",
                "rms",
                "--delta",
                "0.1",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    before, after = (
        xr.load_dataset(path, decode_cf=False) for path in (source, tmp_path / "member_000.nc")
    )
    xr.testing.assert_identical(after.drop_vars("tos"), before.drop_vars("tos"))
    assert float(
        ((xr.decode_cf(after).tos - xr.decode_cf(before).tos) ** 2).mean()
    ) == pytest.approx(0.01, rel=1e-3)
