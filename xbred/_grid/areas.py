"""The area of each cell: as the data state it, or as their geometry implies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.evidence import Fact
from .._common.messages import OR_PASS_WEIGHTS, READ_GRID_FILE
from .._kernels.arrays import Array
from .._metadata.variables import Position, position_evidence
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .plane import Plane
from .sphere import (
    EARTH_RADIUS_KM,
    cartesian,
    find_position,
    in_degrees,
    position,
    require_position,
)

_EVEN = 0.02  # Gaussian latitudes stay within this of even spacing


@dataclass(frozen=True)
class Area:
    """Cell areas, as ``weights`` times a ``unit`` in square metres.

    Areas that are worked out on the sphere get weights of the size of the latitude's cosine. The
    weights of stated ones are as stated.
    """

    weights: xr.Variable
    unit: float = 1.0


def named_measure(field: Field, measure: str) -> str | None:
    """The name that a field's ``cell_measures`` gives for its area or its volume."""
    text = str(field.attrs.get("cell_measures", field.encoding.get("cell_measures", "")))
    words = text.replace(":", " ").split()
    return dict(zip(words[::2], words[1::2], strict=False)).get(measure)


def cell_measure(grid_coords: GridCoordinates, field: Field, measure: str) -> str | None:
    """The variable that a field's ``cell_measures`` names, if the data hold it."""
    name = named_measure(field, measure)
    # `GridCoordinates.on` would go through all variables, and a restart file has hundreds.
    is_held = name in grid_coords.variables and set(grid_coords.dims(str(name))) <= set(field.sizes)
    return name if is_held else None


def stated_area(grid_coords: GridCoordinates, field: Field) -> Fact[Area] | None:
    """The areas that the data hold for a field, if any."""
    if name := cell_measure(grid_coords, field, "area"):
        return Fact(Area(grid_coords.read(name).fillna(0)), f"{name!r}, by cell_measures")
    found = {
        name: len(grid_coords.dims(name))
        for name, variable in grid_coords.on(field).items()
        if variable.attrs.get("standard_name") == "cell_area"
    }
    if not found:
        return None
    name = max(found, key=lambda name: found[name])
    return Fact(
        Area(grid_coords.read(name).fillna(0)), f"{grid_coords.cite(name)}, by its standard_name"
    )


def _even_step(steps: Array) -> float | None:
    """The step of an evenly spaced axis, from which stretches may have been cut out."""
    step, wide = steps.min(), steps > steps.min() * (1 + _EVEN)
    gaps = steps[wide] / step
    alone = not (wide[1:] & wide[:-1]).any() and 2 * wide.sum() <= wide.size
    return float(step) if alone and np.allclose(gaps, np.rint(gaps), rtol=_EVEN) else None


def _edges(centres: Array, period: float = 0) -> tuple[Array, Array, bool]:
    """The lower and upper edge of each cell along an axis, and whether all are equally wide."""
    if period:  # start after the widest gap, wherever the labels wrap
        ordered = np.sort(centres % period)
        start = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - period))]
        centres = (centres % period - start) % period + start
    ordered, place = np.unique(centres, return_inverse=True)
    steps = np.diff(ordered) if ordered.size > 1 else np.ones(1)
    if step := _even_step(steps):
        return centres - step / 2, centres + step / 2, True
    ends = [steps[0], steps[-1]]
    if period and (closing := period - float(np.ptp(ordered))) < 2 * max(ends):
        ends = [closing, closing]
    below, above = np.append(ends[0], steps) / 2, np.append(steps, ends[1]) / 2
    return centres - below[place], centres + above[place], False


def _stated_edges(bounds: xr.Variable, dim: str, period: float = 0) -> tuple[Array, Array, bool]:
    ends = bounds.transpose(dim, ...).values
    low, high = ends.min(axis=1), ends.max(axis=1)
    if period and low.size > 1:  # a cell across the date line
        across = high - low > period / 2
        low, high = np.where(across, high, low), np.where(across, low + period, high)
    inner = np.sort(high - low)[2:] if low.size > 3 else high - low  # polar cells may be halves
    return low, high, bool(np.ptp(inner) <= _EVEN * inner.max())


def _band(south: Array, north: Array) -> Array:
    return np.diff(np.sin(np.deg2rad(np.clip([south, north], -90, 90))), axis=0)[0]


def _cosine(latitude: xr.Variable) -> xr.Variable:
    return latitude.copy(data=np.maximum(np.cos(np.deg2rad(latitude.values)), 0))


