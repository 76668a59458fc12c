"""Latitude, longitude and distances on the sphere."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array

EARTH_RADIUS_KM = 6371.0

_USUAL_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "nav_lon", "xlong"),
}


def find_coordinate(grid: xr.Dataset, key: str, dims: Collection[str]) -> str | None:
    """The name of the ``"latitude"`` or ``"longitude"`` that lies on ``dims``, if any."""
    import cf_xarray  # noqa: F401  # registers .cf

    fitting = [str(name) for name, item in grid.variables.items() if set(item.dims) <= set(dims)]
    coords = xr.Dataset(coords={name: grid.variables[name] for name in fitting})
    names = coords.cf.coordinates.get(key) or [
        name for name in fitting if name.lower() in _USUAL_NAMES[key]
    ]
    names = [name for name in names if grid.variables[name].ndim] or names
    if len(names) > 1:
        raise ValueError(f"{listing(names)} could each be the {key}. Drop all but one.")
    return str(names[0]) if names else None


def degrees(grid: xr.Dataset, key: str, dims: Collection[str], purpose: str) -> xr.Variable:
    """The latitude or longitude on ``dims``, in float64, which ``purpose`` cannot do without."""
    name = find_coordinate(grid, key, dims)
    if name is None:
        raise ValueError(
            f"{purpose} needs a {key}, and none lies on the dimensions {listing(dims)}. "
            f"Give a coordinate the standard_name {key!r}."
        )
    variable = grid.variables[name]
    values = variable.values.astype(np.float64)
    if str(variable.attrs.get("units", "")).startswith("rad"):
        values = np.rad2deg(values)
    if key == "latitude" and (np.abs(values) > 90.001).any():
        raise ValueError(f"The latitude {name!r} has values beyond 90 degrees.")
    return xr.Variable(variable.dims, values)


def surface(grid: xr.Dataset, dims: Collection[str], purpose: str) -> tuple[xr.Variable, ...]:
    """Latitude and longitude, broadcast against each other."""
    latitude = degrees(grid, "latitude", dims, purpose)
    longitude = degrees(grid, "longitude", dims, purpose)
    sizes = dict(latitude.sizes) | dict(longitude.sizes)
    return latitude.set_dims(sizes), longitude.set_dims(sizes)


def cartesian(latitude: Array, longitude: Array) -> Array:
    """Points in kilometres from the Earth's centre, where date line and poles are ordinary."""
    phi, lam = np.deg2rad(latitude), np.deg2rad(longitude)
    unit = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    return EARTH_RADIUS_KM * unit


def chord(kilometres: float) -> float:
    """The straight distance between points that are this far apart along the surface."""
    return float(2 * EARTH_RADIUS_KM * np.sin(min(kilometres / EARTH_RADIUS_KM, np.pi) / 2))


def arc(chords: Array) -> Array:
    """The distance along the surface between points that are this far apart in a line."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))
