"""What a model family's file declares. Names of variables are regular expressions."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from .levels import LevelFinder
from .source import Recipe, Source

# These are the standard name and the units of a layer's thickness, in the air and in the sea.
MASS = "atmosphere_mass_of_air_per_unit_area", "kg m-2"
DEPTH = "cell_thickness", "m"


def matching(pattern: str, names: Iterable[object]) -> list[str]:
    """The names that a pattern matches in full."""
    return [str(name) for name in names if pattern and re.fullmatch(pattern, str(name))]


@dataclass(frozen=True, kw_only=True)
class Mark:
    """Dimensions, variables and global attributes that together identify a model family."""

    dims: Sequence[str] = ()
    variables: Sequence[str] = ()
    attrs: Mapping[str, str] = field(default_factory=dict)

    def found_in(self, data: xr.Dataset) -> str | None:
        """The names that match, as evidence, if the data have a match for every pattern."""
        dims = [matching(pattern, data.dims) for pattern in self.dims]
        variables = [matching(pattern, data.variables) for pattern in self.variables]
        attrs = [
            [key] if key in data.attrs and re.search(pattern, str(data.attrs[key])) else []
            for key, pattern in self.attrs.items()
        ]
        if not all([*dims, *variables, *attrs]):
            return None
        kinds = {"dimension": dims, "variable": variables, "attribute": attrs}
        return ", ".join(
            f"{kind} {names[0]}" for kind, matches in kinds.items() for names in matches
        )


@dataclass(frozen=True, kw_only=True)
class Stagger:
    """One horizontal grid of a model, and the recipes for what is known about it, best first.

    Where a staggered grid has no recipe that works, it takes its values from the centres.

    Attributes
    ----------
    dims : Its dimensions, in each spelling that occurs.
    variables, rank : Its variables, whose last ``rank`` dimensions are the grid's. They are tried
        before ``dims``, and serve models whose names of dimensions do not tell the grid.
    shift : The axis along which it lies half a cell beyond the centres, if it has their shape.
    latitude, longitude, x, y : Its positions on the sphere, or on a plane.
    area : Its cell areas in square metres.
    sea : A mask that is positive where there is water.
    thickness : The thickness of its layers, in the units of the convention's ``layers``.
    """

    name: str
    dims: Sequence[tuple[str, ...]] = ()
    variables: str = ""
    rank: int = 2
    shift: int | None = None
    latitude: Sequence[Recipe] = ()
    longitude: Sequence[Recipe] = ()
    x: Sequence[Recipe] = ()
    y: Sequence[Recipe] = ()
    area: Sequence[Recipe] = ()
    sea: Sequence[Recipe] = ()
    thickness: Sequence[Recipe] = ()


@dataclass(frozen=True, kw_only=True)
class Convention:
    """How one model writes its files.

    Attributes
    ----------
    names : What the user may call it; the first is shown.
    marks : The signs of its files. One that matches is enough.
    prognostic : The variables that make up the state.
    unless : Maps prognostic variables to others. In a file that holds the others, the former are
        only diagnosed from them, and are not state.
    companions : Further variables that the model reads with the state. ``xbred cycle`` rescales
        them too, but does not measure them. Each maps to the variables that mark the kind of file
        from which the model reads it, or to "" for any file.
    staggers : The horizontal grids, with the cell centres first.
    levels : The vertical dimensions.
    interfaces : The vertical dimensions that lie between the layers; None if only their size tells.
    find_levels : Says which levels a file holds that was cut to some of them.
    layers : The standard name and the units of a layer's thickness.
    counts_upwards : Whether an ocean's first layer is the one at the bottom.
    radians : Whether positions without units are in radians.
    pressure, time : Recipes for the pressure at the centres, and for the valid time.
    counters : Coordinates that look like a time or a position, and are none.
    meanings : Standard names and units. Of several state variables, the first gets the name.
    twins : Maps a variable that is another time level or form of a leading variable to that leader,
        as a pattern and its replacement for ``re.sub``.
    other_names : Maps a variable to what the model's other kinds of file call it, in the same way.
    time_levels : Dimensions that hold several time levels.
    depth_means : Maps a variable to the one whose mean over the layers it is.
    thicknesses : The state variables that are the thickness of layers which can be empty.
    has_halo : Whether the cell centres include a ghost cell beyond each edge of the domain.
    not_negative : The variables that the model needs to be zero or more.
    has_land : Whether a file without any mask is worth a warning.
    periods : Gives the period of each axis, or 0, if the model runs on a plane; else None.
    caution : Gives what the user must do for the model to heed a perturbed file.
    """

    names: Sequence[str]
    marks: Sequence[Mark]
    prognostic: str
    unless: Mapping[str, str] = field(default_factory=dict)
    companions: Mapping[str, str] = field(default_factory=dict)
    staggers: Sequence[Stagger]
    levels: str
    interfaces: str | None = None
    find_levels: LevelFinder = lambda source, level: None
    layers: tuple[str, str]
    counts_upwards: bool = False
    radians: bool = False
    pressure: Sequence[Recipe] = ()
    time: Sequence[Recipe] = ()
    counters: Callable[[xr.Dataset], Iterable[str]] = lambda data: ()
    meanings: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    twins: Mapping[str, str] = field(default_factory=dict)
    other_names: Mapping[str, str] = field(default_factory=dict)
    time_levels: Sequence[str] = ()
    depth_means: Mapping[str, str] = field(default_factory=dict)
    thicknesses: str = ""
    has_halo: bool = False
    not_negative: str = ""
    has_land: bool = False
    periods: Callable[[Source], Mapping[str, float] | None] = lambda source: None
    caution: Callable[[xr.Dataset], str | None] = lambda data: None

    def found_in(self, data: xr.Dataset) -> str | None:
        """The evidence that the data follow this convention, if there is any."""
        return next(filter(None, (mark.found_in(data) for mark in self.marks)), None)

    def state_of(self, data: xr.Dataset) -> list[str]:
        """The prognostic variables in the data."""
        floating = [name for name in data.data_vars if data.variables[name].dtype.kind == "f"]
        derived = "|".join(
            diagnosed for diagnosed, other in self.unless.items() if matching(other, floating)
        )
        return [
            name for name in matching(self.prognostic, floating) if not matching(derived, [name])
        ]

    def companions_in(self, data: xr.Dataset) -> list[str]:
        """The variables in the data that the model reads with the prognostic ones."""
        floating = [name for name in data.data_vars if data.variables[name].dtype.kind == "f"]
        patterns = [
            pattern
            for pattern, mark in self.companions.items()
            if not mark or matching(mark, floating)
        ]
        return matching("|".join(patterns), floating)

    def leaders(self, state: Sequence[str]) -> dict[str, str]:
        """For each twin among the state variables, the variable that it goes with."""
        pairs = (
            (name, re.sub(f"^(?:{pattern})$", leader, name))
            for pattern, leader in self.twins.items()
            for name in matching(pattern, state)
        )
        direct = {name: leader for name, leader in pairs if leader in state}
        # A leader may itself be a twin, and its leader is then taken.
        return {name: direct.get(leader, leader) for name, leader in direct.items()}

    def other_name(self, name: str) -> str | None:
        """What the model's other kinds of file call a variable, if they have another name."""
        matches = (
            (re.fullmatch(pattern, name), other) for pattern, other in self.other_names.items()
        )
        return next((match.expand(other) for match, other in matches if match), None)
