"""The observation operator that interpolates."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid import corners
from .._grid.corners import Corners
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.mappings import RotatedPole, angles_of
from .._grid.plane import Plane
from .._grid.sphere import Sphere, cartesian, only_rotated_axes, rotated_angles
from .._kernels.arrays import Array
from .._labels.grid_matching import find_labels
from .._state.layout import Field, Layout
from .._state.whole_states import flat_index
from .vertical import surrounding_levels, warn_if_level_is_unused
from .winds import PURPOSE, turn_of


@dataclass(frozen=True)
class Interpolate:
    r"""An ``operator=`` that interpolates the state linearly to each observation.

    .. math:: H x = \sum_c w_c\, x_c \Big/ \sum_c w_c

    The sums are over the corners :math:`c` that are not land: four on a regular grid, and else the
    three of a Delaunay triangle. Each corner's column is first interpolated in the logarithm of
    pressure, in height or in depth. Nothing is extrapolated: rows outside the grid are skipped.

    Winds and currents are vectors. Components along the axes of a turned grid are turned to east
    and north, unless the observations are marked as along the grid too.

    See Also
    --------
    etkf, assimilate : Assimilate a table of observations.
    match : Verify a forecast at stations.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": (("member", "x"), [[0.0, 2], [2, 4]])}, {"x": [0, 10]})
    >>> rows = xr.Dataset({"t": ("row", [4.0]), "x": ("row", [5])})
    >>> analysis = forecast.bred.etkf(rows, 1.0, operator=xbred.Interpolate())
    >>> float(analysis.t_innovation[0])
    2.0
    """


@dataclass(frozen=True)
class Stencil:
    """For each observation, the columns of the flat state that it sees.

    Attributes
    ----------
    columns : (observation, corner, level).
    across, up : The weights of the corners and of their levels; None if there is just one column.
    factors : If any observation sees both components of a vector, all arrays have an axis for the
        two before that of the corners, and each corner's value counts with its factor.
    observed : The network that the whole stencil interpolates to, for levels that move.
    """

    columns: Array
    across: Array | None = None
    up: Array | None = None
    factors: Array | None = None
    observed: Layout | None = None

    def part(self, selected: Array | slice) -> "Stencil":
        """The stencil of the ``selected`` observations."""
        across, up, factors = (
            None if weights is None else weights[selected]
            for weights in (self.across, self.up, self.factors)
        )
        return Stencil(self.columns[selected], across, up, factors)

    def combine(self, values: Array) -> Array:
        """The predictions, from the values of all the ``columns`` along the last axis."""
        if self.across is None or self.up is None:
            return values
        by_level = values.reshape(*values.shape[:-1], *self.columns.shape)
        at_corners = (by_level * self.up).sum(axis=-1)
        # Corners on land drop out, and the others share their weight. If next to none is left,
        # the observation lies on land or outside the grid, and the prediction is NaN.
        weights = self.across * ~np.isnan(at_corners)
        total = weights.sum(axis=-1)
        total = np.where(total > 1e-6, total, np.nan)
        weighted = weights * np.nan_to_num(at_corners)
        if self.factors is None:
            return weighted.sum(axis=-1) / total
        return ((weighted * self.factors).sum(axis=-1) / total).sum(axis=-1)


def _rows(variable: xr.Variable, observed: Field) -> Array:
    """A coordinate of the observations, with one float for each observed value."""
    return observed.spread(variable).astype(np.float64)


def _on_meridians(
    sphere: Sphere, grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field
) -> Corners:
    """The corners on a regular grid of the sphere, whose pole may be rotated."""
    north, east = (_rows(angle, observed) for angle in sphere.angles(obs_coords, observed, PURPOSE))
    if only_rotated_axes(grid.grid_coords, field):
        latitudes, longitudes = rotated_angles(grid.grid_coords, field)
        if pole := RotatedPole.of(grid.grid_coords, field) or sphere.pole:
            north, east = angles_of(cartesian(north, east) @ pole.matrix.T)
    else:
        latitudes, longitudes = sphere.angles(grid.grid_coords, field, PURPOSE)
    return corners.on_meridians(latitudes.values, longitudes.values, north, east)


def _horizontal(grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field) -> Corners:
    """The sites of ``field`` that surround each observation, and their weights."""
    surface = grid.surface
    sites = surface.field_sites(grid.grid_coords, field, PURPOSE)
    obs_sites = surface.field_sites(obs_coords, observed, PURPOSE)
    points = obs_sites.points[observed.spread(flat_index(obs_sites.sizes))]
    dims = [grid.grid_coords.dims(name) for name in sites.names]
    # A grid is regular if each of its position coordinates runs along a dimension of its own.
    is_regular = [(dim,) for dim in sites.sizes] == dims
    period = np.zeros(points.shape[1]) if surface.period is None else surface.period
    if isinstance(surface, Sphere) and is_regular:
        surrounding = _on_meridians(surface, grid, field, obs_coords, observed)
    elif isinstance(surface, Sphere):
        surrounding = corners.on_sphere(sites.points, points)
    elif points.shape[1] == 1:
        surrounding = corners.on_axis(sites.points[:, 0], points[:, 0], period[0])
    elif isinstance(surface, Plane) and is_regular:
        cells = sites.points.reshape(*sites.sizes.values(), 2)
        along_x = corners.on_axis(cells[:, 0, 0], points[:, 0], period[0])
        along_y = corners.on_axis(cells[0, :, 1], points[:, 1], period[1])
        surrounding = along_x.times(along_y, cells.shape[1])
    else:
        surrounding = corners.on_plane(sites.points, points, surface.period)
    # An observation without a position gets no weight, and so counts as outside.
    position_names = [name for name in obs_sites.names if name in obs_coords.variables]
    known = np.all(
        [~np.isnan(_rows(obs_coords.read(name), observed)) for name in position_names], axis=0
    )
    return Corners(surrounding.points, surrounding.weights * np.reshape(known, (-1, 1)))


def _of_scalar(
    grid: Grid, field: Field, around: Corners, obs_coords: GridCoordinates, observed: Field
) -> Stencil:
    """The stencil that takes one variable from the sites ``around`` the observations."""
    sizes = grid.site_sizes(field, PURPOSE)
    index, across = around
    # NumPy 2.4 unravels an array with a last axis of length one wrongly beyond 8192 values.
    site_index = np.unravel_index(index.ravel(), tuple(sizes.values()))
    at = {
        dim: along_dim.reshape(*index.shape, 1)
        for dim, along_dim in zip(sizes, site_index, strict=True)
    }
    levels, up = surrounding_levels(grid, field, obs_coords, observed, at, across)
    at |= levels
    # Along any further dimension nothing is interpolated: the labels must match.
    for dim in (dim for dim, size in field.sizes.items() if dim not in at and size > 1):
        state_labels = grid.layout.frame.variables.get(dim)
        obs_labels = obs_coords.layout.frame.variables.get(dim)
        if state_labels is None or obs_labels is None:
            raise ValueError(
                f"obs of {field.name!r} does not say where it lies along {dim!r}. Give it and the "
                "state that coordinate."
            )
        positions = xr.Variable(
            obs_labels.dims, find_labels(state_labels, obs_labels, dim, "The state")
        )
        at[dim] = observed.spread(positions)[:, None, None]
    # Turn the indices along the dimensions into positions in the flattened field.
    column = np.zeros((*across.shape, 2), np.intp)
    for dim, size in field.sizes.items():
        column = column * size + at.get(dim, 0)
    up = np.broadcast_to(up, column.shape)
    # Pad to four corners with weights of zero, so that the variables' stencils can be joined.
    missing = ((0, 0), (0, 4 - across.shape[1]))
    return Stencil(
        np.pad(column + field.span.start, (*missing, (0, 0)), "edge"),
        np.pad(across, missing),
        np.pad(up, (*missing, (0, 0))),
    )


def _paired(first: Stencil, second: Stencil, factors: Array) -> Stencil:
    """The stencil of a weighted sum of two components."""
    names = "columns", "across", "up"
    columns, across, up = (
        np.stack([getattr(first, name), getattr(second, name)], axis=1) for name in names
    )
    return Stencil(columns, across, up, factors)


def _as_pair(stencil: Stencil) -> Stencil:
    """A stencil in the form of a vector's. A scalar stands in for its own partner, times zero."""
    if stencil.factors is not None:
        return stencil
    factors = np.zeros((len(stencil.columns), 2, 4))
    factors[:, 0] = 1
    return _paired(stencil, stencil, factors)


