"""The eigenvalues of many small correlation matrices at once.

LAPACK takes one matrix at a time, and in a small one each step waits for the step before. Here the
innermost loops run over the matrices, so that they vectorise. The method is LAPACK's: reflections
make a matrix tridiagonal, and QR sweeps then make it diagonal.
"""

import numpy as np

from .arrays import Array
from .compiler import inline, kernel

# So many matrices are worked on together. The work arrays always have this width, and are few, so
# that the compiler can tell that their rows do not overlap. Otherwise it would not vectorise.
_AT_ONCE = 32
_LARGEST = 64  # Beyond this size they outgrow the cache, and LAPACK is as quick.
# No entry of a correlation matrix exceeds 1, so these limits on squares need no scaling. The first
# is that of rounding. The second is far below it, and keeps quotients clear of zero and underflow.
_CONVERGED, _TINY = float(np.finfo(float).eps) ** 2, 1e-60
_MOST_SWEEPS = 100  # for one eigenvalue, which as a rule takes two or three


@inline
def _reflect(matrices: Array, last: int, squares: Array) -> None:
    """Apply the Householder reflection that clears row ``last`` but for its last two entries.

    Only the lower triangles of ``matrices``, which is (row, column, matrix), are used. The square
    of the entry that would remain beside the diagonal is added to ``squares``.
    """
    normal, work = matrices[last], np.zeros((last + 2, _AT_ONCE))
    scale, along, update = work[0], work[1], work[2:]
    for row in range(last):
        for k in range(_AT_ONCE):
            squares[k] += normal[row, k] ** 2
    for k in range(_AT_ONCE):
        length = np.copysign(np.sqrt(squares[k]), normal[last - 1, k])
        normal[last - 1, k] += length
        scale[k] = 1 / (length * normal[last - 1, k]) if squares[k] > _TINY else 0.0
    # With the normal u, the reflected matrix is A - u w' - w u'. The update w is the product
    # p = scale A u, less scale (u' p) u / 2.
    for row in range(last):
        for column in range(row):
            for k in range(_AT_ONCE):
                update[row, k] += matrices[row, column, k] * normal[column, k]
        for column in range(row + 1):
            for k in range(_AT_ONCE):
                update[column, k] += matrices[row, column, k] * normal[row, k]
    for row in range(last):
        for k in range(_AT_ONCE):
            update[row, k] *= scale[k]
            along[k] += update[row, k] * normal[row, k]
    for row in range(last):
        for k in range(_AT_ONCE):
            update[row, k] -= scale[k] * along[k] / 2 * normal[row, k]
        for column in range(row + 1):
            for k in range(_AT_ONCE):
                matrices[row, column, k] -= (
                    normal[row, k] * update[column, k] + update[row, k] * normal[column, k]
                )


@inline
def _sweep(diagonal: Array, squares: Array, last: int) -> None:
    """One QR step on the rows up to ``last``, in the root-free form of Pal, Walker and Kahan.

    ``squares[row]`` is the square of the entry to the left of ``diagonal[row]``. The sines and
    cosines of the rotations, and the pivot, are held as squares too.
    """
    work = np.empty((5, _AT_ONCE))
    shift, gamma, pivot, cosine, sine = work[0], work[1], work[2], work[3], work[4]
    for k in range(_AT_ONCE):
        # Wilkinson's shift is the eigenvalue of the last 2 by 2 block that is nearer its corner.
        half, square = (diagonal[last - 1, k] - diagonal[last, k]) / 2, squares[last, k] + _TINY
        root = np.copysign(np.sqrt(half**2 + square), half)
        shift[k] = diagonal[last, k] - square / (half + root)
        gamma[k] = diagonal[0, k] - shift[k]
        pivot[k], cosine[k], sine[k] = gamma[k] ** 2, 1, 0
    for row in range(last):
        for k in range(_AT_ONCE):
            square, old_cosine, old_gamma = squares[row + 1, k] + _TINY, cosine[k], gamma[k]
            total, lower = pivot[k] + square, diagonal[row + 1, k]
            squares[row, k] = sine[k] * total
            new_cosine, new_sine = pivot[k] / total, square / total
            new_gamma = new_cosine * (lower - shift[k]) - new_sine * old_gamma
            diagonal[row, k] = old_gamma + (lower - new_gamma)
            pivot[k] = new_gamma**2 / new_cosine if new_cosine > _TINY else old_cosine * square
            cosine[k], sine[k], gamma[k] = new_cosine, new_sine, new_gamma
    for k in range(_AT_ONCE):
        squares[last, k], diagonal[last, k] = sine[k] * pivot[k], shift[k] + gamma[k]


@kernel
def _fill_eigenvalues(stack: Array, out: Array) -> None:
    """Write the eigenvalues of (matrix, row, column) to ``out``, in no order."""
    count, size = out.shape
    matrices = np.zeros((size, size, _AT_ONCE))
    diagonal, squares = np.empty((size, _AT_ONCE)), np.zeros((size, _AT_ONCE))
    for row in range(size):
        for column in range(row + 1):
            for k in range(count):
                matrices[row, column, k] = stack[k, row, column]
    for last in range(size - 1, -1, -1):
        if last:
            _reflect(matrices, last, squares[last])
        for k in range(_AT_ONCE):
            diagonal[last, k] = matrices[last, last, k]
    for last in range(size - 1, -1, -1):
        for _ in range(_MOST_SWEEPS):
            unfinished = 0
            for k in range(_AT_ONCE):
                unfinished += squares[last, k] > _CONVERGED
            if not (last and unfinished):
                break
            _sweep(diagonal, squares, last)
        for k in range(count):
            # A matrix of zeros must give zeros, and not what `_TINY` has added.
            out[k, last] = 0.0 if diagonal[last, k] ** 2 < _CONVERGED else diagonal[last, k]


def correlation_eigenvalues(stack: Array) -> Array:
    """`numpy.linalg.eigvalsh` of (matrix, row, column), for diagonals of ones and zeros."""
    if stack.shape[-1] > _LARGEST:
        return np.linalg.eigvalsh(stack)
    values = np.empty(stack.shape[:-1])
    for first in range(0, len(stack), _AT_ONCE):
        _fill_eigenvalues(stack[first : first + _AT_ONCE], values[first : first + _AT_ONCE])
    return np.sort(values)
