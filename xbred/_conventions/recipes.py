"""Recipes that several families share."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from .._metadata.units import in_seconds
from .declaration import matching
from .source import Absent, Recipe, Source

_STAMP = re.compile(r"(\d+)-(\d+)-(\d+)[_T ](\d+)[:.](\d+)[:.](\d+)")
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")

# The parts of a date are its year, month and day, and the seconds since midnight.
Parts = Sequence[int]


def product(*names: str, times: float = 1.0) -> Recipe:
    """A recipe for the product of the named variables, ``times`` a constant."""
    return lambda source: reduce(
        lambda total, name: total * source[name], names, xr.Variable((), times)
    )


def not_zero(pattern: str) -> Callable[[Source], xr.Variable]:
    """A recipe for a sea mask: water is where any of the matching variables is not exactly zero.

    It is the last resort for a file that has no mask.
    """

    def sea(source: Source) -> xr.Variable:
        if not (names := matching(pattern, source.data.data_vars)):
            raise Absent(pattern)
        return reduce(lambda a, b: a | b, (source[name].fillna(0) != 0 for name in names))

    return sea


@dataclass(frozen=True)
class ZerosIfAny:
    """The recipe `not_zero`, for files that may as well hold ordinary values over land.

    Their exact zeros are kept as land, but the land does not count as known.
    """

    pattern: str

    def __call__(self, source: Source) -> xr.Variable:
        """Where any of the matching variables is not zero."""
        return not_zero(self.pattern)(source)


def between_levels(top: xr.Variable, bottom: xr.Variable, count: int) -> xr.Variable:
    """Whether each of ``count`` levels, numbered from 1, lies from ``top`` to ``bottom``."""
    level = xr.Variable("level", np.arange(1, count + 1))
    return (level >= top) & (level <= bottom)


def differences(values: xr.Variable, dim: object) -> xr.Variable:
    """The sizes of the steps between interfaces, along a new dimension ``level``."""
    steps = abs(values.isel({dim: slice(1, None)}) - values.isel({dim: slice(-1)}))
    return xr.Variable(["level" if name == dim else name for name in steps.dims], steps.data)


def dates(like: xr.Variable, parts: Sequence[Parts], calendar: str = "standard") -> xr.Variable:
    """Dates shaped ``like`` a variable: datetime64 where that is true to the calendar."""
    import cftime

    # Dates with and without a year zero cannot be subtracted, and xarray reads those of the real
    # calendars without. So it is asked for only where a date needs it.
    zero = any(part[0] < 1 for part in parts) or None
    try:
        days = [cftime.datetime(*part[:3], calendar=calendar, has_year_zero=zero) for part in parts]
    except ValueError:
        raise Absent("a valid date") from None
    times = [
        day + datetime.timedelta(seconds=part[3]) for day, part in zip(days, parts, strict=True)
    ]
    values: Any = np.array(times, object)
    # A datetime64 in nanoseconds can hold only these years.
    if calendar in _GREGORIAN and all(1678 < time.year < 2262 for time in times):
        values = np.array([time.isoformat() for time in times], "M8[ns]")
    return xr.Variable(like.dims, values.reshape(like.shape))


def date_number(number: float, seconds: float) -> Parts:
    """The parts of a date that is written as the number YYYYMMDD."""
    year, rest = divmod(int(number), 10_000)
    return year, *divmod(rest, 100), round(seconds)


def stamp_parts(text: object) -> Parts:
    """The parts of a date that is written like ``2005-08-28_12:00:00``."""
    match = _STAMP.search(text.decode(errors="replace") if isinstance(text, bytes) else str(text))
    if match is None:
        raise Absent("a time stamp")
    year, month, day, hour, minute, second = map(int, match.groups())
    return year, month, day, 3600 * hour + 60 * minute + second


def stamps(name: str, calendar: Callable[[Source], str] = lambda source: "standard") -> Recipe:
    """A recipe for times that are stored as text in the variable ``name``."""

    def times(source: Source) -> xr.Variable:
        text = source[name].compute()
        # NetCDF stores text as an array of characters, which xarray has not joined here.
        if text.dtype == "S1":
            joined = np.ascontiguousarray(text.values).view(f"S{text.shape[-1]}")
            text = xr.Variable(text.dims[:-1], joined[..., 0])
        return dates(text, [stamp_parts(item) for item in text.values.ravel()], calendar(source))

    return times


def elapsed(name: str) -> Recipe:
    """A recipe for the time in the variable ``name``. One without an epoch is put in seconds."""

    def times(source: Source) -> xr.Variable:
        time = source[name]
        # The time of a grid file is not that of the state.
        if name not in source.data.variables:
            raise Absent(name)
        if time.dtype.kind == "m":
            return xr.Variable(time.dims, time.values / np.timedelta64(1, "s"), {"units": "s"})
        seconds = in_seconds(time.attrs.get("units"))
        return xr.Variable(time.dims, time.values * seconds, {"units": "s"}) if seconds else time

    return times