def _of_field(grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field) -> Stencil:
    """The stencil for the observations of one variable, which may be a component of a vector."""
    corners_of = partial(_horizontal, grid, obs_coords=obs_coords, observed=observed)
    around = corners_of(field)
    stencil = _of_scalar(grid, field, around, obs_coords, observed)
    warn_if_level_is_unused(grid, field, obs_coords, observed)
    if not (turn := turn_of(grid, field, around, obs_coords, observed, corners_of)):
        return stencil
    other = _of_scalar(grid, turn.partner, turn.corners, obs_coords, observed)
    factors = [np.pad(item, ((0, 0), (0, 4 - item.shape[1]))) for item in turn.factors]
    vector, scalar = _paired(stencil, other, np.stack(factors, axis=1)), _as_pair(stencil)
    # The other rows must not depend on the partner, which may be land or out of reach there.
    for name in ("columns", "across", "up", "factors"):
        getattr(vector, name)[~turn.rows] = getattr(scalar, name)[~turn.rows]
    return vector


def stencil_of(grid: Grid, observed: Layout) -> Stencil:
    """The weights for a whole network of observations."""
    layout, obs_coords = grid.layout, GridCoordinates(observed)
    fields = {field.name: field for field in layout.fields}
    # Levels may move, since `MovingLevels` follows them. The horizontal positions may not.
    moving = [
        dim
        for obs_field in (observed.fields if layout.moving_dims else ())
        for name in grid.coordinates(fields[obs_field.name], PURPOSE).value
        for dim in layout.changes_along(name)
    ]
    if moving or observed.moving_dims:
        raise ValueError(
            f"Interpolate needs places that stay, and they move along "
            f"{listing(dict.fromkeys(moving) or observed.moving_dims)}. Select one, or give obs "
            "as a table."
        )
    parts = [
        _of_field(grid, fields[obs_field.name], obs_coords, obs_field)
        for obs_field in observed.fields
    ]
    names = ["columns", "across", "up"]
    if any(part.factors is not None for part in parts):
        parts, names = [_as_pair(part) for part in parts], [*names, "factors"]
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Stencil(**arrays, observed=observed)