def _like_cosine(steradians: xr.Variable, latitude: xr.Variable) -> Area:
    steradians = steradians.fillna(0)
    unit = float(steradians.mean() / _cosine(latitude).mean()) or 1.0
    return Area(steradians / unit, unit * (1e3 * EARTH_RADIUS_KM) ** 2)


def _rectilinear(
    latitude: xr.Variable,
    longitude: xr.Variable,
    bounds: Sequence[xr.Variable | None] = (None, None),
) -> Fact[Area]:
    """Areas between parallels and meridians. Either axis may be a single value."""
    (south, north, even_rows), (west, east, even_columns) = (
        _stated_edges(edges, str(axis.dims[0]), period)
        if edges is not None and axis.ndim
        else _edges(np.atleast_1d(axis.values), period)
        for axis, edges, period in zip((latitude, longitude), bounds, (0, 360), strict=True)
    )
    bands = xr.Variable(latitude.dims, _band(south, north).reshape(latitude.shape))
    widths = xr.Variable(longitude.dims, np.deg2rad(east - west).reshape(longitude.shape))
    area = _like_cosine(bands * widths, latitude)
    if even_rows and even_columns:
        return Fact(Area(_cosine(latitude), area.unit), "the cosine, on an evenly spaced grid")
    stated = any(edges is not None for edges in bounds)
    return Fact(area, f"the {'bounds' if stated else 'spacing'} of an unevenly spaced grid")


def polygon_areas(latitudes: Array, longitudes: Array) -> Array:
    """The solid angle within the vertices along the last axis (Van Oosterom and Strackee)."""
    vertices = cartesian(latitudes, longitudes) / EARTH_RADIUS_KM
    a, b, c = vertices[..., :1, :], vertices[..., 1:-1, :], vertices[..., 2:, :]
    volume = (a * np.cross(b, c)).sum(-1)
    angles = 2 * np.arctan2(volume, 1 + (a * b).sum(-1) + (b * c).sum(-1) + (c * a).sum(-1))
    return np.abs(np.nansum(angles, axis=-1))  # cells with fewer vertices are padded with NaN


def _corners_of(grid_coords: GridCoordinates, name: str, key: Position) -> str | None:
    """A position that has one more value than ``name`` in each of two dimensions."""
    shape = np.array([grid_coords.variables[name].sizes[dim] for dim in grid_coords.dims(name)])
    for other, variable in grid_coords.variables.items():
        theirs = [variable.sizes[dim] for dim in grid_coords.dims(other)]
        fits = len(theirs) == len(shape) > 1 and theirs == [*shape[:-2], *(shape[-2:] + 1)]
        if fits and position_evidence(other, variable, key):
            return other
    return None


def vertices_of(
    grid_coords: GridCoordinates, field: Field, name: str, key: Position
) -> Fact[Array] | None:
    """The vertices in degrees of the cells around the position ``name``, along a last axis."""
    if bounds := grid_coords.linked(name, "bounds"):
        vertices = in_degrees(grid_coords, field, name, bounds).transpose(
            *grid_coords.dims(name), ...
        )
        return Fact(vertices.values, f"the bounds {bounds!r}") if vertices.shape[-1] > 2 else None
    if other := _corners_of(grid_coords, name, key):
        c = in_degrees(grid_coords, field, name, other).values
        around = [c[..., :-1, :-1], c[..., :-1, 1:], c[..., 1:, 1:], c[..., 1:, :-1]]
        return Fact(np.stack(around, axis=-1), f"the corners {other!r}")
    return None


def _as_axis(angles: xr.Variable) -> xr.Variable:
    """A position without the dimensions along which it is merely repeated."""
    for dim in angles.dims:
        first = angles.isel({dim: 0})
        if (abs(angles - first) < 1e-4).all():
            angles = first
    return angles


def _rotated(grid_coords: GridCoordinates, field: Field) -> Fact[Area] | None:
    axes = {
        variable.attrs.get("standard_name"): name
        for name, variable in grid_coords.on(field).items()
        if len(grid_coords.dims(name)) == 1
    }
    if not {"grid_latitude", "grid_longitude"} <= set(axes):
        return None
    latitude, longitude = axes["grid_latitude"], axes["grid_longitude"]
    if grid_coords.dims(latitude) == grid_coords.dims(longitude):
        return None
    area = _rectilinear(grid_coords.read(latitude), grid_coords.read(longitude))
    return Fact(area.value, f"{area.evidence} of the rotated {latitude!r}")


