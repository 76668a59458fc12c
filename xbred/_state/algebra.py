"""Arithmetic on the variables of vectors, piece by piece."""

from functools import partial

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .layout import Fields, Layout
from .valid_points import check_covers, check_tile


def _multiply(out: Array, values: Array, factor: Array) -> None:
    np.multiply(values, factor.astype(values.dtype, copy=False), out=out, casting="same_kind")


def multiplied(
    layout: Layout, fields: Fields, factors: Fields, *, overwrite: bool = False
) -> dict[str, xr.Variable]:
    """Each variable times its factor, in the layout's precision."""
    return {
        item.name: layout.tiling(item).map(
            _multiply, fields[item.name], factors[item.name], dtype=item.dtype, overwrite=overwrite
        )
        for item in layout.fields
        if item.name in fields
    }


def _subtract(name: str, out: Array, values: Array, control: Array) -> None:
    check_tile(values, name, "The input")
    check_covers(control, values, name)
    np.subtract(values, control, out=out, casting="same_kind")


def subtracted(layout: Layout, fields: Fields, control: Fields) -> dict[str, xr.Variable]:
    """Each variable less that of a control, which must have numbers wherever it has."""
    return {
        item.name: layout.tiling(item).map(
            partial(_subtract, item.name), fields[item.name], control[item.name]
        )
        for item in layout.fields
    }


def _combine(axes: int, out: Array, values: Array, matrix: Array) -> None:
    cases = values.ndim - axes - 1
    matrix = matrix.reshape(*matrix.shape[:cases], *matrix.shape[-2:])
    out[...] = (matrix @ values.reshape(*values.shape[: cases + 1], -1)).reshape(out.shape)


def combined(layout: Layout, matrix: xr.Variable, fields: Fields) -> dict[str, xr.Variable]:
    """Linear combinations of the members, in float64. ``matrix`` has two dimensions of its own."""
    member = str(layout.member)
    return {
        item.name: layout.tiling(item)
        .keeping(member)
        .map(
            partial(_combine, len(item.sizes)),
            fields[item.name].transpose(..., member, *item.sizes),
            matrix,
            dtype=np.float64,
        )
        for item in layout.fields
    }


def renamed(variable: xr.Variable, old: str, new: str) -> xr.Variable:
    """A variable with another name for one dimension."""
    return xr.Variable([new if dim == old else dim for dim in variable.dims], variable.data)
