import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scores.probability import crps_for_ensemble

import xbred
from tests.samples import assert_close, globe, noise

seeds, counts = st.integers(0, 10**6), st.integers(2, 12)


@given(seeds, counts, st.booleans())
def test_crps_agrees_with_the_scores_package(seed, members, fair):
    forecast, truth = noise(seed, delta=2, member=members, x=9), noise(seed + 1, x=9)
    expected = crps_for_ensemble(
        forecast, truth, "member", method="fair" if fair else "ecdf", preserve_dims=["delta"]
    )
    assert_allclose(forecast.bred.crps(truth, fair=fair), expected)


@given(seeds, counts)
def test_error_spread_brier_and_ranks_agree_with_numpy(seed, members):
    forecast, truth = noise(seed, x=30, member=members), noise(seed + 1, x=30)
    f, y = forecast.values, truth.values
    error, spread = np.sqrt(np.mean((f.mean(1) - y) ** 2)), np.sqrt(f.var(1).mean())
    assert_allclose([forecast.bred.rmse(truth), forecast.bred.spread()], [error, spread])
    assert_allclose(
        forecast.bred.spread_error(truth).sel(statistic=["error", "spread"]), [error, spread]
    )
    assert_allclose(forecast.bred.spread(ddof=1), np.sqrt(f.var(1, ddof=1).mean()))
    expected = [np.mean(((f > limit).mean(1) - (y > limit)) ** 2) for limit in (0, 0.5)]
    assert_allclose(forecast.bred.brier(truth, [0, 0.5]), expected)
    assert_array_equal(
        forecast.bred.rank_histogram(truth),
        np.bincount((f < y[:, None]).sum(1), minlength=members + 1),
    )


def test_reliability_agrees_with_numpy_and_skips_masked_observations():
    forecast, truth = noise(x=500, member=5), noise(1, x=500)
    masked = truth.where(truth.x >= 100)
    result = forecast.to_dataset(name="t").bred.reliability(masked, 0, bins=5)
    bins = np.minimum((forecast.values[100:] > 0).sum(1), 4)
    assert_allclose(
        result.t_probability,
        np.bincount(bins, (forecast[100:] > 0).mean("member")) / np.bincount(bins),
    )
    assert_array_equal(result.t_samples, np.bincount(bins))
    assert_allclose(result.t, np.bincount(bins, truth.values[100:] > 0) / np.bincount(bins))


def test_a_perfect_ensemble_lies_on_the_line_in_every_bin():
    width = 10 ** (0.5 * noise(2, init=400))
    forecast, truth = width * noise(init=400, x=50, member=9), width * noise(1, init=400, x=50)
    binned = forecast.bred.spread_error(truth, bins=4)
    error, spread = binned.sel(statistic="error"), binned.sel(statistic="spread")
    assert (spread.diff("bin") > 0).all()
    # The widest few forecasts dominate the last bin, which leaves some 500 effective points.
    assert_allclose(error / spread, np.sqrt(10 / 8), rtol=4 / np.sqrt(2 * 500))


def scores(forecast, truth, **options):
    return [
        forecast.bred.rmse(truth, **options),
        forecast.bred.crps(truth, **options),
        forecast.bred.crps(truth, fair=True, **options),
        forecast.bred.spread_error(truth, **options),
        forecast.bred.brier(truth, 0.2, **options),
    ]


def test_large_scores_do_not_depend_on_the_threads():
    forecast, truth = noise(delta=2, x=70_001, member=8).round(1), noise(1, x=70_001).round(1)
    results = []
    for count in (1, 3):
        with xbred.threads(count):
            results.append([*scores(forecast, truth), forecast.bred.rank_histogram(truth)])
    for alone, together in zip(*results, strict=True):
        xr.testing.assert_identical(alone, together)


def test_land_and_gaps_in_the_truth_count_for_nothing():
    forecast, truth = noise(x=30, member=4), noise(1, x=30)
    holed = (forecast.where(forecast.x >= 5), truth.where(truth.x < 22))
    cut = (forecast.isel(x=slice(5, 22)), truth.isel(x=slice(5, 22)))
    for actual, expected in zip(scores(*holed), scores(*cut), strict=True):
        assert_close(actual, expected)
    assert_close(holed[0].bred.rank_histogram(holed[1]), cut[0].bred.rank_histogram(cut[1]))


def test_weights_need_not_span_every_dimension():
    forecast, truth = globe(land=True, time=2, member=4), globe(1, time=2)
    weights = np.cos(np.deg2rad(truth.lat))
    expected = ((forecast.mean("member") - truth) ** 2).weighted(weights).mean() ** 0.5
    assert_close(forecast.bred.rmse(truth, weights=weights), expected)
    assert_close(forecast.bred.rmse(truth, weights="area"), expected)
    pointwise = forecast.bred.crps(truth, dim=[])
    assert_close(
        forecast.bred.crps(truth, dim="lat", weights=weights),
        pointwise.weighted(weights).mean("lat"),
    )


