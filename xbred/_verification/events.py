"""Scores of the event that a value exceeds a threshold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._grid.weights import Weights
from .._kernels.arrays import Array
from .._labels.grid_matching import refuse_extra_dims
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled
from .._metadata.conversion import Conversion, known_conversion
from .._metadata.roles import Dims
from .._metadata.values import snap_to_decimal
from .._state.align import ByVariable, by_variable, in_units_of
from .._state.layout import Field
from . import libraries
from .added_dims import added_coords
from .comparison import Comparison
from .pairs import Pair, conversion_error, present

Threshold: TypeAlias = ByVariable | Sequence[float] | Array

_BIN = "forecast_probability"


def _raised(threshold: Array, change: Conversion) -> Array:
    """A converted threshold, raised just so far that no value which it equalled exceeds it."""
    return np.asarray(threshold + conversion_error(threshold, change, threshold.dtype), np.float64)


def _in_units(field: Field, threshold: xr.Variable) -> xr.Variable:
    """A threshold in the units of its variable."""
    change = known_conversion(field.name, threshold.attrs, field.attrs, difference=False)
    converted = in_units_of(field, threshold, "threshold", difference=False)
    if change is None or converted is threshold:
        return threshold
    return xr.apply_ufunc(  # type: ignore[no-any-return]
        partial(_raised, change=change), converted, dask="parallelized", output_dtypes=[np.float64]
    )


def _thresholds(
    comparison: Comparison, threshold: Threshold
) -> tuple[list[xr.Variable], Comparison]:
    """Each variable's threshold, and the comparison with the coordinates that they add."""
    layout = comparison.layout
    if not isinstance(threshold, Mapping | xr.DataArray) and np.ndim(threshold):
        threshold = _along_threshold(threshold)
    by_name = by_variable(threshold, layout, "threshold", difference=None)  # type: ignore[arg-type]
    coords = added_coords(threshold, by_name, layout, "threshold", comparison.coords)
    for field in layout.fields:
        of_data = [
            dim for dim in by_name[field.name].dims if dim in layout.state_sizes | layout.batch
        ]
        refuse_extra_dims(of_data, field.order, "threshold")
    limits = [_in_units(field, by_name[field.name]) for field in layout.fields]
    return limits, replace(comparison, coords=coords)


def _along_threshold(threshold: object) -> xr.DataArray:
    """A sequence of thresholds, along a dimension that they label."""
    values = snap_to_decimal(
        [checks.finite("threshold", value) for value in np.asarray(threshold).tolist()]
    )
    if not values.size:
        raise ValueError("threshold is empty; give at least one value.")
    labels = xr.Variable("threshold", values, {"long_name": "threshold"})
    return xr.DataArray(values, {"threshold": labels}, "threshold")


def _exceeds(values: Array, threshold: Array) -> Array:
    """Whether each value lies above the threshold."""
    # Compare in the data's precision, so that a float32 0.1 does not exceed the threshold 0.1.
    return values > threshold.astype(values.dtype)


def _probability(members: Array, truth: Array, threshold: Array) -> Array:
    """The share of the members above the threshold; NaN where there is nothing to score."""
    count = np.where(np.isnan(truth) | np.isnan(threshold), 0, present(members))
    return _exceeds(members, threshold[..., None]).sum(axis=-1) / np.where(count > 0, count, np.nan)


def _happened(change: Conversion, members: Array, truth: Array, threshold: Array) -> Array:
    """Whether the truth lies above the threshold, by more than the rounding of its conversion."""
    return _exceeds(truth, threshold + conversion_error(threshold, change, truth.dtype))


def _brier(change: Conversion, members: Array, truth: Array, threshold: Array) -> Array:
    """The Brier score at each point."""
    brier_score = libraries.properscoring().brier_score
    happened = _happened(change, members, truth, threshold)
    return brier_score(happened, _probability(members, truth, threshold))


