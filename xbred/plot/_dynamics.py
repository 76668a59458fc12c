"""Pictures of perturbation dynamics."""

from typing import Any

import numpy as np
import xarray as xr

from .._metadata.arguments import Labelled
from .._metadata.roles import LYAPUNOV_INDEX, SINGULAR_INDEX
from ._colours import by_scheme, colour_scale
from ._common import GUIDE, choose, curves, roles_of, styled
from ._labels import axis_values, label
from ._panels import Panels, Where


def _index_of(array: xr.DataArray) -> str:
    """The dimension that counts Lyapunov vectors, or else singular vectors."""
    is_singular = SINGULAR_INDEX in array.dims and LYAPUNOV_INDEX not in array.dims
    return SINGULAR_INDEX if is_singular else LYAPUNOV_INDEX


def spectrum(
    exponents: Any,
    *,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Lyapunov exponents or singular values against their index.

    Exponents are shaded by two standard errors. Singular values are growth factors, and get a
    logarithmic axis. A line marks neutral growth.

    Parameters
    ----------
    exponents : DataArray, Lyapunov or SingularVectors
        What `xbred.lyapunov` or `xbred.singular_vectors` returns, or its exponents or values.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``plot``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.lyapunov, xbred.singular_vectors : The numbers.
    projection : How vectors lie among the Lyapunov vectors.

    Examples
    --------
    >>> exponents = xr.DataArray([0.9, 0.0, -14.6], coords={"lyapunov_index": [1, 2, 3]})
    >>> exponents.bred.plot.spectrum().get_xlabel()
    'lyapunov_index'
    """
    if isinstance(exponents, tuple):  # Both results are named tuples.
        exponents = getattr(exponents, "exponents", getattr(exponents, "values", exponents))
    array = choose(exponents, None).compute()
    index = _index_of(array)
    panels = Panels(array, "spectrum", [index], ax, col, row, kwargs, spare=1)
    for panel in panels.open():
        for curve, style in curves(panel.of(panels.array), [index], panel.colour):
            marker = {"marker": "o" if curve.size <= 50 else "", "markersize": 3.5}
            style = styled(marker | style, kwargs)
            panel.ax.plot(curve[index], curve, **style)
            if "standard_error" in curve.coords:
                reach = 2 * curve["standard_error"]
                shading = {"color": style["color"], "alpha": 0.25, "linewidth": 0}
                panel.ax.fill_between(curve[index], curve - reach, curve + reach, **shading)
        if index == SINGULAR_INDEX:
            panel.ax.set_yscale("log")
        panel.ax.axhline(1 if index == SINGULAR_INDEX else 0, **GUIDE)
        panel.ax.locator_params(axis="x", integer=True)
    return panels.finish(label(array[index]), label(array))


def _edges(centres: Any) -> Any:
    """Cell edges halfway between positive centres, on a logarithmic axis."""
    logs = np.log(centres)
    middles = (logs[1:] + logs[:-1]) / 2
    return np.exp([2 * logs[0] - middles[0], *middles, 2 * logs[-1] - middles[-1]])


def projection(
    cosines: Labelled,
    *,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """Mean projections on Lyapunov vectors: a map against index and delta, or else curves.

    Parameters
    ----------
    cosines : DataArray
        From `xbred.project`. Members and times are averaged.
    ax, col, row, **kwargs
        As for `snapshot`.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.project : The cosines.
    spectrum : The exponents of the same vectors.

    Examples
    --------
    >>> cosines = xr.DataArray([0.8, 0.1], coords={"lyapunov_index": [1, 2]})
    >>> cosines.bred.plot.projection().get_yscale()
    'log'
    """
    from matplotlib.colors import LogNorm

    array = choose(cosines, None).compute()
    roles, index = roles_of(array), _index_of(array)
    averaged = {roles.members(), roles.dim("time"), roles.dim("init")} - {None, index, col, row}
    array = array.mean(list(averaged), keep_attrs=True)
    if array.sizes.get("delta", 1) == 1 or "delta" in (col, row):
        panels = Panels(array, "projection", [index], ax, col, row, kwargs, spare=1)
        for panel in panels.open():
            for curve, style in curves(panel.of(panels.array), [index], panel.colour):
                panel.ax.semilogy(curve[index], curve, **styled(style, kwargs))
        return panels.finish(label(array[index]), label(array))
    array = array.sortby([dim for dim in ("delta", index) if dim in array.coords])
    panels = Panels(array, "projection", [index, "delta"], ax, col, row, kwargs, per_scheme=True)
    numbers = array[index].values
    # These are the edges of the cells.
    x, y = np.append(numbers - 0.5, numbers[-1] + 0.5), _edges(array["delta"].values)
    if "norm" not in kwargs:
        # Cosines are at most 1. The floor keeps one near zero from stretching the scale.
        lowest = array.quantile(0.02) if kwargs.get("robust") else array.min()
        vmin, vmax = kwargs.pop("vmin", None), kwargs.pop("vmax", None)
        kwargs["norm"] = LogNorm(vmin or max(float(lowest), 1e-3), vmax or 1)
    scale, extend = colour_scale(array, kwargs)
    for panel in panels.open():
        part = panel.of(panels.array).transpose("delta", index)
        mesh = panel.ax.pcolormesh(x, y, part, **{"rasterized": True, **scale, **kwargs})
        panel.ax.set_yscale("log")
    panels.colour_bar(mesh, label(array), extend)
    return panels.finish(label(array[index]), axis_values(array["delta"])[1], always_title=True)


def mvl(
    moments: xr.Dataset,
    *,
    ax: Where = None,
    col: str | None = None,
    row: str | None = None,
    **kwargs: Any,
) -> Any:
    """The MVL diagram: variance against mean of the logarithm, as the lead grows.

    Parameters
    ----------
    moments : Dataset
        From `xbred.mvl`. Start times are averaged. Each scheme and delta gives a curve, whose
        start is marked.
    ax, col, row
        As for `snapshot`.
    **kwargs
        Those of `snapshot` for the figure and the axes. The rest go to Matplotlib's ``plot``.

    Returns
    -------
    Axes, or an array of them if there are several panels.

    See Also
    --------
    xbred.mvl : The moments.
    growth : The growth of the vectors through the cycles.

    Examples
    --------
    >>> moments = xr.Dataset({"log_mean": ("lead", [-9.0, -4]), "log_variance": ("lead", [9.0, 2])})
    >>> moments.bred.plot.mvl().get_ylabel()
    'log_variance'
    """
    mean, variance = choose(moments, "log_mean"), choose(moments, "log_variance")
    roles = roles_of(moments)
    along = roles.dim("lead") or roles.dim("time") or "lead"
    starts = list({roles.dim("init"), roles.dim("time")} - {None, along, col, row})
    # As a coordinate, the mean follows the variance through every selection and sorting.
    array = variance.mean(starts, keep_attrs=True).assign_coords(_mean=mean.mean(starts).variable)
    array = (array.sortby(along) if along in array.coords else array).compute()
    panels = Panels(array, "mvl", [along], ax, col, row, kwargs, spare=1)
    for panel in panels.open():
        shown = panel.of(panels.array).transpose(along, ...)
        for name, colour, part in by_scheme(shown):
            colour = colour if "scheme" in shown.dims else panel.colour
            style = styled({"color": colour, "linewidth": 1.2}, kwargs)
            text = style.pop("label", name or None)
            panel.ax.plot(part["_mean"], part, **style)[0].set_label(text)
            panel.ax.plot(part["_mean"][0], part[0], "o", color=style["color"], markersize=4)
    return panels.finish(label(mean), label(variance))
