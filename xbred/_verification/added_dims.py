"""Dimensions that weights or thresholds add to a score, such as ``region`` and ``quantile``."""

from collections.abc import Mapping

import xarray as xr

from .._labels.grid_matching import is_same, refuse_extra_dims
from .._labels.labels import Labels
from .._labels.synonyms import LEVELS, meaning_of
from .._metadata.variables import POSITIONS
from .._state.layout import Layout

_USUAL = ("region", "mask", "basin", "quantile", "percentile", "threshold")
_AXES = ("x", "y", "z")
_OF_RESULTS = ("statistic", "bin", "forecast_probability")
# `groupby` gives a climatology one of these.
_OF_CALENDAR = ("month", "season", "dayofyear", "hour")


def _stands_for_data(array: xr.DataArray, dim: str, matched: xr.Variable, layout: Layout) -> bool:
    """Whether a dimension that the data lack looks like one of space or time, or a misnamed one."""
    if dim.lower() in _USUAL:
        return False
    coords = array[dim].coords.to_dataset()
    along = {str(name): item for name, item in coords.variables.items() if item.ndim}
    along.setdefault(dim, array[dim].variable)
    if (
        dim.lower() in (*_AXES, *_OF_RESULTS)
        or dim in Labels.of(array.to_dataset(name="_")).roles.batch()
        or any(meaning_of(name, item) in (*POSITIONS, *LEVELS) for name, item in along.items())
    ):
        return True
    return any(
        size == array.sizes[dim]
        and other not in matched.dims
        and (
            dim not in array.coords
            or is_same(dim, array[dim].variable, _labels(layout, other, dim))
        )
        for other, size in layout.state_sizes.items()
    )


def _labels(layout: Layout, dim: str, along: str) -> xr.Variable:
    """The labels of a dimension of the state, or its indices, along a dimension of another name."""
    labelled = dim in layout.frame.variables
    return xr.Variable(
        along, layout.frame[dim].values if labelled else range(layout.state_sizes[dim])
    )


def added_coords(
    argument: object,
    matched: Mapping[str, xr.Variable],
    layout: Layout,
    what: str,
    earlier: Mapping[str, xr.Variable],
) -> dict[str, xr.Variable]:
    """The ``earlier`` coordinates, and those along the dimensions that an argument adds.

    ``matched`` is the argument for each variable, on the layout's grid. A dimension that should
    have matched one of the data is refused, since it would give an outer product.
    """
    coords = dict(earlier)
    known = {*layout.state_sizes, *layout.batch} - {layout.member}
    given = argument.values() if isinstance(argument, Mapping) else [argument]
    arrays = [array for array in given if isinstance(array, xr.DataArray)]
    for values in matched.values():
        added = [str(dim) for dim in values.dims if dim not in known]
        for dim in added:
            having = [array for array in arrays if dim in array.dims]
            if (
                not having
                or dim == layout.member
                or any(_stands_for_data(array, dim, values, layout) for array in having)
            ):
                refuse_extra_dims([dim], (), what)
            if dim in _OF_CALENDAR and not set(values.dims) & set(layout.batch):
                raise ValueError(
                    f"{what} has the dimension {dim!r}, which the data lack. Take it at each time "
                    f"with .sel({dim}=truth.time.dt.{dim}), or rename it to get a score for each."
                )
            for array in having:
                for name, labels in array[dim].coords.variables.items():
                    first = coords.setdefault(str(name), labels) if labels.ndim else labels
                    if not first.equals(labels):
                        raise ValueError(
                            f"{what} does not line up in {name!r}: its labels differ between "
                            "variables or arguments. Give all the same, or rename one."
                        )
    return coords
