"""The leading singular vectors of a matrix that is known by its products, on plain arrays."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.arrays import Array

Product = Callable[[Array], Array]  # multiplies each row by the matrix, or by its transpose
_KRYLOV = 20  # the least number of vectors that ARPACK works with
# Lanczos needs several products for each of its vectors, one at a time, and such a product costs
# several of those in a batch. Up to this many columns for each Lanczos vector, it is cheaper to
# form the whole matrix.
_DENSE = 15


def _leading(normal: Product, count: int, start: Array, tolerance: float) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix, rising, and their vectors as rows."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((start.size,) * 2, lambda v: normal(v.reshape(1, -1))[0], dtype=float)
    # Newer versions of SciPy take a seed for the random vectors with which ARPACK restarts.
    seeded: dict[str, Any] = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}
    values, axes = eigsh(operator, count, which="LA", v0=start, tol=tolerance, **seeded)
    return values, axes.T


def _deflated(normal: Product, axes: Array) -> Product:
    """The same matrix, restricted to the space that is orthogonal to the rows of ``axes``."""

    def outside(rows: Array) -> Array:
        return np.asarray(rows - rows @ axes.T @ axes)

    return lambda rows: outside(normal(outside(rows)))


def _leading_space(normal: Product, count: int, starts: Array, error: float) -> Array:
    """Orthonormal rows that span the leading eigenvectors."""
    values, axes = _leading(normal, count, starts[0], error**0.5)
    # Lanczos finds a repeated eigenvalue only once, and a flow with a symmetry has such values.
    # So search the rest of the space until it holds nothing larger than what is to be returned.
    for start in starts[1:]:
        rest = _deflated(normal, axes)
        least = np.sort(values)[-count] * (1 + error**0.5) + 100 * error * values.max()
        # ARPACK's tolerance is relative, and the rest may be zero. With the shift it converges even
        # then, and an eigenvalue of ``least`` shows as twice that.
        shifted = _shifted(rest, least)
        (value,), (axis,) = _leading(shifted, 1, start, 1e-3)
        if value <= 2 * least:
            break
        value, axis = _leading(rest, 1, axis, error**0.5)
        values, axes = np.append(values, value), np.linalg.qr(np.vstack([axes, axis]).T)[0].T
    return axes


def _shifted(normal: Product, shift: float) -> Product:
    """The matrix plus ``shift`` times the identity."""
    return lambda rows: normal(rows) + shift * rows


def leading_singular(
    forward: Product, backward: Product, starts: Array, error: float
) -> tuple[Array, Array, float]:
    """As many singular values as there are ``starts``, and their right vectors as rows.

    The products have the relative ``error``. The third result is the singular value below which
    that error may dominate. Each vector has the sign that points it along its start.
    """
    count, size = starts.shape
    if size <= _DENSE * max(2 * count + 1, _KRYLOV):
        basis, resolution = np.eye(size), 1e3 * error
    else:
        basis = _leading_space(lambda rows: backward(forward(rows)), count, starts, error)
        resolution = 10 * error**0.5
    # The normal matrix has squared the condition, so the values come from the matrix itself.
    mixing, values, _ = np.linalg.svd(forward(basis), full_matrices=False)
    vectors = mixing.T[:count] @ basis
    vectors *= np.where((vectors * starts).sum(axis=1, keepdims=True) < 0, -1, 1)
    return values[:count], vectors, resolution * values[0]
