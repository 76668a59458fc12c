"""Small ensembles on turned grids, with the map factors and angles of the textbooks.

Each has an eastward wind of 30 m/s and a northward one of 10, as ``u`` and ``v`` along its axes.
"""

import numpy as np
import xarray as xr

RADIUS, EAST, NORTH = 6371e3, 30.0, 10.0
MAPPINGS = {
    "polar_stereographic": {
        "latitude_of_projection_origin": 90.0,
        "straight_vertical_longitude_from_pole": -100.0,
        "standard_parallel": 60.0,
    },
    "lambert_conformal_conic": {
        "latitude_of_projection_origin": 40.0,
        "longitude_of_central_meridian": -100.0,
        "standard_parallel": [40.0, 40.0],
    },
    "mercator": {"longitude_of_projection_origin": -100.0, "standard_parallel": 0.0},
    "transverse_mercator": {
        "latitude_of_projection_origin": 0.0,
        "longitude_of_central_meridian": -100.0,
    },
}


def winds(dims, angle, **attrs):
    """The components on a grid whose x is turned anticlockwise from the east by ``angle``."""
    members, attrs = np.array([-1.0, 0, 1])[:, None, None], attrs | {"units": "m s-1"}
    u, v = (
        EAST * np.cos(angle) + NORTH * np.sin(angle),
        NORTH * np.cos(angle) - EAST * np.sin(angle),
    )
    return {
        "u": (("member", *dims), u + members, attrs | {"standard_name": "x_wind"}),
        "v": (("member", *dims), v + members, attrs | {"standard_name": "y_wind"}),
    }


def projected(name):
    """An ensemble with steps of 100 km on a projection, its map factor, and its angle."""
    axes = {"x": 1.5e6 + 1e5 * np.arange(8), "y": -2e6 + 1e5 * np.arange(7)}
    x, y = np.meshgrid(axes["x"] / RADIUS, axes["y"] / RADIUS)
    if name == "polar_stereographic":
        size = 1 + np.sin(np.pi / 3)
        lat, lon = np.pi / 2 - 2 * np.arctan(np.hypot(x, y) / size), np.arctan2(x, -y)
        scale, angle = size / (1 + np.sin(lat)), -lon
    elif name == "lambert_conformal_conic":
        parallel = np.deg2rad(40)
        cone, apex = np.sin(parallel), 1 / np.tan(parallel)
        distance, angle = np.hypot(x, apex - y), -np.arctan2(x, apex - y)
        tangent = np.tan(np.pi / 4 + parallel / 2) * (apex / distance) ** (1 / cone)
        lat, lon = 2 * np.arctan(tangent) - np.pi / 2, -angle / cone
        scale = cone * distance / np.cos(lat)
    elif name == "mercator":
        lat, lon, scale, angle = np.arctan(np.sinh(y)), x, np.cosh(y), 0 * x
    else:
        lat, lon = np.arcsin(np.sin(y) / np.cosh(x)), np.arctan2(np.sinh(x), np.cos(y))
        scale, angle = np.cosh(x), -np.arctan(np.tan(lon) * np.sin(lat))
    coords = {
        n: (n, axes[n], {"standard_name": f"projection_{n}_coordinate", "units": "m"}) for n in "xy"
    }
    coords |= {"lat": (("y", "x"), np.rad2deg(lat)), "lon": (("y", "x"), np.rad2deg(lon) - 100)}
    crs = {"crs": ((), 0, MAPPINGS[name] | {"grid_mapping_name": name})}
    return xr.Dataset(winds("yx", angle, grid_mapping="crs") | crs, coords), scale, angle


def rotated():
    """An ensemble about a pole at 40 N 170 W, and its angle."""
    axes = {"rlat": np.arange(7) * 0.5, "rlon": 6 + np.arange(8) * 0.5}
    lam, phi = np.deg2rad(np.meshgrid(axes["rlon"], axes["rlat"]))
    sin, cos = np.sin(np.deg2rad(40)), np.cos(np.deg2rad(40))
    lat = np.arcsin(sin * np.sin(phi) + cos * np.cos(phi) * np.cos(lam))
    lon = np.arctan2(np.cos(phi) * np.sin(lam), sin * np.cos(phi) * np.cos(lam) - cos * np.sin(phi))
    angle = -np.arctan2(cos * np.sin(lon), np.cos(lat) * sin + np.sin(lat) * cos * np.cos(lon))
    coords = {
        name: (name, axes[name], {"standard_name": f"grid_{key}", "units": "degrees"})
        for name, key in (("rlat", "latitude"), ("rlon", "longitude"))
    }
    coords |= {"lat": (tuple(axes), np.rad2deg(lat)), "lon": (tuple(axes), np.rad2deg(lon) + 10)}
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    return xr.Dataset(winds(axes, angle) | {"pole": ((), 0, pole)}, coords), angle
