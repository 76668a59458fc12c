"""Gram matrices of an ensemble inside moving windows."""

import numpy as np

from .arrays import Array
from .compiler import kernel
from .neighbours import squared_distances
from .patches import Patches, RaggedArray

# This many sites are added to their windows in one matrix product.
_SITES_AT_ONCE = 256


@kernel
def _add_site(values: Array, factors: Array, columns: Array, triangle: Array) -> None:
    """Add the weighted products of all pairs of members at one site to ``triangle``.

    That is the lower triangle of a Gram matrix, with its rows end to end. ``columns`` are the
    site's columns of the flat state, which are rows of ``values``.
    """
    for column in columns:
        ensemble, entry = values[column], 0
        for member in range(ensemble.size):
            weighted, row = factors[column] * ensemble[member], triangle[entry : entry + member + 1]
            for other in range(member + 1):
                row[other] += weighted * ensemble[other]
            entry += member + 1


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
    """For each centre of a patch, the Gram matrix of the members over the sites within ``reach``.

    ``near`` lists the candidate sites, and ``points`` has the coordinates of all sites. ``columns``
    has each site's rows of ``values``, which is (value, member), and ``factors`` weigh those rows.

    The windows of one patch overlap widely, so a site that lies in all of them is summed only once.
    The other sites wait in ``triangles`` until a product with the 0s and 1s of ``inside`` deals
    them out. Unlike in a running sum nothing is subtracted, so a window of zeros stays exactly
    zero.
    """
    first, count = centres.starts[patch], centres.starts[patch + 1] - centres.starts[patch]
    members = values.shape[1]
    packed = members * (members + 1) // 2
    common, sums = np.zeros(packed), np.zeros((count, packed))
    inside, triangles = np.zeros((_SITES_AT_ONCE, count)), np.zeros((_SITES_AT_ONCE, packed))
    waiting = 0
    for number, site in enumerate(near):
        squared_distances(centres.axes, first, points[site], centres.period, inside[waiting])
        windows = 0
        for index in range(count):
            inside[waiting, index] = inside[waiting, index] <= reach * reach
            windows += inside[waiting, index] > 0
        site_columns = columns.entries[columns.starts[site] : columns.starts[site + 1]]
        if windows == count:
            _add_site(values, factors, site_columns, common)
        elif windows:
            triangles[waiting] = 0
            _add_site(values, factors, site_columns, triangles[waiting])
            waiting += 1
        if waiting == _SITES_AT_ONCE or (waiting and number == near.size - 1):
            sums += np.dot(inside[:waiting].T, triangles[:waiting])
            waiting = 0
    grams = np.empty((count, members, members))
    for index in range(count):
        entry = 0
        for member in range(members):
            for other in range(member + 1):
                total = common[entry] + sums[index, entry]
                grams[index, member, other] = grams[index, other, member] = total
                entry += 1
    return grams
