"""A set of times, and how to look other times up among them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.units import in_seconds
from .._metadata.values import indices_of, kind_of, seconds_since, show_labels, snap_to_decimal
from .calendars import as_datetime64, has_epoch, is_zoned, plain_times, since_epoch
from .clock import Clock, as_timedelta


@dataclass(frozen=True)
class Instants:
    """Times along some dimensions.

    Attributes
    ----------
    name : The coordinate that holds them, or that of the start if they are start plus lead.
    dims : The dimensions of ``labels``.
    labels : The times as the data have them: numbers, durations, or dates in UTC.
    attrs : The units and the calendar of numbers.
    zoned : Whether the dates came with a time zone. It is None if they are in UTC by convention,
        and may so be compared with dates of either kind.
    """

    name: str
    dims: tuple[str, ...]
    labels: Array
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    zoned: bool | None = False

    @classmethod
    def of(cls, name: str, variable: xr.Variable) -> "Instants":
        """The times of a coordinate."""
        dims = tuple(map(str, variable.dims))
        labels = plain_times(variable)
        # Selecting one time drops its zone and leaves it in UTC, as are times since an epoch.
        in_utc = not dims or kind_of(labels) == "numbers"
        zoned = is_zoned(variable) or (None if in_utc else False)
        return cls(name, dims, labels, variable.attrs, zoned)

    @property
    def dim(self) -> str | None:
        """The dimension of a series; None for one time."""
        return self.dims[0] if self.dims else None

    @cached_property
    def decoded(self) -> Array:
        """The labels as dates or durations if their units allow, and as datetime64 if possible."""
        labels = self.labels
        if kind_of(labels) != "numbers":
            return as_datetime64(labels)
        if has_epoch(self.attrs) and (dates := since_epoch(labels, self.attrs)) is not None:
            return dates
        seconds = in_seconds(self.attrs.get("units"))
        return as_timedelta(seconds * snap_to_decimal(labels)) if seconds else labels

    def comparable(self, other: "Instants", what: str) -> tuple[Array, Array]:
        """These times, which are those of ``what``, and the ``other`` ones, on one scale."""
        both_numbers = kind_of(self.labels) == kind_of(other.labels) == "numbers"
        if both_numbers and self._counts_like(other, what):
            return self.labels, other.labels
        times, other_times = self.decoded, other.decoded
        if kind_of(times) != kind_of(other_times):
            if kind_of(self.labels) == kind_of(other.labels) != "numbers":
                # They share a calendar, but only one set lies after 1582 and became datetime64.
                return self.labels, other.labels
            raise ValueError(
                f"{what} has {kind_of(times)} in {self.name!r}, but {kind_of(other_times)} are "
                "needed. Use one kind of time and one calendar; see Dataset.convert_calendar."
            )
        self._check_zones(other, what)
        return times, other_times

    def _counts_like(self, other: "Instants", what: str) -> bool:
        """Whether two sets of numbers are to be compared as they are."""
        units, other_units = (str(times.attrs.get("units", "1")) for times in (self, other))
        same_calendar = self.attrs.get("calendar") == other.attrs.get("calendar")
        if "1" in (units, other_units) or (units == other_units and same_calendar):
            return True
        undecoded = "numbers" in (kind_of(self.decoded), kind_of(other.decoded))
        if undecoded and units != other_units and (has_epoch(self.attrs) or has_epoch(other.attrs)):
            raise ValueError(
                f"{what} has {self.name!r} in {units!r}, and the data have {other.name!r} in "
                f"{other_units!r}. Give both the same units, or dates."
            )
        return undecoded

    def _check_zones(self, other: "Instants", what: str) -> None:
        """Refuse to compare dates that have a time zone with dates that may be local time."""
        if {self.zoned, other.zoned} == {True, False}:
            naive = other if self.zoned else self
            raise ValueError(
                f"{what} has times {'with' if self.zoned else 'without'} a time zone, and the data "
                f"{'without' if self.zoned else 'with'}. Give {naive.name!r} its zone, as in "
                f".assign_coords({naive.name}=ds.indexes[{naive.name!r}].tz_localize('UTC'))."
            )

    def find(self, wanted: "Instants", what: str) -> Array:
        """The position among these times, those of ``what``, of each one ``wanted``; or -1."""
        available, needed = self.comparable(wanted, what)
        self.check_unique(what)
        return indices_of(np.atleast_1d(available), needed)

    def lacking(self, wanted: "Instants", absent: Array, what: str) -> ValueError:
        """The error to raise if these times lack those of ``wanted`` where ``absent`` is true."""
        available, needed = map(np.asarray, self.comparable(wanted, what))
        known = available[~pd.isnull(available)]
        span = (
            f"{show_labels(known.min())} to {show_labels(known.max())}"
            if known.size > 1
            else show_labels(known)
        )
        return ValueError(
            f"{what} has no {self.name} {show_labels(needed[absent])}: {absent.sum()} of the "
            f"{absent.size} times needed match none of its own, which are {span or 'nothing'}. "
            "Select or label the times so that they agree."
        )

    def locate(self, wanted: "Instants", what: str) -> Array:
        """`find` times, all of which ``what`` must have."""
        positions = self.find(wanted, what)
        if (positions < 0).any():
            raise self.lacking(wanted, np.asarray(positions < 0), what)
        return positions

    def count(self, time: "Instants", what: str) -> float:
        """Convert one ``time``, on whatever scale it is, to the float that `clock` counts it as."""
        times, wanted = self.comparable(time, what)
        if kind_of(wanted) == "numbers":
            return float(self.clock.numbers(wanted))
        seconds = float(seconds_since(times.flat[0], wanted))
        if self.clock.dates:
            return seconds
        if unit := in_seconds(str(self.attrs.get("units")).partition(" since ")[0]):
            return float(self.labels.flat[0]) + seconds / unit
        # Months and years have no fixed length, so the time must be one of the labels.
        return float(self.labels[self.locate(time, what)])

    def check_unique(self, what: str) -> None:
        """Refuse repeated times."""
        index = pd.Index(np.atleast_1d(self.labels)).dropna()
        if index.has_duplicates:
            raise ValueError(
                f"{what} has repeated times in {self.name!r}: "
                f"{show_labels(index[index.duplicated()])}. "
                "Use drop_duplicates."
            )

    def check_increasing(self, what: str) -> None:
        """Refuse missing, repeated and unsorted times."""
        if np.any(pd.isnull(self.labels)):
            raise ValueError(f"{what} has missing times in {self.name!r}. Drop them.")
        if not (self.labels[1:] > self.labels[:-1]).all():
            self.check_unique(what)
            raise ValueError(f"{what} has unsorted times. Use .sortby({self.name!r}).")

    @cached_property
    def clock(self) -> Clock:
        """The clock of a model that runs through these times."""
        return Clock.of(self.labels, self.attrs, bool(self.zoned))


def kept_times(axis: Instants, at: Any) -> Array:
    """The positions in a trajectory of the times ``at``, each once; by default the last."""
    if at is None:
        return np.array(axis.labels.size - 1)
    wanted = Instants("at", (), axis.clock.parse("at", at), zoned=axis.zoned)
    positions = axis.locate(wanted, "The trajectory")
    if np.unique(positions).size < positions.size:
        raise ValueError("at has repeated times. Give each once.")
    return positions
