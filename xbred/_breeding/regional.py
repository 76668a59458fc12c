"""Regional rescaling: a cap on the local amplitude."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.grid import Grid
from .._kernels import neighbours, status
from .._kernels.arrays import Array
from .._labels.metadata import as_attribute
from .._norms.metric import FlatMetric
from .._state.land import Sea
from .._state.partners import by_value
from .schemes import Rescaler, Scheme


@dataclass(frozen=True, eq=False, repr=False)
class Regional(Scheme):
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

    def _prepare(self, grid: Grid, sea: Sea, metric: FlatMetric, members: int) -> Rescaler:
        in_own_units = True if (metric.scale == 1).all() else None  # else it is in scales
        cap = by_value(self.error, sea.layout, "The error map", difference=in_own_units)[sea.index]
        if not ((cap > 0) & (cap < np.inf)).all():
            raise ValueError(
                "The error map must be positive and finite wherever the state is not land."
            )
        sites = grid.sites("Regional rescaling")
        used, site = np.unique(sites.of_value[sea.index], return_inverse=True)
        # There and back through bumps of deviation 0.548 half-widths gives one length.
        half_width = self.length / (0.548 * np.sqrt(2))
        bumps = neighbours.normalise_rows(sites.bumps(used, half_width / 2, half_width))
        factors = metric.weights / metric.scale**2

        def smooth(values: Array) -> Array:
            return bumps @ (bumps.T @ np.bincount(site, values))

        weight = smooth(metric.weights)
        weight[weight == 0] = np.inf  # far from the norm's region, nothing is capped

        def run(vectors: Array, delta: float, *_: Array) -> int:
            for vector in vectors:
                amplitude = np.sqrt(smooth(factors * vector * vector) / weight)[site]
                vector *= delta * cap / np.maximum(amplitude, delta * cap)
            return status.DONE

        return Rescaler(run)
