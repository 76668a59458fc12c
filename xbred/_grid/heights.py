"""The vertical coordinates of a field, and the matching ones of observations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._metadata.conversion import between_units
from .._metadata.units import in_pascals
from .._state.layout import Field
from .columns import ground_altitude, in_si, layered_dim, model_level_dim, recipes_for
from .grid import Grid
from .grid_coordinates import GridCoordinates
from .layers import is_pressure, level_coordinates
from .parametric import formula_of, formula_terms, to_si

# The names, in lower case, that tables of observations give to each kind of vertical coordinate.
# A height counts from the ground, an altitude from sea level, and a depth from the sea's surface.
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
    "height": ("height", "height_above_ground", "heightaboveground", "height_agl", "agl"),
    "altitude": (
        "altitude",
        "alt",
        "geopotential_height",
        "height_above_mean_sea_level",
        "height_above_sea_level",
        "height_asl",
        "height_msl",
    ),
    # This kind is a length upwards that does not say from where it counts.
    "upward": ("z",),
}
# These names do not say which kind of coordinate they are.
_ANY_LEVEL = ("level", "lev", "levels")
LEVEL_COLUMNS = (*(name for names in _COLUMNS.values() for name in names), *_ANY_LEVEL)
_MOST_HECTOPASCALS = 1100  # No air has a higher pressure.


def _named_kind(name: str, variable: xr.Variable) -> str | None:
    """The kind of coordinate that a standard name, or else a name, stands for."""
    for spelling in (str(variable.attrs.get("standard_name", "")), name.lower()):
        if kind := next((kind for kind, names in _COLUMNS.items() if spelling in names), None):
            return kind
    return None


def _kind(name: str, variable: xr.Variable) -> str | None:
    """The key of `_COLUMNS` that describes a coordinate; None if nothing tells."""
    if is_pressure(variable):
        return "pressure"
    kind, units = _named_kind(name, variable), variable.attrs.get("units")
    if kind not in (None, "upward") or not (kind or (units and between_units(str(units), "m"))):
        return kind
    is_down = str(variable.attrs.get("positive")).lower() == "down" or "depth" in name.lower()
    return "depth" if is_down else "upward"


def _is_nominal(variable: xr.Variable) -> bool:
    """Whether labels only stand for levels whose true position differs between the columns."""
    is_hybrid = "hybrid" in str(variable.attrs.get("long_name", "")).lower()
    return bool(formula_terms(variable) or formula_of(variable)) or is_hybrid


@dataclass(frozen=True)
class Heights:
    """One vertical coordinate of a field, along ``dim`` unless it is a single level.

    Attributes
    ----------
    kind : A key of `_COLUMNS`, or None if only a coordinate of the same name matches this one.
    read : Gives the values, which are worked out only if observations have this coordinate.
    reads : The variables that the values rest on.
    is_logarithmic : Whether it is interpolated in its logarithm, as a pressure is.
    is_derived : Whether it is worked out, so that the user has never seen its units.
    stands_for : Other kinds that match it, for want of anything better.
    holds_values : Tells the layers that are not empty.
    ground : Gives the position of the ground, for levels that may lie under it.
    """

    name: str
    dim: str | None
    kind: str | None
    units: str | None
    read: Callable[[], xr.Variable]
    reads: tuple[str, ...]
    is_logarithmic: bool
    is_derived: bool = False
    stands_for: tuple[str, ...] = ()
    holds_values: Callable[[], xr.Variable] | None = None
    ground: Callable[[], xr.Variable] | None = None

    @cached_property
    def levels(self) -> xr.Variable:
        """The position of each level, in `units`."""
        return self.read()

    @property
    def metres(self) -> float:
        """One unit of a length in metres."""
        return to_si(self.units)

    def scaled(self, levels: xr.Variable) -> xr.Variable:
        """Levels on the scale on which they are interpolated: the logarithm of a pressure."""
        if not self.is_logarithmic:
            return levels
        return xr.Variable(levels.dims, np.log(np.where(levels > 0, levels, np.nan)))

    def name_among(self, grid_coords: GridCoordinates, field: Field) -> str | None:
        """The name of the matching coordinate of a field of other data, if it has one.

        A coordinate of the same name is preferred, then one of the same kind. A name such as
        "level" stands only for the labels of the vertical dimension.
        """
        others = grid_coords.on(field)
        kinds = {name: _kind(name, variable) for name, variable in others.items()}
        # Labels that are nominal, and the terms of their formula, are no true positions.
        for name, variable in others.items():
            if _is_nominal(variable):
                kinds |= dict.fromkeys([name, *formula_terms(variable).values()])
        # Units of length alone do not make a height: x, y and a station's elevation have them too.
        for name, variable in others.items():
            is_marked = "positive" in variable.attrs or variable.attrs.get("axis") == "Z"
            if kinds[name] == "upward" and not (is_marked or _named_kind(name, variable)):
                kinds[name] = None
        stated = {name for name in others if _named_kind("", others[name])}
        same_name = [
            name
            for name in others
            if name.lower() == self.name.lower()
            and (name not in stated or self.kind in (None, "upward", kinds[name]))
        ]
        same_kind = [name for name in others if self.kind and kinds[name] == self.kind]
        # A column that is called height may be an altitude, but not one with that standard name.
        similar = [
            name
            for name in others
            if kinds[name] in self.stands_for
            and (self.kind == "upward" or kinds[name] == "upward" or name.lower() == "height")
            and (self.kind == "upward" or name not in stated)
        ]
        vague = [
            name
            for name in others
            if name.lower() in _ANY_LEVEL
            and self.name == self.dim
            and (self.kind or not kinds[name] or not self.is_logarithmic)
        ]
        return next(iter([*same_name, *same_kind, *similar, *vague]), None)

    def among(self, grid_coords: GridCoordinates, field: Field) -> xr.Variable | None:
        """The coordinate that `name_among` finds, in this one's units and `scaled`."""
        if not (name := self.name_among(grid_coords, field)):
            return None
        levels = grid_coords.read(name)
        units = grid_coords.variables[name].attrs.get("units") or self._assumed_units(levels)
        if units and self.units and units != self.units:
            if in_pascals(units) and in_pascals(self.units):
                levels = levels * (to_si(units) / to_si(self.units))
            elif change := between_units(str(units), self.units):
                levels = levels * change.factor
            else:
                raise ValueError(
                    f"obs has {name!r} in {units!r}, and the state {self.name!r} in "
                    f"{self.units!r}. Give the observations the state's vertical coordinate."
                )
        return self.scaled(levels)

    def _assumed_units(self, observed: xr.Variable) -> str | None:
        """The units of levels that state none: the state's, but for a pressure that is derived."""
        known = observed.values[observed.values > 0]
        if not (self.is_derived and self.kind == "pressure" and known.size):
            return self.units
        return "hPa" if np.median(known) <= _MOST_HECTOPASCALS else "Pa"


