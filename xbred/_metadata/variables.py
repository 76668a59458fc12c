"""Which variables are the state, and why the others are not."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import NotRead, is_loaded, values_of
from .roles import STANDARD_NAMES, USUAL_NAMES, Role, Roles
from .units import in_seconds

Position: TypeAlias = Literal["latitude", "longitude"]

POSITIONS: tuple[Position, ...] = ("latitude", "longitude")
# How `standardize` says what is state, in the words of the Attribute Convention for Data Discovery.
CONTENT = "coverage_content_type"
STATE_CONTENT = "modelResult"
OTHER_CONTENT = "auxiliaryInformation"
# Two of the reasons why a variable is auxiliary, which other modules ask about.
MARKED_AUXILIARY, WHOLE_NUMBERS = "marked as auxiliary", "whole numbers"
TIME_LEVEL = "time level"  # the long name of a dimension that holds the levels of a time scheme
UNKNOWN = "unknown: "  # how the comment of a size begins that could not be worked out
HAS_THICKNESS = "layer_thickness"  # marks the labels of levels whose thickness was worked out
# Marks the thickness of layers that run down from the sea's surface, with their number.
WHOLE_COLUMN = "layers_below_surface"
NO_LABEL = "not_a_label"  # marks a coordinate that is one only so that arithmetic leaves it alone
# The start of the long name that xbred gives to a perturbation, as in "bred vector of ...".
PERTURBATION = re.compile(r"^[\w -]*(vector|perturbation) of ")
# The standard names of a layer's thickness, as a length or as a mass per area.
THICKNESSES = (
    "cell_thickness",
    "atmosphere_mass_of_air_per_unit_area",
    "sea_water_mass_per_unit_area",
)

# Names of a dimension that holds several fields, as from ``to_dataarray`` or a learned model.
_FIELD_DIMS = ("variables", "var", "vars", "channel", "channels", "field", "param", "parameter")
# The CF attributes whose values name other variables.
_LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_POSITION_NAMES = {
    "latitude": ("lat", "lats", "latitude", "nav_lat", "xlat"),
    "longitude": ("lon", "lons", "longitude", "long", "lng", "nav_lon", "xlong"),
}
_POSITION_UNITS = {
    "latitude": re.compile(r"degrees?_?(north|N)"),
    "longitude": re.compile(r"degrees?_?(east|E)"),
}


def linked_names(variable: xr.Variable, link: str) -> list[str]:
    """The variables that a CF attribute such as ``cell_measures`` names."""
    text = variable.attrs.get(link, variable.encoding.get(link))
    # In "area: areacello", a word that ends in a colon is a key and not a variable.
    words = text.replace(":", ": ").split() if isinstance(text, str) else []
    return [word for word in words if not word.endswith(":")]


def position_evidence(name: str, variable: xr.Variable, key: Position) -> str | None:
    """What marks a variable as the latitude or the longitude, if anything."""
    if variable.attrs.get("standard_name") == key:
        return f"standard_name {key!r}"
    if _POSITION_UNITS[key].fullmatch(units := str(variable.attrs.get("units"))):
        return f"units {units!r}"
    return "its name" if name.lower() in _POSITION_NAMES[key] else None


def is_named_clock(name: str, variable: xr.Variable) -> bool:
    """Whether a variable's standard name, or else its name, is that of a time or a lead."""
    roles: tuple[Role, ...] = ("time", "init", "lead")
    if standard_name := str(variable.attrs.get("standard_name", "")):
        return any(standard_name == STANDARD_NAMES[role] for role in roles)
    return any(name.lower() in USUAL_NAMES[role] for role in roles)


def _is_clock_in_numbers(name: str, data: xr.Dataset) -> bool:
    """Whether floats tell the time of other variables. A map named ``lead`` does not."""
    variable = data.variables[name]
    if len(data) == 1 or not is_named_clock(name, variable):
        return False
    return "standard_name" in variable.attrs or set(variable.dims) <= Roles.of(data).batch()


def has_text_labels(data: xr.Dataset, dim: str) -> bool:
    """Whether the labels of a dimension are names."""
    return dim in data.indexes and data.indexes[dim].inferred_type in ("string", "bytes")


def holds_fields(data: xr.Dataset, dim: str) -> bool:
    """Whether a dimension runs over variables. Any name but ``variable`` needs text labels."""
    return dim.lower() == "variable" or (dim.lower() in _FIELD_DIMS and has_text_labels(data, dim))


