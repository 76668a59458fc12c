"""Times and durations, whether they are numbers, datetime64 or cftime."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._common import checks
from .._kernels.arrays import Array
from .roles import STANDARD_NAMES, Role, role_names
from .values import calendar_of, kind_of, positions, seconds_since, show, sweep, tidy
from .variables import linked_names

Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Durations: TypeAlias = Duration | Sequence[Duration] | Array | xr.DataArray | pd.Index
Time: TypeAlias = float | str | datetime.datetime | np.datetime64
Times: TypeAlias = Time | Sequence[Time] | Array | xr.DataArray | pd.Index

_LONG_NAMES = {"time": "time", "init": "start of the forecast", "lead": "lead time"}
_UNIT_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("week", "weeks"), 7 * 86400),
}


def as_timedelta(seconds: Any) -> Array:
    """Seconds as timedelta64, to the microsecond."""
    return np.asarray(np.rint(np.asarray(seconds) * 1e6).astype("m8[us]").astype("m8[ns]"))


def shifted(times: Array, offsets: Array) -> Array:
    """Times plus offsets, which are seconds if the times are dates."""
    if times.dtype.kind == "M":
        return np.asarray(times + as_timedelta(offsets).astype("m8[us]"))
    if calendar_of(times):
        return np.asarray(times + as_timedelta(offsets).astype("m8[us]").astype(object))
    total = tidy(times) + offsets
    return tidy(total, scale=max(np.nanmax(np.abs(total)), np.abs(offsets).max()))


def lead_offsets(lead: xr.Variable, name: str, *, dates: bool) -> Array:
    """A lead coordinate as offsets for `shifted`."""
    if lead.dtype.kind == "m":
        if not dates:
            raise TypeError(f"{name!r} holds durations, but the start times are plain numbers.")
        return np.asarray(lead.values / np.timedelta64(1, "s"))
    if not dates:
        return tidy(lead.values)
    units = str(lead.attrs.get("units", "")).lower()
    if units not in _UNIT_SECONDS:
        raise ValueError(
            f"{name!r} cannot be added to dates: its units are {units or 'missing'!r}. Set "
            f"ds[{name!r}].attrs['units'] to weeks, days, hours, minutes or seconds."
        )
    return tidy(lead.values) * _UNIT_SECONDS[units]


@dataclass(frozen=True)
class TimeAxis:
    """The times at which some data are valid: one, or a series along ``dim``."""

    name: str
    dim: str | None
    labels: Array

    def locate(self, wanted: Array, what: str) -> Array:
        """The positions of ``wanted``, all of which ``what`` must have once."""
        labels = np.atleast_1d(self.labels)
        if kind_of(labels) != kind_of(wanted):
            raise ValueError(
                f"{what} has {kind_of(labels)} in {self.name!r}, but {kind_of(wanted)} are "
                "needed. Use one kind of time and one calendar; see Dataset.convert_calendar."
            )
        self.check_unique(what)
        found = positions(labels, wanted)
        if (found < 0).any():
            known = labels[~pd.isnull(labels)]
            span = f"{show(known.min())} to {show(known.max())}" if known.size else "nothing"
            raise ValueError(
                f"{what} has no {self.name} {show(np.asarray(wanted)[found < 0])}: "
                f"{(found < 0).sum()} of the {found.size} times needed match none of its own, "
                f"which are {show(known) if known.size < 2 else span}. "
                "Select or label the times so that they agree."
            )
        return found

    def check_unique(self, what: str) -> None:
        """Refuse repeated times."""
        index = pd.Index(np.atleast_1d(self.labels)).dropna()
        if index.has_duplicates:
            raise ValueError(
                f"{what} has repeated times in {self.name!r}: {show(index[index.duplicated()])}. "
                "Use drop_duplicates."
            )

    def check_increasing(self, what: str) -> None:
        """Refuse missing, repeated and unsorted times."""
        if np.any(pd.isnull(self.labels)):
            raise ValueError(f"{what} has missing times in {self.name!r}. Drop them.")
        if not (self.labels[1:] > self.labels[:-1]).all():
            self.check_unique(what)
            raise ValueError(f"{what} has unsorted times. Use .sortby({self.name!r}).")


def time_axis(data: xr.Dataset) -> TimeAxis | None:
    """The valid times of ``data``: its time coordinate, else its start plus its one lead."""
    variables = data.variables

    def coordinates(role: Role) -> list[str]:
        names = role_names(data, role)
        return [name for name in names if name in variables and variables[name].ndim <= 1]

    def axis(name: str, labels: Array) -> TimeAxis:
        return TimeAxis(name, next(map(str, variables[name].dims), None), labels)

    starts, leads = coordinates("init"), coordinates("lead")
    if times := [name for name in coordinates("time") if name not in starts + leads]:
        # A series before a leftover scalar, and dates before a mere counter.
        name = max(times, key=lambda n: (variables[n].ndim, variables[n].dtype.kind in "MO"))
        return axis(name, variables[name].values)
    if not starts or any(variables[name].ndim for name in leads):
        return None
    labels = variables[starts[0]].values
    if leads:
        offset = lead_offsets(variables[leads[0]], leads[0], dates=bool(calendar_of(labels)))
        labels = shifted(labels, offset)
    return axis(starts[0], labels)


def time_series(data: xr.Dataset, what: str, remedy: str, least: int = 1) -> tuple[str, TimeAxis]:
    """The time dimension of a trajectory, and its strictly increasing times."""
    axis = time_axis(data)
    if axis is None or axis.dim is None:
        raise ValueError(
            f"{what} has no labelled time dimension among {checks.listing(data.dims)}. {remedy}"
        )
    if not axis.labels.size:
        raise ValueError(f"{what} is empty along {axis.dim!r}.")
    if axis.labels.size < least:
        raise ValueError(f"{what} has only {axis.labels.size} time. {remedy}")
    axis.check_increasing(what)
    return axis.dim, axis


def time_names(data: xr.Dataset) -> set[str]:
    """Every variable that tells time, with its bounds."""
    roles: tuple[Role, ...] = ("time", "init", "lead")
    names = {name for role in roles for name in role_names(data, role) if name in data.variables}
    return names | {b for name in names for b in linked_names(data.variables[name], "bounds")}


def _lacks_unit(durations: Array) -> bool:
    """Whether pandas would guess: nanoseconds for a bare number, or the length of a month."""
    if durations.dtype.kind == "m":
        return np.datetime_data(durations.dtype)[0] in ("generic", "M", "Y")
    bare = pd.to_numeric(durations.ravel().astype(str), errors="coerce")
    return bool(np.nan_to_num(bare).any())


@dataclass(frozen=True)
class Clock:
    """Turns times into the floats that models step in: dates become seconds after ``origin``."""

    origin: Any = None

    @classmethod
    def of(cls, labels: Array) -> "Clock":
        """The clock for these times."""
        if np.any(pd.isnull(labels)):
            raise ValueError("A start time is missing (NaN or NaT). Drop it.")
        if calendar_of(labels):
            return cls(labels.flat[0])
        if kind_of(labels) != "numbers":
            raise TypeError(f"Times must be numbers or dates, not {kind_of(labels)}.")
        return cls()

    @property
    def dates(self) -> bool:
        """Whether the times are dates."""
        return self.origin is not None

    def numbers(self, labels: Array) -> Array:
        """Times as floats."""
        return seconds_since(self.origin, labels) if self.dates else tidy(labels)

    def labels(self, numbers: Any) -> Array:
        """Floats as times."""
        return shifted(np.asarray(self.origin if self.dates else 0.0), np.asarray(numbers))

    def parse(self, name: str, times: Any) -> Array:
        """Times that a user typed, as labels of this clock; dates may be strings."""
        array = np.asarray(times)
        if array.ndim > 1 or not array.size or isinstance(times, slice):
            raise ValueError(f"{name} must be one time or a flat sequence of times, not {times!r}.")
        if not self.dates or kind_of(array) != "text":
            return array
        if isinstance(self.origin, np.datetime64):
            return pd.to_datetime(array.ravel(), format="mixed").to_numpy().reshape(array.shape)
        calendar = self.origin.calendar
        dates = [
            xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]
            for text in array.ravel().tolist()
        ]
        return np.array(dates, dtype=object).reshape(array.shape)

    def offsets(self, name: str, durations: Any) -> Array:
        """Durations that a user typed, as floats that are not negative."""
        array = np.asarray(durations)
        if self.dates:
            if _lacks_unit(array):
                raise TypeError(
                    f"The times are dates, so {name} must be a duration such as '6h' or "
                    f"np.timedelta64(6, 'h'), not {durations!r}."
                )
            parsed = pd.to_timedelta(array.ravel()).to_numpy().reshape(array.shape)
            array = np.asarray(parsed / np.timedelta64(1, "s"))
        elif array.dtype.kind not in "fiu":
            raise TypeError(
                f"The time is a plain number, so {name} must be one too, not {durations!r}. "
                "For dates, give the state a time coordinate that holds a date."
            )
        return sweep(name, array, dim=name, attrs={}, or_zero=True).values

    def offset(self, name: str, duration: Any) -> float:
        """One duration as a float."""
        if np.ndim(duration):
            raise TypeError(f"{name} must be one duration, not {duration!r}.")
        return float(self.offsets(name, duration))

    def durations(self, offsets: Any) -> Array:
        """Floats as durations."""
        return as_timedelta(offsets) if self.dates else np.asarray(offsets)

    def attrs(self, role: Role) -> dict[str, str]:
        """Attributes of a time coordinate. CF's standard names need real units of time."""
        if self.dates:
            return {"long_name": _LONG_NAMES[role], "standard_name": STANDARD_NAMES[role]}
        return {"long_name": _LONG_NAMES[role], "units": "1"}


def select_times(axis: TimeAxis, at: Any) -> Array:
    """The positions in a trajectory of the times ``at``, each of which may be given once."""
    found = axis.locate(Clock.of(axis.labels).parse("at", at), "The trajectory")
    if np.unique(found).size < found.size:
        raise ValueError("at has repeated times. Give each once.")
    return found
