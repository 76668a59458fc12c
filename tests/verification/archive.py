"""One forecast and its truth, and the ways in which archives rewrite them."""

import cftime
import numpy as np
import pandas as pd
import xarray as xr

DAYS = pd.date_range("2001-02-20", periods=16)
STARTS, LEADS = DAYS[[0, 3, 4, 7]], pd.to_timedelta([1, 2, 5], "D")
REFERENCE, PERIOD, VALID = (
    {"standard_name": name} for name in ("forecast_reference_time", "forecast_period", "time")
)
GRID = {
    "level": ("level", [500.0, 850.0], {"units": "hPa"}),
    "lon": ("lon", np.arange(0, 360, 72.0), {"units": "degrees_east"}),
}


def clean():
    generator = np.random.default_rng(0)
    values = generator.normal(280, 3, (DAYS.size, 2, 5)).round(2)
    truth = xr.DataArray(values, {"time": DAYS, **GRID}, ("time", *GRID), "t", {"units": "K"})
    at = (STARTS.values[:, None] + LEADS.values - DAYS.values[0]) // np.timedelta64(1, "D")
    members = values[at][..., None] + generator.normal(size=(*at.shape, 2, 5, 4))
    coords = {"init": STARTS, "lead": LEADS, **GRID, "member": range(4)}
    forecast = xr.DataArray(members, coords, list(coords), "t", {"units": "K"})
    pairs = abs(members[..., None] - members[..., None, :]).mean((-1, -2))
    return forecast, truth, (abs(members - values[at][..., None]).mean(-1) - pairs / 2).mean()


def by_valid_time(forecast, with_start=False):
    """Along the valid time and the lead, padded with NaN, some of it beyond the truth."""
    parts = [
        part.assign_coords(init=part.init + lead).rename(init="valid_time")
        for lead, part in zip(LEADS, (forecast.isel(lead=[n]) for n in range(3)), strict=True)
    ]
    joined = xr.concat(parts, "lead", join="outer")
    joined = joined.reindex(valid_time=[*joined.indexes["valid_time"], pd.Timestamp("2002-01-01")])
    return joined.assign_coords(init=joined.valid_time - joined.lead) if with_start else joined


def like_grib(forecast, step=LEADS):
    data = forecast.rename(init="time", lead="step", member="number")
    return data.assign_coords(
        valid_time=(("time", "step"), STARTS.values[:, None] + LEADS.values, VALID),
        time=("time", STARTS, REFERENCE),
        step=("step", step, PERIOD),
    )


def lagged(forecast):
    """Each member started a day before the last, so its leads are a day longer."""
    lag = xr.DataArray(pd.to_timedelta(range(4), "D"), dims="member")
    data = forecast.assign_coords(
        start=((forecast.init - lag).dims, (forecast.init - lag).values, REFERENCE),
        period=((forecast.lead + lag).dims, (forecast.lead + lag).values, PERIOD),
    )
    return data.drop_vars(["init", "lead"])


LAYOUTS = {
    "init and lead": lambda f: f,
    "lead in hours": lambda f: f.assign_coords(lead=("lead", [24, 48, 120], {"units": "hours"})),
    "grib": like_grib,
    "steps to the end of a mean": lambda f: like_grib(f, LEADS + pd.Timedelta("1D")),
    "a leftover valid time": lambda f: f.assign_coords(valid_time=("init", STARTS + LEADS[0])),
    "weatherbench": lambda f: f.rename(init="time", lead="prediction_timedelta"),
    "valid time and lead": by_valid_time,
    "valid time, lead and start": lambda f: by_valid_time(f, with_start=True),
    "padded steps": lambda f: f.reindex(lead=[*LEADS, pd.Timedelta("400D")]),
    "durations of any name": lambda f: f.rename(lead="tau"),
    "lagged": lagged,
}


def with_dates(change):
    def rewrite(data):
        dates = {name: item for name, item in data.coords.items() if item.dtype.kind == "M"}
        return data.assign_coords({name: change(item.variable) for name, item in dates.items()})

    return rewrite


def since(unit, epoch):
    def numbers(dates):
        values = (dates.values - np.datetime64(epoch)) / pd.Timedelta(1, unit).to_numpy()
        return dates.dims, values, dates.attrs | {"units": f"{unit} since {epoch}"}

    return with_dates(numbers)


def in_calendar(calendar):
    def convert(dates):
        days = (dates.values - DAYS.values[0]) / np.timedelta64(1, "D")
        return dates.dims, cftime.num2date(days, "days since 2001-02-20", calendar), dates.attrs

    return with_dates(convert)


def in_zone(zone):
    def convert(dates):
        if dates.ndim > 1:  # xarray holds zones only in one dimension
            return dates.dims, dates.values, dates.attrs | {"time_zone": "UTC"}
        return dates.dims, pd.DatetimeIndex(dates.values, tz="UTC").tz_convert(zone), dates.attrs

    return with_dates(convert)


def same(data):
    return data


GREGORIAN = [
    same,
    with_dates(lambda dates: dates.astype("M8[s]")),
    since("hours", "1900-01-01"),
    since("days", "2001-01-01"),
    in_calendar("standard"),
    in_calendar("proleptic_gregorian"),
]
# What is done to the forecast's times, and to the truth's.
CLOCKS = [
    (forecast_clock, truth_clock) for forecast_clock in GREGORIAN for truth_clock in GREGORIAN
]
CLOCKS += [(in_calendar(c), in_calendar(c)) for c in ("noleap", "360_day", "all_leap", "julian")]
CLOCKS += [
    (in_zone("Asia/Tokyo"), in_zone("America/Lima")),
    (since("days", "1970-01-01"), in_zone("UTC")),
]


def packed(truth):
    stored = np.rint((truth - truth.min()) * 1000).astype("i4")
    return stored.assign_attrs(truth.attrs, scale_factor=1e-3, add_offset=float(truth.min()))


def with_fill(truth):
    longer = truth.pad(time=(1, 0), constant_values=-9999.0).assign_attrs(
        truth.attrs, _FillValue=-9999.0
    )
    return longer.assign_coords(time=[pd.Timestamp("2000-01-01"), *DAYS])


TRUTH_UNITS = [
    same,
    lambda t: (t - 273.15).assign_attrs(units="degC"),
    lambda t: (t - 273.15).assign_attrs(units="degrees Celsius"),
    lambda t: (1.8 * t - 459.67).assign_attrs(units="degF"),
    lambda t: t.assign_attrs(units="kelvin"),
]
TRUTH_STORAGE = [same, packed, with_fill]
TRUTH_GRIDS = [
    same,
    lambda t: t.assign_coords(lon=t.lon.copy(data=(t.lon.values + 180) % 360 - 180)).sortby("lon"),
    lambda t: t.assign_coords(lon=(t.lon - 360).astype("f4")),
    lambda t: t.assign_coords(level=("level", 100 * t.level.values, {"units": "Pa"})),
]
