"""However a table is spelled or laid out, it gives the clean result or names the column."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from xbred import Interpolate, XbredWarning

NOON = pd.Timestamp("2021-03-10T12")
STILL = xbred.models.from_step(lambda states, start, duration: states, dt="10min")


def exact(lat, lon, depth=0.0):
    return 280 + 0.1 * lat + 0.2 * lon - 0.01 * depth


AXES = xr.Dataset(
    coords={"depth": ("depth", [0.0, 100], {"units": "m"}), "lat": [0.0, 10], "lon": [-10.0, 10]}
)
OCEAN = (
    (xr.DataArray([-1.0, 0, 1], dims="member") + exact(AXES.lat, AXES.lon, AXES.depth))
    .assign_attrs(units="K", standard_name="sea_water_temperature")
    .to_dataset(name="t")
    .assign_coords(time=NOON)
)
SURFACE = OCEAN.isel(depth=0, drop=True)


def csv(text):
    return pd.read_csv(io.StringIO(text)).to_xarray()


def analysed(obs, prior=SURFACE, error=0.5, **options):
    return prior.bred.etkf(obs, error, operator=Interpolate(), **options)


def row_times(obs):
    prior = SURFACE.drop_vars("time")
    analysis = prior.bred.assimilate(STILL, obs, 0.5, operator=Interpolate(), window="100D")
    return analysis.observations.time.values


def with_times(**columns):
    return pd.DataFrame(columns).assign(lat=2.0, lon=3.0, t=281.0).to_xarray()


def spelled(generator):
    """One table as text in a random spelling, and the header of a column that may be refused."""

    def pick(*options):
        return options[generator.integers(len(options))]

    def header(name, *units):
        name = pick(str.lower, str.upper, str.title)(name)
        unit = pick(*units) if units else ""
        note = pick(" ({})", "({})", " [{}]", " ( {} )").format(unit) if unit else ""
        return pick("", " ") + name + note + pick("", " ")

    times = pd.DatetimeIndex(["2021-03-10 12:20", "2021-03-11 09:00", "2021-03-13 23:50"] * 2)
    doubtful, columns = None, {}
    columns[header(pick("lat", "latitude"), "", "deg", "°N")] = [1, 2.5, 9, 4, 5, 6]
    east = np.array([-7, 3, 9.5, 0, 1, 2])
    west = pick(True, False, False)
    name = header(pick("lon", "long", "longitude"), *(["°W"] if west else ["", "degrees_east"]))
    columns[name] = -east if west else pick(east, east % 360)
    unit, factor = pick(("", 1), ("m", 1), ("km", 1e-3))
    columns[header("depth", unit)] = factor * np.array([0, 10, 50, 100, 20, 30])

    date = pick("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d")
    clock = pick("%H:%M", "%H:%M:%S", "%I:%M %p")
    form = pick("one", "one", "two", "two", "parts", "zoned", "short")
    if form == "one":
        name = header(pick("time", "date", "valid time", "observed", "timestamp"), "", "UTC")
        columns[name] = times.strftime("%Y-%m-%dT%H:%MZ" if date == "%Y%m%d" else f"{date} {clock}")
    elif form == "two":
        columns[header("date")] = times.strftime(date)
        columns[header("time", "", "UTC")] = times.strftime(pick(clock, "%H%M"))
    elif form == "parts":
        columns |= {
            header(p): getattr(times, p) for p in ("year", "month", "day", "hour", "minute")
        }
    elif form == "zoned":
        columns[header("time")] = times.tz_localize("UTC").tz_convert("Etc/GMT+5").map(str)
    else:
        columns[doubtful := header("date")] = times.strftime("%d/%m/%y %H:%M")

    unit, offset = pick(("", 0), ("K", 0), ("°C", 273.15), ("degC", 273.15), ("C", 273.15))
    gap = pick("", "NA", "NaN", " ", " n/a", "-", "null", "miss", "?")
    values = np.array([279.0, 281, 282, 280, 280.5]) - offset
    columns[name := header("t", unit)] = [*values[:2], gap, *values[2:]]
    refusable = [item for item in (doubtful, name if gap in ("miss", "?") else None) if item]
    table = pd.DataFrame(columns)
    return table[generator.permutation(table.columns)].to_csv(index=False), refusable, times


@pytest.mark.parametrize(
    "seeds", [range(16), pytest.param(range(16, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_any_spelling_gives_the_clean_result_or_names_the_column(seeds):
    predicted = exact(
        np.array([1, 2.5, 9, 4, 5, 6]),
        np.array([-7, 3, 9.5, 0, 1, 2]),
        np.array([0, 10, 50, 100, 20, 30]),
    )
    innovations = np.array([279.0, 281, np.nan, 282, 280, 280.5]) - predicted
    for seed in seeds:
        text, refusable, times = spelled(np.random.default_rng(seed))
        arguments = STILL, csv(text), 0.5
        if refusable:
            with pytest.raises(ValueError, match="column") as error:
                OCEAN.bred.assimilate(*arguments, operator=Interpolate(), window="4D")
            assert any(repr(name) in str(error.value) for name in refusable), text
            continue
        result = OCEAN.bred.assimilate(*arguments, operator=Interpolate(), window="4D")
        assert_array_equal(result.observations.time, times, text)
        assert_allclose(result.observations.t_innovation, innovations, atol=1e-9, err_msg=text)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date (dd/mm/yyyy)": ["10/03/2021"], "hour": [12]},
        {"time (UTC+2)": ["2021-03-10 14:00"]},
        {"time (Europe/Paris)": ["2021-03-10 13:00"]},
        {"date (days since 2021-03-01)": [9], "hour": [12]},
        {"time (UTC+2)": ["2021-03-10T14:00+02:00"]},
        {"time (yyyy-mm-ddThh:mm:ssZ)": ["2021-03-10T12:00:00Z"]},
        {"date": [2021031012]},
        {"date": ["2021-03-09"], "time": ["24:00-12:00"]},
        {"date": [NOON.date()], "time": [NOON.time()]},
        {"date": [NOON.normalize()], "time": [pd.Timedelta("12h")]},
        {"#YY": [2021], "MM": [3], "DD": [10], "hh": [12], "mm": [0]},
        {"year": [2021], "doy": [69.5]},
        {"Times": [b"2021-03-10_12:00:00"]},
        {"time": [NOON], "hour": [12], "date": ["2021-03-10"]},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_ways_to_tell_the_time(columns):
    assert_array_equal(row_times(with_times(**columns)), [NOON.to_datetime64()])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"date": ["10/03/2021", "11/03/2021"]}, "cannot be told apart in the column 'date'"),
        ({"date": ["13/03/2021", "03/14/2021"]}, "column 'date' have no one format"),
        ({"date": ["2021-03-10", "2021-03-10", "soon"]}, "'date' has 'soon'"),
        ({"time": ["12:00"]}, "'time' has times of day, and no column has their dates"),
        ({"date": ["2021-03-10"], "time": [12]}, "'time' may hold hours"),
        ({"year": [2021], "month": [2], "day": [30]}, "2021, 2, 30 in row 0"),
        ({"timestamp": [1615377600]}, "numbers in 'timestamp'.*seconds since"),
        ({"time (local)": ["2021-03-10 12:00"]}, "from 'local' to UTC"),
        ({"launched": [NOON], "landed": [NOON.normalize()]}, "could each be the time"),
    ],
)
def test_times_that_cannot_be_known_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        analysed(with_times(**columns))


@pytest.mark.parametrize(
    ("columns", "prior", "message"),
    [
        ({"juld": [25000]}, SURFACE, "'juld' look like a time"),
        ({"hour": [3]}, SURFACE, "'hour' look like a time"),
        ({"time": [NOON], "sent": ["2021-04-01 10:00"]}, SURFACE, "'sent' has others"),
        ({"time": [NOON, NOON + pd.Timedelta("9D")]}, SURFACE.drop_vars("time"), "has no time"),
        ({"depth": [500]}, SURFACE, "'depth' look like a level"),
        ({"lvl": [3]}, SURFACE, "'lvl' look like a level"),
    ],
)
def test_no_time_or_level_is_passed_over(columns, prior, message):
    with pytest.warns(XbredWarning, match=message):
        analysed(with_times(**columns), prior)


def test_attributes_go_before_names():
    marks = {
        "a": ([2.0, 2], {"units": "degrees_north"}),
        "b": ([3.0, 3], {"standard_name": "longitude"}),
        "c": ([50.0, 50], {"axis": "Z", "positive": "down", "units": "m"}),
        "d": ([0.5, 9.0], {"units": "days since 2021-03-10"}),
        "e": ([8.0, 8], {"standard_name": "sea_water_temperature", "units": "degC"}),
    }
    obs = xr.Dataset({name: ("n", *column) for name, column in marks.items()})
    with pytest.warns(XbredWarning, match="1 of 2 rows are skipped"):
        result = analysed(obs, OCEAN)
    assert_allclose(result.t_innovation, [281.15 - exact(2, 3, 50), np.nan])


def test_errors_go_by_their_headers_too():
    table = csv("Lat, Lon, T (C), Err (mK)\n2,3,8,500\n")
    expected = analysed(csv("lat,lon,t\n2,3,281.15\n"))
    for error in ("err", {"T": "Err"}):
        assert_allclose(analysed(table, error=error).t, expected.t)


@pytest.mark.parametrize(
    ("row", "message"),
    [("3.7N,9,280", r"'Lat' has the text '3\.7N' in row 1"), ('3,9,"280,5"', "'T'.*decimal=")],
)
def test_a_text_cell_is_named(row, message):
    with pytest.raises(ValueError, match=message):
        analysed(csv(f"Lat,Lon,T\n5,1,281\n{row}\n"))


@pytest.mark.parametrize("position", ["-999,3", "95,3", "2,-9999", "2,722", "inf,3"])
def test_impossible_positions_are_not_used(position):
    with pytest.warns(XbredWarning, match="1 of 2 positions are not used"):
        result = analysed(csv(f"lat,lon,t\n2,3,281\n{position},281\n"))
    assert_array_equal(result.t_status, [1, 3])


@pytest.mark.parametrize("value", [-9999, 999.9, 7.5])
def test_values_beyond_all_expectation_warn(value):
    table = with_times(time=[NOON] * 2).assign(t=("index", [281, value]))
    on_grid = SURFACE.isel(member=0).where(SURFACE.lat > 0, value)
    for call in (
        lambda: analysed(table),
        lambda: analysed(table, SURFACE.chunk()).compute(),
        lambda: SURFACE.bred.etkf(on_grid, 0.5),
        lambda: SURFACE.bred.assimilate(STILL, on_grid.expand_dims("time"), 0.5),
    ):
        with pytest.warns(XbredWarning) as caught:  # The filter is found to diverge as well.
            call()
        assert re.search(f"of 't' are far beyond.* one is {value}", str(caught[0].message))
    assert analysed(table, reject=3).etkf_rejected == 1


@pytest.mark.parametrize("prior", [SURFACE, OCEAN], ids=["surface", "ocean"])
def test_an_empty_table_leaves_the_forecast(prior, tmp_path):
    table = csv("id,lat,lon,depth,date,t,err\n")
    options = {"localization": xbred.GaspariCohn(500), "inflation": 2}
    result = analysed(table, prior, "err", **options)
    assert_array_equal(result.t, prior.t)
    assert (result.etkf_used, result.t_status.size) == (0, 0)
    assert_array_equal(prior.bred.etkf(table, 1.0).t, prior.t)
    assert_array_equal(analysed(table, result).t, prior.t)
    assert_allclose(result.bred.spread().t, prior.bred.spread().t)
    result.to_netcdf(tmp_path / "analysis.nc")
    with pytest.raises(ValueError, match="obs has no rows"):
        prior.bred.assimilate(STILL, table, 1.0, operator=Interpolate())


def profiles(layout):
    """Two profiles near noon, of two values and of one, in one of CF's layouts."""
    head = {"lat": [1.0, 3], "lon": [2.0, 4], "time": NOON + pd.to_timedelta([0, 20], "min")}
    coords = {name: ("profile", values) for name, values in head.items()}
    data = {"err": ("profile", [0.5, 0.7])}
    if layout == "orthogonal":
        coords["depth"] = [10.0, 50]
        data["t"] = ("depth", "profile"), [[281, np.nan], [280, 279]]
    elif layout == "incomplete":
        coords["depth"] = ("profile", "n"), [[10.0, 50], [50, -999]], {"_FillValue": -999.0}
        data["t"] = ("profile", "n"), [[281, 280], [279, np.nan]]
    elif layout == "indexed":
        data["which"] = "obs", [0, 1, 0], {"instance_dimension": "profile"}
        data |= {"depth": ("obs", [10.0, 50, 50]), "t": ("obs", [281.0, 279, 280])}
    else:
        data["size"] = "profile", [2, 1], {"sample_dimension": "obs"}
        data |= {"depth": ("obs", [10.0, 50, 50]), "t": ("obs", [281.0, 280, 279])}
    if layout == "at stations":
        data["which"] = "profile", [1, 0], {"instance_dimension": "station"}
        coords |= {name: ("station", head[name][::-1]) for name in ("lat", "lon")}
    return xr.Dataset(data, coords, {"featureType": "profile"})


