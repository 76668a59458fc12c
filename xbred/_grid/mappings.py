"""CF's grid mappings: where on the Earth the rotated or projected axes of a grid lie.

The projections are those of a sphere. They serve for areas and directions, which the Earth's
flattening changes by less than a percent, and never for positions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._state.layout import Field
from .grid_coordinates import GridCoordinates

EARTH_RADIUS_KM = 6371.0
# These mappings are no projections: their axes are angles.
ANGULAR = ("latitude_longitude", "rotated_latitude_longitude")
EQUAL_AREA = (
    "albers_conical_equal_area",
    "lambert_azimuthal_equal_area",
    "lambert_cylindrical_equal_area",
    "sinusoidal",
)

Attrs: TypeAlias = Mapping[Any, Any]


def local_frame(latitude: Array | float, longitude: Array | float) -> Array:
    """The unit vectors east, north and up at positions in degrees, as (..., direction, xyz)."""
    phi, lam = np.broadcast_arrays(np.deg2rad(latitude), np.deg2rad(longitude))
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], -1)
    up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


def angles_of(points: Array) -> tuple[Array, Array]:
    """The latitudes and longitudes in degrees of Cartesian points."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def find_mapping(grid_coords: GridCoordinates, field: Field) -> Fact[Attrs] | None:
    """The attributes of a field's grid mapping: the one that it names, or else the only one."""
    mappings = {
        str(name): variable.attrs
        for name, variable in grid_coords.layout.frame.variables.items()
        if "grid_mapping_name" in variable.attrs
    }
    text = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", "")))
    # CF's long form is "osgb: x y wgs84: lat lon".
    names = [word for word in text.replace(":", " ").split() if word in mappings]
    if not text and len(mappings) == 1:
        names = list(mappings)
    for name in names:
        if mappings[name]["grid_mapping_name"] != "latitude_longitude":
            return Fact(mappings[name], f"the grid mapping {name!r}")
    return None


def _number(attrs: Attrs, *names: str, default: float | None = None) -> float:
    """The first of these attributes that is there. Without a default, none is a KeyError."""
    for name in names:
        if name in attrs:
            return float(np.ravel(attrs[name])[0])
    if default is None:
        raise KeyError(names[0])
    return default


@dataclass(frozen=True)
class RotatedPole:
    """The true position of a grid's north pole, and the grid's longitude of the true one."""

    latitude: float
    longitude: float
    grid_longitude: float

    @classmethod
    def of(cls, grid_coords: GridCoordinates, field: Field) -> "RotatedPole | None":
        """The pole that a field's grid mapping states, if any."""
        mapping, names = find_mapping(grid_coords, field), ("latitude", "longitude")
        if not mapping or any(f"grid_north_pole_{name}" not in mapping.value for name in names):
            return None
        latitude, longitude = (_number(mapping.value, f"grid_north_pole_{name}") for name in names)
        return cls(
            latitude, longitude, _number(mapping.value, "north_pole_grid_longitude", default=0)
        )

    @property
    def matrix(self) -> Array:
        """The rotation: ``vectors @ matrix`` takes Cartesian vectors from the grid to the Earth."""
        east, north, up = local_frame(self.latitude, self.longitude)
        # Seen from the grid's pole, the meridian `grid_longitude` leads north to the true pole.
        cos, sin = np.cos(np.deg2rad(self.grid_longitude)), np.sin(np.deg2rad(self.grid_longitude))
        return np.stack([cos * north + sin * east, sin * north - cos * east, up])


# Each inverse projection takes x and y in Earth radii, and gives unit vectors from the centre.


def _central_meridian(attrs: Attrs) -> float:
    return _number(
        attrs,
        "straight_vertical_longitude_from_pole",
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
    )


def _origin(attrs: Attrs) -> Array:
    """East, north and up at the origin of a projection."""
    return local_frame(_number(attrs, "latitude_of_projection_origin"), _central_meridian(attrs))


