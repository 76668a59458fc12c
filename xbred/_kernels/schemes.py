"""The compiled rescaling schemes.

Each rewrites the (member, value) array ``vectors`` in place, and returns a code of `status`.
``factors`` and ``powers`` describe the norm, as in `sizes`.
"""

import numpy as np

from .arrays import Array
from .compiler import kernel
from .sizes import inner, size, sizes
from .status import DEPENDENT, DONE, ZERO_VECTOR

# Gram-Schmidt takes a vector for dependent if no more than eps ** this of its length is left.
# Only a third of the digits of that remainder are then more than rounding.
DEPENDENCE_POWER = 2 / 3
# A Gram matrix holds squares, so the same test on its eigenvalues takes twice that power. They
# are computed in float64, where one below this share of the largest is close to rounding itself.
LEAST_EIGENVALUE = 1e-13


@kernel
def _multiply(vector: Array, factor: float) -> None:
    for index in range(vector.size):
        vector[index] *= factor


@kernel
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for index in range(target.size):
        target[index] += factor * source[index]


@kernel
def each(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Bring every vector to the size ``delta``."""
    # Rows are indexed throughout: iterating hides from numba that they are contiguous.
    for row in range(len(vectors)):
        vector = vectors[row]
        length = size(vector, factors, powers)
        if length == 0:
            return ZERO_VECTOR
        _multiply(vector, delta / length)
    return DONE


@kernel
def _part_sizes(vector: Array, parts: Array, count: int, factors: Array, powers: Array) -> Array:
    """Return the `size` of each of the ``count`` parts of a vector, in one pass over it."""
    totals = np.zeros(count)
    if powers.size == 0:
        for index in range(vector.size):
            totals[parts[index]] += factors[index] * vector[index] * vector[index]
        return np.sqrt(totals)
    weights = np.zeros(count)
    for index in range(vector.size):
        if powers[index] > 0 and vector[index] != 0:
            scaled = abs(vector[index]) * np.sqrt(factors[index] / powers[index])
            totals[parts[index]] += powers[index] * np.log(scaled)
            weights[parts[index]] += powers[index]
    for part in range(count):
        totals[part] = np.exp(totals[part] / weights[part]) if weights[part] else 0.0
    return totals


@kernel
def each_part(
    vectors: Array,
    delta: float,
    parts: Array,
    count: int,
    factors: Array,
    powers: Array,
    blend: Array,
) -> int:
    """Bring every part of every vector to the size ``delta``.

    ``parts`` gives each value the number of its part, below ``count``. ``factors``, ``powers`` and
    ``blend`` are (zone, value). A part is measured once in each zone, such as a hemisphere, and
    each value is multiplied by the sum over the zones of ``blend * delta / size``.
    """
    gains = np.empty((len(blend), count))
    for row in range(len(vectors)):
        vector = vectors[row]
        for zone in range(len(blend)):
            lengths = _part_sizes(vector, parts, count, factors[zone], powers[zone])
            for part in range(count):
                if lengths[part] == 0:
                    return ZERO_VECTOR
                gains[zone, part] = delta / lengths[part]
        for index in range(vector.size):
            gain = 0.0
            for zone in range(len(blend)):
                gain += blend[zone, index] * gains[zone, parts[index]]
            vector[index] *= gain
    return DONE


@kernel
def largest(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Apply the one factor that brings the largest vector to ``delta``."""
    length = sizes(vectors, factors, powers).max()
    if length == 0:
        return ZERO_VECTOR
    _multiply(vectors.ravel(), delta / length)
    return DONE


@kernel
def _gram_schmidt(basis: Array, factors: Array, tolerance: float) -> int:
    """Make the rows orthonormal in place, each against those before it, and return a status."""
    for row in range(len(basis)):
        vector = basis[row]
        before = length = np.sqrt(inner(vector, vector, factors))
        if before == 0:
            return ZERO_VECTOR
        for _ in range(2):
            previous = length
            for done in range(row):
                _add_multiple(vector, -inner(vector, basis[done], factors), basis[done])
            length = np.sqrt(inner(vector, vector, factors))
            if length > previous / 2:  # Little has cancelled, so one pass was accurate.
                break
        if length <= tolerance * before:
            return DEPENDENT
        _multiply(vector, 1 / length)
    return DONE


@kernel
def _resize_into(vectors: Array, basis: Array, delta: float, factors: Array, powers: Array) -> None:
    """Bring the float64 rows of ``basis`` to the size ``delta``, and copy them to ``vectors``."""
    each(basis, delta, factors, powers)
    for row in range(len(basis)):
        for index in range(basis.shape[1]):
            vectors[row, index] = basis[row, index]


@kernel
def orthogonal(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Gram-Schmidt in the order of the rows, then `each`."""
    basis = vectors.astype(np.float64)
    code = _gram_schmidt(basis, factors, np.finfo(vectors.dtype).eps ** DEPENDENCE_POWER)
    if code == DONE:
        _resize_into(vectors, basis, delta, factors, powers)
    return code


@kernel
def leading_sign(shares: Array) -> float:
    """Return the sign of the largest share, which fixes the arbitrary sign of an eigenvector.

    Shares within 0.01% of the largest count as tied, and the first of them decides, so that
    rounding cannot flip the result.
    """
    magnitudes = np.abs(shares)
    return float(np.sign(shares[np.argmax(magnitudes > 0.9999 * magnitudes.max())]))


@kernel
def principal(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """The principal directions of the rows, the strongest first, then `each`.

    They are found within an orthonormal basis, since the Gram matrix would lose half the digits.
    """
    original, basis, members = vectors.astype(np.float64), vectors.astype(np.float64), len(vectors)
    code = _gram_schmidt(basis, factors, np.finfo(vectors.dtype).eps ** DEPENDENCE_POWER)
    if code != DONE:
        return code
    # The vectors' coordinates in the basis form a lower triangle, by Gram-Schmidt's order.
    in_basis = np.zeros((members, members))
    for row in range(members):
        for column in range(row + 1):
            in_basis[row, column] = inner(original[row], basis[column], factors)
    shares, _, directions = np.linalg.svd(in_basis)
    result = np.zeros_like(basis)
    for mode in range(members):
        sign = leading_sign(shares[:, mode])
        for row in range(members):
            _add_multiple(result[mode], sign * directions[mode, row], basis[row])
    _resize_into(vectors, result, delta, factors, powers)
    return DONE


@kernel
def transform(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Centre, then whiten with the symmetric inverse root of the Gram matrix."""
    members, width = vectors.shape
    tolerance = max(LEAST_EIGENVALUE, np.finfo(vectors.dtype).eps ** (2 * DEPENDENCE_POWER))
    centred, weighted = vectors.astype(np.float64), np.empty((members, width))
    for _ in range(2):
        mean = np.zeros(width)
        for row in range(members):
            _add_multiple(mean, 1 / members, centred[row])
        for row in range(members):
            for index in range(width):
                centred[row, index] -= mean[index]
                weighted[row, index] = centred[row, index] * factors[index]
        values, axes = np.linalg.eigh(np.dot(weighted, centred.T))
        # Centring took one direction away; the other N - 1 must be there.
        if values[1] <= tolerance * values[-1]:
            return DEPENDENT
        whiten = np.zeros((members, members))
        for mode in range(1, members):
            for row in range(members):
                _add_multiple(whiten[row], axes[row, mode] / np.sqrt(values[mode]), axes[:, mode])
        centred = np.dot(whiten, centred)
        if values[1] > 1e-4 * values[-1]:  # Otherwise digits were lost, and a repeat mends them.
            break
    factor = delta / sizes(centred, factors, powers).mean()
    for row in range(members):
        for index in range(width):
            vectors[row, index] = factor * centred[row, index]
    return DONE
