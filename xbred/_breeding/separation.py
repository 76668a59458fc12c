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
from .._kernels.radial_basis import values_at_once
from .._norms.sums import TiledNorm
from .._state.layout import Field, Fields
from .._state.valid_points import check_tile
from .._state.whole_states import flat_index

PURPOSE = "A scale separation"

# A fit is held by the weights alone, so in cells that have almost none it can take any size. One
# that exceeds the largest value of its layer so many times is made again, with a floor under them.
_RUNAWAY, _WEIGHT_FLOOR = 2.0, 0.01

Fit = Callable[[Array], Array]  # It subtracts the smooth fit from each row, in place.


def _fitter(sites: Sites, valid_sites: Array | slice, weights: Array, length: float) -> Fit:
    """Factorize the normal equations of the weighted least-squares fit, and return its `Fit`."""
    from scipy.sparse.linalg import splu

    spacing = 0.4 * length  # Thinning leaves the nodes a quarter further apart: half a length.
    radial_basis = sites.radial_basis(valid_sites, spacing, 1.7 * spacing)
    # The small floor keeps the equations solvable where a basis function covers no weight.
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

    @property
    def is_weighted(self) -> bool:
        """Whether the norm counts some cells more than others."""
        names = self.grid.layout.names
        return any(operand.ndim for name in names for operand in self.tiled_norm.operands(name))

    def __call__(self, fields: Fields) -> dict[str, xr.Variable]:
        """Return the small scales of these variables."""
        selected = (item for item in self.grid.layout.fields if item.name in fields)
        return {item.name: self._of(item, fields[item.name]) for item in selected}

    def _of(self, item: Field, values: xr.Variable) -> xr.Variable:
        """Return the small scales of one variable, from tiles that hold whole levels."""
        horizontal = self.grid.site_sizes(item, PURPOSE)
        tiling = replace(
            self.grid.layout.tiling(item),
            points=horizontal,
            whole=horizontal,
            most_values=values_at_once(math.prod(horizontal.values())),
        )
        grid_indices = flat_index(self.grid.layout.moving_dims)
        # The norm goes in as operands, so that each task carries only its own tile of the weights.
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
    """Write the small scales of a tile to ``out``. Its last ``axes`` axes are horizontal.

    Each horizontal layer is fitted alone. Layers with the same grid, weights and land share a
    solver, which ``recent`` keeps for the next tiles.
    """
    has_land = check_tile(values, item.name, "The input")
    cases, plane = out.shape[: out.ndim - axes], out.shape[out.ndim - axes :]
    factors = np.nan_to_num(math.prod(weights) / np.square(scale, dtype=np.float64))
    out[...] = values
    layers = np.ascontiguousarray(out).reshape(math.prod(cases), -1)
    planes = factors.reshape(-1, *factors.shape[len(cases) :])
    # A fit does not change with a common factor of its weights. So levels whose weights differ
    # only by a thickness or a scale get the same key, up to rounding, and share one solver.
    keys = [digest(np.round(level / (level.max() or 1), 12)) for level in planes]
    plane_numbers = np.broadcast_to(
        np.arange(len(planes)).reshape(factors.shape[: len(cases)]), cases
    )
    grid_index_of = np.broadcast_to(
        grid_indices.reshape(grid_indices.shape[: len(cases)]), cases
    ).ravel()
    groups = defaultdict(list)
    for row, number in enumerate(plane_numbers.flat):
        coast = digest(np.packbits(np.isnan(layers[row]))) if has_land else ""
        groups[grid_index_of[row], keys[number], coast].append(row)
    for key, rows in groups.items():
        if (land := np.isnan(layers[rows[0]])).all():
            continue
        valid_sites = np.flatnonzero(~land) if land.any() else slice(None)
        fit_weights = np.broadcast_to(planes[plane_numbers.flat[rows[0]]], plane).ravel()[
            valid_sites
        ]
        fitter = partial(_fitter_on, grid.at(int(key[0])), item.name, valid_sites, length=length)
        solver_key = grid.coordinates(item, PURPOSE).value, key
        is_everything = len(groups) == 1 and not land.any()
        at_valid_points = ... if is_everything else np.ix_(np.array(rows), np.flatnonzero(~land))
        residuals, floor = layers[at_valid_points], _WEIGHT_FLOOR * fit_weights.max()
        before = residuals.copy() if fit_weights.min() < floor else None
        recent.get(solver_key, partial(fitter, fit_weights))(residuals)
        if before is not None and (runaway := _has_run_away(before, residuals)).any():
            floored = partial(fitter, np.maximum(fit_weights, floor))
            residuals[runaway] = recent.get((solver_key, "floored"), floored)(before[runaway])
        if not is_everything:  # Indexing by arrays made a copy.
            layers[at_valid_points] = residuals
    if not np.may_share_memory(layers, out):  # A tile that is not contiguous was copied.
        out[...] = layers.reshape(out.shape)


def _has_run_away(values: Array, residuals: Array) -> Array:
    """For each row, whether its fit is far larger than any of its values."""
    rows = zip(values, residuals, strict=True)  # Row by row, the temporaries stay small.
    return np.array([abs(row - rest).max() > _RUNAWAY * abs(row).max() for row, rest in rows])


def _fitter_on(
    grid: Grid, name: str, valid_sites: Array | slice, weights: Array, length: float
) -> Fit:
    """Return the `_fitter` on the sites of one variable, which only a miss of the cache needs."""
    return _fitter(grid.sites(PURPOSE, [name]), valid_sites, weights, length)
