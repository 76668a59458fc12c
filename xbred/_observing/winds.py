"""Interpolate winds and currents as vectors.

At each corner of a cell, a component stands for a vector in space: its value times a *basis*
vector. An observation measures along a *direction*, such as the east at its own position. A
corner's value so counts with a factor, which is the scalar product of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._conventions.staggering import Misfit, onto
from .._grid.areas import as_axis
from .._grid.corners import Corners
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.mappings import RotatedPole, angles_of, find_mapping, local_frame
from .._grid.sphere import Sphere, find_position, rotated_angles, rotated_axes
from .._grid.tangents import from_mapping, from_positions, x_dimension
from .._kernels.arrays import Array
from .._metadata.conversion import conversion
from .._metadata.variables import POSITIONS
from .._state.layout import Field
from .components import Component, component_of, is_speed, partner_of

PURPOSE = "Interpolate"

# Beyond this latitude, east and north change too fast to interpolate them one by one.
_POLAR = 80.0
# So they do in a triangle whose meridians are turned against each other by more than this angle.
_CONVERGENCE = np.deg2rad(10)
# A turn by fewer radians than this is the rounding of positions in single precision.
_NO_TURN = 1e-4


class Turn(NamedTuple):
    """How the observations of one component see both.

    Attributes
    ----------
    partner, corners : The other component, and its sites around each observation.
    factors : Those of the observed component's corners and of the partner's.
    rows : Which observations need the partner at all.
    """

    partner: Field
    corners: Corners
    factors: tuple[Array, Array]
    rows: Array


def _unit(vectors: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=-1)


def _carried(direction: Array, start: Array, end: Array) -> Array:
    """A direction at ``start``, carried along the great circle to ``end`` without turning it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return direction - (_dot(direction, end) / (1 + _dot(start, end)))[..., None] * (
            start + end
        )


