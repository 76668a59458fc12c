"""The grid points around any position, and their weights in a linear interpolation.

Throughout, ``targets`` are the positions to interpolate to, such as those of observations.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array
from .._kernels.patches import tree_of

# A position that is beyond the edge by this fraction of an axis's range counts as on the edge.
_ROUNDING = 1e-6
# A triangle that is this many times wider than the local spacing bridges a hole or a bay.
_WIDEST = 2.0


class Corners(NamedTuple):
    """The indices of the grid points around some positions, and the weight of each.

    Both arrays have the shape (position, corner). A position outside the grid has only zero
    weights.
    """

    points: Array
    weights: Array

    def times(self, other: "Corners", size: int) -> "Corners":
        """The corners on the grid that this axis spans with an ``other``, inner one of ``size``."""
        index = self.points[:, :, None] * size + other.points[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        return Corners(index.reshape(len(index), -1), weights.reshape(len(index), -1))


def on_axis(axis: Array, targets: Array, period: float = 0.0) -> Corners:
    """The two neighbours of each position on an axis, whose labels may come in any order.

    With a ``period``, the last label is joined to the first unless a wide gap lies between them.
    """
    labels, index = np.unique(axis % period if period else axis, return_index=True)
    if period:
        # The labels are unwrapped to start after the widest gap, and the positions with them.
        gaps = np.diff(labels, append=labels[0] + period)
        first = (gaps.argmax() + 1) % labels.size
        labels, index = np.roll(labels, -first), np.roll(index, -first)
        labels = labels[0] + (labels - labels[0]) % period
        slack = _ROUNDING * period
        targets = labels[0] - slack + (targets - labels[0] + slack) % period
        # If no gap stands out, the axis goes all the way round, and its first label ends it too.
        if labels.size > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
            labels, index = np.append(labels, labels[0] + period), np.append(index, index[0])
    slack = _ROUNDING * (np.ptp(labels) or abs(labels[0]))
    inside = (targets >= labels[0] - slack) & (targets <= labels[-1] + slack)
    fractional_index = np.interp(
        np.where(inside, targets, labels[0]), labels, np.arange(labels.size)
    )
    lower = fractional_index.astype(int)
    share = fractional_index - lower
    neighbours = np.stack([lower, np.minimum(lower + 1, labels.size - 1)], axis=1)
    return Corners(index[neighbours], np.stack([1 - share, share], axis=1) * inside[:, None])


def on_meridians(latitudes: Array, longitudes: Array, north: Array, east: Array) -> Corners:
    """The bilinear corners of the positions (``north``, ``east``) on a regular grid.

    Between the last row and the pole, a position is interpolated between that row and the same row
    on the far side of the pole.
    """
    rows, low, high = np.arange(latitudes.size), latitudes.argmin(), latitudes.argmax()
    step = np.abs(np.diff(np.sort(latitudes))).max(initial=0)
    # An end row within one step of a pole is mirrored across it: 88 degrees gives a row at 92.
    capped = [end for end in (low, high) if 0 < 90 - abs(latitudes[end]) <= 1.01 * step]
    mirrored = np.sign(latitudes[capped]) * 180 - latitudes[capped]
    along = on_axis(np.concatenate([latitudes, mirrored]), north)
    rows, parts = np.concatenate([rows, capped]).astype(int), []
    for index, weights in zip(along.points.T, along.weights.T, strict=True):
        # A mirrored row is read on the opposite meridian.
        around = on_axis(longitudes, east + 180 * (index >= latitudes.size), 360)
        parts.append(Corners(rows[index][:, None], weights[:, None]).times(around, longitudes.size))
    index, weights = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    # Weights that do not sum to 1 show that a position is outside the grid on one of its rows.
    return Corners(index, weights * (weights.sum(axis=1, keepdims=True) > 1 - 1e-9))


def _in_triangles(points: Array, flat: Array, targets: Array, flat_targets: Array) -> Corners:
    """The corners of the Delaunay triangle that each of the ``targets`` lies in.

    The triangles are found among ``flat`` and ``flat_targets``, which are a conformal map of
    ``points`` and ``targets`` onto a plane. Widths and weights are measured in the original space.
    """
    from scipy.spatial import Delaunay

    mesh = Delaunay(flat - flat.mean(axis=0))
    triangle = mesh.find_simplex(flat_targets - flat.mean(axis=0), tol=1e-9)
    triangles = points[mesh.simplices]
    widths = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    narrowest = np.full(len(points), np.inf)
    np.minimum.at(narrowest, mesh.simplices, widths[:, None])
    index = mesh.simplices[triangle]
    # The triangles fill the convex hull, holes and bays included. Those that bridge one are told by
    # their width, compared at each corner with the narrowest triangle there and with the distance
    # to the sixth neighbour (the nearest of the seven is the corner itself).
    spacing = tree_of(points, np.zeros(1)).query(points[index], k=min(7, len(points)))[0][..., -1]
    inside = (triangle >= 0) & (
        widths[triangle] <= _WIDEST * np.maximum(narrowest[index], spacing).max(axis=1)
    )
    # Least squares gives the barycentric weights of the target's projection onto its triangle.
    sides = points[index[:, 1:]] - points[index[:, :1]]
    shares = np.einsum("pas,pa->ps", np.linalg.pinv(sides), targets - points[index[:, 0]])
    weights = np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1)
    # A target on a point of the grid's rim is inside, even if its triangle is a sliver of the hull.
    apart = np.linalg.norm(points[index] - targets[:, None], axis=2)
    is_on_point = (triangle >= 0) & ~inside & (apart.min(axis=1) <= 1e-9 * spacing.min(axis=1))
    weights[is_on_point] = np.eye(3)[apart[is_on_point].argmin(axis=1)]
    return Corners(index, weights * (inside | is_on_point)[:, None])


def on_plane(points: Array, targets: Array, period: Array | None) -> Corners:
    """The corners on any grid of a plane. Where it wraps round, shifted copies continue it."""
    shifts = [
        (0, -length, length) if length else (0,)
        for length in (np.zeros(2) if period is None else period)
    ]
    copies = np.concatenate([points + shift for shift in itertools.product(*shifts)])
    # Only the copies within about eight spacings of the grid are triangulated, to save time.
    margin = np.ptp(points, axis=0) * min(1, 8 / np.sqrt(len(points)))
    near = ((copies >= points.min(axis=0) - margin) & (copies <= points.max(axis=0) + margin)).all(
        1
    )
    corners = _in_triangles(copies[near], copies[near], targets, targets)
    return Corners(np.flatnonzero(near)[corners.points] % len(points), corners.weights)


def on_sphere(points: Array, targets: Array) -> Corners:
    """The corners on any grid of the sphere, with all positions in Cartesian coordinates.

    No one map shows the entire sphere, so each hemisphere has its own stereographic projection.
    """
    from scipy.linalg import null_space

    radius = np.linalg.norm(points, axis=1).max()
    # One hemisphere is centred on the grid. The offset gives a direction to a global grid, whose
    # mean is the centre of the sphere.
    centre = points.mean(axis=0) + np.array([0, 0, 1e-3 * radius])
    pole = centre / np.linalg.norm(centre)
    across = null_space(pole[None])
    corners = Corners(np.zeros((len(targets), 3), int), np.zeros((len(targets), 3)))
    for axis, in_hemisphere in ((pole, targets @ pole >= 0), (-pole, targets @ pole < 0)):
        # The points reach some 45 degrees beyond the hemisphere, so that its rim has triangles.
        # Ocean models leave the positions of land blank, which puts them at the origin.
        used = np.flatnonzero((points @ axis > -0.7 * radius) & points.any(axis=1))
        if in_hemisphere.any() and used.size >= 3:
            flat, flat_places = (
                vectors @ across / (radius + vectors @ axis)[:, None]
                for vectors in (points[used], targets[in_hemisphere])
            )
            index, weights = _in_triangles(points[used], flat, targets[in_hemisphere], flat_places)
            corners.points[in_hemisphere], corners.weights[in_hemisphere] = used[index], weights
    return corners
