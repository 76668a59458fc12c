"""The area of each cell: as the data state it, or as their geometry implies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.evidence import Fact
from .._common.messages import OR_PASS_WEIGHTS, READ_GRID_FILE
from .._kernels.arrays import Array
from .._metadata.variables import Position, position_evidence
from .._state.layout import Field
from .grid_coordinates import GridCoordinates
from .mappings import EARTH_RADIUS_KM, EQUAL_AREA, find_mapping
from .plane import Plane
from .sphere import (
    cartesian,
    find_position,
    in_degrees,
    position,
    require_position,
    rotated_angles,
    rotated_axes,
)
from .tangents import Tangents, from_mapping, from_positions, is_projected

# Steps that differ by less than this fraction count as even. Those of Gaussian latitudes do.
_EVEN_TOLERANCE = 0.02


@dataclass(frozen=True)
class Area:
    """Cell areas, as ``weights`` times a ``unit`` in square metres.

    Areas that are worked out on the sphere are scaled to the size of the cosine of latitude, so
    that they weigh like the cosine on a regular grid. Areas that the data state are not scaled.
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
    ranks = {
        name: len(grid_coords.dims(name))
        for name, variable in grid_coords.on(field).items()
        if variable.attrs.get("standard_name") == "cell_area"
    }
    if not ranks:
        return None
    # Of several areas that fit the field, the one with the most dimensions is taken.
    name = max(ranks, key=lambda name: ranks[name])
    return Fact(
        Area(grid_coords.read(name).fillna(0)), f"{grid_coords.cite(name)}, by its standard_name"
    )


def _even_step(steps: Array) -> float | None:
    """The step of an evenly spaced axis, or None if the axis is uneven.

    Stretches may have been cut out of an even axis. They leave wide steps that are multiples of the
    smallest, never follow one another, and are at most half of all steps.
    """
    step, is_wide = steps.min(), steps > steps.min() * (1 + _EVEN_TOLERANCE)
    gaps = steps[is_wide] / step
    are_isolated = not (is_wide[1:] & is_wide[:-1]).any() and 2 * is_wide.sum() <= is_wide.size
    return (
        float(step)
        if are_isolated and np.allclose(gaps, np.rint(gaps), rtol=_EVEN_TOLERANCE)
        else None
    )


def _edges(centres: Array, period: float = 0) -> tuple[Array, Array, bool]:
    """The lower and upper edge of each cell along an axis, and whether all are equally wide.

    The edges lie midway between the centres, which may come in any order. A ``period`` of 0 means
    that the axis does not wrap round.
    """
    # The labels are unwrapped to start after the widest gap, which is the outside of a region.
    if period:
        ordered = np.sort(centres % period)
        start = ordered[np.argmax(np.diff(ordered, prepend=ordered[-1] - period))]
        centres = (centres % period - start) % period + start
    ordered, rank = np.unique(centres, return_inverse=True)
    steps = np.diff(ordered) if ordered.size > 1 else np.ones(1)
    if step := _even_step(steps):
        return centres - step / 2, centres + step / 2, True
    end_steps = [steps[0], steps[-1]]
    # If the gap from the last centre round to the first is about one step, the axis is closed.
    if period and (closing := period - float(np.ptp(ordered))) < 2 * max(end_steps):
        end_steps = [closing, closing]
    below, above = np.append(end_steps[0], steps) / 2, np.append(steps, end_steps[1]) / 2
    return centres - below[rank], centres + above[rank], False


def _stated_edges(bounds: xr.Variable, dim: str, period: float = 0) -> tuple[Array, Array, bool]:
    """What `_edges` returns, but read from a variable of CF ``bounds``."""
    ends = bounds.transpose(dim, ...).values
    low, high = ends.min(axis=1), ends.max(axis=1)
    # A cell that seems wider than half the globe lies across the date line.
    if period and low.size > 1:
        across = high - low > period / 2
        low, high = np.where(across, high, low), np.where(across, low + period, high)
    # The two narrowest cells are not compared, since those at the poles may be halves.
    inner = np.sort(high - low)[2:] if low.size > 3 else high - low
    return low, high, bool(np.ptp(inner) <= _EVEN_TOLERANCE * inner.max())


def _band(south: Array, north: Array) -> Array:
    """The solid angle between two parallels, for each radian of longitude."""
    return np.diff(np.sin(np.deg2rad(np.clip([south, north], -90, 90))), axis=0)[0]


def _cosine(latitude: xr.Variable) -> xr.Variable:
    """The cosine of a latitude in degrees, kept from turning negative at the poles."""
    return latitude.copy(data=np.maximum(np.cos(np.deg2rad(latitude.values)), 0))


