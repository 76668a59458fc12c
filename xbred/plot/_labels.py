"""The words on a figure, and which coordinates are vertical."""

import textwrap
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._grid.layers import is_pressure
from .._metadata.arguments import UNNAMED
from .._metadata.roles import BATCH_DIMS, Roles
from .._metadata.values import calendar_of, seconds_since
from .._metadata.variables import POSITIONS, position_evidence

# These names mark a vertical coordinate in files that give it no attributes.
_PRESSURE_NAMES = ("plev", "pressure", "pressure_level", "isobaricinhpa")
_LEVEL_NAMES = ("lev", "level", "height", "altitude", "s_rho", "s_w", "bottom_top", "nvertlevels")
# Besides levels, positions and batch labels, a title gives these if they have been selected.
_TITLED = ("variable", "region", "threshold", "versus", "sector", "station")


def label(array: xr.DataArray, units: str | None = None) -> str:
    """An axis label from the attributes."""
    name = str(array.attrs.get("long_name", "" if array.name == UNNAMED else array.name))
    units = units or str(array.attrs.get("units", "1"))
    return textwrap.fill(name if units in ("1", "unitless", "") else f"{name} [{units}]", 42)


def axis_values(coordinate: xr.DataArray) -> tuple[Any, str]:
    """Values that Matplotlib can place, and their label."""
    values = coordinate.values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), label(coordinate, "days")
    if values.dtype.kind == "O" and calendar_of(values):
        days = seconds_since(values.flat[0], values) / 86400
        return days, label(coordinate, f"days since {values.flat[0]}")
    return values, label(coordinate)


def grows_downwards(coordinate: xr.DataArray) -> bool:
    """Whether larger values lie lower, as those of pressure and depth do."""
    name, attrs = str(coordinate.name).lower(), coordinate.attrs
    if is_pressure(coordinate.variable) or name in _PRESSURE_NAMES:
        return True
    if "positive" in attrs:
        return str(attrs["positive"]).lower() == "down"
    # Some models store depths as negative heights, which are the right way up as they are.
    is_depth = "depth" in name or attrs.get("standard_name") == "depth"
    return is_depth and coordinate.dtype.kind in "fiu" and bool((coordinate >= 0).all())


def is_vertical(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate belongs on the vertical axis."""
    name, attrs = str(coordinate.name).lower(), coordinate.attrs
    is_marked = "positive" in attrs or "Z" in (attrs.get("axis"), attrs.get("cartesian_axis"))
    is_named = name.removesuffix("_stag") in _LEVEL_NAMES or "depth" in name
    return is_marked or is_named or grows_downwards(coordinate)


def coordinate_along(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The labels of a dimension. If it has none, levels that lie along it stand in."""
    if dim not in array.coords:
        for coordinate in array.coords.values():
            if coordinate.dims == (dim,) and is_vertical(coordinate):
                return coordinate
    return array[dim]


def _value_text(coordinate: xr.DataArray) -> str:
    """A scalar's value with its units, such as "500 hPa" or "2017-01-01 12:00"."""
    value = coordinate.values
    if value.dtype.kind == "m":
        return f"{value / np.timedelta64(1, 'h'):g} h"
    if value.dtype.kind == "M":
        return str(pd.Timestamp(value[()])).removesuffix(":00")
    if value.dtype.kind not in "fiu":
        return str(value).removesuffix(":00")
    number = f"{value:.6g}" if value.dtype.kind == "f" else str(value)
    units = str(coordinate.attrs.get("units", "1"))
    return number if units in ("1", "") or units.startswith("degree") else f"{number} {units}"


def caption(coordinate: xr.DataArray) -> str:
    """What a scalar coordinate says, such as "member 3". Names and pressures need no prefix."""
    text = _value_text(coordinate)
    has_pressure_units = is_pressure(coordinate.variable) and "units" in coordinate.attrs
    if has_pressure_units or coordinate.name in ("scheme", "region"):
        return text
    is_member = coordinate.attrs.get("standard_name") == "realization"
    return f"{'member' if is_member else coordinate.name} {text}"


def wrapped(title: str, width: int) -> str:
    """Break a title into lines of about this width, and only after its commas."""
    first, *others = title.split(", ")
    lines = [first]
    for part in others:
        if len(lines[-1]) + len(part) + 2 > width:
            lines.append(part)
        else:
            lines[-1] += f", {part}"
    return ",\n".join(lines)


def title_of(array: xr.DataArray, besides: Collection[Hashable] = ()) -> str:
    """The scheme, level, time, member and the like that were selected from an array."""
    roles = Roles.of(array.coords.to_dataset())
    with_role = {name for names in roles.names.values() for name in names}
    parts: list[str] = []
    dates: set[str] = set()
    # The scheme comes first, and other names for a time come after "time" itself.
    for name in sorted(array.coords, key=lambda name: (name != "scheme", name != "time")):
        coordinate = array.coords[name]
        is_position = any(
            position_evidence(str(name), coordinate.variable, key) for key in POSITIONS
        )
        is_telling = name in (*with_role, *BATCH_DIMS, *_TITLED) or is_position
        if coordinate.ndim or name in besides or not (is_telling or is_vertical(coordinate)):
            continue
        # An analysis from GRIB has a step of zero, and its one date under two names.
        if name == "step" and not coordinate.values.astype(bool):
            continue
        if name in roles.names["time"] or name in roles.names["init"]:
            if (date := _value_text(coordinate)) in dates:
                continue
            dates.add(date)
        parts.append(caption(coordinate))
    return ", ".join(parts)
