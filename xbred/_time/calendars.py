"""Dates however they are stored, and steps of months, in every calendar."""

import datetime
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.units import in_seconds
from .._metadata.values import calendar_of, snap_to_decimal
from .clock import shifted

_MONTHS = {"month": 1, "mon": 1, "season": 3, "year": 12, "yr": 12}
# Names of calendars that files use and cftime does not know.
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap"}
# The time zone that ends an epoch, such as -6:00, +0530 or -6. It follows a clock time or a space.
_ZONE = re.compile(r"(.*(?::[\d.]+|\s))\s*(?:UTC|GMT)?([+-])(\d{1,2}):?(\d\d)?\s*")


def in_months(units: object) -> int | None:
    """One unit of a duration in months, if the calendar decides its length."""
    return _MONTHS.get(str(units).strip().lower().removesuffix("s"))


def has_epoch(attrs: Mapping[Any, Any]) -> bool:
    """Whether numbers count time since a date."""
    return " since " in str(attrs.get("units", ""))


def is_zoned(variable: xr.Variable) -> bool:
    """Whether times carry a time zone, or say that they are UTC."""
    return getattr(variable.dtype, "tz", None) is not None or "time_zone" in variable.attrs


def as_datetime64(dates: Array) -> Array:
    """Dates of cftime as datetime64 where they are the same days; other values as they are."""
    calendar = calendar_of(dates)
    # The standard calendar is Julian until October 1582, where datetime64 is Gregorian throughout.
    if calendar == "proleptic_gregorian" or (calendar == "standard" and dates.min().year > 1582):
        return np.array([date.isoformat() for date in dates.flat], "M8[us]").reshape(dates.shape)
    return dates


def plain_times(variable: xr.Variable) -> Array:
    """The values of a time coordinate: in UTC if they have a zone, and never Python's own dates."""
    if getattr(variable.dtype, "tz", None) is not None:
        return pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
    values = variable.values
    if values.dtype.kind == "O" and values.size:
        first = values.flat[0]
        if isinstance(first, pd.Period):
            return pd.PeriodIndex(values.ravel()).to_timestamp().to_numpy().reshape(values.shape)
        if isinstance(first, datetime.date):
            in_utc = pd.to_datetime(values.ravel(), utc=True).tz_convert(None)
            return in_utc.to_numpy().reshape(values.shape)
    return values


def _month_start(date: Any, months: int) -> Any:
    """The first day of the month that lies ``months`` after that of ``date``."""
    years, month = divmod(date.month - 1 + months, 12)
    return date.replace(year=date.year + years, month=month + 1, day=1)


def _days_in(date: Any) -> int:
    """The number of days in the month of ``date``, in its calendar."""
    return (_month_start(date, 1) - _month_start(date, 0)).days


def _months_later(date: Any, months: float, to_month_end: bool) -> Any:
    """One date plus months. A day that the month reached lacks becomes its last day."""
    # The margin keeps a count that is just short by rounding from losing a month.
    full_months = int(np.floor(months + 1e-6))
    first = _month_start(date, full_months)
    days = _days_in(first)
    later = first.replace(day=days if to_month_end else min(date.day, days))
    return later + datetime.timedelta(seconds=round(max(months - full_months, 0) * days * 86400))


def months_later(dates: Array, months: Array) -> Array:
    """Dates plus months. A fraction is of the month reached, and month ends stay month ends."""
    is_datetime64 = dates.dtype.kind == "M"
    starts = dates.astype("M8[us]").astype(object) if is_datetime64 else dates
    known = [date for date in starts.flat if date is not None]
    # The last of February alone does not show that month ends are meant, rather than the 28th.
    are_month_ends = all(date.day == _days_in(date) for date in known) and any(
        date.day > 29 for date in known
    )

    def later(date: Any, count: float) -> Any:
        return (
            None if date is None or np.isnan(count) else _months_later(date, count, are_month_ends)
        )

    result = np.asarray(np.frompyfunc(later, 2, 1)(starts, months), object)
    return result.astype("M8[us]") if is_datetime64 else result


def _without_zone(epoch: str) -> tuple[str, float]:
    """An epoch without its time zone, and the seconds by which that zone is ahead of UTC."""
    if not (parts := _ZONE.fullmatch(epoch)):
        return epoch, 0.0
    local, sign, hours, minutes = parts.groups("0")
    return local.strip(), (3600.0 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)


def since_epoch(numbers: Array, attrs: Mapping[Any, Any]) -> Array | None:
    """The dates of numbers in units such as ``months since 1960-01-01``; None if they name none."""
    import cftime

    unit, _, epoch = str(attrs["units"]).partition(" since ")
    epoch, ahead = _without_zone(epoch)  # cftime would ignore a zone whose hour has one digit.
    calendar = str(attrs.get("calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    # Climatologies count from the year 0, which cftime accepts in some calendars only if told.
    year_zero = {"has_year_zero": True} if re.match(r"\s*0+-", epoch) else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # cftime warns that CF has no year 0.
            origin = np.array(cftime.num2date(0, f"days since {epoch}", calendar, **year_zero))
    except (ValueError, TypeError):
        return None
    if months := in_months(unit):
        local = months_later(as_datetime64(origin), months * snap_to_decimal(numbers))
        return shifted(local, np.array(-ahead)) if ahead else local
    if seconds := in_seconds(unit):
        elapsed = seconds * numbers.astype(np.float64) - ahead
        return as_datetime64(shifted(as_datetime64(origin), elapsed))
    return None
