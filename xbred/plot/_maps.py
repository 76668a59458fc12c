"""Shade and contour a field of two dimensions, on plain or cartopy axes.

A field whose dimensions are the axes is drawn as `Rectangles`. Any other, and every field on
cartopy axes, is drawn as a `Raster`, whose pixels lie in the coordinates of the axes. So cartopy
only converts points, and never has to cut a cell at the edge of a map.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from .._grid.grid import Grid
from .._grid.mappings import EARTH_RADIUS_KM
from .._grid.sphere import Sphere, is_rotated
from .._kernels.arrays import Array
from ._cells import Cells, grid_of, position_names
from ._labels import axis_values, coordinate_along, grows_downwards, is_vertical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits: TypeAlias = tuple[float, float]

# The number of pixels along the longer side lies between these, as the grid's size demands.
_FEWEST_PIXELS, _MOST_PIXELS = 600, 1500
_EARTH = "longitudes and latitudes"


def _plane_in(units: str) -> str:
    return f"a plane with the units {units!r}"


def projection_of(ax: Axes) -> Any:
    """The projection of cartopy axes, or None for plain ones. This does not import cartopy."""
    return getattr(ax, "projection", None)


def _longitude_limits(longitudes: Array) -> Limits:
    """The western and eastern edge of a map, which leaves out the widest gap in longitude."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < 20:  # The grid is global, and keeps its own range of longitudes.
        return (-180, 180) if longitudes.min() < -1 else (0, 360)
    west = ordered[(gaps.argmax() + 1) % ordered.size]
    west -= 360 * (west > 180 and longitudes.min() < 0)
    return west, west + 360 - gaps.max()


def _around(longitudes: Array, middle: float) -> Array:
    """The same longitudes, each within half a turn of ``middle``."""
    return longitudes - 360 * np.floor((longitudes - middle + 180) / 360)


def _stretch(latitudes: Array) -> float:
    """How much longer a degree of latitude is than one of longitude, in the middle of a map."""
    middle = (np.nanmin(latitudes) + np.nanmax(latitudes)) / 2
    return 1.0 if np.ptp(latitudes) > 80 else float(1 / np.cos(np.deg2rad(min(abs(middle), 70))))


class Rectangles:
    """A field whose two dimensions are the axes: a plain map, a section or a Hovmoeller diagram.

    Attributes
    ----------
    dims : The dimensions along y and x.
    labels : Those of the x and the y axis.
    space : What the axes measure. Only charts that agree in this can lie on top of each other.
    stretch : The ratio of the scales of y and x that keeps shapes, if this is a map.
    """

    def __init__(
        self, x: xr.DataArray, y: xr.DataArray, stretch: float | None = None, turns: bool = False
    ) -> None:
        self.dims, self.stretch = [y.dims[0], x.dims[0]], stretch
        self._turns, self._is_down = turns, grows_downwards(y)
        self._order = {axis.dims[0]: np.argsort(axis.values, kind="stable") for axis in (x, y)}
        (self._x, x_label), (self._y, y_label) = (
            axis_values(axis[self._order[axis.dims[0]]]) for axis in (x, y)
        )
        self.labels = x_label, y_label
        if turns:
            is_true = not is_rotated(str(x.name), x.variable, "longitude")
            self.space = _EARTH if is_true else "rotated axes"
        elif stretch:
            self.space = _plane_in(x.attrs.get("units", "1"))
        else:
            self.space = f"the axes {x.name!r} and {y.name!r}"

    @classmethod
    def of(cls, array: xr.DataArray, dims: Sequence[Hashable], grid: Grid) -> Rectangles:
        """Put east or x to the right and levels upright. Failing that, the last dimension is x."""
        names = position_names(grid)
        if names and {array[name].dims for name in names} == {(dim,) for dim in dims}:
            x, y = (array[name] for name in names)
            if not isinstance(grid.surface, Sphere):
                return cls(_in_kilometres(x), _in_kilometres(y), 1.0)
            # A region that lies across the end of its longitudes has a wide gap among them.
            steps = np.diff(np.sort(x.values))
            if steps.max() > 1.5 * max(360 - steps.sum(), np.median(steps)):
                east = _around(x.values, float(np.mean(_longitude_limits(x.values))))
                x = xr.DataArray(east, dims=x.dims, name=x.name, attrs=x.attrs)
            return cls(x, y, _stretch(y.values), turns=True)
        y, x = (coordinate_along(array, dim) for dim in dims)
        return cls(y, x) if is_vertical(x) and not is_vertical(y) else cls(x, y)

    def _values(self, array: xr.DataArray) -> Array:
        return array.variable.isel(self._order).transpose(*self.dims).values

    def frame(self, ax: Axes) -> None:
        """Make the axes show the field, and turn pressure and depth downwards."""
        ax.update_datalim([(min(self._x), min(self._y)), (max(self._x), max(self._y))])
        ax.margins(0)
        if self._is_down:
            ax.yaxis.set_inverted(True)

    def shade(self, ax: Axes, array: xr.DataArray, **options: Any) -> Any:
        """Colour each cell."""
        mesh = ax.pcolormesh(self._x, self._y, self._values(array), **options)
        if self._is_down:
            ax.yaxis.set_inverted(True)
        return mesh

    def contour(self, ax: Axes, array: xr.DataArray, levels: Any, **options: Any) -> Any:
        """Draw contour lines, at the longitudes that the axes already show."""
        x, values = self._x, self._values(array)
        west, east = sorted(ax.get_xlim())
        if self._turns and (x[0] < west - 1e-6 or x[-1] > east + 1e-6):
            x, order = np.unique(_around(x, (west + east) / 2), return_index=True)
            values = values[:, order]
        # Unlike pcolormesh, contour does not turn dates into the numbers of the axes.
        x, y = ax.xaxis.convert_units(x), ax.yaxis.convert_units(self._y)
        return ax.contour(x, y, values, levels, **options)


