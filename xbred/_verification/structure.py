"""Scores of whole fields that follow from the inner products of the members' errors."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from .._grid.weights import Weights
from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.roles import Dims
from .._tiles.tiling import CORE, Tiling, finalize
from .comparison import Comparison
from .fields import field_operands, field_rows, field_sizes, mean_of_cases
from .pairs import MEMBER, Checks, Pair

# The two axes of a Gram matrix. The prefix makes them core dimensions for `Tiling`.
_ROW, _COLUMN = f"{CORE}_row", f"{CORE}_column"


def _gram_of_tile(checks: Checks, field_axes: int, *tiles: Array) -> Array:
    """The weighted inner products of the members' errors in one tile, with three more columns.

    Those hold the total weight, the number of points that count, and the number of them that the
    row's member lacks. All are sums over points, so the tiles' results add up to the field's.
    """
    members, truth, weights = field_rows(checks, field_axes, *tiles)
    errors, counted = members - truth[..., None], weights > 0
    missing = np.isnan(errors)
    errors[missing] = 0
    gram = (errors * weights[..., None]).swapaxes(1, 2) @ errors
    gaps = (missing & counted[..., None]).sum(axis=1)
    totals = np.broadcast_arrays(weights.sum(axis=1)[:, None], counted.sum(axis=1)[:, None], gaps)
    return np.concatenate([gram, np.stack(totals, axis=-1)], axis=-1)


def _of_gram(pair: Pair, score: Callable[[Array, Array], Array]) -> xr.Variable:
    """The mean over the cases of ``score(gram, present)``.

    ``gram`` holds the inner products of the members' errors, with weights that average one.
    ``present`` says which members a case has.
    """
    name = pair.field.name

    def finish(sums: Array) -> Array:
        gram, (total, count, gaps) = sums[..., :-3], np.moveaxis(sums[..., -3:], -1, 0)
        if ((gaps > 0) & (gaps < count)).any():
            raise ValueError(
                f"A member has only a part of the field {name!r}, and this score takes whole "
                "fields. Mask those points in all members, or that member at all points."
            )
        # Scale the weights so that they average one over the points that count.
        gram = gram * (count / np.where(total > 0, total, 1))[..., None]
        return np.where(total[..., 0] > 0, score(gram, gaps == 0), np.nan)

    point_sizes, members = field_sizes(pair), pair.members.sizes[MEMBER]
    # `Tiling` does not count the members, so the limit is divided by their number. A tile then has
    # at most 2**20 values, unless 2**13 points of a single case already have more.
    tiling = Tiling(point_sizes, most_points=2**13, most_values=2**20 // members)
    function = partial(_gram_of_tile, pair.checks, len(point_sizes))
    sums = tiling.sum(function, *field_operands(pair), out={_ROW: members, _COLUMN: members + 3})
    return mean_of_cases(pair, finalize(finish, sums))


def _energy(gram: Array, present: Array, fair: bool) -> Array:
    """The energy score from the errors' Gram matrix G.

    A member's distance from the truth is sqrt(G_nn), and that from another member is sqrt(G_nn +
    G_mm - 2 G_nm). A missing member's row and column are zero.
    """
    count, squares = present.sum(-1), gram.diagonal(axis1=-2, axis2=-1)
    apart = np.sqrt(np.maximum(squares[..., None] + squares[..., None, :] - 2 * gram, 0))
    between = (apart * present[..., None] * present[..., None, :]).sum((-1, -2))
    # As a number, ``fair`` turns the divisor N into N - 1.
    others = np.where(count > fair, count - fair, np.nan)
    return (np.sqrt(squares).sum(-1) - between / (2 * others)) / count


def _explained(gram: Array, present: Array) -> Array:
    """The cosine between the error of the mean and the span of the anomalies.

    Both are combinations of the members' errors: the mean with the coefficients ``shares``, and the
    anomalies with the rows of ``centring``. So all their inner products follow from ``gram``.
    """
    shares = present / present.sum(-1, keepdims=True)
    centring = present[..., None] * (np.eye(gram.shape[-1]) - shares[..., None, :])
    with_mean = np.einsum("...mn,...n->...m", gram, shares)
    # The eigenvectors of the anomalies' Gram matrix give an orthogonal basis of their span, and the
    # eigenvalues are the squared lengths of its vectors.
    eigenvalues, eigenvectors = np.linalg.eigh(centring @ gram @ centring)
    projections = np.einsum("...m,...mn,...nk->...k", with_mean, centring, eigenvectors)
    # A direction whose length is mere rounding is no part of the span. There is always such a
    # direction, because the anomalies sum to zero. Dividing by infinity leaves it out.
    rounding = 1e-13 * np.trace(gram, axis1=-2, axis2=-1)
    squared_inside = (
        projections**2 / np.where(eigenvalues > rounding[..., None], eigenvalues, np.inf)
    ).sum(-1)
    squared_error = (with_mean * shares).sum(-1)
    # There is no angle if the mean has no error, or if a single member leaves no anomalies.
    defined = (squared_error > rounding / gram.shape[-1]) & (present.sum(-1) > 1)
    return np.sqrt(np.minimum(squared_inside / np.where(defined, squared_error, np.nan), 1))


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

    See Also
    --------
    crps : The same for each point alone.
    variogram_score : More sensitive to wrong correlations.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. *J. Am. Stat. Assoc.* 102, 359-378. https://doi.org/10.1198/016214506000001437

    Examples
    --------
    >>> forecast = xr.DataArray([[3.0, 4.0], [0.0, 0.0]], dims=("member", "x"))
    >>> float(forecast.bred.energy_score(0.0))
    1.25
    """
    least = 2 if fair else 0
    comparison = Comparison.of(
        forecast, truth, dim, weights, member_dim, skipna, least=least, directions=False
    )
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

    :math:`P` projects on the span of the anomalies. This cosine is averaged over the forecasts,
    without those whose mean has no error.

    Parameters
    ----------
    forecast, truth, dim, weights, member_dim, skipna
        As for `energy_score`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    energy_score, variogram_score : Other scores of whole fields.
    dimension : How many directions the vectors span.

    References
    ----------
    Wei, M. and Toth, Z. (2003). A new measure of ensemble performance: perturbation versus error
    correlation analysis (PECA). *Mon. Wea. Rev.* 131, 1549.

    Examples
    --------
    >>> forecast = xr.DataArray([[2.0, 4.0], [4.0, 4.0]], dims=("member", "x"))
    >>> round(float(forecast.bred.explained_error(0.0)), 6)
    0.6
    """
    comparison = Comparison.of(
        forecast, truth, dim, weights, member_dim, skipna, least=2, directions=False
    )
    scores = [_of_gram(pair, _explained) for pair in comparison.pairs]
    quantity = "explained share of the error"
    return comparison.result(
        forecast, "explained_error", quantity, scores, units="1", weights=weights
    )
