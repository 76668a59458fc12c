"""Turn the file of a model family into plain CF."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._common.evidence import Fact
from .._metadata.roles import Roles
from .._metadata.variables import POSITIONS, TIME_LEVEL, linked_names, position_evidence
from .declaration import Convention, matching
from .geometry import HorizontalGrid
from .marking import with_constraints
from .source import Source

_NO_UNITS = ("", "none", "None", "unknown")


def _with_meanings(data: xr.Dataset, convention: Convention, state: Sequence[str]) -> xr.Dataset:
    """``data`` with the convention's standard names, and its units where the file has none."""
    data, assigned = data.copy(), set()
    for pattern, (standard_name, units) in convention.meanings.items():
        for name in matching(pattern, state):
            attrs = data.variables[name].attrs
            if str(attrs.get("units", "")) in _NO_UNITS:
                attrs["units"] = units
            # The energy norm must find one variable for each standard name, so the first keeps it.
            # In the ocean models with `has_land`, a name that the file states is not replaced.
            if standard_name in assigned:
                attrs.pop("standard_name", None)
            elif standard_name and not (convention.has_land and "standard_name" in attrs):
                attrs["standard_name"] = standard_name
            assigned.add(standard_name)
    for name in state:
        if data.variables[name].attrs.get("units") == "none":
            del data.variables[name].attrs["units"]
    return data


def _without_counters(data: xr.Dataset, convention: Convention) -> xr.Dataset:
    """Drop a time that only counts records, and strip a made-up position of its attributes."""
    for name in list(convention.counters(data)):
        if name in Roles.of(data).names["time"]:
            data = data.drop_vars(name)
        else:
            data = data.assign_coords({name: xr.Variable(name, data[name].values)})
    return data


def _with_time(data: xr.Dataset, fact: Fact[xr.Variable] | None) -> xr.Dataset:
    """``data`` with the result of a time recipe as the coordinate of the valid time.

    Other time coordinates are dropped unless they hold dates, since they would be rivals to it.
    """
    if fact is None or not set(fact.value.dims) <= set(data.dims):
        return data
    time = fact.value
    others = [name for name in Roles.of(data).names["time"] if name in data.coords]
    attrs = {
        "long_name": "valid time",
        "standard_name": "time",
        "comment": f"from {fact.evidence}",
    }
    attrs |= {key: time.attrs[key] for key in ("units", "calendar") if key in time.attrs}
    name = next((name for name in others if name in data.dims and name == fact.evidence), None)
    data = data.drop_vars([other for other in others if data[other].dtype.kind not in "MO"])
    return data.assign_coords(
        {name or "valid_time": xr.Variable(time.dims, time.data, attrs, time.encoding)}
    )


def with_valid_time(data: xr.Dataset, convention: Convention, source: Source) -> xr.Dataset:
    """``data`` with the time that the convention finds in ``source`` as a coordinate."""
    return _with_time(_without_counters(data, convention), source.first(convention.time))


def _with_positions(
    data: xr.Dataset, positions: dict[str, xr.Variable], on_plane: bool
) -> xr.Dataset:
    """Add positions, in place of any others on their dimensions or, on a plane, of all."""
    shapes = [set(variable.dims) for variable in positions.values()]
    rivals = [
        name
        for name, variable in data.variables.items()
        if name not in positions
        and any(position_evidence(str(name), variable, key) for key in POSITIONS)
        and variable.ndim
        and (on_plane or any(set(variable.dims) >= dims for dims in shapes))
    ]
    # A position keeps its bounds only if the data held both, and they follow it into degrees.
    for name, position in positions.items():
        before = data.variables.get(name)
        for bounds in linked_names(position, "bounds"):
            if bounds not in data.variables or before is None:
                position.attrs.pop("bounds", None)
                position.encoding.pop("bounds", None)
            elif str(before.attrs.get("units", "")).startswith("rad"):
                edges = data.variables[bounds]
                data = data.assign_coords({bounds: xr.Variable(edges.dims, np.rad2deg(edges.data))})
    return data.drop_vars([*rivals, *positions], errors="ignore").assign_coords(positions)


def translated(
    convention: Convention, source: Source, grids: Sequence[HorizontalGrid], state: Sequence[str]
) -> xr.Dataset:
    """The data of ``source`` with CF names, times, positions, areas and layers."""
    data = _with_meanings(source.data, convention, state)
    data = with_constraints(data, convention, grids, state)
    data = with_valid_time(data, convention, source)
    periods = convention.periods(source)
    positions: dict[str, xr.Variable] = {}
    measures: dict[str, xr.Variable] = {}
    for grid in grids:
        positions.update(grid.positions(periods))
        measures.update(grid.sizes_of_cells([data.variables[name] for name in state]))
    if pressure := source.first(convention.pressure):
        attrs = {
            "standard_name": "air_pressure",
            "units": "Pa",
            "comment": f"from {pressure.evidence}",
        }
        measures["air_pressure"] = xr.Variable(pressure.value.dims, pressure.value.data, attrs)
    for dim in set(convention.time_levels) & set(data.dims):
        measures[dim] = xr.Variable(dim, np.arange(data.sizes[dim]), {"long_name": TIME_LEVEL})
    return _with_positions(data, positions, periods is not None).assign_coords(measures)
