"""The weight of each value: by area, by layer, by volume, or as the user gives it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import choice, listing
from .._common.errors import warn
from .._common.messages import Argument
from .._kernels.arrays import Array
from .._labels.grid_matching import refuse_extra_dims
from .._metadata.quantities import entries_for_twins
from .._state.align import ByVariable, by_variable
from .._state.layout import Field, Layout
from .._state.whole_states import flat_index
from .areas import cell_measure, named_measure
from .grid import Grid
from .layers import stated_column
from .regions import Region, region_mask, staggered_dims

Weights: TypeAlias = str | ByVariable | None
# Weights are kept as factors, such as areas and layers, since their product may be as large as the
# field itself.
Factors: TypeAlias = tuple[xr.Variable, ...]

WEIGHT_NAMES = ("area", "layer", "volume")


def area_weights(grid: Grid, fields: Sequence[Field]) -> list[xr.Variable]:
    """The cell areas of some variables, in one unit for all."""
    areas = [grid.area(field).value for field in fields]
    units = np.array([area.unit for area in areas])
    # The units of staggered grids differ a little, since each has other rows at its edges. Units
    # within a fifth of each other count as equal, so that cosines stay plain cosines.
    if units.max() < 1.2 * units.min():
        return [area.weights for area in areas]
    return [area.weights * (area.unit / units.min()) for area in areas]


def layer_weights(grid: Grid, field: Field, *, by_mass: bool = False) -> xr.Variable:
    """Each layer's share of the column. A surface field stands for all of it."""
    shares = grid.layers(field, by_mass=by_mass)
    return shares.value if shares else xr.Variable((), 1.0)


def _stated_volume(grid: Grid, field: Field) -> xr.Variable | None:
    """The cell volumes that the data hold for a variable, if any."""
    grid_coords = grid.grid_coords
    name = cell_measure(grid_coords, field, "volume")
    if name is None and not named_measure(field, "volume"):
        # Arithmetic drops the attribute cell_measures, but keeps the coordinate that it named.
        fitting = (
            other
            for other, variable in grid_coords.on(field).items()
            if variable.attrs.get("standard_name") == "ocean_volume"
            and set(grid_coords.dims(other)) == set(field.sizes)
            and grid.vertical(field)
        )
        name = next(fitting, None)
    return grid_coords.read(name).fillna(0) if name else None


def _layers_for_volume(grid: Grid, field: Field, by_mass: bool) -> xr.Variable:
    """The `layer_weights` of a field, with a warning if it names volumes that the data lack."""
    shares, named = layer_weights(grid, field, by_mass=by_mass), named_measure(field, "volume")
    # Layers along one dimension are the same in every column, so they know of no partial cells.
    if named and shares.ndim == 1:
        warn(
            f"The cell_measures of {field.name!r} name the volumes {named!r}, which its grid "
            "lacks, so all cells of a level count as equally thick. Add them as a coordinate."
        )
    return shares


def _depth_ratios(grid: Grid, fields: Sequence[Field]) -> dict[str, float]:
    """What turns each field's shares of its own mean column into shares of a common one.

    Staggered grids have other coasts, and so other mean depths. Cells of one size weigh alike only
    if all are divided by the same depth. That of the cells' centres is taken, where no flow lies.
    """
    if len({frozenset(field.sizes) for field in fields}) == 1:
        return {}

    def precedence(field: Field) -> tuple[bool, int, str]:
        is_flow = str(field.attrs.get("standard_name")).endswith(("_velocity", "_wind"))
        return is_flow, -field.size, field.name

    common_depths: dict[Hashable, float] = {}
    ratios = {}
    for field in sorted(fields, key=precedence):
        if column := stated_column(grid.grid_coords, field, grid.horizontal_dims(field)):
            kind, depth = column
            ratios[field.name] = depth / common_depths.setdefault(kind, depth)
    return ratios


