"""Compare units by their spelling. Nothing is ever converted."""

from collections.abc import Mapping
from typing import Any

from .._common.errors import warn

_SYNONYMS = {
    **dict.fromkeys(("", "unitless", "dimensionless"), "1"),
    **dict.fromkeys(("kelvin", "degk"), "K"),
    **dict.fromkeys(("degree_c", "degrees_c", "celsius", "degree_celsius"), "degC"),
}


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