@pytest.mark.parametrize(
    "layout", ["orthogonal", "incomplete", "contiguous", "indexed", "at stations"]
)
def test_the_layouts_of_profiles(layout):
    rows = csv("lat,lon,depth,t,err\n1,2,10,281,.5\n1,2,50,280,.5\n3,4,50,279,.7\n")
    expected, obs = analysed(rows, OCEAN, "err"), profiles(layout)
    for form in (obs, obs.drop_attrs(deep=False)):
        assert_allclose(analysed(form, OCEAN, "err").t, expected.t)
    cycled = OCEAN.bred.assimilate(STILL, obs, "err", operator=Interpolate(), window="1h")
    assert_allclose(cycled.ensemble.t, expected.t)
    assert "latitude:" in repr(obs.bred)


def test_a_single_profile_and_a_value_of_a_whole_profile():
    single = profiles("orthogonal").isel(profile=1).drop_vars("err")
    assert_allclose(analysed(single, OCEAN).t_innovation, [np.nan, 279 - exact(3, 4, 50)])
    obs = profiles("contiguous").assign(sst=("profile", [280.0, 281]))
    assert analysed(obs, OCEAN.assign(sst=SURFACE.t), "err").etkf_used == 5
    with pytest.raises(ValueError, match="'size' does not fit"):
        analysed(obs.isel(profile=[0]), OCEAN)


