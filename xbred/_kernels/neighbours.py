"""Sparse weights between nearby points, found with a k-d tree."""

from typing import Any

import numpy as np

from .arrays import Array


def gaspari_cohn(ratio: Array) -> Array:
    """The taper of Gaspari and Cohn (1999, eq. 4.10) at distance over half-width."""
    near, far = np.minimum(ratio, 1), np.clip(ratio, 1, 2)
    inside = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    outside = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(ratio <= 1, inside, outside)


def _tree(points: Array, period: Array | None) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, boxsize=period)


def distances(rows: Array, columns: Array, reach: float, period: Array | None) -> Any:
    """A sparse matrix of the distances up to ``reach``; zero distances are stored too."""
    from scipy import sparse

    targets, blocks = _tree(columns, period), []
    for first in range(0, len(rows), 2**14):  # the list of pairs is larger than the matrix
        block = rows[first : first + 2**14]
        pairs = _tree(block, period).sparse_distance_matrix(targets, reach, output_type="ndarray")
        index = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        blocks.append(sparse.csr_array((pairs["v"], index), shape=(len(block), len(columns))))
    return sparse.vstack(blocks, format="csr")


def count_pairs(rows: Array, columns: Array, reach: float, period: Array | None) -> int:
    """About how many entries `distances` would have."""
    sample = rows[:: max(1, len(rows) // 200)]
    counts = _tree(columns, period).query_ball_point(sample, reach, return_length=True)
    return int(counts.mean() * len(rows))


def thin(points: Array, spacing: float, period: Array | None) -> Array:
    """Some of the points, more than ``spacing`` apart, with every other within that of one.

    The choice does not depend on the order of the points.
    """
    points = points[np.lexsort(np.round(points / spacing, 6).T)]
    tree, free, chosen = _tree(points, period), np.ones(len(points), bool), []
    for index in range(len(points)):
        if free[index]:
            chosen.append(index)
            free[tree.query_ball_point(points[index], spacing)] = False
    return points[chosen]


def bumps(points: Array, spacing: float, half_width: float, period: Array | None) -> Any:
    """A sparse (point, node) matrix of smooth bumps around thinned points.

    Working through nodes keeps the cost linear in the points, whatever the length scale.
    """
    matrix = distances(points, thin(points, spacing, period), 2 * half_width, period)
    matrix.data = gaspari_cohn(matrix.data / half_width)
    return matrix


def normalise_rows(matrix: Any, power: int = 1) -> Any:
    """Scale each row so that its entries, raised to ``power``, sum to one."""
    totals = matrix.power(power).sum(axis=1) ** (1 / power)
    matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
    return matrix
