"""Sums over one tile of each vector, taken in float64 without a float64 copy of the tile."""

from functools import cache
from typing import Any

import numpy as np
from numba import carray, from_dtype, types

from .arrays import Array
from .compiler import kernel, summing_helper
from .lanes import address

# The columns of `row_sums`.
PLAIN, SQUARES, WEIGHT, COUNT, LAND = range(5)

# `grams` converts this many values of each member at a time, so that they stay in the cache.
_VALUES_AT_ONCE = 1024


@summing_helper
def _squares(row: Array) -> float:
    total = 0.0
    for index in range(row.size):
        total += np.float64(row[index]) ** 2
    return total


@summing_helper
def _weighted_squares(row: Array, factors: Array, weights: Array) -> tuple[float, float, float]:
    """The columns PLAIN, SQUARES and WEIGHT of `row_sums`, for a row without NaN."""
    plain = squares = weight = 0.0
    for index in range(row.size):
        square = np.float64(row[index]) ** 2
        plain += square
        squares += factors[index] * square
        weight += weights[index]
    return plain, squares, weight


@summing_helper
def _at_valid_points(row: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    """All columns of `row_sums`, for a row that has NaN."""
    plain = squares = weight = 0.0
    count, land = 0, np.int64(0)
    for index in range(row.size):
        square = np.float64(row[index]) ** 2
        # Only NaN differs from itself. The loop selects and never branches, so that it vectorises.
        is_valid, position = square == square, np.uint32(salt + index)
        weighted, point_weight = factors[index] * square, weights[index]
        plain += square if is_valid else 0.0
        squares += weighted if is_valid else 0.0
        weight += point_weight if is_valid else 0.0
        count += is_valid
        # Scramble the position, so that other land gives another sum. The factor is 2^32 over the
        # golden ratio. Only 20 bits are kept, so that the sums stay exact in float64.
        mixed = np.uint32(position * np.uint32(0x9E3779B1))
        land += (
            0
            if is_valid
            else np.int64(np.uint32(mixed * (mixed >> np.uint32(15))) >> np.uint32(12))
        )
    sums[PLAIN], sums[SQUARES], sums[WEIGHT] = plain, squares, weight
    sums[COUNT], sums[LAND] = count, land


@kernel
def _sums_without_land(rows: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    """`row_sums` by quick loops, which leave NaN in the sums of a row that has land."""
    size, uniform = rows.shape[1], factors.size == 1
    for number in range(len(rows)):
        row, out = carray(address(rows[number]), size), sums[number]
        if uniform:
            out[PLAIN] = _squares(row)
            out[SQUARES], out[WEIGHT] = factors[0, 0] * out[PLAIN], weights[0, 0] * size
        else:
            weight_row = number % len(factors)
            out[PLAIN], out[SQUARES], out[WEIGHT] = _weighted_squares(
                row, factors[weight_row], weights[weight_row]
            )
        out[COUNT], out[LAND] = size, 0


@kernel
def _sums_with_land(rows: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    """Sum those rows again for which `_sums_without_land` has left NaN."""
    for number in range(len(rows)):
        if np.isnan(sums[number, PLAIN]):
            row, weight_row = carray(address(rows[number]), rows.shape[1]), number % len(factors)
            _at_valid_points(row, factors[weight_row], weights[weight_row], salt, sums[number])


@cache
def _for_any_rows(summing: Any, dtype: np.dtype[Any]) -> Any:
    """One compilation of a kernel above, for rows that are writable or not, and any way apart.

    Left alone, numba would compile it for each of these. The values within a row must be adjacent:
    the kernels view each row as a contiguous array, so that its loop vectorises.
    """
    rows, matrix = types.Array(from_dtype(dtype), 2, "A", readonly=True), types.float64[:, ::1]
    return summing.compile((rows, matrix, matrix, types.int64, matrix))


def row_sums(rows: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    """Fill a row of ``sums`` for each of the ``rows``, leaving out NaN.

    The columns are the sums of the squares (PLAIN), of the squares times ``factors`` (SQUARES) and
    of the ``weights`` (WEIGHT), the number of valid points (COUNT), and a hash of the positions of
    the NaN (LAND). The hash lets the caller see whether members have the same land without keeping
    masks. ``salt`` is added to the positions, so that tiles hash differently.

    ``factors`` and ``weights`` have one row for all or one for each, or else a single value.
    ``sums`` is a contiguous array of float64.
    """
    size = rows.shape[1]
    if rows.strides[1] != rows.itemsize or not rows.flags.aligned:
        rows = rows.copy()
    factors, weights = (np.ascontiguousarray(array, np.float64) for array in (factors, weights))
    _for_any_rows(_sums_without_land, rows.dtype)(rows, factors, weights, salt, sums)
    # The kernel for land is compiled only if there is any.
    if np.isnan(sums[:, PLAIN]).any():
        if factors.shape[1] < size:
            factors, weights = np.full((1, size), factors[0, 0]), np.full((1, size), weights[0, 0])
        _for_any_rows(_sums_with_land, rows.dtype)(rows, factors, weights, salt, sums)


def grams(ensembles: Array, roots: Array) -> Array:
    """The weighted Gram matrix of each ensemble in an array of (case, member, value).

    ``roots`` holds the square roots of the weights, in one row for all cases or one for each.
    """
    if ensembles.shape[2] > _VALUES_AT_ONCE:
        return _grams_by_blocks(ensembles, roots)
    # Small states need no blocks, which spares compiling the kernel. The choice does not depend on
    # the number of cases, so neither do the bits.
    with np.errstate(invalid="ignore", over="ignore"):  # The caller looks for NaN and infinity.
        weighted = np.multiply(ensembles, roots[:, None], dtype=np.float64, order="C")
        return weighted @ weighted.swapaxes(1, 2)


@kernel
def _grams_by_blocks(ensembles: Array, roots: Array) -> Array:
    """`grams` for long states."""
    count, members, size = ensembles.shape
    result, block_gram = np.zeros((count, members, members)), np.empty((members, members))
    block = np.empty((members, min(size, _VALUES_AT_ONCE)))
    for case in range(count):
        for first in range(0, size, _VALUES_AT_ONCE):
            block_roots = roots[case % len(roots), first : first + _VALUES_AT_ONCE]
            for member in range(members):
                values = np.ascontiguousarray(
                    ensembles[case, member, first : first + _VALUES_AT_ONCE]
                )
                row = block[member]
                for index in range(block_roots.size):
                    row[index] = block_roots[index] * values[index]
                # The last block may be short, and zeros add nothing to the products.
                for index in range(block_roots.size, row.size):
                    row[index] = 0
            np.dot(block, block.T, block_gram)
            for member in range(members):
                for other in range(members):
                    result[case, member, other] += block_gram[member, other]
    return result
