"""The one engine that runs NumPy functions on labelled arrays, in memory or on dask.

It lines the operands up by the names of their dimensions, makes a dask task for each chunk if any
operand is chunked, and cuts each array or chunk into *tiles*. A tile is a box small enough for the
processor's cache, so that plain NumPy on it needs no large temporaries. There are four ways in:

- `Tiling.map` makes new values point by point.
- `Tiling.sum` adds something up over the points of each vector.
- `finalize` does the last, small step on such sums.
- `map_cases` serves functions that need each case whole.
"""

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._kernels.arrays import Array
from .._kernels.threads import for_each, serial_blas
from .chunks import in_whole_chunks, unique_name

# A dimension whose name begins with this is a core dimension of the operand that has it: the
# function gets it whole, as a last axis, and it is not broadcast against the other operands.
CORE = "_core"
CHUNK_THE_INPUT = "Chunk the input with .chunk(), or work on a part of it."
_UNLIMITED = 2**62

Index: TypeAlias = tuple[slice, ...]
# A schedule calls a task on each of some tiles. `for_each` does so on all cores.
Schedule: TypeAlias = Callable[[Callable[[Any], object], Sequence[Any]], None]


def one_by_one(
    task: Callable[[Any], object], tiles: Sequence[Any], *, one_blas_thread: bool = False
) -> None:
    """The schedule for a task that is not thread-safe, or that starts threads itself.

    The tiles are done in order on the calling thread, which is the one that Ctrl-C reaches.
    """
    with serial_blas() if one_blas_thread else nullcontext():
        for tile in tiles:
            task(tile)


