"""The vertical dimension of a variable, and how much of the column each layer holds."""

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.evidence import Fact
from .._common.messages import OR_PASS_WEIGHTS, READ_GRID_FILE, STANDARDIZE, Remedy
from .._metadata.units import in_kilometres, in_pascals, spelling
from .._metadata.variables import HAS_THICKNESS, THICKNESSES, UNKNOWN
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .parametric import formula_of

# A dimension with one of these names is vertical even if no attribute says so.
_LEVEL_NAMES = (
    "lev", "level", "levels", "plev", "pres", "pressure", "pressure_level", "depth", "height",
    "altitude", "sigma", "z", "layer",
)  # fmt: skip
# These are the CF standard names of coordinates that say how high a level lies.
_HEIGHTS = (
    "air_pressure",
    "depth",
    "height",
    "altitude",
    "geopotential_height",
    "sea_water_pressure",
)
AFTER_ARITHMETIC = Remedy(
    " Arithmetic such as member - control drops the thicknesses and pressures in which two states "
    "differ. Put them back with .assign_coords(control.coords)."
)


def is_pressure(variable: xr.Variable) -> bool:
    """Whether a coordinate is a pressure."""
    attrs = variable.attrs
    return bool(in_pascals(attrs.get("units"))) or attrs.get("standard_name") == "air_pressure"


def _is_length(variable: xr.Variable) -> bool:
    return bool(in_kilometres(variable.attrs.get("units")))


def _vertical_mark(variable: xr.Variable) -> str | None:
    """The attribute that marks a coordinate as vertical, if any."""
    attrs = variable.attrs
    if in_pascals(attrs.get("units")):
        return f"units {attrs['units']!r}"
    marks = {
        "standard_name": (*_HEIGHTS, "model_level_number"),
        "positive": ("up", "down", "UP", "DOWN", "Up", "Down"),
        "axis": ("Z",),
        "cartesian_axis": ("Z",),
    }
    return next(
        (f"{key} {attrs[key]!r}" for key in marks if str(attrs.get(key)) in marks[key]),
        "its formula_terms" if formula_of(variable) else None,
    )


def vertical_evidence(grid_coords: GridCoordinates, field: Field, dim: str) -> str | None:
    """What marks a dimension of a field as vertical, if anything."""
    if dim in grid_coords.variables and (mark := _vertical_mark(grid_coords.variables[dim])):
        return mark
    if dim.lower() in _LEVEL_NAMES:
        return "its name"
    for name, variable in grid_coords.on(field).items():
        if grid_coords.dims(name) == (dim,) and (mark := _vertical_mark(variable)):
            return f"{mark} of {name!r}"
    return None


def find_vertical(
    grid_coords: GridCoordinates, field: Field, horizontal: Collection[str]
) -> Fact[str] | None:
    """A field's vertical dimension, among those that are not ``horizontal``."""
    candidates = {
        dim: evidence
        for dim in field.sizes
        if dim not in horizontal and (evidence := vertical_evidence(grid_coords, field, dim))
    }
    # A dimension of several levels wins over one of a single level, and an attribute over a name.
    deep = [dim for dim in candidates if field.sizes[dim] > 1]
    marked = [dim for dim in deep if candidates[dim] != "its name"]
    if len(best := marked or deep) > 1:
        raise ValueError(
            f"{listing(best)} could each be the vertical dimension of {field.name!r}. Select one "
            "value of the other" + OR_PASS_WEIGHTS + "."
        )
    return next((Fact(dim, candidates[dim]) for dim in best or candidates), None)


def _counts_levels(grid_coords: GridCoordinates, name: str) -> bool:
    """Whether a coordinate merely numbers the levels, so that its spacing means nothing.

    It does if it holds integers that either follow one another or are described as an index.
    """
    variable = grid_coords.variables[name]
    if is_pressure(variable) or _is_length(variable):
        return False
    levels = np.sort(grid_coords.read(name).values)
    wording = " ".join(
        str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name", "units")
    )
    is_called_index = any(
        word in wording.lower() for word in ("number", "model level", "hybrid", "index", "none")
    )
    return bool(
        (levels == np.rint(levels)).all() and (is_called_index or (np.diff(levels) == 1).all())
    )


def _spacing(levels: xr.Variable, dim: str) -> xr.Variable:
    """The distance between the midpoints on either side of each level, in any order of levels."""
    levels = levels.transpose(dim, ...)
    order = np.argsort(np.nanmean(levels.values.reshape(len(levels), -1), axis=1))
    thickness = np.empty(levels.shape)
    thickness[order] = np.abs(np.gradient(levels.values[order], axis=0))
    return xr.Variable(levels.dims, thickness)


