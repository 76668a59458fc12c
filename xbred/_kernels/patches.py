"""Points in small compact patches, so that neighbours are found once a patch and never stored.

A list of every point's neighbours would not fit in memory on a large grid. So the points are sorted
into *patches*, the leaves of a k-d tree, each with a ball that holds it. One query of a tree finds
the *candidates* that may be near any point of a patch, and a kernel then measures the distances
from these to each point.

Points have three Cartesian coordinates, and distances are straight: on a sphere they are chords.
Nothing here knows of rows and columns, so all grids cost the same. The classes are named tuples of
arrays, because kernels can take those as arguments.
"""

from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array


def in_space(points: Array) -> Array:
    """Pad points, or periods, of up to three axes with zeros, so that they have three."""
    padding = np.zeros((*points.shape[:-1], 3 - points.shape[-1]))
    return np.concatenate([points, padding], axis=-1) if padding.size else points


def tree_of(points: Array, period: Array, leaf: int = 16) -> Any:
    """SciPy's k-d tree, built the quick way. ``period`` is 0 for an axis that does not wrap."""
    from scipy.spatial import cKDTree

    box = period if period.any() else None
    return cKDTree(points, leaf, compact_nodes=False, balanced_tree=False, boxsize=box)


class RaggedArray(NamedTuple):
    """Lists of unequal length, end to end: list i is ``entries[starts[i] : starts[i + 1]]``."""

    starts: Array
    entries: Array


class Taper(NamedTuple):
    """How the weight of an observation falls with its distance.

    Attributes
    ----------
    half_width : Of the Gaspari-Cohn function, along the surface.
    reach : The straight distance at which the weight is 0.
    radius : Of the surface; infinite if it is flat.
    vertical : The half-width in height, or 0 if height does not count.
    """

    half_width: float
    reach: float
    radius: float
    vertical: float


class Patches(NamedTuple):
    """Points, sorted so that those of each patch lie together.

    Attributes
    ----------
    starts : Where each patch begins among the sorted points, and where the last one ends.
    order : For each sorted point, its index among the points as they were given.
    axes : The coordinates of the sorted points, as (axis, point).
    period : For each axis, the length after which it wraps, or 0 if it does not.
    centres, radii : Of a ball round each patch.
    """

    starts: Array
    order: Array
    axes: Array
    period: Array
    centres: Array
    radii: Array

    @classmethod
    def of(cls, points: Array, period: Array | None, size: int) -> "Patches":
        """Patches of up to ``size`` points, or more where points coincide."""
        points, period = in_space(points), in_space(np.zeros(3) if period is None else period)
        points = np.ascontiguousarray(points)  # or each `take` below would copy them all
        tree = tree_of(points, np.zeros(3), size)
        # Walk the tree from left to right. A leaf, which has no split_dim, is a run of
        # tree.indices.
        pending, firsts = [tree.tree], []
        while pending:
            if (node := pending.pop()).split_dim < 0:
                firsts.append(node.start_idx)
            else:
                pending += node.greater, node.lesser
        starts, order = np.array([*firsts, len(points)]), tree.indices
        axes = np.empty((3, len(points)), points.dtype)
        for first, stop in pairwise(starts.tolist()):
            # In their given order, the values at a patch's points lie closest together in memory.
            order[first:stop].sort()
            axes[:, first:stop] = points.take(order[first:stop], axis=0).T
        # The ball of a patch is the one through the corners of its bounding box.
        low, high = (end.reduceat(axes, firsts, axis=1).T for end in (np.minimum, np.maximum))
        radii = np.linalg.norm(high - low, axis=1) / 2
        return cls(starts, order, axes, period, (low + high) / 2, radii)

    def candidates(self, tree: Any, reach: float, patches: slice = slice(None)) -> RaggedArray:
        """For each of these patches, the points of ``tree`` that may be within ``reach`` of it.

        Each list ascends. It may hold points that are too far, but it misses none.
        """
        # The margin keeps rounding from losing a point at exactly that distance.
        radii = (self.radii[patches] + reach) * (1 + 1e-9)
        lists = tree.query_ball_point(self.centres[patches], radii, return_sorted=True)
        starts = np.cumsum([0, *map(len, lists)])
        return RaggedArray(starts, np.fromiter(chain.from_iterable(lists), np.int32, starts[-1]))
