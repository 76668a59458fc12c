"""Arithmetic on the fields of vectors, tile by tile."""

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
    """Each field times its factor, in the layout's precision.

    ``fields`` may hold only some of the layout's. ``overwrite`` is as for `Tiling.map`.
    """
    return {
        field.name: layout.tiling(field).map(
            _multiply,
            fields[field.name],
            factors[field.name],
            dtype=field.dtype,
            overwrite=overwrite,
        )
        for field in layout.fields
        if field.name in fields
    }


def _subtract(name: str, out: Array, values: Array, control: Array) -> None:
    check_tile(values, name, "The input")
    check_covers(control, values, name)
    np.subtract(values, control, out=out, casting="same_kind")


def subtracted(layout: Layout, fields: Fields, control: Fields) -> dict[str, xr.Variable]:
    """Each field minus the control's, which must have a number wherever the field has one."""
    return {
        field.name: layout.tiling(field).map(
            partial(_subtract, field.name), fields[field.name], control[field.name]
        )
        for field in layout.fields
    }


def _combine(point_axes: int, out: Array, values: Array, matrix: Array) -> None:
    """Multiply a tile of the shape (*cases, member, *points) by the matrix of each case."""
    case_axes = values.ndim - point_axes - 1
    # The matrix comes with axes of length one for the members and the points, which must go.
    matrix = matrix.reshape(*matrix.shape[:case_axes], *matrix.shape[-2:])
    out[...] = (matrix @ values.reshape(*values.shape[: case_axes + 1], -1)).reshape(out.shape)


def combined(layout: Layout, matrix: xr.Variable, fields: Fields) -> dict[str, xr.Variable]:
    """Linear combinations of the members, in float64.

    ``matrix`` is square, along two `CORE` dimensions. Its row i has the weights of new member i.
    """
    member = str(layout.member)
    return {
        field.name: layout.tiling(field)
        .keeping(member)
        .map(
            partial(_combine, len(field.sizes)),
            fields[field.name].transpose(..., member, *field.sizes),
            matrix,
            dtype=np.float64,
        )
        for field in layout.fields
    }


def renamed(variable: xr.Variable, old: str, new: str) -> xr.Variable:
    """A variable with another name for one dimension."""
    return xr.Variable([new if dim == old else dim for dim in variable.dims], variable.data)
