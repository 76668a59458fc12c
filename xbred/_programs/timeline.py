"""The times of a model's files as plain floats, and as the text that its command gets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._conventions.families import PLAIN
from .._files import atomic
from .._files.analysis import AnalysisFile
from .._files.inputs import Reading
from .._files.library_lock import LIBRARY_LOCK
from .._files.links import source_files
from .._files.reading import NETCDF_LOCK
from .._files.series import Record, joined_times, records_in, records_of
from .._kernels.arrays import Array
from .._metadata.units import in_seconds
from .._metadata.values import kind_of
from .._time.clock import Clock, Duration
from .._time.instants import Instants

# An output may miss its time by this share of the run, as a clock that sums its steps does.
_SLACK = 1e-4
_ROUND_SECONDS = (3600, 60, 1)


@dataclass(frozen=True)
class Span:
    """The times of one run, as the placeholders of its command get them."""

    start: str
    end: str
    seconds: str


def _number_text(number: float, digits: int = 12) -> str:
    """A number without its last bits, and without a decimal point if it is whole."""
    return np.format_float_positional(number + 0.0, digits, fractional=False, trim="-")


def _as_stored(record: Record, reading: Reading) -> tuple[Array, str] | None:
    """The number in which a file holds a record's time, and its unit without the epoch."""
    from netCDF4 import Dataset

    assert record.time
    with NETCDF_LOCK, LIBRARY_LOCK, Dataset(record.path) as file:
        group = file[name] if (name := (reading.group or "").strip("/")) else file
        variable = group.variables.get(record.time.name)
        if variable is None or variable.size != record.count:  # A convention has worked it out.
            return None
        unit = str(getattr(variable, "units", "")).partition(" since ")[0]
        return np.asarray(variable[...]).reshape(-1)[record.index], unit


