"""How the x and y axes of a grid run over the Earth, which gives its areas and its directions."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._metadata.units import in_kilometres
from .._metadata.variables import POSITIONS
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .mappings import ANGULAR, EARTH_RADIUS_KM, find_mapping, unprojected
from .plane import AXES, Axis, axis_evidence
from .sphere import cartesian, find_position, position, rotated_axes

# The names that models give to the dimensions along x and y.
_DIM_NAMES = {
    "x": re.compile(
        r"n?[xi](\d*|[chqtuv]|dim|_.*|axis.*)|xi_.*|west_east.*|[nr]?lon.*|.*_xt?", re.I
    ),
    "y": re.compile(
        r"n?[yj](\d*|[chqtuv]|dim|_.*|axis.*)|eta_.*|south_north.*|[nr]?lat.*|.*_yt?", re.I
    ),
}
# The projections among the values of cfgrib's GRIB_gridType.
_GRIB_PROJECTIONS = re.compile("lambert|stereographic|mercator|albers|rotated_ll")
_STEP_KM = 0.01  # half the step of the differences that are taken of a projection


@dataclass(frozen=True)
class Tangents:
    """The step over the Earth, in Cartesian kilometres, for one unit along x and along y.

    Attributes
    ----------
    dims : The dimensions along x and along y.
    labels : Their labels, in whose units the steps are; else the numbers of the points.
    steps : (x, y, axis, xyz).
    up : The unit vector from the Earth's centre, as (x, y, xyz).
    """

    dims: tuple[str, str]
    labels: tuple[Array, Array]
    steps: Array
    up: Array

    @property
    def areas(self) -> Array:
        """The square kilometres in a unit of x times one of y; negative on a left-handed grid."""
        return (np.cross(self.steps[..., 0, :], self.steps[..., 1, :]) * self.up).sum(axis=-1)


def _axis_name(grid_coords: GridCoordinates, field: Field, axis: Axis) -> str | None:
    """The one-dimensional coordinate along a field's x or y, be it projected or rotated."""
    names = [
        name
        for name, variable in grid_coords.on(field).items()
        if axis_evidence(name, variable, axis)
    ]
    if rotated := rotated_axes(grid_coords, field):
        names.append(rotated[1 if axis == "x" else 0])
    return next((name for name in names if len(grid_coords.dims(name)) == 1), None)


def _kilometres(grid_coords: GridCoordinates, name: str | None) -> float | None:
    """The kilometres in a unit of a projected axis, or None if the coordinate is not one."""
    attrs = grid_coords.variables[name].attrs if name else {}
    if "units" not in attrs and str(attrs.get("standard_name")).startswith("projection_"):
        return 1e-3  # CF's canonical unit is the metre.
    return in_kilometres(attrs.get("units"))


def is_projected(grid_coords: GridCoordinates, field: Field) -> bool:
    """Whether a field is known to lie on a map, so that its positions vary smoothly."""
    return bool(
        find_mapping(grid_coords, field)
        or _GRIB_PROJECTIONS.search(str(field.attrs.get("GRIB_gridType")))
        or all(_kilometres(grid_coords, _axis_name(grid_coords, field, axis)) for axis in AXES)
    )


def from_mapping(grid_coords: GridCoordinates, field: Field) -> Fact[Tangents] | None:
    """The tangents by the formula of a field's projection, for each kilometre on the map."""
    mapping = find_mapping(grid_coords, field)
    x_name, y_name = (_axis_name(grid_coords, field, axis) for axis in AXES)
    x_unit, y_unit = (_kilometres(grid_coords, name) for name in (x_name, y_name))
    if not (mapping and x_name and y_name and x_unit and y_unit):
        return None
    dims = grid_coords.dims(x_name)[0], grid_coords.dims(y_name)[0]
    if dims[0] == dims[1] or mapping.value["grid_mapping_name"] in ANGULAR:
        return None
    x, y = grid_coords.read(x_name).values * x_unit, grid_coords.read(y_name).values * y_unit
    # Each point is shifted forwards along x and along y, and then backwards.
    shifts = _STEP_KM * np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
    shifted = (x[:, None, None] + shifts[0]) / x_unit, (y[:, None] + shifts[1]) / x_unit
    if (around := unprojected(mapping.value, *shifted, x_unit)) is None:
        return None
    steps = (around[..., :2, :] - around[..., 2:, :]) * (EARTH_RADIUS_KM / (2 * _STEP_KM))
    return Fact(Tangents(dims, (x, y), steps, around.mean(axis=-2)), mapping.evidence)


