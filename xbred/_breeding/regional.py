"""Regional rescaling: a cap on the local amplitude."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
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
from .._kernels.radial_basis import RadialBasis, values_at_once
from .._kernels.threads import for_each, split
from .._metadata.attributes import as_attribute
from .._norms.bound_norm import BoundNorm
from .._norms.metric import FlatMetric
from .._norms.sums import weights_and_factors
from .._state.align import fixed_by_variable
from .._state.layout import Fields, Layout
from .._state.valid_points import ValidPoints, check_tile
from .._state.whole_states import flat_index
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import CORE, Tiling, finalize
from .rescaler import ChunkedForm, Needs, Rescaler, RescalingScheme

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

    See Also
    --------
    rescale, breed, cycle : The verbs that take it.
    Separately : Give each variable, level or hemisphere a size of its own.

    Examples
    --------
    >>> vector = xr.DataArray(np.full((1, 8), 3.0), dims=("member", "sector"))
    >>> float(vector.bred.rescale(1, how=xbred.Regional(0.5, length=2)).max().round(12))
    0.5
    """

    error: float | xr.DataArray
    length: float = field(kw_only=True)

    def __post_init__(self) -> None:
        checks.positive("length", self.length)
        if not isinstance(self.error, xr.DataArray):
            checks.positive("error", self.error)

    def __repr__(self) -> str:
        return f"Regional({as_attribute(self.error)}, length={self.length})"

    @property
    def _needs(self) -> Needs:
        return Needs(positions=True)

    def _chunked_form(self) -> ChunkedForm:
        return partial(_capped_in_chunks, self)

    def _caps(self, layout: Layout, scales: Mapping[str, Array]) -> dict[str, xr.Variable]:
        """Return the error map for each variable, given the norm's ``scales``.

        If those are not all 1, the map is in multiples of them, and not in the variable's units.
        """
        measured = [item for item in layout.fields if not np.isinf(scales[item.name]).any()]
        in_scales = not measured or any((scales[item.name] != 1).any() for item in measured)
        if in_scales:
            return fixed_by_variable(self.error, layout, "The error map", difference=None)
        # The amplitude is in the units of the measured variables, and so is the others' cap.
        names, attrs = {item.name for item in measured}, {"units": measured[0].attrs.get("units")}
        attrs = attrs if attrs["units"] else {}
        fields = (f if f.name in names else replace(f, attrs=attrs) for f in layout.fields)
        layout = replace(layout, fields=tuple(fields))
        return fixed_by_variable(self.error, layout, "The error map", difference=True)

    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        scales = np.ones(valid.layout.size)
        scales[valid.index] = metric.scale
        caps = self._caps(valid.layout, {f.name: scales[f.span] for f in valid.layout.fields})
        by_field = [variable.spread(caps[variable.name]) for variable in valid.layout.fields]
        cap = np.concatenate(by_field)[valid.index]
        _check_error_map(cap)
        sites = grid.sites(_PURPOSE)
        site = sites.of_value[valid.index]
        is_valid = np.bincount(site, minlength=len(sites.points)) > 0
        site = (np.cumsum(is_valid) - 1)[site]  # This renumbers the sites without those on land.
        smoother = _Smoother.of(sites, is_valid, np.bincount(site, metric.weights), self.length)
        factors = metric.weights / metric.scale**2

        def limit(vectors: Array, delta: float) -> None:
            from .._kernels.breeding import add_squares, cap_amplitude

            squares, rows = np.zeros((len(vectors), smoother.weights.size)), range(len(vectors))
            for_each(lambda row: add_squares(vectors[row], factors, site, squares[row]), rows)
            means = smoother.mean(squares)
            for_each(lambda row: cap_amplitude(vectors[row], means[row], site, cap, delta), rows)

        def run(vectors: Array, delta: float, *_: Array) -> int:
            # The members go in groups, so that their maps of amplitude fit in memory.
            groups = math.ceil(len(vectors) * is_valid.size / values_at_once(is_valid.size))
            for rows in split(len(vectors), groups):
                limit(vectors[rows], delta)
            return status.DONE

        return Rescaler(run)


def _check_error_map(cap: Array) -> None:
    if not ((cap > 0) & (cap < np.inf)).all():
        raise ValueError(
            "The error map must be positive and finite wherever the state is not land."
        )


def _smooth(radial_basis: RadialBasis, rows: Array) -> Array:
    """Smooth each row of values at the sites in place, by spreading it to the nodes and back."""
    return radial_basis.write_to(rows, radial_basis.to_nodes(rows, np.ones(rows.shape[1])))


