"""Directions, such as that of the wind, which lie on a circle."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._kernels.arrays import Array

_DEGREES = re.compile(
    r"(deg(rees?)?|°)([ _]?(true|t|north|from.*|clockwise.*))?|arc_?deg(rees?)?", re.I
)
_RADIANS = re.compile(r"rad(ians?)?", re.I)
_DIRECTION = re.compile(r"direction(?!al)|bearing|heading|azimuth", re.I)
# The spread or the error of a direction is a plain number.
_STATISTIC = re.compile(r"spread|width|deviation|variance|error|CRPS", re.I)
_OF_FLOW = re.compile(
    r"(from|to|wind|wave|current)[_ ]?dir(ection)?(?![a-z])|\bdirection_of|\bwdir", re.I
)
_NAMES = re.compile(r"(wd|[a-z]?wdir|wind_?dir(ection)?)_?\d*m?|mwd|mdww|mdts|drct|dd|dir", re.I)


def full_turn(name: str, *attrs: Mapping[Any, Any]) -> float | None:
    """A full circle in a variable's units if it is a direction, and else None.

    ``attrs`` are the attributes of the forecast, and then of its truth. The direction of a flow is
    in degrees if there are no units. Vaguer names count only with the units of an angle.
    """
    units = next((str(item["units"]).strip() for item in attrs if "units" in item), "")
    standard, long = (
        " ".join(str(item.get(key, "")) for item in attrs) for key in ("standard_name", "long_name")
    )
    turn = 360.0 if _DEGREES.fullmatch(units) else 2 * np.pi if _RADIANS.fullmatch(units) else None
    if _STATISTIC.search(f"{standard} {long}"):
        return None
    if not units and _OF_FLOW.search(f"{standard} {long} {name}"):
        return 360.0
    return (
        turn if _DIRECTION.search(f"{standard} {long} {name}") or _NAMES.fullmatch(name) else None
    )


def are_opposite(first: Mapping[Any, Any], second: Mapping[Any, Any]) -> bool:
    """Whether one variable says where something comes from, and the other where it goes."""
    senses = (
        re.search(r"_(from|to)_direction", str(a.get("standard_name"))) for a in (first, second)
    )
    return {sense and sense[1] for sense in senses} == {"from", "to"}


def shorter_arc(angles: Array, turn: float) -> Array:
    """Angles less the whole turns that bring them within half a turn of zero."""
    return np.asarray(angles - turn * np.rint(angles / turn))


def unrolled(members: Array, truth: Array, turn: float) -> tuple[Array, Array]:
    """Directions as plain numbers, with the circle cut open opposite the members' mean vector.

    The truth then lies within half a turn of the members' plain mean.
    """
    members = members.astype(np.float64)
    radians = members * (2 * np.pi / turn)
    sine, cosine = (np.nansum(part(radians), axis=-1, keepdims=True) for part in (np.sin, np.cos))
    centre = np.arctan2(sine, cosine) * (turn / (2 * np.pi))
    members = members - turn * np.rint((members - centre) / turn)
    mean = np.nansum(members, axis=-1) / np.maximum((~np.isnan(members)).sum(axis=-1), 1)
    return members, np.asarray(truth - turn * np.rint((truth - mean) / turn))


def circular_crps(members: Array, truth: Array, turn: float, fair: bool) -> Array:
    """The CRPS at each point, with the shorter arc as the distance between two directions."""

    def distance_from(direction: Array) -> Array:
        return np.nansum(np.abs(shorter_arc(members - direction[..., None], turn)), axis=-1)

    count = (~np.isnan(members)).sum(axis=-1)
    # As a number, ``fair`` turns the divisor N into N - 1.
    count = np.where((count > fair) & ~np.isnan(truth), count, np.nan)
    between = sum(distance_from(members[..., index]) for index in range(members.shape[-1]))
    return np.asarray((distance_from(truth) - between / (2 * (count - fair))) / count)
