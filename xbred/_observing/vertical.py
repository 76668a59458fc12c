"""Find the two levels between which each observation lies."""

import numpy as np

from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.heights import heights_of
from .._kernels.arrays import Array
from .._state.layout import Field


def _between_levels(levels: Array, wanted: Array) -> tuple[Array, Array]:
    """For columns of (..., level), the two levels round ``wanted`` and their weights, or NaN."""
    # An observation within float32 rounding of a level is on it, even at the top or the bottom.
    slack = 1e-6 * np.nanmax(np.abs(levels), initial=0)
    rise = np.where(np.abs(levels - wanted) <= slack, 0, levels - wanted)
    # The levels need not be sorted: take the nearest one below, and the nearest one above. Each is
    # weighted by the gap to the other.
    gaps = np.stack([np.where(rise <= 0, -rise, np.inf), np.where(rise >= 0, rise, np.inf)], -2)
    gap = gaps.min(axis=-1)
    with np.errstate(invalid="ignore"):
        total = gap.sum(axis=-1, keepdims=True)
        weights = np.where(total == 0, 0.5, gap[..., ::-1] / total)
    return gaps.argmin(axis=-1), np.where(np.isfinite(total), weights, np.nan)


def surrounding_levels(
    grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field, at: dict[str, Array]
) -> tuple[dict[str, Array], Array]:
    """The two levels round each observation above each corner, and their weights.

    ``at`` has the index of the corners along each horizontal dimension. The levels are returned in
    the same form, and are empty for a field without a vertical dimension.
    """
    options = heights_of(grid, field)
    for heights in options:
        if (wanted := heights.among(obs_coords, observed)) is not None:
            scaled, dim = heights.scaled(heights.levels), heights.dim
            index = at | {str(dim): np.arange(field.sizes.get(str(dim), 1))}
            levels = np.asarray(scaled.values[tuple(index[str(name)] for name in scaled.dims)])
            rows = observed.spread(wanted).astype(np.float64)[:, None, None]
            if dim is None:  # a row without a level is of the surface, as the field may be
                rows = np.where(np.isnan(rows), levels, rows)
            level_index, weights = _between_levels(np.atleast_1d(levels), rows)
            return ({dim: level_index} if dim else {}), weights
    if options and field.sizes.get(str(options[0].dim), 1) > 1:
        raise ValueError(
            f"obs does not say at which level {field.name!r} is observed. Give it a column "
            f"{options[0].name!r}, or select one level of the state."
        )
    return {}, np.full((1, 1, 2), 0.5)
