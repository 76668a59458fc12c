"""The times of a model's files as plain floats, and as the text that its command gets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from .._files import atomic
from .._files.inputs import Reading
from .._files.links import source_files
from .._files.series import Record, joined_times, records_of
from .._metadata.units import in_seconds
from .._metadata.values import kind_of
from .._time.clock import Clock, Duration
from .._time.instants import Instants

# An output may miss its time by this share of the run, as a clock that sums its steps does.
_SLACK = 1e-4


@dataclass(frozen=True)
class Span:
    """The times of one run, as the placeholders of its command get them."""

    start: str
    end: str
    seconds: str


def _number_text(number: float) -> str:
    """A number without its last bits, and without a decimal point if it is whole."""
    return np.format_float_positional(number + 0.0, 12, fractional=False, trim="-")


@dataclass(frozen=True)
class Timeline:
    """Counts time as the files do: dates in seconds since the first, and numbers as they are.

    ``axis`` holds the time of one file. It is None if the files state no time.
    """

    axis: Instants | None
    clock: Clock

    @classmethod
    def of(cls, records: Sequence[Record], otherwise: Clock) -> "Timeline":
        """The timeline of these records, or of the clock ``otherwise`` if one alone has no time."""
        if len(records) == 1 and records[0].time is None:
            return cls(None, otherwise)
        axis = joined_times(records)
        if kind_of(axis.labels) == "durations":
            seconds = axis.labels / np.timedelta64(1, "s")
            axis = Instants(axis.name, axis.dims, seconds, {"units": "s"})
        return cls(axis, axis.clock)

    @property
    def _unit(self) -> float | None:
        """The seconds in one unit of this timeline, if that is known."""
        if self.clock.dates:
            return 1.0
        units = self.axis.attrs.get("units") if self.axis else self.clock.scale.get("units")
        return in_seconds(str(units).partition(" since ")[0])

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
        if not self.clock.dates:
            # A time that was stored in days is not quite a whole number of seconds.
            return _number_text(round(time, 3) if self._unit == 1 else time)
        date = self.clock.labels(round(time, 3))[()]
        if isinstance(date, np.datetime64):
            return str(np.datetime_as_string(date, "ms")).removesuffix(".000")
        return str(date.isoformat())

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
        # The texts are subtracted as decimals, so that a run from 0.1 to 0.3 lasts 0.2.
        first, last = self.text(start), self.text(end)
        length = end - start if self.clock.dates else float(Decimal(last) - Decimal(first))
        seconds = length * (self._unit or 1.0)
        is_whole = self._unit and seconds > 0.5 and abs(seconds - round(seconds)) < 2e-3
        return Span(first, last, _number_text(round(seconds) if is_whole else seconds))

    def slack(self, time: float, length: float) -> float:
        """How far a time may be off after a run of this length, and still be the same."""
        is_single = self.axis is not None and self.axis.labels.dtype == np.float32
        rounding = 4 * float(np.spacing(np.float32(abs(time)))) if is_single else 0.0
        return min(max(_SLACK * length, rounding), length / 4)

    def check_output(self, output: Path, reading: Reading, span: Span) -> None:
        """Make sure that an output is valid at the end of its run, and leave it that one record."""
        record = next(record for record in records_of(output, reading) if record.is_latest)
        if self.axis is not None:
            if record.time is None:
                raise ValueError("its output states no time")
            start, end = self.number(span.start), self.number(span.end)
            if abs((time := self.count(record.time)) - end) > self.slack(end, end - start):
                raise ValueError(
                    f"its output has the wrong time, {self.text(time)} (a model can stop only "
                    "after a whole number of its steps)"
                )
        # A link would break once the scratch file that it leads to is removed.
        if record.count > 1 or output.is_symlink() or source_files(output):
            with atomic.partial_file(output) as partial:
                record.copy(partial)
                atomic.publish(partial, output)
