"""The health of a filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from ._common import GUIDE, PLAIN, axis_values, decorate, only_dims, panels, result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES: dict[str, dict[str, Any]] = {
    "used": {"color": PLAIN, "marker": ".", "s": 10},
    "outside": {"color": "0.55", "marker": "+", "s": 18},
    "rejected": {"color": "#D55E00", "marker": "x", "s": 24},
}
_PLACES = (("lon", "lat"), ("longitude", "latitude"), ("x", "y"))


def _over_time(ax: Axes, innovations: xr.Dataset, variable: str | None) -> None:
    own = innovations.sel(observed=variable) if variable else innovations.isel(observed=0)
    time = own["rms"].dims[-1]
    times, name = axis_values(own[time])
    for key, text, colour in (("rms", "found", "#D55E00"), ("expected", "expected", PLAIN)):
        ax.plot(times, only_dims(own[key], "health", [time]), label=text, color=colour)
    ax.axhline(1, **GUIDE)
    title = f"Innovations of {own['observed'].item()}"
    decorate(ax, name, "RMS innovation over observation error", title)


def _on_map(ax: Axes, rows: xr.Dataset, variable: str | None) -> None:
    flagged = [str(n).removesuffix("_status") for n in rows.variables if str(n).endswith("_status")]
    if (variable := variable or flagged[0]) not in flagged:
        raise ValueError(f"variable={variable!r} is not among the observed {listing(flagged)}.")
    status = rows[f"{variable}_status"]
    names = {str(name).lower().removeprefix("obs_"): name for name in status.coords}
    pair = next((pair for pair in _PLACES if set(pair) <= set(names)), None)
    if pair:
        east, north = (status[names[name]].broadcast_like(status) for name in pair)
        east = (east + 180) % 360 - 180 if pair[0] != "x" else east
    else:  # a ring has no map, so show which observation it was and its innovation
        north, pair = rows[f"{variable}_innovation"].fillna(0), ("observation", "innovation")
        east = north.copy(data=np.arange(north.size).reshape(north.shape))
    meanings = status.attrs["flag_meanings"].split()
    for name, style in _STYLES.items():
        own = status.values == meanings.index(name)
        ax.scatter(east.values[own], north.values[own], label=f"{name} ({own.sum()})", **style)
    decorate(ax, *pair, f"Observations of {variable}")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize="small")


def health(
    analysis: Any, variable: str | None = None, *, ax: Axes | Sequence[Axes] | None = None
) -> Any:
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
        One for each panel.

    Returns
    -------
    Axes or array of Axes

    Examples
    --------
    >>> forecast = xr.Dataset({"t": ("member", [-1.0, 0.0, 1.0])})
    >>> xbred.plot.health(forecast.bred.etkf(2.0, 1.0, reject=3)).get_title()
    'Observations of t'
    """
    parts = (
        [analysis.innovations, analysis.observations]
        if hasattr(analysis, "_fields")
        else [analysis]
    )
    drawn = [
        (_over_time if "expected" in p else _on_map, p) for p in parts if isinstance(p, xr.Dataset)
    ]
    if not any(
        "expected" in p or any(str(n).endswith("_status") for n in p.variables) for _, p in drawn
    ):
        raise ValueError(
            "plot.health needs what assimilate returns, or a Dataset from etkf with reject= or "
            "operator=xbred.Interpolate()."
        )
    axes = panels(ax, len(drawn), (7.0, 3.8), sharey=False)
    for own, (draw, part) in zip(axes, drawn, strict=True):
        draw(own, part, variable)
    return result(axes)
