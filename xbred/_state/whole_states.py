"""Apply a function that needs whole flat states, without their land, to every case."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._tiles.chunks import in_whole_chunks
from .._tiles.tiling import CHUNK_THE_INPUT, map_cases, one_by_one
from .layout import STATE, Layout
from .valid_points import ValidPoints

Prepared = TypeVar("Prepared")

_TILE_VALUES = 2**19  # This bounds the function's temporaries, and the wait for Ctrl-C.


def flat_index(sizes: Mapping[str, int]) -> xr.Variable:
    """A variable that numbers the combinations of these dimensions in C order."""
    return xr.Variable(sizes, np.arange(math.prod(sizes.values())).reshape(tuple(sizes.values())))


def _by_valid_points(land: Array, grid_indices: Array) -> Iterator[tuple[Array, ...]]:
    """The indices of groups of a tile's cases that have the same land and the same grid.

    That is all of them at once as a rule. Under sea ice or on a moving nest it is each alone.
    """
    index = np.unravel_index(np.arange(grid_indices.size), grid_indices.shape)
    is_land, grid_index = np.isnan(land[index]), grid_indices[index]
    if (is_land == is_land[0]).all() and (grid_index == grid_index[0]).all():
        yield index
    else:
        yield from (tuple(axis[[case]] for axis in index) for case in range(grid_indices.size))


def map_states(
    function: Callable[..., Array],
    layout: Layout,
    matrix: xr.Variable,
    *others: xr.Variable,
    core: Sequence[str] = (),
    out: Mapping[str, int] | None = None,
    dtype: Any = None,
    one_blas_thread: bool = True,
    remedy: str = CHUNK_THE_INPUT,
) -> xr.Variable:
    """Call ``function(valid, matrix, *others)`` on groups of cases that share their `ValidPoints`.

    This is `map_cases` with the land taken out. A case is one combination of the batch dimensions
    outside ``core``. The function gets checked copies, which it may overwrite, of the shape
    ``(cases, *core, valid.size)``; an operand that lacks a core dimension or `STATE` lacks that
    axis. It returns ``(cases, *out)``, by default shaped like its ``matrix``. If `STATE` is in
    ``out``, the land is put back along it.

    Within an array or a chunk the calls are made one by one, since the function may be a user's
    model. Every case is computed whole, so the bits do not depend on the chunks, and with
    ``one_blas_thread`` not on the number of cores either.
    """
    core_dims = [*core, STATE]
    if out is None:
        out = {dim: matrix.sizes[dim] for dim in core_dims}
    out_axes, returns_states = len(out), STATE in out
    others_are_states = [STATE in other.dims for other in others]

    def fill(result: Array, *tiles: Array) -> None:
        # Indexing by arrays needs an axis to index, so a first one is added to the cases.
        cases = result.shape[: result.ndim - out_axes]
        land, grid_indices, states, *other_tiles = (
            np.broadcast_to(tile, (1, *cases, *tile.shape[len(cases) :])) for tile in tiles
        )
        for index in _by_valid_points(land, grid_indices):
            first = tuple(axis[0] for axis in index)
            valid = ValidPoints.of(layout, land[first], int(grid_indices[first]))
            arguments = [valid.compress(states[index], "The input")]
            arguments += [
                valid.compress(tile[index], "The second argument", same_land=False)
                if is_state
                else tile[index]
                for tile, is_state in zip(other_tiles, others_are_states, strict=True)
            ]
            values = function(valid, *arguments)
            result[np.newaxis][index] = valid.expand(values) if returns_states else values

    if matrix.chunks:  # Rechunking comes first, so that the land gets the same chunks.
        matrix = in_whole_chunks(matrix, core_dims)
    # The first member says where the land is. All others are checked against it, in any chunk.
    first_member = matrix.isel({dim: 0 for dim in (layout.member, *core) if dim in matrix.dims})
    case_values = math.prod(matrix.sizes.get(dim, 1) for dim in core_dims)
    result = map_cases(
        fill,
        first_member,
        flat_index(layout.moving_dims),
        matrix,
        *others,
        core=core_dims,
        out=out,
        dtype=dtype or matrix.dtype,
        most_cases=_TILE_VALUES // case_values,
        schedule=partial(one_by_one, one_blas_thread=one_blas_thread),
        remedy=remedy,
    )
    # As in `Tiling.map`, dimensions that only the other operands have come first.
    added = [dim for dim in result.dims if dim not in matrix.dims and dim not in out]
    return result.transpose(*added, ...)


class CachedByValidPoints(Generic[Prepared]):
    """Remembers costly work that depends only on the grid and the land, until those change."""

    def __init__(self, prepare: Callable[[ValidPoints], Prepared]) -> None:
        self._prepare = prepare
        self._latest: tuple[ValidPoints, Prepared] | None = None

    def __call__(self, valid: ValidPoints) -> Prepared:
        """What ``prepare`` gives for these valid points."""
        latest = self._latest  # It is read once, since another thread may replace it.
        if latest is None or not latest[0].is_like(valid):
            latest = self._latest = valid, self._prepare(valid)
        return latest[1]

    def __reduce__(self) -> tuple[Any, ...]:
        # What was prepared may be large, or a solver that cannot go to another process.
        return CachedByValidPoints, (self._prepare,)