def _links(data: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Map each variable that a CF attribute names to that attribute and the variable with it."""
    links = {}
    for owner, variable in data.variables.items():
        for link in _LINKS:
            for name in linked_names(variable, link):
                # Hybrid coefficients are grid; surface pressure, in the same formula, is state.
                if name in data.variables and (
                    link != "formula_terms" or set(data.variables[name].dims) <= set(variable.dims)
                ):
                    links[name] = link, str(owner)
    return links


def _differs_along(name: str, variable: xr.Variable, dim: str | None) -> bool:
    """Whether values change along ``dim``, unlike the copies of a grid from ``xr.concat``."""
    if dim not in variable.dims:
        return False
    first = values_of(variable.isel({dim: 0}), name)
    return any(
        not np.array_equal(first, values_of(variable.isel({dim: index}), name), equal_nan=True)
        for index in range(1, variable.sizes[str(dim)])
    )


def _is_evolving_thickness(name: str, variable: xr.Variable, along: str | None) -> bool:
    """Whether a layer thickness is state, and not a description of the grid.

    Layered models predict their thickness. It is taken as state if it is a perturbation, as its
    long name or a negative value shows, or if it changes ``along`` that dimension.
    """
    if PERTURBATION.match(str(variable.attrs.get("long_name", ""))):
        return True
    if is_loaded(variable) and (variable.values < 0).any():
        return True
    return _differs_along(name, variable, along)


def _as_grid(name: str, data: xr.Dataset, member: str | None, along: str | None) -> str | None:
    """Why a floating variable is a size or a position of the cells, if it is."""
    variable = data.variables[name]
    standard = variable.attrs.get("standard_name")
    if standard in (*THICKNESSES, "ocean_volume"):
        lone_member = variable.sizes.get(member) == 1  # One member cannot show a change.
        evolves = lone_member or _is_evolving_thickness(name, variable, along)
        return None if evolves else f"standard_name {standard!r}, and it is not seen to vary"
    reason = f"standard_name {standard!r}" if standard == "cell_area" else None
    for key in POSITIONS:
        evidence = position_evidence(name, variable, key)
        # A name alone is weak evidence. It does not count for a scalar, nor unless there are enough
        # variables for a latitude, a longitude and a field.
        if evidence and (evidence != "its name" or (variable.ndim and len(data.data_vars) > 2)):
            reason = f"a {key}, by {evidence}"
    # What differs between the members is state, such as the position of a drifter.
    return None if reason and _differs_along(name, variable, member) else reason


@dataclass(frozen=True)
class Variables:
    """The data variables, divided into ``state`` and ``auxiliary`` ones.

    ``auxiliary`` maps each name to the reason why it is not state, in words for the user.
    """

    state: list[str]
    auxiliary: dict[str, str]

    @classmethod
    def of(
        cls, data: xr.Dataset, member: str | None = None, along: str | None = None
    ) -> "Variables":
        """Divide the data variables.

        A state variable is floating, does not describe the grid, and has the dimension ``along``,
        which is by default ``member``.
        """
        along, links = along or member, _links(data)
        # Other producers set this attribute too. It is trusted only if it divides the variables
        # into both kinds, as `standardize` does.
        contents = {name: data.variables[name].attrs.get(CONTENT) for name in data.data_vars}
        if not {STATE_CONTENT, OTHER_CONTENT} <= set(contents.values()):
            contents = {}
        state, auxiliary = [], {}
        for name in map(str, data.data_vars):
            try:
                reason = _why_no_state(name, data, links, contents.get(name), member, along)
            except NotRead:
                reason = "grid, unless it varies (not read)"
            if reason:
                auxiliary[name] = reason
            else:
                state.append(name)
        return cls(state, auxiliary)

    @property
    def whole_numbers(self) -> list[str]:
        """The integer and boolean variables that describe no grid."""
        return [name for name, reason in self.auxiliary.items() if reason == WHOLE_NUMBERS]

    def require_state(self, data: xr.Dataset) -> list[str]:
        """The state variables, of which there must be some, with values."""
        if not self.state:
            reasons = "; ".join(
                f"{name!r}: {why}" for name, why in list(self.auxiliary.items())[:8]
            )
            raise ValueError(
                f"No state variable among the data variables ({reasons or 'none'}). "
                "Convert integers with .astype(float)."
            )
        for name in self.state:
            if empty := [dim for dim, size in data.variables[name].sizes.items() if size == 0]:
                raise ValueError(
                    f"The input is empty: {name!r} has no values along {listing(empty)}."
                )
        return self.state


def _why_no_state(
    name: str,
    data: xr.Dataset,
    links: dict[str, tuple[str, str]],
    content: str | None,
    member: str | None,
    along: str | None,
) -> str | None:
    """The reason why a variable is auxiliary, or None if it is state.

    The first rule that applies decides. ``links`` is the result of `_links`, and ``content`` what
    `standardize` has marked the variable as.
    """
    variable = data.variables[name]
    link, owner = links.get(name, (None, None))
    if link and link != "cell_measures":
        return f"the {link} of {owner!r}"
    if name.endswith(("_bnds", "_bounds")):
        return "bounds, by its name"
    if "grid_mapping_name" in variable.attrs:
        return "a grid mapping"
    if variable.dtype.kind in "mM":
        return "a time"
    if variable.dtype.kind != "f":
        return WHOLE_NUMBERS if variable.dtype.kind in "iub" else "no numbers"
    if " since " in str(variable.attrs.get("units", "")):
        return "a time, by its units"
    if in_seconds(variable.attrs.get("units")) and _is_clock_in_numbers(name, data):
        return "a time, by its name and units"
    if link and not _differs_along(name, variable, member):
        return f"a cell measure of {owner!r}"
    if content != STATE_CONTENT and (reason := _as_grid(name, data, member, along)):
        return reason
    if content == OTHER_CONTENT:
        return MARKED_AUXILIARY
    return None if along is None or along in variable.dims else f"it lacks {along!r}"


def as_floats(data: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """``data`` with those of these variables that are whole numbers as float64."""
    floats = {
        name: data.variables[name].astype(np.float64)
        for name in names
        if name in data.data_vars and data[name].dtype.kind in "iub"
    }
    return data.assign(floats) if floats else data


def state_names(data: xr.Dataset, member: str | None = None, along: str | None = None) -> list[str]:
    """The names of the state variables, for data that need no full description."""
    return Variables.of(data, member, along).require_state(data)
