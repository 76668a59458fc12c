"""Pictures of perturbation dynamics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._metadata.arguments import Labelled
from ._common import (
    GUIDE,
    axis_values,
    by_scheme,
    choose,
    colour_bar,
    curves,
    decorate,
    label,
    one_axes,
    only_dims,
    panels,
    result,
    roles_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INDEX = "lyapunov_index"


def spectrum(exponents: Labelled, *, ax: Axes | None = None) -> Axes:
    """Lyapunov exponents against their index, shaded by two standard errors.

    Parameters
    ----------
    exponents : DataArray
        From `xbred.lyapunov`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> exponents = xr.DataArray([0.9, 0.0, -14.6], coords={"lyapunov_index": [1, 2, 3]})
    >>> exponents.bred.plot.spectrum().get_xlabel()
    'lyapunov_index'
    """
    array, ax = only_dims(choose(exponents, None), "spectrum", [_INDEX], spare=1), one_axes(ax)
    for curve, options in curves(array, [_INDEX]):
        ax.plot(
            curve[_INDEX], curve, marker="o" if curve.size <= 50 else "", markersize=3.5, **options
        )
        if "standard_error" in curve.coords:
            reach = 2 * curve["standard_error"]
            ax.fill_between(
                curve[_INDEX],
                curve - reach,
                curve + reach,
                color=options["color"],
                alpha=0.25,
                linewidth=0,
            )
    ax.axhline(0, **GUIDE)
    ax.locator_params(axis="x", integer=True)
    return decorate(ax, label(array[_INDEX]), label(array))


def _edges(centres: Any) -> Any:
    """Cell edges halfway between positive centres, on a logarithmic axis."""
    logs = np.log(centres)
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])


def projection(cosines: Labelled, *, ax: Axes | Sequence[Axes] | None = None) -> Any:
    """Mean projections on Lyapunov vectors: a map against index and delta, or else curves.

    Parameters
    ----------
    cosines : DataArray
        From `xbred.project`. Members and times are averaged.
    ax : Axes or sequence of Axes, optional
        Where to draw; for a map, one for each scheme.

    Returns
    -------
    Axes, or an array of them with one for each scheme.

    Examples
    --------
    >>> cosines = xr.DataArray([0.8, 0.1], coords={"lyapunov_index": [1, 2]})
    >>> cosines.bred.plot.projection().get_yscale()
    'log'
    """
    from matplotlib.colors import LogNorm

    array = choose(cosines, None)
    roles = roles_of(array)
    averaged = {roles.members(), roles.dim("time"), roles.dim("init")} - {None, _INDEX}
    array = array.mean(list(averaged), keep_attrs=True)
    if array.sizes.get("delta", 1) == 1:
        array, (panel,) = only_dims(array, "projection", [_INDEX], spare=1), panels(ax, 1)
        for curve, options in curves(array, [_INDEX]):
            panel.semilogy(curve[_INDEX], curve, **options)
        return decorate(panel, label(array[_INDEX]), label(array))
    array = only_dims(array, "projection", [_INDEX, "delta"]).sortby(["delta", _INDEX])
    axes = panels(ax, array.sizes.get("scheme", 1))
    index = array[_INDEX].values
    # These are the edges of the cells.
    x, y = np.append(index - 0.5, index[-1] + 0.5), _edges(array["delta"].values)
    # Cosines are at most 1. The floor keeps one near zero from stretching the scale.
    scale = LogNorm(max(float(array.min()), 1e-3), 1)
    for panel, (name, _, part) in zip(axes, by_scheme(array), strict=True):
        mesh = panel.pcolormesh(x, y, part.transpose("delta", _INDEX), norm=scale, rasterized=True)
        panel.set_yscale("log")
        decorate(panel, label(array[_INDEX]), axis_values(array["delta"])[1], name)
    colour_bar(axes, mesh, label(array))
    return result(axes)


def mvl(moments: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The MVL diagram: variance against mean of the logarithm, as the lead grows.

    Parameters
    ----------
    moments : Dataset
        From `xbred.mvl`. Start times are averaged. Each scheme and delta gives a curve, whose
        start is marked.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> moments = xr.Dataset({"log_mean": ("lead", [-9.0, -4]), "log_variance": ("lead", [9.0, 2])})
    >>> moments.bred.plot.mvl().get_ylabel()
    'log_variance'
    """
    mean, variance = choose(moments, "log_mean"), choose(moments, "log_variance")
    roles = roles_of(moments)
    along = roles.dim("lead") or roles.dim("time") or "lead"
    starts = list({roles.dim("init"), roles.dim("time")} - {None, along})
    # As a coordinate, the mean follows the variance through every selection and sorting.
    array = variance.mean(starts, keep_attrs=True).assign_coords(_mean=mean.mean(starts).variable)
    array, ax = only_dims(array, "mvl", [along], spare=1), one_axes(ax)
    for name, colour, part in by_scheme(array.sortby(along) if along in array.coords else array):
        part = part.transpose(along, ...)
        ax.plot(part["_mean"], part, color=colour, linewidth=1.2)[0].set_label(name or None)
        ax.plot(part["_mean"][0], part[0], "o", color=colour, markersize=4)
    return decorate(ax, label(mean), label(variance))
