"""Smooth bumps round thinned points. Their values are worked out when needed, and never stored.

Working through such nodes keeps the cost linear in the points, whatever the length scale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .patches import Patches, RaggedArray, tree_of
from .threads import for_each, run_parallel, split

_PATCH = 256  # points
_MOST_PATCHES = 4096  # or about twice that; thinning meets pairs of them
_SHARES = 8  # of a sum; fixed, so that its bits do not depend on the threads


def _thinned(points: Array, period: Array | None, spacing: float) -> tuple[Patches, Array]:
    """The points in patches, and some of them: more than ``spacing`` apart, and leaving no gaps."""
    from .neighbours import thin

    def with_adjacent() -> tuple[Patches, RaggedArray]:
        patches = Patches.of(points, period, max(_PATCH, len(points) // _MOST_PATCHES))
        centres = tree_of(patches.centres, patches.period)
        return patches, patches.candidates(centres, spacing + patches.radii.max())

    def by_position() -> Array:  # so that the order of the points does not matter
        return np.lexsort(np.round(points.T / spacing, 6))

    jobs: list[Callable[[], Any]] = [with_adjacent, by_position]
    (patches, adjacent), order = run_parallel(lambda job: job(), jobs)
    place = np.empty_like(patches.order)
    place[patches.order] = np.arange(place.size)
    queue = place[order]
    patch_of = np.repeat(np.arange(patches.radii.size), np.diff(patches.starts))
    chosen = thin(patches, adjacent, queue, patch_of, spacing)
    return patches, np.ascontiguousarray(patches.axes[:, queue[chosen[queue]]].T)


@dataclass(frozen=True)
class RadialBasis:
    """A (point, node) matrix whose rows, raised to a power, each sum to one."""

    patches: Patches
    near: RaggedArray
    nodes: Array
    shape: tuple[float, int]  # the half-width and the power

    @classmethod
    def of(
        cls, points: Array, period: Array | None, spacing: float, half_width: float, power: int = 1
    ) -> "RadialBasis":
        """Bumps on these points, about ``spacing`` apart."""
        patches, nodes = _thinned(points, period, spacing)
        near = patches.candidates(tree_of(nodes, patches.period), 2 * half_width)
        return cls(patches, near, nodes, (float(half_width), power))

    def _shares(self, count: int) -> list[tuple[Any, ...]]:
        """The first arguments of a kernel, for each of some ranges of patches."""
        parts = split(self.patches.radii.size, count if self.patches.order.size > 2**12 else 1)
        common = self.patches, self.near, self.nodes, self.shape
        return [(*common, (part.start, part.stop)) for part in parts]

    def _summed(self, kernel: Callable[..., None], shape: tuple[int, ...], *given: Any) -> Array:
        shares = self._shares(_SHARES)
        sums = np.zeros((len(shares), *shape))
        for_each(lambda number: kernel(*shares[number], *given, sums[number]), range(len(shares)))
        return sum(sums[1:], sums[0])

    def add_to(self, out: Array, heights: Array) -> Array:
        """Add to each row of ``out`` the field on the points for a row of heights at the nodes."""
        from .neighbours import to_points

        heights = np.ascontiguousarray(heights)
        for_each(lambda share: to_points(*share, heights, out), self._shares(8 * _SHARES))
        return out

    def to_points(self, heights: Array, dtype: Any = np.float64) -> Array:
        """The field on the points for each row of heights at the nodes."""
        return self.add_to(np.zeros((len(heights), self.patches.order.size), dtype), heights)

    def to_nodes(self, values: Array, weights: Array) -> Array:
        """For each row of values on the points, its weighted sum under each bump."""
        from .neighbours import to_nodes

        values, weights = (
            np.require(array, requirements=["C", "W"]) for array in (values, weights)
        )
        return self._summed(to_nodes, (len(values), len(self.nodes)), values, weights)

    def overlaps(self, weights: Array) -> Any:
        """The sparse (node, node) matrix of the weighted products of the bumps."""
        from scipy import sparse

        from .neighbours import overlaps

        starts, entries = self.near
        touched = sparse.csr_array((np.ones(entries.size, bool), entries, starts))
        lower = sparse.tril(touched.T @ touched, format="csr").sorted_indices()
        pattern = RaggedArray(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))
        lower.data = self._summed(overlaps, (lower.nnz,), weights, pattern)
        lower.eliminate_zeros()
        return (lower + sparse.tril(lower, -1).T).tocsc()
