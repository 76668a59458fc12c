"""Gram matrices of an ensemble inside moving windows.

A sum of products is held as the lower triangle of a Gram matrix, with its rows end to end. Each row
is padded to whole slots of four numbers, so that it can be worked on as `lanes`.
"""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import inline, kernel
from .lanes import BYTES, address, fma, keep_alive, load, splat, store
from .neighbours import squared_distances
from .patches import Patches, RaggedArray

_LANES = BYTES // 8


@inline
def _add(sums: Any, target: int, source: int, slots: int) -> None:
    """Add one of the triangles at the address ``sums`` to another."""
    for slot in range(slots):
        total = load(sums, target * slots + slot) + load(sums, source * slots + slot)
        store(sums, target * slots + slot, total)


@inline
def _add_products(target: Any, slot: int, ensemble: Any, members: int, factor: float) -> None:
    """Add the weighted products of all pairs of members to the triangle that begins at ``slot``."""
    for member in range(members):
        weighted = splat(target, factor * ensemble[member])
        for part in range(member // _LANES + 1):
            store(target, slot, fma(weighted, load(ensemble, part), load(target, slot)))
            slot += 1


@inline
def _add_to_run(sums: Any, start: int, stop: int, slots: int) -> None:
    """Add triangle 0 to the fewest nodes that cover the leaves from ``start`` to ``stop``."""
    while start < stop:
        # A node at either end takes it if its sibling is outside. Parents stand for all the others.
        if start & 1:
            _add(sums, start, 0, slots)
        if stop & 1:
            _add(sums, stop - 1, 0, slots)
        start, stop = (start + 1) >> 1, stop >> 1


@kernel
def _find_runs(squares: Array, limit: float, edges: Array) -> int:
    """Write where each run of ``squares`` within ``limit`` starts and stops, and count the runs."""
    count, was_inside = 0, False
    for index in range(squares.size):
        is_inside = squares[index] <= limit
        edges[np.uint64(count)] = index
        count += is_inside != was_inside
        was_inside = is_inside
    edges[count] = squares.size
    return (count + 1) // 2


@kernel
def _unpacked(triangles: Array, members: int) -> Array:
    """The full matrices of some triangles."""
    grams = np.empty((len(triangles), members, members))
    for index in range(len(triangles)):
        first = 0
        for member in range(members):
            for other in range(member + 1):
                entry = triangles[index, np.uint64(first + other)]
                grams[index, member, other] = grams[index, other, member] = entry
            first += _LANES * (member // _LANES + 1)
    return grams


@inline
def _leaves(count: int) -> int:
    """The least power of two that is no less than ``count``."""
    leaves = 1
    while leaves < count:
        leaves *= 2
    return leaves


@kernel
def tree_order(axes: Array) -> Array:
    """An order of (axis, point) in which the leaves below any node of a binary tree lie close.

    The points below each node, from the root down, are sorted along their widest axis.
    """
    count = axes.shape[1]
    order, span = np.arange(count), _leaves(count)
    while span > 2:
        for first in range(0, count, span):
            below, widest, width = order[first : first + span], 0, 0.0
            for axis in range(3):
                low, high = np.inf, -np.inf
                for point in below:
                    low, high = min(low, axes[axis, point]), max(high, axes[axis, point])
                if high - low > width:
                    widest, width = axis, high - low
            for place, point in enumerate(below[np.argsort(axes[widest][below])]):
                below[place] = point
        span //= 2
    return order


@kernel
def sites_near(
    sites: Patches, candidates: Array, centre: Array, radius: float, reach: float
) -> tuple[Array, Array]:
    """The sites that may be within ``reach`` of a ball, among those of some patches.

    The second result says for each whether it is certain to be within reach of the whole ball.
    """
    # The margins leave it to exact distances wherever rounding could matter.
    outer, inner = (reach + radius) * (1 + 1e-9), reach * (1 - 1e-9) - radius
    most = 0
    for patch in candidates:
        most += sites.starts[patch + 1] - sites.starts[patch]
    near, is_common, squares = np.empty(most, np.int64), np.empty(most, np.bool_), np.empty(most)
    count = 0
    for patch in candidates:
        first, size = sites.starts[patch], sites.starts[patch + 1] - sites.starts[patch]
        squared_distances(sites.axes, first, centre, sites.period, squares[:size])
        for index in range(size):
            distance = np.sqrt(squares[index])
            near[count], is_common[count] = sites.order[first + index], distance < inner
            count += distance <= outer
    return near[:count], is_common[:count]


@kernel
def window_grams(
    centres: Array,
    period: Array,
    near: Array,
    is_common: Array,
    points: Array,
    reach: float,
    columns: RaggedArray,
    values: Array,
    factors: Array,
) -> Array:
    """For each of some centres, the Gram matrix of the members over the sites within ``reach``.

    ``centres`` is (axis, centre). ``near`` and ``is_common`` are from `sites_near`, and ``points``
    has the coordinates of all sites. ``columns`` has each site's rows of ``values``, which is
    (value, member), and ``factors`` weigh those rows.

    Neighbouring windows overlap widely. So they are the leaves of a binary tree, in which node n
    has the children 2n and 2n + 1, and a site is added only to the highest nodes whose windows all
    hold it. A window's matrix is then the sum from the root down to its leaf. That is quickest if
    ``centres`` are in their `tree_order`. Unlike in a running sum nothing is subtracted, so
    a window of zeros stays exactly zero.
    """
    count, members, slots = centres.shape[1], values.shape[1], 0
    for member in range(members):
        slots += member // _LANES + 1
    leaves = _leaves(count)
    # The root is node 1, so row 0 is free for the sum at one site.
    triangles, padded = np.zeros((leaves + count, _LANES * slots)), np.zeros(members + _LANES)
    sums, ensemble = address(triangles), address(padded)
    squares, edges = np.empty(count), np.empty(count + 1, np.int64)
    for number, site in enumerate(near):
        runs = 0
        if not is_common[number]:
            squared_distances(centres, 0, points[site], period, squares)
            runs = _find_runs(squares, reach * reach, edges)
            if not runs:
                continue
            for slot in range(slots):
                store(sums, slot, splat(sums, 0.0))
        for entry in range(columns.starts[site], columns.starts[site + 1]):
            column = columns.entries[entry]
            for member in range(members):
                padded[member] = values[column, member]
            _add_products(sums, 0 if runs else slots, ensemble, members, factors[column])
        for run in range(runs):
            _add_to_run(sums, leaves + edges[2 * run], leaves + edges[2 * run + 1], slots)
    for node in range(2, leaves + count):
        _add(sums, node, node >> 1, slots)
    keep_alive(padded)
    return _unpacked(triangles[leaves:], members)
