"""The rank histogram."""

import re
from functools import partial

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.conversion import Conversion
from .._metadata.roles import Dims
from .._randomness.seeds import Seed, streams_of
from .._randomness.streams import Streams
from . import libraries
from .comparison import Comparison
from .pairs import Pair, conversion_error, present


def _untied(
    streams: Streams, change: Conversion, members: Array, truth: Array, *point_terms: Array
) -> Array:
    """The members less the truth, changed so that none is zero or NaN and the rank is plain.

    Where the truth ties with members, a random draw picks one of the tied ranks. Where some members
    are missing, the draw also stretches the rank among those present to a rank among all. Such
    points get -1 for each member that is to lie below the truth, and +1 for the others. A point
    with nothing to score gets +1 throughout, and so the first rank.

    The sum of ``point_terms`` numbers each point, so that its draw does not depend on the tiles.
    ``change`` is the conversion of the truth, whose rounding must not break a tie.
    """
    offsets = np.subtract(members, truth[..., None], dtype=np.float64)
    if change != Conversion():
        slack = conversion_error(truth, change, truth.dtype, members.dtype)
        offsets[np.abs(offsets) <= slack[..., None]] = 0.0
    size, count = offsets.shape[-1], np.broadcast_to(present(offsets), truth.shape)
    ties = (offsets == 0).sum(axis=-1)
    offsets[count == 0] = 1.0
    if (needs_draw := (ties > 0) | ((count > 0) & (count < size))).any():
        numbers = np.atleast_1d(sum(term[needs_draw].astype(np.uint64) for term in point_terms))
        draws = streams.uniform(numbers) * (ties[needs_draw] + 1)
        below = (offsets[needs_draw] < 0).sum(axis=-1)
        stretch = (size + 1) / (count[needs_draw] + 1)
        ranks = np.where(stretch == 1, below + np.floor(draws), np.floor((below + draws) * stretch))
        offsets[needs_draw] = np.where(np.arange(size) < ranks[:, None], -1.0, 1.0)
    return offsets


def _histogram(comparison: Comparison, pair: Pair, streams: Streams) -> xr.Variable:
    """Count the ranks of one variable, as the ranks of zero among the result of `_untied`."""
    xskillscore = libraries.xskillscore()
    assert pair.member
    point_terms = streams.of_points(comparison.layout, pair.field)
    # xskillscore needs a dimension to count over, and ``pair.dims`` may be empty.
    offsets = xr.DataArray(
        pair.pointwise(partial(_untied, streams, pair.conversion), *point_terms, by_member=True)
    ).expand_dims("_point")
    zero = xr.zeros_like(offsets.isel({pair.member: 0}))
    counts = xskillscore.rank_histogram(
        zero, offsets, ["_point", *pair.dims], pair.member, random_for_tied=False, keep_attrs=False
    ).variable
    assert pair.truth is not None
    # Points with nothing to score were counted in the first rank, and are taken out again.
    missing = pair.forecast.isnull().all(pair.member) | pair.truth.isnull()
    first = xr.Variable("rank", np.arange(counts.sizes["rank"]) == 0)
    return pair.require_any((counts - first * missing.sum(pair.dims)).astype(np.int64))


def is_of_pairs(data: Labelled) -> bool:
    """Whether the history says that the members began as pairs about a control.

    A filter or added noise parts them, and the control as a member makes their ranks flat.
    """
    history = str(data.attrs.get("history", ""))
    calls = re.findall(r": ((?:ensemble|etkf|assimilate|add_noise)\(.*)", history)
    return bool(calls) and calls[-1].startswith("ensemble(center=pairs, include_control=False")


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

    See Also
    --------
    spread_error : Another test of the spread.
    xbred.plot.rank_histogram : Draw the counts.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457
    They call it a Talagrand diagram, and cite Hamill (2001) on how to read it.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [1.0, 3.0])})
    >>> forecast.bred.rank_histogram(xr.Dataset({"t": 5.0})).t.values
    array([0, 0, 1])
    """
    comparison = Comparison.of(forecast, truth, dim, None, member_dim, skipna, directions=False)
    streams = streams_of(rng)
    counts = [_histogram(comparison, pair, streams) for pair in comparison.pairs]
    numbers = np.arange(1, counts[0].sizes["rank"] + 1, dtype=np.int32)
    rank = xr.Variable("rank", numbers, {"long_name": "rank of the truth", "units": "1"})
    if numbers.size % 2 and is_of_pairs(forecast):  # The plot then draws what pairs should give.
        rank.attrs["members"] = "pairs"
    return comparison.result(
        forecast, "rank_histogram", "rank count", counts, units="1", coords={"rank": rank}, rng=rng
    )
