"""Units, whole numbers and missing members in forecasts and truths."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xbred
from tests.samples import assert_close, assert_round_trip, noise, python
from tests.verification.test_archives import CRPS, FORECAST, TRUTH, overall


def test_a_difference_has_no_offset():
    kelvins = FORECAST.isel(init=0, lead=0, drop=True)
    control = TRUTH.isel(time=1, drop=True)
    fahrenheit = (1.8 * control - 459.67).assign_attrs(units="degF")
    vectors = kelvins.bred.cycle(fahrenheit, 2.0)
    assert_close(vectors, kelvins.bred.cycle(control, 2.0))
    states = vectors.bred.ensemble(fahrenheit)
    assert states.attrs["units"] == "degF"
    assert_close(states, 1.8 * vectors.bred.ensemble(control) - 459.67)
    assert_close(kelvins.bred.etkf(fahrenheit, 1.8), kelvins.bred.etkf(control, 1.0))
    std = xr.DataArray(1.8, attrs={"units": "degF"})
    assert_close(kelvins.bred.add_noise(std, rng=0), kelvins.bred.add_noise(1.0, rng=0))


@pytest.mark.parametrize("lazy", [False, True])
def test_anomalies_get_no_offset(lazy):
    forecast, truth = (
        (FORECAST - 280).assign_attrs(units="K"),
        (TRUTH - 280).assign_attrs(units="degC"),
    )
    forecast = forecast.chunk(init=2) if lazy else forecast
    with pytest.warns(xbred.XbredWarning, match="look like anomalies.*units_metadata"):
        assert_allclose(overall(forecast, truth), CRPS)
    assert_allclose(
        overall(forecast, truth.assign_attrs(units_metadata="temperature: difference")), CRPS
    )


@pytest.mark.parametrize(
    ("forecast_units", "truth_units", "factor"),
    [
        ("m s**-1", "knots", 1852 / 3600),
        ("Pa", "mb", 100),
        ("kg/kg", "g kg**-1", 1e-3),
        ("m+2 s-2", "J/kg", 1),
        ("1", "%", 0.01),
        ("K day-1", "degC/hour", 24),
        ("psu", "1e-3", None),
        ("1", "degrees", None),
        ("mm", "kg m-2", None),
    ],
)
def test_units_are_converted_or_warned_of(forecast_units, truth_units, factor):
    pair = (
        xr.DataArray(0.0, attrs={"units": forecast_units}),
        xr.DataArray(1.0, attrs={"units": truth_units}),
    )
    if factor is None:
        with pytest.warns(xbred.XbredWarning, match="cannot convert"):
            assert xbred.rmse(*pair) == 1
    else:
        assert_allclose(xbred.rmse(*pair), factor)


def test_pint_is_loaded_only_for_other_spellings_and_its_registry_stays():
    code = """
import sys, xarray as xr, xbred
def cycle(units):
    xr.DataArray([[1.0]], dims=("member", "x"), attrs={"units": "m s**-1"}).bred.cycle(
        xr.DataArray([0.0], dims="x", attrs={"units": units}), 1)
