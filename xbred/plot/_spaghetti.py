"""The members of an ensemble, at one point or as one contour."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import describe
from .._metadata.arguments import Labelled
from .._verification.comparison import line_up_truth, read_truth
from ._common import choose, roles_of, styled
from ._fields import finish_charts, is_map, shown_dims, time_dim
from ._labels import axis_values, label, title_of
from ._maps import Charts
from ._overlay import draw_contours
from ._panels import Panels, Where

_MEMBERS: dict[str, Any] = {"alpha": 0.4, "linewidth": 0.8, "label": "members"}
_MEAN: dict[str, Any] = {"linewidth": 2.5, "label": "ensemble mean"}
_TRUTH: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1.8, "label": "truth"}


def _truth_like(array: xr.DataArray, truth: Labelled, member: str) -> xr.DataArray:
    """The truth at the forecast's points and times."""
    layout = describe(array.astype(float), None, member).layout
    lined_up, gaps = line_up_truth(read_truth(truth, layout.names), layout)
    if gaps:
        raise gaps.error()
    one = array.isel({member: 0}, drop=True)
    return one.copy(data=lined_up[array.name].variable.set_dims(one.sizes).values)


def _draw_plumes(
    panels: Panels, actual: xr.DataArray | None, time: str, member: str, options: dict[str, Any]
) -> Any:
    """Draw each member against time."""
    x, x_label = axis_values(panels.array[time])
    for panel in panels.open():
        part = panel.of(panels.array).transpose(time, member)
        style = styled({"color": panel.colour, **_MEMBERS}, options)
        for line in panel.ax.plot(x, part, **style)[1:]:
            line.set_label("_member")  # The legend leaves out names with an underscore in front.
        panel.ax.plot(x, part.mean(member), color=style["color"], **_MEAN)
        if actual is not None:
            panel.ax.plot(x, panel.of(actual), **_TRUTH)
    return panels.finish(x_label, label(panels.array), always_title=True)


def _draw_contours(
    panels: Panels,
    actual: xr.DataArray | None,
    dims: list[Hashable],
    member: str,
    contour: float | Sequence[float],
    options: dict[str, Any],
) -> Any:
    """Draw the same contours of each member on one map."""
    array, levels = panels.array, np.unique(np.asarray(contour, float))
    low, high = float(array.min()), float(array.max())
    if not ((low <= levels) & (levels <= high)).any():
        raise ValueError(
            f"No member reaches contour={contour}: {label(array)} lies between {low:g} and "
            f"{high:g}. Give the contour in those units."
        )
    charts = Charts(dims, options.pop("transform", None))
    subject = f"{label(array)} = " + " and ".join(f"{level:g}" for level in levels)
    for panel in panels.open((6.4, 3.6), sharex=True):
        part = panel.of(array).transpose(member, ...)
        chart = charts.of(part[0], panel.ax)
        chart.frame(panel.ax)
        style = styled({"color": panel.colour, **_MEMBERS, "alpha": 0.6}, options)
        # The mean is dark, since in the members' colour it would vanish among them.
        groups = [
            (list(part), style),
            ([part.mean(member)], _MEAN | {"color": "0.1", "linewidth": 1.2}),
        ]
        if actual is not None:
            groups.append(([panel.of(actual)], _TRUTH | {"color": "#CC3311", "linewidth": 1.2}))
        for fields, line in groups:
            panel.ax.add_line(_legend_entry(line))
            for field in fields:
                draw_contours(panel, chart, field, levels, **_for_contour(line))
    has_legend, panels.settings["add_legend"] = panels.settings.get("add_legend", True), False
    panels.settings.setdefault("title", ", ".join(filter(None, [subject, title_of(array)])))
    axes = finish_charts(panels, chart)
    if has_legend:
        panels.add_legend_below()
    return axes


def _legend_entry(style: dict[str, Any]) -> Any:
    """An empty line that stands for contours, which a legend cannot show."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


def _for_contour(style: dict[str, Any]) -> dict[str, Any]:
    """A line's style in the words of ``contour``, which would otherwise dash negative levels."""
    style = {"linestyle": "-", **style}
    plural = {f"{key}s": [style.pop(key)] for key in ("color", "linewidth", "linestyle")}
    return {key: value for key, value in style.items() if key != "label"} | plural


def spaghetti(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    contour: float | Sequence[float] | None = None,
    member_dim: str | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Every member against time, or one contour of each, with their mean and the truth.

    Parameters
    ----------
    forecast : Dataset or DataArray
        One forecast at one point, or with ``contour`` one map of each member.
    truth : Dataset or DataArray, optional
        It is taken at the forecast's points and times.
    variable : str, optional
        What to draw. By default the first.
    member_dim : str, optional
        The member dimension, if it is not found.
    contour : float or sequence of float, optional
        The value whose contour is drawn, in the variable's units.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest style the members' lines.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    snapshot : A map of each member, with ``col=``.
    xbred.spread : The width of the bundle as a number.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> states = model.initial_state(rng=0).bred.add_noise(1.0, members=5, rng=1)
    >>> len(states.bred.forecast(model, lead=[0, 0.1, 0.2]).bred.plot.spaghetti().lines)
    6
    """
    array = choose(forecast, variable)
    member = roles_of(array).require_members(member_dim)
    if contour is None:
        time = time_dim(
            array.isel({dim: 0 for dim in (col, row) if dim in array.dims}), "spaghetti"
        )
        array, dims = array.sortby(time), list[Hashable]([time])
    elif not is_map(array, dims := shown_dims(array, member, col, row)):
        raise ValueError(f"contour= needs a map or a section, among {listing(array.dims)}.")
    panels = Panels(array, "spaghetti", [*dims, member], ax, col, row, kwargs, per_scheme=True)
    panels.array = panels.array.compute()
    actual = None if truth is None else _truth_like(panels.array, truth, member)
    if contour is None:
        return _draw_plumes(panels, actual, time, member, kwargs)
    return _draw_contours(panels, actual, dims, member, contour, kwargs)
