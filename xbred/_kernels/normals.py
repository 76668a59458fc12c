"""The draws of NumPy's ``Generator(Philox).standard_normal``, from any position in a stream.

A tile or a dask chunk must get the same noise as if the whole state were drawn at once, without
drawing all that comes before it. NumPy cannot jump to its n-th normal number, and this module can.

A *stream* is a sequence of random 64-bit *words*. The generator Philox-4x64-10 (Salmon et al. 2011)
computes any word directly from the key, the number of the stream and the word's *position*.

The *ziggurat* (Marsaglia and Tsang 2000, with NumPy's tables) turns words into normal *draws*. It
covers the bell curve with 256 layers of equal area. One word chooses a layer and a value along it,
which nearly always lies under the curve and is accepted. About one draw in seventy takes further
words, so the draw number n, its *rank*, begins somewhat after the word number n.

The *marks* of a stream say how much later: ``marks[i]`` counts the further words that were taken
before the rank ``i * MARK_SPACING``. One pass over the stream finds them. A reader then jumps to
the mark before the rank that it wants, and throws away fewer than `MARK_SPACING` draws.
"""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import EXTENSION_API, helper, inline, kernel, numba_interface

with numba_interface(EXTENSION_API):
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

MARK_SPACING = 64
_WORDS = 64  # the number of words that are computed at once
_NOWHERE = 2**62  # a position beyond every stream, which says that no words are computed yet
_FEW_STREAMS, _FEW_DRAWS = 64, 2**15  # Up to these numbers, `normals` leaves the draws to NumPy.

# NumPy keeps its tables in C, and numba has a private copy of them.
with numba_interface("tables of the ziggurat"):
    from numba.np.random import _constants as ziggurat

    # The value of one unit of magnitude in each layer. The second half is negative, so that the
    # lowest nine bits of a word look up the layer and the sign together.
    _WIDTH = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])
    # For each layer: the magnitude below which a value is surely under the curve, and the curve's
    # height at the layer's outer end.
    _INSIDE, _HEIGHT = ziggurat.ki_double.astype(np.int64), ziggurat.fi_double
    # The value at which the tail begins, and its reciprocal.
    _TAIL, _OVER_TAIL = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r


@intrinsic
def _high_product(_: Any, left: Any, right: Any) -> Any:
    """The upper half of the 128-bit product of two words. `lanes` explains intrinsics."""

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@inline
def _block(key_0: Any, key_1: Any, stream: Any, number: int) -> tuple[Any, Any, Any, Any]:
    """The four words from the position ``4 * number`` on: ten rounds of Philox on a counter.

    The multipliers and the increments of the key are the published ones. NumPy raises its counter
    before it uses it, hence ``number + 1``.
    """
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


@helper
def _fill(key_0: Any, key_1: Any, stream: Any, start: int, words: Array) -> None:
    """Put the `_WORDS` words from the position ``start``, a multiple of 4, into ``words``."""
    for at in range(0, _WORDS, 4):
        a, b, c, d = _block(key_0, key_1, stream, (start + at) >> 2)
        words[at], words[at + 1], words[at + 2], words[at + 3] = a, b, c, d


@helper
def _word(key_0: Any, key_1: Any, stream: Any, position: int) -> Any:
    """The word at one position."""
    return _block(key_0, key_1, stream, position >> 2)[position & 3]


@helper
def _uniform(key_0: Any, key_1: Any, stream: Any, position: int) -> float:
    """A number in [0, 1) from the upper 53 bits of a word, as NumPy makes it."""
    return (_word(key_0, key_1, stream, position) >> np.uint64(11)) * 2.0**-53


@inline
def _candidate(word: Any) -> tuple[float, Any, Any]:
    """The value that a word proposes, its magnitude as a whole number, and its layer.

    From the lowest bit on, a word has 8 bits for the layer, one for the sign and 52 for the
    magnitude.
    """
    magnitude = np.int64((word >> np.uint64(9)) & np.uint64(2**52 - 1))
    return magnitude * _WIDTH[word & np.uint64(511)], magnitude, np.int64(word & np.uint64(255))


@helper
def _careful_draw(key_0: Any, key_1: Any, stream: Any, position: int) -> tuple[float, int]:
    """The full ziggurat: the draw that begins at a word, and the position of the next draw."""
    while True:
        value, magnitude, layer = _candidate(_word(key_0, key_1, stream, position))
        position += 1
        if magnitude < _INSIDE[layer]:
            return value, position
        # The lowest layer holds the tail, which is sampled by rejection from an exponential.
        while layer == 0:
            beyond = -_OVER_TAIL * np.log1p(-_uniform(key_0, key_1, stream, position))
            height = -np.log1p(-_uniform(key_0, key_1, stream, position + 1))
            position += 2
            if 2 * height > beyond * beyond:
                return -(_TAIL + beyond) if (magnitude >> 8) & 1 else _TAIL + beyond, position
        # The curve cuts through this end of the layer, so a random height decides.
        share = _uniform(key_0, key_1, stream, position)
        position += 1
        height = (_HEIGHT[layer - 1] - _HEIGHT[layer]) * share + _HEIGHT[layer]
        if height < np.exp(-0.5 * value * value):
            return value, position


