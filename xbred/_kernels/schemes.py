"""Rescaling schemes. Each rewrites the rows of ``vectors`` in place and returns a `status`."""

import numpy as np

from .arrays import Array
from .compiler import kernel
from .sizes import inner, size, sizes
from .status import DEPENDENT, DONE, ZERO_VECTOR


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
def largest(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Apply the one factor that brings the largest vector to ``delta``."""
    length = sizes(vectors, factors, powers).max()
    if length == 0:
        return ZERO_VECTOR
    _multiply(vectors.ravel(), delta / length)
    return DONE


@kernel
def _gram_schmidt(basis: Array, factors: Array, tolerance: float) -> int:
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
            if length > previous / 2:  # little cancelled, so one pass was accurate
                break
        if length <= tolerance * before:
            return DEPENDENT
        _multiply(vector, 1 / length)
    return DONE


@kernel
def _resize_into(vectors: Array, basis: Array, delta: float, factors: Array, powers: Array) -> None:
    each(basis, delta, factors, powers)
    for row in range(len(basis)):
        for index in range(basis.shape[1]):
            vectors[row, index] = basis[row, index]


@kernel
def orthogonal(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """Gram-Schmidt in the order of the rows, then `each`."""
    basis = vectors.astype(np.float64)
    code = _gram_schmidt(basis, factors, np.finfo(vectors.dtype).eps ** (2 / 3))
    if code == DONE:
        _resize_into(vectors, basis, delta, factors, powers)
    return code


@kernel
def leading_sign(shares: Array) -> float:
    """The sign of the largest share, or of the first among those that only rounding sets apart."""
    magnitudes = np.abs(shares)
    return float(np.sign(shares[np.argmax(magnitudes > 0.9999 * magnitudes.max())]))


@kernel
def principal(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
    """The principal directions of the rows, the strongest first, then `each`.

    They are found within an orthonormal basis, since the Gram matrix would lose half the digits.
    """
    given, basis, members = vectors.astype(np.float64), vectors.astype(np.float64), len(vectors)
    code = _gram_schmidt(basis, factors, np.finfo(vectors.dtype).eps ** (2 / 3))
    if code != DONE:
        return code
    in_basis = np.zeros((members, members))
    for row in range(members):
        for column in range(row + 1):
            in_basis[row, column] = inner(given[row], basis[column], factors)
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
    tolerance = max(1e-13, np.finfo(vectors.dtype).eps ** (4 / 3))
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
        if values[1] > 1e-4 * values[-1]:  # else the Gram matrix cost digits: repeat
            break
    factor = delta / sizes(centred, factors, powers).mean()
    for row in range(members):
        for index in range(width):
            vectors[row, index] = factor * centred[row, index]
    return DONE
