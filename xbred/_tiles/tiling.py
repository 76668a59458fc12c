"""Work on a variable piece by piece: on all cores in memory, or chunk by chunk on dask.

A piece is small enough for the processor's cache, so plain NumPy on it needs no large temporaries.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._kernels.arrays import Array
from .._kernels.threads import for_each
from .chunks import in_whole_chunks, unique_name

CORE = "_core"  # how the names of an operand's own dimensions begin; they stay whole, and come last

Index = tuple[slice, ...]


def tile_slices(shape: Sequence[int], whole: Sequence[bool], limit: int) -> tuple[list[Index], int]:
    """Even boxes of at most ``limit`` values, long in the last axes; and the size of one."""
    size = math.prod(length for length, keep in zip(shape, whole, strict=True) if keep)
    by_axis = []
    for length, keep in reversed(list(zip(shape, whole, strict=True))):
        count = 1 if keep else -(-length // max(1, limit // size))
        step = -(-length // count)
        size *= 1 if keep else step
        by_axis.append([slice(start, start + step) for start in range(0, length, step)])
    return list(itertools.product(*reversed(by_axis))), size


def _at(array: Array, *index: slice | int) -> Array:
    """A view, even of a single value."""
    key: Any = (*index, ...)
    return array[key]


def _part(array: Array, index: Index) -> Array:
    own = (
        at if length > 1 else slice(None) for at, length in zip(index, array.shape, strict=False)
    )
    return _at(array, *own)


def _unwrapped(chunk: Any) -> Array:
    """Dask puts a chunk in a list for each dimension that the result lacks."""
    return _unwrapped(chunk[0]) if isinstance(chunk, list) else np.asarray(chunk)


@dataclass(frozen=True)
class Tiling:
    """How variables are cut.

    A function gets one array for each operand. It has an axis for each case dimension, which is
    any but the ``points``, and then one for each of those. Where an operand lacks a dimension, the
    axis has length one.

    Attributes
    ----------
    points : The dimensions of one vector, with their sizes.
    whole : The dimensions that are never cut.
    most_points, most_values : Bounds on a piece. The cuts of a vector do not depend on the cases,
        so neither do the bits of its sums.
    joined : Whether the chunks of a vector are joined, which gives the bits of the eager result.
    """

    points: Mapping[str, int]
    whole: Collection[Hashable] = ()
    most_points: int = 2**16
    most_values: int = 2**21
    joined: bool = False
    sizes: Mapping[str, int] = field(default_factory=dict)

    def keeping(self, *dims: str) -> "Tiling":
        """The same, with these dimensions whole as well."""
        return replace(self, whole=(*self.whole, *dims))

    def map(
        self,
        function: Callable[..., object],
        *operands: xr.Variable,
        dtype: Any = None,
        overwrite: bool = False,
    ) -> xr.Variable:
        """The values that ``function(out, *tiling)`` writes to ``out``.

        With ``overwrite``, a first operand in memory serves as the result.
        """
        fitted, dtype = self._fitted(operands), np.dtype(dtype or operands[0].dtype)
        dims = tuple(fitted.sizes)
        if any(operand.chunks is not None for operand in operands):
            run = partial(fitted._map_arrays, function, dtype, False)
            return xr.Variable(dims, fitted._by_chunk(run, operands, dtype, None))
        overwrite = overwrite and operands[0].dims == dims and operands[0].dtype == dtype
        if not overwrite:
            remedy = "Chunk the input with .chunk(), or work on a part of it."
            fits_in_memory(fitted.sizes.values(), dtype, remedy)
        arrays = [fitted._expanded(*fitted._ordered(operand)) for operand in operands]
        return xr.Variable(dims, fitted._map_arrays(function, dtype, overwrite, *arrays))

    def sum(
        self, function: Callable[..., Array], *operands: xr.Variable, out: Mapping[str, int]
    ) -> xr.Variable:
        """The sum over the points of ``function(*tiling)``, which is shaped (*cases, *out)."""
        fitted = self._fitted(operands)
        run = partial(fitted._sum_arrays, function, tuple(out.values()))
        if any(operand.chunks is not None for operand in operands):
            partials = fitted._by_chunk(run, operands, np.dtype(float), out)
        else:
            partials = run(*(fitted._expanded(*fitted._ordered(operand)) for operand in operands))
        cases = list(fitted.sizes)[: fitted._case_axes]
        totals = partials.sum(axis=tuple(range(len(cases), len(fitted.sizes))))
        return xr.Variable((*cases, *out), totals)

    def rows(self, tile: Array, like: Array | None = None) -> Array:
        """A piece as (case, point), repeated where need be to suit the piece ``like``.

        What is the same for all cases stays one row.
        """
        cut = tile.ndim - len(self.points)
        if like is not None:
            varies = math.prod(tile.shape[:cut]) > 1
            tile = np.broadcast_to(tile, like.shape if varies else (1,) * cut + like.shape[cut:])
        return tile.reshape(math.prod(tile.shape[:cut]), -1)

    @property
    def _case_axes(self) -> int:
        return len(self.sizes) - len(self.points)

    def _fitted(self, operands: Sequence[xr.Variable]) -> "Tiling":
        """With the sizes of all axes. Dimensions that the first operand lacks come first."""
        first, *others = (
            {str(d): n for d, n in operand.sizes.items() if d not in self.points}
            for operand in operands
        )
        added = {dim: size for sizes in others for dim, size in sizes.items() if dim not in first}
        cases = {dim: size for dim, size in (added | first).items() if not dim.startswith(CORE)}
        return replace(self, sizes=cases | dict(self.points))

    def _ordered(self, operand: xr.Variable) -> tuple[tuple[str, ...], Any]:
        dims = [dim for dim in self.sizes if dim in operand.dims]
        dims += [str(dim) for dim in operand.dims if dim not in self.sizes]
        return tuple(dims), operand.data.transpose(operand.get_axis_num(dims))

    def _expanded(self, dims: Sequence[str], array: Array) -> Array:
        lacking = [axis for axis, dim in enumerate(self.sizes) if dim not in dims]
        return np.expand_dims(array, lacking)

    def _shape(self, arrays: Sequence[Array]) -> tuple[int, ...]:
        found = np.broadcast_shapes(*(array.shape[: len(self.sizes)] for array in arrays))
        sizes = zip(self.sizes.items(), found, strict=True)
        return tuple(size if dim in self.whole else own for (dim, size), own in sizes)

    def _boxes(self, shape: tuple[int, ...]) -> tuple[list[Index], list[Index]]:
        whole, cut = [dim in self.whole for dim in self.sizes], self._case_axes
        points, size = tile_slices(shape[cut:], whole[cut:], self.most_points)
        return tile_slices(shape[:cut], whole[:cut], self.most_values // size)[0], points

    def _map_arrays(
        self, function: Callable[..., object], dtype: Any, overwrite: bool, *arrays: Array
    ) -> Array:
        result = arrays[0] if overwrite else np.empty(self._shape(arrays), dtype)

        def work(box: tuple[Index, Index]) -> None:
            index = (*box[0], *box[1])
            function(_at(result, *index), *(_part(array, index) for array in arrays))

        for_each(work, list(itertools.product(*self._boxes(result.shape))))
        return result

    def _sum_arrays(
        self, function: Callable[..., Array], out: tuple[int, ...], *arrays: Array
    ) -> Array:
        shape = self._shape(arrays)
        cases, points = self._boxes(shape)
        partials = np.empty((len(points), *shape[: self._case_axes], *out))

        def work(box: tuple[Index, int]) -> None:
            some, number = box
            target = _at(partials, number, *some)
            tiling = (_part(array, (*some, *points[number])) for array in arrays)
            target[...] = function(*tiling).reshape(target.shape)

        for_each(work, list(itertools.product(cases, range(len(points)))))
        total = sum(partials[1:], partials[0])  # in one order, whatever the shape
        return total.reshape((*shape[: self._case_axes], *(1 for _ in self.points), *out))

    def _lazy(self, operands: Sequence[xr.Variable]) -> Iterator[xr.Variable]:
        """The operands on dask. Those in memory get the chunks of the first that is not."""
        import dask.array as da

        chunks: dict[Any, Any] = {}
        whole = [*self.whole, *(self.points if self.joined else ())]
        joined = [
            in_whole_chunks(operand, [*whole, *(set(operand.dims) - set(self.sizes))])
            if operand.chunks
            else operand
            for operand in operands
        ]
        for operand in reversed(joined):
            chunks |= operand.chunksizes
        for operand in joined:
            if operand.chunks is None:
                own = tuple(chunks.get(dim, -1) for dim in operand.dims)
                yield xr.Variable(operand.dims, da.from_array(operand.values, own, name=False))
            else:
                yield operand

    def _on_chunk(self, run: Callable[..., Array], dims: list[Any], *chunks: Any) -> Array:
        return run(*map(self._expanded, dims, map(_unwrapped, chunks)))

    def _by_chunk(
        self,
        run: Callable[..., Array],
        operands: Sequence[xr.Variable],
        dtype: Any,
        reduced_to: Mapping[str, int] | None,
    ) -> Any:
        import dask.array as da

        ordered = [self._ordered(operand) for operand in self._lazy(operands)]
        given = {dim for dims, _ in ordered for dim in dims}
        new = {dim: size for dim, size in self.sizes.items() if dim not in given}
        new |= {dim: size for dim, size in (reduced_to or {}).items() if dim not in given}
        dims = (*self.sizes, *(reduced_to or ()))
        return da.blockwise(
            partial(self._on_chunk, run, [dims for dims, _ in ordered]),
            dims,
            *(item for own, array in ordered for item in (array, own)),
            name=unique_name(),
            new_axes=new,
            adjust_chunks=None if reduced_to is None else dict.fromkeys(self.points, 1),
            meta=np.empty((0,) * len(dims), dtype),
        )


def finalize(
    function: Callable[..., Array], *sums: xr.Variable, out: Mapping[str, int] | None = None
) -> xr.Variable:
    """``function`` of small arrays with their own dimensions last, shaped (..., *out)."""
    return Tiling({}, most_values=2**62).sum(function, *sums, out=out or {})
