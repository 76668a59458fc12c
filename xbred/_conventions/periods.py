"""Make a plane wrap round."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import listing
from .._grid.plane import AXES, PERIOD, axis_evidence
from .._metadata.units import in_kilometres


def _in_coordinate_units(name: str, coordinate: xr.Variable, length: float) -> float:
    """The period ``length`` in the units of a coordinate.

    Lengths in xbred are kilometres, but a user may as well give a period in the coordinate's units.
    Of the two readings, the shorter one that covers the grid is taken.
    """
    extent = float(np.nanmax(coordinate.values) - np.nanmin(coordinate.values))
    readings = {length, length / (in_kilometres(coordinate.attrs.get("units")) or 1)}
    # A period equal to the extent would put the last column on the first.
    if covering := [period for period in readings if period > extent * (1 + 1e-6)]:
        return min(covering)
    raise ValueError(
        f"periodic gives {name!r} the period {length:g}, but its values span {extent:g} "
        f"{coordinate.attrs.get('units', '')}. The period is that span plus one spacing."
    )


def _coordinates(data: xr.Dataset, name: str) -> list[str]:
    """The coordinates of the axis that a key of ``periodic`` stands for."""
    for axis in AXES:
        marked = [str(n) for n, item in data.variables.items() if axis_evidence(str(n), item, axis)]
        if name in marked or (name == axis and marked):
            return marked
    raise ValueError(
        f"periodic names {name!r}, which is no x or y among the coordinates "
        f"{listing(data.coords)}. Assign a coordinate 'x' or 'y', or give one the attribute "
        "axis='X' or 'Y'."
    )


def with_periods(data: xr.Dataset, periodic: Mapping[str, float]) -> xr.Dataset:
    """``data`` with each period as an attribute of the coordinates of its axis."""
    if not isinstance(periodic, Mapping):
        raise TypeError(f"periodic must be a mapping such as {{'x': length}}, not {periodic!r}.")
    data = data.copy()
    for key, length in periodic.items():
        length = checks.positive(f"The period of {key!r}", length)
        for name in _coordinates(data, key):
            variable = data.variables[name]
            variable.attrs[PERIOD] = _in_coordinate_units(name, variable, length)
    return data
