"""The argument ``bounds=``: limits on the values of states, and the report of what was clipped."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.quantities import entries_for_twins
from .layout import Field, Layout

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
Limits: TypeAlias = Mapping[str, tuple[float, float]]  # checked, and infinite where there is none


def _pair(name: str, limits: object) -> tuple[float, float]:
    """The checked lower and upper bound of one field, with infinity for None."""
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise TypeError(f"bounds of {name!r} must be a pair such as (0, None), not {limits!r}.")
    if any(np.ndim(limit) for limit in limits):
        raise TypeError(f"bounds of {name!r} must be numbers. For maps, call .clip on the result.")
    low = -np.inf if limits[0] is None else float(limits[0])
    high = np.inf if limits[1] is None else float(limits[1])
    if not low < high:
        raise ValueError(f"bounds of {name!r} must be (lower, upper), not {limits!r}.")
    return low, high


def limits_of(bounds: Bounds | None, layout: Layout) -> Limits:
    """The checked limits of each bounded field, in the order of the layout."""
    if bounds and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a mapping such as {{'q': (0, None)}}, not {bounds!r}.")
    entries = entries_for_twins(layout.attrs_by_name, bounds or {})
    layout.check_names(entries, "bounds")
    return {name: _pair(name, entries[name]) for name in layout.names if name in entries}


def clipping_report(
    field: Field, share: xr.Variable, largest: xr.Variable
) -> dict[str, xr.Variable]:
    """The share of a field's values that were clipped and the largest change, with their names."""
    share.attrs = {"long_name": f"share of {field.name} clipped to its bounds", "units": "1"}
    largest.attrs = {"long_name": f"largest change of {field.name} by clipping"}
    largest.attrs |= {key: field.attrs[key] for key in ("units",) if key in field.attrs}
    return {f"{field.name}_clipped_share": share, f"{field.name}_clipped_max": largest}


def clipped(states: xr.Dataset, layout: Layout, limits: Limits) -> xr.Dataset:
    """The states within their limits, with coordinates that say how much was clipped."""
    for field in (field for field in layout.fields if field.name in limits):
        values = states.variables[field.name]
        inside = values.clip(*limits[field.name])
        change, dims = abs(inside - values), list(field.sizes)
        share = (change > 0).sum(dims) / values.notnull().sum(dims)
        states = states.assign({field.name: values.copy(data=inside.data)}).assign_coords(
            clipping_report(field, share, change.max(dims))
        )
    return states


def clip_in_place(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """Clip an array of (member, value). Returns each member's share clipped and largest change."""
    inside = values.clip(low, high)
    change = np.abs(inside - values)
    values[...] = inside
    return (change > 0).sum(axis=1) / max(values.shape[1], 1), change.max(axis=1, initial=0)
