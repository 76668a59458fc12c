"""White noise that is drawn tile by tile, and yet equals that of one call for the whole state.

A plain seed gives each state one stream of normal numbers, and each value of the state takes the
draw at its rank (`Layout.canonical_rank`). A tile therefore needs draws from the middle of the
stream. The generator can jump to any of its 64-bit words, but the sampler now and then takes
several words for one draw, so the word at which draw number n begins cannot be calculated.

*Marks* solve this. One pass through the stream notes, at every `MARK_SPACING`-th draw, how many
extra words have gone before. A tile jumps to the last mark before its draws, and skips the few
that remain. `_kernels/normals.py` has the generator and the sampler.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._state.layout import Layout
from .._tiles.chunks import chunked_like, is_cut
from .._tiles.tiling import CORE, map_cases

LONGEST_DRAW = 2**20  # The most points in a tile of noise, for `Tiling.most_points`.
_DRAWS_PER_TASK = 2**16  # Streams shorter than this are marked several at a time.
_MARK = f"{CORE}_mark"


@dataclass(frozen=True)
class Noise:
    """Standard normal numbers for one field, which are not drawn until a tile needs them.

    Pass the ``operands`` to `Tiling.map` after your other ones. ``draw(*tiles)`` of their tiles
    then returns a new array with the noise of that tile.
    """

    draw: Callable[..., Array]
    operands: Sequence[xr.Variable]


def _fill_marks(key: Array, marks: Array, numbers: Array) -> None:
    from .._kernels.normals import marks_of

    for case in np.ndindex(numbers.shape):
        marks_of(key, numbers[case], marks[case])


def _marks(key: Array, numbers: xr.Variable, draws: int) -> xr.Variable:
    """The marks of the first ``draws`` draws of each of the streams ``numbers``."""
    from .._kernels.normals import MARK_SPACING

    return map_cases(
        partial(_fill_marks, key),
        numbers,
        out={_MARK: -(-draws // MARK_SPACING)},
        dtype=np.uint32,
        most_cases=_DRAWS_PER_TASK // draws,
    )


def _all_sums(terms: Sequence[Array]) -> Array:
    """Every sum of one value from each array, in C order. No arrays give a single 0."""
    return reduce(lambda total, term: (total[:, None] + term).ravel(), terms, np.zeros(1, np.intp))


def _draw(
    key: Array, start: int, order: Sequence[int], numbers: Array, marks: Array, *terms: Array
) -> Array:
    """The noise of one tile, from the streams ``numbers``.

    ``terms`` has an array for each axis of the points. A point's rank in the state is ``start``
    plus its value in each of them. ``order`` lists the axes from the largest steps in rank to the
    smallest.
    """
    from .._kernels.normals import normals

    # The kernel reads a stream forwards only. So each axis is sorted by rank, and `columns` says
    # where in the flattened tile the draws then belong.
    shape, ranks, columns = [term.size for term in terms], [], []
    for axis in order:
        ascending = np.argsort(terms[axis].ravel())
        ranks.append(terms[axis].ravel()[ascending])
        columns.append(ascending * math.prod(shape[axis + 1 :]))
    # The kernel adds the last axis to the others itself, which spares an index for every point.
    outer = start + _all_sums(ranks[:-1]), _all_sums(columns[:-1])
    inner = _all_sums(ranks[-1:]), _all_sums(columns[-1:])
    out = np.empty((numbers.size, math.prod(shape)))
    rows = np.broadcast_to(marks, (*numbers.shape, marks.shape[-1])).reshape(numbers.size, -1)
    # numba would compile the kernel again for an array that is strided or read-only.
    rows = np.require(rows, requirements=["C", "W"])
    normals(key, numbers.flatten(), rows, outer, inner, out)
    return out.reshape((*numbers.shape[: numbers.ndim - len(shape)], *shape))


def in_sequence(
    key: Array, numbers: xr.Variable, layout: Layout, like: Mapping[str, xr.Variable]
) -> dict[str, Noise]:
    """Noise for each field that deals each state's stream out by `Layout.canonical_rank`.

    ``numbers`` has the stream of each state, and ``like`` the fields that the noise is for.
    """
    numbers = numbers.astype(np.uint64)
    # Without marks, a tile draws and drops all that comes before it. If each field is one tile and
    # there are two at most, that costs less than the pass through the stream that makes the marks.
    is_uncut = layout.size <= LONGEST_DRAW and not is_cut(like.values(), layout.state_sizes)
    if is_uncut and len(layout.fields) <= 2:
        marks = xr.Variable(_MARK, np.empty(0, np.uint32))
    else:
        marks = _marks(key, chunked_like(numbers, like[layout.names[0]]), layout.size)
    noise, start = {}, 0
    for field in sorted(layout.fields, key=lambda field: field.name):
        # Ranks count in C order through the dimensions sorted by name.
        dims, terms = list(field.sizes), []
        for dim in dims:
            stride = math.prod(size for later, size in field.sizes.items() if later > dim)
            terms.append(layout.label_rank([dim]) * stride)
        order = [dims.index(dim) for dim in sorted(dims)]
        noise[field.name] = Noise(partial(_draw, key, start, order), [numbers, marks, *terms])
        start += field.size
    return noise
