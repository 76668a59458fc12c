"""The contours of ``over=``, such as those of a control beneath its bred vector."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._labels.batch_matching import match_batch
from .._labels.grid_matching import find_labels
from .._labels.labels import Labels, read_argument
from .._metadata.arguments import Labelled, as_dataset
from ._common import choose, roles_of
from ._maps import Chart, projection_of
from ._panels import Panel, Panels

_OVER = "over="


def matched_overlay(over: Labelled, panels: Panels, along: Sequence[Hashable] = ()) -> xr.DataArray:
    """The field to contour, at the times, levels and other labels of the panels.

    It may lie on another grid than the shaded field, such as a staggered one. ``along`` names batch
    dimensions that a panel shows.
    """
    array, data = panels.array, as_dataset(over, _OVER)
    field = choose(data, str(array.name) if array.name in data.data_vars else None)
    other, reference = read_argument(field, [], _OVER), Labels.of(as_dataset(array))
    # A level that the user has selected may differ on purpose, as for temperature at 850 hPa over
    # height at 500 hPa. A time may not.
    selected = [
        name
        for name, coordinate in field.coords.items()
        if not coordinate.ndim and name in array.coords and name not in other.time_names
    ]
    other = Labels.of(other.data.drop_vars(selected))
    matched = match_batch(other, reference, map(str, [*panels.dims, *along]), _OVER)
    field = matched[next(iter(other.data.data_vars))]
    for dim in field.dims:  # Matching leaves a selected member or scheme to its caller.
        if dim in array.coords and not array[dim].ndim and dim in field.coords:
            at = find_labels(field[dim].variable, array[dim].variable, str(dim), _OVER)
            field = field.isel({dim: at})
    kept = (*panels.dims, *along)
    field = field.squeeze([dim for dim in field.dims if field.sizes[dim] == 1 and dim not in kept])
    if extra := [dim for dim in roles_of(field).batch() if dim not in kept]:
        raise ValueError(f"over= has {listing(extra)}, which the plot lacks. Select one of each.")
    # Matching drops the labels of the times, which a Hovmoeller diagram needs for its axis.
    return field.assign_coords(
        {dim: array[dim].variable for dim in along if dim in field.dims}
    ).compute()


def contour_levels(field: xr.DataArray, levels: Any = None) -> Any:
    """Round levels that all panels share, unless ``levels`` lists them already."""
    from matplotlib.ticker import MaxNLocator

    if np.ndim(levels):
        return levels
    return MaxNLocator(levels or 10).tick_values(float(field.min()), float(field.max()))


def draw_contours(
    panel: Panel, chart: Chart, field: xr.DataArray, levels: Any, **options: Any
) -> Any:
    """Draw contours without changing what the axes show. The result is None if there are none."""
    ax = panel.ax
    x_limits, y_limits, is_automatic = ax.get_xlim(), ax.get_ylim(), ax.get_autoscale_on()
    if not field.notnull().any():
        return None
    lines = chart.contour(ax, field, levels, **options)
    automatic = is_automatic and projection_of(ax) is None
    ax.set_xlim(x_limits, auto=automatic)
    ax.set_ylim(y_limits, auto=automatic)
    return lines


def draw_overlay(panel: Panel, chart: Chart, field: xr.DataArray, options: dict[str, Any]) -> None:
    """Draw thin black contours, of which every other one bears its value."""
    colour = {} if "cmap" in options else {"colors": "k"}
    style = {"linewidths": 0.6, **colour, **options}
    levels = contour_levels(field, style.pop("levels", None))
    lines = draw_contours(panel, chart, panel.of(field), levels, **style)
    if lines is not None:
        for text in lines.clabel(lines.levels[::2], fontsize="x-small", fmt="%g"):
            text.set_clip_path(panel.ax.patch)  # A round map does not fill its box.