def _from_levels(grid_coords: GridCoordinates, name: str, dim: str) -> Fact[xr.Variable]:
    """The thickness of each layer, from the bounds of the coordinate ``name`` or its spacing."""
    if bounds := grid_coords.linked(name, "bounds"):
        edges = grid_coords.read(bounds)
        ends = [other for other in edges.dims if other not in grid_coords.dims(name)]
        return Fact(edges.max(ends) - edges.min(ends), f"the bounds {bounds!r}")
    return Fact(_spacing(grid_coords.read(name), dim), f"the spacing of {name!r}")


def level_coordinates(grid_coords: GridCoordinates, field: Field, dim: str) -> list[str]:
    """The labels of a vertical dimension, if it has any, and the heights or pressures beside it."""
    labels = [dim] if dim in grid_coords.variables else []
    return labels + [
        name
        for name, variable in grid_coords.on(field).items()
        if name != dim
        and dim in grid_coords.dims(name)
        and (
            variable.attrs.get("standard_name") in _HEIGHTS
            or (
                grid_coords.dims(name) == (dim,)
                and _vertical_mark(variable)
                and not _counts_levels(grid_coords, name)
            )
        )
    ]


def _find_levels(grid_coords: GridCoordinates, field: Field, dim: str, by_mass: bool) -> str | None:
    """The name of the coordinate that says how high each level is, or None.

    The labels of the dimension are preferred, unless they only number the levels, or ``by_mass``
    asks for a pressure that another coordinate holds. Among the others, a pressure comes first.
    """
    beside = [name for name in level_coordinates(grid_coords, field, dim) if name != dim]
    pressures = [name for name in beside if is_pressure(grid_coords.variables[name])]
    if dim in grid_coords.variables:
        numbered = grid_coords.variables[dim].attrs.get("standard_name") == "model_level_number"
        has_bounds = grid_coords.linked(dim, "bounds") and not numbered
        is_usable = has_bounds or not _counts_levels(grid_coords, dim)
        prefers_other = by_mass and pressures and not is_pressure(grid_coords.variables[dim])
        if is_usable and not prefers_other:
            return dim
    return next(iter(pressures or beside), None)


def pressure_of(grid_coords: GridCoordinates, field: Field) -> xr.Variable:
    """The air pressure at a field's points, in pascals."""
    for name, variable in grid_coords.on(field).items():
        is_level = variable.attrs.get("standard_name") == "air_pressure" or name in field.sizes
        if is_level and (pascals := in_pascals(variable.attrs.get("units"))):
            return grid_coords.read(name) * pascals
    raise ValueError(
        f"The pressure at {field.name!r} is unknown. Add a coordinate with the standard_name "
        "'air_pressure' and its units." + AFTER_ARITHMETIC
    )


def _find_thickness(
    grid_coords: GridCoordinates, field: Field, vertical_dims: Collection[str]
) -> str | None:
    """The name of a stated layer thickness along one of the ``vertical_dims``, or None.

    Of several, the one with the most dimensions is taken.
    """
    candidates = [
        name
        for name, variable in grid_coords.on(field).items()
        if variable.attrs.get("standard_name") in THICKNESSES
        and set(vertical_dims) & set(grid_coords.dims(name))
    ]
    # A thickness that the user adds must win over the placeholder that `standardize` has left.
    known = [name for name in candidates if not _why_unknown(grid_coords, name)]
    # Of equal ones a coordinate wins, since arithmetic changes a data variable.
    coords = grid_coords.layout.frame.coords
    return max(
        known or candidates,
        key=lambda name: (len(grid_coords.dims(name)), name in coords),
        default=None,
    )


def _why_unknown(grid_coords: GridCoordinates, thickness: str) -> str | None:
    """The reason that `standardize` gave for leaving a thickness as NaN, if it did."""
    comment = str(grid_coords.variables[thickness].attrs.get("comment", ""))
    return comment.removeprefix(UNKNOWN) if comment.startswith(UNKNOWN) else None


def had_thickness(frame: xr.Dataset, field: Field) -> bool:
    """Whether the labels of a field's levels say that `standardize` gave it a thickness."""
    labels = (frame.variables[dim] for dim in field.sizes if dim in frame.variables)
    return any(HAS_THICKNESS in variable.attrs for variable in labels)


def _says_nothing_of_thickness(name: str, levels: xr.Variable) -> bool:
    """Whether levels are those of a stretched coordinate, or are densities."""
    standard_name = str(levels.attrs.get("standard_name"))
    return (
        name in ("s_rho", "s_w")
        or standard_name.startswith(("ocean_s_coordinate", "ocean_double_sigma"))
        or spelling(str(levels.attrs.get("units"))) in ("kg m-3", "kg/m3")
    )


