"""The sum of the variogram score, over pairs that are never stored."""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction
from .neighbours import squared_distances
from .patches import Patches, RaggedArray


@reduction
def _mean_power(first: Array, second: Array, order: float) -> float:
    """``mean(abs(first - second) ** order)`` over the members at two points."""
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
    """`_mean_power` over the members that have both values, or NaN if none has."""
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
    """Add to ``sums``, for each case, the score of the pairs of points within ``reach``.

    ``near`` lists the candidate points of each patch from ``first`` on, and only those patches are
    done. ``members`` is (case, point, member), with the points sorted as in ``patches``.
    """
    for number in range(near.starts.size - 1):
        start, stop = patches.starts[first + number], patches.starts[first + number + 1]
        squares = np.empty(stop - start)
        for other in near.entries[near.starts[number] : near.starts[number + 1]]:
            squared_distances(
                patches.axes, start, patches.axes[:, other].copy(), patches.period, squares
            )
            # A pair is taken only from its later point, and so gets twice the weight below.
            for point in range(max(start, other + 1), stop):
                if squares[point - start] > reach * reach:
                    continue
                for case in range(sums.size):
                    observed = abs(truth[case, point] - truth[case, other]) ** order
                    at_point, at_other = members[case, point], members[case, other]
                    expected = _mean_power(at_point, at_other, order)
                    if np.isnan(expected):
                        expected = _mean_power_of_present(at_point, at_other, order)
                    if not np.isnan(expected):
                        weight = 2 * weights[case, point] * weights[case, other]
                        sums[case] += weight * (observed - expected) ** 2
