"""Smooth, overlapping basis functions on any set of points.

The points are thinned to *nodes* about one spacing apart. Each node carries a Gaspari-Cohn function
of distance, which is zero beyond twice its half-width. Their values form a matrix B of (point,
node), with each row normalised. ``coefficients @ B.T`` is then a smooth field, and ``values @ B``
holds local sums.

Smoothing through the nodes costs time in proportion to the points, whatever the length scale: a
longer scale has fewer nodes, and each point still lies under about as many. B is never stored. The
kernels of `neighbours` work out its block for one patch at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .patches import Patches, RaggedArray, tree_of
from .threads import for_each, split

# A patch has up to this many points, unless that would make too many patches.
_PATCH = 256
# Thinning lists pairs of patches, so their number is held to about this, or twice this.
_MOST_PATCHES = 4096
# A sum over the patches is cut into this many shares. The number is fixed, so that the order of the
# additions, and with it the bits, does not depend on the number of threads.
_SHARES = 8
_FEW_POINTS = 2**12  # up to this many points, the work is not worth sharing
# Rows that share a pass over the basis share the cost of working it out. So a pass takes this many
# values, and on a large grid still this many rows, lest the passes multiply as the grid grows.
_VALUES_AT_ONCE, _FEWEST_ROWS = 2**25, 24


def values_at_once(points: int) -> int:
    """How many values to hand to a `RadialBasis` at a time, in rows of so many points."""
    return max(_VALUES_AT_ONCE, _FEWEST_ROWS * points)


def _thinned(points: Array, period: Array | None, spacing: float) -> tuple[Patches, Array]:
    """The points in patches, and the coordinates of the nodes.

    The nodes are points more than ``spacing`` apart, and every point is within that of a node.
    """
    from .neighbours import thin

    patches = Patches.of(points, period, max(_PATCH, len(points) // _MOST_PATCHES))
    centres = tree_of(patches.centres, patches.period)
    adjacent = patches.candidates(centres, spacing + patches.radii.max())
    return patches, np.ascontiguousarray(patches.axes[:, thin(patches, adjacent, spacing)].T)


@dataclass(frozen=True)
class RadialBasis:
    """The matrix B of (point, node), whose rows, raised to a power, each sum to one.

    With the power 1, a constant at the nodes gives that constant at the points. With the power 2,
    independent coefficients of variance one give a field of variance one.

    Attributes
    ----------
    patches : The points.
    near : For each patch, the nodes whose functions may reach it.
    nodes : Their coordinates, as (node, axis).
    profile : The half-width of the functions, and the power.
    """

    patches: Patches
    near: RaggedArray
    nodes: Array
    profile: tuple[float, int]

    @classmethod
    def of(
        cls, points: Array, period: Array | None, spacing: float, half_width: float, power: int = 1
    ) -> "RadialBasis":
        """The basis on these points, with nodes about ``spacing`` apart."""
        patches, nodes = _thinned(points, period, spacing)
        near = patches.candidates(tree_of(nodes, patches.period), 2 * half_width)
        return cls(patches, near, nodes, (float(half_width), power))

    def _shares(self, count: int) -> list[tuple[Any, ...]]:
        """The first five arguments of a kernel, for each of up to ``count`` ranges of patches."""
        is_large = self.patches.order.size > _FEW_POINTS
        parts = split(self.patches.radii.size, count if is_large else 1)
        common = self.patches, self.near, self.nodes, self.profile
        return [(*common, (part.start, part.stop)) for part in parts]

    def _summed(self, kernel: Callable[..., None], shape: tuple[int, ...], *inputs: Any) -> Array:
        """Run a kernel that sums over patches, with an array of ``shape`` for each share."""
        shares = self._shares(_SHARES)
        sums = np.zeros((len(shares), *shape))
        for_each(lambda number: kernel(*shares[number], *inputs, sums[number]), range(len(shares)))
        return sum(sums[1:], sums[0])

    def add_to(self, out: Array, coefficients: Array) -> Array:
        """Add ``coefficients @ B.T`` to ``out``, which is (row, point), and return that."""
        from .neighbours import to_points

        coefficients = np.ascontiguousarray(coefficients)
        # Shares write to different points, so more of them balance the load and change no bit.
        for_each(lambda share: to_points(*share, coefficients, out), self._shares(8 * _SHARES))
        return out

    def write_to(self, out: Array, coefficients: Array) -> Array:
        """Replace ``out``, which is (row, point), with ``coefficients @ B.T``, and return it."""
        # The threads share the clearing too, since the first touch of new memory is slow.
        parts = split(len(out), _SHARES if self.patches.order.size > _FEW_POINTS else 1)
        for_each(lambda rows: out[rows].fill(0), parts)
        return self.add_to(out, coefficients)

    def to_points(self, coefficients: Array, dtype: Any = np.float64) -> Array:
        """``coefficients @ B.T``: a field on the points for each row of values at the nodes."""
        return self.add_to(
            np.zeros((len(coefficients), self.patches.order.size), dtype), coefficients
        )

    def to_nodes(self, values: Array, weights: Array) -> Array:
        """``(values * weights) @ B``: each row's weighted sum under each basis function."""
        from .neighbours import to_nodes

        # numba would compile the kernel again for strided or read-only arrays.
        values, weights = (
            np.require(array, requirements=["C", "W"]) for array in (values, weights)
        )
        return self._summed(to_nodes, (len(values), len(self.nodes)), values, weights)

    def overlaps(self, weights: Array) -> Any:
        """``(B.T * weights) @ B`` as a sparse matrix of (node, node)."""
        from scipy import sparse

        from .neighbours import overlaps

        # Two functions can overlap only if their nodes are near the same patch.
        starts, entries = self.near
        touched = sparse.csr_array((np.ones(entries.size, bool), entries, starts))
        lower = sparse.tril(touched.T @ touched, format="csr").sorted_indices()
        pattern = RaggedArray(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))
        lower.data = self._summed(overlaps, (lower.nnz,), weights, pattern)
        lower.eliminate_zeros()
        return (lower + sparse.tril(lower, -1).T).tocsc()
