"""The local ensemble transform Kalman filter, on the patches of a grid."""

import math

import numpy as np

from .arrays import Array
from .compiler import kernel
from .etkf import adaptive_transform, apply_transform, transform
from .neighbours import gaspari_cohn, squared_distances
from .patches import Patches, RaggedArray, Taper

# arcsin(x) / x in powers of x squared, from the highest. It is exact to rounding below _SHORT.
_ARCSINE = tuple(math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in reversed(range(11)))
_SHORT = 0.2


@kernel
def _root_tapers(taper: Taper, squares: Array) -> None:
    """Turn squares of straight distances into the roots of their tapers."""
    curvature, inverse = 1 / (2 * taper.radius), 1 / taper.half_width
    if taper.reach * curvature < _SHORT:  # the series vectorises, and the function does not
        for index in range(squares.size):
            square, stretch = squares[index] * curvature**2, 0.0
            for coefficient in _ARCSINE:
                stretch = stretch * square + coefficient
            squares[index] = np.sqrt(squares[index]) * stretch
    else:
        for index in range(squares.size):
            squares[index] = np.arcsin(min(np.sqrt(squares[index]) * curvature, 1)) / curvature
    for index in range(squares.size):
        squares[index] = np.sqrt(gaspari_cohn(squares[index] * inverse))


@kernel
def local_analyses(
    states: Array,
    columns: RaggedArray,
    anomalies: Array,
    innovations: Array,
    stretch: float,
    patches: Patches,
    first: int,
    near: RaggedArray,
    observed: Array,
    heights: tuple[Array, Array],
    taper: Taper,
    inflations: Array,
) -> None:
    """Analyse the columns of each site, in the patches from ``first`` on that ``near`` lists.

    Unless ``inflations`` is empty, each site finds its own inflation and notes it there.
    """
    members = len(states)
    for number in range(near.starts.size - 1):
        sources = near.entries[near.starts[number] : near.starts[number + 1]]
        axes, chosen = (
            np.ascontiguousarray(observed[sources].T),
            np.empty(sources.size + 1, np.intp),
        )
        squares = np.empty(sources.size)
        local, misfit = np.empty((sources.size, members)), np.empty(sources.size)
        for site in range(patches.starts[first + number], patches.starts[first + number + 1]):
            own = columns.entries[columns.starts[site] : columns.starts[site + 1]]
            squared_distances(axes, 0, patches.axes[:, site].copy(), patches.period, squares)
            count = 0
            for index in range(sources.size):
                square = squares[index]
                squares[count], chosen[count] = square, sources[index]
                apart = (
                    abs(heights[0][site] - heights[1][sources[index]]) if taper.vertical else np.nan
                )
                count += (square < taper.reach**2) & (not apart >= 2 * taper.vertical)
            if count == 0:
                if stretch != 1:
                    apply_transform(states, own, np.eye(members), stretch)
                continue
            _root_tapers(taper, squares[:count])
            for index in range(count):
                root, source, row = squares[index], anomalies[chosen[index]], local[index]
                apart = abs(heights[0][site] - heights[1][chosen[index]])
                if taper.vertical and apart > 0:
                    root *= np.sqrt(gaspari_cohn(apart / taper.vertical))
                misfit[index] = root * innovations[chosen[index]]
                for member in range(members):
                    row[member] = root * source[member]
            if inflations.size:
                matrix, inflations[site] = adaptive_transform(local[:count], misfit[:count])
            else:
                matrix = transform(local[:count], misfit[:count])
            apply_transform(states, own, matrix, stretch)
