"""Find from the values that a regional grid wraps round, and give its sites that period.

WRF's channel and MOM6's re-entrant basins say nowhere that they are periodic. Their fields show it,
since they store the points at the seam twice.
"""

from dataclasses import replace

import numpy as np

from .._kernels.arrays import Array
from .._state.layout import Fields, Layout
from .constraints import overlaps, repeats
from .mappings import EARTH_RADIUS_KM
from .plane import Plane
from .sites import Sites
from .sphere import Sphere

# A seam: a field's name, the dimension along which it wraps, and how many points it repeats.
Seam = tuple[str, str, int]

_SAME_SITE = 1e-3  # Two copies closer than this share of the domain's width coincide already.


def find_seams(layout: Layout, fields: Fields) -> list[Seam]:
    """The seams that all cases of these fields show. Only their outermost points are read."""
    return [
        (field.name, dim, count)
        for field in layout.fields
        for dim, count in overlaps(field)
        if repeats(field, fields[field.name], dim, count).all()
    ]


def _copies(sites: Sites, points: Array, seam: Seam) -> tuple[Array, Array]:
    """The points of the two copies of a seam."""
    name, dim, count = seam
    numbers = sites.of_field[name]
    return tuple(points[numbers.isel({dim: end}).values.ravel()] for end in (0, -count))  # type: ignore[return-value]


def _unrolled(points: Array) -> Array:
    """Points of a sector of the sphere as x and y, true to scale at the mean latitude."""
    east = points[:, 0] + 1j * points[:, 1]
    latitude = np.arctan2(points[:, 2], abs(east))
    # Longitudes count from the sector's middle, so that none jumps at the date line.
    longitude = np.angle(east / east.mean())
    return EARTH_RADIUS_KM * np.stack([longitude * np.cos(latitude.mean()), latitude], axis=-1)


def wrapped(sites: Sites, seams: list[Seam]) -> Sites:
    """The sites on a surface on which both copies of each seam are one place."""
    points, width = sites.points, np.ptp(sites.points, axis=0).max()
    open_seams = [
        seam
        for seam in seams
        if seam[0] in sites.of_field
        and seam[1] in sites.of_field[seam[0]].dims
        and np.median(np.linalg.norm(np.subtract(*_copies(sites, points, seam)), axis=-1))
        > _SAME_SITE * width
    ]
    if not open_seams:
        return sites
    points = _unrolled(points) if isinstance(sites.surface, Sphere) else points
    periods = np.zeros(2) if sites.surface.period is None else np.array(sites.surface.period)
    for seam in open_seams:
        first, second = _copies(sites, points, seam)
        offset = abs(np.median(second - first, axis=0))
        periods[offset.argmax()] = offset.max()
    # The first remainder of a tiny negative number rounds up to the period itself.
    lengths = np.where(periods > 0, periods, 1)
    points = np.where(periods > 0, points % lengths % lengths, points)
    plane = Plane({"x": 1.0, "y": 1.0}, {"x": periods[0], "y": periods[1]})
    return replace(sites, surface=plane, points=points)