def _from_rows(latitude: xr.Variable, longitude: xr.Variable) -> Fact[Area] | None:
    """Areas of a list of points that lie evenly along parallels, as on a reduced grid."""
    rows, row = np.unique(latitude.values.round(5), return_inverse=True)
    if latitude.size < 4 * rows.size or rows.size < 2 or np.isnan(rows).any():
        return None
    steps, order = np.full(rows.size, np.nan), np.argsort(row, kind="stable")
    for number, points in enumerate(np.split(order, np.cumsum(np.bincount(row))[:-1])):
        gaps = np.diff(np.unique(longitude.values[points].round(5) % 360))
        if gaps.size:
            steps[number] = gaps.min()
            if not np.allclose(gaps / gaps.min(), np.rint(gaps / gaps.min()), rtol=1e-3):
                return None
    if np.nanmax(steps) - np.nanmin(steps) < 1e-4 or np.isnan(steps).any():
        steps[:] = np.nanmin(steps)  # a regular grid, perhaps without its land
    south, north, even = _edges(rows)
    area = _like_cosine(
        latitude.copy(data=(_band(south, north) * np.deg2rad(steps))[row]), latitude
    )
    if even and not np.ptp(steps):
        return Fact(Area(_cosine(latitude), area.unit), "the cosine, on points of a regular grid")
    return Fact(area, "the spacing of the points along each parallel")


def area_on_sphere(grid_coords: GridCoordinates, field: Field, purpose: str) -> Fact[Area]:
    """The areas that latitudes and longitudes imply."""
    if rotated := _rotated(grid_coords, field):
        return rotated
    latitude = position(grid_coords, field, "latitude", purpose)
    north = require_position(grid_coords, field, "latitude", purpose).value
    east = find_position(grid_coords, field, "longitude")
    longitude = position(grid_coords, field, "longitude", purpose) if east else xr.Variable((), 0.0)
    if east and latitude.ndim and latitude.dims == longitude.dims:
        latitudes = vertices_of(grid_coords, field, north, "latitude")
        longitudes = vertices_of(grid_coords, field, east.value, "longitude")
        if latitudes and longitudes:
            steradians = latitude.copy(data=polygon_areas(latitudes.value, longitudes.value))
            return Fact(_like_cosine(steradians, latitude), latitudes.evidence)
    if max(latitude.ndim, longitude.ndim) <= 1 and not set(latitude.dims) & set(longitude.dims):
        bounds = [
            in_degrees(grid_coords, field, name, edges)
            if name and (edges := grid_coords.linked(name, "bounds"))
            else None
            for name in (north, east.value if east else None)
        ]
        return _rectilinear(latitude, longitude, bounds)
    rows, columns = _as_axis(latitude), _as_axis(longitude)
    if max(rows.ndim, columns.ndim) <= 1 and not set(rows.dims) & set(columns.dims):
        return _rectilinear(rows, columns)
    if latitude.ndim == longitude.ndim == 1 and (listed := _from_rows(latitude, longitude)):
        return listed
    raise ValueError(
        f"{purpose} needs the cell areas of {field.name!r}. Its grid is not regular, so the cosine "
        f"of {north!r} is not the area. Add a coordinate with the standard_name 'cell_area' or the "
        "bounds of the positions"
        + OR_PASS_WEIGHTS
        + "; for a model's file, "
        + READ_GRID_FILE
        + "."
    )


def area_on_plane(
    plane: Plane, grid_coords: GridCoordinates, field: Field, purpose: str
) -> Fact[Area]:
    """The areas that the spacing of x and y implies."""
    names, weights = plane.coordinates(grid_coords, field, purpose).value, xr.Variable((), 1.0)
    for (axis, period), name in zip(plane.periods.items(), names, strict=False):
        centres = (
            _as_axis(grid_coords.read(name))
            if len(grid_coords.dims(name)) > 1
            else grid_coords.read(name)
        )
        if centres.ndim > 1 or set(centres.dims) & set(weights.dims):
            raise ValueError(
                f"{purpose} needs the cell areas of {field.name!r}, whose {listing(names)} are no "
                "axes. Add a coordinate with the standard_name 'cell_area'" + OR_PASS_WEIGHTS + "."
            )
        factor = plane.factor(grid_coords, name, axis)
        if (bounds := grid_coords.linked(name, "bounds")) and len(grid_coords.dims(name)) == 1:
            low, high, _ = _stated_edges(
                grid_coords.read(bounds) * factor, grid_coords.dims(name)[0]
            )
        else:
            low, high, _ = _edges(np.atleast_1d(centres.values) * factor, period)
        weights = weights * xr.Variable(centres.dims, (high - low).reshape(centres.shape))
    unit = 1e6 if any(plane.kilometres.values()) else 1.0
    return Fact(Area(weights, unit), f"the spacing of {listing(names)}")