def tile_slices(shape: Sequence[int], whole: Sequence[bool], limit: int) -> tuple[list[Index], int]:
    """Cut an array into tiles, and return their indices and the size of the largest.

    A tile has at most ``limit`` values, unless the axes that stay ``whole`` alone have more. The
    last axes are served first, so that a tile is as contiguous in memory as it can be.
    """
    if 0 in shape:
        return [], 1
    size = math.prod(length for length, keep in zip(shape, whole, strict=True) if keep)
    slices_by_axis = []
    for length, keep in reversed(list(zip(shape, whole, strict=True))):
        # Take the fewest parts that fit, and then make them even. -(-a // b) rounds up.
        parts = 1 if keep else -(-length // max(1, limit // size))
        step = -(-length // parts)
        size *= 1 if keep else step
        slices_by_axis.append([slice(start, start + step) for start in range(0, length, step)])
    return list(itertools.product(*reversed(slices_by_axis))), size


def _view(array: Array, *index: slice | int) -> Array:
    """Index the first axes. The ellipsis makes even a single value a view that can be written."""
    key: Any = (*index, ...)
    return array[key]


def _tile_of(array: Array, index: Index) -> Array:
    """An operand's part of a tile. An axis of length one is broadcast, and so is not cut."""
    cuts = zip(index, array.shape, strict=False)  # core axes lie beyond the index
    return _view(array, *(cut if length > 1 else slice(None) for cut, length in cuts))


def _unwrapped(chunk: Any) -> Array:
    """The array of a chunk, which dask puts in a list for each dimension that the result lacks."""
    return _unwrapped(chunk[0]) if isinstance(chunk, list) else np.asarray(chunk)


def _any_lazy(operands: Sequence[xr.Variable]) -> bool:
    return any(operand.chunks is not None for operand in operands)


@dataclass(frozen=True)
class Tiling:
    """How the variables that a function works on are cut into tiles.

    The function gets one tile of each operand, with its axes in this order:

    1. The case dimensions, which are all but those below. Those that the first operand lacks
       come first.
    2. The dimensions of ``points``, in their order.
    3. The operand's `CORE` dimensions, if it has any.

    Where an operand lacks a dimension of the first two kinds, the axis has length one. So NumPy
    broadcasts the tiles against each other, and a small operand is never repeated in memory.
    Tiles are worked on by several threads at once.

    Attributes
    ----------
    points : The dimensions of one vector, with their sizes. `sum` adds up over them.
    whole : The dimensions, of cases or of points, that are never cut.
    most_points : The most points of one vector in a tile.
    most_values : The most values in a tile, which decides how many cases it takes. The points are
        cut first, and regardless of the cases. So the bits of a vector's sums do not depend on
        which other vectors are there.
    joined : Whether dask's chunks are joined along the points. The tiles are then those of an
        array in memory, and so are the bits of the sums.
    sizes : The dimensions of the first two kinds. Callers leave it out: it is filled in from the
        operands of each call.

    Examples
    --------
    >>> vectors = xr.Variable(("member", "x"), [[3.0, 4.0], [5.0, 12.0]])
    >>> Tiling({"x": 2}).sum(lambda tile: (tile**2).sum(axis=-1), vectors, out={}).values
    array([ 25., 169.])
    """

    points: Mapping[str, int]
    whole: Collection[Hashable] = ()
    most_points: int = 2**16
    most_values: int = 2**21
    joined: bool = False
    sizes: Mapping[str, int] = field(default_factory=dict)

    def keeping(self, *dims: str) -> "Tiling":
        """A tiling that keeps these dimensions whole as well."""
        return replace(self, whole=(*self.whole, *dims))

    def map(
        self,
        function: Callable[..., object],
        *operands: xr.Variable,
        dtype: Any = None,
        overwrite: bool = False,
    ) -> xr.Variable:
        """The values that ``function(out, *tiles)`` writes to ``out``, along cases and points.

        They have the first operand's ``dtype`` by default. With ``overwrite``, that operand
        serves as the result if it is in memory and has the result's dimensions and dtype.
        """
        fitted, first = self._fitted(operands), operands[0]
        dims, dtype = tuple(fitted.sizes), np.dtype(dtype or first.dtype)
        overwrite = overwrite and first.dims == dims and first.dtype == dtype
        return xr.Variable(dims, fitted._map(function, operands, dtype, overwrite=overwrite))

    def sum(
        self, function: Callable[..., Array], *operands: xr.Variable, out: Mapping[str, int]
    ) -> xr.Variable:
        """Add up ``function(*tiles)`` over the tiles of each vector, in float64.

        The function returns its tile's share of the sums, in any shape that can be reshaped to
        (*cases, *out). The result has those dimensions.
        """
        fitted = self._fitted(operands)
        run = partial(fitted._sum_arrays, function, tuple(out.values()))
        if _any_lazy(operands):
            by_chunk = fitted._by_chunk(run, operands, np.dtype(float), out, sums_points=True)
        else:
            by_chunk = run(*fitted._arrays(operands))
        # Along the axes of the points there is now one value for each chunk.
        cases = list(fitted.sizes)[: fitted._case_axes]
        totals = by_chunk.sum(axis=tuple(range(len(cases), len(fitted.sizes))))
        return xr.Variable((*cases, *out), totals)

    def rows(self, tile: Array, like: Array | None = None) -> Array:
        """A tile as a matrix with a row for each case and a column for each point.

        With ``like``, the tile is first broadcast against that one. A tile that is the same for
        all cases still gives a single row.
        """
        case_axes = tile.ndim - len(self.points)
        if like is not None:
            varies = math.prod(tile.shape[:case_axes]) > 1
            one_case = (1,) * case_axes + like.shape[case_axes:]
            tile = np.broadcast_to(tile, like.shape if varies else one_case)
        return tile.reshape(math.prod(tile.shape[:case_axes]), -1)

    # Lining the operands up. All methods after `_fitted` need the `sizes` that it fills in.

    def _fitted(self, operands: Sequence[xr.Variable]) -> "Tiling":
        """A copy that has the ``sizes`` of these operands."""
        first, *others = (
            {str(dim): size for dim, size in operand.sizes.items() if dim not in self.points}
            for operand in operands
        )
        added = {dim: size for sizes in others for dim, size in sizes.items() if dim not in first}
        cases = {dim: size for dim, size in (added | first).items() if not dim.startswith(CORE)}
        return replace(self, sizes=cases | dict(self.points))

    @property
    def _case_axes(self) -> int:
        return len(self.sizes) - len(self.points)

    def _ordered(self, operand: xr.Variable) -> tuple[tuple[str, ...], Any]:
        """An operand's dimensions and data in the order of ``sizes``, with core dimensions last."""
        dims = [dim for dim in self.sizes if dim in operand.dims]
        dims += [str(dim) for dim in operand.dims if dim not in self.sizes]
        return tuple(dims), operand.data.transpose(operand.get_axis_num(dims))

    def _expanded(self, dims: Sequence[str], array: Array) -> Array:
        """An ordered array with an axis of length one for each dimension that it lacks."""
        lacking = [axis for axis, dim in enumerate(self.sizes) if dim not in dims]
        return np.expand_dims(array, lacking)

    def _arrays(self, operands: Sequence[xr.Variable]) -> list[Array]:
        """Views of operands in memory that NumPy can broadcast against each other."""
        return [self._expanded(*self._ordered(operand)) for operand in operands]

    # Cutting into tiles. The arrays are whole operands in memory, or one chunk of each.

    def _shape(self, arrays: Sequence[Array]) -> tuple[int, ...]:
        """The shape that the arrays span. A whole dimension counts even if all of them lack it."""
        spanned = np.broadcast_shapes(*(array.shape[: len(self.sizes)] for array in arrays))
        axes = zip(self.sizes.items(), spanned, strict=True)
        return tuple(size if dim in self.whole else length for (dim, size), length in axes)

    def _cuts(self, shape: tuple[int, ...]) -> tuple[list[Index], list[Index]]:
        """The cuts of the cases and the cuts of the points. Each pair of them is a tile."""
        whole, split = [dim in self.whole for dim in self.sizes], self._case_axes
        point_cuts, points = tile_slices(shape[split:], whole[split:], self.most_points)
        case_cuts, _ = tile_slices(shape[:split], whole[:split], self.most_values // points)
        return case_cuts, point_cuts

    def _map(
        self,
        function: Callable[..., object],
        operands: Sequence[xr.Variable],
        dtype: Any,
        *,
        out_shape: tuple[int, ...] = (),
        overwrite: bool = False,
        schedule: Schedule = for_each,
        remedy: str = CHUNK_THE_INPUT,
    ) -> Any:
        """The NumPy or dask array that ``function`` fills, shaped (*sizes, *out_shape)."""
        run = partial(self._map_arrays, function, dtype, out_shape, schedule)
        if _any_lazy(operands):
            # New names let an axis of the result differ in size from an operand's of its name.
            out = {f"_out_{axis}": size for axis, size in enumerate(out_shape)}
            return self._by_chunk(run, operands, dtype, out, sums_points=False)
        if not overwrite:
            fits_in_memory([*self.sizes.values(), *out_shape], dtype, remedy)
        return run(*self._arrays(operands), overwrite=overwrite)

    def _map_arrays(
        self,
        function: Callable[..., object],
        dtype: Any,
        out_shape: tuple[int, ...],
        schedule: Schedule,
        *arrays: Array,
        overwrite: bool = False,
    ) -> Array:
        shape = self._shape(arrays)
        result = arrays[0] if overwrite else np.empty((*shape, *out_shape), dtype)

        def fill(index: Index) -> None:
            function(_view(result, *index), *(_tile_of(array, index) for array in arrays))

        tiles = [(*cases, *points) for cases, points in itertools.product(*self._cuts(shape))]
        schedule(fill, tiles)
        return result

    def _sum_arrays(
        self, function: Callable[..., Array], out_shape: tuple[int, ...], *arrays: Array
    ) -> Array:
        """The sums over the points of these arrays, whose axes stay, with length one."""
        shape = self._shape(arrays)
        case_shape, (case_cuts, point_cuts) = shape[: self._case_axes], self._cuts(shape)
        # Each tile has a slot to itself, so the order in which the threads finish does not matter.
        shares = np.empty((len(point_cuts), *case_shape, *out_shape))

        def fill(tile: tuple[Index, int]) -> None:
            cases, number = tile
            slot = _view(shares, number, *cases)
            tiles = (_tile_of(array, (*cases, *point_cuts[number])) for array in arrays)
            slot[...] = function(*tiles).reshape(slot.shape)

        for_each(fill, list(itertools.product(case_cuts, range(len(point_cuts)))))
        # Python's sum adds from first to last. NumPy's would choose its order by the shape.
        total = sum(shares[1:], shares[0])
        return total.reshape((*case_shape, *(1 for _ in self.points), *out_shape))

    # Going to dask.

    def _lazy(self, operands: Sequence[xr.Variable]) -> Iterator[xr.Variable]:
        """The operands on dask, in one chunk along each dimension that a task needs whole.

        Along each dimension, those in memory get the chunks of the first that is chunked.
        """
        import dask.array as da

        whole = [*self.whole, *(self.points if self.joined else ())]
        rechunked = [
            in_whole_chunks(operand, [*whole, *(set(operand.dims) - set(self.sizes))])
            if operand.chunks
            else operand
            for operand in operands
        ]
        chunks_by_dim: dict[Any, Any] = {}
        for operand in reversed(rechunked):
            chunks_by_dim |= operand.chunksizes
        for operand in rechunked:
            if operand.chunks is None:
                chunks = tuple(chunks_by_dim.get(dim, -1) for dim in operand.dims)
                # name=False spares hashing the values.
                yield xr.Variable(operand.dims, da.from_array(operand.values, chunks, name=False))
            else:
                yield operand

    def _on_chunk(self, run: Callable[..., Array], dims: list[Any], *chunks: Any) -> Array:
        """The task for one chunk of each operand. ``dims`` has the dimensions of each."""
        return run(*map(self._expanded, dims, map(_unwrapped, chunks)))

    def _by_chunk(
        self,
        run: Callable[..., Array],
        operands: Sequence[xr.Variable],
        dtype: Any,
        out: Mapping[str, int],
        *,
        sums_points: bool,
    ) -> Any:
        """The dask array, along ``sizes`` and ``out``, of which ``run`` makes each chunk."""
        import dask.array as da

        ordered = [self._ordered(operand) for operand in self._lazy(operands)]
        operand_dims = {dim for dims, _ in ordered for dim in dims}
        sizes = {**self.sizes, **out}
        return da.blockwise(
            partial(self._on_chunk, run, [dims for dims, _ in ordered]),
            tuple(sizes),
            *(item for dims, array in ordered for item in (array, dims)),
            name=unique_name(),
            new_axes={dim: size for dim, size in sizes.items() if dim not in operand_dims},
            adjust_chunks=dict.fromkeys(self.points, 1) if sums_points else None,
            # Without this, dask would call the function on empty arrays to learn the type.
            meta=np.empty((0,) * len(sizes), dtype),
        )


def finalize(
    function: Callable[..., Array], *sums: xr.Variable, out: Mapping[str, int] | None = None
) -> xr.Variable:
    """Apply ``function`` to small variables such as sums, lazily if any of them is on dask.

    It gets many cases at once, with the `CORE` dimensions last, and returns (*cases, *out). This
    is `Tiling.sum` without points, so nothing is added up, and the result is in float64.
    """
    return Tiling({}, most_values=_UNLIMITED).sum(function, *sums, out=out or {})


def map_cases(
    function: Callable[..., object],
    *operands: xr.Variable,
    core: Sequence[str] = (),
    out: Mapping[str, int],
    dtype: Any,
    most_cases: int = _UNLIMITED,
    schedule: Schedule = for_each,
    remedy: str = CHUNK_THE_INPUT,
) -> xr.Variable:
    """The values that ``function(out, *tiles)`` writes, for tiles that hold whole cases.

    Every dimension outside ``core`` is a case dimension; they come in the order in which the
    operands first have them. A tile has an axis for each, of length one where its operand lacks
    it, and then the operand's dimensions of ``core``, in that order. The array to fill is shaped
    (*cases, *out), and a dimension of ``out`` may have another size than in the operands.

    A result that would not fit in memory is refused, with the advice ``remedy``.
    """
    sizes = {str(dim): size for operand in operands for dim, size in operand.sizes.items()}
    cases = {dim: size for dim, size in sizes.items() if dim not in core}
    values = Tiling({}, most_values=most_cases, sizes=cases)._map(
        function,
        [operand.transpose(..., *core, missing_dims="ignore") for operand in operands],
        np.dtype(dtype),
        out_shape=tuple(out.values()),
        schedule=schedule,
        remedy=remedy,
    )
    return xr.Variable((*cases, *out), values)
