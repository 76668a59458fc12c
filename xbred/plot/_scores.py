"""Pictures of scores."""

from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import Labelled, as_dataset
from .._verification.ranks import is_of_pairs
from ._colours import by_scheme
from ._common import GUIDE, choose, curves, roles_of, styled
from ._labels import axis_values, grows_downwards, is_vertical, label
from ._panels import Panels, Where


def _default_x(array: xr.DataArray) -> str:
    """The dimension for the horizontal axis: delta, noise_sigma, the lead, or the only one."""
    varying = [str(dim) for dim in array.dims if dim != "scheme" and array.sizes[dim] > 1]
    usual = [dim for dim in ("delta", "noise_sigma", roles_of(array).dim("lead")) if dim in varying]
    # Two deltas make a poor axis, and are better told apart by dashes.
    if usual and usual[0] == "delta" and len(usual) > 1 and array.sizes["delta"] <= 2:
        usual.reverse()
    if not usual and len(varying) > 1 and "variable" in varying:
        varying.remove("variable")
    if not usual and not varying:  # An experiment may have had only one lead and one delta.
        varying = [str(dim) for dim in ("lead", "delta") if dim in array.dims][:1]
    if not usual and len(varying) != 1:
        raise ValueError(f"plot.score needs x=, one of {listing(array.dims)}.")
    return str((usual or varying)[0])


def _with_interval(array: xr.DataArray, scores: Labelled) -> xr.DataArray:
    """Attach the limits of a score's interval, if it has one.

    As coordinates, they follow the scores through every selection and sorting.
    """
    interval = as_dataset(scores).get(f"{array.name}_interval")
    if interval is None:
        return array
    if "variable" in interval.dims and "variable" not in array.dims:
        interval = interval.sel(variable=array["variable"].item())
    interval = interval.squeeze([dim for dim in interval.dims if dim not in (*array.dims, "bound")])
    limits = interval.variable.compute()
    return array.assign_coords(_low=limits.min("bound"), _high=limits.max("bound"))


def _logarithmic_x(ax: Any, positions: Any) -> None:
    """Make x logarithmic. A short axis is numbered at 1, 2 and 5, as the default would overlap."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    if 2.5 * min(positions) <= max(positions) <= 30 * min(positions):
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())


def score(
    scores: Labelled,
    *,
    x: str | None = None,
    variable: str | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """A score against delta, lead or any other dimension.

    Parameters
    ----------
    scores : Dataset or DataArray
        Along ``x``, and perhaps ``scheme`` and one more dimension, which sets the dashes. If it
        holds ``<variable>_interval``, as a twin experiment does, that is shaded. An
        experiment's variables get a panel each, if the dashes are taken.
    x : str, optional
        The horizontal axis. By default ``delta``, which is logarithmic, or else the lead. A
        score that has only levels is drawn as an upright profile.
    variable : str, optional
        What to draw. By default the first.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``plot``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.crps, xbred.rmse : Scores to draw.
    xbred.experiment.hindcast : Scores of several schemes, with intervals.

    Examples
    --------
    >>> xr.DataArray([3.0, 2.0, 2.5], coords={"delta": [0.1, 1, 10]}).bred.plot.score().get_xscale()
    'log'
    """
    array = _with_interval(choose(scores, variable).compute(), scores)
    along = x or _default_x(array.isel({dim: 0 for dim in (col, row) if dim in array.dims}))
    is_labelled = along in array.coords and array[along].dtype.kind in "fiumM"
    array = array.sortby(along) if along in array.coords else array
    panels = Panels(array, "score", [along], ax, col, row, kwargs, spare=1)
    positions, along_label = axis_values(array[along])
    is_profile = x is None and is_labelled and is_vertical(array[along])
    for panel in panels.open():
        for curve, style in curves(panel.of(panels.array), [along], panel.colour):
            marker = {"marker": "o" if curve.size <= 20 else "", "markersize": 3.5}
            style = styled(marker | style, kwargs)
            panel.ax.plot(*((curve, positions) if is_profile else (positions, curve)), **style)
            if "_low" in curve.coords:
                fill = panel.ax.fill_betweenx if is_profile else panel.ax.fill_between
                limits = curve["_low"], curve["_high"]
                fill(positions, *limits, color=style["color"], alpha=0.15, linewidth=0)
        if along == "delta":
            _logarithmic_x(panel.ax, positions)
        if is_profile and grows_downwards(array[along]):
            panel.ax.yaxis.set_inverted(True)
    labels = along_label, label(array)
    return panels.finish(*(labels[::-1] if is_profile else labels))


def _error_and_spread(scores: Labelled) -> Labelled:
    """Put an experiment's ``rmse`` and ``spread`` along ``statistic``. Pass anything else on."""
    data = as_dataset(scores)
    if "statistic" in data.dims or not {"rmse", "spread"} <= set(data.data_vars):
        return scores
    both = data[["rmse", "spread"]].rename(rmse="error").to_dataarray("statistic")
    return both.drop_attrs(deep=False)


