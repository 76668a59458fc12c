"""Scores of a forecast's fields as wholes, which see how the points of a member belong together."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.grid import Grid
from .._grid.weights import Weights
from .._kernels.arrays import Array
from .._kernels.patches import Patches, tree_of
from .._kernels.threads import for_each, split
from .._labels.arguments import Data, Labelled
from .._labels.roles import Dims
from .._labels.trees import by_node
from .._state.algebra import renamed
from .._state.pieces import OWN, Pieces, finalize
from .comparison import Comparison
from .pairs import Checks, Pair

_MEMBER, _ROW, _COLUMN, _SUM = (f"{OWN}_{name}" for name in ("member", "row", "column", "sum"))
_MOST_POINTS = 20_000  # of which all pairs are taken


def _vector(pair: Pair) -> dict[str, int]:
    """The dimensions of one field: those of the state that are averaged."""
    return {dim: size for dim, size in pair.field.sizes.items() if dim in pair.dims}


def _operands(pair: Pair) -> list[xr.Variable]:
    assert pair.truth is not None
    weights = xr.Variable((), 1.0) if pair.weights is None else pair.weights
    return [renamed(pair.forecast, str(pair.member), _MEMBER), pair.truth, weights]


def _rows(
    guard: Checks, axes: int, members: Array, truth: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """A piece as (case, point, ...), with zeros and no weight where there is nothing to score."""
    guard.members(members)
    truth = guard.truth(truth, members)
    some = np.fmax.reduce(members, axis=-1) if guard.skipna else members[..., 0]
    valid = ~np.isnan(truth + some + weights)
    shape = math.prod(valid.shape[: valid.ndim - axes]), -1
    return (
        np.where(valid[..., None], members, np.float64(0)).reshape(*shape, members.shape[-1]),
        np.where(valid, truth, np.float64(0)).reshape(shape),
        np.where(valid, weights, np.float64(0)).reshape(shape),
    )


def _gram_of_piece(guard: Checks, axes: int, *pieces: Array) -> Array:
    """The errors' Gram matrix, and three more columns: all weight, all points, a member's gaps."""
    members, truth, weights = _rows(guard, axes, *pieces)
    errors, counted = members - truth[..., None], weights > 0
    missing = np.isnan(errors)
    errors[missing] = 0
    gram = (errors * weights[..., None]).swapaxes(1, 2) @ errors
    gaps = (missing & counted[..., None]).sum(axis=1)
    totals = np.broadcast_arrays(weights.sum(axis=1)[:, None], counted.sum(axis=1)[:, None], gaps)
    return np.concatenate([gram, np.stack(totals, axis=-1)], axis=-1)


def _of_gram(pair: Pair, score: Callable[[Array, Array], Array]) -> xr.Variable:
    """The mean over the cases of ``score(gram, present)``; the weights in ``gram`` average one."""
    name = pair.field.name

    def finish(sums: Array) -> Array:
        total, count, gaps = sums[..., :1, -3:-2], sums[..., :1, -2:-1], sums[..., -1]
        if ((gaps > 0) & (gaps < count[..., 0])).any():
            raise ValueError(
                f"A member has only a part of the field {name!r}, and this score takes whole "
                "fields. Mask those points in all members, or that member at all points."
            )
        gram = sums[..., :-3] * count / np.where(total > 0, total, 1)
        return np.where(total[..., 0, 0] > 0, score(gram, gaps == 0), np.nan)

    vector, size = _vector(pair), pair.forecast.sizes[str(pair.member)]
    pieces = Pieces(vector, most_points=2**13, most_values=2**20 // size)
    function = partial(_gram_of_piece, pair.checks, len(vector))
    sums = pieces.sum(function, *_operands(pair), out={_ROW: size, _COLUMN: size + 3})
    return _mean_of_cases(pair, finalize(finish, sums))


def _mean_of_cases(pair: Pair, scores: xr.Variable) -> xr.Variable:
    return replace(pair, weights=None).mean(
        scores, [dim for dim in pair.dims if dim in scores.dims]
    )


def _energy(gram: Array, present: Array, fair: bool) -> Array:
    count, squares = present.sum(-1), gram.diagonal(axis1=-2, axis2=-1)
    apart = np.sqrt(np.maximum(squares[..., None] + squares[..., None, :] - 2 * gram, 0))
    between = (apart * present[..., None] * present[..., None, :]).sum((-1, -2))
    others = np.where(count > fair, count - fair, np.nan)
    return (np.sqrt(squares).sum(-1) - between / (2 * others)) / count


def _explained(gram: Array, present: Array) -> Array:
    shares = present / present.sum(-1, keepdims=True)
    centring = present[..., None] * (np.eye(gram.shape[-1]) - shares[..., None, :])
    of_mean = np.einsum("...mn,...n->...m", gram, shares)
    values, axes = np.linalg.eigh(centring @ gram @ centring)
    along = np.einsum("...m,...mn,...nk->...k", of_mean, centring, axes)
    spanned = values > 1e-13 * np.trace(gram, axis1=-2, axis2=-1)[..., None]
    inside, whole = (
        (along**2 / np.where(spanned, values, np.inf)).sum(-1),
        (of_mean * shares).sum(-1),
    )
    defined = (whole > 0) & (present.sum(-1) > 1)
    return np.sqrt(np.minimum(inside / np.where(defined, whole, np.nan), 1))


@by_node
def energy_score(
    forecast: Data,
    truth: Labelled | float,
    *,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""The mean energy score of each variable's whole field (Gneiting and Raftery 2007).

    .. math:: \frac1N \sum_n \|x_n - y\| - \frac{1}{2 N^2} \sum_{n,m} \|x_n - x_m\|

    The norm is Euclidean, over the state dimensions in ``dim``. Weights are scaled to average one.

    Parameters
    ----------
    forecast, truth, fair, dim, weights, member_dim
        As for `crps`.
    skipna : bool
        Score each field with the members that it has. A member must have all of it, or none.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> forecast = xr.DataArray([[3.0, 4.0], [0.0, 0.0]], dims=("member", "x"))
    >>> float(forecast.bred.energy_score(0.0))
    1.25
    """
    least = 2 if fair else 1
    comparison = Comparison.of(forecast, truth, dim, weights, member_dim, skipna, least=least)
    scores = [_of_gram(pair, partial(_energy, fair=bool(fair))) for pair in comparison.pairs]
    return comparison.result(
        forecast, "energy_score", "energy score", scores, fair=fair, weights=weights
    )


