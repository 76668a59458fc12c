"""The times at which data are valid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._kernels.arrays import Array
from .clock import Clock, lead_offsets, shifted
from .roles import Role, Roles
from .values import calendar_of, kind_of, positions, show
from .variables import linked_names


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


def time_axis(data: xr.Dataset, roles: Roles) -> TimeAxis | None:
    """The valid times of ``data``: its time coordinate, else its start plus its one lead."""
    variables = data.variables

    def coordinates(role: Role) -> list[str]:
        names = roles.names[role]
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


def time_names(data: xr.Dataset, roles: Roles) -> set[str]:
    """Every variable that tells time, with its bounds."""
    names = {*roles.names["time"], *roles.names["init"], *roles.names["lead"]}
    names &= set(data.variables)
    bounds = {name for time in names for name in linked_names(data.variables[time], "bounds")}
    return names | bounds.intersection(data.variables)


def kept_times(axis: TimeAxis, at: Any) -> Array:
    """The positions in a trajectory of the times ``at``, each once; by default the last."""
    if at is None:
        return np.array(axis.labels.size - 1)
    found = axis.locate(Clock.of(axis.labels).parse("at", at), "The trajectory")
    if np.unique(found).size < found.size:
        raise ValueError("at has repeated times. Give each once.")
    return found
