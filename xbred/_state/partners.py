"""Put the further arguments of a verb on the layout of its first."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import finite, listing
from .._kernels.arrays import Array
from .._labels.labels import Labels, read_partner
from .._labels.matching import check_same_place, match_batch, match_grid, refuse_extra_dims
from .._labels.units import warn_if_other_units
from .layout import Layout

ByVariable: TypeAlias = float | xr.DataArray | xr.Dataset | Mapping[str, float | xr.DataArray]


def on_grid(other: Labels, layout: Layout, what: str) -> Labels:
    """``other``, which must hold this state, with its grid in the layout's order."""
    if missing := [name for name in layout.names if name not in other.data.data_vars]:
        raise ValueError(
            f"{what} lacks the variables {listing(missing)}; it has "
            f"{listing(other.data.data_vars)}."
        )
    data = match_grid(other.data, layout.frame, layout.state_sizes, what)
    for field in layout.fields:
        variable = data.variables[field.name]
        if absent := [dim for dim in field.sizes if dim not in variable.dims]:
            raise ValueError(
                f"{what} lacks the dimension {listing(absent)} in {field.name!r}, where it "
                f"has {listing(variable.dims)}. If that is no dimension of the state, rename "
                "it to a batch dimension such as 'scheme'."
            )
        warn_if_other_units(field.name, field.attrs, variable.attrs, what)
        layout.check_sizes(variable, what, own=layout.batch)
    return replace(other, data=data)


def align(other: object, layout: Layout, what: str, *, own: Collection[str] = ()) -> xr.Dataset:
    """An argument `on_grid`, and at the layout's batch labels but for the dimensions ``own``."""
    labels = other if isinstance(other, Labels) else read_partner(other, layout.names, what)
    data = match_batch(on_grid(labels, layout, what), layout.labels, layout.batch, what, own=own)
    check_same_place(data, layout.frame, what)
    for field in layout.fields:
        variable = data.variables[field.name]
        refuse_extra_dims(variable.dims, [*field.sizes, *layout.batch, *own], what)
        layout.check_sizes(variable, what, own)
    return data


def _map_on(values: xr.DataArray, layout: Layout, what: str) -> xr.Variable:
    data, dims = read_partner(values, ["_"], what).data, [*layout.state_sizes, *layout.batch]
    variable = match_grid(data, layout.frame, dims, what, superset=True).variables["_"]
    layout.check_sizes(variable, what)
    return variable


def by_variable(values: ByVariable, layout: Layout, what: str) -> dict[str, xr.Variable]:
    """One number or map for each state variable, on the layout's grid."""
    if isinstance(values, xr.Dataset):
        values = {str(name): values[name] for name in values.data_vars}
    elif not isinstance(values, Mapping):
        values = dict.fromkeys(layout.names, values)
    if missing := [name for name in layout.names if name not in values]:
        raise ValueError(
            f"{what} has no entry for {listing(missing)}; it names {listing(values)}. "
            "Give one for every state variable."
        )
    result = {}
    for name in layout.names:
        if isinstance(value := values[name], xr.DataArray):
            result[name] = _map_on(value, layout, what)
        else:
            result[name] = xr.Variable((), finite(f"{what} of {name!r}", value))
    return result


def by_value(values: ByVariable, layout: Layout, what: str) -> Array:
    """`by_variable` as one float64 for each value of the flat state."""
    maps, parts = by_variable(values, layout, what), []
    for field in layout.fields:
        if varying := [dim for dim in maps[field.name].dims if dim in layout.batch]:
            raise ValueError(f"{what} must not vary along {listing(varying)}. Average it.")
        refuse_extra_dims(maps[field.name].dims, field.sizes, f"{what} of {field.name!r}")
        parts.append(field.spread(maps[field.name]))
    return np.concatenate(parts, dtype=np.float64)
