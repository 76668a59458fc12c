"""The health of a filter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from ._colours import PLAIN
from ._common import GUIDE, styled
from ._labels import axis_values
from ._maps import projection_of
from ._panels import Panels, Where, decorate, fixed_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The markers of observations, by their status.
_STYLES: dict[str, dict[str, Any]] = {
    "used": {"color": PLAIN, "marker": ".", "s": 10},
    "outside": {"color": "0.55", "marker": "+", "s": 18},
    "rejected": {"color": "#D55E00", "marker": "x", "s": 24},
}
# The names of the coordinates that may say where an observation is, east first.
_POSITION_NAMES = (("lon", "lat"), ("longitude", "latitude"), ("x", "y"))


def _over_time(
    ax: Axes, innovations: xr.Dataset, variable: str | None, options: dict[str, Any]
) -> None:
    """Draw the RMS innovation of one observed variable beside its expected size."""
    of_variable = innovations.sel(observed=variable) if variable else innovations.isel(observed=0)
    time = of_variable["rms"].dims[-1]
    times, name = axis_values(of_variable[time])
    for key, text, colour in (("rms", "found", "#D55E00"), ("expected", "expected", PLAIN)):
        values = Panels(of_variable[key], "health", [time], ax, None, None, {}).array
        ax.plot(times, values, **styled({"label": text, "color": colour}, options))
    ax.axhline(1, **GUIDE)
    title = f"Innovations of {of_variable['observed'].item()}"
    decorate(ax, name, "RMS innovation over observation error", title)


def _with_status(report: xr.Dataset) -> list[str]:
    """The observed variables for which a report gives the status of each observation."""
    names = map(str, report.variables)
    return [name.removesuffix("_status") for name in names if name.endswith("_status")]


def _on_map(ax: Axes, rows: xr.Dataset, variable: str | None, options: dict[str, Any]) -> None:
    """Draw where the observations of one variable are, each marked by its status."""
    flagged = _with_status(rows)
    if (variable := variable or flagged[0]) not in flagged:
        raise ValueError(f"variable={variable!r} is not among the observed {listing(flagged)}.")
    status = rows[f"{variable}_status"]
    names = {str(name).lower().removeprefix("obs_"): name for name in status.coords}
    pair = next((pair for pair in _POSITION_NAMES if set(pair) <= set(names)), None)
    if pair:
        east, north = (status[names[name]].broadcast_like(status) for name in pair)
        east = (east + 180) % 360 - 180 if pair[0] != "x" else east
    else:  # a ring has no map, so show which observation it was and its innovation
        north, pair = rows[f"{variable}_innovation"].fillna(0), ("observation", "innovation")
        east = north.copy(data=np.arange(north.size).reshape(north.shape))
    if (projection := projection_of(ax)) is not None:
        if pair[0] not in ("lon", "longitude"):
            raise ValueError("Observations without longitudes need plain Axes, not cartopy's.")
        points = projection.transform_points(
            projection.as_geodetic(), east.values.ravel(), north.values.ravel()
        )
        east, north = (east.copy(data=points[:, axis].reshape(east.shape)) for axis in (0, 1))
    meanings = status.attrs["flag_meanings"].split()
    for name, style in _STYLES.items():
        has_status = status.values == meanings.index(name)
        ax.scatter(
            east.values[has_status],
            north.values[has_status],
            label=f"{name} ({has_status.sum()})",
            **style | options,
        )
    decorate(ax, *pair, f"Observations of {variable}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize="small")


def health(analysis: Any, variable: str | None = None, *, ax: Where = None, **kwargs: Any) -> Any:
    """Innovations against their expected size over time, and a map of the observations.

    In a healthy filter the two curves lie together, and few observations are rejected.

    Parameters
    ----------
    analysis : Analysis or Dataset
        What `xbred.assimilate` returns, for both panels. For one of them: its ``innovations`` or
        its ``observations``, or a Dataset from `xbred.etkf` that reports on its observations.
    variable : str, optional
        The observed variable; by default the first.
    ax : Axes or sequence of Axes, optional
        One for each panel. That of the map may be cartopy's.
    **kwargs
        ``figsize``, and keywords that both curves and markers take, such as ``alpha``.

    Returns
    -------
    Axes or array of Axes

    See Also
    --------
    xbred.assimilate, xbred.etkf : The filters.

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [-1.0, 0.0, 1.0])})
    >>> xbred.plot.health(forecast.bred.etkf(2.0, 1.0, reject=3)).get_title()
    'Observations of t'
    """
    is_analysis = hasattr(analysis, "_fields")  # An Analysis is a named tuple.
    parts = [analysis.innovations, analysis.observations] if is_analysis else [analysis]
    reports = [part for part in parts if isinstance(part, xr.Dataset)]
    if not any("expected" in report or _with_status(report) for report in reports):
        raise ValueError(
            "plot.health needs what assimilate returns, or a Dataset from etkf with reject= or "
            "operator=xbred.Interpolate()."
        )
    figsize = kwargs.pop("figsize", (7.0 if len(reports) == 1 else 10.0, 3.8))
    axes = fixed_panels(ax, 1, len(reports), figsize=figsize)
    for panel, report in zip(axes, reports, strict=True):
        draw = _over_time if "expected" in report else _on_map
        draw(panel, report, variable, kwargs)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)
