"""Coordinates that mean the same under different names, such as ``lat`` and ``latitude``."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from .._metadata.units import in_kilometres, in_pascals
from .._metadata.values import kind_of, show_labels
from .._metadata.variables import POSITIONS, position_evidence
from .grid_matching import as_text, is_same
from .labels import Labels

ANY_LEVEL = "level"  # the meaning of a vertical coordinate that does not say of what kind it is
# The usual names of each kind of vertical coordinate, in lower case.
_LEVEL_NAMES = {
    "air_pressure": (
        "plev", "pres", "press", "pressure", "pressure_level", "air_pressure", "isobaric",
        "isobaricinhpa", "isobaricinpa",
    ),
    "depth": ("depth", "deptht", "depthu", "depthv", "depthbelowsea"),
    "height": ("height", "heightaboveground", "height_above_ground"),
    "altitude": ("altitude", "alt", "heightabovesea"),
    ANY_LEVEL: ("level", "levels", "lev"),
}  # fmt: skip
LEVELS = tuple(_LEVEL_NAMES)
_PASCALS_BY_NAME = {"isobaricinhpa": 100.0, "isobaricinpa": 1.0}
_MOST_HECTOPASCALS = 1100  # No level of the atmosphere has more, so a larger number is in Pa.


def meaning_of(name: str, variable: xr.Variable) -> str | None:
    """What a coordinate measures, as a CF standard name or `ANY_LEVEL`; None if nothing tells."""
    attrs = variable.attrs
    if variable.dtype.kind not in "fiu":
        return None
    if "standard_name" in attrs:
        return str(attrs["standard_name"])
    if position := next((k for k in POSITIONS if position_evidence(name, variable, k)), None):
        return position
    if in_pascals(attrs.get("units")):
        return "air_pressure"
    by_name = next((kind for kind, names in _LEVEL_NAMES.items() if name.lower() in names), None)
    if by_name not in (None, ANY_LEVEL):
        return by_name
    if in_kilometres(attrs.get("units")) and "positive" in attrs:
        return "depth" if str(attrs["positive"]).lower() == "down" else "height"
    return by_name


def _may_measure(level: xr.Variable, meaning: str | None) -> bool:
    """Whether a coordinate that is merely called a level may be the vertical one ``meaning``."""
    if meaning not in LEVELS or level.ndim > 1:
        return False
    if "units" in level.attrs:
        return meaning != "air_pressure" and bool(in_kilometres(level.attrs["units"]))
    # Levels that are only counted are no pressures, even if 1, 2 and 3 hPa are there.
    is_counted = level.size > 1 and (np.abs(np.diff(level.values.astype(float))) == 1).all()
    wording = str(level.attrs.get("long_name", ""))
    return not is_counted and not re.search("model|hybrid|sigma|number|index", wording, re.I)


def _are_synonyms(name: str, have: xr.Variable, wanted_name: str, wanted: xr.Variable) -> bool:
    """Whether a coordinate of an argument stands for one of the data."""
    meaning, wanted_meaning = meaning_of(name, have), meaning_of(wanted_name, wanted)
    if meaning in POSITIONS or wanted_meaning in POSITIONS:
        return meaning == wanted_meaning
    if have.ndim > 1 or wanted.ndim > 1:
        return False
    if have.dtype.kind in "OUS" and wanted.dtype.kind in "OUS":
        # Names, as of stations, show by themselves that they are the same labels.
        are_names = have.ndim == 1 and kind_of(have.values) == "text"
        return are_names and set(as_text(wanted.values).flat) <= set(as_text(have.values).flat)
    is_axis = have.dims == (name,) or wanted.dims == (wanted_name,)
    if not is_axis and wanted.ndim:
        return False  # These describe points, as heights of stations do, and need not agree.
    if meaning and meaning == wanted_meaning:
        return is_axis or meaning in LEVELS
    if ANY_LEVEL in (meaning, wanted_meaning):
        level, other = (have, wanted_meaning) if meaning == ANY_LEVEL else (wanted, meaning)
        return (is_axis or other == "air_pressure") and _may_measure(level, other)
    return is_axis and name.lower() == wanted_name.lower()


def _pascals(name: str, pressure: xr.Variable) -> float | None:
    """One unit of a pressure coordinate in pascals: by its units, its name, or else its size."""
    if "units" in pressure.attrs:
        return in_pascals(pressure.attrs["units"])
    by_size = 1.0 if (pressure.values > _MOST_HECTOPASCALS).any() else 100.0
    return _PASCALS_BY_NAME.get(name.lower(), by_size)


def _on_scale_of(
    name: str, have: xr.Variable, wanted_name: str, wanted: xr.Variable
) -> xr.Variable:
    """Pressure levels in the unit of those ``wanted``, which either may leave unsaid.

    Any other coordinate is returned as it is, since matching converts the units that are stated.
    """
    meanings = {meaning_of(name, have), meaning_of(wanted_name, wanted)}
    alike = name == wanted_name and have.attrs.get("units") == wanted.attrs.get("units")
    if alike or meanings - {ANY_LEVEL} != {"air_pressure"} or max(have.ndim, wanted.ndim) > 1:
        return have
    unit, wanted_unit = _pascals(name, have), _pascals(wanted_name, wanted)
    if not unit or not wanted_unit or unit == wanted_unit:
        return have
    is_guessed = "units" not in have.attrs or "units" not in wanted.attrs
    # The guess knows only Pa and hPa, and not the decibars of the sea.
    if is_guessed and (max(unit, wanted_unit) > 100 or (have.ndim and have.equals(wanted))):
        return have
    return xr.Variable(have.dims, have.values * unit / wanted_unit, wanted.attrs)


def _coordinates(labels: Labels, dims: Collection[Hashable]) -> dict[str, xr.Variable]:
    """The coordinates within ``dims``, but for those of times and members, which have roles."""
    with_role = labels.time_names | set(labels.roles.names["member"])
    return {
        str(name): variable
        for name, variable in labels.data.coords.variables.items()
        if name not in with_role and set(variable.dims) <= set(dims)
    }


def _pairs(have: dict[str, xr.Variable], wanted: dict[str, xr.Variable]) -> dict[str, str]:
    """For each coordinate that has just one synonym among those ``wanted``, the name of that."""
    pairs = [(a, b) for a in have for b in wanted if _are_synonyms(a, have[a], b, wanted[b])]
    # Of several candidates, such as an axis and a leftover scalar, those of one shape pair first.
    alike = [(a, b) for a, b in pairs if have[a].ndim == wanted[b].ndim]
    pairs = alike + [(a, b) for a, b in pairs if not any(a == c or b == d for c, d in alike)]
    return {a: b for a, b in pairs if sum(a == c or b == d for c, d in pairs) == 1}


def _is_stray_axis(name: str, coordinates: dict[str, xr.Variable]) -> bool:
    """Whether ``x`` or ``y`` stands without the other, beside an axis of the sphere.

    Such a grid is named half as a plane, so its attributes may be left over from another one.
    """
    axes = [key for key, item in coordinates.items() if item.dims == (key,)]
    on_sphere = [key for key in axes if meaning_of(key, coordinates[key]) in POSITIONS]
    return name in ("x", "y") and len(on_sphere) == 2 and set(on_sphere) != {"x", "y"}


def named_like(
    other: Labels, variable: str, reference: Labels, dims: Collection[str], what: str
) -> xr.Dataset:
    """``other``, with the coordinates of one ``variable`` named as ``reference`` names them.

    ``dims`` are the dimensions that the variable has in ``reference``. Scalar coordinates that
    mean the same must agree. The error for that is raised here, where both names are still known.
    """
    data = other.data
    have = _coordinates(other, data.variables[variable].dims)
    wanted = _coordinates(reference, dims)
    synonyms = _pairs(
        {
            name: item
            for name, item in have.items()
            if name not in reference.data.variables and not _is_stray_axis(name, have)
        },
        {name: item for name, item in wanted.items() if name not in data.variables},
    )
    for name, new_name in ({name: name for name in have if name in wanted} | synonyms).items():
        values = _on_scale_of(name, have[name], new_name, wanted[new_name])
        if name == new_name and values is have[name]:
            continue
        are_scalars = name != new_name and not values.ndim and not wanted[new_name].ndim
        if are_scalars and not is_same(new_name, wanted[new_name], values):
            raise ValueError(
                f"{what} has {name} {show_labels(have[name].values)} where the data have "
                f"{new_name} {show_labels(wanted[new_name].values)}. If that is intended, use "
                f".drop_vars({name!r}) on it."
            )
        data, along = data.drop_vars(name), values.dims
        if along == (name,) and new_name not in data.dims:
            data, along = data.rename_dims({name: new_name}), (new_name,)
        data = data.assign_coords({new_name: (along, values.data, values.attrs)})
    return data
