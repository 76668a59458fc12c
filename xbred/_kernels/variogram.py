"""The sum of the variogram score, over pairs that are never stored."""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction
from .neighbours import squared_distances
from .patches import Patches, RaggedArray


@reduction
def _mean_power(first: Array, second: Array, order: float) -> float:
    total = 0.0
    if order == 0.5:  # the usual order, whose root vectorises
        for index in range(first.size):
            total += np.sqrt(abs(first[index] - second[index]))
    else:
        for index in range(first.size):
            total += abs(first[index] - second[index]) ** order
    return total / first.size


@kernel
def _mean_power_of_present(first: Array, second: Array, order: float) -> float:
    total, count = 0.0, 0
    for index in range(first.size):
        difference = first[index] - second[index]
        if not np.isnan(difference):
            total, count = total + abs(difference) ** order, count + 1
    return total / count if count else np.nan


@kernel
def pair_sums(
    patches: Patches,
    first: int,
    near: RaggedArray,
    reach: float,
    order: float,
    members: Array,
    truth: Array,
    weights: Array,
    sums: Array,
) -> None:
    """Add, for each case, the pairs of the patches from ``first`` on that ``near`` lists.

    ``members`` is (case, point, member), with the points as ``patches`` has them.
    """
    for number in range(near.starts.size - 1):
        start, stop = patches.starts[first + number], patches.starts[first + number + 1]
        squares = np.empty(stop - start)
        for other in near.entries[near.starts[number] : near.starts[number + 1]]:
            squared_distances(
                patches.axes, start, patches.axes[:, other].copy(), patches.period, squares
            )
            for point in range(max(start, other + 1), stop):
                if squares[point - start] > reach * reach:
                    continue
                for case in range(sums.size):
                    found = abs(truth[case, point] - truth[case, other]) ** order
                    ours, theirs = members[case, point], members[case, other]
                    expected = _mean_power(ours, theirs, order)
                    if np.isnan(expected):
                        expected = _mean_power_of_present(ours, theirs, order)
                    if not np.isnan(expected):
                        weight = 2 * weights[case, point] * weights[case, other]
                        sums[case] += weight * (found - expected) ** 2
