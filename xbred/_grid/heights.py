"""How high the values of a variable lie, and how high an observation does."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._metadata.conversion import between_units
from .._state.layout import Field
from .grid import Grid
from .grid_coordinates import GridCoordinates
from .layers import is_pressure, level_coordinates

# What tables call each kind of vertical coordinate, in lower case.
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
_ANY_LEVEL = ("level", "lev", "levels")
LEVEL_COLUMNS = (*(name for names in _COLUMNS.values() for name in names), *_ANY_LEVEL)


def _kind(name: str, variable: xr.Variable) -> str | None:
    if is_pressure(variable):
        return "pressure"
    told = str(variable.attrs.get("standard_name", "")), name.lower()
    kind = next((kind for kind, names in _COLUMNS.items() if set(told) & set(names)), None)
    is_length = between_units(str(variable.attrs.get("units")), "m")
    down = str(variable.attrs.get("positive")).lower() == "down"
    return kind or (("depth" if down else "height") if is_length else None)


@dataclass(frozen=True)
class Heights:
    """One vertical coordinate of a variable, along ``dim`` unless it is a single level."""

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
        """The same coordinate for other data, `scaled`, if they have it."""
        given = {name.lower(): name for name in grid_coords.on(field)}
        alike = [
            n
            for n, own in grid_coords.on(field).items()
            if self.kind and _kind(n, own) == self.kind
        ]
        vague = [given[n] for n in _ANY_LEVEL if n in given and self.name == self.dim]
        if not (name := given.get(self.name.lower()) or next(iter([*alike, *vague]), None)):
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
    """The vertical coordinates of a variable, its dimension's own first."""
    grid_coords, found = grid.grid_coords, grid.vertical(field)
    if found:
        names = level_coordinates(grid_coords, field, found.value)
    else:  # selecting one level leaves a scalar, which a surface field beside it has as well
        scalars = [
            name for name, own in grid_coords.on(field).items() if not grid_coords.dims(name)
        ]
        names = [name for name in scalars if _kind(name, grid_coords.variables[name]) == "pressure"]
    return [
        Heights(
            name,
            found.value if found else None,
            _kind(name, grid_coords.variables[name]),
            grid_coords.variables[name].attrs.get("units"),
            grid_coords.read(name),
        )
        for name in names
    ]
