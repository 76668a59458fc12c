"""Norms of flat states, summed in float64.

The usual norm is ``sqrt(sum(factors * x**2))``. A geometric norm is instead the geometric mean of
``abs(x) * sqrt(factors / powers)``, weighted by ``powers``. For any other norm ``powers`` is empty.
"""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction


@reduction
def inner(left: Array, right: Array, factors: Array) -> float:
    """The weighted inner product."""
    total = 0.0
    for index in range(left.size):
        total += factors[index] * left[index] * right[index]
    return total


@kernel
def size(vector: Array, factors: Array, powers: Array) -> float:
    """The norm of one vector. A geometric norm leaves out zeros, of which one would make it 0."""
    if powers.size == 0:
        return np.sqrt(inner(vector, vector, factors))
    total = weight = 0.0
    for index in range(vector.size):
        if powers[index] > 0 and vector[index] != 0:
            scaled = abs(vector[index]) * np.sqrt(factors[index] / powers[index])
            total += powers[index] * np.log(scaled)
            weight += powers[index]
    return np.exp(total / weight) if weight else 0.0


@kernel
def sizes(vectors: Array, factors: Array, powers: Array) -> Array:
    """The size of each row."""
    result = np.empty(len(vectors))
    for row in range(len(vectors)):
        result[row] = size(vectors[row], factors, powers)
    return result
