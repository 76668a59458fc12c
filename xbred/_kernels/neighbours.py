"""Kernels on the `Patches` of a grid: distances, thinning, and sums over smooth bumps."""

import numpy as np

from .arrays import Array
from .compiler import inline, kernel
from .patches import Patches, RaggedArray

_ROWS = 8  # every product has so many, so that a row's bits do not depend on the others


@inline
def gaspari_cohn(ratio: float) -> float:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance over half-width."""
    near, far = min(ratio, 1.0), min(max(ratio, 1.0), 2.0)
    inside = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outside = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return inside if ratio <= 1 else outside


@kernel
def squared_distances(axes: Array, first: int, point: Array, period: Array, out: Array) -> None:
    """From one point to as many of ``axes``, from ``first`` on, as ``out`` has room for."""
    for index in range(out.size):
        out[index] = 0
    for axis in range(3):
        own, there, wrap = axes[axis, first : first + out.size], point[axis], period[axis] or np.inf
        for index in range(out.size):
            apart = abs(own[index] - there)
            out[index] += min(apart, wrap - apart) ** 2


@kernel
def thin(
    patches: Patches, adjacent: RaggedArray, queue: Array, patch_of: Array, spacing: float
) -> Array:
    """Go through the points in the order ``queue``, and mark each that is far from those marked.

    Points count as ``patches`` has them, and ``adjacent`` lists the patches near each.
    """
    covered, chosen = np.zeros(queue.size, np.bool_), np.zeros(queue.size, np.bool_)
    squares, place = np.empty(queue.size), np.empty(3)
    for point in queue:
        if covered[point]:
            continue
        chosen[point], own = True, patch_of[point]
        for axis in range(3):
            place[axis] = patches.axes[axis, point]
        for patch in adjacent.entries[adjacent.starts[own] : adjacent.starts[own + 1]]:
            first, count = patches.starts[patch], patches.starts[patch + 1] - patches.starts[patch]
            squared_distances(patches.axes, first, place, patches.period, squares[:count])
            for index in range(count):
                covered[first + index] |= squares[index] <= spacing * spacing
    return chosen


@kernel
def _radial_basis(
    patches: Patches, patch: int, near: RaggedArray, nodes: Array, width: float, power: int
) -> tuple[Array, Array, Array]:
    """A patch's nodes, its points, and their bumps, which to this ``power`` sum to one at each."""
    own = near.entries[near.starts[patch] : near.starts[patch + 1]]
    first, count = patches.starts[patch], patches.starts[patch + 1] - patches.starts[patch]
    radial_basis, totals, inverse = np.empty((own.size, count)), np.zeros(count), 1 / width
    for number in range(own.size):
        bump = radial_basis[number]
        squared_distances(patches.axes, first, nodes[own[number]], patches.period, bump)
        for index in range(count):
            bump[index] = gaspari_cohn(np.sqrt(bump[index]) * inverse)
            totals[index] += bump[index] if power == 1 else bump[index] ** 2
    for index in range(count):
        totals[index] = 1 / (totals[index] if power == 1 else np.sqrt(totals[index]))
    for number in range(own.size):
        for index in range(count):
            radial_basis[number, index] *= totals[index]
    return own, patches.order[first : first + count], radial_basis


@kernel
def to_points(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    shape: tuple[float, int],
    some: tuple[int, int],
    heights: Array,
    out: Array,
) -> None:
    """On ``some`` patches, add to each row of ``out`` the bumps times a row of ``heights``."""
    for patch in range(*some):
        own, points, radial_basis = _radial_basis(patches, patch, near, nodes, *shape)
        local, total = np.zeros((_ROWS, own.size)), np.empty((_ROWS, points.size))
        for first in range(0, len(out), _ROWS):
            count = min(_ROWS, len(out) - first)
            for row in range(count):
                for number in range(own.size):
                    local[row, number] = heights[first + row, np.uint64(own[number])]
            np.dot(local, radial_basis, total)
            for row in range(count):
                for index in range(points.size):
                    out[first + row, np.uint64(points[index])] += total[row, index]


@kernel
def to_nodes(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    shape: tuple[float, int],
    some: tuple[int, int],
    values: Array,
    weights: Array,
    out: Array,
) -> None:
    """The transpose of `to_points`, of ``values`` times ``weights``, added to ``out``."""
    for patch in range(*some):
        own, points, radial_basis = _radial_basis(patches, patch, near, nodes, *shape)
        local, total = np.zeros((_ROWS, points.size)), np.empty((_ROWS, own.size))
        for first in range(0, len(out), _ROWS):
            count = min(_ROWS, len(out) - first)
            for row in range(count):
                for index in range(points.size):
                    point = np.uint64(points[index])
                    local[row, index] = values[first + row, point] * weights[point]
            np.dot(local, radial_basis.T, total)
            for row in range(count):
                for number in range(own.size):
                    out[first + row, np.uint64(own[number])] += total[row, number]


@kernel
def overlaps(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    shape: tuple[float, int],
    some: tuple[int, int],
    weights: Array,
    pattern: RaggedArray,
    out: Array,
) -> None:
    """Add the weighted products of all pairs of bumps to a sparse lower triangle."""
    for patch in range(*some):
        own, points, radial_basis = _radial_basis(patches, patch, near, nodes, *shape)
        weighted = np.empty_like(radial_basis)
        for number in range(own.size):
            for index in range(points.size):
                weighted[number, index] = (
                    radial_basis[number, index] * weights[np.uint64(points[index])]
                )
        products = np.dot(weighted, radial_basis.T)
        for number in range(own.size):
            place = pattern.starts[own[number]]
            for other in range(number + 1):
                while pattern.entries[place] != own[other]:
                    place += 1
                out[place] += products[number, other]
