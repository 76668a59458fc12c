"""The rank histogram."""

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._labels.arguments import Data, Labelled
from .._labels.roles import Dims
from .._state.seeds import Seed, streams_of
from .._state.streams import Streams
from .pairs import Comparison, Pair


def _histogram(comparison: Comparison, pair: Pair, streams: Streams) -> xr.Variable:
    from xskillscore import rank_histogram

    def untied(members: Array, truth: Array, *places: Array) -> Array:
        """Members relative to the truth. Ties go to either side by lot; NaN goes above."""
        offsets = np.subtract(members, truth[..., None], dtype=np.float64)
        offsets[np.isnan(offsets[..., 0])] = 1.0
        ties = offsets == 0
        if ties.any():
            tied = ties.any(axis=-1)
            numbers = np.atleast_1d(sum(place[tied].astype(np.uint64) for place in places))
            below = np.floor(streams.uniform(numbers) * (ties[tied].sum(axis=-1) + 1))
            sides = np.where(ties[tied].cumsum(axis=-1) <= below[:, None], -1.0, 1.0)
            offsets[tied] = np.where(ties[tied], sides, offsets[tied])
        return offsets

    assert pair.member
    places = streams.of_points(comparison.layout, pair.field)
    offsets = xr.DataArray(pair.pointwise(untied, *places, along=True)).expand_dims("_point")
    zero = xr.zeros_like(offsets.isel({pair.member: 0}))
    counts = rank_histogram(
        zero, offsets, ["_point", *pair.dims], pair.member, random_for_tied=False, keep_attrs=False
    ).variable
    assert pair.truth is not None
    missing = pair.forecast.isel({pair.member: 0}).isnull() | pair.truth.isnull()
    first = xr.Variable("rank", np.arange(counts.sizes["rank"]) == 0)
    counts = (counts - first * missing.sum(pair.dims)).astype(np.int64)
    pair.check_some(counts)
    return counts


def rank_histogram(
    forecast: Data,
    truth: Labelled,
    *,
    rng: Seed = 0,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Count the truth's rank :math:`1 + \#\{n : x_n < y\}` among the members.

    A reliable ensemble gives a flat histogram, and one with too little spread a U.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble of N members.
    truth, dim, member_dim
        As for `rmse`.
    rng : int, Generator or LabelSeed, optional
        Seed of the lots that share a tie among its ranks.

    Returns
    -------
    Dataset or DataArray
        Counts along ``rank``, from 1 to N+1. Reach it as ``result["rank"]``, since
        ``result.rank`` is a method.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [1.0, 3.0])})
    >>> forecast.bred.rank_histogram(xr.Dataset({"t": 5.0})).t.values
    array([0, 0, 1])
    """
    comparison = Comparison.of(forecast, truth, dim, None, member_dim)
    streams = streams_of(rng)
    counts = [_histogram(comparison, pair, streams) for pair in comparison.pairs]
    numbers = np.arange(1, counts[0].sizes["rank"] + 1, dtype=np.int32)
    rank = xr.Variable("rank", numbers, {"long_name": "rank of the truth", "units": "1"})
    return comparison.result(
        forecast, "rank_histogram", "rank count", counts, units="1", coords={"rank": rank}, rng=rng
    )