@by_node
def explained_error(
    forecast: Data,
    truth: Labelled | float,
    *,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""How much of the error of the mean the ensemble spans: the PECA of Wei and Toth (2003).

    .. math:: \|P (\bar x - y)\| \,/\, \|\bar x - y\|

    :math:`P` projects on the span of the anomalies. This cosine is averaged over the forecasts.

    Parameters
    ----------
    forecast, truth, dim, weights, member_dim, skipna
        As for `energy_score`.

    Returns
    -------
    Dataset or DataArray

    Examples
    --------
    >>> forecast = xr.DataArray([[2.0, 4.0], [4.0, 4.0]], dims=("member", "x"))
    >>> round(float(forecast.bred.explained_error(0.0)), 6)
    0.6
    """
    comparison = Comparison.of(forecast, truth, dim, weights, member_dim, skipna, least=2)
    scores = [_of_gram(pair, _explained) for pair in comparison.pairs]
    quantity = "explained share of the error"
    return comparison.result(
        forecast, "explained_error", quantity, scores, units="1", weights=weights
    )


def _variogram_of_piece(
    guard: Checks, axes: int, patches: Patches, reach: float, order: float, *pieces: Array
) -> Array:
    """For each layer: the sum over its pairs, the total weight, and the points that have any."""
    from .._kernels.variogram import pair_sums

    members, truth, weights = (own[:, patches.order] for own in _rows(guard, axes, *pieces))
    fields = [np.ascontiguousarray(own) for own in (members, truth, weights)]
    tree, count = tree_of(patches.axes.T, patches.period), patches.radii.size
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
    """The dimensions within which points are paired, those points, and how far they reach."""
    vector, name = _vector(pair), pair.field.name
    if distance is None:
        if (size := math.prod(vector.values())) > _MOST_POINTS:
            raise ValueError(
                f"{name!r} has {size:,} points, which are too many to pair them all. Pass "
                "distance=, of a few grid spacings."
            )
        return vector, Patches.of(np.linspace(0, 1, size)[:, None], None, 32), 2.0
    sites = grid.sites("A variogram score within a distance", [name])
    own = {str(dim): size for dim, size in sites.of_field[name].sizes.items()}
    if kept := [dim for dim in own if dim not in vector]:
        raise ValueError(f"With distance=, dim= must include {checks.listing(kept)}.")
    for position in grid.coordinates(pair.field, "A variogram score").value:
        if moves := grid.layout.changes_along(position):
            raise ValueError(f"The grid moves along {checks.listing(moves)}. Select one.")
    return own, Patches.of(sites.points, sites.surface.period, 32), sites.surface.straight(distance)


def _variogram(grid: Grid, pair: Pair, order: float, distance: float | None) -> xr.Variable:
    paired, patches, reach = _neighbours(grid, pair, distance)
    function = partial(_variogram_of_piece, pair.checks, len(paired), patches, reach, order)
    pieces = Pieces(paired, paired, most_values=2**16)
    sums = pieces.sum(function, *_operands(pair), out={_SUM: 3})
    sums = sums.sum([dim for dim in _vector(pair) if dim not in paired])
    pairs, total, count = (sums.isel({_SUM: number}) for number in range(3))
    return _mean_of_cases(pair, pairs * (count / total.where(total > 0)) ** 2)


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

    Examples
    --------
    >>> forecast = xr.DataArray([[0.0, 4.0], [4.0, 0.0]], dims=("member", "x"))
    >>> float(forecast.bred.variogram_score(2.0))
    8.0
    """
    order = checks.positive("order", order)
    distance = None if distance is None else checks.positive("distance", distance)
    comparison = Comparison.of(forecast, truth, dim, weights, member_dim, skipna)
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
