"""The small scales of fields: what a smooth fit leaves over, level by level."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from .._common.cache import RecentCache
from .._grid.grid import Grid
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._kernels.hashing import digest
from .._norms.sums import TiledNorm
from .._state.layout import Field, Fields
from .._state.valid_points import check_tile
from .._state.whole_states import flat_index

PURPOSE = "A scale separation"
VALUES_AT_ONCE = 2**25  # the more rows share the bumps, the less they cost

Fit = Callable[[Array], Array]  # takes the fit from each row, in place


def _fitter(sites: Sites, wet: Array | slice, weights: Array, length: float) -> Fit:
    from scipy.sparse.linalg import splu

    spacing = 0.4 * length  # thinning leaves nodes about a quarter further apart than this
    radial_basis = sites.radial_basis(wet, spacing, 1.7 * spacing)
    weights = weights / weights.max() + 1e-12 if weights.any() else np.ones_like(weights)
    solver = splu(radial_basis.overlaps(weights))
    return lambda rows: radial_basis.add_to(
        rows, -np.array([solver.solve(sums) for sums in radial_basis.to_nodes(rows, weights)])
    )


@dataclass(frozen=True)
class SmallScales:
    """The projection on the scales below ``length``, orthogonal in the norm of ``tiled_norm``."""

    length: float
    grid: Grid
    tiled_norm: TiledNorm
    recent: RecentCache = field(default_factory=RecentCache)

    def __call__(self, fields: Fields) -> dict[str, xr.Variable]:
        """The small scales of these variables."""
        own = (item for item in self.grid.layout.fields if item.name in fields)
        return {item.name: self._of(item, fields[item.name]) for item in own}

    def _of(self, item: Field, values: xr.Variable) -> xr.Variable:
        horizontal = self.grid.site_sizes(item, PURPOSE)
        tiling = replace(
            self.grid.layout.tiling(item),
            points=horizontal,
            whole=horizontal,
            most_values=VALUES_AT_ONCE,
        )
        grid_indices = flat_index(self.grid.layout.moving_dims)
        # The tasks need no more of the norm than their pieces of it.
        project = partial(_project, self.length, self.grid, self.recent, item, len(horizontal))
        result = tiling.map(project, values, grid_indices, *self.tiled_norm.operands(item.name))
        return result.transpose(..., *values.dims)


def _project(
    length: float,
    grid: Grid,
    recent: RecentCache,
    item: Field,
    axes: int,
    out: Array,
    values: Array,
    grid_indices: Array,
    scale: Array,
    *weights: Array,
) -> None:
    """Fit the layers of a piece. Those with the same grid, land and weights go together."""
    has_land = check_tile(values, item.name, "The input")
    cases, plane = out.shape[: out.ndim - axes], out.shape[out.ndim - axes :]
    factors = np.nan_to_num(math.prod(weights) / np.square(scale, dtype=np.float64))
    out[...] = values
    layers = np.ascontiguousarray(out).reshape(math.prod(cases), -1)
    planes = factors.reshape(-1, *factors.shape[len(cases) :])
    keys = [digest(np.round(own / (own.max() or 1), 12)) for own in planes]
    numbers = np.broadcast_to(np.arange(len(planes)).reshape(factors.shape[: len(cases)]), cases)
    grid_index_of = np.broadcast_to(
        grid_indices.reshape(grid_indices.shape[: len(cases)]), cases
    ).ravel()
    groups = defaultdict(list)
    for row, number in enumerate(numbers.flat):
        coast = digest(np.packbits(np.isnan(layers[row]))) if has_land else ""
        groups[grid_index_of[row], keys[number], coast].append(row)
    for key, rows in groups.items():
        if (land := np.isnan(layers[rows[0]])).all():
            continue
        wet = np.flatnonzero(~land) if land.any() else slice(None)
        own = np.broadcast_to(planes[numbers.flat[rows[0]]], plane).ravel()[wet]
        subtract_fit = recent.get(
            (grid.coordinates(item, PURPOSE).value, key),
            partial(_fitter_on, grid.at(int(key[0])), item.name, wet, own, length),
        )
        if len(groups) == 1 and not land.any():
            subtract_fit(layers)
        else:
            at_valid_points = np.ix_(np.array(rows), np.flatnonzero(~land))
            layers[at_valid_points] = subtract_fit(layers[at_valid_points])
    if not np.may_share_memory(layers, out):
        out[...] = layers.reshape(out.shape)


def _fitter_on(grid: Grid, name: str, wet: Array | slice, weights: Array, length: float) -> Fit:
    return _fitter(grid.sites(PURPOSE, [name]), wet, weights, length)