@helper
def _draw(key_0: Any, key_1: Any, stream: Any, position: int, words: Array, out: Array) -> int:
    """Fill ``out`` with the draws that begin at a word, and return the position of the next draw.

    ``words`` is a buffer that lasts from call to call. It holds `_WORDS` words, and in one more
    element the position of the first of them.
    """
    start: Any = np.int64(words[_WORDS])
    for index in range(out.size):
        # A negative difference is huge when unsigned, so this tests both ends of the buffer.
        if np.uint64(position - start) >= _WORDS:
            start = position & -4  # rounded down to a whole block
            _fill(key_0, key_1, stream, start, words)
        value, magnitude, layer = _candidate(words[np.uint64(position - start)])
        if magnitude < _INSIDE[np.uint64(layer)]:
            position += 1
        else:
            value, position = _careful_draw(key_0, key_1, stream, position)
        out[index] = value
    words[_WORDS] = start
    return position


@kernel
def marks_of(key: Array, stream: Any, marks: Array) -> None:
    """Fill in the marks of one stream, by drawing all of it once."""
    words, unused, position = np.full(_WORDS + 1, _NOWHERE, np.uint64), np.empty(MARK_SPACING), 0
    for index in range(marks.size):
        marks[index] = position - index * MARK_SPACING
        position = _draw(key[0], key[1], stream, position, words, unused)


def normals(
    key: Array,
    streams: Array,
    marks: Array,
    outer: tuple[Array, Array],
    inner: tuple[Array, Array],
    out: Array,
) -> None:
    """Fill each row of ``out`` with chosen draws of its stream.

    ``outer`` and ``inner`` are each a pair of arrays, ranks and columns. They describe a box of
    points without listing them all. For every i and j::

        out[row, outer_columns[i] + inner_columns[j]] = draws[outer_ranks[i] + inner_ranks[j]]

    The ranks must ascend in that order, since a stream is read only forwards. ``marks`` has a row
    for each stream. If it has no columns, all draws that are not wanted are made and thrown away.
    """
    (outer_ranks, outer_columns), (ranks, columns) = outer, inner
    length = outer_ranks[-1] + ranks[-1] + 1 if outer_ranks.size and ranks.size else 0
    if marks.size or streams.size > _FEW_STREAMS or streams.size * length > _FEW_DRAWS:
        _normals(key, streams, marks, outer, inner, out)
        return
    # NumPy makes the same draws, if only from the start of a stream. For so few it takes about a
    # millisecond, and compiling the kernel would take a second.
    wanted, places = outer_ranks[:, None] + ranks, outer_columns[:, None] + columns
    bits = np.random.Philox(key=key)
    generator, state = np.random.Generator(bits), bits.state
    for row, stream in zip(out, streams, strict=True):
        state["state"]["counter"][-1] = stream
        bits.state = state
        row[places] = generator.standard_normal(length)[wanted]


@kernel
def _normals(
    key: Array,
    streams: Array,
    marks: Array,
    outer: tuple[Array, Array],
    inner: tuple[Array, Array],
    out: Array,
) -> None:
    """`normals` for any number of draws, from anywhere in the streams."""
    (outer_ranks, outer_columns), (ranks, columns) = outer, inner
    words, draws = np.empty(_WORDS + 1, np.uint64), np.empty(max(ranks.size, 1024))
    for row in range(streams.size):
        stream, target, position, rank = streams[row], out[row], 0, 0
        words[_WORDS] = _NOWHERE
        for number in range(outer_ranks.size):
            first = 0
            while first < ranks.size:
                wanted, stop = outer_ranks[number] + ranks[first], first + 1
                # If the remaining ranks have no gaps, draw them in one go and not one by one.
                if ranks[-1] - ranks[first] == ranks.size - 1 - first:
                    stop = ranks.size
                # Jump to the last mark before the wanted rank, and walk the rest of the way.
                mark = wanted // MARK_SPACING
                if marks.shape[1] and mark * MARK_SPACING > rank:
                    rank = mark * MARK_SPACING
                    position = rank + np.int64(marks[row, mark])
                while rank < wanted:
                    skipped = min(wanted - rank, draws.size)
                    position = _draw(key[0], key[1], stream, position, words, draws[:skipped])
                    rank += skipped
                position = _draw(key[0], key[1], stream, position, words, draws[: stop - first])
                for index in range(first, stop):
                    column = np.uint64(outer_columns[number] + columns[np.uint64(index)])
                    target[column] = draws[np.uint64(index - first)]
                rank, first = rank + stop - first, stop
