"""The vertical coordinates of a field, and the matching ones of observations."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._metadata.conversion import between_units
from .._state.layout import Field
from .grid import Grid
from .grid_coordinates import GridCoordinates
from .layers import is_pressure, level_coordinates

# The names, in lower case, that tables of observations give to each kind of vertical coordinate.
_COLUMNS = {
    "pressure": (
        "pressure",
        "air_pressure",
        "pres",
        "press",
        "plev",
        "pressure_level",
        "isobaricinhpa",
        "p",
    ),
    "depth": ("depth",),
    "height": ("height", "altitude", "alt", "z"),
}
# These names do not say which kind of coordinate they are.
_ANY_LEVEL = ("level", "lev", "levels")
LEVEL_COLUMNS = (*(name for names in _COLUMNS.values() for name in names), *_ANY_LEVEL)


def _kind(name: str, variable: xr.Variable) -> str | None:
    """Whether a coordinate is a pressure, a depth or a height; None if nothing tells."""
    if is_pressure(variable):
        return "pressure"
    spellings = str(variable.attrs.get("standard_name", "")), name.lower()
    kind = next((kind for kind, names in _COLUMNS.items() if set(spellings) & set(names)), None)
    is_length = between_units(str(variable.attrs.get("units")), "m")
    down = str(variable.attrs.get("positive")).lower() == "down"
    return kind or (("depth" if down else "height") if is_length else None)


@dataclass(frozen=True)
class Heights:
    """One vertical coordinate of a field, along ``dim`` unless it is a single level.

    ``kind`` is "pressure", "depth" or "height", or None if it is unknown.
    """

    name: str
    dim: str | None
    kind: str | None
    units: str | None
    levels: xr.Variable

    def scaled(self, levels: xr.Variable) -> xr.Variable:
        """Levels on the scale on which they are interpolated: the logarithm of a pressure."""
        if self.kind != "pressure":
            return levels
        return xr.Variable(levels.dims, np.log(np.where(levels > 0, levels, np.nan)))

    def among(self, grid_coords: GridCoordinates, field: Field) -> xr.Variable | None:
        """The matching coordinate of a field of other data, in this one's units and `scaled`.

        A coordinate of the same name is preferred, then one of the same kind. A name such as
        "level" stands only for the labels of the vertical dimension. The result is None if nothing
        matches.
        """
        by_lower_name = {name.lower(): name for name in grid_coords.on(field)}
        same_kind = [
            other
            for other, variable in grid_coords.on(field).items()
            if self.kind and _kind(other, variable) == self.kind
        ]
        vague = [
            by_lower_name[other]
            for other in _ANY_LEVEL
            if other in by_lower_name and self.name == self.dim
        ]
        if not (
            name := by_lower_name.get(self.name.lower()) or next(iter([*same_kind, *vague]), None)
        ):
            return None
        levels, units = grid_coords.read(name), grid_coords.variables[name].attrs.get("units")
        if units and self.units and units != self.units:
            if not (change := between_units(str(units), self.units)):
                raise ValueError(
                    f"obs has {name!r} in {units!r}, and the state {self.name!r} in "
                    f"{self.units!r}. Give the observations the state's vertical coordinate."
                )
            levels = levels * change.factor
        return self.scaled(levels)


def heights_of(grid: Grid, field: Field) -> list[Heights]:
    """The vertical coordinates of a field. The labels of its vertical dimension come first."""
    grid_coords, vertical = grid.grid_coords, grid.vertical(field)
    if vertical:
        names = level_coordinates(grid_coords, field, vertical.value)
    else:
        # Selecting one level leaves a scalar coordinate, which a surface field in the same Dataset
        # has as well. Only a scalar pressure is taken for the level of the field.
        scalars = [name for name in grid_coords.on(field) if not grid_coords.dims(name)]
        names = [name for name in scalars if _kind(name, grid_coords.variables[name]) == "pressure"]
    return [
        Heights(
            name,
            vertical.value if vertical else None,
            _kind(name, grid_coords.variables[name]),
            grid_coords.variables[name].attrs.get("units"),
            grid_coords.read(name),
        )
        for name in names
    ]