def _points(attrs: Attrs, latitude: Array, from_meridian: Array) -> Array:
    """The unit vectors at latitudes, and at longitudes from the central one, both in radians."""
    longitude = _central_meridian(attrs) + np.rad2deg(from_meridian)
    return local_frame(np.rad2deg(latitude), longitude)[..., 2, :]


def _stereographic(attrs: Attrs, x: Array, y: Array) -> Array:
    if "standard_parallel" in attrs:
        scale = (1 + abs(np.sin(np.deg2rad(_number(attrs, "standard_parallel"))))) / 2
    else:
        scale = _number(attrs, "scale_factor_at_projection_origin", default=1)
    x, y = x / (2 * scale), y / (2 * scale)
    square = x**2 + y**2
    return np.stack([2 * x, 2 * y, 1 - square], -1) / (1 + square)[..., None] @ _origin(attrs)


def _azimuthal_equal_area(attrs: Attrs, x: Array, y: Array) -> Array:
    square = x**2 + y**2
    shrink = np.sqrt(1 - square / 4)
    return np.stack([shrink * x, shrink * y, 1 - square / 2], -1) @ _origin(attrs)


def _mercator(attrs: Attrs, x: Array, y: Array) -> Array:
    parallel = np.deg2rad(_number(attrs, "standard_parallel", default=0))
    scale = _number(attrs, "scale_factor_at_projection_origin", default=np.cos(parallel))
    return _points(attrs, np.arctan(np.sinh(y / scale)), x / scale)


def _transverse_mercator(attrs: Attrs, x: Array, y: Array) -> Array:
    scale = _number(attrs, "scale_factor_at_central_meridian", default=1)
    x, y = x / scale, y / scale
    return np.stack([np.sinh(x), np.sin(y), np.cos(y)], -1) / np.cosh(x)[..., None] @ _origin(attrs)


def _conformal_conic(attrs: Attrs, x: Array, y: Array) -> Array:
    first, second = np.deg2rad(np.ravel(attrs["standard_parallel"]).astype(float)[[0, -1]])
    origin = np.deg2rad(_number(attrs, "latitude_of_projection_origin"))
    # With the isometric latitude psi, a parallel's radius on the map goes as exp(-cone psi).
    psi_first, psi_second, psi_origin = np.arcsinh(np.tan([first, second, origin]))
    if np.isclose(first, second):
        cone = np.sin(first)
    else:
        cone = np.log(np.cos(first) / np.cos(second)) / (psi_second - psi_first)
    radius = np.cos(first) / cone  # that of the first standard parallel
    across, down = x / radius, np.exp(cone * (psi_first - psi_origin)) - y / radius
    psi = psi_first - np.log(np.hypot(across, down)) / cone
    return _points(attrs, np.arctan(np.sinh(psi)), np.arctan2(across, down) / cone)


_INVERSES: dict[str, Callable[[Attrs, Array, Array], Array]] = {
    "lambert_azimuthal_equal_area": _azimuthal_equal_area,
    "lambert_conformal_conic": _conformal_conic,
    "mercator": _mercator,
    "polar_stereographic": _stereographic,
    "stereographic": _stereographic,
    "transverse_mercator": _transverse_mercator,
}


def unprojected(attrs: Attrs, x: Array, y: Array, kilometres: float) -> Array | None:
    """The unit vectors from the Earth's centre to x and y, whose unit is so many ``kilometres``.

    The result is None if the projection is unknown, or lacks a parameter.
    """
    metres = _number(attrs, "earth_radius", "semi_major_axis", default=1e3 * EARTH_RADIUS_KM)
    # Some producers give the radius in kilometres.
    radius = (metres / 1e3 if metres > 1e5 else metres) / kilometres
    x = (x - _number(attrs, "false_easting", default=0)) / radius
    y = (y - _number(attrs, "false_northing", default=0)) / radius
    try:
        with np.errstate(invalid="ignore", divide="ignore"):
            return _INVERSES[attrs["grid_mapping_name"]](attrs, *np.broadcast_arrays(x, y))
    except KeyError:
        return None
