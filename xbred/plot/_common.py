"""What the plots share: choosing a variable, colours, labels and panels."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._labels.labels import read_argument
from .._metadata.arguments import UNNAMED, Labelled, as_dataset
from .._metadata.roles import Roles
from .._metadata.values import calendar_of, seconds_since, show_labels
from .._metadata.variables import state_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours are Okabe and Ito's colour-blind-safe palette, continued with Paul Tol's muted one.
# The three schemes of the paper have the same colours in every figure.
_PAPER_COLOURS = {"bv": "#D55E00", "spbv": "#0072B2", "rdbv": "#009E73"}
_MORE_COLOURS = (
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#332288",
    "#882255",
    "#999933",
    "#44AA99",
    "#000000",
)
_LINE_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 3)))
PLAIN = "#0072B2"  # the colour of data that belong to no scheme
# The style of a reference line, such as zero or the diagonal.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "-.", "zorder": 0}


def roles_of(data: Labelled) -> Roles:
    """The roles of the dimensions of what is drawn."""
    return Roles.of(as_dataset(data))


def choose(data: Labelled, variable: str | None) -> xr.DataArray:
    """The variable to draw, loaded into memory. By default it is the first state variable."""
    dataset = read_argument(data, [], "The input").data
    if variable is None:
        # A rank histogram holds only integers, which are no state variables.
        counts = all(dataset[name].dtype.kind in "iu" for name in dataset.data_vars)
        variable = (
            str(next(iter(dataset.data_vars))) if counts and dataset else state_names(dataset)[0]
        )
    if variable not in dataset.data_vars:
        raise ValueError(f"variable={variable!r} is not among {listing(dataset.data_vars)}.")
    return dataset[variable].compute()


def only_dims(
    array: xr.DataArray, kind: str, needed: Sequence[Hashable], spare: int = 0
) -> xr.DataArray:
    """Check that the plot ``kind`` can show every dimension, and drop the rest of size one.

    It must have the dimensions ``needed``, and may have ``scheme`` and ``spare`` others.
    """
    if missing := [dim for dim in needed if dim not in array.dims]:
        raise ValueError(
            f"plot.{kind} needs the dimension {listing(missing)}, among {listing(array.dims)}."
        )
    others = [dim for dim in array.dims if dim not in needed and dim != "scheme"]
    array = array.squeeze([dim for dim in others if array.sizes[dim] == 1])
    if len(others := [dim for dim in others if dim in array.dims]) > spare:
        raise ValueError(
            f"plot.{kind} cannot show {'all of ' if spare else ''}{listing(others)}. "
            "Select with .sel or .isel, or average."
        )
    return array


def label(array: xr.DataArray, units: str | None = None) -> str:
    """An axis label from the attributes."""
    name = str(array.attrs.get("long_name", "" if array.name == UNNAMED else array.name))
    units = units or str(array.attrs.get("units", "1"))
    return textwrap.fill(name if units in ("1", "unitless") else f"{name} [{units}]", 42)


def axis_values(coordinate: xr.DataArray) -> tuple[Any, str]:
    """Values that Matplotlib can place, and their label."""
    values = coordinate.values
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), label(coordinate, "days")
    if values.dtype.kind == "O" and calendar_of(values):
        days = seconds_since(values.flat[0], values) / 86400
        return days, label(coordinate, f"days since {values.flat[0]}")
    return values, label(coordinate)


def by_scheme(array: xr.DataArray) -> Iterator[tuple[str, str, xr.DataArray]]:
    """The name, the colour and the data of each scheme."""
    if "scheme" not in array.dims:
        name = str(array["scheme"].item()) if "scheme" in array.coords else ""
        yield name, _PAPER_COLOURS.get(name.lower(), PLAIN), array
        return
    names = [str(name) for name in array["scheme"].values]
    unused = [colour for key, colour in _PAPER_COLOURS.items() if key not in map(str.lower, names)]
    # Beside a scheme of the paper, other schemes take the paper's remaining colours only as a last
    # resort, so that they are not mistaken for its schemes.
    spare = cycle([*unused, *_MORE_COLOURS] if len(unused) == 3 else [*_MORE_COLOURS, *unused])
    for number, name in enumerate(names):
        yield name, _PAPER_COLOURS.get(name.lower()) or next(spare), array.isel(scheme=number)


def curves(
    array: xr.DataArray, used: Sequence[Hashable]
) -> Iterator[tuple[xr.DataArray, dict[str, Any]]]:
    """Yield each curve with its Matplotlib options.

    Each scheme has a colour. If a dimension besides those ``used`` is left, each of its values has
    a style of dashes.
    """
    extra = next((dim for dim in array.dims if dim not in used and dim != "scheme"), None)
    for name, colour, part in by_scheme(array):
        if extra is None:
            yield part, {"color": colour, "label": name or None}
            continue
        for number, style in zip(range(part.sizes[extra]), cycle(_LINE_STYLES), strict=False):
            text = f"{extra} {show_labels(part[extra].values[number])}"
            options = {
                "color": colour,
                "linestyle": style,
                "label": f"{name}, {text}" if name else text,
            }
            yield part.isel({extra: number}), options


def one_axes(ax: Axes | None) -> Axes:
    """The given Axes, or new ones."""
    return panels(ax, 1)[0]


def panels(
    ax: Axes | Sequence[Axes] | None,
    count: int,
    size: tuple[float, float] = (5.6, 3.8),
    sharey: bool = True,
) -> list[Axes]:
    """``count`` Axes side by side: the given ones, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        # Panels in a row are narrower than a lone one.
        width = size[0] * (1 if count == 1 else 0.72 * count)
        figure = plt.figure(figsize=(width, size[1]), layout="constrained")
        return list(figure.subplots(1, count, sharey=sharey, squeeze=False).flat)
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} Axes, one for each scheme; ax= has {len(axes)}.")
    return axes


def result(axes: list[Axes]) -> Any:
    """One Axes, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def decorate(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Label the axes, and add a legend if anything has a name."""
    from matplotlib.dates import ConciseDateFormatter, DateLocator

    ax.set(xlabel=x, ylabel=y)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), DateLocator):
            axis.set_major_formatter(ConciseDateFormatter(locator))  # the default's dates overlap
    if title:
        ax.set_title(title)
    if names := ax.get_legend_handles_labels()[1]:
        ax.legend(
            fontsize="small" if len(names) < 7 else "x-small",
            ncols=1 + (len(names) > 6),
            framealpha=0.7,
        )
    return ax


def colour_scale(array: xr.DataArray) -> dict[str, Any]:
    """A diverging scale about zero for signed data, else a sequential one."""
    low, high = float(array.min()), float(array.max())
    # Data count as signed if the weaker sign reaches a tenth of the stronger. The quantile keeps a
    # few extreme points from paling all others.
    if low < 0 < high and min(-low, high) > 0.1 * max(-low, high):
        reach = float(np.nanquantile(np.abs(array), 0.999)) or max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def colour_bar(axes: list[Axes], mesh: Any, text: str) -> None:
    """One colour bar for all panels, of which only the first keeps its y label."""
    for ax in axes[1:]:
        ax.set_ylabel("")
    axes[0].figure.colorbar(mesh, ax=axes, label=text)
