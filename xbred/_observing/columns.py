"""The role of each column of a table, with its evidence.

Attributes and types come before names. The names are those of grids: positions from
`position_evidence`, times from `USUAL_NAMES`, and levels from `LEVEL_COLUMNS`.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

from .._common.checks import listing
from .._grid.heights import LEVEL_COLUMNS
from .._metadata.roles import STANDARD_NAMES, USUAL_NAMES
from .._metadata.units import in_kilometres, in_pascals
from .._metadata.variables import POSITIONS, position_evidence
from .cells import is_numeric
from .dates import date_evidence, holds_clock_times
from .headers import Header

PLACES = (*POSITIONS, "x", "y", "sector")
# The parts of a time, each with its names. The first is the one that cannot mean anything else.
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd", "da"),
    "day of year": ("day_of_year", "doy", "yday", "jday", "dayofyear", "julian_day"),
    "hour": ("hour", "hr", "hh", "hours", "hour_utc", "utc_hour"),
    "minute": ("minute", "min", "mn", "mi", "mm", "minutes"),
    "second": ("second", "sec", "ss", "seconds"),
}
TIME_ROLES = ("time", "clock", *_PARTS)
# The roles of columns that nothing reads.
OTHER, UNUSED_TIME, UNUSED_LEVEL = "other", "unused time", "unused level"

_LIKE_TIME = re.compile(
    r"(^|_)(obs|valid|utc|local)?(date|time|juld|epoch|utc|gmt|when|clock|hhmm)+"
    r"(stamp|s|ss|obs|\d+)?($|_(?!zone))"
)
_LIKE_LEVEL = re.compile(r"(^|_)(pres|dep[th]|height|hgt|alt($|_|i)|p?lev|lvl|isobar)")
# Columns with such names describe the observations, and are dropped without a warning.
ABOUT_ROWS = re.compile(r"err|std|sigma|uncert|flag|qc|quality|elev|station|(^|_)id($|_)", re.I)
# "sea_level_pressure" and "wave_height" are measurements, and no levels.
_MEASURED = re.compile(r"sea_level|surface|wave|snow|cloud|vapou?r|bottom|present|tend|altim")
_LEVEL_STANDARD_NAMES = ("air_pressure", "sea_water_pressure", "depth", "height", "altitude")
_UNIT_SUFFIX = re.compile(r"(.+)_(hpa|pa|mb|mbar|dbar|m|km|ft|deg)")


@dataclass(frozen=True)
class Column:
    """A column with its role.

    Attributes
    ----------
    name : As the table spells it.
    known_as : The name under which the verbs read it: the state's, if that has one for it.
    variable : The cells, with a unit from the header among the attributes.
    """

    name: str
    header: Header
    known_as: str
    variable: xr.Variable
    role: str = OTHER
    evidence: str = ""

    @classmethod
    def of(cls, name: object, variable: xr.Variable) -> "Column":
        """A column that has no role yet."""
        header = Header.of(name)
        # A unit may follow an underscore too, as in "depth_m".
        suffixed = _UNIT_SUFFIX.fullmatch(header.key)
        if suffixed and not header.note and suffixed[1] in (*LEVEL_COLUMNS, "lat", "lon"):
            header = Header(*suffixed.groups())
        variable = variable.to_base_variable().copy(deep=False)
        has_units = header.note and not _LIKE_TIME.search(header.key)
        if has_units or " since " in header.note or header.units in ("s", "h", "hours", "days"):
            variable.attrs = {"units": header.units} | variable.attrs
        return cls(str(name), header, str(name), variable)

    def playing(self, role: str, evidence: str, known_as: str | None = None) -> "Column":
        """The column with a role."""
        return replace(self, role=role, evidence=evidence, known_as=known_as or self.known_as)


def spelled_as(name: str, names: Collection[str]) -> str | None:
    """The one of ``names`` that a header means, whatever its case, spaces and unit."""
    header = Header.of(name)
    for matches in (
        [other for other in names if other == name],
        [other for other in names if Header.of(other).name == header.name],
        [other for other in names if Header.of(other).key == header.key],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def _only(candidates: list[Column], what: str) -> Column:
    """The first of columns with equal claims, which must then hold the same."""
    first, *others = candidates
    if not all(first.variable.equals(other.variable) for other in others):
        names = listing(column.name for column in candidates)
        raise ValueError(f"The columns {names} could each be {what}. Drop all but one.")
    return first


def value_columns(
    free: list[Column], fields: Mapping[str, Mapping[Any, Any]], labels: Collection[str]
) -> Iterator[Column]:
    """The columns that hold the ``fields``, which are given by name with their attributes."""
    free = [
        column
        for column in free
        if column.variable.dtype.kind != "M"
        and column.name not in labels
        and column.variable.attrs.get("standard_name") not in (*POSITIONS, "time")
    ]
    meant = {column.name: spelled_as(column.name, fields) for column in free}
    standard_names = [attrs.get("standard_name") for attrs in fields.values()]
    for (name, attrs), standard in zip(fields.items(), standard_names, strict=True):
        named = [column for column in free if meant[column.name] == name]
        alike = [
            column
            for column in free
            if column.variable.attrs.get("standard_name") == standard
            and column.variable.attrs.get("cell_methods") == attrs.get("cell_methods")
        ]
        if named:
            exact = [column for column in named if column.name == name]
            yield _only(exact or named, repr(name)).playing("value", "its name", name)
        elif (
            standard not in (None, *_LEVEL_STANDARD_NAMES)
            and len(alike) == standard_names.count(standard) == 1
            and not meant[alike[0].name]
        ):
            yield alike[0].playing("value", f"standard_name {standard!r}", name)


def is_place(column: Column) -> bool:
    """Whether a column may be a horizontal position."""
    return any(_places([column]))


def _places(free: list[Column]) -> Iterator[Column]:
    """The horizontal positions: on a sphere, a plane or a ring."""
    on_sphere = False
    for key, directions in zip(POSITIONS, (("north", "south"), ("east", "west")), strict=True):
        marked, named, noted = [], [], []
        for column in free:
            evidence = position_evidence(column.header.key, column.variable, key)
            if evidence and evidence != "its name":
                marked.append(column.playing(key, evidence))
            elif evidence:
                named.append(column.playing(key, evidence))
            elif column.header.direction in directions and len(column.header.note) > 1:
                noted.append(column.playing(key, f"the unit {column.header.note!r}"))
        if candidates := marked or named or noted:
            on_sphere = True
            # A column goes before a scalar, such as the nominal position of a mooring.
            most = max(column.variable.ndim for column in candidates)
            yield _only([item for item in candidates if item.variable.ndim == most], f"the {key}")
    for column in free:
        standard = str(column.variable.attrs.get("standard_name"))
        if projected := re.fullmatch("projection_([xy])_coordinate", standard):
            yield column.playing(projected[1], f"standard_name {standard!r}")
        # Beside a latitude, a column of text such as a station's "sector" is no position.
        elif column.header.key in PLACES[2:] and (is_numeric(column.variable) or not on_sphere):
            yield column.playing(column.header.key, "its name")


def _level_evidence(column: Column) -> str | None:
    attrs, key = column.variable.attrs, column.header.key
    if attrs.get("standard_name") in _LEVEL_STANDARD_NAMES:
        return f"standard_name {attrs['standard_name']!r}"
    if attrs.get("axis") == "Z":
        return "axis 'Z'"
    if "positive" in attrs:
        return f"positive {attrs['positive']!r}"
    return "its name" if key in LEVEL_COLUMNS else None


def is_level(name: object, variable: xr.Variable) -> bool:
    """Whether a variable, of a table or of a grid, is a vertical coordinate."""
    is_pressure = variable.ndim < 2 and in_pascals(variable.attrs.get("units"))
    return bool(is_pressure or _level_evidence(Column.of(name, variable)))


def _levels(free: list[Column]) -> Iterator[Column]:
    """The vertical positions, and the columns that only look like one."""
    levels = [column.playing("level", why) for column in free if (why := _level_evidence(column))]
    yield from levels
    for column in free:
        key, units = column.header.key, column.variable.attrs.get("units")
        if levels or not _LIKE_LEVEL.search(key) or ABOUT_ROWS.search(key) or _MEASURED.search(key):
            continue
        is_plain = re.fullmatch(r"(obs_|p_)?(level|lev|lvl|deph|hgt)", key)
        if is_plain and (in_pascals(units) or in_kilometres(units)):
            yield column.playing("level", f"its name and units {units!r}")
        else:
            yield column.playing(UNUSED_LEVEL, "its name")


def _is_named_time(column: Column) -> bool:
    key = column.header.key
    return key in USUAL_NAMES["time"] or bool(_LIKE_TIME.search(key) and not ABOUT_ROWS.search(key))


def _is_of_forecast(column: Column) -> bool:
    """Whether a column is the start or the lead of a forecast, and so no time of observation."""
    standard = column.variable.attrs.get("standard_name")
    return any(
        standard == STANDARD_NAMES[role]
        or (not standard and column.header.key in USUAL_NAMES[role])
        for role in ("init", "lead")
    )


def _whole_times(free: list[Column]) -> list[Column]:
    """The columns that may hold the whole time or the date, the likeliest first."""
    ranked = []
    for column in (column for column in free if not _is_of_forecast(column)):
        attrs, key = column.variable.attrs, column.header.key
        marked = "axis 'T'" if attrs.get("axis") == "T" else None
        marked = "standard_name 'time'" if attrs.get("standard_name") == "time" else marked
        dated = date_evidence(column.variable, _is_named_time(column))
        usual = key in (*USUAL_NAMES["time"], "obs_time", "date")
        # A single date is more likely that of the file's making than that of the observations.
        if marked or usual or (dated and column.variable.dims):
            merit = (bool(dated), bool(marked), key == "valid_time", usual and key != "date", usual)
            evidence = marked or dated or "its name"
            ranked.append(
                ((*merit, "utc" in column.name.lower()), column.playing("time", evidence))
            )
    ranked.sort(key=lambda item: item[0], reverse=True)
    if ranked:
        _only([column for merit, column in ranked if merit == ranked[0][0]], "the time")
    return [column for _, column in ranked]


def _times(free: list[Column]) -> Iterator[Column]:
    """The columns that tell the time together, and those that only look as if they did.

    A short name such as "dd" or "min" has other meanings, so it counts only where the larger
    parts of the time are there.
    """
    chosen: dict[str, Column] = {}

    def rest() -> list[Column]:
        taken = {column.name for column in chosen.values()}
        return [column for column in free if column.name not in taken]

    def take(role: str) -> bool:
        named = (item for name in _PARTS[role] for item in rest() if item.header.key == name)
        if column := next(named, None):
            chosen[role] = column.playing(role, "its name")
        return column is not None

    wholes = _whole_times(free)
    if wholes and date_evidence(wholes[0].variable, named_so=True):
        chosen["time"] = wholes[0]
    elif not (take("year") and ((take("month") and take("day")) or take("day of year"))):
        # Without a day, a year and a month stand for the first of that month.
        chosen = chosen if "month" in chosen and not wholes else {}
    elif "day of year" in chosen:
        chosen.pop("month", None)
    if chosen:
        clocks = [
            column.playing("clock", "times of day" if is_clock else "its name, beside a date")
            for column in rest()
            if (is_clock := holds_clock_times(column.variable) and _is_named_time(column))
            or (
                re.fullmatch(r"(obs_|utc_)?(time|clock|hhmm(ss)?|utc)(_utc)?", column.header.key)
                and not date_evidence(column.variable, named_so=True)
            )
        ]
        if clocks:
            in_utc = [column for column in clocks if "utc" in column.name.lower()]
            chosen["clock"] = _only(in_utc or clocks, "the time of day")
        elif take("hour") and take("minute"):
            take("second")
    elif wholes:
        chosen["time"] = wholes[0]
    yield from chosen.values()
    rivals = {column.name: column.evidence for column in wholes}
    for column in rest():
        is_part = any(column.header.key == names[0] for names in _PARTS.values())
        if column.name in rivals:
            yield column.playing(UNUSED_TIME, rivals[column.name])
        elif holds_clock_times(column.variable):
            yield column.playing(UNUSED_TIME, "times of day")
        elif (
            not chosen
            and column.variable.dims
            and (is_part or _is_named_time(column) or _is_of_forecast(column))
        ):
            yield column.playing(UNUSED_TIME, "its name")


def columns_of(
    unread: list[Column],
    fields: Mapping[str, Mapping[Any, Any]],
    labels: Collection[str] = (),
) -> list[Column]:
    """Give each column its role.

    ``fields`` are the variables that can be observed, with their attributes, and ``labels`` the
    state's other dimensions and coordinates. Both are empty where no state is at hand.
    """
    columns = {column.name: column for column in unread}

    def by_label(free: list[Column]) -> Iterator[Column]:
        for column in free:
            if name := spelled_as(column.name, labels):
                yield column.playing("label", "the state's name", name)

    values = partial(value_columns, fields=fields, labels=labels)
    for find in (values, _places, by_label, _times, _levels):
        free = [column for column in columns.values() if column.role == OTHER]
        columns |= {column.name: column for column in find(free)}
    return list(columns.values())
