"""The grid points round any place, and their weights in a linear interpolation."""

import itertools
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array
from .._kernels.patches import tree_of

_ROUNDING = 1e-6  # of an axis's range; a place that far beyond the edge is on it
_WIDEST = 2.0  # a triangle this much wider than those beside it bridges a hole or a bay


class Corners(NamedTuple):
    """(place, corner). The weights of a place outside the grid are all zero."""

    points: Array
    weights: Array

    def times(self, other: "Corners", size: int) -> "Corners":
        """On the product of two axes, of which the other has this size."""
        index = self.points[:, :, None] * size + other.points[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        return Corners(index.reshape(len(index), -1), weights.reshape(len(index), -1))


def on_axis(axis: Array, places: Array, period: float = 0.0) -> Corners:
    """Between the two neighbours on an axis, which wraps round if it has no wide gap."""
    known, index = np.unique(axis % period if period else axis, return_index=True)
    if period:
        gaps = np.diff(known, append=known[0] + period)
        first = (gaps.argmax() + 1) % known.size
        known, index = np.roll(known, -first), np.roll(index, -first)
        known = known[0] + (known - known[0]) % period
        slack = _ROUNDING * period
        places = known[0] - slack + (places - known[0] + slack) % period
        if known.size > 1 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
            known, index = np.append(known, known[0] + period), np.append(index, index[0])
    slack = _ROUNDING * (np.ptp(known) or abs(known[0]))
    inside = (places >= known[0] - slack) & (places <= known[-1] + slack)
    position = np.interp(np.where(inside, places, known[0]), known, np.arange(known.size))
    lower = position.astype(int)
    share = position - lower
    both = np.stack([lower, np.minimum(lower + 1, known.size - 1)], axis=1)
    return Corners(index[both], np.stack([1 - share, share], axis=1) * inside[:, None])


def on_meridians(latitudes: Array, longitudes: Array, north: Array, east: Array) -> Corners:
    """Bilinear on a regular grid. Beyond its last row, the row across the pole takes over."""
    rows, low, high = np.arange(latitudes.size), latitudes.argmin(), latitudes.argmax()
    step = np.abs(np.diff(np.sort(latitudes))).max(initial=0)
    capped = [end for end in (low, high) if 0 < 90 - abs(latitudes[end]) <= 1.01 * step]
    mirrored = np.sign(latitudes[capped]) * 180 - latitudes[capped]
    along = on_axis(np.concatenate([latitudes, mirrored]), north)
    rows, parts = np.concatenate([rows, capped]).astype(int), []
    for index, weights in zip(along.points.T, along.weights.T, strict=True):
        around = on_axis(longitudes, east + 180 * (index >= latitudes.size), 360)
        parts.append(Corners(rows[index][:, None], weights[:, None]).times(around, longitudes.size))
    index, weights = (np.concatenate(own, axis=1) for own in zip(*parts, strict=True))
    return Corners(index, weights * (weights.sum(axis=1, keepdims=True) > 1 - 1e-9))


def _in_triangles(points: Array, flat: Array, places: Array, flat_places: Array) -> Corners:
    """In the Delaunay triangles of ``flat``, which is a conformal map of ``points``."""
    from scipy.spatial import Delaunay

    mesh = Delaunay(flat - flat.mean(axis=0))
    found = mesh.find_simplex(flat_places - flat.mean(axis=0), tol=1e-9)
    triangles = points[mesh.simplices]
    widths = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2).max(axis=1)
    narrowest = np.full(len(points), np.inf)
    np.minimum.at(narrowest, mesh.simplices, widths[:, None])
    index = mesh.simplices[found]
    around = tree_of(points, np.zeros(1)).query(points[index], k=min(7, len(points)))[0][..., -1]
    inside = (found >= 0) & (
        widths[found] <= _WIDEST * np.maximum(narrowest[index], around).max(axis=1)
    )
    # The weights that bring the triangle nearest to the place: on a plane, barycentric.
    sides = points[index[:, 1:]] - points[index[:, :1]]
    shares = np.einsum("pas,pa->ps", np.linalg.pinv(sides), places - points[index[:, 0]])
    weights = np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1)
    return Corners(index, weights * inside[:, None])


def on_plane(points: Array, places: Array, period: Array | None) -> Corners:
    """On any grid of a plane. Where it wraps round, copies continue it."""
    shifts = [
        (0, -own, own) if own else (0,) for own in (np.zeros(2) if period is None else period)
    ]
    copies = np.concatenate([points + shift for shift in itertools.product(*shifts)])
    margin = np.ptp(points, axis=0) * min(1, 8 / np.sqrt(len(points)))
    near = ((copies >= points.min(axis=0) - margin) & (copies <= points.max(axis=0) + margin)).all(
        1
    )
    found = _in_triangles(copies[near], copies[near], places, places)
    return Corners(np.flatnonzero(near)[found.points] % len(points), found.weights)


def on_sphere(points: Array, places: Array) -> Corners:
    """On any grid of the sphere: each half in a stereographic projection of its own."""
    from scipy.linalg import null_space

    radius = np.linalg.norm(points, axis=1).max()
    centre = points.mean(axis=0) + np.array([0, 0, 1e-3 * radius])
    pole = centre / np.linalg.norm(centre)
    across = null_space(pole[None])
    found = Corners(np.zeros((len(places), 3), int), np.zeros((len(places), 3)))
    for axis, own in ((pole, places @ pole >= 0), (-pole, places @ pole < 0)):
        # Ocean models leave the positions of land blank, which puts them at the centre.
        used = np.flatnonzero((points @ axis > -0.7 * radius) & points.any(axis=1))
        if own.any() and used.size >= 3:
            flat, flat_places = (
                some @ across / (radius + some @ axis)[:, None]
                for some in (points[used], places[own])
            )
            index, weights = _in_triangles(points[used], flat, places[own], flat_places)
            found.points[own], found.weights[own] = used[index], weights
    return found
