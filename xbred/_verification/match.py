"""The verb `match`: the pair that every score uses, for the scores of other libraries."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._grid.columns import term_names
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import read
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish, fresh_attrs
from .._metadata.conversion import Conversion
from .._metadata.variables import (
    CONTENT,
    MARKED_AUXILIARY,
    STATE_CONTENT,
    Variables,
    as_floats,
    linked_names,
)
from .._observing.cells import are_gap_codes
from .._observing.columns import spelled_as
from .._observing.interpolation import Interpolate
from .._state.layout import Layout
from .._state.valid_points import check_tile
from .comparison import Comparison, line_up_truth, read_truth
from .pairs import TRUTH, Pair, guarded
from .stations import at_observations

_LINKS = ("bounds", "cell_measures", "grid_mapping")


def _among(names: Iterable[str], truth: object) -> list[str]:
    """Those of some ``names`` that the truth has too, however it spells them."""
    observed = truth.data_vars if isinstance(truth, xr.Dataset) else [getattr(truth, "name", "")]
    return [name for name in names if any(spelled_as(str(other), [name]) for other in observed)]


def _described(forecast: object, truth: object, member_dim: str | None) -> Description:
    """The forecast. Whole numbers are taken for it if the truth has them, or it has no others."""
    labels = read(forecast, unpack=True)
    member = labels.roles.members(member_dim)
    variables = Variables.of(labels.data, member)
    names = [n for n in variables.whole_numbers if not member or member in labels.data[n].dims]
    data = as_floats(labels.data, _among(names, truth) if variables.state else names)
    return Description.of(read(data), member=member)


def _with_diagnostics(forecast: xr.Dataset, truth: object) -> xr.Dataset:
    """The forecast, in which observed diagnostics such as WRF's T2 are marked as state.

    The terms of the levels stay as they are, since a column such as "p" is a level.
    """
    terms, auxiliary = term_names(forecast), Variables.of(forecast).auxiliary
    marked = [n for n, reason in auxiliary.items() if reason == MARKED_AUXILIARY and n not in terms]
    observed = _among(marked, truth)
    # Turning one component of a wind needs the other.
    partners = [name.translate(str.maketrans("uvUV", "vuVU")) for name in observed]
    return forecast.assign(
        {
            name: forecast[name].assign_attrs({CONTENT: STATE_CONTENT})
            for name in marked
            if name in (*observed, *partners)
        }
    )


def _with_whole_truth(forecast: xr.Dataset, truth: object, member_dim: str | None) -> xr.Dataset:
    """The forecast without the starts that have a valid time which the truth lacks."""
    layout = _described(forecast, truth, member_dim).layout
    _, gaps = line_up_truth(read_truth(truth, layout.names), layout)
    if gaps is None:
        return forecast
    leads = [dim for dim in gaps.absent.dims if dim in layout.labels.roles.dims["lead"]]
    is_whole = ~gaps.absent.any(leads)
    if is_whole.ndim != 1 or not is_whole.any():
        raise ValueError(f"No start has all of its truth. {gaps.error()}")
    return forecast.isel({is_whole.dims[0]: is_whole.values})


def _coordinates(layout: Layout) -> xr.Dataset:
    """The labels of the pair: the forecast's, with its grid and its valid times.

    Other libraries would score any data variable, so what describes the grid becomes a coordinate,
    and the other auxiliary variables go.
    """
    frame = layout.frame
    described = [*frame.variables.values(), *(xr.Variable((), 0, f.attrs) for f in layout.fields)]
    linked = {name for item in described for link in _LINKS for name in linked_names(item, link)}
    frame = frame.set_coords(linked & set(frame.data_vars))
    frame, times = frame.drop_vars(list(frame.data_vars)), layout.labels.valid_times
    if times.start and times.lead and not times.stated and times.times:
        valid = times.times.value
        frame.coords["valid_time"] = valid.dims, valid.labels, {"long_name": "valid time"}
    return frame


def _check_block(name: str, what: str, values: Array) -> Array:
    check_tile(values, name, what)
    return values


def _checked(variable: xr.Variable, name: str, what: str) -> xr.Variable:
    """A variable without the infinite and unwritten values that other libraries would score."""
    check, values = functools.partial(_check_block, name, what), variable.data
    if variable.chunks:
        return variable.copy(data=values.map_blocks(check, meta=np.empty(0, variable.dtype)))
    return variable.copy(data=check(values))


def _warn_if_absurd(name: str, change: Conversion, members: Array, truth: Array) -> Array:
    """Pass on a tile of observations, with a warning of the two usual slips in a table."""
    forecast = members[..., 0]
    if not (both := np.isfinite(forecast) & np.isfinite(truth)).any():
        return truth
    forecast, observed = forecast[both], truth[both]
    # 999.9 may be a true pressure, so a code must also miss by more than the forecast's whole size.
    far = observed[np.abs(observed - forecast) > np.abs(forecast).max()]
    as_written = (far - change.offset) / change.factor
    if (codes := as_written[are_gap_codes(as_written)]).size:
        warn(
            f"{TRUTH} of {name!r} has values such as {codes[0]:g}, which are far beyond all "
            "expectation, and would be scored. Mark gaps with NaN."
        )
    # These are the temperatures of the lower air and the sea in Celsius, and a large bias.
    low, high = sorted([np.median(forecast), np.median(observed)])
    if -90 < low < 60 and abs(high - low - 273.15) < 20:
        warn(
            f"{TRUTH} of {name!r} is about {np.median(observed):.0f} where the forecast is "
            f"{np.median(forecast):.0f}, as between Celsius and kelvin. State the units of both, "
            f"in a table as '{name} (degC)'."
        )
    return truth


def _truth_of(pair: Pair, is_interpolated: bool) -> xr.Variable:
    """A variable's truth, along all of the forecast's dimensions but that of the members."""
    assert pair.truth is not None
    if is_interpolated:
        truth = pair.pointwise(functools.partial(_warn_if_absurd, pair.field.name, pair.conversion))
    else:  # The tiles take an offset back that anomalies should not have got.
        truth = pair.pointwise(lambda members, truth: truth) if pair.offset else pair.truth
    truth = _checked(truth, pair.field.name, TRUTH)
    sizes = {dim: size for dim, size in pair.forecast.sizes.items() if dim != pair.member}
    truth = truth.set_dims(sizes).astype(np.result_type(pair.truth.dtype, np.float32), copy=False)
    if not is_interpolated:
        return truth
    has_forecast = pair.forecast.notnull().any([pair.member] if pair.member else [])
    outside = ValueError(
        f"No observation of {pair.field.name!r} lies within the forecast's grid and levels, and "
        "off its land. Check the positions, and their units."
    )
    return guarded(truth.where(has_forecast), has_forecast.any(), outside)


@by_node
def match(
    forecast: Data,
    truth: Any,
    *,
    operator: Interpolate | None = None,
    partial: bool = False,
    member_dim: str | None = None,
) -> tuple[Data, Data]:
    r"""Pair a forecast with its truth, as every score does: :math:`(x_n(t, \tau),\ y(t + \tau))`.

    The truth is cut to the forecast's points, taken at its valid times, and converted to its units.
    The two then have the same names and labels, and the same dimensions but for the members. So
    they suit xskillscore, or plain arithmetic. Chunked input stays lazy.

    Parameters
    ----------
    forecast : Dataset or DataArray
        With or without members.
    truth : Dataset or DataArray
        It must cover the forecast. With an ``operator`` it may be a table of observations, a series
        at stations, or another grid, and need have only some of the variables.
    operator : Interpolate, optional
        Interpolate the forecast to the truth's places. Both are NaN at those outside the grid.

        The rows of a table with times take the place of the forecast's times or starts. Each lead
        then comes from the start that makes it valid at the row's ``observation_time``, and is NaN
        if there is none. Rows of other times are left out.
    partial : bool
        Drop the starts that have a valid time which the truth lacks, in place of an error.
    member_dim : str, optional
        The member dimension, if it is not found.

    Returns
    -------
    forecast, truth : Dataset or DataArray
        A forecast along starts and leads gains the coordinate ``valid_time``.

    See Also
    --------
    crps, rmse : The scores pair their arguments in this way themselves.
    Interpolate : How the forecast is taken to stations.

    Examples
    --------
    >>> labels = {"init": [0, 1], "lead": [1, 2]}
    >>> forecast = xr.DataArray([[1.0, 3], [2, 4]], labels, name="y")
    >>> forecast, truth = forecast.bred.match(xr.DataArray([0.0, 1, 2, 3], {"time": range(4)}))
    >>> (forecast - truth).mean("init").values  # the bias at each lead
    array([0., 1.])
    """
    if not isinstance(operator, Interpolate | None):
        raise TypeError(
            f"operator must be xbred.Interpolate(), not {operator!r}. Apply a function of your own "
            "to the forecast, and match its result."
        )
    if hasattr(truth, "to_xarray"):  # It is a table of pandas.
        truth = truth.to_xarray()
    data = read(forecast, unpack=True).data
    if operator:
        data = _with_diagnostics(data, truth)
        data, truth = at_observations(_described(data, truth, member_dim), truth)
    if partial:
        data = _with_whole_truth(data, truth, member_dim)
    comparison = Comparison.of(data, truth, None, None, member_dim, skipna=True, least=0)
    forecasts, truths = {}, {}
    for pair in comparison.pairs:
        name, attrs, values = pair.field.name, fresh_attrs(pair.field.attrs), pair.forecast
        values = _checked(values, name, "The forecast")
        if pair.member and values.chunks:  # The scores of xskillscore need them in one chunk.
            values = values.chunk({pair.member: -1})
        observed = _truth_of(pair, is_interpolated=operator is not None)
        forecasts[name] = xr.Variable(values.dims, values.data, attrs)
        truths[name] = xr.Variable(observed.dims, observed.data, attrs)
    frame, member = _coordinates(comparison.layout), comparison.layout.member
    without_members = frame.drop_dims(member or [], errors="ignore")
    return (
        finish(forecast, frame.assign(forecasts), "match"),
        finish(forecast, without_members.assign(truths), "match"),
    )
