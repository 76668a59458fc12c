"""Put a grid's field on the dimensions of a state variable, half a cell away if need be."""

from collections.abc import Collection, Mapping
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

# A rule says how the value at a face follows from the two cells beside it, and what is assumed
# beyond the last cell:
#   position   the mean; extrapolated linearly
#   longitude  the same, but the short way round the globe
#   size       the mean; the last cell repeated
#   layer      the mean; zero, so that the top and bottom interfaces get half a layer
#   sea        wet if both cells are; the last cell repeated
Rule: TypeAlias = Literal["position", "longitude", "size", "layer", "sea"]


class Misfit(ValueError):
    """A field has another shape than the variable that it should describe."""


def renamed(variable: xr.Variable, names: Mapping[str, str]) -> xr.Variable:
    """A variable with other names for some dimensions."""
    dims = [names.get(str(dim), dim) for dim in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs, variable.encoding)


def _step(before: xr.Variable, after: xr.Variable, rule: Rule) -> xr.Variable:
    """The difference between neighbours, which for longitudes is the short way round."""
    return (after - before + 180) % 360 - 180 if rule == "longitude" else after - before


def _beyond(values: xr.Variable, dim: str, end: int, rule: Rule) -> xr.Variable:
    """The value of an imagined cell beyond the first (``end`` is 0) or the last (-1)."""
    last = values.isel({dim: [end]})
    if rule == "layer":
        return 0 * last
    if rule in ("position", "longitude") and values.sizes[dim] > 1:
        return last + _step(values.isel({dim: [1 if end == 0 else -2]}), last, rule)
    return last


def midway(values: xr.Variable, dim: str, rule: Rule = "size") -> xr.Variable:
    """The values between neighbours. A face is wet only if both cells are."""
    before, after = values.isel({dim: slice(-1)}), values.isel({dim: slice(1, None)})
    return before & after if rule == "sea" else before + _step(before, after, rule) / 2


def resized(
    values: xr.Variable, dim: str, size: int, rule: Rule, *, shift: bool = False
) -> xr.Variable:
    """The values of cells, moved to ``size`` faces along ``dim``.

    One face fewer than cells means the inner faces, and one more means all. With as many faces as
    cells, ``shift`` means the face after each cell; without it the values stay as they are.
    """
    surplus = size - values.sizes[dim]
    if abs(surplus) > 1:
        raise Misfit(f"{values.sizes[dim]} values along {dim!r}, where {size} are needed")
    if surplus == 1:
        parts = [_beyond(values, dim, 0, rule), values, _beyond(values, dim, -1, rule)]
    elif surplus == 0 and shift:
        # A mask wraps round. That is right for a periodic domain, and for a closed basin too,
        # since its first column is land.
        parts = [
            values,
            values.isel({dim: [0]}) if rule == "sea" else _beyond(values, dim, -1, rule),
        ]
    elif surplus == 0:
        return values
    else:
        parts = [values]
    return midway(xr.Variable.concat(parts, dim), dim, rule)


def onto(
    values: xr.Variable,
    sizes: Mapping[str, int],
    *,
    rule: Rule | None = None,
    shift: int | None = None,
    keep: Collection[str] = (),
) -> xr.Variable:
    """``values`` on the horizontal dimensions ``sizes``, resampled only if there is a ``rule``.

    Grid files name their dimensions as they like, so dimensions of other names are matched from the
    right, except those in ``keep``. ``shift`` is the axis, counted from the end, along which the
    grid lies half a cell beyond the values.
    """
    spare = [str(dim) for dim in values.dims if dim not in sizes and dim not in keep]
    wanted = [dim for dim in sizes if dim not in values.dims]
    values = renamed(values, dict(zip(reversed(spare), reversed(wanted), strict=False)))
    for axis, (dim, size) in enumerate(sizes.items(), start=-len(sizes)):
        if dim in values.dims and rule:
            values = resized(values, dim, size, rule, shift=axis == shift)
        elif values.sizes.get(dim, size) != size:
            raise Misfit(f"{values.sizes[dim]} values along {dim!r}, where {size} are needed")
    return values


def at_cells(values: xr.Variable, numbers: xr.Variable, dim: str) -> xr.Variable:
    """The values of the cells that a table of ``numbers``, counted from 1, names; else NaN."""
    index = numbers.fillna(0).astype(np.int64).compute() - 1
    # A regional mesh numbers the missing neighbour one beyond its last cell.
    if index.max() > values.sizes[dim]:
        raise Misfit("the mesh names more cells than the file holds")
    known = (index >= 0) & (index < values.sizes[dim])
    return values.isel({dim: index.where(known, 0)}).where(known)