def _as_volumes(
    grid: Grid,
    fields: Sequence[Field],
    layers: Sequence[xr.Variable],
    reference: Field,
    volume: xr.Variable,
) -> list[xr.Variable]:
    """The areas of fields that lack volumes, scaled to match the ``volume`` of a ``reference``.

    Each area is multiplied by a depth. Times its ``layers``, a cell then weighs as much as a cell
    of the reference that has the same size. A surface field gets the mean depth, so it weighs as
    much as all of the reference.
    """
    areas = area_weights(grid, fields)
    reference_area = next((area for area in areas if set(area.dims) <= set(reference.sizes)), None)
    # If all the fields lie on other grids than the reference, its area is worked out with theirs.
    if reference_area is None:
        *areas, reference_area = area_weights(grid, [*fields, reference])
    horizontal = grid.horizontal_dims(reference) | set(reference_area.dims)
    # Weights that are the same along a dimension do not have it, so the totals are spread out.
    total = float(volume.set_dims(reference.sizes).sum())

    def depth(shares: xr.Variable) -> float:
        """The depth at which area times ``shares``, summed over the wet cells, is the total."""
        is_wet, sizes = volume > 0, reference.sizes
        if not set(shares.dims) <= set(sizes):
            # Staggered layers that differ between columns are already shares of the mean column.
            shares = layer_weights(grid, reference) if shares.ndim == 1 else xr.Variable((), 1.0)
        if not shares.ndim:
            is_wet = is_wet.any([dim for dim in volume.dims if dim not in horizontal])
            sizes = {dim: size for dim, size in sizes.items() if dim in horizontal}
        wet_weight = float((reference_area * shares * is_wet).set_dims(sizes).sum())
        return total / wet_weight if wet_weight else 1.0

    return [area * depth(shares) for area, shares in zip(areas, layers, strict=True)]


def volume_weights(grid: Grid, fields: Sequence[Field], *, by_mass: bool = False) -> list[Factors]:
    """The cell volumes of each variable that has them, and areas times layers for the others."""
    volumes = {
        field.name: volume
        for field in fields
        if (volume := _stated_volume(grid, field)) is not None
    }
    weights: dict[str, Factors] = {name: (volume,) for name, volume in volumes.items()}
    if others := [field for field in fields if field.name not in volumes]:
        layers = [_layers_for_volume(grid, field, by_mass) for field in others]
        ratios = _depth_ratios(grid, fields)
        layers = [
            shares * ratios[field.name] if ratios.get(field.name, 1) != 1 else shares
            for field, shares in zip(others, layers, strict=True)
        ]
        if volumes:
            # The name breaks ties, so that the order of the variables does not matter.
            stated = [field for field in fields if field.name in volumes]
            reference = max(stated, key=lambda field: (field.size, field.name))
            areas = _as_volumes(grid, others, layers, reference, volumes[reference.name])
        else:
            areas = area_weights(grid, others)
        for field, area, shares in zip(others, areas, layers, strict=True):
            weights[field.name] = area, shares
    return [weights[field.name] for field in fields]


def _named_weights(grid: Grid, name: str, fields: Sequence[Field]) -> list[Factors]:
    """The weights of each field for one of the `WEIGHT_NAMES`."""
    choice("weights", name, WEIGHT_NAMES)
    if name == "area":
        return [(areas,) for areas in area_weights(grid, fields)]
    if name == "volume":
        return volume_weights(grid, fields)
    if not any(grid.layers(field) for field in (*fields, *grid.layout.fields)):
        raise ValueError(
            Argument("weights", "layer") + f" found no vertical coordinate among "
            f"{listing(grid.layout.state_sizes)}. Give it the attribute positive='up' or 'down'."
        )
    return [(layer_weights(grid, field),) for field in fields]


def for_twins(layout: Layout, values: ByVariable) -> ByVariable:
    """An argument by variable, in which an entry also serves its twins in the whole ``layout``.

    A measured variable can so take the entry of a twin that is not measured.
    """
    if not isinstance(values, Mapping):
        return values
    return entries_for_twins(layout.attrs_by_name, {str(k): v for k, v in values.items()})


