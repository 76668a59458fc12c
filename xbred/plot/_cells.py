"""Where the cells of a field are, and which of them lies at a given point.

A point belongs to the nearest cell. That needs no corners, and is the same across the date line, a
fold or the edge of a cube.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._grid.description import describe
from .._grid.grid import Grid
from .._grid.mappings import angles_of, find_mapping, unprojected
from .._grid.plane import Plane
from .._grid.ring import Ring
from .._grid.sphere import Sphere, cartesian, position
from .._grid.surface import broadcast_flat
from .._kernels.arrays import Array
from .._metadata.variables import POSITIONS

_FEWEST_POINTS = 12  # Fewer points make no useful map.


def grid_of(array: xr.DataArray) -> Grid:
    """The grid of a lone field, whatever its type."""
    return describe(array.astype(float)).grid


def position_names(grid: Grid) -> tuple[str, ...]:
    """The names of a field's x and y, or its longitude and latitude; empty if it lacks either."""
    with suppress(ValueError):
        names = grid.coordinates(grid.layout.fields[0], "A map").value
        if len(names) == 2 and all(map(grid.grid_coords.dims, names)):
            # A sphere names its latitude first, and a plane its x.
            return names[::-1] if isinstance(grid.surface, Sphere) else names
    return ()


def _mapped_angles(grid: Grid, names: tuple[str, ...]) -> tuple[Array, Array] | None:
    """The latitudes and longitudes of a plane's cells, if a grid mapping gives them."""
    mapping = find_mapping(grid.grid_coords, grid.layout.fields[0])
    if mapping and isinstance(grid.surface, Plane) and (unit := grid.surface.kilometres["x"]):
        _, (x, y) = broadcast_flat(*map(grid.grid_coords.read, names))
        if (points := unprojected(mapping.value, x, y, unit)) is not None:
            return angles_of(points)
    return None


