"""Programs with each kind of time and of file."""

import sys
from pathlib import Path

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.programs.cases import DT, START, Case, advance, analyses, restart, state, write
from xbred._files.inputs import Reading
from xbred._files.series import records_of
from xbred._programs.timeline import Span, Timeline
from xbred._time.clock import Clock

slow = pytest.mark.slow
HOUR = 3600 / DT  # With this unit of time, a step of the program lasts an hour.
SINCE_2000 = {"units": "days since 2000-01-01"}


@pytest.fixture
def case(tmp_path, monkeypatch):
    return Case(tmp_path, monkeypatch)


def timeline_of(time, attrs):
    write("start.nc", time=time, attrs=attrs)
    records = records_of(Path("start.nc"), Reading())
    timeline = Timeline.of(records, Reading(), Clock())
    return timeline, timeline.count(records[0].time)


@pytest.mark.parametrize(
    ("time", "attrs", "first", "last"),
    [
        (1 / 24, SINCE_2000, "2000-01-01T01:00:00", "2000-02-11T17:00:00"),
        (np.float32(100 + 1 / 24), SINCE_2000, "2000-04-10T01:00:00", "2000-05-21T17:00:00"),
        (1.0, {"units": "days since 0001-01-01"}, "0001-01-02T00:00:00", "0001-02-12T16:00:00"),
        (29.0, SINCE_2000 | {"calendar": "360_day"}, "2000-01-30T00:00:00", "2000-03-11T16:00:00"),
        (5.0, {"units": "hours"}, "5", "1005"),
        (729689.5, {"units": "days"}, "729689.5", "729731.166666667"),
        (np.float32(100 + 1 / 24), {"units": "days"}, "100.041666666667", "141.708333333333"),
    ],
)
def test_a_thousand_hours_are_each_3600_seconds(case, time, attrs, first, last):
    timeline, now = timeline_of(time, attrs)
    hour, spans = timeline.length("every", "1h"), []
    for _ in range(1000):
        spans.append(timeline.span(now, now + hour))
        now = timeline.number(spans[-1].end)
    assert (spans[0].start, spans[-1].end) == (first, last)
    assert {span.seconds for span in spans} == {"3600"}


@pytest.mark.parametrize("attrs", [{}, {"units": "seconds"}])
def test_fractions_are_given_without_their_rounding(case, attrs):
    timeline, _ = timeline_of(0.0, attrs)
    assert timeline.span(0.1, 0.1 + 0.2) == Span("0.1", "0.3", "0.2")
    assert timeline.span(1.0, 1.0001) == Span("1", "1.0001", "0.0001")


def test_a_float32_clock_may_drift_as_it_sums_but_not_miss_a_step(case):
    timeline, _ = timeline_of(np.float32(0), {})
    clock = np.cumsum(np.full(500, DT, np.float32))
    slack = np.array([timeline.slack(DT * number, DT) for number in range(1, 501)])
    assert (abs(clock - DT * np.arange(1, 501)) <= slack).all()
    assert slack.max() < DT / 50


@pytest.mark.parametrize(
    ("time", "attrs", "label", "hour", "end"),
    [
        (1.0, SINCE_2000, np.datetime64("2000-01-02"), "1h", "2000-01-02T02:00:00"),
        (
            23.0,
            {"units": "hours since 0001-02-28", "calendar": "noleap"},
            cftime.DatetimeNoLeap(1, 2, 28, 23),
            "1h",
            "0001-03-01T01:00:00",
        ),
        pytest.param(5.0, {"units": "hours"}, 5.0, 1, "7", marks=slow),
        (729689.5, {"units": "days"}, 729689.5, 1 / 24, "729689.583333333"),
        pytest.param(
            np.float32(100),
            SINCE_2000,
            np.datetime64("2000-04-10"),
            "1h",
            "2000-04-10T02:00:00",
            marks=slow,
        ),
    ],
)
def test_the_program_gets_its_times(case, time, attrs, label, hour, end):
    write("start.nc", time=time, attrs=attrs)
    case.configure(unit=HOUR)
    duration = "2h" if hour == "1h" else 2 * hour
    run = state(START + 1, label).bred.integrate(case.model(), duration, every=hour)
    assert_allclose(run.X[-1], advance(START + 1, 2), rtol=1e-12)
    assert [call.seconds for call in case.calls()] == ["3600", "3600"]
    assert case.calls()[-1].end == end


@slow
@pytest.mark.parametrize("units", ["hours since 0001-01-01", "hours"])
def test_states_from_the_files_fit_the_model(case, units):
    write("start.nc", time=5.0, attrs={"units": units})
    case.configure(unit=HOUR)
    forecast = xbred.open_states("start.nc").bred.forecast(case.model(), ["1h", "2h"])
    assert_allclose(forecast.X.squeeze()[-1], advance(START, 2), rtol=1e-12)
    assert [call.seconds for call in case.calls()] == ["3600", "3600"]


def test_a_file_without_a_time_serves_for_any(case):
    write("start.nc", time=None)
    with pytest.warns(xbred.XbredWarning, match="states no time"):
        model = case.model()
    end = state(START + 1, time=3.0).bred.integrate(model, DT)
    assert_allclose(end.X, advance(START + 1), rtol=1e-12)


def test_the_program_gets_one_record_of_several(case):
    analyses(3).to_netcdf("all.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    states = xbred.open_states("all.nc").isel(time=[0, 1]).compute()
    ends = states.bred.forecast(case.model(files="all.nc"), [DT])
    assert_allclose(ends.X.squeeze("lead"), advance(states.X.values), rtol=1e-12)
    assert len(case.calls()) == 2


def test_land_and_float32_stay(case):
    values = np.insert(START, 3, np.nan).astype(np.float32)
    write("start.nc", values, np.float32(0))
    run = state(values + 1).bred.integrate(case.model(), 2 * DT, every=DT)
    assert run.X.dtype == np.float32
    assert_allclose(run.X[-1], np.insert(advance(START + 1, 2), 3, np.nan), atol=1e-5)


APPENDING = """
import shutil, sys, netCDF4
with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
    group = file["ocean"]
    assert len(group["time"]) == 1
    group["X"][1] = group["X"][0] / 2
    group["time"][1] = group["time"][0] + float(sys.argv[3])
"""


def test_a_group_and_an_output_that_keeps_the_first_record(case):
    restart().to_netcdf("group.nc", group="ocean", unlimited_dims=["time"])
    command = [sys.executable, "-c", APPENDING, "{input}", "{output}", "{seconds}"]
    end = state(START + 1).bred.integrate(case.model(command, "group.nc", group="ocean"), 1)
    assert_allclose(end.X, (START + 1) / 2)
    output = xr.load_dataset(case.runs()[0] / "output.nc", group="ocean")
    assert output.time.values.tolist() == [1]
