"""Compare units by their spelling. Nothing is ever converted."""

from collections.abc import Mapping
from typing import Any

from .._common.errors import warn

_SYNONYMS = {
    **dict.fromkeys(("", "unitless", "dimensionless"), "1"),
    **dict.fromkeys(("kelvin", "degk"), "K"),
    **dict.fromkeys(("degree_c", "degrees_c", "celsius", "degree_celsius"), "degC"),
}


_KILOMETRES = {
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1.0),
    **dict.fromkeys(("m", "meter", "metre"), 1e-3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e-5),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-6),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048e-3),
    **dict.fromkeys(("mi", "mile"), 1.609344),
    **dict.fromkeys(("nmi", "nautical_mile"), 1.852),
}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("pentad", "pentads"), 5 * 86400),
    **dict.fromkeys(("week", "weeks"), 7 * 86400),
}
_PASCALS = {
    **dict.fromkeys(("pa", "pascal"), 1.0),
    **dict.fromkeys(("hpa", "hectopascal", "mb", "mbar", "millibar"), 100.0),
    **dict.fromkeys(("dbar", "decibar"), 1e4),
    "kpa": 1e3,
    "bar": 1e5,
    "atm": 101325.0,
}


def in_seconds(units: object) -> float | None:
    """One unit of a coordinate in seconds, if it is a duration of fixed length."""
    return _SECONDS.get(str(units).strip().lower())


def in_kilometres(units: object) -> float | None:
    """One unit of a coordinate in kilometres, if it is a length."""
    return _KILOMETRES.get(str(units).strip().lower().removesuffix("s"))


def in_pascals(units: object) -> float | None:
    """One unit of a coordinate in pascals, if it is a pressure."""
    return _PASCALS.get(str(units).strip().lower().removesuffix("s"))


def spelling(units: str) -> str:
    """Units in one spelling."""
    units = units.replace("**", "").replace("^", "").replace("/s", " s-1").replace("/kg", " kg-1")
    return _SYNONYMS.get(units.lower(), " ".join(units.split()))


def warn_if_other_units(
    name: str, ours: Mapping[Any, Any], theirs: Mapping[Any, Any], what: str
) -> None:
    """Warn if the attributes of two versions of a variable state different units."""
    units = [str(attrs["units"]) for attrs in (ours, theirs) if "units" in attrs]
    if len({spelling(text).replace("kg kg-1", "1") for text in units}) > 1:
        warn(
            f"{what} has {name!r} in {units[1]}, where the data have {units[0]}. xbred converts "
            "nothing: convert one of them, or give both the same units attribute."
        )