def _mean_column(thickness: xr.Variable, dim: str) -> float:
    """The mean total thickness of the columns that are not empty, or 1 if all are."""
    columns = thickness.fillna(0).sum(dim).values
    return float(columns[columns > 0].mean()) if (columns > 0).any() else 1.0


def stated_column(
    grid_coords: GridCoordinates, field: Field, horizontal: Collection[str]
) -> tuple[Hashable, float] | None:
    """The kind of a field's column and its mean total thickness, if the data state a thickness.

    Columns of one kind have as many layers in the same units, as those of staggered grids do.
    """
    dims = _layer_dims(grid_coords, field, horizontal)
    name = _find_thickness(grid_coords, field, dims)
    if name is None or _why_unknown(grid_coords, name):
        return None
    dim = next(dim for dim in dims if dim in grid_coords.dims(name))
    units = spelling(str(grid_coords.variables[name].attrs.get("units")))
    return (field.sizes[dim], units), _mean_column(grid_coords.read(name), dim)


def _shares(thickness: xr.Variable, dim: str) -> xr.Variable:
    """Thicknesses divided by the mean total thickness of the columns that are not empty.

    The shares of a typical column then sum to 1, so a field weighs as much as a surface field.
    """
    return thickness.fillna(0) / _mean_column(thickness, dim)


def _layer_dims(
    grid_coords: GridCoordinates, field: Field, horizontal: Collection[str]
) -> list[str]:
    """The dimensions along which a field's layers may lie."""
    if vertical := find_vertical(grid_coords, field, horizontal):
        return [vertical.value]
    # A stated thickness can show that an unmarked dimension is vertical.
    return [dim for dim in field.sizes if dim not in horizontal] if horizontal else []


def layer_shares(
    grid_coords: GridCoordinates,
    field: Field,
    horizontal: Collection[str],
    *,
    by_mass: bool = False,
) -> Fact[xr.Variable] | None:
    """Each layer's share of the column; None for a field that shows no layers.

    With ``by_mass``, pressure comes before height.
    """
    vertical = find_vertical(grid_coords, field, horizontal)
    vertical_dims, frame = _layer_dims(grid_coords, field, horizontal), grid_coords.layout.frame
    if name := _find_thickness(grid_coords, field, vertical_dims):
        if reason := _why_unknown(grid_coords, name):
            raise ValueError(
                f"The layers of {field.name!r} are unknown: {reason}. If the file was cut, "
                "standardize it whole and cut it afterwards; or add a coordinate with the "
                "standard_name 'cell_thickness'. Area weights need no layers."
            )
        dim = next(dim for dim in vertical_dims if dim in grid_coords.dims(name))
        stated = grid_coords.read(name)
        # Arithmetic turns a thickness that is an auxiliary variable into a difference.
        is_difference = name in frame.data_vars and (
            (stated < 0).any() or not stated.fillna(0).any()
        )
        if is_difference and had_thickness(frame, field):
            raise ValueError(
                f"The layers of {field.name!r} are unknown: {name!r} is a difference of "
                "thicknesses." + AFTER_ARITHMETIC
            )
        return Fact(_shares(stated, dim), f"the thickness {grid_coords.cite(name)}")
    if vertical is None:
        return None
    dim = vertical.value
    if field.sizes[dim] == 1:
        return Fact(xr.Variable((), 1.0), f"{dim!r} has one level")
    if is_lost := had_thickness(frame, field):
        warn(
            f"The thickness of the layers of {field.name!r} was dropped, so they are weighted by "
            f"the spacing of {dim!r}." + AFTER_ARITHMETIC
        )
    if name := _find_levels(grid_coords, field, dim, by_mass):
        if by_mass and _is_length(grid_coords.variables[name]):
            warn(
                f"The layers of {field.name!r} are weighted by their height {name!r}, not by their "
                "mass. Add a coordinate with the standard_name 'air_pressure'."
            )
        if not is_lost and _says_nothing_of_thickness(name, grid_coords.variables[name]):
            warn(
                f"The layers of {field.name!r} are weighted by the spacing of {name!r}, which is "
                "not their thickness. Add a coordinate with the standard_name 'cell_thickness'; "
                "for a model's file, " + READ_GRID_FILE + "."
            )
        thickness = _from_levels(grid_coords, name, dim)
        return Fact(_shares(thickness.value, dim), thickness.evidence)
    # Whatever the heights of two levels are, their spacing gives each a half.
    if field.sizes[dim] == 2:
        return Fact(xr.Variable(dim, [0.5, 0.5]), f"{dim!r} has two levels")
    raise ValueError(
        f"The layers of {field.name!r} are unknown: {dim!r} only numbers the levels. Add a "
        "coordinate of pressure, depth or height with its units, or one with the standard_name "
        "'cell_thickness'; for a model's file, " + STANDARDIZE + "." + AFTER_ARITHMETIC
    )
