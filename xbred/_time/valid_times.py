"""The one place that decides at what time each value is valid."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._metadata.roles import Role, Roles
from .._metadata.units import in_seconds
from .._metadata.values import calendar_of, indices_of, kind_of, show_labels, snap_to_decimal
from .._metadata.variables import linked_names
from .calendars import has_epoch, in_months, months_later
from .clock import as_timedelta, lead_offsets, shifted
from .instants import Instants

# Words by which a long name shows that a time is the start of a forecast.
_STARTS = re.compile(r"initial|reference|start|base|analysis", re.I)
# In these leads of the Copernicus seasonal forecasts, month 1 is the month of the start.
_COUNTS_FROM_ONE = ("forecastmonth", "leadtime_month")


def _later(start: Array, lead: xr.Variable, name: str, start_units: object) -> Array:
    """Add the lead coordinate ``name`` to ``start``; their shapes broadcast already."""
    units, values = lead.attrs.get("units"), lead.values
    dates = bool(calendar_of(start))
    if dates and name.lower() in _COUNTS_FROM_ONE:
        return months_later(start, snap_to_decimal(values) - 1)
    if dates and lead.dtype.kind != "m" and (months := in_months(units)):
        return months_later(start, months * snap_to_decimal(values))
    if dates:
        return shifted(start, lead_offsets(lead, name, dates=True))
    if start.dtype.kind == "m":
        return start + as_timedelta(lead_offsets(lead, name, dates=True))
    # The start is a plain number here. It may count years while the lead counts months.
    factor = 1.0
    if (months_per_lead := in_months(units)) and (months_per_start := in_months(start_units)):
        factor = months_per_lead / months_per_start
    return shifted(start, factor * lead_offsets(lead, name, dates=False))


def _sum(start: Instants, name: str, lead: xr.Variable) -> Instants:
    """Start plus lead, along the dimensions of both."""
    units = lead.attrs.get("units")
    # A bare number is a lead in the start's own units.
    bare = kind_of(start.labels) == kind_of(lead.values) == "numbers" and units in (None, "1")
    bare = bare and name.lower() not in _COUNTS_FROM_ONE
    labels = start.labels if bare or kind_of(start.labels) != "numbers" else start.decoded
    sizes = dict(zip(start.dims, labels.shape, strict=True))
    sizes |= {str(dim): size for dim, size in lead.sizes.items()}
    starts = labels.reshape(labels.shape + (1,) * (len(sizes) - labels.ndim))
    total = _later(starts, lead.to_base_variable().set_dims(sizes), name, start.attrs.get("units"))
    attrs = start.attrs if kind_of(total) == "numbers" else {}
    return Instants(start.name, tuple(sizes), np.asarray(total), attrs, start.zoned)


@dataclass(frozen=True)
class ValidTimes:
    """The coordinates of a Dataset that tell time, and the valid times that follow from them."""

    data: xr.Dataset
    roles: Roles

    def _coordinates(self, role: Role) -> list[str]:
        """The variables that may play a role, with the labels of dimensions first."""
        names = [name for name in self.roles.names[role] if name in self.data.variables]
        return sorted(names, key=lambda name: name not in self.data.dims)

    @cached_property
    def lead(self) -> str | None:
        """The coordinate of the lead."""
        return next(iter(self._coordinates("lead")), None)

    def _is_start(self, name: str) -> bool:
        """Whether a ``time`` beside a lead shows itself to be the start."""
        long_name = str(self.data.variables[name].attrs.get("long_name", ""))
        # WeatherBench 2 and GraphCast call the start time, and the lead prediction_timedelta.
        by_convention = self.lead == "prediction_timedelta" and "valid" not in long_name.lower()
        return name.lower() == "time" and (by_convention or bool(_STARTS.search(long_name)))

    @cached_property
    def start(self) -> str | None:
        """The coordinate of the forecast's start."""
        unnamed = filter(self._is_start, self._coordinates("time") if self.lead else ())
        return next(iter([*self._coordinates("init"), *unnamed]), None)

    def _varying(self, name: str | None) -> set[str]:
        """The dimensions along which a coordinate has several values, but for the members'."""
        sizes = self.data.variables[name].sizes if name else {}
        return {
            str(dim) for dim in sizes if sizes[dim] > 1 and dim not in self.roles.dims["member"]
        }

    @cached_property
    def stated(self) -> str | None:
        """The coordinate that states the valid time."""
        taken = {self.start, *self.roles.names["init"], *self.roles.names["lead"]}

        def merit(name: str) -> tuple[int, ...]:
            # The highest tuple wins: a series before a leftover scalar, dates before a mere
            # counter, and then a name that says more than "time" does.
            variable = self.data.variables[name]
            dates = variable.dtype.kind in "MO" or has_epoch(variable.attrs)
            is_named_axis = name in self.data.dims and name.lower() not in ("time", "time_counter")
            return (
                len(self._varying(name)),
                variable.ndim > 0,
                dates,
                is_named_axis,
                name == "valid_time",
            )

        names = [name for name in self.roles.names["time"] if name in self.data.variables]
        return max((name for name in names if name not in taken), key=merit, default=None)

    @property
    def names(self) -> set[str]:
        """Every variable that tells time, with its bounds."""
        names = {name for role in ("time", "init", "lead") for name in self._coordinates(role)}  # type: ignore[arg-type]
        bounds = {
            name for time in names for name in linked_names(self.data.variables[time], "bounds")
        }
        return names | bounds.intersection(self.data.variables)

    def _instants(self, name: str) -> Instants:
        return Instants.of(name, self.data.variables[name])

    def _from_start(self) -> Fact[Instants] | None:
        """The valid times as start plus lead, or None if there is no start."""
        if self.start is None:
            return None
        start = self._instants(self.start)
        if self.lead is None:
            return Fact(start, f"the start {self.start!r}, with no lead")
        total = _sum(start, self.lead, self.data.variables[self.lead])
        return Fact(total, f"the start {self.start!r} plus {self.lead!r}")

    def _is_leftover(self, stated: Instants) -> bool:
        """Whether a stated time cannot be the valid time of all values.

        That is so if it lacks a dimension along which just one of the start and the lead changes.
        Where both change, as in a lagged ensemble, their sum may well stay the same.
        """
        if not (self.start and self.lead):
            return False
        return bool((self._varying(self.start) ^ self._varying(self.lead)) - set(stated.dims))

    def _check_leftover(self, stated: Instants, total: Instants) -> None:
        """Refuse a leftover time unless it is a start, or one of the valid times ``total``."""
        if kind_of(stated.decoded) != kind_of(total.decoded):
            return  # It is a mere counter, and cannot contradict them.
        explained = [total.decoded, self._instants(str(self.start)).decoded]
        if not any((indices_of(times.ravel(), stated.decoded) >= 0).all() for times in explained):
            raise ValueError(
                f"The valid time is in conflict: {stated.name!r} says "
                f"{show_labels(stated.decoded)}, and "
                f"{self.start!r} plus {self.lead!r} give {show_labels(total.decoded)}. "
                f"Use .drop_vars({stated.name!r}), or give it the dimensions "
                f"{listing(total.dims)}."
            )

    @cached_property
    def times(self) -> Fact[Instants] | None:
        """The valid times: as they are stated, else start plus lead."""
        if self.stated is None:
            return self._from_start()
        stated = self._instants(self.stated)
        if self._is_leftover(stated) and (total := self._from_start()):
            self._check_leftover(stated, total.value)
            return total
        return Fact(stated, f"{self.stated!r}, by {self.roles.names['time'][self.stated]}")

    @cached_property
    def series(self) -> Instants | None:
        """The valid times, if they are one time or one series that other data can be taken from."""
        leads, stated = self._varying(self.lead), self.stated
        if self.lead in self.data.dims and not (stated and self.lead in self.data[stated].dims):
            leads.add(str(self.lead))
        # A forecast along leads is no series, unless its stated time runs along them too.
        if leads - self._varying(stated) or self.times is None:
            return None
        times = self.times.value
        for dim in set(self.roles.dims["member"]) & set(times.dims):
            if (common := common_to_members(times, dim)) is None:
                return times if len(times.dims) == 1 else None
            times = common
        return times if len(times.dims) <= 1 else None

    def doubt(self) -> str | None:
        """The question to ask if the stated times may be starts and not valid times, or None.

        Archives call either of them ``time``. Beside a lead, a wrong guess would shift every time.
        """
        name, lead = self.stated, self.lead
        if self.start or not name or not lead or name == "valid_time":
            return None
        time, leads = self.data.variables[name], self.data.variables[lead]
        # A start cannot change with the lead.
        if set(leads.dims) & set(time.dims) and leads.ndim and (time.ndim > 1 or lead in time.dims):
            return None
        all_leads_zero = not leads.values.astype(bool).any()  # Then both readings agree.
        if all_leads_zero or "valid" in str(time.attrs.get("long_name")).lower():
            return None
        # Many archives wrongly give their start the standard name "time". Those do not give their
        # lead a standard name, so a lead that has one makes the time's credible.
        units = leads.attrs.get("units")
        is_duration = leads.dtype.kind == "m" or in_seconds(units) or in_months(units)
        trusted = "standard_name" in leads.attrs or not is_duration or name.lower() != "time"
        if "standard_name" in time.attrs and trusted:
            return None
        return (
            f"Is {name!r} the start of the forecast or its valid time? It has a {lead!r} "
            "beside it. Rename it to 'init' or to 'valid_time'."
        )


def common_to_members(times: Instants, member: str) -> Instants | None:
    """The times without the member dimension, if all members are valid at the same ones."""
    axis = times.dims.index(member)
    if not times.labels.shape[axis]:
        return None
    first = times.labels.take([0], axis)
    if not ((times.labels == first) | pd.isnull(times.labels)).all():
        return None
    dims = tuple(dim for dim in times.dims if dim != member)
    return replace(times, dims=dims, labels=first.squeeze(axis))
