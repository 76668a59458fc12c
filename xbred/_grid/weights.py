"""Weights and regions on a grid."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import choice, listing
from .._kernels.arrays import Array
from .._labels.matching import refuse_extra_dims
from .._labels.values import rounding
from .._labels.variables import linked_names
from .._state.layout import ByVariable, Field, Layout
from .sphere import degrees, find_coordinate

Weights: TypeAlias = str | ByVariable | None
Region: TypeAlias = xr.DataArray | Mapping[str, slice | Sequence[float] | float] | None

WEIGHT_NAMES = ("area", "layer", "volume")
_LEVEL_NAMES = ("lev", "level", "plev", "pressure", "pressure_level", "depth", "height", "sigma")


def _static(layout: Layout, name: str) -> xr.Variable:
    """A grid variable, which ``xr.concat`` may have repeated along batch dimensions."""
    variable = layout.frame.variables[name]
    variable = variable.isel({dim: 0 for dim in layout.batch if dim in variable.dims})
    return xr.Variable(variable.dims, np.nan_to_num(variable.values.astype(np.float64)))


def _cell_measure(layout: Layout, field: Field, measure: str) -> xr.Variable | None:
    text = str(field.attrs.get("cell_measures", field.encoding.get("cell_measures", "")))
    words = text.replace(":", " ").split()
    name = dict(zip(words[::2], words[1::2], strict=False)).get(measure)
    # Files often name a measure that they do not hold.
    return _static(layout, name) if name and name in layout.frame.variables else None


def area_weights(layout: Layout, field: Field) -> xr.Variable:
    """Cell areas from CF cell measures, else the cosine of the latitude."""
    if (area := _cell_measure(layout, field, "area")) is not None:
        return area
    for name, variable in layout.frame.variables.items():
        if variable.attrs.get("standard_name") == "cell_area":
            area = _static(layout, str(name))
            if set(area.dims) <= set(field.sizes):
                return area
    latitude = degrees(layout.grid, "latitude", field.sizes, f"Area weighting of {field.name!r}")
    return latitude.copy(data=np.maximum(np.cos(np.deg2rad(latitude.values)), 0))


def _level(layout: Layout, field: Field) -> str | None:
    import cf_xarray  # noqa: F401  # registers .cf

    variables = layout.grid.variables
    coords = xr.Dataset(coords={dim: variables[dim] for dim in field.sizes if dim in variables})
    names = coords.cf.coordinates.get("vertical") or coords.cf.axes.get("Z")
    names = names or [dim for dim in coords.dims if str(dim).lower() in _LEVEL_NAMES]
    return str(names[0]) if names else None


def layer_weights(layout: Layout, field: Field) -> xr.Variable:
    """Each layer's share of the column, from its bounds or from the levels' spacing."""
    level = _level(layout, field)
    if level is None or field.sizes[level] == 1:
        return xr.Variable((), 1.0)
    coordinate = layout.grid.variables[level]
    bounds = [name for name in linked_names(coordinate, "bounds") if name in layout.frame.variables]
    if bounds:
        thickness = np.ptp(_static(layout, bounds[0]).transpose(level, ...).values, axis=1)
    else:
        order = np.argsort(coordinate.values)
        thickness = np.empty(order.size)
        thickness[order] = np.gradient(coordinate.values[order].astype(np.float64))
    return xr.Variable(level, thickness / thickness.sum())


def _named_weights(layout: Layout, name: str) -> list[xr.Variable]:
    choice("weights", name, WEIGHT_NAMES)
    if name == "area":
        return [area_weights(layout, field) for field in layout.fields]
    if name == "layer":
        if not any(_level(layout, field) for field in layout.fields):
            raise ValueError(
                f"weights='layer' found no vertical coordinate among {listing(layout.state_sizes)}."
                " Give it the attribute positive='up' or 'down'."
            )
        return [layer_weights(layout, field) for field in layout.fields]
    volumes = [_cell_measure(layout, field, "volume") for field in layout.fields]
    if all(volume is not None for volume in volumes):
        return [volume for volume in volumes if volume is not None]
    return [area_weights(layout, field) * layer_weights(layout, field) for field in layout.fields]


def weights_by_field(layout: Layout, weights: Weights) -> list[xr.Variable]:
    """The weights of each state variable, on the dimensions that they vary along."""
    if isinstance(weights, str):
        return _named_weights(layout, weights)
    found = list(layout.by_variable(1.0 if weights is None else weights, "weights").values())
    for values in found:
        if not (np.isfinite(values.values) & (values.values >= 0)).all():
            raise ValueError("weights must be finite and not negative. Use .fillna(0) over land.")
    return found


def _between(layout: Layout, name: str, limits: Any) -> xr.DataArray:
    if name not in layout.grid.variables:
        raise ValueError(
            f"region names {name!r}, but the coordinates are {listing(layout.grid.coords)}."
        )
    limits = (limits.start, limits.stop) if isinstance(limits, slice) else limits
    if np.shape(limits) not in ((), (2,)):
        raise TypeError(f"region of {name!r} must be one value or two limits, not {limits!r}.")
    low, high = np.broadcast_to(limits, 2)
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    variable = layout.grid.variables[name]
    values, slack = variable.values.astype(np.float64), rounding(variable.values)
    longitude = find_coordinate(layout.grid, "longitude", layout.state_sizes)
    if name == longitude and np.isfinite(high - low):
        width = 360 if abs(high - low) >= 360 else (high - low) % 360
        inside = (values - low + slack) % 360 <= width + 2 * slack
    else:
        inside = (values >= min(low, high) - slack) & (values <= max(low, high) + slack)
    return xr.DataArray(inside, dims=variable.dims)


def _region_mask(layout: Layout, region: Region) -> xr.Variable:
    if isinstance(region, Mapping):
        mask = xr.DataArray(True)
        for name, limits in region.items():
            mask = mask & _between(layout, name, limits)
        return mask.variable
    if not isinstance(region, xr.DataArray) or region.dtype.kind not in "biu":
        raise TypeError(
            "region must be a boolean DataArray, or limits such as {'latitude': slice(20, 80)}."
        )
    return layout.by_variable(region.astype(bool), "region")[layout.names[0]]


def flat_weights(
    layout: Layout, weights: Weights, region: Region = None, *, only: Field | None = None
) -> Array:
    """A weight for every value of the flat state, or of ``only`` one field; zero off ``region``.

    As in ``Dataset.weighted``, weights are summed along a dimension that a variable lacks.
    """
    mask = xr.Variable((), True) if region is None else _region_mask(layout, region)
    refuse_extra_dims(mask.dims, layout.state_sizes, "region")
    if only is not None:
        layout = layout.only([only.name])
    parts = []
    for field, values in zip(layout.fields, weights_by_field(layout, weights), strict=True):
        refuse_extra_dims(values.dims, layout.state_sizes, "weights")
        values = values.sum([dim for dim in values.dims if dim not in field.sizes])
        inside = mask.any([dim for dim in mask.dims if dim not in field.sizes])
        parts.append(field.spread(values * inside))
    return np.concatenate(parts, dtype=np.float64)