@dataclass(frozen=True)
class _Cells:
    """The sites of one component around each observation.

    A *frame* is the three unit vectors of `local_frame`, or those along x, along y and up. The
    frames here have the shape (observation, corner, direction, xyz).
    """

    grid: Grid
    field: Field
    corners: Corners

    def _at_corners(self, values: xr.Variable) -> Array:
        """Values on the sites, taken at the corners. Any further dimensions stay last."""
        sizes = self.grid.site_sizes(self.field, PURPOSE)
        index = np.unravel_index(self.corners.points.ravel(), tuple(sizes.values()))
        further = {str(dim): size for dim, size in values.sizes.items() if dim not in sizes}
        taken = values.set_dims(sizes | further).values[index]
        return taken.reshape(*self.corners.points.shape, *further.values())

    def _true_angles(self) -> list[xr.Variable] | None:
        """The true latitudes and longitudes of the sites, if they are known."""
        surface = self.grid.surface
        if not isinstance(surface, Sphere) or surface.is_adrift:
            return None
        return surface.angles(self.grid.grid_coords, self.field, PURPOSE)

    def _stated_angle(self) -> list[xr.Variable] | None:
        """The cosine and the sine of the angle from east to x at the sites, as a model states them.

        WRF and ROMS have them at the centres of the cells, from where they are moved to the faces.
        """
        grid_coords, sizes = self.grid.grid_coords, self.grid.site_sizes(self.field, PURPOSE)
        if {"COSALPHA", "SINALPHA"} <= grid_coords.variables.keys():
            parts = [grid_coords.read(name) for name in ("COSALPHA", "SINALPHA")]
        elif "angle" in grid_coords.variables and "xi_rho" in grid_coords.dims("angle"):
            in_degrees = str(grid_coords.variables["angle"].attrs.get("units")).startswith("deg")
            angle = grid_coords.read("angle") * (np.pi / 180 if in_degrees else 1)
            parts = [angle.copy(data=function(angle.values)) for function in (np.cos, np.sin)]
        else:
            return None
        # A file that was written before the model had set them holds zeros.
        is_set = np.allclose(parts[0] ** 2 + parts[1] ** 2, 1, atol=1e-3)
        if not is_set or not len(sizes) == parts[0].ndim == 2:
            return None
        # In both models the name of y sorts before that of x, which lines the two grids up.
        sizes, dims = dict(sorted(sizes.items())), sorted(map(str, parts[0].dims))
        try:
            return [onto(part.transpose(*dims), sizes, rule="position") for part in parts]
        except Misfit:
            return None

    def follows_meridians(self) -> bool:
        """Whether the grid's axes are parallels and meridians, so that x is east and y north."""
        grid_coords, field = self.grid.grid_coords, self.field
        if not (angles := self._true_angles()) or not find_position(grid_coords, field, "latitude"):
            return False
        rows, columns = (as_axis(angle).dims for angle in angles)
        if max(len(rows), len(columns)) > 1 or set(rows) & set(columns):
            # cfgrib lays out a reduced grid as a list of points.
            return str(field.attrs.get("GRIB_gridType")) in ("reduced_gg", "reduced_ll")
        if all(angle.ndim <= 1 for angle in angles):
            # One point that was selected from a turned grid has no axes left to show it.
            return bool(rows or columns) or not find_mapping(grid_coords, field)
        # A model may state an angle all the same. Else its x may run along the meridians or
        # westwards, and anything less is the error of the differences.
        axes = self.grid_frames()
        least = _NO_TURN if self._stated_angle() else 0.5
        return axes is not None and not self.is_turned(axes, least)

    def earth_frames(self) -> Array | None:
        """East, north and up at the corners; None on a plane that no mapping puts on the Earth."""
        if angles := self._true_angles():
            return local_frame(*(self._at_corners(angle) for angle in angles))
        axes = self.grid_frames()
        return None if axes is None else local_frame(*angles_of(axes[..., 2, :]))

    def grid_frames(self) -> Array | None:
        """The grid's x, its y and up at the corners, or None if the grid does not tell."""
        grid_coords, field = self.grid.grid_coords, self.field
        if (stated := self._stated_angle()) and (angles := self._true_angles()):
            frames = local_frame(*(self._at_corners(angle) for angle in angles))
            east, north, up = np.moveaxis(frames, -2, 0)
            cos, sin = (self._at_corners(item)[..., None] for item in stated)
            x = _unit(cos * east + sin * north)
            return np.stack([x, np.cross(up, x), up], axis=-2)
        # Stated positions win over a pole, which in real files may contradict them.
        fact = from_positions(grid_coords, field, PURPOSE) or from_mapping(grid_coords, field)
        if (
            not fact
            and rotated_axes(grid_coords, field)
            and (pole := RotatedPole.of(grid_coords, field))
        ):
            angles = rotated_angles(grid_coords, field)
            return local_frame(*(self._at_corners(angle) for angle in angles)) @ pole.matrix
        if not fact or set(fact.value.dims) != set(self.grid.site_sizes(field, PURPOSE)):
            return None
        tangents = fact.value
        is_mirrored = np.nansum(tangents.areas) < 0
        if is_mirrored and not x_dimension(grid_coords, field, tangents.dims):
            return None  # Either the dimensions are transposed, or the rows run backwards.
        steps = self._at_corners(xr.Variable((*tangents.dims, "_axis", "_xyz"), tangents.steps))
        up = self._at_corners(xr.Variable((*tangents.dims, "_xyz"), tangents.up))[..., None, :]
        axes = _unit(steps - _dot(steps, up)[..., None] * up)
        if is_mirrored:  # The rows are stored from the top down, and y still points up.
            axes[..., 1, :] *= -1
        return np.concatenate([axes, up], axis=-2)

    def is_turned(self, axes: Array, least: float = _NO_TURN) -> bool:
        """Whether these frames differ from the Earth's at any corner that counts."""
        earth = self.earth_frames()
        assert earth is not None
        return bool((np.abs(axes - earth)[self.corners.weights != 0] > least).any())

    def factors(self, frames: Array, axis: int, direction: Array, up: Array) -> Array:
        """What the component ``axis`` of ``frames`` adds along each observation's ``direction``."""
        # A component is the vector's projection on its axis. Where the axes are not at right
        # angles, as on a cubed sphere, its basis vector is therefore normal to the other axis.
        normal = np.cross(frames[..., 1 - axis, :], frames[..., 2, :])
        carried = _carried(direction[:, None], up[:, None], frames[..., 2, :])
        with np.errstate(invalid="ignore", divide="ignore"):
            factors = _dot(normal, carried) / _dot(normal, frames[..., axis, :])
        return np.where(self.corners.weights != 0, factors, 0)

    def mean(self, vectors: Array) -> Array:
        """The direction of the weighted mean of the corners' vectors."""
        return _unit(np.nansum(self.corners.weights[..., None] * vectors, axis=1))


def _observed_frames(cells: _Cells, obs_coords: GridCoordinates, observed: Field) -> Array:
    """East, north and up at each observation, as (observation, direction, xyz)."""
    surface = cells.grid.surface
    if isinstance(surface, Sphere):
        angles = surface.angles(obs_coords, observed, PURPOSE)
        return local_frame(*(observed.spread(angle) for angle in angles))
    frames = cells.earth_frames()
    assert frames is not None
    return local_frame(*angles_of(cells.mean(frames[..., 2, :])))


