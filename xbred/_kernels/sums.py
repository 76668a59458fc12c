"""Sums over a piece of each vector, in float64, read in place from any floats."""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction

# The columns of `row_sums`.
PLAIN, SQUARES, WEIGHT, COUNT, LAND = range(5)

_TILE = 1024


@reduction
def _squares(row: Array) -> float:
    total = 0.0
    for index in range(row.size):
        total += np.float64(row[index]) ** 2
    return total


@reduction
def _weighted_squares(row: Array, factors: Array, weights: Array) -> tuple[float, float, float]:
    plain = squares = weight = 0.0
    for index in range(row.size):
        square = np.float64(row[index]) ** 2
        plain += square
        squares += factors[index] * square
        weight += weights[index]
    return plain, squares, weight


@reduction
def _at_valid_points(row: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    plain = squares = weight = 0.0
    count, land = 0, np.int64(0)
    for index in range(row.size):
        square = np.float64(row[index]) ** 2
        wet, place = square == square, np.uint32(salt + index)
        weighted, own = factors[index] * square, weights[index]
        plain += square if wet else 0.0
        squares += weighted if wet else 0.0
        weight += own if wet else 0.0
        count += wet
        mixed = np.uint32(place * np.uint32(0x9E3779B1))
        land += 0 if wet else np.int64(np.uint32(mixed * (mixed >> np.uint32(15))) >> np.uint32(12))
    sums[PLAIN], sums[SQUARES], sums[WEIGHT] = plain, squares, weight
    sums[COUNT], sums[LAND] = count, land


@kernel
def row_sums(rows: Array, factors: Array, weights: Array, salt: int, sums: Array) -> None:
    """Sum each row's squares, plain and times ``factors``, its ``weights`` and its count.

    NaN is left out, and goes into a hash of the land that ``salt`` makes the piece's own.
    ``factors`` and ``weights`` have one row for all or one for each, or else a single value.
    """
    size, uniform = rows.shape[1], factors.size == 1
    for number in range(len(rows)):
        row, own = np.ascontiguousarray(rows[number]), sums[number]
        if uniform:
            own[PLAIN] = _squares(row)
            own[SQUARES], own[WEIGHT] = factors[0, 0] * own[PLAIN], weights[0, 0] * size
        else:
            at = number % len(factors)
            own[PLAIN], own[SQUARES], own[WEIGHT] = _weighted_squares(row, factors[at], weights[at])
        own[COUNT], own[LAND] = size, 0
        if np.isnan(own[PLAIN]):
            if factors.shape[1] < size:
                factors, weights = (
                    np.full((1, size), factors[0, 0]),
                    np.full((1, size), weights[0, 0]),
                )
            _at_valid_points(
                row, factors[number % len(factors)], weights[number % len(factors)], salt, own
            )


@kernel
def grams(ensembles: Array, roots: Array) -> Array:
    """The Gram matrix of each (member, value) array, with its values times a row of ``roots``."""
    count, members, size = ensembles.shape
    result, part = np.zeros((count, members, members)), np.empty((members, members))
    tile = np.empty((members, min(size, _TILE)))
    for case in range(count):
        for first in range(0, size, _TILE):
            some = roots[case % len(roots), first : first + _TILE]
            for member in range(members):
                values = np.ascontiguousarray(ensembles[case, member, first : first + _TILE])
                row = tile[member]
                for index in range(some.size):
                    row[index] = some[index] * values[index]
                for index in range(some.size, row.size):
                    row[index] = 0
            np.dot(tile, tile.T, part)
            for member in range(members):
                for other in range(members):
                    result[case, member, other] += part[member, other]
    return result
