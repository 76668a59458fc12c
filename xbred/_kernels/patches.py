"""Points in small compact patches, so that neighbours are found once a patch and never stored.

Nothing here knows of rows and columns, so all grids cost the same.
"""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array


def in_space(points: Array) -> Array:
    """Points, or periods, of up to three axes with zeros for the missing ones."""
    padding = np.zeros((*points.shape[:-1], 3 - points.shape[-1]))
    return np.concatenate([points, padding], axis=-1) if padding.size else points


def tree_of(points: Array, period: Array, leaf: int = 16) -> Any:
    """SciPy's k-d tree, built the quick way. ``period`` is 0 for an axis that does not wrap."""
    from scipy.spatial import cKDTree

    box = period if period.any() else None
    return cKDTree(points, leaf, compact_nodes=False, balanced_tree=False, boxsize=box)


class RaggedArray(NamedTuple):
    """One list of numbers for each patch, end to end."""

    starts: Array
    entries: Array


class Taper(NamedTuple):
    """How far an observation is felt: along the surface, and in a straight line."""

    half_width: float
    reach: float
    radius: float  # of the surface; infinite if it is flat
    vertical: float  # the half-width in height, or 0 for none


class Patches(NamedTuple):
    """Points, patch after patch.

    Attributes
    ----------
    starts : Where each patch begins, and the last one ends.
    order : The points' own numbers.
    axes : (axis, point).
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
        tree = tree_of(points, np.zeros(3), size)
        pending, firsts = [tree.tree], []
        while pending:
            if (node := pending.pop()).split_dim < 0:
                firsts.append(node.start_idx)
            else:
                pending += node.greater, node.lesser
        axes = np.ascontiguousarray(points.take(tree.indices, axis=0).T)
        low, high = (end.reduceat(axes, firsts, axis=1).T for end in (np.minimum, np.maximum))
        radii = np.linalg.norm(high - low, axis=1) / 2
        starts = np.array([*firsts, len(points)])
        return cls(starts, tree.indices, axes, period, (low + high) / 2, radii)

    def candidates(self, tree: Any, reach: float, some: slice = slice(None)) -> RaggedArray:
        """For ``some`` patches, the points of a tree that may lie within ``reach`` of theirs."""
        radii = (self.radii[some] + reach) * (1 + 1e-9)
        found = tree.query_ball_point(self.centres[some], radii, return_sorted=True)
        starts = np.cumsum([0, *map(len, found)])
        return RaggedArray(starts, np.fromiter(chain.from_iterable(found), np.int32, starts[-1]))
