"""The local ensemble transform Kalman filter, on the patches of a grid."""

import math

import numpy as np

from .arrays import Array
from .compiler import kernel
from .etkf import adaptive_transform, apply_transform, transform
from .neighbours import gaspari_cohn, squared_distances
from .patches import Patches, RaggedArray, Taper

# The series of arcsin(x) / x in powers of x squared, from the highest power down. It is exact to
# rounding for x below _SHORT.
_ARCSINE = tuple(math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in reversed(range(11)))
_SHORT = 0.2


@kernel
def _root_tapers(taper: Taper, squares: Array) -> None:
    """Turn squared straight distances into the square roots of their tapers, in place.

    A chord c on a sphere of radius R spans the arc ``2 R arcsin(c / 2 R)``. The root is wanted
    because the taper divides the error variance, and whitened values are divided by its root.
    """
    curvature, inverse = 1 / (2 * taper.radius), 1 / taper.half_width
    # The series vectorises, which arcsin does not. It also serves a plane, whose curvature is 0.
    if taper.reach * curvature < _SHORT:
        for index in range(squares.size):
            square, arc_over_chord = squares[index] * curvature**2, 0.0
            for coefficient in _ARCSINE:
                arc_over_chord = arc_over_chord * square + coefficient
            squares[index] = np.sqrt(squares[index]) * arc_over_chord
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
    """Analyse each site of a range of patches with the observations near it, in place.

    Parameters
    ----------
    states : The ensemble, as (member, column).
    columns : For each sorted point of ``patches``, the columns of ``states`` that lie there.
    anomalies, innovations : Of all observations, from `etkf.whiten`.
    stretch : The factor by which inflation multiplies the anomalies of ``states``.
    patches, first, near : ``near`` lists the candidate observations of each patch from ``first``.
    observed : The coordinates of the observations, as (observation, axis).
    heights : Those of the sites and those of the observations. NaN means no vertical taper.
    taper : How the weight of an observation falls with its distance.
    inflations : Unless it is empty, each site finds its own inflation and notes it here.
    """
    members = len(states)
    for number in range(near.starts.size - 1):
        candidates = near.entries[near.starts[number] : near.starts[number + 1]]
        axes = np.ascontiguousarray(observed[candidates].T)
        chosen = np.empty(candidates.size + 1, np.intp)
        squares = np.empty(candidates.size)
        local_anomalies = np.empty((candidates.size, members))
        local_innovations = np.empty(candidates.size)
        for site in range(patches.starts[first + number], patches.starts[first + number + 1]):
            site_columns = columns.entries[columns.starts[site] : columns.starts[site + 1]]
            squared_distances(axes, 0, patches.axes[:, site].copy(), patches.period, squares)
            # Move the observations within reach to the front. Each is written there, and kept only
            # if count then rises, which needs no branch. A NaN in apart passes the test.
            count = 0
            for index in range(candidates.size):
                square = squares[index]
                squares[count], chosen[count] = square, candidates[index]
                apart = (
                    abs(heights[0][site] - heights[1][candidates[index]])
                    if taper.vertical
                    else np.nan
                )
                count += (square < taper.reach**2) & (not apart >= 2 * taper.vertical)
            # A site without observations is only inflated.
            if count == 0:
                if stretch != 1:
                    apply_transform(states, site_columns, np.eye(members), stretch)
                continue
            _root_tapers(taper, squares[:count])
            for index in range(count):
                root, source, row = squares[index], anomalies[chosen[index]], local_anomalies[index]
                apart = abs(heights[0][site] - heights[1][chosen[index]])
                if taper.vertical and apart > 0:
                    root *= np.sqrt(gaspari_cohn(apart / taper.vertical))
                local_innovations[index] = root * innovations[chosen[index]]
                for member in range(members):
                    row[member] = root * source[member]
            if inflations.size:
                matrix, inflations[site] = adaptive_transform(
                    local_anomalies[:count], local_innovations[:count]
                )
            else:
                matrix = transform(local_anomalies[:count], local_innovations[:count])
            apply_transform(states, site_columns, matrix, stretch)