cycle("m/s")
print("pint" in sys.modules)
import pint
registry = pint.get_application_registry().get()
cycle("knots")
print(pint.get_application_registry().get() is registry)
"""
    assert python("-c", code).split() == ["False", "True"]


def test_quantified_arrays(tmp_path):
    pytest.importorskip("pint_xarray")
    plain = {"lon": None}
    forecast, truth = FORECAST.pint.quantify(**plain), TRUTH.pint.quantify(**plain).pint.to("degC")
    score = overall(forecast, truth)
    assert_allclose(score, CRPS)
    assert score.attrs["units"] == "K"
    assert_round_trip(score, tmp_path / "score.nc")
    threshold = truth.data.units._REGISTRY.Quantity(6.85, "degC")
    assert_close(forecast.bred.brier(truth, threshold), FORECAST.bred.brier(TRUTH, 280.0))


def ragged():
    forecast, truth = noise(x=200, member=6), noise(1, x=200)
    count = 2 + forecast.x % 5
    return forecast.where(forecast.member >= 6 - count), truth, count


@pytest.mark.parametrize(
    ("score", "power"),
    [
        (lambda f, t, **o: f.bred.crps(t, **o), 1),
        (lambda f, t, **o: f.bred.crps(t, fair=True, **o), 1),
        (lambda f, t, **o: f.bred.brier(t, 0.3, **o), 1),
        (lambda f, t, **o: f.bred.rmse(t, **o), 2),
        (lambda f, t, **o: f.bred.spread(ddof=1, **o), 2),
        (lambda f, t, **o: f.bred.spread_error(t, **o), 2),
        (lambda f, t, **o: f.bred.reliability(t, 0, **o).value_samples / f.x.size, 1),
    ],
)
def test_skipna_scores_each_point_with_the_members_that_it_has(score, power):
    forecast, truth, count = ragged()
    parts = [(forecast[count == n].dropna("member"), truth[count == n]) for n in range(2, 7)]
    expected = np.mean([score(*part).values ** power for part in parts], axis=0)
    assert_allclose(score(forecast.chunk(x=50), truth, skipna=True) ** power, expected)
    with pytest.raises(ValueError, match="Pass skipna=True"):
        score(forecast, truth)


def test_ranks_among_fewer_members_stay_flat():
    forecast, truth = noise(x=6000, member=6), noise(1, x=6000)
    counts = forecast.where(forecast.member >= forecast.x % 6).bred.rank_histogram(
        truth, skipna=True
    )
    assert counts.sum() == 6000
    assert stats.chisquare(counts).pvalue > 1e-4
    assert_array_equal(
        forecast.bred.rank_histogram(truth, skipna=True), forecast.bred.rank_histogram(truth)
    )


def test_whole_numbers_and_plain_numbers():
    floats = xr.Dataset({"t": noise(x=9, member=5), "okta": (3 * noise(1, x=9, member=5)).round()})
    truth = floats.isel(member=0, drop=True) + 1
    mixed, whole = (data.assign(okta=data.okta.astype("i1")) for data in (floats, truth))
    assert_close(mixed.bred.crps(whole), floats.bred.crps(truth))
    assert_close(mixed.bred.spread(), floats.bred.spread())
    assert_close(mixed.bred.etkf(whole, 1), floats.bred.etkf(truth, 1))
    assert_close((floats > 0).bred.brier(truth > 0, 0.5), floats.bred.brier(truth, 0))
    assert_close(floats.bred.crps(2), floats.bred.crps(0 * truth + 2))
    assert_close(floats.t[0].bred.etkf(2, 1), floats.t[0].bred.etkf(xr.DataArray(2.0), 1))


def test_no_variable_is_dropped_in_silence():
    forecast = xr.Dataset({"t": noise(x=9, member=5), "depth": noise(2, x=9)})
    truth = forecast.isel(member=0, drop=True)
    assert list(forecast.bred.crps(truth)) == ["t"]
    with pytest.warns(xbred.XbredWarning, match="'p' has no members, and is not scored"):
        forecast.assign(p=noise(3, x=9)).bred.crps(truth.assign(p=noise(4, x=9)))
    with pytest.warns(xbred.XbredWarning, match="'okta' cannot be scored"):
        forecast.assign(okta=(3 * forecast.t).astype(int)).bred.crps(truth)


@pytest.mark.parametrize(
    "score",
    [
        xbred.rmse,
        xbred.crps,
        xbred.rank_histogram,
        lambda f, t: f.bred.brier(t, 0),
        lambda f, t: f.bred.reliability(t, 0),
        lambda f, t: f.bred.spread_error(t, bins=2),
    ],
)
def test_a_lazy_truth_that_is_all_missing_fails_when_computed(score, no_compute):
    with no_compute():
        lazy = score(FORECAST, (TRUTH * np.nan).chunk(time=4))
    with pytest.raises(ValueError, match="Nothing is left to score"):
        lazy.values  # noqa: B018
    assert score(FORECAST, TRUTH.where(TRUTH.lon > 100).chunk(lon=1)).notnull().any()
