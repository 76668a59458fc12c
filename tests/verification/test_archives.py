"""The layouts and the times of forecast archives."""

import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.samples import assert_close, noise
from tests.verification import archive
from tests.verification.archive import DAYS, LAYOUTS, PERIOD, REFERENCE, VALID

FORECAST, TRUTH, CRPS = archive.clean()


def overall(forecast, truth):
    dims = [dim for dim in forecast.dims if dim not in ("member", "number")]
    return forecast.bred.crps(truth, dim=dims)


def shuffled(data, draw):
    order = {dim: draw(st.permutations(range(size))) for dim, size in data.sizes.items()}
    data = data.isel(order).transpose(*draw(st.permutations(data.dims)))
    chunks = draw(st.dictionaries(st.sampled_from(data.dims), st.integers(2, 4), max_size=2))
    return data.copy(data=data.variable.chunk(chunks).data) if chunks else data


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@settings(max_examples=12)
@given(st.data())
def test_any_rewriting_gives_the_score_of_the_clean_pair(layout, data):
    forecast_clock, truth_clock = data.draw(st.sampled_from(archive.CLOCKS))
    truth = TRUTH
    for changes in (archive.TRUTH_UNITS, archive.TRUTH_GRIDS, archive.TRUTH_STORAGE):
        truth = data.draw(st.sampled_from(changes))(truth)
    forecast, truth = (
        shuffled(forecast_clock(layout(FORECAST)), data.draw),
        shuffled(truth_clock(truth), data.draw),
    )
    assert_allclose(overall(forecast, truth), CRPS, rtol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_default_keeps_the_lead_and_is_ready_for_a_file(layout, tmp_path):
    scores = layout(FORECAST).bred.crps(TRUTH)
    assert_allclose(scores[:3], FORECAST.bred.crps(TRUTH))
    scores.to_netcdf(tmp_path / "scores.nc")


def monthly(calendar, day=1):
    months = [
        cftime.datetime(2000 + n // 12, n % 12 + 1, day, calendar=calendar) for n in range(60)
    ]
    labels = (
        np.array([m.isoformat() for m in months], "M8[ns]") if calendar == "standard" else months
    )
    return noise(0, {"time": labels}, time=60)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize(
    ("name", "units", "leads", "months"),
    [
        ("lead", "months", [0, 1, 14], [0, 1, 14]),
        ("lead", "seasons", [1, 2], [3, 6]),
        ("lead", "years", [1.0, 2.0], [12, 24]),
        ("forecastMonth", "1", [1, 2], [0, 1]),
    ],
)
def test_leads_in_months(calendar, name, units, leads, months):
    truth, starts = monthly(calendar, day=15), np.array([1, 10, 23])
    coords = {"init": truth.time.values[starts], name: (name, leads, {"units": units})}
    perfect = xr.DataArray(truth.values[starts[:, None] + months], coords, list(coords))
    assert_array_equal(perfect.bred.rmse(truth), np.zeros(len(leads)))


def test_month_ends_and_half_months():
    ends = noise(0, {"time": pd.date_range("2000-01-31", periods=9, freq="ME")}, time=9)
    coords = {"init": ends.time.values[[0, 1]], "lead": ("lead", [1], {"units": "months"})}
    assert xr.DataArray(ends.values[[[1], [2]]], coords).bred.rmse(ends) == 0
    since = {"units": "months since 1960-01-01", "calendar": "360"}
    middles = noise(0, {"time": ("time", np.arange(24) + 12.5, since)}, time=24)
    coords = {
        "S": ("S", [0.0, 6], REFERENCE | since | {"units": "months since 1961-01-01"}),
        "L": ("L", [0.5, 1.5], PERIOD | {"units": "months"}),
    }
    assert not xr.DataArray(middles.values[[[0, 1], [6, 7]]], coords).bred.rmse(middles).any()


def test_a_lagged_ensemble_at_one_time_and_along_time():
    members = TRUTH.isel(time=[6, 7]) + noise(1, member=3).drop_vars("member")
    expected = members.bred.crps(TRUTH)
    starts = members.assign_coords(reftime=("member", DAYS[:3], REFERENCE))
    assert_close(starts.bred.crps(TRUTH), expected)
    one = starts.isel(time=0, drop=True).assign_coords(step=("member", DAYS[6] - DAYS[:3], PERIOD))
    assert_close(one.bred.crps(TRUTH), members.isel(time=0).bred.crps(TRUTH))
    assert_close(one.bred.spread(), members.isel(time=0).bred.spread())


def test_a_verifying_time_wins_over_a_leftover_valid_time():
    perfect = TRUTH.isel(time=[2, 3]).rename(time="verifying_time").expand_dims(time=DAYS[:1])
    perfect.time.attrs = REFERENCE
    assert perfect.assign_coords(valid_time=("time", DAYS[[9]], VALID)).bred.rmse(TRUTH) == 0


@pytest.mark.parametrize(
    "start",
    [
        cftime.DatetimeNoLeap(1850, 1, 1),
        np.datetime64("1850-01-01", "ns"),
        np.datetime64("2000", "s"),
    ],
)
@pytest.mark.parametrize(
    "days", [datetime.timedelta, lambda n: np.timedelta64(n, "D"), "{}D".format]
)
def test_a_run_of_six_centuries(start, days):
    spans = []
    model = xbred.models.from_step(lambda states, _, span: spans.append(span) or states + 1)
    state = xr.Dataset({"y": 0.0}, {"time": start})
    run = state.bred.integrate(model, days(6 * 36_500), every=days(3 * 36_500))
    assert_allclose(run.time.dt.year - run.time.dt.year[0], [0, 300, 600], atol=1)
    assert {np.timedelta64(span, "D") for span in spans} == {np.timedelta64(3 * 36_500, "D")}
    assert (
        state.bred.forecast(model, [days(3 * 36_500), days(6 * 36_500)]).bred.rmse(run).y.sum() == 0
    )


def test_a_filter_counts_from_another_epoch():
    model = xbred.models.from_step(lambda states, start, duration: states + duration)
    hours = {"units": "hours since 2000-01-01"}
    prior = noise(0, member=3).assign_coords(time=((), 1.0, {"units": "days since 1999-12-31"}))
    obs = xr.DataArray([np.nan], {"time": ("time", [6.0], hours)})
    assert_allclose(prior.bred.assimilate(model, obs, 1.0).mean.value, prior.mean() + 6)


def different_valid_times():
    parts = [FORECAST.isel(init=n, member=[n], lead=[0, 1]) for n in (1, 2)]
    return xr.concat(parts, "member", coords="different", compat="equals")


def on_valid_times(forecast):
    parts = (forecast.isel(member=[n]) for n in range(2))
    dated = [
        p.assign_coords(valid_time=("lead", p.init.values + p.lead.values)).swap_dims(
            lead="valid_time"
        )
        for p in parts
    ]
    return xr.concat([p.drop_vars(["init", "lead"]) for p in dated], "member", join="inner")


ZONED = archive.in_zone("UTC")(TRUTH)
UNDECODABLE = TRUTH.assign_coords(time=("time", np.arange(16), {"units": "days since launch"}))
# A pair that is refused, its message, and the pair after doing what that says.
REMEDIES = {
    "start or valid time": (
        (FORECAST.rename(init="time"), TRUTH),
        "Rename it to 'init' or to 'valid_time'",
        lambda f, t: (f.rename(time="init"), t),
    ),
    "a start with the standard name time": (
        (FORECAST.rename(init="time").assign_coords(time=("time", archive.STARTS, VALID)), TRUTH),
        "Rename it to 'init' or to 'valid_time'",
        lambda f, t: (f.rename(time="init"), t),
    ),
    "no start": (
        (FORECAST.rename(init="run"), TRUTH.expand_dims(run=archive.STARTS)),
        "Rename its start to 'init'",
        lambda f, t: (f.rename(run="init"), t.isel(run=0, drop=True)),
    ),
    "no lead": (
        (FORECAST.isel(lead=0, drop=True), TRUTH),
        r"assign it with \.assign_coords\(lead=",
        lambda f, t: (f.assign_coords(lead=archive.LEADS[0]), t),
    ),
    "a lead without units": (
        (FORECAST.assign_coords(lead=[1, 2, 5]), TRUTH),
        r"Set ds\['lead'\].attrs\['units'\]",
        lambda f, t: (f.assign_coords(lead=f.lead.assign_attrs(units="days")), t),
    ),
    "a conflict": (
        (FORECAST.assign_coords(valid_time=DAYS[15]), TRUTH),
        r"says 2001-03-07.*give 2001-02-21.*Use \.drop_vars\('valid_time'\)",
        lambda f, t: (f.drop_vars("valid_time"), t),
    ),
    "members at different times": (
        (different_valid_times(), TRUTH),
        "2001-02-24.*2001-02-25.*one dimension 'valid_time'",
        lambda f, t: (on_valid_times(f), t),
    ),
    "a zone on one side": (
        (FORECAST, ZONED),
        r"time zone.*init=ds.indexes\['init'\].tz_localize\('UTC'\)",
        lambda f, t: (f.assign_coords(init=f.indexes["init"].tz_localize("UTC")), t),
    ),
    "another calendar": (
        (FORECAST, TRUTH.convert_calendar("noleap")),
        "convert_calendar",
        lambda f, t: (f, t.convert_calendar("standard")),
    ),
    "an epoch that is no date": (
        (archive.since("days", "2001-02-20")(FORECAST), UNDECODABLE),
        "one kind of time",
        lambda f, t: (f, t.assign_coords(time=DAYS)),
    ),
    "a truth that ends early": (
        (FORECAST, TRUTH.isel(time=slice(10))),
        "has no time 2001-03-04.*1 of the 12 times.*Select",
        lambda f, t: (f.isel(init=slice(3)), t),
    ),
    "repeated times": (
        (FORECAST, TRUTH.isel(time=[0, *range(16)])),
        "drop_duplicates",
        lambda f, t: (f, t.drop_duplicates("time")),
    ),
    "unwritten values": (
        (FORECAST, TRUTH.where(TRUTH.lon > 0, 9.969209968386869e36)),
        r"call \.bred\.standardize\(\)",
        lambda f, t: (f, t.bred.standardize()),
    ),
}


@pytest.mark.parametrize(("pair", "message", "remedy"), REMEDIES.values(), ids=REMEDIES)
def test_the_remedy_of_each_error_works(pair, message, remedy):
    with pytest.raises(ValueError, match=message):
        overall(*pair)
    # Against the truth of any other time, the score is above 2.
    assert 0.1 < overall(*remedy(*pair)) < 0.6


def test_a_lazy_forecast_is_more_than_padding_where_the_truth_ends(no_compute):
    with no_compute():
        lazy = FORECAST.chunk(init=1).bred.crps(TRUTH.isel(time=slice(10)))
    with pytest.raises(ValueError, match="has no time 2001-03-04"):
        lazy.compute()


def test_a_control_with_the_same_labels_must_be_valid_at_the_same_times():
    forecasts = FORECAST.isel(init=0)
    with pytest.raises(ValueError, match="control is valid at 2001-02-24"):
        forecasts.bred.cycle(
            FORECAST.isel(init=1, member=0, drop=True).assign_coords(reftime=DAYS[3]), 1
        )
    assert forecasts.bred.cycle(TRUTH, 1).sizes == forecasts.sizes
