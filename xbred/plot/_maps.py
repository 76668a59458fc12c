"""Fields on any grid as rasters, in which each pixel shows the nearest cell.

That needs no corners, and is the same across the date line, a fold or the edge of a cube.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._grid.description import describe
from .._grid.grid import Grid
from .._grid.mappings import EARTH_RADIUS_KM
from .._grid.plane import Plane
from .._grid.ring import Ring
from .._grid.sphere import cartesian, position
from .._grid.surface import FieldSites, broadcast_flat
from .._kernels.arrays import Array
from .._metadata.variables import POSITIONS

_PIXELS = 600  # along the longer side
_FEWEST_POINTS = 12  # Fewer points make no useful map.


def _reach(sites: FieldSites, tree: Any) -> Array:
    """How far each cell extends from its centre. A pixel beyond that is off the grid."""
    if len(sites.sizes) == 1:
        # A mesh has no rows, so its spacing is the distance to the sixth neighbour, as among
        # hexagons. The nearest of the seven points found is the cell itself.
        return 0.7 * tree.query(sites.points, k=7)[0][:, -1]
    points = sites.points.reshape(*sites.sizes.values(), -1)
    squares = np.zeros(points.shape[:-1])
    for axis in (-2, -3):
        steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
        ends = [steps.take([end], axis + 1) for end in (0, -1)]
        before = np.concatenate([ends[0], steps], axis + 1)
        after = np.concatenate([steps, ends[1]], axis + 1)
        squares += np.minimum(before, after) ** 2  # the shorter, since a cut makes one step long
    # A corner lies half a diagonal away. A little more leaves no holes between uneven cells.
    return 0.6 * np.sqrt(squares).ravel()


def _longitude_limits(longitudes: Array) -> tuple[float, float]:
    """The western and eastern edge of a map, which leaves out the widest gap in longitude."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < 20:  # The grid is global, and keeps its own range of longitudes.
        return (-180, 180) if longitudes.min() < -1 else (0, 360)
    west = ordered[(gaps.argmax() + 1) % ordered.size]
    west -= 360 * (west > 180 and longitudes.min() < 0)
    return west, west + 360 - gaps.max()


def _pixels(x_limits: tuple[float, float], y_limits: tuple[float, float]) -> list[Array]:
    """The x and the y of the centres of square pixels that fill these limits."""
    step = max(np.ptp(x_limits), np.ptp(y_limits)) / _PIXELS
    return [np.arange(low + step / 2, high + step / 4, step) for low, high in (x_limits, y_limits)]


def _irregular_sites(grid: Grid) -> FieldSites | None:
    """The sites of a lone field, unless they are unknown, too few, or the axes of a plain map."""
    try:
        sites = grid.surface.field_sites(grid.grid_coords, grid.layout.fields[0], "A map")
    except ValueError:
        return None
    sizes = {dim: size for dim, size in sites.sizes.items() if size > 1}
    if isinstance(grid.surface, Ring) or len(sites.names) < 2 or len(sites.points) < _FEWEST_POINTS:
        return None
    # On a plain map, the two coordinates have no dimension in common.
    dims_of_coordinates = [set(grid.grid_coords.dims(name)) & set(sizes) for name in sites.names]
    return replace(sites, sizes=sizes) if set.intersection(*dims_of_coordinates) else None


def _east_and_north(grid: Grid) -> tuple[Array, Array]:
    """The longitudes and the latitudes of all sites that have both, in degrees."""
    angles = (position(grid.grid_coords, grid.layout.fields[0], key, "A map") for key in POSITIONS)
    _, (north, east) = broadcast_flat(*angles)
    known = np.isfinite(east + north)
    return east[known], north[known]


def _is_section(grid: Grid, sites: FieldSites) -> bool:
    """Whether a list of points runs along a line, and is better drawn as a curve."""
    axes = sites.points.T if isinstance(grid.surface, Plane) else _east_and_north(grid)
    return all((np.diff(axis) >= 0).all() or (np.diff(axis) <= 0).all() for axis in axes)


def _axes_on_sphere(east: Array, north: Array, margin: float) -> list[xr.DataArray]:
    """The longitudes and latitudes of pixels that cover the sites and ``margin`` km more."""
    degrees = float(np.rad2deg(margin / EARTH_RADIUS_KM))
    west, far_east = _longitude_limits(east)
    spare = min(degrees, (360 - far_east + west) / 2)
    x, y = _pixels(
        (west - spare, far_east + spare),
        (max(north.min() - degrees, -90), min(north.max() + degrees, 90)),
    )
    return [
        xr.DataArray(x, attrs={"long_name": "longitude", "units": "degrees_east"}),
        xr.DataArray(y, attrs={"long_name": "latitude", "units": "degrees_north"}),
    ]


def _axes_on_plane(plane: Plane, points: Array, margin: float) -> list[xr.DataArray]:
    """The x and the y of pixels that cover the points and a ``margin`` around them."""
    x_limits, y_limits = zip(points.min(0) - margin, points.max(0) + margin, strict=True)
    units = "km" if any(plane.kilometres.values()) else "1"
    return [
        xr.DataArray(values, attrs={"long_name": axis, "units": units})
        for axis, values in zip("xy", _pixels(x_limits, y_limits), strict=True)
    ]


@dataclass(frozen=True)
class Raster:
    """Pixels at ``x`` and ``y``, and for each the number of its cell along ``dims``, or -1."""

    dims: list[str]
    x: xr.DataArray
    y: xr.DataArray
    cells: Array

    @classmethod
    def of(cls, array: xr.DataArray) -> "Raster | None":
        """The raster of a field on a curvilinear or unstructured grid; None for any other."""
        from scipy.spatial import KDTree

        grid = describe(array.astype(float)).grid
        if (sites := _irregular_sites(grid)) is None:
            return None
        if len(sites.sizes) == 1 and _is_section(grid, sites):
            return None
        tree = KDTree(sites.points)
        reach = _reach(sites, tree)
        margin = 0.5 * float(np.median(reach))
        if isinstance(grid.surface, Plane):
            x, y = _axes_on_plane(grid.surface, sites.points, margin)
            pixels = np.stack(np.meshgrid(x, y), axis=-1)
        else:
            x, y = _axes_on_sphere(*_east_and_north(grid), margin)
            pixels = cartesian(*np.meshgrid(y, x, indexing="ij"))
        distance, cells = tree.query(pixels)
        return cls(list(sites.sizes), x, y, np.where(distance <= reach[cells], cells, -1))

    def image(self, array: xr.DataArray) -> Array:
        """The (y, x) values of a field along ``dims``; NaN off the grid."""
        # The cell -1 picks the NaN that is appended.
        return np.append(array.transpose(*self.dims).values.ravel(), np.nan)[self.cells]