def _like_cosine(steradians: xr.Variable, latitude: xr.Variable) -> Area:
    """Solid angles as an `Area` whose weights have the same mean as the cosine of latitude."""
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
    """The solid angle of each polygon, whose vertices in degrees lie along the last axis.

    A polygon is cut into a fan of triangles (a, b, c) about its first vertex. The angle of each
    follows from the formula of Van Oosterom and Strackee.
    """
    vertices = cartesian(latitudes, longitudes) / EARTH_RADIUS_KM
    a, b, c = vertices[..., :1, :], vertices[..., 1:-1, :], vertices[..., 2:, :]
    triple_product = (a * np.cross(b, c)).sum(-1)
    angles = 2 * np.arctan2(triple_product, 1 + (a * b).sum(-1) + (b * c).sum(-1) + (c * a).sum(-1))
    # Cells with fewer vertices are padded with NaN. The sign only says which way the vertices run.
    return np.abs(np.nansum(angles, axis=-1))


def _corners_of(grid_coords: GridCoordinates, name: str, key: Position) -> str | None:
    """The name of the variable that holds the corners of the cells around ``name``, if any.

    It is a position of the same kind with one more value in each of the last two dimensions.
    """
    shape = np.array([grid_coords.variables[name].sizes[dim] for dim in grid_coords.dims(name)])
    for other, variable in grid_coords.variables.items():
        other_shape = [variable.sizes[dim] for dim in grid_coords.dims(other)]
        fits = len(other_shape) == len(shape) > 1 and other_shape == [
            *shape[:-2],
            *(shape[-2:] + 1),
        ]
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
        corners = in_degrees(grid_coords, field, name, other).values
        around = [
            corners[..., :-1, :-1],
            corners[..., :-1, 1:],
            corners[..., 1:, 1:],
            corners[..., 1:, :-1],
        ]
        return Fact(np.stack(around, axis=-1), f"the corners {other!r}")
    return None


def as_axis(angles: xr.Variable) -> xr.Variable:
    """A position without the dimensions along which it is merely repeated.

    Many files store the axes of a regular grid as two-dimensional arrays. The tolerance allows for
    their rounding to single precision.
    """
    for dim in angles.dims:
        first = angles.isel({dim: 0})
        if (abs(angles - first) < 1e-4).all():
            angles = first
    return angles


def _rotated(grid_coords: GridCoordinates, field: Field) -> Fact[Area] | None:
    """The areas of a rotated-pole grid, or None if the field is not on one.

    A rotation keeps areas, so the rotated axes can be treated as those of a regular grid.
    """
    if not (names := rotated_axes(grid_coords, field)):
        return None
    latitude, longitude = map(as_axis, rotated_angles(grid_coords, field))
    if max(latitude.ndim, longitude.ndim) > 1 or set(latitude.dims) & set(longitude.dims):
        return None
    area = _rectilinear(latitude, longitude)
    return Fact(area.value, f"{area.evidence} of the rotated {names[0]!r}")


def _on_map(tangents: Tangents) -> xr.Variable:
    """The square kilometres on the Earth of the cells of a map."""
    x_widths, y_widths = (high - low for low, high, _ in map(_edges, tangents.labels))
    return xr.Variable(tangents.dims, np.abs(tangents.areas) * np.outer(x_widths, y_widths))


def _from_rows(latitude: xr.Variable, longitude: xr.Variable) -> Fact[Area] | None:
    """The areas of a list of points that lie evenly along parallels, as on a reduced grid.

    The result is None if the points lie in any other way.
    """
    parallels, parallel_of_point = np.unique(latitude.values.round(5), return_inverse=True)
    # With fewer than four points to a parallel on average, the points count as scattered.
    if latitude.size < 4 * parallels.size or parallels.size < 2 or np.isnan(parallels).any():
        return None
    steps, order = np.full(parallels.size, np.nan), np.argsort(parallel_of_point, kind="stable")
    for number, points in enumerate(
        np.split(order, np.cumsum(np.bincount(parallel_of_point))[:-1])
    ):
        gaps = np.diff(np.unique(longitude.values[points].round(5) % 360))
        if gaps.size:
            steps[number] = gaps.min()
            # Points may have been left out, so a gap may be any multiple of the step.
            if not np.allclose(gaps / gaps.min(), np.rint(gaps / gaps.min()), rtol=1e-3):
                return None
    if np.nanmax(steps) - np.nanmin(steps) < 1e-4 or np.isnan(steps).any():
        # The grid is taken to be regular, perhaps without its land. A parallel with a single point
        # shows no step, and gets that of the others.
        steps[:] = np.nanmin(steps)
    south, north, even = _edges(parallels)
    area = _like_cosine(
        latitude.copy(data=(_band(south, north) * np.deg2rad(steps))[parallel_of_point]), latitude
    )
    if even and not np.ptp(steps):
        return Fact(Area(_cosine(latitude), area.unit), "the cosine, on points of a regular grid")
    return Fact(area, "the spacing of the points along each parallel")


