"""What a perfect ensemble of pairs scores.

Its members are a control plus and minus each of n perturbations, and the truth departs from the
control like one more of those. The truth is then not like a member: it has no mirror image among
them. Its distance from the control is equally likely to have any of n + 1 places among the n
distances of the pairs. The nearest place is the middle rank, and each other place is split between
two ranks, one on each side.

This is exact while the pairs stay mirror images. Nonlinear growth parts them, and the values then
move towards those of 2n independent members.
"""

import math

import numpy as np

from .._kernels.arrays import Array

# The mean of the pairs is the control, so the squared spread (with ddof=0) and the squared error
# both have the variance of a perturbation as their mean.
PERFECT_RATIO = 1.0


def perfect_ranks(pairs: int) -> Array:
    """The relative frequency of each of the truth's ranks."""
    frequencies = np.full(2 * pairs + 1, 0.5 / (pairs + 1))
    frequencies[pairs] *= 2
    return frequencies


def perfect_outliers(pairs: int) -> float:
    """The share of truths outside the ensemble."""
    return 1 / (pairs + 1)


def describe_perfect(pairs: int) -> str:
    """Two sentences for a report, on perfect ensembles with and without pairs."""
    members = 2 * pairs
    return (
        f"A perfect ensemble of {pairs} pairs has a spread over error of {PERFECT_RATIO:g} and "
        f"{perfect_outliers(pairs):.3g} outliers, and its middle rank is twice as frequent as each "
        f"other. As nonlinear growth parts the pairs, it moves towards {members} independent "
        f"members, which have {math.sqrt((members - 1) / (members + 1)):.3g}, "
        f"{2 / (members + 1):.3g} and flat ranks."
    )
