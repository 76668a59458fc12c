"""Which points of each variable lie in a region."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument
from .._labels.grid_matching import refuse_extra_dims
from .._metadata.values import rounding
from .._metadata.variables import POSITIONS, Position, position_evidence
from .._state.align import by_variable
from .._state.layout import Field, Layout
from .grid import Grid
from .plane import AXES, axis_evidence, find_axis
from .sphere import find_position, is_rotated, only_rotated_axes, position, rotated_axes

Region: TypeAlias = xr.DataArray | xr.Dataset | Mapping[str, slice | Sequence[float] | float] | None


def staggered_dims(layout: Layout, field: Field, dims: Collection[Hashable]) -> list[str]:
    """Those of ``dims`` that a field lacks because it lies on a staggered grid.

    Such a field has a dimension that no field along the lacking one has. A surface field, which
    merely lacks the levels, has none.
    """
    lacking = []
    for dim in (str(dim) for dim in dims if dim in layout.state_sizes and dim not in field.sizes):
        beside = {other for item in layout.fields if dim in item.sizes for other in item.sizes}
        if set(field.sizes) - beside:
            lacking.append(dim)
    return lacking


def _limits(name: str, limits: Any) -> tuple[float, float]:
    """The two limits of a slice, a pair or a single value. An open end is infinite."""
    limits = (limits.start, limits.stop) if isinstance(limits, slice) else limits
    if np.shape(limits) not in ((), (2,)):
        raise TypeError(f"region of {name!r} must be one value or two limits, not {limits!r}.")
    low, high = np.broadcast_to(limits, 2)
    return -np.inf if low is None else low, np.inf if high is None else high


def _between(values: xr.Variable, limits: tuple[float, float], slack: float) -> xr.Variable:
    """Where values lie within the limits, in either order, give or take ``slack``."""
    return (values >= min(limits) - slack) & (values <= max(limits) + slack)


def _eastwards(longitude: xr.Variable, limits: tuple[float, float], slack: float) -> xr.Variable:
    """Where longitudes lie on the way east from the first limit to the second, modulo 360."""
    west, east = limits
    if not np.isfinite(east - west):
        return _between(longitude, limits, slack)
    width = 360 if abs(east - west) >= 360 else (east - west) % 360
    return (longitude - west + slack) % 360 <= width + 2 * slack


def _position_named(grid: Grid, name: str) -> Position | None:
    """Whether a region's key is a latitude or a longitude, on whichever staggered grid."""
    variable = grid.grid_coords.variables.get(name)
    for key in POSITIONS:
        if variable is not None and position_evidence(name, variable, key):
            return None if is_rotated(name, variable, key) else key
        has_one = any(
            find_position(grid.grid_coords, field, key)
            or only_rotated_axes(grid.grid_coords, field)
            for field in grid.layout.fields
        )
        if variable is None and has_one and name.lower() in (key, key[:3]):
            return key
    return None


def _counterpart(grid: Grid, field: Field, name: str) -> str:
    """The coordinate of a staggered field that measures what ``name`` does."""
    grid_coords, variable = grid.grid_coords, grid.grid_coords.variables[name]
    candidates = [
        find_axis(grid_coords, field, axis) for axis in AXES if axis_evidence(name, variable, axis)
    ]
    for number, key in enumerate(POSITIONS):
        if is_rotated(name, variable, key) and (rotated := rotated_axes(grid_coords, field)):
            return rotated[number]
    if any(name == fact.value for other in grid.layout.fields if (fact := grid.vertical(other))):
        candidates.append(grid.vertical(field))
    for candidate in (
        fact.value for fact in candidates if fact and fact.value in grid_coords.variables
    ):
        units = grid_coords.variables[candidate].attrs.get("units")
        if units == variable.attrs.get("units"):
            return candidate
    raise ValueError(
        Argument("region")
        + f" names {name!r}, and {field.name!r} is on another grid, where nothing stands for "
        "it. Give limits of latitude and longitude, or a Dataset with a mask for each variable."
    )