@dataclass(frozen=True)
class Cells:
    """The centres of a field's cells, in C order of the dimensions ``sizes``.

    On the Earth, ``x`` and ``y`` are longitude and latitude in degrees. On a plane they are in
    ``units``. They are NaN where a file gives land no position.
    """

    sizes: dict[str, int]
    x: Array
    y: Array
    on_earth: bool = True
    units: str = "1"

    @classmethod
    def irregular(cls, grid: Grid) -> "Cells | None":
        """The cells of a curvilinear or unstructured field; None for any other."""
        names, field = position_names(grid), grid.layout.fields[0]
        if not names or isinstance(grid.surface, Ring):
            return None
        # On a plain map, the two coordinates have no dimension in common.
        shared = set.intersection(*(set(grid.grid_coords.dims(name)) for name in names))
        if all(field.sizes.get(dim, 1) == 1 for dim in shared):
            return None
        if isinstance(grid.surface, Plane):
            sites = grid.surface.field_sites(grid.grid_coords, field, "A map")
            units = "km" if any(grid.surface.kilometres.values()) else "1"
            x, y = sites.points.T
            cells = cls(_without_ones(sites.sizes), x, y, False, units)
        else:
            cells = cls.on_globe(grid, None)
        return None if cells.x.size < _FEWEST_POINTS or cells._is_section() else cells

    @classmethod
    def on_globe(cls, grid: Grid, transform: Any) -> "Cells":
        """The cells of any field, at their longitudes and latitudes.

        ``transform`` is the cartopy system of the field's x and y, if the user has named one. It is
        needed only if the data do not say where they are.
        """
        field, grid_coords = grid.layout.fields[0], grid.grid_coords
        names = position_names(grid)
        # Rotated axes without their pole have no true positions, but the user may know them.
        if (
            names
            and isinstance(grid.surface, Sphere)
            and not (grid.surface.is_adrift and transform)
        ):
            angles = (position(grid_coords, field, key, "A map") for key in POSITIONS)
            sizes, (north, east) = broadcast_flat(*angles)
            return cls(_without_ones(sizes), east.astype(float), north.astype(float))
        if names:
            sizes, (x, y) = broadcast_flat(*map(grid_coords.read, names))
            if transform is not None:
                east, north, _ = transform.as_geodetic().transform_points(transform, x, y).T
                return cls(_without_ones(sizes), east, north)
            if mapped := _mapped_angles(grid, names):
                return cls(_without_ones(sizes), mapped[1], mapped[0])
        raise ValueError(
            f"On cartopy axes, {field.name!r} needs latitudes and longitudes that vary, or x and y "
            "with a grid mapping or with transform=. Supply them, or draw on plain Axes."
        )

    def embed(self, x: Array, y: Array) -> Array:
        """Cartesian points for positions like those of the cells."""
        return cartesian(y, x) if self.on_earth else np.stack([x, y], axis=-1)

    @cached_property
    def points(self) -> Array:
        """The Cartesian points of the cells, with the shape (cell, axis)."""
        return self.embed(self.x, self.y)

    @cached_property
    def placed(self) -> Array:
        """The numbers of the cells that have a position."""
        return np.flatnonzero(np.isfinite(self.x + self.y))

    def _is_section(self) -> bool:
        """Whether a list of points runs along a line, and is better drawn as a curve."""
        if len(self.sizes) > 1:
            return False
        points = self.points[self.placed]
        length = np.linalg.norm(np.diff(points, axis=0), axis=-1).sum()
        # A full circle of latitude is 2.2 times as long as the diagonal of the box around it.
        return bool(length <= 2.5 * np.linalg.norm(np.ptp(points, axis=0)))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[self.placed])

    @cached_property
    def reach(self) -> Array:
        """How far each cell extends from its centre. A point beyond that is off the grid."""
        if len(self.sizes) == 1:
            # A mesh has no rows, so its spacing is the distance to the sixth neighbour, as among
            # hexagons. The nearest of the seven points found is the cell itself.
            distances = self._tree.query(np.nan_to_num(self.points), k=min(7, self.placed.size))[0]
            return 0.7 * distances[:, -1]
        points = self.points.reshape(*self.sizes.values(), -1)
        squares = np.zeros(points.shape[:-1])
        for axis in (-2, -3):
            steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
            ends = [steps.take([end], axis + 1) for end in (0, -1)]
            before = np.concatenate([ends[0], steps], axis + 1)
            after = np.concatenate([steps, ends[1]], axis + 1)
            squares += np.fmin(before, after) ** 2  # the shorter, since a cut makes one step long
        # A corner lies half a diagonal away. A little more leaves no holes between uneven cells.
        return 0.6 * np.sqrt(np.nan_to_num(squares)).ravel()

    @cached_property
    def _outside(self) -> Any:
        """A tree of the points one step beyond the open edges of a grid with rows, or None.

        What is nearer to one of them than to a cell is off the grid, which makes its edge straight.
        """
        from scipy.spatial import KDTree

        if len(self.sizes) == 1:
            return None
        points, beyond = self.points.reshape(*self.sizes.values(), -1), []
        for axis in (-2, -3):
            for last, inner in ((0, 1), (-1, -2)):
                edge = points.take(last, axis).reshape(-1, points.shape[-1])
                step = edge - points.take(inner, axis).reshape(edge.shape)
                known = np.isfinite(step).all(axis=-1)
                edge, step = edge[known], step[known]
                # Where the grid goes on, as across a seam, a cell lies about one step beyond.
                is_open = self._tree.query(edge + step)[0] > 0.8 * np.linalg.norm(step, axis=-1)
                beyond.append((edge + step)[is_open])
        return KDTree(np.concatenate(beyond)) if sum(map(len, beyond)) else None

    def at(self, x: Array, y: Array) -> Array:
        """The number of the cell at each position, or -1 off the grid."""
        numbers, known = np.full(x.shape, -1), np.isfinite(x) & np.isfinite(y)
        points, farthest = self.embed(x[known], y[known]), self.reach[self.placed].max()
        distance, nearest = self._tree.query(points, distance_upper_bound=farthest)
        cells = self.placed[np.minimum(nearest, self.placed.size - 1)]
        inside = distance <= self.reach[cells]
        if self._outside is not None:
            outside = self._outside.query(points[inside], distance_upper_bound=farthest)[0]
            inside[inside] = distance[inside] <= outside
        numbers[known] = np.where(inside, cells, -1)
        return numbers


def _without_ones(sizes: dict[str, int]) -> dict[str, int]:
    return {dim: size for dim, size in sizes.items() if size > 1}