def test_a_series_at_stations():
    times = NOON + pd.to_timedelta([0, 20], "min")
    obs = xr.Dataset(
        {"T": (("station", "time"), np.full((2, 2), 281.0)), "elev": ("station", [1.0, 2])},
        {"time": times, "lat": ("station", [1.0, 3]), "lon": ("station", [2.0, 4])},
    )
    assert analysed(obs).t_status.sizes == {"station": 2}
    assert analysed(obs.assign_attrs(featureType="timeSeries")).etkf_used == 4
    assert analysed(obs.assign_coords(time=times + pd.Timedelta("5min"))).etkf_used == 4
    assert analysed(obs.assign_coords(time=times.astype(str).to_numpy("S"))).etkf_used == 4


def test_the_report_gives_each_column_its_role():
    table = csv("id, Lat,Lon,Depth (m),date,time,T [K]\na,2,3,5,13/03/2021,12:00,x\nb,2,-999,5,,,1")
    with warnings.catch_warnings(action="error"):
        text = " ".join(repr(table.bred).split())
    for line in (
        "table: 2 rows",
        "valid at: 2021-03-13 12:00:00, 1 missing",
        "latitude: Lat: 2 (its name)",
        "level: Depth (m): 5 m (its name)",
        "time: date (dates as text)",
        "clock: time (times of day)",
        "values such as -999",
        "has the text 'x'",
    ):
        assert line in text
    assert "cell areas" not in text


def test_a_state_along_one_dimension_is_no_table():
    ring = xr.Dataset({"u": ("sector", np.ones(3))}, {"sector": range(3)})
    orbit = xr.Dataset(dict.fromkeys("xyz", ("time", np.ones(3))), {"time": range(3)})
    for state in (ring, orbit):
        assert "state variables" in repr(state.bred)


def test_names_that_only_contain_a_time_and_lines_that_were_not_split():
    assert analysed(csv("lat,lon,t,validated,altimeter\n1,2,281,1,30\n")).etkf_used == 1
    with pytest.raises(ValueError, match="Pass sep=';'"):
        analysed(csv("lat;lon;t\n1;2;281\n"))
