"""Arithmetic on times and durations, whether they are numbers, datetime64 or cftime."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.roles import STANDARD_NAMES, Role
from .._metadata.units import in_seconds
from .._metadata.values import calendar_of, kind_of, seconds_since, snap_to_decimal, sweep

Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Durations: TypeAlias = Duration | Sequence[Duration] | Array | xr.DataArray | pd.Index
Time: TypeAlias = float | str | datetime.datetime | np.datetime64
Times: TypeAlias = Time | Sequence[Time] | Array | xr.DataArray | pd.Index

_LONG_NAMES = {"time": "time", "init": "start of the forecast", "lead": "lead time"}


def _finest(values: Array, kind: str) -> Array:
    """Turn microseconds into nanoseconds, unless those would overflow, as after 292 years.

    ``kind`` is NumPy's letter: "M" for dates and "m" for durations.
    """
    counts = values[~np.isnat(values)].astype(np.int64)
    fits = np.abs(counts).max(initial=0) < 9.2e15  # just under 2**63 nanoseconds
    return np.asarray(values.astype(f"{kind}8[ns]") if fits else values)


def as_timedelta(seconds: Any) -> Array:
    """Seconds as timedelta64, to the microsecond."""
    return _finest(np.asarray(np.rint(np.asarray(seconds) * 1e6).astype("m8[us]")), "m")


def shifted(times: Array, offsets: Array) -> Array:
    """Times plus offsets, which are seconds if the times are dates."""
    if calendar_of(times):
        steps = as_timedelta(offsets).astype("m8[us]")
        if times.dtype.kind == "O":  # a missing offset gives None
            add = np.frompyfunc(lambda date, step: None if step is None else date + step, 2, 1)
            return np.asarray(add(times, steps.astype(object)))
        later = np.asarray(times.astype("M8[us]") + steps)
        return _finest(later, "M") if times.dtype == "M8[ns]" else later
    # Sums such as 0.1 + 0.2 are snapped, so that a user can select them as 0.3.
    total = snap_to_decimal(times) + offsets
    return snap_to_decimal(total, scale=max(np.nanmax(np.abs(total)), np.nanmax(np.abs(offsets))))


def lead_offsets(lead: xr.Variable, name: str, *, dates: bool) -> Array:
    """A lead coordinate as offsets for `shifted`."""
    if lead.dtype.kind == "m":
        if not dates:
            raise TypeError(f"{name!r} holds durations, but the start times are plain numbers.")
        return np.asarray(lead.values / np.timedelta64(1, "s"))
    if not dates:
        return snap_to_decimal(lead.values)
    units = str(lead.attrs.get("units", "")).lower()
    if not (seconds := in_seconds(units)):
        raise ValueError(
            f"{name!r} cannot be added to dates: its units are {units or 'missing'!r}. Set "
            f"ds[{name!r}].attrs['units'] to years, months, weeks, days, hours or seconds."
        )
    return snap_to_decimal(lead.values) * seconds


def _lacks_unit(durations: Array) -> bool:
    """Whether pandas would guess: nanoseconds for a bare number, or the length of a month."""
    if durations.dtype.kind == "m":
        return np.datetime_data(durations.dtype)[0] in ("generic", "M", "Y")
    # Text with a unit becomes NaN here. Zero needs no unit.
    bare = pd.to_numeric(durations.ravel().astype(str), errors="coerce")
    return bool(np.nan_to_num(bare).any())


def _seconds(duration: Any) -> float:
    """One duration in seconds, even beyond the 292 years at which pandas may overflow."""
    if isinstance(duration, np.timedelta64):
        return float(duration / np.timedelta64(1, "s"))
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    plain = re.fullmatch(r"\s*([\d.]+)\s*([a-zA-Z]+)\s*", str(duration))
    if plain and (unit := in_seconds(plain[2])):
        return float(plain[1]) * unit
    return pd.Timedelta(str(duration)).total_seconds()


@dataclass(frozen=True)
class Clock:
    """Turns times into the floats that models step in, and back.

    Dates become seconds after ``origin``. If the times are plain numbers, ``origin`` is None and
    they stay as they are. ``scale`` holds the attributes that say what the times mean: a time zone,
    or the units of numbers, and their calendar if they count from an epoch.
    """

    origin: Any = None
    scale: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Array, attrs: Mapping[Any, Any], zoned: bool) -> "Clock":
        """The clock for these times, which have these attributes and perhaps came with a zone."""
        if np.any(pd.isnull(labels)):
            raise ValueError("A start time is missing (NaN or NaT). Drop it.")
        if calendar_of(labels):
            return cls(labels.flat[0], {"time_zone": "UTC"} if zoned else {})
        if kind_of(labels) != "numbers":
            raise TypeError(f"Times must be numbers or dates, not {kind_of(labels)}.")
        if " since " not in str(attrs.get("units")) and not in_seconds(attrs.get("units")):
            return cls()
        return cls(None, {key: attrs[key] for key in ("units", "calendar") if key in attrs})

    @property
    def dates(self) -> bool:
        """Whether the times are dates."""
        return self.origin is not None

    def numbers(self, labels: Array) -> Array:
        """Times as floats."""
        return seconds_since(self.origin, labels) if self.dates else snap_to_decimal(labels)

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
            dates = pd.to_datetime(array.ravel(), format="mixed", utc=True).tz_convert(None)
            return dates.to_numpy().reshape(array.shape)
        calendar = self.origin.calendar
        dates = [
            xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]
            for text in array.ravel().tolist()
        ]
        return np.array(dates, dtype=object).reshape(array.shape)

    def offsets(self, name: str, durations: Any) -> Array:
        """Durations that a user typed, as floats that are not negative."""
        array = np.asarray(durations)
        unit = in_seconds(self.scale.get("units", "").partition(" since ")[0])
        if self.dates or (unit and array.dtype.kind not in "fiu" and not _lacks_unit(array)):
            if _lacks_unit(array):
                raise TypeError(
                    f"The times are dates, so {name} must be a duration such as '6h' or "
                    f"np.timedelta64(6, 'h'), not {durations!r}."
                )
            array = np.reshape([_seconds(duration) for duration in array.ravel()], array.shape)
            array = array / (unit or 1)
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
        scale = {} if role == "lead" else self.scale
        if self.dates:
            return {"long_name": _LONG_NAMES[role], "standard_name": STANDARD_NAMES[role], **scale}
        return {"long_name": _LONG_NAMES[role], "units": "1", **scale}
