"""Kernels on the `Patches` of a grid: distances, thinning, and products with a radial basis.

`radial_basis` explains the matrix B of (point, node) and calls these kernels. The products' first
five arguments are the same: the patches, the nodes ``near`` each patch, the nodes' coordinates, the
half-width and the power of the basis, and the range of patches to work on.
"""

import heapq

import numpy as np

from .arrays import Array
from .compiler import inline, kernel
from .patches import Patches, RaggedArray

# BLAS may sum in another order for another shape. So every matrix product is padded to this many
# rows, and a row's bits do not depend on how many others there are.
_ROWS = 8
# A large patch is worked on in runs of this many points, so that a block of B fits the cache.
_RUN = 256


@inline
def gaspari_cohn(ratio: float) -> float:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance over half-width."""
    # Both branches are computed, each on a clipped argument, so that a loop over this vectorises.
    near, far = min(ratio, 1.0), min(max(ratio, 1.0), 2.0)
    inside = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outside = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return inside if ratio <= 1 else outside


@kernel
def squared_distances(axes: Array, first: int, point: Array, period: Array, out: Array) -> None:
    """Fill ``out`` with the squared distances from ``point`` to ``axes[:, first:]``.

    Only ``out.size`` points are measured. An axis with a period is crossed the shorter way round.
    """
    for index in range(out.size):
        out[index] = 0
    for axis in range(3):
        coordinates = axes[axis, first : first + out.size]
        origin = point[axis]
        wrap = period[axis] or np.inf
        for index in range(out.size):
            apart = abs(coordinates[index] - origin)
            out[index] += min(apart, wrap - apart) ** 2


@kernel
def _rounded(coordinate: float, spacing: float) -> float:
    """A coordinate in whole millionths of the spacing, so that its last bits decide no order."""
    return np.rint(coordinate / spacing * 1e6)


@kernel
def _first_uncovered(
    patches: Patches, patch: int, covered: Array, spacing: float
) -> tuple[float, float, float, int, int, int]:
    """The point of a patch that `thin` visits next, as (four keys to sort by, point, patch).

    The point is -1 if all are covered.
    """
    axes, best = patches.axes, (np.inf, np.inf, np.inf, 0, -1, patch)
    for point in range(patches.starts[patch], patches.starts[patch + 1]):
        if covered[point]:
            continue
        z = _rounded(axes[2, point], spacing)
        if z <= best[0]:
            y, x = _rounded(axes[1, point], spacing), _rounded(axes[0, point], spacing)
            candidate = z, y, x, patches.order[point], point, patch
            if candidate < best:
                best = candidate
    return best


@kernel
def thin(patches: Patches, adjacent: RaggedArray, spacing: float) -> Array:
    """Some points that are more than ``spacing`` apart, and within it of all other points.

    The points are visited by their last coordinate, then by the middle one and the first, which
    gives the same choice however the grid is stored. Each is chosen unless a chosen point already
    covers it. Most are covered before their turn, so a sort of them all would be wasted: a heap
    holds just the next point of each patch.

    The result has indices of the sorted points of ``patches``, in the order of the visits.
    ``adjacent`` lists the patches near each patch.
    """
    size, patch_count = patches.order.size, patches.radii.size
    covered, is_done = np.zeros(size, np.bool_), np.zeros(patch_count, np.bool_)
    squares, position = np.empty(size), np.empty(3)
    chosen, chosen_count = np.empty(size, np.int64), 0
    # Each patch starts with a blank that sorts first, and is then replaced by its first point.
    heap = [(-np.inf, 0.0, 0.0, 0, -1, patch) for patch in range(patch_count)]
    while heap:
        point, home = heapq.heappop(heap)[4:]
        if point >= 0 and not covered[point]:
            chosen[chosen_count] = point
            chosen_count += 1
            for axis in range(3):
                position[axis] = patches.axes[axis, point]
            for patch in adjacent.entries[adjacent.starts[home] : adjacent.starts[home + 1]]:
                if is_done[patch]:
                    continue
                first, stop = patches.starts[patch], patches.starts[patch + 1]
                in_patch, apart = covered[first:stop], squares[: stop - first]
                squared_distances(patches.axes, first, position, patches.period, apart)
                for index in range(apart.size):
                    in_patch[index] |= apart[index] <= spacing * spacing
        following = _first_uncovered(patches, home, covered, spacing)
        is_done[home] = following[4] < 0
        if not is_done[home]:
            heapq.heappush(heap, following)
    return chosen[:chosen_count]


@kernel
def _runs(patches: Patches, patch_range: tuple[int, int]) -> list[tuple[int, int, int]]:
    """Cut a range of patches into even runs of points, each as (patch, first point, count)."""
    runs = []
    for patch in range(*patch_range):
        first, stop = patches.starts[patch], patches.starts[patch + 1]
        for remaining in range(-((first - stop) // _RUN), 0, -1):
            count = (stop - first) // remaining
            runs.append((patch, first, count))
            first += count
    return runs


@kernel
def _radial_basis(
    patches: Patches,
    run: tuple[int, int, int],
    near: RaggedArray,
    nodes: Array,
    width: float,
    power: int,
) -> tuple[Array, Array, Array]:
    """The nodes near a run's patch, the run's points, and their block of B, as (node, point).

    At each point, the values raised to ``power``, which is 1 or 2, sum to one.
    """
    patch, first, count = run
    near_nodes = near.entries[near.starts[patch] : near.starts[patch + 1]]
    block, totals, inverse = np.empty((near_nodes.size, count)), np.zeros(count), 1 / width
    for number in range(near_nodes.size):
        function = block[number]
        squared_distances(patches.axes, first, nodes[near_nodes[number]], patches.period, function)
        for index in range(count):
            function[index] = gaspari_cohn(np.sqrt(function[index]) * inverse)
            totals[index] += function[index] if power == 1 else function[index] ** 2
    for index in range(count):
        totals[index] = 1 / (totals[index] if power == 1 else np.sqrt(totals[index]))
    for number in range(near_nodes.size):
        for index in range(count):
            block[number, index] *= totals[index]
    return near_nodes, patches.order[first : first + count], block


@kernel
def to_points(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    profile: tuple[float, int],
    patch_range: tuple[int, int],
    coefficients: Array,
    out: Array,
) -> None:
    """Add ``coefficients @ B.T`` to ``out``, at the points of a range of patches."""
    for run in _runs(patches, patch_range):
        near_nodes, points, block = _radial_basis(patches, run, near, nodes, *profile)
        local, total = np.zeros((_ROWS, near_nodes.size)), np.empty((_ROWS, points.size))
        for first in range(0, len(out), _ROWS):
            count = min(_ROWS, len(out) - first)
            for row in range(count):
                for number in range(near_nodes.size):
                    local[row, number] = coefficients[first + row, np.uint64(near_nodes[number])]
            np.dot(local, block, total)
            for row in range(count):
                for index in range(points.size):
                    out[first + row, np.uint64(points[index])] += total[row, index]


@kernel
def to_nodes(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    profile: tuple[float, int],
    patch_range: tuple[int, int],
    values: Array,
    weights: Array,
    out: Array,
) -> None:
    """Add ``(values * weights) @ B`` to ``out``, summed over a range of patches."""
    for run in _runs(patches, patch_range):
        near_nodes, points, block = _radial_basis(patches, run, near, nodes, *profile)
        local, total = np.zeros((_ROWS, points.size)), np.empty((_ROWS, near_nodes.size))
        for first in range(0, len(out), _ROWS):
            count = min(_ROWS, len(out) - first)
            for row in range(count):
                for index in range(points.size):
                    point = np.uint64(points[index])
                    local[row, index] = values[first + row, point] * weights[point]
            np.dot(local, block.T, total)
            for row in range(count):
                for number in range(near_nodes.size):
                    out[first + row, np.uint64(near_nodes[number])] += total[row, number]


@kernel
def overlaps(
    patches: Patches,
    near: RaggedArray,
    nodes: Array,
    profile: tuple[float, int],
    patch_range: tuple[int, int],
    weights: Array,
    pattern: RaggedArray,
    out: Array,
) -> None:
    """Add the lower triangle of ``(B.T * weights) @ B``, summed over a range of patches.

    ``out`` holds the values of a sparse matrix, and ``pattern`` the ascending columns of each of
    its rows. The pattern must have every pair of nodes that are near one patch.
    """
    for run in _runs(patches, patch_range):
        near_nodes, points, block = _radial_basis(patches, run, near, nodes, *profile)
        weighted = np.empty_like(block)
        for number in range(near_nodes.size):
            for index in range(points.size):
                weighted[number, index] = block[number, index] * weights[np.uint64(points[index])]
        products = np.dot(weighted, block.T)
        for number in range(near_nodes.size):
            # The nodes ascend as the columns do, so one walk along the row finds them all.
            entry = pattern.starts[near_nodes[number]]
            for other in range(number + 1):
                while pattern.entries[entry] != near_nodes[other]:
                    entry += 1
                out[entry] += products[number, other]
