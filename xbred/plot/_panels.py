"""The panels of a figure: one for each label of ``col`` and ``row``."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import listing
from ._colours import by_scheme
from ._labels import caption, title_of, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Where: TypeAlias = "Axes | Sequence[Axes] | np.ndarray[Any, Any] | None"

_AXES_KEYWORDS = ("xlim", "ylim", "xscale", "yscale", "xticks", "yticks")
_FIGURE_KEYWORDS = ("figsize", "size", "aspect", "subplot_kws", "col_wrap", "sharex", "sharey")
_OTHER_KEYWORDS = ("xincrease", "yincrease", "add_colorbar", "cbar_kwargs", "add_legend", "title")
_LONGEST_ROW = 5  # More panels than this are wrapped, unless col_wrap= says otherwise.
_WIDEST = 13.0  # inches
_LETTER_WIDTH = 0.075  # inches, on average, in an axis label of the default size
# An experiment's result has these dimensions. Those that a plot cannot show get panels.
_EXPERIMENT_DIMS = ("variable", "delta", "lead")
_MOST_PANELS = 24


def given_axes(ax: Where, count: int, each: str) -> list[Axes]:
    """The ``count`` Axes of an ``ax=`` argument."""
    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} Axes, one for each {each}; ax= has {len(axes)}.")
    return axes


def decorate(ax: Axes, x: str, y: str, title: str = "", legend: bool = True) -> Axes:
    """Label the axes, and add a legend if anything has a name."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateLocator

    ax.set(xlabel=x, ylabel=y)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), DateLocator):  # The default's dates overlap.
            locator = AutoDateLocator(minticks=3, maxticks=7)
            axis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    if title:
        ax.set_title(title)
    if legend and (names := ax.get_legend_handles_labels()[1]):
        ax.legend(
            fontsize="small" if len(names) < 7 else "x-small",
            ncols=1 + (len(names) > 6),
            framealpha=0.7,
        )
    return ax


@dataclass(frozen=True)
class Panel:
    """One Axes, the positions along the faceted dimensions that it shows, and its colour."""

    ax: Axes
    index: dict[Hashable, int]
    colour: str

    def of(self, array: xr.DataArray) -> xr.DataArray:
        """The part of an array that belongs here. It need not have the faceted dimensions."""
        return array.isel(self.index, missing_dims="ignore")