def _stated(grid_coords: GridCoordinates, name: str, dim: str | None) -> Heights:
    """A coordinate that the data hold as it is."""
    variable = grid_coords.variables[name]
    kind, read = _kind(name, variable), partial(grid_coords.read, name)
    heights = Heights(
        name, dim, kind, variable.attrs.get("units"), read, (name,), kind == "pressure"
    )
    return replace(heights, kind=None) if _is_nominal(variable) else heights


def _formula_term_names(grid_coords: GridCoordinates) -> set[str]:
    """The variables that some ``formula_terms`` name."""
    return {
        name for item in grid_coords.variables.values() for name in formula_terms(item).values()
    }


def _selected_levels(grid_coords: GridCoordinates, field: Field) -> list[str]:
    """The scalars that say at which level a field without a vertical dimension lies.

    Selecting one level leaves a scalar coordinate, which a surface field in the same Dataset has as
    well. Such a field is known by its standard name, or by being a term of the levels' formula.
    """
    standard_name = str(field.attrs.get("standard_name"))
    if field.name in grid_coords.state_terms or standard_name.startswith(
        ("surface", "sea_surface")
    ):
        return []
    terms = _formula_term_names(grid_coords)
    names = []
    for name, variable in grid_coords.on(field).items():
        if grid_coords.dims(name):
            continue
        # A constant such as a reference pressure has the units of a level, and is none.
        is_label = name in grid_coords.layout.frame.coords and name not in (*terms, "P0", "P_TOP")
        is_marked = is_pressure(variable) or "positive" in variable.attrs or "depth" in name.lower()
        is_level = _named_kind(name, variable) or (is_label and is_marked)
        is_plain = name == "s_rho" or (is_label and name.lower() in _ANY_LEVEL)
        if _is_nominal(variable) or is_plain or (is_level and _kind(name, variable)):
            names.append(name)
    return names


def _surface_pressure(grid_coords: GridCoordinates, field: Field) -> xr.Variable:
    """The pressure at the ground in pascals; NaN where it is unknown, or is a perturbation."""
    for name, variable in grid_coords.terms.items():
        is_surface = variable.attrs.get("standard_name") == "surface_air_pressure"
        if is_surface and is_pressure(variable) and set(grid_coords.dims(name)) <= set(field.sizes):
            pressure = in_si(grid_coords, name)
            return pressure.where(pressure > 2.5e4)  # No mountain reaches 250 hPa.
    return xr.Variable((), np.nan)