def _refuse_negative(weights: Array) -> Array:
    """Return weights that are finite and not negative, and refuse others."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative. Use .fillna(0) over land.")
    return weights


def _not_negative(weights: xr.Variable) -> xr.Variable:
    """Checked weights, with zero where only rounding made them negative. Dask stays lazy."""
    weights = weights.to_base_variable()
    if weights.dtype.kind == "f":
        # In float32, the cosine of 90 degrees is -4e-8.
        weights = weights.where((weights >= 0) | ~(weights >= -1e-6 * weights.max(skipna=False)), 0)
    if weights.chunks is None:
        return weights.copy(data=_refuse_negative(weights.values), deep=False)
    meta = np.empty((0,) * weights.ndim, weights.dtype)
    return weights.copy(data=weights.data.map_blocks(_refuse_negative, meta=meta), deep=False)


def _user_weights(layout: Layout, weights: ByVariable, measured: Layout) -> list[xr.Variable]:
    """The user's weights for each measured field: finite, not negative and on its grid."""
    checked = []
    for field, values in zip(
        measured.fields,
        by_variable(for_twins(layout, weights), measured, "weights", difference=None).values(),
        strict=True,
    ):
        if staggered := staggered_dims(layout, field, values.dims):
            raise ValueError(
                f"weights lie along {listing(staggered)}, and {field.name!r} on another grid. Give "
                "a mapping with weights for each variable."
            )
        checked.append(_not_negative(values))
    return checked


def weights_by_field(grid: Grid, weights: Weights, measured: Layout | None = None) -> list[Factors]:
    """The weights of each state variable, on the dimensions that they vary along.

    With ``measured``, a part of the grid's layout, nothing is asked of the other variables.
    """
    measured = measured or grid.layout
    if isinstance(weights, str):
        return _named_weights(grid, weights, measured.fields)
    if weights is None:
        return [(xr.Variable((), 1.0),) for _ in measured.fields]
    return [(values,) for values in _user_weights(grid.layout, weights, measured)]


def product(factors: Factors) -> xr.Variable:
    """The weights that some factors stand for."""
    return math.prod(factors[1:], start=factors[0])  # type: ignore[call-overload]


def weights_everywhere(grid: Grid, weights: Weights) -> list[xr.Variable]:
    """The products of `weights_by_field`, along the batch dimensions too where the grid moves."""
    moving = grid.layout.moving_dims if isinstance(weights, str) else {}
    by_grid_index = [
        map(product, weights_by_field(grid.at(grid_index), weights))
        for grid_index in range(flat_index(moving).size)
    ]
    return [along_moving_dims(parts, moving) for parts in zip(*by_grid_index, strict=True)]


def along_moving_dims(parts: Sequence[xr.Variable], moving: dict[str, int]) -> xr.Variable:
    """Stack one array for each grid index along the dimensions that the grid moves along."""
    if not moving:
        return parts[0]
    sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
    values = np.stack([part.set_dims(sizes).values for part in parts])
    return xr.Variable((*moving, *sizes), values.reshape(*moving.values(), *sizes.values()))


def within_region(grid: Grid, field: Field, weights: Factors, region: Region) -> Factors:
    """The weights of one variable in float64, and zero off ``region``.

    As in ``Dataset.weighted``, weights are summed along a dimension that the variable lacks.
    """
    dims = dict.fromkeys(dim for factor in weights for dim in factor.dims)
    refuse_extra_dims(dims, grid.layout.state_sizes, "weights")
    if lacking := [dim for dim in dims if dim not in field.sizes]:
        weights = (product(weights).sum(lacking),)
    if region is not None and not (mask := region_mask(grid, field, region)).all():
        weights = (*weights, mask)
    return tuple(
        xr.Variable(factor.dims, factor.values.astype(np.float64, copy=False)) for factor in weights
    )