@by_node
def brier(
    forecast: Data,
    truth: Labelled | float,
    threshold: Threshold,
    *,
    dim: Dims = None,
    weights: Weights = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""The Brier score :math:`\overline{(p - o)^2}` of exceeding a threshold.

    :math:`p` is the share of members above it, and :math:`o` is 1 if the truth is, else 0.

    Parameters
    ----------
    forecast : Dataset or DataArray
        An ensemble, or a single forecast, whose :math:`p` is 0 or 1.
    threshold : float, sequence, DataArray, mapping or Dataset
        One number, or a number or a map for each variable. A sequence gives a dimension
        ``threshold``, and maps may have a dimension of their own, such as ``quantile``. A value
        that equals the threshold does not exceed it, in whatever units either is given.
    truth, dim, weights, member_dim, skipna
        As for `rmse`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    reliability : Observed frequency by forecast probability.
    crps : This score, integrated over all thresholds.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. *J. Am. Stat. Assoc.* 102, 359-378. https://doi.org/10.1198/016214506000001437

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [1.0, 3.0])})
    >>> float(forecast.bred.brier(xr.Dataset({"t": 5.0}), threshold=2).t)
    0.25
    """
    comparison = Comparison.of(
        forecast, truth, dim, weights, member_dim, skipna, least=0, directions=False
    )
    limits, comparison = _thresholds(comparison, threshold)
    libraries.properscoring()  # Import it before any thread needs it.
    scores = [
        pair.mean(pair.pointwise(partial(_brier, pair.conversion), limit))
        for pair, limit in zip(comparison.pairs, limits, strict=True)
    ]
    return comparison.result(
        forecast,
        "brier",
        "Brier score",
        scores,
        units="1",
        threshold=threshold,
        weights=weights,
    )


def _by_bin(pair: Pair, threshold: xr.Variable, edges: Array) -> tuple[xr.Variable, ...]:
    """Each bin's observed frequency, number of cases and mean forecast probability."""
    xskillscore = libraries.xskillscore()
    # A negative probability falls in no bin, which is how missing points are skipped.
    chance = pair.pointwise(_probability, threshold).fillna(-1.0)
    event = pair.pointwise(partial(_happened, pair.conversion), threshold) > 0
    # xskillscore needs a dimension to count over, and ``pair.dims`` may be empty.
    arrays = [xr.DataArray(array).expand_dims("_point") for array in (event, chance)]
    with np.errstate(invalid="ignore"):
        result = xskillscore.reliability(*arrays, ["_point", *pair.dims], edges)
    samples = pair.require_any(result["samples"].variable.astype(np.int64))
    # A bin's sum of probabilities is the sum above its lower edge less that above the next bin's.
    sums_above = [(chance * (chance >= edge)).sum(pair.dims) for edge in (*edges[:-1], np.inf)]
    sums = xr.Variable.concat([low - high for low, high in pairwise(sums_above)], _BIN)
    # The condition always holds. It ties a lazy frequency to the check that `samples` carries.
    frequency = result.variable.where(samples >= 0)
    return frequency, samples, (sums / samples.where(samples > 0)).transpose(*samples.dims)


@by_node
def reliability(
    forecast: Data,
    truth: Labelled | float,
    threshold: Threshold,
    *,
    bins: int = 5,
    dim: Dims = None,
    member_dim: str | None = None,
    skipna: bool = False,
) -> Data:
    r"""How often a threshold was exceeded, by forecast probability: :math:`E[o \mid p]`.

    Parameters
    ----------
    forecast, truth, threshold, dim, member_dim, skipna
        As for `brier`.
    bins : int
        Number of equal bins of probability. Each includes its lower edge, and the last 1 too.

    Returns
    -------
    Dataset or DataArray
        Observed frequencies along ``forecast_probability``, the bins' centres; NaN in an empty
        bin. For a variable ``t``, the coordinate ``t_samples`` counts the cases, and
        ``t_probability`` is their mean forecast probability.

    See Also
    --------
    brier : One number for the same event.
    xbred.plot.reliability : Draw the diagram.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": (("member", "x"), [[0.0, 9.0], [0.0, 9.0]])})
    >>> forecast.bred.reliability(xr.Dataset({"t": ("x", [0.0, 9.0])}), 1, bins=2).t.values
    array([0., 1.])
    """
    comparison = Comparison.of(
        forecast, truth, dim, None, member_dim, skipna, least=0, directions=False
    )
    limits, comparison = _thresholds(comparison, threshold)
    edges = np.arange(checks.count("bins", bins) + 1) / bins
    attrs, scores = {"long_name": "forecast probability", "units": "1"}, []
    coords = {_BIN: xr.Variable(_BIN, snap_to_decimal((edges[1:] + edges[:-1]) / 2), attrs)}
    for pair, limit in zip(comparison.pairs, limits, strict=True):
        name, (frequency, samples, probability) = pair.field.name, _by_bin(pair, limit, edges)
        samples.attrs = {"long_name": f"number of cases of {name}", "units": "1"}
        probability.attrs = {"long_name": f"mean forecast probability of {name}", "units": "1"}
        coords |= {f"{name}_samples": samples, f"{name}_probability": probability}
        scores.append(frequency)
    return comparison.result(
        forecast,
        "reliability",
        "observed frequency",
        scores,
        units="1",
        coords=coords,
        threshold=threshold,
    )