def area_on_sphere(grid_coords: GridCoordinates, field: Field, purpose: str) -> Fact[Area]:
    """The areas that latitudes and longitudes imply.

    The kinds of grid are tried in turn: a rotated pole, cells with stated vertices, two axes, two
    axes stored as full arrays, a list of points along parallels, and a map projection.
    """
    if rotated := _rotated(grid_coords, field):
        return rotated
    latitude = position(grid_coords, field, "latitude", purpose)
    latitude_name = require_position(grid_coords, field, "latitude", purpose).value
    longitude_name = find_position(grid_coords, field, "longitude")
    longitude = (
        position(grid_coords, field, "longitude", purpose)
        if longitude_name
        else xr.Variable((), 0.0)
    )
    if longitude_name and latitude.ndim and latitude.dims == longitude.dims:
        latitudes = vertices_of(grid_coords, field, latitude_name, "latitude")
        longitudes = vertices_of(grid_coords, field, longitude_name.value, "longitude")
        if latitudes and longitudes:
            steradians = latitude.copy(data=polygon_areas(latitudes.value, longitudes.value))
            return Fact(_like_cosine(steradians, latitude), latitudes.evidence)
    if max(latitude.ndim, longitude.ndim) <= 1 and not set(latitude.dims) & set(longitude.dims):
        bounds = [
            in_degrees(grid_coords, field, name, edges)
            if name and (edges := grid_coords.linked(name, "bounds"))
            else None
            for name in (latitude_name, longitude_name.value if longitude_name else None)
        ]
        return _rectilinear(latitude, longitude, bounds)
    rows, columns = as_axis(latitude), as_axis(longitude)
    if max(rows.ndim, columns.ndim) <= 1 and not set(rows.dims) & set(columns.dims):
        return _rectilinear(rows, columns)
    if latitude.ndim == longitude.ndim == 1 and (reduced := _from_rows(latitude, longitude)):
        return reduced
    if is_projected(grid_coords, field) and (
        tangents := from_positions(grid_coords, field, purpose) or from_mapping(grid_coords, field)
    ):
        steradians = _on_map(tangents.value) / EARTH_RADIUS_KM**2
        return Fact(_like_cosine(steradians, latitude), f"{tangents.evidence}, on a map projection")
    raise ValueError(
        f"{purpose} needs the cell areas of {field.name!r}. Its grid is not regular, so the cosine "
        f"of {latitude_name!r} is not the area. Add a coordinate with the standard_name "
        "'cell_area' or the bounds of the positions"
        + OR_PASS_WEIGHTS
        + "; for a model's file, "
        + READ_GRID_FILE
        + "."
    )


def area_on_plane(
    plane: Plane, grid_coords: GridCoordinates, field: Field, purpose: str
) -> Fact[Area]:
    """The areas that the spacing of x and y implies, on the Earth if they are a map's."""
    names, weights = plane.coordinates(grid_coords, field, purpose).value, xr.Variable((), 1.0)
    for (axis, period), name in zip(plane.periods.items(), names, strict=False):
        centres = (
            as_axis(grid_coords.read(name))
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
    # With units of length, the weights are in square kilometres.
    unit = 1e6 if any(plane.kilometres.values()) else 1.0
    evidence, mapping = f"the spacing of {listing(names)}", find_mapping(grid_coords, field)
    if mapping and mapping.value["grid_mapping_name"] not in EQUAL_AREA:
        if tangents := from_mapping(grid_coords, field):
            scale = xr.Variable(tangents.value.dims, np.abs(tangents.value.areas)).fillna(0)
            return Fact(Area(weights * scale, unit), f"{evidence}, and {mapping.evidence}")
        warn(
            f"{purpose} takes the areas of {field.name!r} on the map, since xbred cannot work out "
            f"those on the Earth from {mapping.evidence}. Add two-dimensional latitudes and "
            "longitudes, or a coordinate with the standard_name 'cell_area'."
        )
    return Fact(Area(weights, unit), evidence)