def _with_ground(
    options: list[Heights], grid_coords: GridCoordinates, field: Field
) -> Iterator[Heights]:
    """The coordinates with what the ground adds: where they end, and heights from altitudes."""
    ground, kinds = ground_altitude(grid_coords, field), {heights.kind for heights in options}

    def in_units(heights: Heights, read: Callable[[], xr.Variable]) -> Callable[[], xr.Variable]:
        return lambda: read() / to_si(heights.units)

    def shifted(heights: Heights, sign: int) -> xr.Variable:
        assert ground
        return heights.levels + sign * in_units(heights, ground)()

    for heights in options:
        if heights.kind == "pressure" and not heights.is_derived and in_pascals(heights.units):
            surface = partial(_surface_pressure, grid_coords, field)
            yield replace(heights, ground=in_units(heights, surface))
        elif heights.kind == "altitude":
            has_height = ground or "height" in kinds
            yield replace(
                heights,
                stands_for=("upward",) if has_height else ("upward", "height"),
                ground=in_units(heights, ground) if ground and not heights.is_derived else None,
            )
        elif heights.kind == "height" and not ground and "altitude" not in kinds:
            yield replace(heights, stands_for=("upward",))
        elif heights.kind == "upward":
            others = tuple(kind for kind in ("height", "altitude") if kind not in kinds)
            yield replace(heights, stands_for=others)
        else:
            yield heights
    for have, lack, sign in (("altitude", "height", -1), ("height", "altitude", 1)):
        if ground and have in kinds and lack not in kinds:
            source = next(heights for heights in options if heights.kind == have)
            similar = ("upward",) * (lack == "altitude")
            read = partial(shifted, source, sign)
            yield replace(source, name=lack, kind=lack, read=read, stands_for=similar)


def level_dim(grid: Grid, field: Field) -> str | None:
    """A field's vertical dimension, which in a model's file may have no labels."""
    if vertical := grid.vertical(field):
        return vertical.value
    return model_level_dim(field) or layered_dim(grid.grid_coords, field)


def heights_of(grid: Grid, field: Field) -> list[Heights]:
    """The vertical coordinates of a field. The labels of its vertical dimension come first."""
    grid_coords, dim = grid.grid_coords, level_dim(grid, field)
    if dim:
        names = level_coordinates(grid_coords, field, dim)
        names += [
            name
            for name, variable in grid_coords.on(field).items()
            if name not in names
            and dim in grid_coords.dims(name)
            and (_named_kind(name, variable) or "positive" in variable.attrs)
            and name in grid_coords.layout.frame.coords
            and _kind(name, variable)
        ]
        # A coefficient of the levels may have the units of a pressure or a height, and is none.
        others = {"hyam", "hyai", *_formula_term_names(grid_coords)} - {dim}
        if dim.startswith("bottom_top"):  # WRF's pressure is derived, also on the mass points.
            profiles = (name for name in names if grid_coords.dims(name) == (dim,))
            others |= {"air_pressure", *set(profiles).intersection(grid_coords.layout.frame)}
        names = [
            name for name in names if name not in others or _is_nominal(grid_coords.terms[name])
        ]
    else:
        names = _selected_levels(grid_coords, field)
    options = [_stated(grid_coords, name, dim) for name in names]
    # MOM6 labels its layers with the depths or densities that they aim at.
    has_moving_layers = dim in ("Layer", "zl")
    for level in [dim] if dim else names:
        kinds = {item.kind for item in options if not (has_moving_layers and item.name == dim)}
        recipes = recipes_for(grid_coords, field, level, by_thickness="depth" not in kinds)
        if recipes:  # The labels then only name the levels, whatever their units.
            options = [replace(h, kind=None) if h.name == level else h for h in options]
        for recipe in recipes:
            if recipe.kind not in {heights.kind for heights in options}:
                is_air = recipe.kind == "pressure"
                options.append(
                    Heights(
                        recipe.kind,
                        dim,
                        recipe.kind,
                        "Pa" if is_air else "m",
                        recipe.work_out,
                        recipe.reads,
                        is_logarithmic=is_air,
                        is_derived=True,
                        holds_values=recipe.holds_values,
                    )
                )
    if not dim and {heights.kind for heights in options} != {"pressure"}:
        return options  # A single height, such as 2 m, is not turned into an altitude.
    return list(_with_ground(options, grid_coords, field))


def unmatched_levels(
    options: list[Heights], grid_coords: GridCoordinates, field: Field
) -> list[str]:
    """The vertical coordinates of a field of other data that none of the ``options`` matches."""
    matched = {heights.name_among(grid_coords, field) for heights in options}
    return [
        name
        for name, variable in grid_coords.on(field).items()
        if name not in matched and (_named_kind(name, variable) or name.lower() in _ANY_LEVEL)
    ]