def _inside(grid: Grid, field: Field, name: str, limits: tuple[float, float]) -> xr.Variable:
    """Where a field lies within the ``limits`` that a region sets for the coordinate ``name``.

    A staggered field is judged by its own coordinate of that kind. The limits are widened by the
    rounding of the stored type, so that a limit of 0.1 includes a label 0.1 in single precision.
    """
    grid_coords = grid.grid_coords
    if key := _position_named(grid, name):
        field_position = find_position(grid_coords, field, key)
        if (
            field_position
            or name not in grid_coords.variables
            or staggered_dims(grid.layout, field, grid_coords.dims(name))
        ):
            degrees = position(grid_coords, field, key, "A region")
            # Positions that were worked out from rotated ones are not stored at all.
            stored_type = (
                grid_coords.variables[field_position.value].dtype if field_position else float
            )
            slack = rounding(degrees.values.astype(stored_type))
            return (_eastwards if key == "longitude" else _between)(degrees, limits, slack)
    if name not in grid_coords.variables:
        raise ValueError(
            Argument("region")
            + f" names {name!r}, but the coordinates are {listing(grid.layout.fixed.coords)}."
        )
    if staggered_dims(grid.layout, field, grid_coords.dims(name)):
        name = _counterpart(grid, field, name)
    values = grid_coords.read(name)
    slack = rounding(values.values.astype(grid_coords.variables[name].dtype))
    return _between(values, limits, slack)


def _from_nearest(grid: Grid, field: Field, mask: xr.Variable) -> xr.Variable:
    """A mask of another staggered grid, moved to a field's sites by nearest neighbour."""
    from scipy.spatial import KDTree

    purpose, surface = "A region's mask on a staggered grid", grid.surface
    field_sites = surface.field_sites(grid.grid_coords, field, purpose)
    for other in grid.layout.fields:
        mask_sites = surface.field_sites(grid.grid_coords, other, purpose)
        if set(mask.dims) <= set(mask_sites.sizes):
            nearest = KDTree(mask_sites.points, boxsize=surface.period).query(field_sites.points)[1]
            inside = mask.set_dims(mask_sites.sizes).values.ravel()[nearest]
            return xr.Variable(field_sites.sizes, inside.reshape(tuple(field_sites.sizes.values())))
    raise ValueError(
        f"region lies on {listing(mask.dims)}, and {field.name!r} on another grid. Pass a Dataset "
        "with a mask for each variable."
    )


def _masked(grid: Grid, field: Field, region: xr.DataArray | xr.Dataset) -> xr.Variable:
    """The boolean mask of one field, from a region that is given as an array or a Dataset."""
    mask = by_variable(region, grid.layout, "region", difference=None)[field.name]
    if mask.dtype.kind not in "biu":
        raise _wrong_type()
    refuse_extra_dims(mask.dims, grid.layout.state_sizes, "region")
    staggered = staggered_dims(grid.layout, field, mask.dims)
    return _from_nearest(grid, field, mask.astype(bool)) if staggered else mask.astype(bool)


def _wrong_type() -> TypeError:
    return TypeError(
        "region must be a boolean DataArray, or limits such as {'latitude': slice(20, 80)}."
    )


def region_mask(grid: Grid, field: Field, region: Region) -> xr.Variable:
    """Where a variable is in the region. A surface field is in it if any level above it is."""
    mask = xr.Variable((), True)
    if isinstance(region, xr.DataArray | xr.Dataset):
        mask = _masked(grid, field, region)
    elif isinstance(region, Mapping):
        for name, limits in region.items():
            mask = mask & _inside(grid, field, str(name), _limits(str(name), limits))
        refuse_extra_dims(mask.dims, grid.layout.state_sizes, "region")
    elif region is not None:
        raise _wrong_type()
    return mask.any([dim for dim in mask.dims if dim not in field.sizes])
