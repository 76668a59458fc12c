"""The variogram score, which sees how the points of a member differ from each other."""

import math
from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.grid import Grid
from .._grid.weights import Weights
from .._kernels.arrays import Array
from .._kernels.patches import Patches, tree_of
from .._kernels.threads import for_each, split
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.roles import Dims
from .._tiles.tiling import CORE, Tiling
from .comparison import Comparison
from .fields import field_operands, field_rows, field_sizes, mean_of_cases
from .pairs import Checks, Pair

_SUM = f"{CORE}_sum"
_MOST_POINTS = 20_000  # Without a distance all pairs are taken, at a cost that is quadratic.
_PATCH_SIZE = 32  # Neighbours are searched for patches of so many points, not for each point.


def _variogram_of_tile(
    tile_checks: Checks,
    field_axes: int,
    patches: Patches,
    reach: float,
    order: float,
    *tiles: Array,
) -> Array:
    """For each case of a tile: the sum over its pairs, its total weight, and its valid points."""
    from .._kernels.variogram import pair_sums

    members, truth, weights = (
        array[:, patches.order] for array in field_rows(tile_checks, field_axes, *tiles)
    )
    fields = [np.ascontiguousarray(array) for array in (members, truth, weights)]
    tree, count = tree_of(patches.axes.T, patches.period), patches.radii.size
    # Each task takes about eight patches, and adds to its own row of the sums.
    shares = split(count, -(-count // 8))
    sums = np.zeros((len(shares), len(truth)))

    def work(number: int) -> None:
        near = patches.candidates(tree, reach, shares[number])
        pair_sums(patches, shares[number].start, near, reach, order, *fields, sums[number])

    for_each(work, range(len(shares)))
    return np.stack([sums.sum(axis=0), weights.sum(axis=1), (weights > 0).sum(axis=1)], axis=-1)


def _neighbours(
    grid: Grid, pair: Pair, distance: float | None
) -> tuple[dict[str, int], Patches, float]:
    """The dimensions within which points are paired, their patches, and the reach of a pair."""
    vector, name = field_sizes(pair), pair.field.name
    if distance is None:
        if (size := math.prod(vector.values())) > _MOST_POINTS:
            raise ValueError(
                f"{name!r} has {size:,} points, which are too many to pair them all. Pass "
                "distance=, of a few grid spacings."
            )
        # On a line of length 1, a reach of 2 pairs every point with every other.
        return vector, Patches.of(np.linspace(0, 1, size)[:, None], None, _PATCH_SIZE), 2.0
    sites = grid.sites("A variogram score within a distance", [name])
    site_sizes = {str(dim): size for dim, size in sites.of_field[name].sizes.items()}
    if kept := [dim for dim in site_sizes if dim not in vector]:
        raise ValueError(f"With distance=, dim= must include {checks.listing(kept)}.")
    for position in grid.coordinates(pair.field, "A variogram score").value:
        if moves := grid.layout.changes_along(position):
            raise ValueError(f"The grid moves along {checks.listing(moves)}. Select one.")
    return (
        site_sizes,
        Patches.of(sites.points, sites.surface.period, _PATCH_SIZE),
        sites.surface.straight(distance),
    )


def _variogram(grid: Grid, pair: Pair, order: float, distance: float | None) -> xr.Variable:
    """The mean variogram score of one variable."""
    paired, patches, reach = _neighbours(grid, pair, distance)
    function = partial(_variogram_of_tile, pair.checks, len(paired), patches, reach, order)
    tiling = Tiling(paired, paired, most_values=2**16)
    sums = tiling.sum(function, *field_operands(pair), out={_SUM: 3})
    # Points of different levels are not paired, but the levels of a field add up.
    sums = sums.sum([dim for dim in field_sizes(pair) if dim not in paired])
    pairs, total, count = (sums.isel({_SUM: number}) for number in range(3))
    # Each pair has two weights, and both are scaled to average one.
    return mean_of_cases(pair, pairs * (count / total.where(total > 0)) ** 2)


@by_node
def variogram_score(
    forecast: Data,
    truth: Labelled | float,
    *,
    order: float = 0.5,
    distance: float | None = None,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""The mean variogram score of each variable's field (Scheuerer and Hamill 2015).

    .. math:: \sum_{i,j} w_i w_j \Big(|y_i - y_j|^p - \frac1N \sum_n |x_{ni} - x_{nj}|^p\Big)^2

    The sum is over ordered pairs of points. Weights are scaled to average one.

    Parameters
    ----------
    forecast, truth, dim, weights, member_dim
        As for `energy_score`.
    order : float
        :math:`p`.
    distance : float, optional
        Pair only points of one level that lie within this, in the grid's unit of length. By
        default all are paired, which is refused beyond 20,000 points.
    skipna : bool
        Score each pair with the members that have both of its points.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    energy_score, explained_error : Other scores of whole fields.

    References
    ----------
    Scheuerer, M. and Hamill, T. M. (2015). Variogram-based proper scoring rules for probabilistic
    forecasts of multivariate quantities. *Mon. Wea. Rev.* 143, 1321-1334.
    https://doi.org/10.1175/MWR-D-14-00269.1

    Examples
    --------
    >>> forecast = xr.DataArray([[0.0, 4.0], [4.0, 0.0]], dims=("member", "x"))
    >>> float(forecast.bred.variogram_score(2.0))
    8.0
    """
    order = checks.positive("order", order)
    distance = None if distance is None else checks.positive("distance", distance)
    comparison = Comparison.of(
        forecast, truth, dim, weights, member_dim, skipna, least=0, directions=False
    )
    scores = [
        _variogram(Grid.of(comparison.layout), pair, order, distance) for pair in comparison.pairs
    ]
    return comparison.result(
        forecast,
        "variogram_score",
        "variogram score",
        scores,
        power=2 * order,
        order=order,
        distance=distance,
        weights=weights,
    )