def _derivative(points: Array, labels: Array, axis: int) -> Array:
    """The derivative along an axis whose labels may come in any order."""
    order = np.argsort(labels)
    ordered = points.take(order, axis)
    slope = np.gradient(ordered, labels[order], axis=axis, edge_order=2 if labels.size > 2 else 1)
    # Beside a blank position, the difference to the other neighbour has to do.
    if np.isnan(slope).any():
        gaps = np.diff(labels[order]).reshape(-1, *[1] * (points.ndim - 1 - axis))
        for ends in ((1, 0), (0, 1)):
            padding = [ends if other == axis else (0, 0) for other in range(points.ndim)]
            one_sided = np.pad(np.diff(ordered, axis=axis) / gaps, padding, constant_values=np.nan)
            slope = np.where(np.isnan(slope), one_sided, slope)
    return slope.take(np.argsort(order), axis)


def _labels(grid_coords: GridCoordinates, field: Field, axis: Axis, dim: str) -> Array:
    """The labels of a dimension along ``axis`` if they are distinct, and else its numbers."""
    name = _axis_name(grid_coords, field, axis)
    if name and grid_coords.dims(name) == (dim,):
        labels = grid_coords.read(name).values
        if name in (rotated_axes(grid_coords, field) or ()):
            labels = np.unwrap(labels, period=360)
        if np.unique(labels[np.isfinite(labels)]).size == labels.size:
            return labels
    return np.arange(field.sizes[dim], dtype=float)


def x_dimension(grid_coords: GridCoordinates, field: Field, dims: tuple[str, ...]) -> str | None:
    """Which of two horizontal dimensions runs along x, if their coordinates or names tell."""
    for axis in AXES:
        name = _axis_name(grid_coords, field, axis)
        known = grid_coords.dims(name) if name else filter(_DIM_NAMES[axis].fullmatch, dims)
        if len(along := set(known) & set(dims)) == 1:
            return (along if axis == "x" else set(dims) - along).pop()
    return None


def from_positions(
    grid_coords: GridCoordinates, field: Field, purpose: str
) -> Fact[Tangents] | None:
    """The tangents by differences of two-dimensional latitudes and longitudes.

    If nothing tells which dimension is x, the last is taken.
    """
    facts = [find_position(grid_coords, field, key) for key in POSITIONS]
    names = [fact.value for fact in facts if fact]
    dims = grid_coords.dims(names[0]) if len(names) == 2 else ()
    if len(dims) != 2 or set(dims) != set(grid_coords.dims(names[1])):
        return None
    if min(field.sizes[dim] for dim in dims) < 2:
        return None
    x_dim = x_dimension(grid_coords, field, dims) or dims[1]
    (y_dim,) = set(dims) - {x_dim}
    angles: list[xr.Variable] = [position(grid_coords, field, key, purpose) for key in POSITIONS]
    points = cartesian(*(angle.transpose(x_dim, y_dim).values for angle in angles))
    labels = _labels(grid_coords, field, "x", x_dim), _labels(grid_coords, field, "y", y_dim)
    steps = np.stack([_derivative(points, labels[axis], axis) for axis in (0, 1)], axis=-2)
    return Fact(
        Tangents((x_dim, y_dim), labels, steps, points / EARTH_RADIUS_KM),
        f"the spacing of {names[0]!r} and {names[1]!r}",
    )
