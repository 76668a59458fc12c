"""Pictures of scores."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import Labelled, as_dataset
from ._common import (
    GUIDE,
    axis_values,
    by_scheme,
    choose,
    curves,
    decorate,
    label,
    one_axes,
    only_dims,
    roles_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _default_x(array: xr.DataArray) -> str:
    """The dimension for the horizontal axis: delta, noise_sigma, the lead, or the only one."""
    varying = [str(dim) for dim in array.dims if dim != "scheme" and array.sizes[dim] > 1]
    usual = [dim for dim in ("delta", "noise_sigma", roles_of(array).dim("lead")) if dim in varying]
    # Two deltas make a poor axis, and are better told apart by dashes.
    if usual and usual[0] == "delta" and len(usual) > 1 and array.sizes["delta"] <= 2:
        usual.reverse()
    if not usual and len(varying) != 1:
        raise ValueError(f"plot.score needs x=, one of {listing(array.dims)}.")
    return str((usual or varying)[0])


def score(
    scores: Labelled, *, x: str | None = None, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """A score against delta, lead or any other dimension.

    Parameters
    ----------
    scores : Dataset or DataArray
        Along ``x``, and perhaps ``scheme`` and one more dimension, which sets the dashes. If it
        holds ``<variable>_interval``, as a twin experiment does, that is shaded.
    x : str, optional
        The horizontal axis. By default ``delta``, which is logarithmic, or else the lead.
    variable : str, optional
        What to draw. By default the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> xr.DataArray([3.0, 2.0, 2.5], coords={"delta": [0.1, 1, 10]}).bred.plot.score().get_xscale()
    'log'
    """
    array = choose(scores, variable)
    x = x or _default_x(array)
    array = only_dims(array, "score", [x], spare=1)
    interval = as_dataset(scores).get(f"{array.name}_interval")
    if interval is not None:
        interval = interval.squeeze(
            [dim for dim in interval.dims if dim not in (*array.dims, "bound")]
        )
        # As coordinates, the limits follow the scores through every selection and sorting.
        array = array.assign_coords(
            _low=interval.variable.min("bound"), _high=interval.variable.max("bound")
        )
    array, ax = array.sortby(x) if x in array.coords else array, one_axes(ax)
    positions, x_label = axis_values(array[x])
    for curve, options in curves(array, [x]):
        ax.plot(positions, curve, marker="o" if curve.size <= 20 else "", markersize=3.5, **options)
        if interval is not None:
            ax.fill_between(
                positions,
                curve["_low"],
                curve["_high"],
                color=options["color"],
                alpha=0.15,
                linewidth=0,
            )
    if x == "delta":
        ax.set_xscale("log")
    return decorate(ax, x_label, label(array))


def spread_error(scores: Labelled, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Error against spread. Points above the diagonal mean too little dispersion.

    Parameters
    ----------
    scores : Dataset or DataArray
        From `xbred.spread_error`, along ``bin`` or the lead.
    variable, ax
        As for `score`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> pairs = xr.DataArray([[1, 2.5], [1, 2]], {"statistic": ["error", "spread"], "lead": [1, 2]})
    >>> pairs.bred.plot.spread_error().get_xlabel()
    'RMS spread'
    """
    array = choose(scores, variable)
    along = "bin" if "bin" in array.dims else roles_of(array).dim("lead")
    used = ["statistic", *filter(None, [along])]
    array, ax = only_dims(array, "spread_error", used, spare=1), one_axes(ax)
    for curve, options in curves(array, used):
        ax.plot(
            curve.sel(statistic="spread"),
            curve.sel(statistic="error"),
            marker="o",
            markersize=3.5,
            **options,
        )
    top = 1.05 * float(array.max())
    ax.plot([0, top], [0, top], **GUIDE)
    ax.set(xlim=(0, top), ylim=(0, top))
    # The long name reads "RMS error and spread of ...", and each axis keeps its ending.
    _, of, subject = str(array.attrs.get("long_name", "")).partition(" of ")
    x_label = label(array.assign_attrs(long_name=f"RMS spread{of}{subject}"))
    y_label = label(array.assign_attrs(long_name=f"RMS error{of}{subject}"))
    return decorate(ax, x_label, y_label)


def rank_histogram(
    counts: Labelled, *, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """Relative frequencies of the truth's rank, with the flat line of a reliable ensemble.

    Parameters
    ----------
    counts : Dataset or DataArray
        From `xbred.rank_histogram`, along ``rank`` and perhaps ``scheme``.
    variable, ax
        As for `score`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = xr.DataArray([3, 1, 4], coords={"rank": [1, 2, 3]}).bred.plot.rank_histogram()
    >>> [float(bar.get_height()) for bar in ax.patches]
    [0.375, 0.125, 0.5]
    """
    array, ax = only_dims(choose(counts, variable), "rank_histogram", ["rank"]), one_axes(ax)
    # The bars of all schemes share a width of 0.85, centred on their rank.
    width = 0.85 / array.sizes.get("scheme", 1)
    for number, (name, colour, part) in enumerate(by_scheme(array)):
        positions = part["rank"].values - 0.425 + (number + 0.5) * width
        ax.bar(positions, (part / part.sum()).values, width, color=colour, label=name or None)
    ax.axhline(1 / array.sizes["rank"], **GUIDE).set(zorder=3, color="k")
    ax.locator_params(axis="x", integer=True)
    return decorate(ax, label(array["rank"]), "relative frequency")


def reliability(
    frequencies: Labelled, *, variable: str | None = None, ax: Axes | None = None
) -> Axes:
    """Observed frequency against forecast probability. A marker's area shows its share of cases.

    Parameters
    ----------
    frequencies : Dataset or DataArray
        From `xbred.reliability`.
    variable, ax
        As for `score`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> observed = xr.DataArray([0.3, 0.7], coords={"forecast_probability": [0.25, 0.75]})
    >>> observed.bred.plot.reliability().get_xlabel()
    'forecast_probability'
    """
    along = "forecast_probability"
    array = only_dims(choose(frequencies, variable), "reliability", [along], spare=1)
    ax = one_axes(ax)
    for curve, options in curves(array, [along]):
        samples = curve.coords.get(f"{array.name}_samples", xr.ones_like(curve))
        positions = curve.coords.get(f"{array.name}_probability", curve[along])
        filled = curve.notnull().values
        ax.plot(positions[filled], curve[filled], **options)
        ax.scatter(
            positions,
            curve,
            8 + 200 * np.asarray(samples / samples.sum()),
            options["color"],
            clip_on=False,
        )
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return decorate(ax, label(array[along]), label(array))
