"""Regional rescaling: a cap on the local amplitude."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._common.cache import RecentCache
from .._grid.grid import Grid
from .._grid.sites import Sites
from .._kernels import status
from .._kernels.arrays import Array
from .._kernels.hashing import digest
from .._kernels.radial_basis import RadialBasis
from .._kernels.threads import for_each, split
from .._metadata.attributes import as_attribute
from .._norms.metric import FlatMetric
from .._norms.sums import TiledNorm, weights_and_factors
from .._state.align import fixed_by_variable
from .._state.layout import Fields, Layout
from .._state.valid_points import ValidPoints, check_tile
from .._state.whole_states import flat_index
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import CORE, Tiling, finalize
from .schemes import Rescaler, RescalingScheme
from .separation import VALUES_AT_ONCE

_PURPOSE = "Regional rescaling"
_SITE, _SUM = f"{CORE}_site", f"{CORE}_sum"


@dataclass(frozen=True, eq=False, repr=False)
class Regional(RescalingScheme):
    r"""A ``how=`` that caps a vector's smoothed local amplitude at a map of analysis error.

    .. math:: b'(r) = b(r) \min(1, \delta\, e(r) / a(r))

    The amplitude :math:`a` is the root of a local weighted mean of :math:`(b / s)^2` over all
    variables and levels, with the weights and scales :math:`s` of the norm and without land.
    With ``delta=1`` the cap is the map itself. Vectors are never enlarged.

    Parameters
    ----------
    error : float or DataArray
        The map :math:`e` on the horizontal grid, in the units of :math:`b / s`.
    length : float
        Standard deviation of the smoothing kernel, which is close to a Gaussian: in the grid's
        unit of length, which is the kilometre on the sphere.

    Examples
    --------
    >>> vector = xr.DataArray(np.full((1, 8), 3.0), dims=("member", "sector"))
    >>> float(vector.bred.rescale(1, how=xbred.Regional(0.5, length=2)).max().round(12))
    0.5
    """

    error: float | xr.DataArray
    length: float = field(kw_only=True)
    _needs_whole_state = True

    def __post_init__(self) -> None:
        checks.positive("length", self.length)
        if not isinstance(self.error, xr.DataArray):
            checks.positive("error", self.error)

    def __repr__(self) -> str:
        return f"Regional({as_attribute(self.error)}, length={self.length})"

    def _caps(self, layout: Layout, in_scales: bool) -> dict[str, xr.Variable]:
        difference = None if in_scales else True
        return fixed_by_variable(self.error, layout, "The error map", difference=difference)

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        caps = self._caps(valid.layout, in_scales=bool((metric.scale != 1).any()))
        cap = np.concatenate([item.spread(caps[item.name]) for item in valid.layout.fields])[
            valid.index
        ]
        _check(cap)
        sites = grid.sites(_PURPOSE)
        site = sites.of_value[valid.index]
        wet = np.bincount(site, minlength=len(sites.points)) > 0
        site = (np.cumsum(wet) - 1)[site]
        smoother = _Smoother.of(sites, wet, np.bincount(site, metric.weights), self.length)
        factors = metric.weights / metric.scale**2

        def limit(vectors: Array, delta: float) -> None:
            from .._kernels.breeding import add_squares, cap_amplitude

            squares, rows = np.zeros((len(vectors), smoother.weights.size)), range(len(vectors))
            for_each(lambda row: add_squares(vectors[row], factors, site, squares[row]), rows)
            means = smoother.mean(squares)
            for_each(lambda row: cap_amplitude(vectors[row], means[row], site, cap, delta), rows)

        def run(vectors: Array, delta: float, *_: Array) -> int:
            for some in split(len(vectors), -(-len(vectors) * wet.size // VALUES_AT_ONCE)):
                limit(vectors[some], delta)
            return status.DONE

        return Rescaler(run)


def _check(cap: Array) -> None:
    if not ((cap > 0) & (cap < np.inf)).all():
        raise ValueError(
            "The error map must be positive and finite wherever the state is not land."
        )


def _smoothed(radial_basis: RadialBasis, rows: Array) -> Array:
    return radial_basis.to_points(radial_basis.to_nodes(rows, np.ones(rows.shape[1])))


@dataclass(frozen=True)
class _Smoother:
    """Local weighted means on the sites at sea."""

    radial_basis: RadialBasis
    weights: Array

    @classmethod
    def of(cls, sites: Sites, wet: Array, weights: Array, length: float) -> "_Smoother":
        # There and back through bumps of deviation 0.548 half-widths gives one length.
        half_width = length / (0.548 * np.sqrt(2))
        radial_basis = sites.radial_basis(wet, half_width / 2, half_width)
        (smooth,) = _smoothed(radial_basis, weights[None])
        return cls(
            radial_basis, np.where(smooth > 0, smooth, np.inf)
        )  # far from a region, nothing is capped

    def mean(self, sums: Array) -> Array:
        smooth = _smoothed(self.radial_basis, sums)
        smooth /= self.weights
        return smooth


def _column_sums(name: str, axes: int, values: Array, scale: Array, *weights: Array) -> Array:
    """Over the levels: the weighted squares, the weights, and the values at sea."""
    check_tile(values, name, "The input")
    weight, factors = weights_and_factors(name, values, scale, weights)
    wet, levels = ~np.isnan(values), tuple(range(-axes, 0))
    terms = np.nan_to_num(factors * values * values), weight * wet, wet
    return np.stack([term.sum(axis=levels) for term in terms], axis=-1)


def _amplitudes(
    grid: Grid, length: float, recent: RecentCache, sums: Array, grid_indices: Array
) -> Array:
    amplitudes = np.ones(sums.shape[:-1])
    for case in np.ndindex(sums.shape[:-2]):
        squares, weights, count = sums[case].T
        wet, grid_index = count > 0, int(np.broadcast_to(grid_indices, sums.shape[:-2])[case])

        def prepare(
            wet: Array = wet, weights: Array = weights, grid_index: int = grid_index
        ) -> _Smoother:
            return _Smoother.of(grid.at(grid_index).sites(_PURPOSE), wet, weights[wet], length)

        smoother = recent.get((grid_index, digest(sums[case][:, 1:])), prepare)
        amplitudes[case][wet] = np.sqrt(smoother.mean(squares[None, wet])[0])
    return amplitudes


def _cap(out: Array, values: Array, amplitude: Array, cap: Array, delta: Array) -> None:
    if not ((cap > 0) & (cap < np.inf)).all():
        _check(np.where(np.isnan(values), 1, cap))
    out[...] = values * (delta * cap / np.maximum(amplitude, delta * cap))


def capped(
    scheme: Regional, grid: Grid, tiled_norm: TiledNorm, vectors: Fields, delta: xr.Variable
) -> Fields:
    """`Regional` on any chunks: sum the levels, smooth one map for each vector, and multiply."""
    layout, sites = grid.layout, grid.sites(_PURPOSE)
    by_grid: dict[int, Any] = {}
    shares = tiled_norm.sums(vectors).shares
    for item in layout.fields:
        own, values = sites.of_field[item.name], tiled_norm.read(vectors[item.name])
        levels = {dim: size for dim, size in item.sizes.items() if dim not in own.dims}
        sums = Tiling(levels).sum(
            partial(_column_sums, item.name, len(levels)),
            values,
            *tiled_norm.operands(item.name),
            out={_SUM: 3},
        )
        sums = in_whole_chunks(sums * shares[item.name], own.dims).transpose(
            *layout.batch, *own.dims, _SUM
        )
        first = int(own.values.flat[0])
        by_grid[first] = by_grid.get(first, 0) + sums.data.reshape(*layout.batch.values(), -1, 3)
    amplitudes = finalize(
        partial(_amplitudes, grid, scheme.length, RecentCache()),
        xr.Variable((*layout.batch, _SITE, _SUM), np.concatenate(list(by_grid.values()), axis=-2)),
        flat_index(layout.moving_dims),
        out={_SITE: len(sites.points)},
    )
    in_scales = any((own != 1).any() for own in tiled_norm.weighting.scale.values())
    caps, result = scheme._caps(layout, in_scales), {}
    for item in layout.fields:
        own = sites.of_field[item.name]
        part = amplitudes.data[..., int(own.values.flat[0]) :][..., : own.size]
        amplitude = xr.Variable(
            (*layout.batch, *own.dims), part.reshape(*part.shape[:-1], *own.shape)
        )
        operands = vectors[item.name], amplitude, caps[item.name], delta
        result[item.name] = layout.tiling(item).map(_cap, *operands)
    return result
