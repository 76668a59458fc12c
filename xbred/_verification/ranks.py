"""The rank histogram."""

from functools import partial

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.roles import Dims
from .._random.seeds import Seed, streams_of
from .._random.streams import Streams
from . import libraries
from .comparison import Comparison
from .pairs import Pair, present


def _untied(streams: Streams, members: Array, truth: Array, *places: Array) -> Array:
    """Members relative to the truth, with none equal to it. At a missing point all are above.

    A lot shares a tie among its ranks, and the rank among fewer members among those of all.
    """
    offsets = np.subtract(members, truth[..., None], dtype=np.float64)
    size, count = offsets.shape[-1], np.broadcast_to(present(offsets), truth.shape)
    ties = (offsets == 0).sum(axis=-1)
    offsets[count == 0] = 1.0
    if (drawn := (ties > 0) | ((count > 0) & (count < size))).any():
        numbers = np.atleast_1d(sum(place[drawn].astype(np.uint64) for place in places))
        lots = streams.uniform(numbers) * (ties[drawn] + 1)
        below, stretch = (offsets[drawn] < 0).sum(axis=-1), (size + 1) / (count[drawn] + 1)
        ranks = np.where(stretch == 1, below + np.floor(lots), np.floor((below + lots) * stretch))
        offsets[drawn] = np.where(np.arange(size) < ranks[:, None], -1.0, 1.0)
    return offsets


def _histogram(comparison: Comparison, pair: Pair, streams: Streams) -> xr.Variable:
    xskillscore = libraries.xskillscore()
    assert pair.member
    places = streams.of_points(comparison.layout, pair.field)
    offsets = xr.DataArray(
        pair.pointwise(partial(_untied, streams), *places, by_member=True)
    ).expand_dims("_point")
    zero = xr.zeros_like(offsets.isel({pair.member: 0}))
    counts = xskillscore.rank_histogram(
        zero, offsets, ["_point", *pair.dims], pair.member, random_for_tied=False, keep_attrs=False
    ).variable
    assert pair.truth is not None
    missing = pair.forecast.isnull().all(pair.member) | pair.truth.isnull()
    first = xr.Variable("rank", np.arange(counts.sizes["rank"]) == 0)
    return pair.some((counts - first * missing.sum(pair.dims)).astype(np.int64))


@by_node
def rank_histogram(
    forecast: Data,
    truth: Labelled | float,
    *,
    rng: Seed = 0,
    dim: Dims = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""Count the truth's rank :math:`1 + \#\{n : x_n < y\}` among the members.

    A reliable ensemble gives a flat histogram, and one with too little spread a U.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble of N members.
    truth, dim, member_dim, skipna
        As for `rmse`.
    rng : int, Generator or LabelSeed, optional
        Seed of the lots that share a tie among its ranks. With ``skipna``, they also spread a rank
        among fewer members over those of all N, so that a reliable ensemble stays flat.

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
    comparison = Comparison.of(forecast, truth, dim, None, member_dim, skipna)
    streams = streams_of(rng)
    counts = [_histogram(comparison, pair, streams) for pair in comparison.pairs]
    numbers = np.arange(1, counts[0].sizes["rank"] + 1, dtype=np.int32)
    rank = xr.Variable("rank", numbers, {"long_name": "rank of the truth", "units": "1"})
    return comparison.result(
        forecast, "rank_histogram", "rank count", counts, units="1", coords={"rank": rank}, rng=rng
    )
