"""White noise on one variable, drawn piece by piece."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._kernels.threads import for_each
from .._state.layout import Layout
from .._tiles.chunks import chunked_like, is_cut
from .._tiles.tiling import CORE

LONGEST_DRAW = 2**20  # points of a piece; a vector that fits needs no marks
_MARK = f"{CORE}_mark"


@dataclass(frozen=True)
class Noise:
    """Standard normal numbers: ``draw`` gives a new array for pieces of the ``operands``."""

    draw: Callable[..., Array]
    operands: Sequence[xr.Variable]


def _marks(key: Array, count: int, numbers: Array) -> Array:
    from .._kernels.normals import marks_of

    marks = np.empty((numbers.size, count), np.uint32)
    for_each(lambda row: marks_of(key, numbers.flat[row], marks[row]), range(numbers.size))
    return marks.reshape(*numbers.shape, count)


def _marked(key: Array, numbers: xr.Variable, size: int) -> xr.Variable:
    from .._kernels.normals import MARK_SPACING

    count = -(-size // MARK_SPACING)
    return xr.apply_ufunc(
        partial(_marks, key, count),
        numbers,
        output_core_dims=[[_MARK]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {_MARK: count}, "meta": np.empty(0, np.uint32)},
    )


def _all_sums(terms: Sequence[Array]) -> Array:
    return reduce(lambda total, term: (total[:, None] + term).ravel(), terms, np.zeros(1, np.intp))


def _draw(
    key: Array, start: int, order: Sequence[int], numbers: Array, marks: Array, *terms: Array
) -> Array:
    """``terms`` add up to each point's rank, and ``order`` has them from the slowest on."""
    from .._kernels.normals import normals

    shape, ranks, columns = [term.size for term in terms], [], []
    for axis in order:
        ascending = np.argsort(terms[axis].ravel())
        ranks.append(terms[axis].ravel()[ascending])
        columns.append(ascending * math.prod(shape[axis + 1 :]))
    outer = start + _all_sums(ranks[:-1]), _all_sums(columns[:-1])
    inner = _all_sums(ranks[-1:]), _all_sums(columns[-1:])
    out = np.empty((numbers.size, math.prod(shape)))
    rows = np.broadcast_to(marks, (*numbers.shape, marks.shape[-1])).reshape(numbers.size, -1)
    normals(key, numbers.flatten(), np.require(rows, requirements=["C", "W"]), outer, inner, out)
    return out.reshape((*numbers.shape[: numbers.ndim - len(shape)], *shape))


def in_sequence(
    key: Array, numbers: xr.Variable, layout: Layout, like: Mapping[str, xr.Variable]
) -> dict[str, Noise]:
    """Noise that deals each state's stream out in the order of `Layout.canonical_rank`."""
    numbers, first = numbers.astype(np.uint64), like[layout.names[0]]
    marks = xr.Variable(_MARK, np.empty(0, np.uint32))
    is_whole = layout.size <= LONGEST_DRAW and not is_cut(like.values(), layout.state_sizes)
    if not (is_whole and len(layout.fields) <= 2):
        marks = _marked(key, chunked_like(numbers, first), layout.size)
    noise, start = {}, 0
    for field in sorted(layout.fields, key=lambda field: field.name):
        dims = list(field.sizes)
        terms = [
            layout.label_rank([dim]) * math.prod(n for d, n in field.sizes.items() if d > dim)
            for dim in dims
        ]
        order = [dims.index(dim) for dim in sorted(dims)]
        noise[field.name] = Noise(partial(_draw, key, start, order), [numbers, marks, *terms])
        start += field.size
    return noise
