"""Apply an array function to every vector or ensemble, eagerly or as dask tasks."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._tiles.chunks import in_whole_chunks
from .layout import STATE, Layout
from .valid_points import ValidPoints

Prepared = TypeVar("Prepared")

_BLOCK_VALUES = 2**19  # bounds the temporaries, and the wait for Ctrl-C


def flat_index(sizes: Mapping[str, int]) -> xr.Variable:
    """The combinations of these dimensions, counted in C order."""
    return xr.Variable(sizes, np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values())))


def _blocks(shape: tuple[int, ...], case_values: int) -> Iterator[tuple[Array, ...]]:
    total, step = math.prod(shape), max(1, _BLOCK_VALUES // case_values)
    for start in range(0, total, step):
        yield np.unravel_index(np.arange(start, min(total, start + step)), shape)


def _by_valid_points(
    index: tuple[Array, ...], land: Array, grid_indices: Array
) -> Iterator[tuple[Array, ...]]:
    """Split a block where its cases differ in their grid, or in their land as with sea ice."""
    missing, grid_index = np.isnan(land[index]), grid_indices[index]
    if (missing == missing[0]).all() and (grid_index == grid_index[0]).all():
        yield index
    else:
        yield from (tuple(axis[[case]] for axis in index) for case in range(len(missing)))


def map_states(
    function: Callable[..., Array],
    layout: Layout,
    matrix: xr.Variable,
    *others: xr.Variable,
    core: Sequence[str] = (),
    out: Mapping[str, int] | None = None,
    dtype: Any = None,
    one_blas_thread: bool = True,
    remedy: str = "Chunk the input with .chunk(), or work on a part of it.",
) -> xr.Variable:
    """Call ``function(valid, matrix, *others)`` on blocks of cases.

    A case is one combination of the batch dimensions outside ``core``. The function gets
    arrays of shape ``(cases, *core, valid.size)`` that it may overwrite; an operand that lacks a
    core dimension or `STATE` lacks that axis. It returns ``(cases, *out)``, by default shaped
    like ``matrix``. Land is put back along `STATE`.

    Every case is computed whole, so the bits do not depend on the chunks.
    """
    dtype = np.dtype(dtype or matrix.dtype)
    if out is None:
        out = {dim: matrix.sizes[dim] for dim in (*core, STATE)}
    out_shape, expands = tuple(out.values()), STATE in out
    whole = [*core, STATE]
    operands = [
        in_whole_chunks(operand, whole) if operand.chunks else operand
        for operand in (matrix, *others)
    ]
    land = operands[0].isel({dim: 0 for dim in (layout.member, *core) if dim in matrix.dims})
    operands = [land, flat_index(layout.moving_dims), *operands]
    core_dims = [[dim for dim in whole if dim in operand.dims] for operand in operands]

    def run(*arrays: Array) -> Array:
        tails = [a.shape[a.ndim - len(dims) :] for a, dims in zip(arrays, core_dims, strict=True)]
        heads = [a.shape[: a.ndim - len(tail)] for a, tail in zip(arrays, tails, strict=True)]
        shape = np.broadcast_shapes(*heads)
        land, grid_indices, *inputs = (
            np.broadcast_to(array, (1, *shape, *tail))
            for array, tail in zip(arrays, tails, strict=True)
        )
        result = np.empty((1, *shape, *out_shape), dtype)
        with serial_blas() if one_blas_thread else nullcontext():
            for block in _blocks((1, *shape), math.prod(tails[2])):
                for index in _by_valid_points(block, land, grid_indices):
                    first = tuple(axis[0] for axis in index)
                    valid = ValidPoints.of(layout, land[first], int(grid_indices[first]))
                    arguments = [valid.compress(inputs[0][index], "The input")]
                    arguments += [
                        valid.compress(array[index], "The second argument", same_land=False)
                        if STATE in dims
                        else array[index]
                        for array, dims in zip(inputs[1:], core_dims[3:], strict=True)
                    ]
                    values = function(valid, *arguments)
                    result[index] = valid.expand(values) if expands else values
        return result[0]

    if not any(operand.chunks for operand in operands):
        sizes = {d: n for operand in operands for d, n in operand.sizes.items() if d not in whole}
        fits_in_memory([*sizes.values(), *out_shape], dtype, remedy)
    # Temporary names let an output dimension have another size than the input's.
    temporary = {f"_out_{dim}": size for dim, size in out.items()}
    result = xr.apply_ufunc(
        run,
        *operands,
        input_core_dims=core_dims,
        output_core_dims=[list(temporary)],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": temporary,
            "allow_rechunk": True,
            "meta": np.empty((0,), dtype),
        },
    )
    labelled = xr.Variable((*result.dims[: result.ndim - len(out)], *out), result.data)
    added = [dim for dim in labelled.dims if dim not in matrix.dims and dim not in out]
    return labelled.transpose(*added, ...)


class CachedByValidPoints(Generic[Prepared]):
    """Remembers costly work that depends only on the grid and the land, while those stay."""

    def __init__(self, prepare: Callable[[ValidPoints], Prepared]) -> None:
        self._prepare = prepare
        self._latest: tuple[ValidPoints, Prepared] | None = None

    def __call__(self, valid: ValidPoints) -> Prepared:
        """What ``prepare`` gives for this sea."""
        latest = self._latest  # read once, since threads share it
        if latest is None or not latest[0].is_like(valid):
            latest = self._latest = valid, self._prepare(valid)
        return latest[1]

    def __reduce__(self) -> tuple[Any, ...]:
        # What was prepared may be large, or a solver that cannot go to another process.
        return CachedByValidPoints, (self._prepare,)
