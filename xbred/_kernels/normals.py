"""The draws of NumPy's ``Generator(Philox).standard_normal``, from any place in a stream.

The generator is Philox-4x64-10 (Salmon et al. 2011), and the sampler is the ziggurat of Marsaglia
and Tsang (2000) with NumPy's tables. About one draw in seventy takes more than one word. *Marks*
count those extra words before every `MARK_SPACING`-th draw, and so let a reader jump.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from .arrays import Array
from .compiler import inline, kernel

MARK_SPACING = 64
_WORDS = 64  # made at once

_WIDTH = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])  # the ninth bit is the sign
_INSIDE, _HEIGHT = ziggurat.ki_double.astype(np.int64), ziggurat.fi_double
_TAIL, _OVER_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r


@intrinsic
def _high_product(_: Any, left: Any, right: Any) -> Any:
    """The upper half of the product of two 64-bit words."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), build


@inline
def _block(key_0: Any, key_1: Any, stream: Any, number: int) -> tuple[Any, Any, Any, Any]:
    first, second = np.uint64(0xD2E7470EE14C6C93), np.uint64(0xCA5A826395121157)
    a, b, c, d = np.uint64(number + 1), np.uint64(0), np.uint64(0), stream
    for _ in range(10):
        a, b, c, d = (
            _high_product(second, c) ^ b ^ key_0,
            second * c,
            _high_product(first, a) ^ d ^ key_1,
            first * a,
        )
        key_0 += np.uint64(0x9E3779B97F4A7C15)
        key_1 += np.uint64(0xBB67AE8584CAA73B)
    return a, b, c, d


@kernel
def _fill(key_0: Any, key_1: Any, stream: Any, start: int, words: Array) -> None:
    for at in range(0, _WORDS, 4):
        a, b, c, d = _block(key_0, key_1, stream, (start + at) >> 2)
        words[at], words[at + 1], words[at + 2], words[at + 3] = a, b, c, d


@kernel
def _word(key_0: Any, key_1: Any, stream: Any, place: int) -> Any:
    return _block(key_0, key_1, stream, place >> 2)[place & 3]


@kernel
def _uniform(key_0: Any, key_1: Any, stream: Any, place: int) -> float:
    return (_word(key_0, key_1, stream, place) >> np.uint64(11)) * 2.0**-53


@inline
def _candidate(word: Any) -> tuple[float, Any, Any]:
    """A value in one layer of the ziggurat, its magnitude as a whole number, and the layer."""
    magnitude = np.int64((word >> np.uint64(9)) & np.uint64(2**52 - 1))
    return magnitude * _WIDTH[word & np.uint64(511)], magnitude, np.int64(word & np.uint64(255))


@kernel
def _careful_draw(key_0: Any, key_1: Any, stream: Any, place: int) -> tuple[float, int]:
    """The draw that begins at a word, and the place of the next."""
    while True:
        value, magnitude, layer = _candidate(_word(key_0, key_1, stream, place))
        place += 1
        if magnitude < _INSIDE[layer]:
            return value, place
        while layer == 0:
            beyond = -_OVER_TAIL * np.log1p(-_uniform(key_0, key_1, stream, place))
            height = -np.log1p(-_uniform(key_0, key_1, stream, place + 1))
            place += 2
            if 2 * height > beyond * beyond:
                return -(_TAIL + beyond) if (magnitude >> 8) & 1 else _TAIL + beyond, place
        share = _uniform(key_0, key_1, stream, place)
        place += 1
        height = (_HEIGHT[layer - 1] - _HEIGHT[layer]) * share + _HEIGHT[layer]
        if height < np.exp(-0.5 * value * value):
            return value, place


@kernel
def _draw(key_0: Any, key_1: Any, stream: Any, place: int, words: Array, out: Array) -> int:
    """Fill ``out`` with the draws from a word on, and give the place of the next.

    ``words`` keeps the latest words, and then the place of the first of them.
    """
    start: Any = np.int64(words[_WORDS])
    for index in range(out.size):
        if np.uint64(place - start) >= _WORDS:
            start = place & -4
            _fill(key_0, key_1, stream, start, words)
        value, magnitude, layer = _candidate(words[np.uint64(place - start)])
        if magnitude < _INSIDE[np.uint64(layer)]:
            place += 1
        else:
            value, place = _careful_draw(key_0, key_1, stream, place)
        out[index] = value
    words[_WORDS] = start
    return place


@kernel
def marks_of(key: Array, stream: Any, marks: Array) -> None:
    """Fill in the marks of one stream."""
    words, unused, place = np.full(_WORDS + 1, 2**62, np.uint64), np.empty(MARK_SPACING), 0
    for index in range(marks.size):
        marks[index] = place - index * MARK_SPACING
        place = _draw(key[0], key[1], stream, place, words, unused)


@kernel
def normals(
    key: Array,
    streams: Array,
    marks: Array,
    outer: tuple[Array, Array],
    inner: tuple[Array, Array],
    out: Array,
) -> None:
    """Give each row of ``out`` some of the draws of its stream.

    ``outer`` and ``inner`` are each ranks and columns: the draw whose rank is the sum of two ranks
    goes to the sum of their columns. The sums of ranks ascend. A row of ``marks`` may be empty.
    """
    (outer_ranks, outer_columns), (ranks, columns) = outer, inner
    words, line = np.empty(_WORDS + 1, np.uint64), np.empty(max(ranks.size, 1024))
    for row in range(streams.size):
        stream, target, place, rank = streams[row], out[row], 0, 0
        words[_WORDS] = 2**62
        for number in range(outer_ranks.size):
            first = 0
            while first < ranks.size:
                wanted, last = outer_ranks[number] + ranks[first], first + 1
                if ranks[-1] - ranks[first] == ranks.size - 1 - first:
                    last = ranks.size
                mark = wanted // MARK_SPACING
                if marks.shape[1] and mark * MARK_SPACING > rank:
                    rank = mark * MARK_SPACING
                    place = rank + np.int64(marks[row, mark])
                while rank < wanted:
                    skipped = min(wanted - rank, line.size)
                    place = _draw(key[0], key[1], stream, place, words, line[:skipped])
                    rank += skipped
                place = _draw(key[0], key[1], stream, place, words, line[: last - first])
                for index in range(first, last):
                    column = np.uint64(outer_columns[number] + columns[np.uint64(index)])
                    target[column] = line[np.uint64(index - first)]
                rank, first = rank + last - first, last
