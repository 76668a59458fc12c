"""Find the two levels between which each observation lies."""

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.heights import Heights, heights_of, unmatched_levels
from .._kernels.arrays import Array
from .._state.layout import Field

# A single level stands for what lies within this share of its position, or within half a metre.
_NEAR, _NEAR_METRES = 0.01, 0.5
_CHOICE = {
    "height": "'height' above the ground",
    "altitude": "'altitude' above sea level",
}


def _between_levels(levels: Array, wanted: Array, slack: Array | float) -> tuple[Array, Array]:
    """For columns of (..., level), the two levels round ``wanted`` and their weights, or NaN."""
    # An observation within float32 rounding of a level is on it, even at the top or the bottom.
    slack = np.maximum(slack, 1e-6 * np.nanmax(np.abs(levels), initial=0))
    rise = np.where(np.abs(levels - wanted) <= slack, 0, levels - wanted)
    # The levels need not be sorted: take the nearest one below, and the nearest one above. Each is
    # weighted by the gap to the other.
    gaps = np.stack([np.where(rise <= 0, -rise, np.inf), np.where(rise >= 0, rise, np.inf)], -2)
    gap = gaps.min(axis=-1)
    with np.errstate(invalid="ignore"):
        total = gap.sum(axis=-1, keepdims=True)
        weights = np.where(total == 0, 0.5, gap[..., ::-1] / total)
    return gaps.argmin(axis=-1), np.where(np.isfinite(total), weights, np.nan)


def _slack(heights: Heights, levels: Array) -> Array | float:
    """How far from a single level an observation may lie, on the scale of the ``levels``."""
    if levels.shape[-1] > 1 or heights.kind is None:
        return 0.0
    if heights.is_logarithmic:  # Observations are made at the very pressures that a file states.
        return _NEAR if heights.is_derived else 0.0
    return np.maximum(_NEAR * np.abs(levels), _NEAR_METRES / heights.metres)


def _across(values: Array, weights: Array) -> Array:
    """The weighted mean of (row, corner, 1) over the corners that have a value; NaN if none has."""
    weights = np.abs(weights[..., None]) * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        total = (weights * np.where(weights > 0, values, 0)).sum(axis=1, keepdims=True)
        return total / weights.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]


def _on(
    heights: Heights, field: Field, rows: Array, at: dict[str, Array], across: Array
) -> tuple[Array, Array]:
    """The levels round ``rows``, which are on the scale of ``heights``, and their weights."""
    index = at | {str(heights.dim): np.arange(field.sizes.get(str(heights.dim), 1))}

    def in_columns(values: xr.Variable) -> Array:
        # Along any other dimension, such as that of time levels, the first position serves.
        picked = values.values[tuple(index.get(str(dim), 0) for dim in values.dims)]
        return np.atleast_1d(picked)

    def scaled(values: xr.Variable) -> Array:
        picked = in_columns(values)
        return heights.scaled(
            xr.Variable(("row", "corner", "level")[-picked.ndim :], picked)
        ).values

    levels = scaled(heights.levels)
    if heights.holds_values:
        levels = np.where(in_columns(heights.holds_values()), levels, np.nan)
    slack = _slack(heights, levels)
    # A row without a level is of the surface, as a field with a single level may be.
    wanted = np.where(np.isnan(rows), levels, rows) if heights.dim is None else rows
    level_index, weights = _between_levels(levels, wanted, slack)
    # One low corner must not bring in a row that is under the ground at its own position. Where the
    # levels follow the terrain, the lowest of them counts as the ground.
    downwards = 1 if heights.kind in ("pressure", "depth") else -1
    floors = [downwards * scaled(heights.ground())] if heights.ground else []
    if heights.kind and levels.ndim == 3 and levels.shape[-1] > 1:
        floors.append(np.fmax.reduce(downwards * levels, axis=-1, keepdims=True))
    for floor in floors:
        limit = _across(np.broadcast_to(floor, (*across.shape, 1)), across)
        weights = np.where(downwards * rows > limit + 1e-6 * np.abs(limit), np.nan, weights)
    return level_index, weights


def _no_level(options: list[Heights], name: str, others: list[str]) -> ValueError:
    """The error for observations that have none of a variable's vertical coordinates."""
    true = [heights for heights in options if heights.kind] or options
    columns = dict.fromkeys(_CHOICE.get(heights.name, repr(heights.name)) for heights in true)
    problem = f" The state has nothing to match its {listing(others)}." if others else ""
    if {"height", "altitude"} & {heights.kind for heights in options} and others:
        problem += " Heights and altitudes differ by the state's 'surface_altitude'."
    return ValueError(
        f"obs does not say at which level {name!r} is observed.{problem} Give it a column "
        f"{' or '.join(columns)}, or select one level of the state."
    )


def matched_heights(
    grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field
) -> list[Heights]:
    """Those vertical coordinates of a field that the observations have too, best first."""
    options = heights_of(grid, field)
    matches: dict[str, Heights] = {}
    for heights in options:
        if name := heights.name_among(obs_coords, observed):
            matches.setdefault(name, heights)
    if not matches and options and field.sizes.get(str(options[0].dim), 1) > 1:
        raise _no_level(options, field.name, unmatched_levels(options, obs_coords, observed))
    return list(matches.values())


def warn_if_level_is_unused(
    grid: Grid, field: Field, obs_coords: GridCoordinates, observed: Field
) -> None:
    """Warn if the observations have levels, and none can be compared with a field's only one."""
    options = heights_of(grid, field)
    # Beside a height such as 2 m, a pressure or an altitude only describes the station.
    if any(item.kind == "height" or item.name_among(obs_coords, observed) for item in options):
        return
    if options and (unused := unmatched_levels(options, obs_coords, observed)):
        warn(
            f"{listing(unused)} of obs is not used, since it cannot be compared with "
            f"{options[0].name!r}, so all rows of {field.name!r} count as on that level. Give both "
            "the same name or units, or select the rows at that level and drop the column."
        )


def surrounding_levels(
    grid: Grid,
    field: Field,
    obs_coords: GridCoordinates,
    observed: Field,
    at: dict[str, Array],
    across: Array,
    selected: Array | slice = slice(None),
) -> tuple[dict[str, Array], Array]:
    """The two levels round each ``selected`` observation above each corner, and their weights.

    ``at`` has the index of the corners along each horizontal dimension, and ``across`` their
    weights. The levels are returned in the form of ``at``, and are empty for a field without a
    vertical dimension. Each row takes the first vertical coordinate for which it has a value.
    """
    matches = matched_heights(grid, field, obs_coords, observed)
    if not matches:
        return {}, np.full((1, 1, 2), 0.5)
    level_index, weights, is_placed = np.zeros(1, np.intp), np.zeros(1), np.zeros(1, bool)
    for heights in matches:
        if is_placed.all():
            break
        wanted = heights.among(obs_coords, observed)
        assert wanted is not None
        rows = observed.spread(wanted).astype(np.float64)[selected, None, None]
        new_index, new_weights = _on(heights, field, rows, at, across)
        level_index = np.where(is_placed, level_index, new_index)
        weights = np.where(is_placed, weights, new_weights)
        is_placed = is_placed | ~np.isnan(rows)
    return ({dim: level_index} if (dim := matches[0].dim) else {}), weights
