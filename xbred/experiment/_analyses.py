"""A user's analyses, put in the one form that a hindcast works on. They may exceed memory."""

from collections.abc import Collection, Iterator

import numpy as np
import xarray as xr

from .._common import checks
from .._common.errors import warn
from .._kernels.arrays import Array
from .._kernels.hashing import short_digest
from .._labels.labels import Labels, read
from .._metadata.arguments import Labelled
from .._metadata.variables import state_names
from ..models._bound_model import describe_states
from ..models._ode import template_names
from ..models._protocol import Model

_VALUES_AT_ONCE = 2**22


def _slabs(variable: xr.Variable) -> Iterator[Array]:
    """The values of a variable as (time, value), in slabs of a few times each."""
    times = variable.sizes["time"]
    step = max(1, _VALUES_AT_ONCE * times // max(1, variable.size))
    for first in range(0, times, step):
        slab = variable.isel(time=slice(first, first + step)).compute().transpose("time", ...)
        yield slab.values.reshape(len(slab), -1)


def _contents(analyses: xr.Dataset) -> Iterator[str | Array]:
    """All that `digest` hashes: the name, the dimensions and the values of each variable."""
    for name in sorted(map(str, analyses.variables)):
        variable = analyses.variables[name]
        yield f"{name} {sorted(map(str, variable.dims))}"
        for values in _slabs(variable) if "time" in variable.dims else [variable.values]:
            # The bytes of an array of objects are addresses, so such values are hashed as text.
            yield values.astype("U64") if values.dtype.hasobject else values


def digest(analyses: xr.Dataset) -> str:
    """A digest of all values and labels. The analyses are read slab by slab for it."""
    return short_digest(_contents(analyses))


def _survey(variable: xr.Variable) -> tuple[Array, bool]:
    """At which times a variable has any number, and whether it is the same at all of them."""
    present, first, constant = [], None, True
    for values in _slabs(variable):
        present.append(~np.isnan(values).all(axis=1))
        for row in values[present[-1]] if constant else ():
            first = row if first is None else first
            constant = constant and np.array_equal(row, first, equal_nan=True)
    return np.concatenate(present), constant


def _sifted(data: xr.Dataset, model: Model, scored: Collection[str]) -> xr.Dataset:
    """The analyses without empty times, and with what never changes as a static coordinate."""
    surveys = {
        str(name): _survey(variable)
        for name, variable in data.variables.items()
        if "time" in variable.dims and name != "time" and variable.dtype.kind in "fiub"
    }
    names, model_names = state_names(data, along="time"), template_names(model)
    static = [
        name
        for name, (_, constant) in surveys.items()
        if constant and name not in (*(model_names or ()), *scored)
    ]
    state = [name for name in names if name not in static]
    if not state:
        raise ValueError("The analyses are the same at all times, so there is nothing to forecast.")
    if model_names is None and (repeated := [name for name in names if name in static]):
        warn(
            f"{checks.listing(repeated)} is the same in all analyses, so it is taken as static. "
            "If the model advances it, name it in variables=."
        )
    static_values = {
        name: data.variables[name].isel(time=surveys[name][0].argmax()) for name in static
    }
    present = np.all([surveys[name][0] for name in state if name in (model_names or state)], axis=0)
    data = data.drop_vars(static).assign_coords(static_values)
    # In a single state, a static field would pass for a variable of the model.
    data = data.set_coords([name for name in data.data_vars if "time" not in data[name].dims])
    return data if present.all() else data.isel(time=np.flatnonzero(present))


def along_time(model: Model, analyses: Labelled, scored: Collection[str]) -> xr.Dataset:
    """States of the model along ``time`` and any ``member``. Times without numbers are dropped."""
    labels, remedy = read(analyses, "analyses"), "Give a series, one state at each time."
    time, axis = labels.series("analyses", remedy, least=3)
    data, member = labels.data, labels.roles.dim("member")
    data = data.sortby(member) if member in data.indexes else data
    data = data.drop_vars({*labels.time_names, *labels.roles.names["member"]}, errors="ignore")
    dims = {time: "time", member: "member"}
    data = data.rename_dims({old: new for old, new in dims.items() if old not in (None, new)})
    data = data.assign_coords(time=("time", axis.labels, axis.clock.attrs("time")))
    labels = Labels.of(_sifted(data, model, scored))
    labels.series("analyses", "Give more times at which every variable has numbers.", least=3)
    description = describe_states(model, labels, dim=None, member=member and "member", along="time")
    if others := set(description.layout.batch) - {"time", "member"}:
        raise ValueError(f"analyses must be one series. Select one {checks.listing(others)}.")
    return description.data
