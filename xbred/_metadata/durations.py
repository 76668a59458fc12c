"""Tell a physical field in units of time, such as a wave period or an age, from a clock."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from .roles import Roles
from .units import in_seconds
from .variables import is_named_clock, linked_names


def duration_fields(data: xr.Dataset) -> list[str]:
    """The data variables that are durations, decoded or not, and that tell no time.

    A clock has one value for each state. So a duration is a field if it varies in space, if its
    standard name says what else it is, or if it is all that the data hold.
    """
    durations = {
        str(name): variable
        for name in data.data_vars
        if (variable := data.variables[name]).dtype.kind == "m"
        or in_seconds(variable.attrs.get("units"))
    }
    if not durations:
        return []
    batch = Roles.of(data).batch() | {"t"}  # NEMO's restarts call their time t
    bounds = {
        name
        for variable in data.variables.values()
        for link in ("bounds", "climatology")
        for name in linked_names(variable, link)
    }
    return [
        name
        for name, variable in durations.items()
        if not (name in bounds or name.endswith(("_bnds", "_bounds")))
        and not is_named_clock(name, variable)
        and (set(variable.dims) - batch or "standard_name" in variable.attrs or len(data) == 1)
    ]


def _as_numbers(variable: xr.Variable) -> xr.Variable:
    """A timedelta as floats, in the units and the precision that its file had, else in seconds."""
    encoding = dict(variable.encoding)
    units, stored = encoding.pop("units", None), np.dtype(encoding.pop("dtype", np.float64))
    units = units if in_seconds(units) else "seconds"
    numbers = variable.data / np.timedelta64(int(in_seconds(units) or 1), "s")
    numbers = numbers.astype(stored if stored.kind == "f" else np.float64)
    return xr.Variable(variable.dims, numbers, variable.attrs | {"units": units}, encoding)


def with_numeric_durations(data: xr.Dataset, names: Collection[str] = ()) -> xr.Dataset:
    """``data`` with floats for the fields that are timedeltas: all, or those among ``names``.

    Without ``names``, a field that all members share is no state, and so keeps its type.
    """
    fields = [name for name in duration_fields(data) if data.variables[name].dtype.kind == "m"]
    if names:
        fields = [name for name in fields if name in names]
    elif fields and (members := set(Roles.of(data).names["member"]) & set(data.dims)):
        fields = [name for name in fields if members & set(data.variables[name].dims)]
    numbers = {name: _as_numbers(data.variables[name]) for name in fields}
    return data.assign(numbers) if numbers else data