def _near_a_pole(cells: _Cells, at_rows: Array) -> Array:
    """Which observations lie where east and north cannot be interpolated as two scalars."""
    frames = cells.earth_frames()
    assert frames is not None
    east = _carried(at_rows[:, None, 0], at_rows[:, None, 2], frames[..., 2, :])
    # Between two meridians of a regular grid scalars do well, until a corner is beyond the pole.
    least = np.cos(_CONVERGENCE) if cells.corners.points.shape[1] == 3 else -1e-6
    counts = cells.corners.weights != 0
    converge = (counts & (_dot(east, frames[..., 0, :]) < least)).any(axis=1)
    return converge | (counts.any(axis=1) & (np.abs(at_rows[:, 2, 2]) > np.sin(np.deg2rad(_POLAR))))


def _warn_of_unknown_axes(cells: _Cells, stated: Component | None) -> None:
    """Say that a component along the grid cannot be turned, unless the Earth plays no part."""
    grid, field = cells.grid, cells.field
    on_earth = isinstance(grid.surface, Sphere) or find_mapping(grid.grid_coords, field)
    if on_earth or (stated and stated.frame == "earth"):
        warn(
            f"{field.name!r} is along the grid's axes in only one of the state and obs, and the "
            "grid does not tell how those are turned from east and north, so it is compared as it "
            f"is. Give the state a grid mapping, or two-dimensional {' and '.join(POSITIONS)} on "
            "dimensions y and x. If both have the same axes, give them the same standard_name."
        )


def _warn_if_unmarked(cells: _Cells, stated: Component | None) -> None:
    """Say that a wind on a turned grid might be along either pair of axes."""
    field = cells.field
    is_wind = is_speed(field) or (stated and stated.frame)
    if not is_wind or cells.follows_meridians() or (axes := cells.grid_frames()) is None:
        return
    if cells.is_turned(axes):
        warn(
            f"The grid is turned, and nothing says whether {field.name!r} is along its axes or the "
            "Earth's, so it is compared as it is. Give both components a standard_name, such as "
            "'x_wind' and 'y_wind', or 'eastward_wind' and 'northward_wind'."
        )


def turn_of(
    grid: Grid,
    field: Field,
    corners: Corners,
    obs_coords: GridCoordinates,
    observed: Field,
    corners_of: Callable[[Field], Corners],
) -> Turn | None:
    """How a field's observations see its vector, or None if it is interpolated as a scalar.

    ``corners_of`` finds the sites of another field around the same observations. An observation
    is along east or north unless it says otherwise.
    """
    if (component := component_of(field)) is None or not corners.weights.any():
        return None
    cells, stated = _Cells(grid, field, corners), component_of(observed)
    partner, axis = partner_of(field, grid.layout), component.axis
    from_grid, to_grid = component.frame == "grid", bool(stated and stated.frame == "grid")
    if component.frame is None:
        _warn_if_unmarked(cells, stated)
        if partner is None or to_grid:
            return None
    if (from_grid or to_grid) and cells.follows_meridians():
        from_grid = to_grid = False
    if from_grid and to_grid:
        return None
    axes = cells.grid_frames() if from_grid or to_grid else None
    if (from_grid or to_grid) and axes is None:
        _warn_of_unknown_axes(cells, stated)
        return None
    if (frames := axes if from_grid else cells.earth_frames()) is None:
        return None
    at_rows = _observed_frames(cells, obs_coords, observed)
    if axes is not None and cells.is_turned(axes):
        rows, why = np.count_nonzero(corners.weights, axis=1) > 0, "on a turned grid"
    else:
        rows, why = _near_a_pole(cells, at_rows), "near a pole"
    if not rows.any():
        return None
    up = at_rows[:, 2]
    direction = cells.mean(axes[..., axis, :]) if to_grid and axes is not None else at_rows[:, axis]
    factors = cells.factors(frames, axis, direction, up)
    if partner is None:
        # On a regular grid a lone component does as a scalar, except across the pole.
        if why == "near a pole" and corners.points.shape[1] == 4 and (factors >= 0).all():
            return None
        warn(
            f"{rows.sum()} observations of {field.name!r} lie {why}, where both components are "
            "needed, and the state lacks the other. It is compared as it is. Add the other "
            "component, with the matching standard_name."
        )
        return None
    other = _Cells(grid, partner, corners_of(partner))
    if (other_frames := other.grid_frames() if from_grid else other.earth_frames()) is None:
        _warn_of_unknown_axes(other, stated)
        return None
    units = conversion(partner.name, partner.attrs, field.attrs, "The state", difference=True)
    other_factors = other.factors(other_frames, 1 - axis, direction, up)
    return Turn(
        partner, other.corners, (factors, other_factors * (units.factor if units else 1)), rows
    )