@pytest.mark.parametrize("leads", [np.float32([0.1, 0.3]), [0.1, 0.1 * 3]])
def test_leads_match_within_rounding(leads):
    forecast, truth = noise(coords={"lead": [0.1, 0.3]}, lead=2, member=3), noise(1, lead=2)
    expected = forecast.bred.crps(truth.assign_coords(lead=[0.1, 0.3]))
    assert_close(forecast.bred.crps(truth.assign_coords(lead=leads)), expected)


def test_the_truth_is_taken_at_init_plus_lead():
    truth = noise(coords={"time": np.arange(30) * 0.1}, time=30, x=2)
    forecast = noise(1, {"init": [0.7, 0.1], "lead": [0.2, 1.1]}, init=2, lead=2, x=2)
    expected = np.sqrt(
        ((forecast.values - truth.values[[[9, 18], [3, 12]]]) ** 2).mean(axis=(0, 2))
    )
    assert_allclose(forecast.bred.rmse(truth), expected)


def test_a_start_is_never_taken_for_the_valid_time():
    forecast, truth = noise(init=2, lead=3, x=2), noise(1, time=5, x=2)
    expected = forecast.bred.rmse(truth).sel(lead=2)
    assert_close(forecast.sel(lead=2).bred.rmse(truth), expected)
    with pytest.raises(ValueError, match="have no lead"):
        forecast.mean("lead").bred.rmse(truth)
    with pytest.raises(ValueError, match="start of the forecast or its valid time"):
        forecast.sel(lead=2).rename(init="time").bred.rmse(truth)


def test_integers_do_not_overflow():
    forecast, truth = (xr.DataArray(np.int16([value]), dims="x") for value in (30000, -30000))
    assert forecast.bred.rmse(truth) == 60000


def test_ties_are_shared_evenly_with_a_seed_and_without_the_global_state():
    forecast, truth = 0 * noise(delta=2, x=5000, member=4), 0 * noise(x=5000)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    ranks = forecast.assign_attrs(units="K").bred.rank_histogram(truth, rng=3)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    assert ranks.dims == ("delta", "rank")
    assert ranks.attrs["units"] == "1"
    assert stats.chisquare(ranks.sum("delta")).pvalue > 1e-4
    xr.testing.assert_equal(ranks, forecast.bred.rank_histogram(truth, rng=3))
    assert not ranks.equals(forecast.bred.rank_histogram(truth, rng=4))


def test_a_dimension_whose_name_contains_another():
    forecast, truth = noise(x=3, xx=4, member=2), noise(1, x=3, xx=4)
    assert forecast.bred.rank_histogram(truth, dim="xx").dims == ("x", "rank")


def test_units_and_names_are_those_of_the_score():
    forecast, truth = globe(member=3), globe(1)
    forecast.u.attrs["standard_name"] = "eastward_wind"
    assert forecast.bred.crps(truth).u.attrs == {"long_name": "CRPS of wind u", "units": "m s-1"}
    assert forecast.bred.brier(truth, {"u": 0, "v": 1}).u.attrs["units"] == "1"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f, t: (f.where(f.member > 0, np.inf), t), "a member has blown up"),
        (lambda f, t: (f.where(f.member > 0), t), "for some members only"),
        (lambda f, t: (f, t.rename(lon="x")), "lacks the dimension 'lon'"),
        (lambda f, t: (f, t.assign_coords(lon=t.lon + 1)), "does not line up in 'lon'"),
        (lambda f, t: (f, t.isel(lat=slice(3))), "does not line up in 'lat'"),
        (lambda f, t: (f, t[["u"]]), "lacks the variables 'v'"),
        (lambda f, t: (f, t.expand_dims(level=2)), "dimension 'level', which the data lack"),
        (lambda f, t: (f.assign_coords(time=3), t.expand_dims(time=[1, 2])), "has no time 3"),
        (lambda f, t: (f.assign_coords(time=1), t.expand_dims(time=[1, 1])), "repeated times"),
    ],
)
@pytest.mark.parametrize("score", ["rmse", "crps", "rank_histogram"])
def test_clear_errors(score, change, message):
    forecast, truth = change(globe(member=3), globe(1))
    with pytest.raises(ValueError, match=message):
        getattr(forecast.bred, score)(truth)


@pytest.mark.parametrize(
    "score",
    [
        lambda f, t: f.bred.crps(t),
        lambda f, t: f.bred.rank_histogram(t),
        lambda f, t: f.bred.reliability(t, 0),
        lambda f, t: f.bred.spread_error(t, bins=2),
    ],
)
def test_a_truth_that_is_all_missing_is_an_error(score):
    with pytest.raises(ValueError, match="Nothing is left to score"):
        score(globe(member=3), globe() * np.nan)
