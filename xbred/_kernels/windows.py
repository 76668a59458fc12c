"""Gram matrices of an ensemble inside moving windows."""

import numpy as np

from .arrays import Array
from .compiler import kernel
from .neighbours import squared_distances
from .patches import Patches, RaggedArray

_SITES_AT_ONCE = 256


@kernel
def _add_site(values: Array, factors: Array, columns: Array, triangle: Array) -> None:
    """Add the products of the members in these rows of ``values`` to a packed lower triangle."""
    for column in columns:
        own, place = values[column], 0
        for member in range(own.size):
            weighted, row = factors[column] * own[member], triangle[place : place + member + 1]
            for other in range(member + 1):
                row[other] += weighted * own[other]
            place += member + 1


@kernel
def window_grams(
    centres: Patches,
    patch: int,
    near: Array,
    points: Array,
    reach: float,
    columns: RaggedArray,
    values: Array,
    factors: Array,
) -> Array:
    """The Gram matrix within ``reach`` of each centre of a patch, among the sites ``near``.

    ``columns`` has each site's rows of ``values``, which is (value, member). Sites that all these
    windows hold are summed once. Nothing is subtracted, so a window of zeros stays exactly zero.
    """
    first, count = centres.starts[patch], centres.starts[patch + 1] - centres.starts[patch]
    members = values.shape[1]
    packed = members * (members + 1) // 2
    common, sums = np.zeros(packed), np.zeros((count, packed))
    inside, triangles = np.zeros((_SITES_AT_ONCE, count)), np.zeros((_SITES_AT_ONCE, packed))
    held = 0
    for number, site in enumerate(near):
        squared_distances(centres.axes, first, points[site], centres.period, inside[held])
        windows = 0
        for index in range(count):
            inside[held, index] = inside[held, index] <= reach * reach
            windows += inside[held, index] > 0
        own = columns.entries[columns.starts[site] : columns.starts[site + 1]]
        if windows == count:
            _add_site(values, factors, own, common)
        elif windows:
            triangles[held] = 0
            _add_site(values, factors, own, triangles[held])
            held += 1
        if held == _SITES_AT_ONCE or (held and number == near.size - 1):
            sums += np.dot(inside[:held].T, triangles[:held])
            held = 0
    grams = np.empty((count, members, members))
    for index in range(count):
        place = 0
        for member in range(members):
            for other in range(member + 1):
                total = common[place] + sums[index, place]
                grams[index, member, other] = grams[index, other, member] = total
                place += 1
    return grams
