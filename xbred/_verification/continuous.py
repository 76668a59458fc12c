"""Scores in the variable's own units: error, spread and CRPS."""

from functools import partial

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.weights import Weights
from .._kernels.arrays import Array
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.roles import Dims
from . import libraries
from .comparison import Comparison
from .directions import circular_crps
from .pairs import Pair, present


def _mean(members: Array) -> Array:
    """The mean of the members that are not NaN, in float64; NaN where there are none."""
    if isinstance(count := present(members), int):
        return members.mean(axis=-1, dtype=np.float64)
    return np.nansum(members, axis=-1, dtype=np.float64) / np.where(count > 0, count, np.nan)


def _squared_error(members: Array, truth: Array) -> Array:
    """The squared error of the ensemble mean at each point."""
    mse = libraries.xskillscore().mse
    return mse(xr.DataArray(_mean(members)), xr.DataArray(truth), dim=[]).values


def _variance(members: Array, truth: Array, ddof: int) -> Array:
    """The variance of the members at each point; NaN where there is no truth to compare with."""
    if isinstance(count := present(members), int):
        variance = members.var(axis=-1, dtype=np.float64, ddof=ddof)
    else:
        squares = np.nansum((members - _mean(members)[..., None]) ** 2, axis=-1)
        variance = squares / np.where(count > ddof, count - ddof, np.nan)
    return np.where(np.isnan(truth), np.nan, variance)


def _crps(members: Array, truth: Array, fair: bool, turn: float | None) -> Array:
    """The CRPS at each point; on the circle if that has a full ``turn``."""
    if turn:
        return circular_crps(members, truth, turn, fair)
    crps_ensemble = libraries.properscoring().crps_ensemble
    with np.errstate(invalid="ignore"):  # land and missing observations give NaN, as they should
        plain = crps_ensemble(truth, members)
    if not fair:
        return plain
    # The plain score is the members' mean absolute error less a term for their spread. The fair
    # score scales that term by N / (N - 1), and so subtracts 1 / (N - 1) of it once more.
    absolute = _mean(np.abs(members - truth[..., None].astype(np.float64)))
    count = present(members)
    return plain - (absolute - plain) / np.where(count > 1, count - 1, np.nan)


@by_node
def rmse(
    forecast: Data,
    truth: Labelled | float,
    *,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""Root-mean-square error of the ensemble mean: :math:`\sqrt{\overline{(\bar x - y)^2}}`.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble, or a single forecast without members. A direction, such as a
        ``wind_from_direction``, is scored on the circle.
    truth : Dataset, DataArray or number
        It is taken at the forecast's valid times and points, and may cover more. Its coordinates
        may have other names, and its variables may differ in letter case and in units. Points
        where it is NaN, or where all members are, count for nothing.
    dim : str or sequence of str, optional
        What to average over. By default the state dimensions, ``init`` and time.
    weights : DataArray or str, optional
        Weights of that average, or a name as for `Norm`, such as ``"area"``. A dimension of their
        own, such as ``region``, gives a score for each of its labels.
    member_dim : str, optional
        The member dimension, if it is not found.
    skipna : bool
        Let members be missing, as NaN. Each point is then scored with those that it has, or
        skipped if they are too few for the formula.

    Returns
    -------
    Dataset or DataArray
        The score of each variable.

    See Also
    --------
    spread_error : The error beside the spread.
    crps : A score of the whole ensemble.
    match : The pair that is scored, for other libraries.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [1.0, 3.0])})
    >>> float(forecast.bred.rmse(xr.Dataset({"t": 5.0})).t)
    3.0
    """
    comparison = Comparison.of(forecast, truth, dim, weights, member_dim, skipna, least=0)
    libraries.xskillscore()  # Import it before any thread needs it.
    scores = [pair.mean(pair.pointwise(_squared_error)) ** 0.5 for pair in comparison.pairs]
    return comparison.result(forecast, "rmse", "RMS error", scores, weights=weights)


@by_node
def spread(
    forecast: Data,
    *,
    ddof: int = 0,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""Root-mean-square spread: :math:`\sqrt{\overline{\sum_n (x_n - \bar x)^2 / (N - d)}}`.

    Variances are averaged before the root.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble of at least two members.
    ddof : int
        :math:`d`. The default 0 is the paper's; 1 gives unbiased variances.
    dim, weights, member_dim, skipna
        As for `rmse`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    spread_error : The spread beside the error.
    dimension : How many directions the spread has.

    Examples
    --------
    >>> float(xr.Dataset({"t": ("member", [1.0, 3.0])}).bred.spread().t)
    1.0
    """
    least = max(2, checks.count("ddof", ddof, least=0) + 1)
    comparison = Comparison.of(forecast, ..., dim, weights, member_dim, skipna, least=least)
    variance = partial(_variance, ddof=ddof)
    scores = [pair.mean(pair.pointwise(variance)) ** 0.5 for pair in comparison.pairs]
    return comparison.result(forecast, "spread", "RMS spread", scores, ddof=ddof, weights=weights)