def _in_kilometres(axis: xr.DataArray) -> xr.DataArray:
    """Turn the metres of a model's wide domain into kilometres. Labels are left as they are."""
    if axis.name in axis.dims or axis.attrs.get("units") != "m" or np.ptp(axis.values) < 1e4:
        return axis
    return axis.copy(data=axis.values / 1000).assign_attrs(units="km")


class Raster:
    """A field on any grid as pixels, each of which shows the cell at its centre.

    It has the attributes of `Rectangles`, and serves all Axes with the projection and extent of
    ``ax``.
    """

    def __init__(self, cells: Cells, ax: Axes) -> None:
        self._cells, self._projection = cells, projection_of(ax)
        self.dims, self.stretch = list(cells.sizes), 1.0
        self.space = _EARTH if cells.on_earth else _plane_in(cells.units)
        # A map whose extent the user has set gets all its pixels there.
        is_fixed = self._projection is not None and not ax.get_autoscale_on()
        self._extent = (ax.get_xlim(), ax.get_ylim()) if is_fixed else None
        if self._projection is not None:
            self.labels = "", ""
        elif cells.on_earth:
            self.labels = "longitude [degrees_east]", "latitude [degrees_north]"
            self.stretch = _stretch(cells.y[cells.placed])
        else:
            units = "" if cells.units == "1" else f" [{cells.units}]"
            self.labels = f"x{units}", f"y{units}"

    def _to_cells(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Turn coordinates of the axes into those of the cells."""
        if self._projection is None:
            return x, y
        angles = self._projection.as_geodetic().transform_points(self._projection, x, y)
        angles[~np.isfinite(angles)] = np.nan
        return angles[..., 0], angles[..., 1]

    def _centres(self, middle: float) -> tuple[Array, Array]:
        """The cells in the coordinates of the axes, with plain longitudes around ``middle``."""
        cells = self._cells
        if self._projection is None:
            return _around(cells.x, middle) if cells.on_earth else cells.x, cells.y
        points = self._projection.transform_points(self._projection.as_geodetic(), cells.x, cells.y)
        # Some projections send the far side of the Earth towards infinity.
        points[~(np.abs(points) < 10 * np.ptp(self._projection.x_limits))] = np.nan
        return points[:, 0], points[:, 1]

    def _plain_limits(self) -> tuple[Limits, Limits]:
        cells = self._cells
        x, y = cells.x[cells.placed], cells.y[cells.placed]
        margin = float(np.median(cells.reach[cells.placed]))
        if not cells.on_earth:
            return (x.min() - margin, x.max() + margin), (y.min() - margin, y.max() + margin)
        margin = float(np.rad2deg(margin / EARTH_RADIUS_KM))
        west, east = _longitude_limits(x)
        spare = min(margin * self.stretch, (360 - east + west) / 2)
        return (west - spare, east + spare), (max(y.min() - margin, -90), min(y.max() + margin, 90))

    def _projected_limits(self) -> tuple[Limits, Limits]:
        whole = self._projection.x_limits, self._projection.y_limits
        centres = np.stack(self._centres(0))
        centres = centres[:, np.isfinite(centres).all(axis=0)]
        if not centres.size:  # The field is on the far side of the globe.
            return whole
        # The margin is about two cells wide. Pixels that it adds in vain are cropped later.
        margin = np.ptp(centres, axis=1).max() * (0.02 + 2 / np.sqrt(centres.shape[1]))
        x_limits, y_limits = (
            (max(values.min() - margin, low), min(values.max() + margin, high))
            for values, (low, high) in zip(centres, whole, strict=True)
        )
        is_in_view = x_limits[0] < x_limits[1] and y_limits[0] < y_limits[1]
        return (x_limits, y_limits) if is_in_view else whole

    @cached_property
    def _pixels(self) -> tuple[Array, Array, Array]:
        """The edges of the pixels along x and y, and the number of the cell that each shows."""
        is_plain = self._projection is None
        limits = self._extent or (self._plain_limits() if is_plain else self._projected_limits())
        count = np.clip(1.5 * np.sqrt(self._cells.x.size), _FEWEST_PIXELS, _MOST_PIXELS)
        step = np.ptp(limits, axis=1).max() / count
        x, y = (np.linspace(*ends, max(round(np.ptp(ends) / step), 1) + 1) for ends in limits)
        centres = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
        cells = self._cells.at(*self._to_cells(*centres))
        rows, columns = (np.flatnonzero((cells >= 0).any(axis=axis)) for axis in (1, 0))
        if not rows.size:
            return x, y, cells
        left, right, low, high = columns[0], columns[-1] + 1, rows[0], rows[-1] + 1
        return x[left : right + 1], y[low : high + 1], cells[low:high, left:right]

    def _values(self, array: xr.DataArray) -> Array:
        return array.transpose(*self.dims).values.ravel()

    def frame(self, ax: Axes) -> None:
        """Make the axes show the field, unless the user has set their extent."""
        x, y, _ = self._pixels
        if self._projection is None:
            ax.update_datalim([(x[0], y[0]), (x[-1], y[-1])])
            ax.margins(0)
        elif ax.get_autoscale_on():
            ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))

    def shade(self, ax: Axes, array: xr.DataArray, **options: Any) -> Any:
        """Colour each pixel."""
        from matplotlib.axes import Axes

        x, y, cells = self._pixels
        # The cell -1 picks the NaN that is appended. Matplotlib's own method spares cartopy a
        # search for pixels that cross the edge of the map, of which there are none.
        mesh = Axes.pcolormesh(ax, x, y, np.append(self._values(array), np.nan)[cells], **options)
        self.frame(ax)
        return mesh

    def _triangles(self, middle: float) -> tuple[Array, Any, Array] | None:
        """The cells in view, their triangulation, and which triangles span a gap or a cut."""
        from matplotlib.tri import Triangulation

        x, y = self._centres(middle)
        if (seen := np.flatnonzero(np.isfinite(x + y))).size < 3:
            return None
        mesh = Triangulation(x[seen], y[seen])
        first, second = seen[mesh.triangles], seen[np.roll(mesh.triangles, 1, axis=1)]
        # Between true neighbours, the middle of the side as it is drawn lies close to both ends.
        halfway = self._to_cells((x[first] + x[second]) / 2, (y[first] + y[second]) / 2)
        distance = np.linalg.norm(self._cells.embed(*halfway) - self._cells.points[first], axis=-1)
        reach = np.maximum(self._cells.reach[first], self._cells.reach[second])
        return seen, mesh, ~(distance <= 1.5 * reach).all(axis=1)

    def contour(self, ax: Axes, array: xr.DataArray, levels: Any, **options: Any) -> Any:
        """Draw contour lines through the triangles between the centres of the cells."""
        from matplotlib.axes import Axes

        middle = float(np.mean(ax.get_xlim())) if self._projection is None else 0.0
        if middle not in self._meshes:
            self._meshes[middle] = self._triangles(middle)
        if (triangles := self._meshes[middle]) is None:
            return None
        seen, mesh, is_false = triangles
        values = self._values(array)[seen]
        mesh.set_mask(is_false | ~np.isfinite(values)[mesh.triangles].all(axis=1))
        if mesh.mask.all():
            return None
        return Axes.tricontour(ax, mesh, np.nan_to_num(values), levels=levels, **options)

    @cached_property
    def _meshes(self) -> dict[float, tuple[Array, Any, Array] | None]:
        """The results of `_triangles`, which the members of an ensemble share."""
        return {}


Chart: TypeAlias = Rectangles | Raster


class Charts:
    """The chart for each panel of a field. Panels with the same grid and view share one."""

    def __init__(self, dims: Sequence[Hashable], transform: Any = None) -> None:
        self._dims, self._transform = dims, transform
        self._made: list[tuple[Any, list[xr.Variable], Chart]] = []

    def of(self, array: xr.DataArray, ax: Axes) -> Chart:
        """The chart of one panel's field."""
        grid, projection = grid_of(array), projection_of(ax)
        # A moving nest has other positions in each panel.
        positions = [array[name].variable for name in position_names(grid)]
        view = None if projection is None else (projection, ax.get_xlim(), ax.get_ylim())
        for known_view, known_positions, chart in self._made:
            if known_view == view and all(map(xr.Variable.equals, positions, known_positions)):
                return chart
        if projection is not None:
            chart = Raster(Cells.on_globe(grid, self._transform), ax)
        elif self._transform is not None:
            raise ValueError(
                "transform= needs cartopy axes. Pass them as ax=, or pass "
                "subplot_kws={'projection': ...}."
            )
        elif cells := Cells.irregular(grid):
            chart = Raster(cells, ax)
        else:
            chart = Rectangles.of(array, self._dims, grid)
        self._made.append((view, positions, chart))
        return chart
