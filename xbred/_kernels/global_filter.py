"""The two large products of a global analysis, shared among threads where that pays.

The cuts depend on the sizes alone, so the bits do not depend on the number of threads.
"""

from functools import lru_cache

import numpy as np

from . import etkf
from .arrays import Array
from .threads import for_each, split

# The fewest multiplications in a part. Handing less to a thread takes as long as it saves.
_WORTH_A_THREAD = 10**7
_MOST_PARTS = 16  # Each part of the Gram matrix is held until all are summed.


@lru_cache
def _parts(count: int, members: int, multiple: int = 1) -> list[slice]:
    """Cut ``count`` observations or columns, each of which takes ``members**2`` multiplications."""
    return split(count, min(_MOST_PARTS, count * members**2 // _WORTH_A_THREAD), multiple)


def transform(anomalies: Array, innovations: Array) -> Array:
    """`etkf.transform` for many observations.

    NumPy sees that S'S is symmetric and computes only half of it, which numba's product does not.
    """
    count, members = anomalies.shape
    parts = _parts(count, members)
    grams = np.empty((len(parts), members, members))

    def multiply(number: int) -> None:
        block = anomalies[parts[number]]
        with np.errstate(over="ignore", invalid="ignore"):  # The kernel then decomposes S itself.
            np.dot(block.T, block, out=grams[number])

    for_each(multiply, range(len(parts)))
    gram = grams[0] if len(parts) == 1 else grams.sum(axis=0)
    return etkf.transform_from_gram(anomalies, innovations, gram)


def apply_transform(states: Array, columns: Array, matrix: Array, stretch: float) -> None:
    """`etkf.apply_transform` for many columns."""
    for_each(
        lambda part: etkf.apply_transform(states, columns[part], matrix, stretch),
        _parts(columns.size, len(states), etkf.COLUMNS_AT_ONCE),
    )