@dataclass(frozen=True)
class _Smoother:
    """Takes local weighted means over the sites that are not land. ``weights`` are smoothed."""

    radial_basis: RadialBasis
    weights: Array

    @classmethod
    def of(cls, sites: Sites, is_valid: Array, weights: Array, length: float) -> "_Smoother":
        # A basis function has a standard deviation of 0.548 half-widths. Smoothing passes through
        # the basis twice, to the nodes and back, which widens the kernel by the root of 2.
        half_width = length / (0.548 * np.sqrt(2))
        radial_basis = sites.radial_basis(is_valid, half_width / 2, half_width)
        (smooth,) = _smooth(radial_basis, np.array([weights], float))
        # Far from the norm's region there is no weight. Dividing by infinity gives the amplitude 0
        # there, so that nothing is capped.
        return cls(radial_basis, np.where(smooth > 0, smooth, np.inf))

    def mean(self, sums: Array) -> Array:
        """Turn (row, site) weighted sums into local means, which may overwrite them."""
        smooth = _smooth(self.radial_basis, np.ascontiguousarray(sums))
        smooth /= self.weights
        return smooth


def _column_sums(name: str, axes: int, values: Array, scale: Array, *weights: Array) -> Array:
    """Sum a tile over its levels: the weighted squares, the weights and the valid points."""
    check_tile(values, name, "The input")
    weight, factors = weights_and_factors(name, values, scale, weights)
    is_valid, levels = ~np.isnan(values), tuple(range(-axes, 0))
    terms = np.nan_to_num(factors * values * values), weight * is_valid, is_valid
    return np.stack([term.sum(axis=levels) for term in terms], axis=-1)


def _amplitudes(
    grid: Grid, length: float, recent: RecentCache, sums: Array, grid_indices: Array
) -> Array:
    """Turn the `_column_sums` of each case into its smoothed amplitude at every site."""
    amplitudes = np.ones(sums.shape[:-1])
    for case in np.ndindex(sums.shape[:-2]):
        squares, weights, count = sums[case].T
        is_valid, grid_index = count > 0, int(np.broadcast_to(grid_indices, sums.shape[:-2])[case])

        def prepare(
            is_valid: Array = is_valid, weights: Array = weights, grid_index: int = grid_index
        ) -> _Smoother:
            return _Smoother.of(
                grid.at(grid_index).sites(_PURPOSE), is_valid, weights[is_valid], length
            )

        # Cases with the same grid, weights and land share one smoother.
        smoother = recent.get((grid_index, digest(sums[case][:, 1:])), prepare)
        amplitudes[case][is_valid] = np.sqrt(smoother.mean(squares[None, is_valid])[0])
    return amplitudes


def _cap(out: Array, values: Array, amplitude: Array, cap: Array, delta: Array) -> None:
    """Shrink the values of a tile by as much as the amplitude exceeds ``delta * cap``."""
    if not ((cap > 0) & (cap < np.inf)).all():
        _check_error_map(np.where(np.isnan(values), 1, cap))
    out[...] = values * (delta * cap / np.maximum(amplitude, delta * cap))


def _capped_in_chunks(
    scheme: Regional, bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable
) -> Fields:
    """Apply `Regional` to any chunks: sum the levels, smooth a map for each vector, multiply."""
    grid, tiled_norm = bound_norm.grid, bound_norm.tiled_norm
    layout, sites = grid.layout, grid.sites(_PURPOSE)
    # Variables on the same horizontal grid share their sites, so their sums are added up. Such a
    # grid is known by the number of its first site.
    by_grid: dict[int, Any] = {}
    shares = tiled_norm.sums(vectors).shares
    for variable in layout.fields:
        site_numbers = sites.of_field[variable.name]
        values = tiled_norm.read(vectors[variable.name])
        levels = {dim: size for dim, size in variable.sizes.items() if dim not in site_numbers.dims}
        sums = Tiling(levels).sum(
            partial(_column_sums, variable.name, len(levels)),
            values,
            *tiled_norm.operands(variable.name),
            out={_SUM: 3},
        )
        sums = in_whole_chunks(sums * shares[variable.name], site_numbers.dims).transpose(
            *layout.batch, *site_numbers.dims, _SUM
        )
        first = int(site_numbers.values.flat[0])
        by_grid[first] = by_grid.get(first, 0) + sums.data.reshape(*layout.batch.values(), -1, 3)
    amplitudes = finalize(
        partial(_amplitudes, grid, scheme.length, RecentCache()),
        xr.Variable((*layout.batch, _SITE, _SUM), np.concatenate(list(by_grid.values()), axis=-2)),
        flat_index(layout.moving_dims),
        out={_SITE: len(sites.points)},
    )
    scales = {name: scale.values for name, scale in tiled_norm.weighting.scale.items()}
    caps, result = scheme._caps(layout, scales), {}
    for variable in layout.fields:
        site_numbers = sites.of_field[variable.name]
        part = amplitudes.data[..., int(site_numbers.values.flat[0]) :][..., : site_numbers.size]
        amplitude = xr.Variable(
            (*layout.batch, *site_numbers.dims), part.reshape(*part.shape[:-1], *site_numbers.shape)
        )
        operands = vectors[variable.name], amplitude, caps[variable.name], delta
        result[variable.name] = layout.tiling(variable).map(_cap, *operands)
    return result
