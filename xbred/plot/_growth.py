"""The growth and the dimension of bred vectors through the cycles."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._breeding.measures import dimension
from .._common.checks import listing
from .._files.reading import open_netcdf
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.log_growth import CYCLE, LOG_GROWTH, log_growth_of
from .._metadata.values import calendar_of, seconds_since
from .._norms.norm import Norm
from ._colours import by_scheme
from ._common import GUIDE, curves, roles_of, styled
from ._labels import axis_values, label
from ._panels import Panels, Where, decorate, fixed_panels


def _rates(logs: xr.DataArray, time: str) -> xr.DataArray:
    """The growth rate since the previous time, which is NaN at the first."""
    if logs.attrs["growth_over"] == CYCLE:
        # The times need not be those of consecutive cycles, so a cycle's length is unknown.
        return logs.drop_attrs(deep=False).assign_attrs(long_name="ln of the growth in the cycle")
    if logs.sizes[time] > logs.attrs.get("times_kept", np.inf):
        raise ValueError(
            "These vectors were joined from several calls of breed, and each call counts its "
            "log_growth from zero. Draw one call at a time."
        )
    times, units = logs[time].values, str(logs[time].attrs.get("units", "1"))
    if times.dtype.kind in "mM":
        times, units = (times - times[0]) / np.timedelta64(1, "D"), "day"
    elif calendar_of(times):
        times, units = seconds_since(times[0], times) / 86400, "day"
    elapsed = xr.Variable(time, np.diff(times.astype(float), prepend=np.nan))
    rates = (logs - logs.shift({time: 1})) / elapsed
    units = "per unit time" if units == "1" else f"per {units.partition(' since')[0]}"
    return rates.drop_attrs(deep=False).assign_attrs(long_name="growth rate", units=units)


def growth(
    vectors: Labelled | str | os.PathLike[str],
    *,
    norm: Norm | None = None,
    member_dim: str | None = None,
    ax: Where = None,
    **kwargs: Any,
) -> Any:
    r"""The growth rate of bred vectors through the cycles, and below it their ensemble dimension.

    The rate is :math:`\Delta \ln g / \Delta t` since the previous time, where :math:`\ln g` is
    ``log_growth``. It is per day if the times are dates. Thin lines are the members, and the thick
    one is their mean. The rate levels off once the vectors have spun up, and a dimension that falls
    to 1 shows that they have collapsed.

    Parameters
    ----------
    vectors : Dataset, DataArray or path
        Vectors along time from `xbred.breed` with ``growth=True``, or the ``history.nc`` of
        ``xbred breed``. Each scheme gets a colour, and each delta a style of dashes. Results of
        `xbred.cycle` that were joined along time show the logarithm of each cycle's growth.
    norm : Norm, optional
        The norm of the dimension, as for `xbred.dimension`. A history holds its own dimension.
    member_dim : str, optional
        The member dimension, if it is not found.
    ax : sequence of two Axes, optional
        Where to draw.
    **kwargs
        ``figsize``, and keywords for Matplotlib's ``plot``.

    Returns
    -------
    array of two Axes

    See Also
    --------
    xbred.growth_rate : The mean rate as a number.
    xbred.dimension : The ensemble dimension.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=2, every=0.1)
    >>> vectors = run.bred.breed(model, 0.1, 2, at=[1.0, 1.5, 2.0], growth=True, rng=0)
    >>> [ax.get_ylabel() for ax in vectors.bred.plot.growth()]
    ['growth rate [per unit time]', 'ensemble dimension']
    """
    if isinstance(vectors, str | os.PathLike):
        with open_netcdf(Path(vectors)) as stored:
            return growth(stored.load(), norm=norm, member_dim=member_dim, ax=ax, **kwargs)
    data = as_dataset(vectors)
    if log_growth_of(data) is None:
        raise ValueError(
            "plot.growth needs log_growth. Breed with growth=True, or pass the history.nc that "
            "xbred breed writes."
        )
    roles = roles_of(data)
    member, time = roles.require_members(member_dim), roles.dim("time") or roles.dim("init")
    if time is None or time not in data[LOG_GROWTH].dims:
        raise ValueError(
            f"plot.growth needs a time dimension, among {listing(data.dims)}. Keep several times "
            "with breed(..., at=times)."
        )
    data = data.sortby(time)
    logs = data[LOG_GROWTH].reset_coords(drop=True).compute()
    rates = Panels(_rates(logs, time), "growth", [time, member], (), None, None, {}, spare=1).array
    if LOG_GROWTH not in data.data_vars:
        dimensions = dimension(data, norm, member_dim=member).compute()
    elif "dimension" in data.data_vars:
        dimensions = data["dimension"]
    else:
        raise ValueError(
            "plot.growth needs the vectors or the whole history, not log_growth alone."
        )
    dimensions = dimensions.squeeze([dim for dim in dimensions.dims if dim not in rates.dims])

    upper, lower = fixed_panels(ax, 2, 1, figsize=kwargs.pop("figsize", (6.4, 4.8)), sharex=True)
    x, x_label = axis_values(data[time])
    marker = {"marker": "o" if len(x) <= 30 else "", "markersize": 3}
    colour = next(by_scheme(rates))[1]
    for curve, style in curves(rates, [time, member], colour):
        style = styled(marker | style, kwargs)
        thin: dict[str, Any] = style | {
            "label": None,
            "marker": "",
            "alpha": 0.35,
            "linewidth": 0.7,
        }
        upper.plot(x, curve.transpose(time, member), **thin)
        upper.plot(x, curve.mean(member), **style)
    for curve, style in curves(dimensions, [time], colour):
        lower.plot(x, curve, **styled(marker | style, kwargs))
    upper.axhline(0, **GUIDE)
    lower.set_ylim(0.9, data.sizes[member] + 0.1)
    decorate(upper, "", label(rates), legend=False)
    decorate(lower, x_label, "ensemble dimension")
    return np.array([upper, lower], dtype=object)
