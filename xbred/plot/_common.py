"""What the plots share: choosing a variable, and the styles of curves."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import cycle
from typing import Any

import xarray as xr

from .._common.checks import listing
from .._labels.labels import read_argument
from .._metadata.arguments import Labelled, as_dataset
from .._metadata.roles import Roles
from .._metadata.variables import state_names
from ._colours import by_scheme
from ._labels import caption

_LINE_STYLES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 3)))
# The style of a reference line, such as zero or the diagonal.
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "-.", "zorder": 0}


def roles_of(data: Labelled) -> Roles:
    """The roles of the dimensions of what is drawn."""
    return Roles.of(as_dataset(data))


def choose(data: Labelled, variable: str | None, having: str | None = None) -> xr.DataArray:
    """The variable to draw, which is not yet loaded.

    By default it is the first with the dimension ``having``, or else the first state variable. In
    an experiment's result, ``variable`` may also be a label along the dimension of that name.
    """
    dataset = read_argument(data, [], "The input").data
    # As a coordinate, a grid mapping stays with the variable.
    mappings = [name for name in dataset.data_vars if "grid_mapping_name" in dataset[name].attrs]
    dataset = dataset.set_coords(mappings)
    if variable not in dataset.data_vars and variable in dataset.indexes.get("variable", ()):
        dataset, variable = dataset.sel(variable=variable), None
    if variable is None:
        fitting = [name for name in dataset.data_vars if having in dataset[name].dims]
        # Counts and masks hold whole numbers, which are no state variables.
        if not fitting and all(array.dtype.kind in "iub" for array in dataset.values()):
            fitting = list(dataset.data_vars)
        variable = str((fitting or state_names(dataset))[0])
    if variable not in dataset.data_vars:
        raise ValueError(f"variable={variable!r} is not among {listing(dataset.data_vars)}.")
    return dataset[variable]


def styled(defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options of a line, in which the user's win even under an alias such as ``lw``."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return defaults | normalize_kwargs(options, Line2D)


def curves(
    array: xr.DataArray, used: Sequence[Hashable], colour: str
) -> Iterator[tuple[xr.DataArray, dict[str, Any]]]:
    """Yield each curve of a panel with its Matplotlib options.

    Each scheme has a colour, and a lone one has the panel's ``colour``. If a dimension besides
    those ``used`` is left, each of its values has a style of dashes.
    """
    extra = next((dim for dim in array.dims if dim not in used and dim != "scheme"), None)
    for name, scheme_colour, part in by_scheme(array):
        options = {"color": scheme_colour if "scheme" in array.dims else colour}
        if extra is None:
            yield part, options | {"label": name or None}
            continue
        for number, style in zip(range(part.sizes[extra]), cycle(_LINE_STYLES), strict=False):
            text = ", ".join(filter(None, [name, caption(part[extra][number])]))
            yield part.isel({extra: number}), options | {"linestyle": style, "label": text}
