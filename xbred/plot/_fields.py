"""Pictures of states and vectors."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.description import describe
from .._grid.sphere import Sphere
from .._kernels.arrays import Array
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.variables import state_names
from .._verification.comparison import line_up_truth, read_truth
from ._common import (
    GUIDE,
    axis_values,
    by_scheme,
    choose,
    colour_bar,
    colour_scale,
    decorate,
    label,
    only_dims,
    panels,
    result,
    roles_of,
)
from ._maps import Raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def _on_axes(array: xr.DataArray, dims: list[str]) -> tuple[xr.DataArray, xr.DataArray, Array]:
    """The x, the y and the values of a field whose two dimensions are its axes."""
    grid = describe(array.astype(float), dims).grid
    y, x = dims
    with suppress(ValueError):  # If the grid is unknown, the last dimension is x.
        names = grid.coordinates(grid.layout.fields[0], "A map").value
        if set(names) == set(dims):
            # A sphere names its latitude first, and a plane its x.
            y, x = names if isinstance(grid.surface, Sphere) else names[::-1]
    array = array.sortby([dim for dim in dims if dim in array.coords]).transpose(y, x)
    return array[x], array[y], array.values


def _draw_map(
    axes: list[Axes], array: xr.DataArray, dims: list[str], raster: Raster | None
) -> None:
    """Draw a map for each scheme on one colour scale, through ``raster`` if there is one."""
    for ax, (name, _, part) in zip(axes, by_scheme(array), strict=True):
        x, y, values = (raster.x, raster.y, raster.image(part)) if raster else _on_axes(part, dims)
        mesh = ax.pcolormesh(x, y, values, rasterized=True, **colour_scale(array))
        ax.set_facecolor("0.8")  # Land is NaN, and lets this grey show through.
        decorate(ax, label(x), label(y), name)
    colour_bar(axes, mesh, label(array))


def snapshot(
    state: Labelled, *, variable: str | None = None, ax: Axes | Sequence[Axes] | None = None
) -> Any:
    """One state or vector: slow and fast parts by sector, a curve, or a map.

    Parameters
    ----------
    state : Dataset or DataArray
        With one or two dimensions, or the horizontal ones of any grid, apart from ``scheme``.
        Curvilinear, cubed-sphere and unstructured fields are drawn at their positions.
    variable : str, optional
        What to draw. By default all variables on a ring, and else the first.
    ax : Axes or sequence of Axes, optional
        Where to draw; one for each scheme.

    Returns
    -------
    Axes, or an array of them with one for each scheme.

    Examples
    --------
    >>> ax = xbred.models.TwoScaleLorenz96().initial_state(rng=0).bred.plot.snapshot()
    >>> ax.get_xlabel()
    'sector'
    """
    data = as_dataset(state)
    names = state_names(data) if variable is None and "sector" in data.dims else [variable]
    arrays = [_unrolled(choose(data, name)) for name in names]
    raster = Raster.of(arrays[0])
    dims = raster.dims if raster else _space_dims(arrays[0])[-2:]
    if not dims:
        raise ValueError(f"plot.snapshot needs a spatial dimension, among {listing(data.dims)}.")
    arrays = [only_dims(array, "snapshot", dims) for array in arrays]
    axes = panels(ax, arrays[0].sizes.get("scheme", 1), (6.4, 3.6))
    if raster or len(dims) == 2:
        _draw_map(axes, arrays[0], dims, raster)
        return result(axes)
    (dim,) = dims
    for array in arrays:
        # A slow variable has one value for each sector, and is drawn as a bar across it.
        slow = len(arrays) > 1 and array.sizes[dim] == data.sizes[dim]
        for panel, (name, colour, part) in zip(axes, by_scheme(array), strict=True):
            text = label(part).rpartition(" of ")[2] if len(arrays) > 1 else ""
            positions, x_label = axis_values(part[dim])
            if slow:
                panel.hlines(
                    part, positions - 0.5, positions + 0.5, "k", linewidth=2, label=text, zorder=3
                )
                for edge in positions[1:] - 0.5:
                    panel.axvline(edge, **GUIDE).set(linestyle="-", color="0.85")
            else:
                panel.plot(positions, part, color=colour, linewidth=1, label=text)
            y_label = label(part) if len(arrays) == 1 else "value"
            decorate(panel, x_label, y_label if panel is axes[0] else "", name)
    return result(axes)


def _time_dim(data: xr.DataArray, kind: str) -> str:
    """The dimension to draw as time: the first of lead, time and start with several values."""
    for role in ("lead", "time", "init"):
        if (dim := roles_of(data).dim(role)) and data.sizes[dim] > 1:
            return dim
    raise ValueError(f"plot.{kind} needs a lead or time dimension, among {listing(data.dims)}.")


def hovmoeller(
    trajectory: Labelled, *, variable: str | None = None, ax: Axes | Sequence[Axes] | None = None
) -> Any:
    """One variable against space and time.

    Parameters
    ----------
    trajectory : Dataset or DataArray
        Along time or lead and one spatial dimension; ``sector`` and ``fast`` count as one.
    variable : str, optional
        What to draw. By default the first.
    ax : Axes or sequence of Axes, optional
        Where to draw; one for each scheme.

    Returns
    -------
    Axes, or an array of them with one for each scheme.

    Examples
    --------
    >>> model = xbred.models.Lorenz96()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=5, every=0.05)
    >>> run.bred.plot.hovmoeller().get_ylabel()
    'time'
    """
    array = _unrolled(choose(trajectory, variable))
    time = _time_dim(array, "hovmoeller")
    space = (_space_dims(array) or ["a spatial one"])[-1]
    array = only_dims(array, "hovmoeller", [time, space])
    array = array.sortby([dim for dim in (time, space) if dim in array.coords])
    axes = panels(ax, array.sizes.get("scheme", 1))
    (x, x_label), (y, y_label) = axis_values(array[space]), axis_values(array[time])
    for panel, (name, _, part) in zip(axes, by_scheme(array), strict=True):
        mesh = panel.pcolormesh(
            x, y, part.transpose(time, space), rasterized=True, **colour_scale(array)
        )
        decorate(panel, x_label, y_label, name)
    colour_bar(axes, mesh, label(array))
    return result(axes)


def spaghetti(
    forecast: Labelled,
    truth: Labelled | None = None,
    *,
    variable: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    member_dim: str | None = None,
) -> Any:
    """Every member against lead or time, with the ensemble mean and the truth.

    Parameters
    ----------
    forecast : Dataset or DataArray
        One forecast at one point.
    truth : Dataset or DataArray, optional
        It is taken at the forecast's point and times.
    variable : str, optional
        What to draw. By default the first.
    ax : Axes or sequence of Axes, optional
        Where to draw; one for each scheme.
    member_dim : str, optional
        The member dimension, if it is not found.

    Returns
    -------
    Axes, or an array of them with one for each scheme.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> states = model.initial_state(rng=0).bred.add_noise(1.0, members=5, rng=1)
    >>> len(states.bred.forecast(model, lead=[0, 0.1, 0.2]).bred.plot.spaghetti().lines)
    6
    """
    array = choose(forecast, variable)
    member, time = roles_of(array).require_members(member_dim), _time_dim(array, "spaghetti")
    array = only_dims(array, "spaghetti", [time, member]).sortby(time)
    actual = None
    if truth is not None:
        layout = describe(array.astype(float), None, member).layout
        lined_up, gaps = line_up_truth(read_truth(truth, layout.names), layout)
        if gaps:
            raise gaps.error()
        actual = lined_up[array.name].broadcast_like(array[time])
    axes = panels(ax, array.sizes.get("scheme", 1))
    x, x_label = axis_values(array[time])
    for panel, (name, colour, part) in zip(axes, by_scheme(array), strict=True):
        lines = panel.plot(x, part.transpose(time, member), color=colour, alpha=0.4, linewidth=0.8)
        lines[0].set_label("members")
        panel.plot(x, part.mean(member), color=colour, linewidth=2.5, label="ensemble mean")
        if actual is not None:
            panel.plot(x, actual, "k--", linewidth=1.8, label="truth")
        decorate(panel, x_label, label(array) if panel is axes[0] else "", name)
    return result(axes)
