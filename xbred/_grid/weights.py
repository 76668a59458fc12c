"""The weight of each value: by area, by layer, by volume, or as the user gives it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import choice, listing
from .._kernels.arrays import Array
from .._labels.matching import refuse_extra_dims
from .._state.blocks import numbered
from .._state.layout import Field, Layout
from .._state.partners import ByVariable, by_variable
from .areas import cell_measure
from .grid import Grid
from .regions import Region, region_mask, staggered_dims

Weights: TypeAlias = str | ByVariable | None

WEIGHT_NAMES = ("area", "layer", "volume")


def area_weights(grid: Grid, fields: Sequence[Field]) -> list[xr.Variable]:
    """The cell areas of some variables, in one unit for all."""
    areas = [grid.area(field).value for field in fields]
    units = np.array([area.unit for area in areas])
    # The cosines of staggered grids stand for cells of one size, to within their edges.
    if units.max() < 1.2 * units.min():
        return [area.weights for area in areas]
    return [area.weights * (area.unit / units.min()) for area in areas]


def layer_weights(grid: Grid, field: Field, *, by_mass: bool = False) -> xr.Variable:
    """Each layer's share of the column. A surface field stands for all of it."""
    shares = grid.layers(field, by_mass=by_mass)
    return shares.value if shares else xr.Variable((), 1.0)


def volume_weights(
    grid: Grid, fields: Sequence[Field], *, by_mass: bool = False
) -> list[xr.Variable]:
    """Cell volumes if all variables have them, else areas times layers."""
    volumes = [name for field in fields if (name := cell_measure(grid.survey, field, "volume"))]
    if len(volumes) == len(fields):
        return [grid.survey.read(name).fillna(0) for name in volumes]
    return [
        area * layer_weights(grid, field, by_mass=by_mass)
        for field, area in zip(fields, area_weights(grid, fields), strict=True)
    ]


def _named_weights(grid: Grid, name: str) -> list[xr.Variable]:
    choice("weights", name, WEIGHT_NAMES)
    fields = grid.layout.fields
    if name == "area":
        return area_weights(grid, fields)
    if name == "volume":
        return volume_weights(grid, fields)
    if not any(grid.layers(field) for field in fields):
        raise ValueError(
            f"weights='layer' found no vertical coordinate among "
            f"{listing(grid.layout.state_sizes)}. Give it the attribute positive='up' or 'down'."
        )
    return [layer_weights(grid, field) for field in fields]


def _given_weights(layout: Layout, weights: ByVariable) -> list[xr.Variable]:
    found = []
    for field, values in zip(
        layout.fields,
        by_variable(weights, layout, "weights", difference=None).values(),
        strict=True,
    ):
        if not (np.isfinite(values.values) & (values.values >= 0)).all():
            raise ValueError("weights must be finite and not negative. Use .fillna(0) over land.")
        if staggered := staggered_dims(layout, field, values.dims):
            raise ValueError(
                f"weights lie along {listing(staggered)}, and {field.name!r} on another grid. Give "
                "a mapping with weights for each variable."
            )
        found.append(values)
    return found


def weights_by_field(grid: Grid, weights: Weights) -> list[xr.Variable]:
    """The weights of each state variable, on the dimensions that they vary along."""
    if isinstance(weights, str):
        return _named_weights(grid, weights)
    return _given_weights(grid.layout, 1.0 if weights is None else weights)


def weights_everywhere(grid: Grid, weights: Weights) -> list[xr.Variable]:
    """`weights_by_field`, along the batch dimensions too where the grid moves."""
    moving = grid.layout.moving
    if not moving or not isinstance(weights, str):
        return weights_by_field(grid, weights)
    moments = [
        weights_by_field(grid.at(moment), weights) for moment in range(numbered(moving).size)
    ]
    return [_joined(parts, moving) for parts in zip(*moments, strict=True)]


def _joined(parts: Sequence[xr.Variable], along: dict[str, int]) -> xr.Variable:
    sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
    values = np.stack([part.set_dims(sizes).values for part in parts])
    return xr.Variable((*along, *sizes), values.reshape(*along.values(), *sizes.values()))


def flat_weights(grid: Grid, field: Field, weights: xr.Variable, region: Region) -> Array:
    """A weight for every value of one variable; zero off ``region``.

    As in ``Dataset.weighted``, weights are summed along a dimension that the variable lacks.
    """
    refuse_extra_dims(weights.dims, grid.layout.state_sizes, "weights")
    weights = weights.sum([dim for dim in weights.dims if dim not in field.sizes])
    return field.spread(weights * region_mask(grid, field, region)).astype(np.float64, copy=False)
