"""Which variables are the two components of a horizontal vector, and along which axes."""

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

from .._metadata.units import spelling
from .._state.layout import Field, Layout

Frame: TypeAlias = Literal["grid", "earth"]

# The word in a CF standard name that gives a component's direction.
_DIRECTION = re.compile(r"(?<![a-z])(x|y|(?:grid_)?(?:east|north)ward)(?![a-z])")
# Quantities that have such a word, but do not turn as a vector does.
_NO_VECTOR = re.compile("square|variance|coordinate|diffusivity|viscosity|across_line| ")
# The usual names of winds and currents, such as u, U10, uas, uo, ubar and UGRD_10m.
_USUAL_NAME = re.compile(r"([uv])(\d+[a-z]?|_\w+|as?|o|s|bar|wi?nd|grd\w*|vel)?", re.I)
# WRF and ROMS keep these along their grids' axes, and their dimensions give the models away.
_ALONG_GRID = {"west_east": r"[UV](10|_[12])?", "xi_": r"[uv](bar)?"}
_TO_FIRST = {"northward": "eastward", "north": "east", "v": "u", "y": "x"}


@dataclass(frozen=True)
class Component:
    """What a variable is of a vector.

    Attributes
    ----------
    axis : 0 for x or east, and 1 for y or north.
    frame : Whether those are the grid's axes or the Earth's; None if nothing says.
    quantity : Its standard name without the direction; None if it is known by its name alone.
    """

    axis: int
    frame: Frame | None
    quantity: str | None


def component_of(field: Field) -> Component | None:
    """The component that a variable is, by its standard name or else by its name."""
    standard = str(field.attrs.get("standard_name", "unknown"))  # cfgrib's word for none
    # cfgrib gives the standard name eastward_wind even to a wind along the grid.
    flag = str(field.attrs.get("GRIB_uvRelativeToGrid"))
    frame: Frame | None = "grid" if flag == "1" else "earth" if flag == "0" else None
    if len(words := _DIRECTION.findall(standard)) == 1 and not _NO_VECTOR.search(standard):
        is_true = words[0] in ("eastward", "northward") and frame != "grid"
        quantity = "_".join(filter(None, _DIRECTION.sub("", standard).split("_")))
        axis = int(words[0] == "y" or "north" in words[0])
        return Component(axis, "earth" if is_true else "grid", quantity)
    if standard not in ("unknown", "") or not (usual := _USUAL_NAME.fullmatch(field.name)):
        return None
    if "units" in field.attrs and not is_speed(field):
        return None
    if field.name.lower().endswith("ward"):
        frame = "earth"
    for start, names in _ALONG_GRID.items():
        if re.fullmatch(names, field.name) and any(dim.startswith(start) for dim in field.sizes):
            frame = "grid"
    return Component(int(usual[1].lower() == "v"), frame, None)


def is_speed(field: Field) -> bool:
    """Whether a variable's units are those of a speed."""
    units = spelling(str(field.attrs.get("units", ""))).lower()
    return bool(re.fullmatch(r"(c?m|met(er|re)s?) (s|sec|second)-1|k(no)?ts?|km(/h| h-1)", units))


def _as_first(name: str) -> str:
    """A name in which the letters and words of a second component are those of a first."""
    return re.sub("|".join(_TO_FIRST), lambda word: _TO_FIRST[word[0]], name.lower())


def partner_of(field: Field, layout: Layout) -> Field | None:
    """The other component of a field's vector, if the state has just one that fits."""
    component = component_of(field)
    if component is None:
        return None
    wanted = Component(1 - component.axis, component.frame, component.quantity)
    # The numbers in the names keep the winds at 10 m and 100 m apart, and WRF's two time levels.
    candidates = [
        other
        for other in layout.fields
        if component_of(other) == wanted
        and len(other.sizes) == len(field.sizes)
        and re.findall(r"\d+", other.name) == re.findall(r"\d+", field.name)
    ]
    if len(candidates) > 1 or component.quantity is None:
        candidates = [item for item in candidates if _as_first(item.name) == _as_first(field.name)]
    return candidates[0] if len(candidates) == 1 else None
