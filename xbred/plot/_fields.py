"""Pictures of states and vectors."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.variables import state_names
from ._cells import Cells, grid_of
from ._colours import colour_scale
from ._common import GUIDE, choose, roles_of, styled
from ._labels import axis_values, coordinate_along, grows_downwards, is_vertical, label
from ._maps import Chart, Charts, Rectangles, projection_of
from ._overlay import draw_overlay, matched_overlay
from ._panels import Panel, Panels, Where


def _unrolled(array: xr.DataArray) -> xr.DataArray:
    """Merge the dimensions ``sector`` and ``fast`` of the two-scale Lorenz 96 model into one.

    The fast variables of a sector are spread evenly over a unit interval about its label. An array
    without these dimensions is returned as it is.
    """
    if not {"sector", "fast"} <= set(array.dims):
        return array
    array = array.assign_coords(sector=array["sector"], fast=array["fast"]).sortby(
        ["sector", "fast"]
    )
    offsets = (np.arange(array.sizes["fast"]) + 0.5) / array.sizes["fast"] - 0.5
    positions = (array["sector"].values[:, None] + offsets).ravel()
    stacked = array.stack(_position=["sector", "fast"], create_index=False).drop_vars(
        ["sector", "fast"]
    )
    return stacked.rename(_position="sector").assign_coords(
        sector=("sector", positions, array["sector"].attrs)
    )


def _space_dims(array: xr.DataArray) -> list[str]:
    """The state dimensions that have more than one value."""
    batch = roles_of(array).batch()
    return [str(dim) for dim in array.dims if dim not in batch and array.sizes[dim] > 1]


def shown_dims(array: xr.DataArray, *facets: Hashable) -> list[Hashable]:
    """The dimensions that one panel shows: those of an irregular grid, or else the last two."""
    # One state tells the grid, and is quicker to look at than all.
    batch = roles_of(array).batch()
    first = array.isel({dim: 0 for dim in array.dims if dim in facets or dim in batch})
    if not (dims := _space_dims(first)):
        return []
    cells = Cells.irregular(grid_of(first))
    return list(cells.sizes) if cells else list(dims[-2:])


def is_map(array: xr.DataArray, dims: list[Hashable]) -> bool:
    """Whether the shown dimensions span an area, as those of a map or a section do."""
    if len(dims) != 1:
        return bool(dims)
    first = array.isel({dim: 0 for dim in array.dims if dim not in dims})
    return Cells.irregular(grid_of(first)) is not None


def finish_charts(panels: Panels, chart: Chart) -> Any:
    """Shape and label the panels of maps or sections, and return their Axes."""
    if chart.stretch:
        panels.fit_maps(chart.stretch)
    return panels.finish(*chart.labels, always_title=True)


def _shade(
    panels: Panels, chart_of: Callable[[xr.DataArray, Any], Chart], options: dict[str, Any]
) -> Chart:
    """Shade every panel on one colour scale, and return the last chart."""
    array = panels.array = panels.array.compute()
    scale, extend = colour_scale(array, options)
    panels.open((6.4, 3.6), sharex=True)
    for panel in panels:
        part = panel.of(array)
        chart = chart_of(part, panel.ax)
        mesh = chart.shade(panel.ax, part, **{"rasterized": True, **scale, **options})
        panel.ax.set_facecolor("0.8")  # Land is NaN, and lets this grey show through.
    panels.colour_bar(mesh, label(array), extend)
    return chart


def _draw_maps(
    panels: Panels,
    dims: list[Hashable],
    over: Labelled | None,
    over_kwargs: dict[str, Any],
    options: dict[str, Any],
) -> Any:
    """Shade a map or a section in each panel, and draw the contours of ``over`` on it."""
    transform = options.pop("transform", None)
    field = None if over is None else matched_overlay(over, panels)
    if field is not None:
        over_dims = shown_dims(field, *panels.dims)
        others = [dim for dim in field.dims if dim not in (*over_dims, *panels.dims)]
        if others or not is_map(field, over_dims):
            raise ValueError(
                f"over= has the dimensions {listing(field.dims)}, but a panel shows "
                f"{listing(dims)}. Select one map or section of it, with .sel or .isel."
            )
    chart = _shade(panels, Charts(dims, transform).of, options)
    if field is not None:
        charts = Charts(over_dims, transform)
        for panel in panels:
            over_chart = charts.of(panel.of(field), panel.ax)
            if over_chart.space != chart.space:
                raise ValueError(
                    f"The field lies on {chart.space}, but over= on {over_chart.space}. "
                    "Give both the same kind of coordinates."
                )
            draw_overlay(panel, over_chart, field, over_kwargs)
    return finish_charts(panels, chart)


def _draw_slow(panel: Panel, positions: Any, values: xr.DataArray, text: str) -> None:
    """Draw a slow variable, which has one value for each sector, as a bar across each."""
    panel.ax.hlines(
        values, positions - 0.5, positions + 0.5, "k", linewidth=2, label=text, zorder=3
    )
    for edge in positions[1:] - 0.5:
        panel.ax.axvline(edge, **GUIDE).set(linestyle="-", color="0.85")


def _draw_curves(
    panels: Panels, arrays: list[xr.DataArray], dim: Hashable, sectors: int, options: dict[str, Any]
) -> Any:
    """Draw variables against one dimension. A profile stands upright."""
    along = coordinate_along(arrays[0], dim)
    is_profile, is_alone = is_vertical(along), len(arrays) == 1
    for panel in panels.open((6.4, 3.6)):
        if projection_of(panel.ax) is not None:
            raise ValueError(f"A curve along {dim!r} is no map. Draw it on plain Axes.")
        for array in arrays:
            part = panel.of(array).squeeze([d for d in panel.of(array).dims if d != dim]).compute()
            text = "" if is_alone else label(part).rpartition(" of ")[2]
            positions, _ = axis_values(coordinate_along(part, dim))
            if not is_alone and part.size == sectors:
                _draw_slow(panel, positions, part, text)
                continue
            style = styled({"color": panel.colour, "linewidth": 1, "label": text}, options)
            panel.ax.plot(*((part, positions) if is_profile else (positions, part)), **style)
        if grows_downwards(along):
            panel.ax.yaxis.set_inverted(True)
    labels = axis_values(along)[1], label(arrays[0]) if is_alone else "value"
    return panels.finish(*(labels[::-1] if is_profile else labels), always_title=True)


def snapshot(
    state: Labelled,
    *,
    variable: str | None = None,
    over: Labelled | None = None,
    over_kwargs: dict[str, Any] | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """A state or a vector as a map, a section or a curve, or as slow and fast parts by sector.

    Curvilinear, cubed-sphere and unstructured fields are drawn at their positions, on plain or
    cartopy axes. Pressure and depth grow downwards. The title gives the level, time and member.

    Parameters
    ----------
    state : Dataset or DataArray
        With one or two dimensions, or the horizontal ones of any grid, apart from ``scheme``,
        ``col`` and ``row``.
    variable : str, optional
        What to draw. By default all variables on a ring, and else the first.
    over : DataArray or Dataset, optional
        A field to draw as contours, such as the control. It is taken at the times and the other
        labels of ``state``, and may lie on another grid. Of a Dataset, the variable that is shaded
        is taken, or else the first.
    over_kwargs : dict, optional
        Keywords for those contours, such as ``levels`` and ``colors``.
    ax : Axes or sequence of Axes, optional
        Where to draw; one for each panel.
    col, row : str, optional
        Dimensions that get a column or a row of panels for each label, with one colour bar. Each
        scheme gets a panel in any case.
    **kwargs
        As in xarray. For the colours: ``cmap``, ``vmin``, ``vmax``, ``center``, ``robust``,
        ``levels``, ``norm``, ``extend``, ``add_colorbar`` and ``cbar_kwargs``. For the figure:
        ``col_wrap``, ``figsize``, ``size``, ``aspect``, ``sharex``, ``sharey`` and ``subplot_kws``,
        which may hold a cartopy ``projection``. For the axes: ``xlim``, ``xscale``, ``xticks``,
        ``xincrease``, the same for y, ``title`` and ``add_legend``. ``transform`` is needed only
        for an x and a y without a grid mapping. The rest go to Matplotlib's ``pcolormesh``, or to
        ``plot`` for a curve.

    Returns
    -------
    Axes, or an array of them with an axis for each of ``row`` and ``col``.

    See Also
    --------
    hovmoeller : A field against space and time.
    spaghetti : One contour of every member.

    Examples
    --------
    >>> ax = xbred.models.TwoScaleLorenz96().initial_state(rng=0).bred.plot.snapshot()
    >>> ax.get_xlabel()
    'sector'
    >>> grid = {"member": [0, 1], "lat": [40.0, 50, 60], "lon": [0.0, 10, 20, 30]}
    >>> t = xr.DataArray(np.arange(24.0).reshape(2, 3, 4), grid, name="t")
    >>> axes = t.bred.plot.snapshot(col="member", over=t.mean("member"), cmap="PuOr")
    >>> [ax.get_title() for ax in axes]
    ['member 0', 'member 1']
    """
    if {"x", "y"} & set(kwargs):
        raise TypeError("plot.snapshot finds x and y from the coordinates. Leave out x= and y=.")
    data = as_dataset(state)
    names = state_names(data) if variable is None and "sector" in data.dims else [variable]
    arrays = [_unrolled(choose(data, name)) for name in names]
    if not (dims := shown_dims(arrays[0], col, row)):
        raise ValueError(f"plot.snapshot needs a spatial dimension, among {listing(data.dims)}.")
    panels = Panels(arrays[0], "snapshot", dims, ax, col, row, kwargs, per_scheme=True)
    if is_map(panels.array, dims):
        return _draw_maps(panels, dims, over, over_kwargs or {}, kwargs)
    if over is not None:
        raise ValueError(f"over= needs a map or a section, and this is a curve along {dims[0]!r}.")
    for array in arrays[1:]:  # The other variables must fit the panels too.
        Panels(array, "snapshot", dims, ax, col, row, {}, per_scheme=True)
    return _draw_curves(panels, arrays, dims[0], data.sizes[dims[0]], kwargs)


def time_dim(data: xr.DataArray, kind: str) -> str:
    """The dimension to draw as time: the first of lead, time and start with several values."""
    for role in ("lead", "time", "init"):
        if (dim := roles_of(data).dim(role)) and data.sizes[dim] > 1:
            return dim
    raise ValueError(f"plot.{kind} needs a lead or time dimension, among {listing(data.dims)}.")


def hovmoeller(
    trajectory: Labelled,
    *,
    variable: str | None = None,
    over: Labelled | None = None,
    over_kwargs: dict[str, Any] | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """One variable against space and time. Time runs upwards, or to the right against levels.

    Parameters
    ----------
    trajectory : Dataset or DataArray
        Along time or lead and one spatial dimension; ``sector`` and ``fast`` count as one.
    variable : str, optional
        What to draw. By default the first.
    over, over_kwargs, ax, col, row, **kwargs
        As for `snapshot`.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    snapshot : A field at one time.

    Examples
    --------
    >>> model = xbred.models.Lorenz96()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=5, every=0.05)
    >>> run.bred.plot.hovmoeller().get_ylabel()
    'time'
    """
    array = _unrolled(choose(trajectory, variable))
    time = time_dim(array, "hovmoeller")
    space = ([dim for dim in _space_dims(array) if dim not in (col, row)] or ["a spatial one"])[-1]
    panels = Panels(array, "hovmoeller", [time, space], ax, col, row, kwargs, per_scheme=True)

    def chart_of(part: xr.DataArray, ax: Any) -> Rectangles:
        if projection_of(ax) is not None:
            raise ValueError("A Hovmoeller diagram is no map. Draw it on plain Axes.")
        along = coordinate_along(part, space)
        return Rectangles(*((part[time], along) if is_vertical(along) else (along, part[time])))

    field = None if over is None else _unrolled(matched_overlay(over, panels, [time]))
    if field is not None and set(field.dims) - set(panels.dims) != {time, space}:
        raise ValueError(f"over= must lie along {listing([time, space])}, as the diagram does.")
    chart = _shade(panels, chart_of, kwargs)
    if field is not None:
        for panel in panels:
            draw_overlay(panel, chart_of(panel.of(field), panel.ax), field, over_kwargs or {})
    return finish_charts(panels, chart)
