"""Latitude, longitude and distances on the sphere."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._common.messages import READ_GRID_FILE, Argument, Remedy
from .._kernels.arrays import Array
from .._metadata.variables import POSITIONS, Position, position_evidence
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .mappings import EARTH_RADIUS_KM, RotatedPole, angles_of
from .surface import FieldSites, Surface

_ROTATED_NAMES = {"latitude": ("grid_latitude", "rlat"), "longitude": ("grid_longitude", "rlon")}


def is_rotated(name: str, variable: xr.Variable, key: Position) -> bool:
    """Whether a variable is the latitude or the longitude about a rotated pole."""
    if "standard_name" in variable.attrs:
        return bool(variable.attrs["standard_name"] == f"grid_{key}")
    return name.lower() in _ROTATED_NAMES[key] and not position_evidence(name, variable, key)


def rotated_axes(grid_coords: GridCoordinates, field: Field) -> tuple[str, str] | None:
    """The names of a field's rotated latitude and longitude, if it has both."""
    variables = grid_coords.on(field)
    latitudes, longitudes = (
        [name for name, variable in variables.items() if is_rotated(name, variable, key)]
        for key in POSITIONS
    )
    if not latitudes or not longitudes:
        return None
    # A staggered field's own axis wins over a scalar that is left of another's.
    latitude, longitude = (
        max(names, key=lambda name: len(grid_coords.dims(name)))
        for names in (latitudes, longitudes)
    )
    return latitude, longitude


def rotated_angles(grid_coords: GridCoordinates, field: Field) -> list[xr.Variable]:
    """The rotated latitude and longitude in degrees, of a field that is known to have them."""
    names = rotated_axes(grid_coords, field)
    assert names
    units = [str(grid_coords.variables[name].attrs.get("units")).lower() for name in names]
    return [
        grid_coords.read(name) * (180 / np.pi if unit.startswith("rad") else 1)
        for name, unit in zip(names, units, strict=True)
    ]


def only_rotated_axes(grid_coords: GridCoordinates, field: Field) -> tuple[str, str] | None:
    """What `rotated_axes` returns, unless the field has true positions too."""
    names = rotated_axes(grid_coords, field)
    latitude = find_position(grid_coords, field, "latitude") if names else None
    # A scalar beside rotated axes is no position of the cells.
    is_placed = latitude and (
        grid_coords.dims(latitude.value) or not any(map(grid_coords.dims, names or ()))
    )
    return None if is_placed else names


def _unrotated(angles: list[xr.Variable], pole: RotatedPole) -> list[xr.Variable]:
    """The true latitudes and longitudes of rotated ones."""
    sizes = {dim: size for angle in angles for dim, size in angle.sizes.items()}
    points = cartesian(*(angle.set_dims(sizes).values for angle in angles)) @ pole.matrix
    return [xr.Variable(tuple(sizes), angle) for angle in angles_of(points)]


def _unknown_pole(purpose: str) -> ValueError:
    return ValueError(
        f"{purpose} needs true latitudes and longitudes, and the state has only rotated ones. "
        "Pass a Dataset that has its grid mapping, with grid_north_pole_latitude and "
        "grid_north_pole_longitude, or add the true positions as coordinates."
    )


def find_position(grid_coords: GridCoordinates, field: Field, key: Position) -> Fact[str] | None:
    """The name of a field's ``"latitude"`` or ``"longitude"``, if it has one."""
    candidates = {
        name: evidence
        for name, variable in grid_coords.on(field).items()
        if (evidence := position_evidence(name, variable, key))
        and not is_rotated(name, variable, key)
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
    """A field's true latitude or longitude in degrees."""
    if only_rotated_axes(grid_coords, field):
        if not (pole := RotatedPole.of(grid_coords, field)):
            raise _unknown_pole(purpose)
        return _unrotated(rotated_angles(grid_coords, field), pole)[POSITIONS.index(key)]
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


@dataclass(frozen=True)
class Sphere(Surface):
    """The Earth. Points are kilometres from its centre.

    Attributes
    ----------
    pole : That of a state with only rotated axes. It also serves other data on such axes.
    is_adrift : Whether the state has only rotated axes, and no pole. The points are then those of
        the rotated sphere, which has the right distances, but no place for a true position.
    """

    pole: RotatedPole | None = None
    is_adrift: bool = False

    @classmethod
    def of(cls, grid_coords: GridCoordinates) -> "Sphere":
        """The sphere of a state."""
        fields = grid_coords.layout.fields
        # One look at the variables spares most states a search for each of their fields.
        variables = grid_coords.variables.items()
        if not any(is_rotated(name, variable, "latitude") for name, variable in variables):
            return cls()
        # Stated positions win over a pole, which in real files may contradict them.
        fields = tuple(field for field in fields if only_rotated_axes(grid_coords, field))
        pole = next(filter(None, (RotatedPole.of(grid_coords, field) for field in fields)), None)
        return cls(pole, is_adrift=bool(fields) and not pole)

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
        if names := self._rotated_names(grid_coords, field):
            return Fact(names, f"{names[0]} and {names[1]} about a rotated pole")
        latitude = require_position(grid_coords, field, "latitude", purpose)
        longitude = require_position(grid_coords, field, "longitude", purpose)
        return Fact(
            (latitude.value, longitude.value),
            f"{latitude.value} by {latitude.evidence}, {longitude.value} by {longitude.evidence}",
        )

    def _rotated_names(self, grid_coords: GridCoordinates, field: Field) -> tuple[str, str] | None:
        """The names of a field's rotated axes, if those are what places it on this sphere."""
        if self.is_adrift:
            return rotated_axes(grid_coords, field)
        return only_rotated_axes(grid_coords, field) if self.pole else None

    def angles(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> list[xr.Variable]:
        """A field's latitudes and longitudes in degrees, which are true unless `is_adrift`."""
        if self._rotated_names(grid_coords, field):
            angles = rotated_angles(grid_coords, field)
            pole = None if self.is_adrift else RotatedPole.of(grid_coords, field) or self.pole
            return _unrotated(angles, pole) if pole else angles
        if self.is_adrift and find_position(grid_coords, field, "latitude"):
            raise _unknown_pole(purpose)
        return [position(grid_coords, field, key, purpose) for key in POSITIONS]

    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The points of a field's latitudes and longitudes."""
        angles = self.angles(grid_coords, field, purpose)
        sizes = {str(dim): size for angle in angles for dim, size in angle.sizes.items()}
        points = cartesian(*(angle.set_dims(list(sizes)).values for angle in angles)).reshape(-1, 3)
        # Ocean models leave the positions of land blank. Those points are put at the origin.
        if any(angle.isnull().any() for angle in angles):
            points = np.nan_to_num(points)
        return FieldSites(self.coordinates(grid_coords, field, purpose).value, sizes, points)