@dataclass(frozen=True)
class Timeline:
    """Counts time as the files do: dates in seconds since the first, and numbers as they are.

    Attributes
    ----------
    axis : The times of the files. It is None if they state none.
    stored_unit : The unit of the time in the files, which a convention may turn into seconds.
    float32_epoch : If the files hold their times as float32, the time that they would store as
        zero. The further a time is from that, the more it is rounded.
    """

    axis: Instants | None
    clock: Clock
    stored_unit: str = ""
    float32_epoch: float | None = None

    @classmethod
    def of(cls, records: Sequence[Record], reading: Reading, otherwise: Clock) -> "Timeline":
        """The timeline of these records, or of the clock ``otherwise`` if one alone has no time."""
        if len(records) == 1 and records[0].time is None:
            return cls(None, otherwise)
        axis = joined_times(records)
        number, unit = _as_stored(records[0], reading) or (np.array(0), "")
        if kind_of(axis.labels) == "durations":
            # A time without an epoch goes back to the numbers in its file.
            unit = unit if in_seconds(unit) else "seconds"
            numbers = axis.labels / np.timedelta64(1, "s") / (in_seconds(unit) or 1.0)
            axis = Instants(axis.name, axis.dims, numbers, {"units": unit})
        timeline = cls(axis, axis.clock, unit)
        if number.dtype != np.float32:
            return timeline
        since_epoch = float(number) * (in_seconds(unit) or 1.0) / (timeline._unit or 1.0)
        return replace(timeline, float32_epoch=timeline._first - since_epoch)

    @property
    def _first(self) -> float:
        """The time of the first file."""
        return float(self.clock.numbers(self.axis.labels[:1])[0]) if self.axis else 0.0

    @property
    def _unit_name(self) -> str:
        units = self.axis.attrs.get("units") if self.axis else self.clock.scale.get("units")
        return str(units).partition(" since ")[0]

    @cached_property
    def _unit(self) -> float | None:
        """The seconds in one unit of this timeline, if that is known."""
        return 1.0 if self.clock.dates else in_seconds(self._unit_name)

    @cached_property
    def _origin_past_the_hour(self) -> float:
        """The seconds by which this timeline's zero lies after a full hour."""
        if not self.clock.dates:
            return 0.0
        if isinstance(origin := self.clock.origin, np.datetime64):
            return float((origin - origin.astype("M8[h]")) / np.timedelta64(1, "s"))
        return float(60 * origin.minute + origin.second + origin.microsecond / 1e6)

    def _float32_spacing(self, time: float) -> float:
        """How finely the files can tell this time, if they hold it as float32; else zero."""
        if self.float32_epoch is None:
            return 0.0
        return float(np.finfo(np.float32).eps) * abs(time - self.float32_epoch)

    def _seconds(self, time: float) -> float:
        """A time in seconds, moved to a full hour, minute or second that it misses by rounding.

        A file that counts in days cannot hold 01:00 exactly, and a model takes no 3599.9999 s.
        """
        unit = self._unit or 1.0
        seconds = time * unit + self._origin_past_the_hour
        # The last two terms allow for the float64 sums of a model's own clock.
        rounding = unit * (self._float32_spacing(time) + 1e-13 * abs(time) + 1e-8)
        for size in _ROUND_SECONDS:
            if abs((nearest := size * round(seconds / size)) - seconds) <= rounding:
                return nearest - self._origin_past_the_hour
        return (round(seconds, 3) if self.clock.dates else seconds) - self._origin_past_the_hour

    def count(self, time: Instants, what: str = "The model's file") -> float:
        """One time as a float."""
        if self.axis is None:
            return float(self.clock.numbers(time.labels))
        return self.axis.count(time, what)

    def length(self, name: str, duration: Duration) -> float:
        """A duration that a user typed. Where the files' numbers have no unit, it is the second."""
        if isinstance(duration, float | int) and self.clock.dates:
            raise ValueError(f"The times are dates, so {name} needs a unit, as in {duration:g}h.")
        if isinstance(duration, float | int):
            return self.clock.offset(name, duration)
        return Clock(np.datetime64(0, "s")).offset(name, duration) / (self._unit or 1.0)

    def text(self, time: float) -> str:
        """A time in ISO 8601, or as a plain number."""
        if not self._unit:
            return _number_text(time)
        if not self.clock.dates:
            # Days since the year 1 need 15 digits to tell the milliseconds.
            return _number_text(self._seconds(time) / self._unit, 12 if self._unit == 1 else 15)
        date: Any = self.clock.labels(self._seconds(time))[()]
        if isinstance(date, np.datetime64):
            # Half a millisecond is added, since the conversion cuts off the rest.
            date = date.astype("M8[us]") + np.timedelta64(500, "us")
            return str(np.datetime_as_string(date, "ms")).removesuffix(".000")
        return str(date.isoformat())

    def with_unit(self, text: str) -> str:
        """The `text` of a time for a reader, in the unit that the files have."""
        if self.clock.dates or not self._unit:
            return text
        if not (unit := in_seconds(self.stored_unit)):
            return f"{text} {self._unit_name}"
        return f"{_number_text(float(text) * self._unit / unit)} {self.stored_unit}"

    def number(self, text: str) -> float:
        """The time that `text` stands for."""
        if not self.clock.dates:
            return float(text)
        if isinstance(origin := self.clock.origin, np.datetime64):
            return float(self.clock.numbers(np.array(text, "M8[us]")))
        year, month, day, hour, minute, second = re.split("(?<!^)[-T:]", text)
        date = origin.replace(
            year=int(year),
            month=int(month),
            day=int(day),
            hour=int(hour),
            minute=int(minute),
            second=0,
            microsecond=0,
        )
        return float((date - origin).total_seconds()) + float(second)

    def span(self, start: float, end: float) -> Span:
        """The texts for a run between two times."""
        first, last = self.text(start), self.text(end)
        if self.clock.dates:
            seconds = round(self._seconds(end) - self._seconds(start), 3)
        else:
            ends = (self._seconds(time) if self._unit else time for time in (start, end))
            # They are subtracted as decimals, so that a run from 0.1 to 0.3 lasts 0.2.
            before, after = (Decimal(_number_text(time)) for time in ends)
            seconds = float(after - before)
        return Span(first, last, _number_text(seconds))

    def slack(self, time: float, length: float) -> float:
        """How far a time may be off after a run of this length, and still be the same."""
        # A clock in float32 is rounded anew by every run since the first file.
        roundings = 4 + abs(time - self._first) / length / 2
        return min(max(_SLACK * length, roundings * self._float32_spacing(time)), length / 4)

    def check_output(self, output: Path, like: AnalysisFile, span: Span) -> xr.Dataset | None:
        """Make sure that an output is valid at the end of its run, and leave it that one record.

        ``like`` is a file of the same model. If the output is alike, its state is returned.
        """
        has_time = like.description.layout.labels.time is not None
        alike = like.read_if_alike(output, at_any_time=True) if has_time else None
        if alike is None:
            records = records_of(output, like.reading)
        else:  # Too few of its variables are read for the family to be recognised.
            convention = like.family.names[0] if like.family else PLAIN
            records = records_in(alike, output, replace(like.reading, convention=convention))
        record = next(record for record in records if record.is_latest)
        if self.axis is not None:
            if record.time is None:
                raise ValueError("its output states no time")
            start, end = self.number(span.start), self.number(span.end)
            if abs((time := self.count(record.time)) - end) > self.slack(end, end - start):
                cause = (
                    "the program must advance the time in the file"
                    if abs(time - start) <= self.slack(start, end - start)
                    else f"the run must last {span.seconds}, so that must be a multiple of the "
                    "model's step, as must any cycle, lead or every="
                )
                shown = self.with_unit(self.text(time))
                raise ValueError(f"its output has the wrong time, {shown} ({cause})")
        # A link would break once the scratch file that it leads to is removed.
        if record.count > 1 or output.is_symlink() or source_files(output):
            with atomic.partial_file(output) as partial:
                record.copy(partial)
                atomic.publish(partial, output)
        return alike
