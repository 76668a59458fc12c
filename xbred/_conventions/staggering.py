"""Put a grid's field on the dimensions of a state variable, half a cell away if need be."""

from collections.abc import Collection, Mapping
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

# How the value between two cells follows from theirs, and what lies beyond the last.
Rule: TypeAlias = Literal["position", "longitude", "size", "layer", "sea"]


class Misfit(ValueError):
    """A field has another shape than the variable that it should describe."""


def renamed(variable: xr.Variable, names: Mapping[str, str]) -> xr.Variable:
    """A variable with other names for some dimensions."""
    dims = [names.get(str(dim), dim) for dim in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs, variable.encoding)


def _step(before: xr.Variable, after: xr.Variable, rule: Rule) -> xr.Variable:
    return (after - before + 180) % 360 - 180 if rule == "longitude" else after - before


def _beyond(values: xr.Variable, dim: str, end: int, rule: Rule) -> xr.Variable:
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
    """Values at the faces: the inner ones, all, or with ``shift`` the one after each cell."""
    more = size - values.sizes[dim]
    if abs(more) > 1:
        raise Misfit(f"{values.sizes[dim]} values along {dim!r}, where {size} are needed")
    if more == 1:
        parts = [_beyond(values, dim, 0, rule), values, _beyond(values, dim, -1, rule)]
    elif more == 0 and shift:  # a closed basin has land in its first column, so wrapping suits both
        parts = [
            values,
            values.isel({dim: [0]}) if rule == "sea" else _beyond(values, dim, -1, rule),
        ]
    elif more == 0:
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
    """``values`` on the horizontal dimensions ``sizes``; resampled only if there is a ``rule``.

    Grid files name their dimensions as they like, so those of other names are taken from the
    right, but for the ones to ``keep``.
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
    """Values of the cells that a table numbers from 1; NaN where it names none."""
    index = numbers.fillna(0).astype(np.int64).compute() - 1
    # A regional mesh numbers the missing neighbour one beyond its last cell.
    if index.max() > values.sizes[dim]:
        raise Misfit("the mesh names more cells than the file holds")
    known = (index >= 0) & (index < values.sizes[dim])
    return values.isel({dim: index.where(known, 0)}).where(known)