class Panels:
    """Share an array out among Axes, and label them once they are drawn.

    Parameters
    ----------
    array, kind : What is drawn, and the name of the plot for messages.
    shown : The dimensions that one panel shows.
    ax, col, row : As the user gave them.
    options : The user's further keywords. Those for the figure and the axes are taken out, and
        those for the artists are left.
    spare : How many further dimensions one panel can tell apart by dashes.
    per_scheme : Whether each scheme needs a panel, rather than a colour.

    Attributes
    ----------
    array : The array without the dimensions of size one that are not drawn.
    dims : The faceted dimensions.
    """

    def __init__(
        self,
        array: xr.DataArray,
        kind: str,
        shown: Sequence[Hashable],
        ax: Where,
        col: str | None,
        row: str | None,
        options: dict[str, Any],
        *,
        spare: int = 0,
        per_scheme: bool = False,
    ) -> None:
        keys = (*_AXES_KEYWORDS, *_FIGURE_KEYWORDS, *_OTHER_KEYWORDS)
        self.settings = {key: options.pop(key) for key in keys if key in options}
        self.dims: list[Hashable] = [dim for dim in (row, col) if dim is not None]
        if missing := [dim for dim in (*shown, *self.dims) if dim not in array.dims]:
            raise ValueError(
                f"plot.{kind} needs the dimension {listing(missing)}, among {listing(array.dims)}."
            )
        if len({*shown, *self.dims}) < len(shown) + len(self.dims):
            raise ValueError(
                f"col= and row= need a dimension each, besides {listing(shown)}, which "
                f"plot.{kind} shows in every panel."
            )
        if per_scheme and "scheme" in array.dims and "scheme" not in self.dims:
            self.dims.insert(len(self.dims) if col is None else 0, "scheme")
        self.array = self._fitted(array, kind, shown, spare, may_add=ax is None)
        self._ax, self._is_column = ax, row is not None and len(self.dims) == 1
        self._sizes = [self.array.sizes[dim] for dim in self.dims]
        self._panels: list[Panel] = []
        self._row_height = math.inf  # In inches, once maps in several rows have been fitted.

    def _fitted(
        self, array: xr.DataArray, kind: str, shown: Sequence[Hashable], spare: int, may_add: bool
    ) -> xr.DataArray:
        """Check that the panels can show every dimension, adding some for an experiment's."""
        others = [dim for dim in array.dims if dim not in (*shown, *self.dims, "scheme")]
        array = array.squeeze([dim for dim in others if array.sizes[dim] == 1])
        others = [dim for dim in others if dim in array.dims]
        for dim in _EXPERIMENT_DIMS if may_add and kind not in ("snapshot", "hovmoeller") else ():
            if dim not in others or len(others) <= spare:
                continue
            count = math.prod(array.sizes[faceted] for faceted in (*self.dims, dim))
            if count <= _MOST_PANELS:
                self.dims.append(dim)
                others.remove(dim)
            elif dim == "lead":  # The title says which lead this is.
                array = array.isel(lead=int(array["lead"].values.argmax()))
                others.remove(dim)
        if len(others) > spare:
            raise ValueError(
                f"plot.{kind} cannot show {'all of ' if spare else ''}{listing(others)}. "
                f"Select with .sel or .isel, average, or pass col={others[0]!r} for a panel each."
            )
        return array

    def _shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        count = math.prod(self._sizes)
        if len(self.dims) > 1:
            return count // self._sizes[-1], self._sizes[-1]
        if self._is_column:
            return count, 1
        wrap = self.settings.get("col_wrap")
        if wrap is None:
            is_row = count <= _LONGEST_ROW or self.dims == ["scheme"]
            wrap = count if is_row else math.ceil(math.sqrt(count))
        columns = min(checks.count("col_wrap", wrap), count)
        return math.ceil(count / columns), columns

    def _new_axes(self, size: tuple[float, float], sharex: bool, sharey: bool) -> list[Axes]:
        import matplotlib.pyplot as plt

        (rows, columns), count, settings = self._shape(), math.prod(self._sizes), self.settings
        width, height = size
        if "size" in settings or "aspect" in settings:
            height = settings.get("size", height)
            width = height * settings.get("aspect", size[0] / size[1])
        elif count > 1:  # Panels among others are smaller than a lone one.
            width, height = min(0.72 * width, _WIDEST / columns), height * (0.7 if rows > 1 else 1)
        figsize = settings.get("figsize") or (width * columns, height * rows)
        figure = plt.figure(figsize=figsize, layout="constrained")
        keywords = settings.get("subplot_kws") or {}
        is_plain = "projection" not in keywords
        # Different variables have different units, so they cannot share an axis.
        is_alike = "variable" not in self.dims
        axes = figure.subplots(
            rows,
            columns,
            sharex=settings.get("sharex", sharex and is_plain),
            sharey=settings.get("sharey", sharey and is_plain and is_alike),
            squeeze=False,
            subplot_kw=keywords,
        ).ravel()
        for unused in axes[count:]:
            unused.remove()
        for lowest in axes[count - columns : count]:
            if is_plain:  # Sharing hid the numbers of those above a gap in the last row.
                lowest.tick_params(labelbottom=True)
        return list(axes[:count])

    def open(
        self, size: tuple[float, float] = (5.6, 3.8), *, sharex: bool = False, sharey: bool = True
    ) -> Panels:
        """Take the given Axes or make new ones, of which a lone one has ``size`` in inches."""
        if self._ax is None:
            axes = self._new_axes(size, sharex, sharey)
        elif unusable := [key for key in _FIGURE_KEYWORDS if key in self.settings]:
            raise ValueError(f"{listing(unusable)} can only shape a new figure. Leave out ax=.")
        else:
            each = " and ".join(map(str, self.dims)) or "panel"
            axes = given_axes(self._ax, math.prod(self._sizes), each)
        colours = [colour for _, colour, _ in by_scheme(self.array)]
        for ax, positions in zip(axes, np.ndindex(*self._sizes), strict=True):
            index = dict(zip(self.dims, positions, strict=True))
            self._panels.append(Panel(ax, index, colours[index.get("scheme", 0)]))
        return self

    def __iter__(self) -> Iterator[Panel]:
        return iter(self._panels)

    @property
    def axes(self) -> list[Axes]:
        """The Axes, row by row."""
        return [panel.ax for panel in self]

    def colour_bar(self, mesh: Any, text: str, extend: str) -> None:
        """Add one colour bar for all panels."""
        if self.settings.get("add_colorbar", True):
            keywords = {"label": text, "extend": extend, **(self.settings.get("cbar_kwargs") or {})}
            self.axes[0].figure.colorbar(mesh, **{"ax": self.axes, **keywords})

    def add_legend_below(self) -> None:
        """Add a legend in one row: below a new figure, or else at the foot of the first panel."""
        first = self.axes[0]
        entries = first.get_legend_handles_labels()
        style: dict[str, Any] = {"ncols": 3, "fontsize": "small"}
        if self._ax is None:
            first.figure.legend(*entries, loc="outside lower center", **style)
        else:
            first.legend(*entries, loc="lower center", **style)

    def fit_maps(self, stretch: float) -> None:
        """Give a new figure the shape of its maps, whose y is stretched by this factor."""
        if self._ax is not None:
            return
        first, (rows, columns) = self.axes[0], self._shape()
        shape = stretch * first.get_data_ratio()
        if not 0.2 < shape < 3:  # A narrow strip would be unreadable in its true shape.
            return
        for ax in self.axes:
            ax.set_aspect(stretch)
            ax.locator_params(axis="x", nbins=4 if shape > 1 else 6)  # Longitudes have many digits.
        figure: Any = first.figure
        figure.set_layout_engine("compressed")
        if not {"figsize", "size", "aspect"} & set(self.settings):
            longest = 5.6 if rows * columns == 1 else 3.6
            width = min(longest / max(1, shape), (_WIDEST - 1.6) / columns)
            # The additions leave room for labels, titles and the colour bar.
            figure.set_size_inches(columns * width + 1.8, rows * (width * shape + 0.35) + 1)
            if rows > 1:
                self._row_height = width * shape

    def _add_titles(self, always: bool) -> None:
        """Name what differs above each panel, and what they share above the figure."""
        first, is_new = self.axes[0], self._ax is None
        shared = self.settings.get("title", title_of(self.array))
        if len(self._panels) > 1 or self.dims == ["scheme"]:
            for panel in self:
                parts = [caption(self.array[dim][at]) for dim, at in panel.index.items()]
                panel.ax.set_title(", ".join(parts), fontsize="medium")
            if shared and (is_new or "title" in self.settings):
                first.figure.suptitle(wrapped(shared, 90), fontsize="medium")
        elif always or is_new or "title" in self.settings:
            text = self.settings.get("title", title_of(self._panels[0].of(self.array)))
            if text:
                first.set_title(wrapped(text, 56), fontsize="medium")

    def finish(self, x: str, y: str, *, always_title: bool = False) -> Any:
        """Label the panels, and return one Axes or an array of them.

        A lone Axes of the user's keeps its title, unless ``always_title`` is set.
        """
        _, columns = self._shape()
        count, settings = len(self._panels), self.settings
        if len(y) * _LETTER_WIDTH > self._row_height:  # It would run into the next row's label.
            y = y.replace(" [", "\n[")
        for number, ax in enumerate(self.axes):
            is_lowest = number + columns >= count or self._ax is not None
            legend = settings.get("add_legend", True) and (number == 0 or self.dims == ["scheme"])
            decorate(ax, x if is_lowest else "", "" if number % columns else y, legend=legend)
            ax.set(**{key: settings[key] for key in _AXES_KEYWORDS if key in settings})
            for key, axis in (("xincrease", ax.xaxis), ("yincrease", ax.yaxis)):
                if settings.get(key) is not None:
                    axis.set_inverted(not settings[key])
        self._add_titles(always_title)
        if count == 1:
            return self.axes[0]
        return np.array(self.axes, dtype=object).reshape(self._sizes)


def fixed_panels(ax: Where, rows: int, columns: int, **figure_options: Any) -> list[Axes]:
    """The given Axes or new ones, for a figure whose panels show different things."""
    if ax is not None:
        return given_axes(ax, rows * columns, "panel")
    import matplotlib.pyplot as plt

    return list(
        plt.subplots(rows, columns, layout="constrained", squeeze=False, **figure_options)[1].flat
    )
