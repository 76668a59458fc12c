"""Spellings of units, and the units that mark a length, a duration or a pressure."""

import re

_SYNONYMS = {
    **dict.fromkeys(("", "unitless", "dimensionless"), "1"),
    **dict.fromkeys(("fraction", "(0 - 1)", "0-1"), "1"),
    **dict.fromkeys(("mb", "millibars"), "hPa"),  # pint would read mb as a millibarn.
    **dict.fromkeys(("k", "kelvin", "kelvins"), "K"),
}
_DEGREES = re.compile(
    r"(?:deg(?:rees?)?|°)[_ ]?(k|kelvin|c|celsius|f|fahrenheit)|(celsius|fahrenheit)", re.I
)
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
    """Rewrite units in one spelling, so that most equal units compare equal without pint.

    For example, ``m/s``, ``m s**-1`` and ``m s^-1`` all become ``m s-1``.
    """
    units = re.sub(r"/(s|kg)$", r" \1-1", units.replace("**", "").replace("^", ""))
    if degrees := _DEGREES.fullmatch(units.strip()):
        return {"k": "K", "c": "degC", "f": "degF"}[(degrees[1] or degrees[2])[0].lower()]
    units = re.sub(r"(?<=[a-zA-Z])\+(?=\d)", "", units)  # m+2 becomes m2.
    return _SYNONYMS.get(units.lower(), " ".join(units.split()))