def spread_error(
    scores: Labelled,
    *,
    variable: str | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Error against spread. Points above the diagonal mean too little dispersion.

    Parameters
    ----------
    scores : Dataset or DataArray
        From `xbred.spread_error`, along ``bin`` or the lead, or an experiment's result.
    variable
        As for `score`.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``plot``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.spread_error : The numbers.
    rank_histogram : Another view of the dispersion.

    Examples
    --------
    >>> pairs = xr.DataArray([[1, 2.5], [1, 2]], {"statistic": ["error", "spread"], "lead": [1, 2]})
    >>> pairs.bred.plot.spread_error().get_xlabel()
    'RMS spread'
    """
    array = choose(_error_and_spread(scores), variable, "statistic").compute()
    along = "bin" if "bin" in array.dims else roles_of(array).dim("lead")
    used = ["statistic", *([along] if along and along not in (col, row) else [])]
    panels = Panels(array, "spread_error", used, ax, col, row, kwargs, spare=1)
    for panel in panels.open(sharey=False):
        part = panel.of(panels.array)
        for curve, style in curves(part, used, panel.colour):
            panel.ax.plot(
                curve.sel(statistic="spread"),
                curve.sel(statistic="error"),
                **styled({"marker": "o", "markersize": 3.5, **style}, kwargs),
            )
        top = 1.05 * float(part.max())
        panel.ax.plot([0, top], [0, top], **GUIDE)
        panel.ax.set(xlim=(0, top), ylim=(0, top))
    # The long name reads "RMS error and spread of ...", and each axis keeps its ending.
    _, of, subject = str(array.attrs.get("long_name", "")).partition(" of ")
    x_label = label(array.assign_attrs(long_name=f"RMS spread{of}{subject}"))
    y_label = label(array.assign_attrs(long_name=f"RMS error{of}{subject}"))
    return panels.finish(x_label, y_label)


def _is_of_pairs(counts: Labelled, array: xr.DataArray) -> bool:
    """Whether the record of the counts says that the members were pairs about a control."""
    if array.sizes["rank"] % 2 == 0:
        return False
    # An experiment makes pairs of all vectors. Counts of older releases have only their history.
    is_marked = array["rank"].attrs.get("members") == "pairs"
    return is_marked or array.name == "rank_count" or is_of_pairs(counts)


def _draw_reliable(ax: Any, ranks: Any, pairs: bool) -> None:
    """Draw the frequencies of a reliable ensemble: flat, and for pairs also with their peak."""
    flat = ax.axhline(1 / ranks.size, **GUIDE)
    flat.set(zorder=3, color="k")
    if pairs:
        # The truth's distance from the control has any of n + 1 places among those of n pairs. The
        # nearest is the middle rank, and each other is split between a rank on either side.
        shares = np.where(np.arange(ranks.size) == ranks.size // 2, 2, 1) / (ranks.size + 1)
        edges = np.append(ranks - 0.5, ranks[-1] + 0.5)
        flat.set(label="reliable, independent", linestyle=":")
        style = {"drawstyle": "steps-post", "linewidth": 1.2, "label": "reliable, pairs"}
        ax.plot(edges, np.append(shares, shares[-1]), "k--", **style)
        ax.margins(y=0.3)  # The legend needs room above the three peaks.


def rank_histogram(
    counts: Labelled,
    *,
    variable: str | None = None,
    pairs: bool | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Relative frequencies of the truth's rank, with those of a reliable ensemble.

    Independent members have flat ranks. Among pairs about a control, the middle rank is twice as
    frequent as each other, until nonlinear growth parts the pairs.

    Parameters
    ----------
    counts : Dataset or DataArray
        From `xbred.rank_histogram`, along ``rank`` and perhaps ``scheme``. Or an experiment's
        result, which gets a panel for each variable, delta and lead. If that makes more than 24,
        only the longest lead is shown.
    variable
        As for `score`.
    pairs : bool, optional
        Whether to draw the line for pairs too. By default it is drawn for an experiment, and if the
        ``history`` of the forecast showed that `xbred.ensemble` made pairs.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``bar``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.rank_histogram : The counts.
    xbred.ensemble : Makes pairs by default.

    Examples
    --------
    >>> ax = xr.DataArray([3, 1, 4], coords={"rank": [1, 2, 3]}).bred.plot.rank_histogram()
    >>> [float(bar.get_height()) for bar in ax.patches]
    [0.375, 0.125, 0.5]
    """
    array = choose(counts, variable, "rank").compute()
    panels = Panels(array, "rank_histogram", ["rank"], ax, col, row, kwargs)
    ranks = array["rank"].values
    if pairs and ranks.size % 2 == 0:
        raise ValueError(f"Pairs give an odd number of ranks, not {ranks.size}. Leave out pairs=.")
    for panel in panels.open():
        counted = panel.of(panels.array)
        # The bars of all schemes share a width of 0.85, centred on their rank.
        width = 0.85 / counted.sizes.get("scheme", 1)
        for number, (name, colour, part) in enumerate(by_scheme(counted)):
            colour = colour if "scheme" in counted.dims else panel.colour
            style = {"width": width, "color": colour, "label": name or None, **kwargs}
            positions = ranks - 0.425 + (number + 0.5) * width
            panel.ax.bar(positions, (part / part.sum()).values, **style)
        _draw_reliable(panel.ax, ranks, _is_of_pairs(counts, array) if pairs is None else pairs)
        panel.ax.locator_params(axis="x", integer=True)
    return panels.finish(label(array["rank"]), "relative frequency")


def reliability(
    frequencies: Labelled,
    *,
    variable: str | None = None,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Observed frequency against forecast probability. A marker's area shows its share of cases.

    Parameters
    ----------
    frequencies : Dataset or DataArray
        From `xbred.reliability`.
    variable
        As for `score`.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``plot``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.reliability : The frequencies.
    xbred.brier : The score of the same event.

    Examples
    --------
    >>> observed = xr.DataArray([0.3, 0.7], coords={"forecast_probability": [0.25, 0.75]})
    >>> observed.bred.plot.reliability().get_xlabel()
    'forecast_probability'
    """
    along = "forecast_probability"
    array = choose(frequencies, variable, along).compute()
    panels = Panels(array, "reliability", [along], ax, col, row, kwargs, spare=1)
    for panel in panels.open():
        for curve, style in curves(panel.of(panels.array), [along], panel.colour):
            samples = curve.coords.get(f"{array.name}_samples", xr.ones_like(curve))
            positions = curve.coords.get(f"{array.name}_probability", curve[along])
            filled, style = curve.notnull().values, styled(style, kwargs)
            panel.ax.plot(positions[filled], curve[filled], **style)
            areas = 8 + 200 * np.asarray(samples / samples.sum())
            panel.ax.scatter(positions, curve, areas, color=style["color"], clip_on=False)
        panel.ax.plot([0, 1], [0, 1], **GUIDE)
        panel.ax.set(xlim=(0, 1), ylim=(0, 1))
    return panels.finish(label(array[along]), label(array))