@by_node
def crps(
    forecast: Data,
    truth: Labelled | float,
    *,
    fair: bool = False,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""The mean continuous ranked probability score.

    .. math:: \frac1N \sum_n |x_n - y| - \frac{1}{2 N^2} \sum_{n,m} |x_n - x_m|

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble, or a single forecast, whose CRPS is its absolute error. The distance between
        two directions is the shorter arc.
    truth, dim, weights, member_dim, skipna
        As for `rmse`.
    fair : bool
        Divide by :math:`2N(N-1)` instead, which does not favour larger ensembles of
        independent members.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    energy_score : The same for whole fields.
    compare : Confidence intervals of differences.
    xbred.plot.score : Draw it against the lead.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. *J. Am. Stat. Assoc.* 102, 359-378. https://doi.org/10.1198/016214506000001437

    Examples
    --------
    >>> forecast, truth = xr.Dataset({"t": ("member", [1.0, 3.0])}), xr.Dataset({"t": 2.0})
    >>> float(forecast.bred.crps(truth).t), float(forecast.bred.crps(truth, fair=True).t)
    (0.5, 0.0)
    """
    comparison = Comparison.of(
        forecast, truth, dim, weights, member_dim, skipna, least=2 if fair else 0
    )
    libraries.properscoring()  # Import it before any thread needs it.
    scores = [
        pair.mean(pair.pointwise(partial(_crps, fair=bool(fair), turn=pair.turn)))
        for pair in comparison.pairs
    ]
    quantity = "fair CRPS" if fair else "CRPS"
    return comparison.result(forecast, "crps", quantity, scores, fair=fair, weights=weights)


def _bin_means(squares: Array, weights: Array, bins: int, case_axes: int) -> Array:
    """Sort the cases by variance into equally full bins, and average each bin.

    ``squares`` is shaped (..., statistic, *cases), where the statistics are the squared error and
    the variance, and the cases take ``case_axes`` axes. The result is (..., statistic, bin).
    """
    weights = weights.reshape(*weights.shape[: weights.ndim - case_axes], -1)
    squares = squares.reshape(*squares.shape[: squares.ndim - case_axes], -1)
    result = np.full((*squares.shape[:-1], bins), np.nan)
    for index in np.ndindex(squares.shape[:-2]):
        weight, (error, variance) = weights[index], squares[index]
        # Equal variances are sorted by error, so that the order of the cases does not matter.
        order = np.lexsort((error, variance))
        order = order[weight[order] > 0]
        if 0 < order.size < bins:
            raise ValueError(f"bins={bins} needs as many forecasts, and there are {order.size}.")
        for number, chosen in enumerate(np.array_split(order, bins) if order.size else ()):
            result[index][:, number] = np.average(squares[index][:, chosen], 1, weight[chosen])
    return result


def _binned(pair: Pair, squares: xr.Variable, bins: int) -> xr.Variable:
    """The mean squared error and variance in bins of spread.

    Each forecast is first averaged over its field. If there is only one, its points are binned.
    """
    cases = [name for name in pair.dims if name not in pair.field.sizes] or pair.dims
    within = [name for name in pair.dims if name not in cases]
    # Sorting needs all cases at once and returns bins in their place, so it is not done in tiles.
    return xr.apply_ufunc(
        _bin_means,
        pair.mean(squares, within),
        pair.weights_of(squares.isel(statistic=0)).sum(within),
        kwargs={"bins": bins, "case_axes": len(cases)},
        input_core_dims=[["statistic", *cases], cases],
        output_core_dims=[["statistic", "bin"]],
        dask="parallelized",
        dask_gufunc_kwargs={
            "allow_rechunk": True,
            "output_sizes": {"bin": bins},
            "meta": np.empty((0,)),
        },
    )


@by_node
def spread_error(
    forecast: Data,
    truth: Labelled | float,
    *,
    bins: int | None = None,
    ddof: int = 0,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""`rmse` and `spread` over the same points, along a dimension ``statistic``.

    Error above spread means too little dispersion. A perfect ensemble of N members has
    :math:`E / S = \sqrt{(N + 1) / (N - 1)}` with ``ddof=0``.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble of at least two members.
    truth, dim, weights, member_dim, skipna
        As for `rmse`.
    bins : int, optional
        Sort the forecasts by their own spread into this many equally full bins, along ``bin``.
        If there is only one forecast, its points are sorted.
    ddof : int
        As for `spread`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    rank_histogram : Another test of the spread.
    xbred.plot.spread_error : Draw the one against the other.

    References
    ----------
    Giggins, B. and Gottwald, G. A. (2019). Stochastically perturbed bred vectors in multi-scale
    systems. *Q. J. R. Meteorol. Soc.* 145, 642-658. https://doi.org/10.1002/qj.3457

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [1.0, 3.0])})
    >>> forecast.bred.spread_error(xr.Dataset({"t": 5.0})).t.to_series().to_dict()
    {'error': 3.0, 'spread': 1.0}
    """
    least = max(2, checks.count("ddof", ddof, least=0) + 1)
    comparison = Comparison.of(forecast, truth, dim, weights, member_dim, skipna, least=least)
    coords = {
        "statistic": xr.Variable("statistic", ["error", "spread"], {"long_name": "statistic"})
    }
    if bins is not None:
        numbers = np.arange(1, checks.count("bins", bins) + 1, dtype=np.int32)
        coords["bin"] = xr.Variable("bin", numbers, {"long_name": "bin of spread", "units": "1"})
    libraries.xskillscore()  # Import it before any thread needs it.
    scores = []
    for pair in comparison.pairs:
        variance = pair.pointwise(partial(_variance, ddof=ddof))
        error = pair.pointwise(_squared_error).where(variance.notnull())
        squares = xr.Variable.concat([error, variance], "statistic")
        scores.append((pair.mean(squares) if bins is None else _binned(pair, squares, bins)) ** 0.5)
    return comparison.result(
        forecast,
        "spread_error",
        "RMS error and spread",
        scores,
        coords=coords,
        ddof=ddof,
        weights=weights,
    )
