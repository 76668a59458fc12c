"""The chunked forms of the named schemes, for an ensemble that is too large for one task.

Each first sums over the chunks, to sizes or to a Gram matrix. From those few numbers it finds a
factor or a small matrix, and then multiplies each chunk by that.

A Gram matrix holds the inner products of all pairs of members. In a matrix that mixes the members,
row i has the weights of new member i. ``rank[i]`` is the position of member i among the sorted
labels, and ``order = argsort(rank)`` lists the members in that order.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from .._kernels import status
from .._kernels.arrays import Array
from .._norms.bound_norm import BoundNorm
from .._norms.sums import COLUMN, ROW
from .._state.algebra import combined, multiplied
from .._state.layout import Fields, Layout
from .._tiles.tiling import finalize
from .rescaler import failure

# Gram-Schmidt takes a vector for dependent if no more than this share of its length is left. The
# Gram matrix holds squares in float64, so it resolves lengths only to the root of that precision.
_LEAST_REMAINDER = 1e-7


def each(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
    """Bring every vector to the size ``delta``."""
    return _times(bound_norm, vectors, factor_to(delta, bound_norm.tiled_norm.sums(vectors).size))


def largest(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
    """Apply the one factor that brings the largest vector to ``delta``."""
    size = bound_norm.tiled_norm.sums(vectors).size.max(bound_norm.grid.layout.member)
    return _times(bound_norm, vectors, factor_to(delta, size))


def orthogonal(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
    """Apply Gram-Schmidt in the order of the members' labels, and then `each`."""
    layout = bound_norm.grid.layout
    tolerance = max(_LEAST_REMAINDER, _dependence_tolerance(layout))
    matrix_of = partial(_gram_schmidt, np.argsort(_member_rank(layout)), tolerance)
    return each(bound_norm, _mixed(bound_norm, vectors, matrix_of), delta)


def principal(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
    """Turn the vectors to their principal directions; `orthogonal` then removes the rounding."""
    layout = bound_norm.grid.layout
    matrix_of = partial(_principal_axes, _member_rank(layout), _least_eigenvalue(layout))
    return orthogonal(bound_norm, _mixed(bound_norm, vectors, matrix_of), delta)


def transform(bound_norm: BoundNorm, vectors: Fields, delta: xr.Variable) -> Fields:
    """Centre and whiten the vectors, and bring their mean size to ``delta``."""
    layout = bound_norm.grid.layout
    whitened = _mixed(bound_norm, vectors, partial(_whitening, _least_eigenvalue(layout)))
    mean_size = bound_norm.tiled_norm.sums(whitened).size.mean(layout.member)
    return _times(bound_norm, whitened, delta / mean_size)


def factor_to(delta: xr.Variable, sizes: xr.Variable) -> xr.Variable:
    """Return ``delta / sizes``, which refuses a size of zero when it is computed."""
    return delta / finalize(_nonzero, sizes)


def _nonzero(sizes: Array) -> Array:
    if not sizes.all():
        raise failure(status.ZERO_VECTOR)
    return sizes


def _times(bound_norm: BoundNorm, vectors: Fields, factor: xr.Variable) -> Fields:
    return multiplied(bound_norm.grid.layout, vectors, dict.fromkeys(vectors, factor))


def _member_rank(layout: Layout) -> Array:
    """Return the position of each member in the sorted order of the labels."""
    return layout.label_rank([str(layout.member)]).values


def _dependence_tolerance(layout: Layout) -> float:
    """Return the share of a vector's length that the kernels take for rounding."""
    from .._kernels.schemes import DEPENDENCE_POWER

    return float(float(np.finfo(layout.dtype).eps) ** DEPENDENCE_POWER)


def _least_eigenvalue(layout: Layout) -> float:
    """Return the share of a Gram matrix's largest eigenvalue below which another is rounding."""
    from .._kernels.schemes import LEAST_EIGENVALUE

    return max(LEAST_EIGENVALUE, _dependence_tolerance(layout) ** 2)


def _mixed(bound_norm: BoundNorm, vectors: Fields, matrix_of: Callable[[Array], Array]) -> Fields:
    """Multiply the vectors by the matrix that ``matrix_of`` makes of their Gram matrix.

    A Gram matrix has the square of the vectors' condition number, so the first round loses
    digits. A second round, on the result of the first, mends them.
    """
    layout = bound_norm.grid.layout
    out = dict.fromkeys((ROW, COLUMN), layout.batch[str(layout.member)])
    for_each_case = np.vectorize(matrix_of, signature="(n,n)->(n,n)")
    for _ in range(2):
        matrix = finalize(for_each_case, bound_norm.tiled_norm.gram(vectors), out=out)
        vectors = combined(layout, matrix, vectors)
    return vectors


def _gram_schmidt(order: Array, tolerance: float, gram: Array) -> Array:
    """Return the matrix that orthonormalizes the vectors as Gram-Schmidt in this ``order`` does.

    It is the inverse of the Cholesky factor of their cosines. The diagonal of that factor is the
    share of each vector's length that the earlier vectors leave over.
    """
    lengths = np.sqrt(_nonzero(gram.diagonal()))
    try:
        cosines = gram / lengths / lengths[:, None]
        lower = np.linalg.cholesky(cosines[np.ix_(order, order)])
    except np.linalg.LinAlgError:
        raise failure(status.DEPENDENT) from None
    if lower.diagonal().min() <= tolerance:
        raise failure(status.DEPENDENT)
    # Go back to the stored order. The inverse is for unit vectors, hence the division by lengths.
    rank = np.argsort(order)
    return np.linalg.inv(lower)[np.ix_(rank, rank)] / lengths


def _principal_axes(rank: Array, tolerance: float, gram: Array) -> Array:
    """Return the matrix that turns the vectors into their principal components."""
    from .._kernels.schemes import leading_sign

    _nonzero(gram.diagonal())  # A zero vector gets its own error, not that of a collapse.
    values, axes = np.linalg.eigh(gram)
    if values[0] <= tolerance * values[-1]:
        raise failure(status.DEPENDENT)
    # An eigenvector's sign is arbitrary. Fix it in the labels' order, not in the stored one.
    signs = np.array([leading_sign(axis[np.argsort(rank)]) for axis in axes.T])
    # eigh puts the weakest direction first, and the strongest is to go to the first label.
    return (signs * axes).T[::-1][rank]


def _whitening(tolerance: float, gram: Array) -> Array:
    """Return the matrix that centres the vectors and gives all their directions equal variance."""
    centring = np.eye(len(gram)) - 1 / len(gram)
    values, axes = np.linalg.eigh(centring @ gram @ centring)
    # Centring makes the first eigenvalue zero, so that direction is left out.
    if values[1] <= tolerance * values[-1]:
        raise failure(status.DEPENDENT)
    # Centre, and then apply the inverse square root of the centred Gram matrix.
    return axes[:, 1:] / np.sqrt(values[1:]) @ axes[:, 1:].T @ centring
