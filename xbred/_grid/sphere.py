"""Latitude, longitude and distances on the sphere."""

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._common.messages import READ_GRID_FILE, Argument, Remedy
from .._kernels.arrays import Array
from .._metadata.variables import POSITIONS, Position, position_evidence
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .surface import FieldSites, Surface

EARTH_RADIUS_KM = 6371.0


def find_position(grid_coords: GridCoordinates, field: Field, key: Position) -> Fact[str] | None:
    """The name of a field's ``"latitude"`` or ``"longitude"``, if it has one."""
    candidates = {
        name: evidence
        for name, variable in grid_coords.on(field).items()
        if (evidence := position_evidence(name, variable, key))
    }
    listed = str(field.attrs.get("coordinates", field.encoding.get("coordinates", ""))).split()

    def merit(name: str) -> tuple[bool, bool, int, bool]:
        """The key by which the best candidate is chosen, with the weightiest test first.

        The number of dimensions counts because a cubed sphere has its true, two-dimensional
        positions beside made-up axes in degrees.
        """
        dims = grid_coords.dims(name)
        return bool(dims), candidates[name] != "its name", len(dims), name in listed

    best = [name for name in candidates if merit(name) == max(map(merit, candidates))]
    if len(best) > 1:
        raise ValueError(f"{listing(best)} could each be the {key}. Drop all but one.")
    return Fact(best[0], candidates[best[0]]) if best else None


def require_position(
    grid_coords: GridCoordinates, field: Field, key: Position, purpose: str
) -> Fact[str]:
    """What `find_position` returns, or an error that says that ``purpose`` needs it."""
    if fact := find_position(grid_coords, field, key):
        return fact
    raise ValueError(
        purpose + f" needs a {key}, and {field.name!r} has none on its dimensions "
        f"({listing(field.sizes)}). "
        + Remedy(
            f"Give a coordinate the standard_name {key!r}", Argument("standard_names", f"VAR={key}")
        )
        + "; for a model's file, "
        + READ_GRID_FILE
        + ". A plane needs coordinates 'x' and 'y' instead, and a ring a dimension 'sector'."
    )


def _is_in_radians(grid_coords: GridCoordinates, field: Field, name: str) -> bool:
    """Whether the position ``name`` is in radians rather than degrees.

    Its units decide. Without any, the values of latitude and longitude together decide, and an
    error asks for units if they fit both readings.
    """
    units = str(grid_coords.variables[name].attrs.get("units", "")).strip().lower()
    if units.startswith(("rad", "deg")):
        return units.startswith("rad")
    positions = [find_position(grid_coords, field, key) for key in POSITIONS]
    # These are the largest latitude and longitude that radians allow.
    limits = {
        fact.value: limit
        for fact, limit in zip(positions, (np.pi / 2, 2 * np.pi), strict=True)
        if fact
    }
    angles = {other: np.nan_to_num(grid_coords.read(other).values) for other in limits}
    if any(np.abs(angles[other]).max() > limit + 1e-6 for other, limit in limits.items()):
        return False
    if all(np.allclose(values, values.round(3), rtol=0, atol=1e-6) for values in angles.values()):
        return False  # Round numbers are degrees.
    # As radians, they would span three quarters of the globe from south to north (1.5 times pi / 2)
    # and from west to east (0.75 times 2 pi), so they are taken for a global mesh.
    if all(
        np.ptp(angles[other]) > (1.5 if limit < 2 else 0.75) * limit
        for other, limit in limits.items()
    ):
        return True
    if all(other in field.sizes or not grid_coords.dims(other) for other in limits):
        return False  # These are the axes of a small regular grid.
    raise ValueError(
        f"Is {name!r} in degrees or in radians? It has no units, and its values fit both. "
        "Set its attribute units to 'degrees' or 'radians'."
    )


def in_degrees(
    grid_coords: GridCoordinates, field: Field, name: str, bounds: str | None = None
) -> xr.Variable:
    """A latitude or longitude of a field in degrees, or else its ``bounds``."""
    angles = grid_coords.read(bounds or name)
    return np.rad2deg(angles) if _is_in_radians(grid_coords, field, name) else angles  # type: ignore[return-value]


def position(
    grid_coords: GridCoordinates, field: Field, key: Position, purpose: str
) -> xr.Variable:
    """A field's latitude or longitude in degrees."""
    name = require_position(grid_coords, field, key, purpose).value
    degrees = in_degrees(grid_coords, field, name)
    # The limit leaves room for a pole that was rounded, or converted from radians.
    if key == "latitude" and (np.abs(degrees.values) > 90.001).any():
        raise ValueError(
            f"The latitude {name!r} has values beyond 90 degrees. If they mark land, make them NaN."
        )
    return degrees


def cartesian(latitude: Array, longitude: Array) -> Array:
    """Points in kilometres from the Earth's centre, where date line and poles are ordinary."""
    phi, lam = np.deg2rad(latitude), np.deg2rad(longitude)
    ring = np.cos(phi)
    unit = np.stack(np.broadcast_arrays(ring * np.cos(lam), ring * np.sin(lam), np.sin(phi)), -1)
    unit *= EARTH_RADIUS_KM
    return unit


class Sphere(Surface):
    """The Earth. Points are kilometres from its centre."""

    def __str__(self) -> str:
        return "the sphere, with lengths in km"

    def straight(self, distance: float) -> float:
        """The chord of an arc, with a little room for rounding."""
        angle = min(distance / EARTH_RADIUS_KM, np.pi)
        return float(2 * EARTH_RADIUS_KM * np.sin(angle / 2)) * (1 + 1e-12)

    @property
    def radius(self) -> float:
        """The radius of the Earth in kilometres."""
        return EARTH_RADIUS_KM

    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """The names of a field's latitude and longitude."""
        latitude = require_position(grid_coords, field, "latitude", purpose)
        longitude = require_position(grid_coords, field, "longitude", purpose)
        return Fact(
            (latitude.value, longitude.value),
            f"{latitude.value} by {latitude.evidence}, {longitude.value} by {longitude.evidence}",
        )

    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The points of a field's latitudes and longitudes."""
        angles = [position(grid_coords, field, key, purpose) for key in POSITIONS]
        sizes = {str(dim): size for angle in angles for dim, size in angle.sizes.items()}
        points = cartesian(*(angle.set_dims(list(sizes)).values for angle in angles)).reshape(-1, 3)
        # Ocean models leave the positions of land blank. Those points are put at the origin.
        if any(angle.isnull().any() for angle in angles):
            points = np.nan_to_num(points)
        return FieldSites(self.coordinates(grid_coords, field, purpose).value, sizes, points)
