"""Sums and matrix products of arrays of terms. Each array lies in memory as the real one does."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .._kernels.arrays import Array
from .graph import Term, Untraceable, apply, total

# NumPy adds blocks of up to 128 values in 8 interleaved running sums, and halves longer runs.
_BLOCK, _RUNNING_SUMS = 128, 8


def _pairwise_sum(terms: Sequence[Term]) -> Term:
    """A sum in the order of NumPy's pairwise summation, and so with its rounding."""
    count = len(terms)
    if count < _RUNNING_SUMS:
        return reduce(operator.add, terms)
    if count > _BLOCK:
        half = count // 2 - count // 2 % _RUNNING_SUMS
        return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:])
    whole = count - count % _RUNNING_SUMS
    sums = [reduce(operator.add, terms[n:whole:_RUNNING_SUMS]) for n in range(_RUNNING_SUMS)]
    return reduce(operator.add, terms[whole:], total(sums))


def _axes_in_memory(terms: Array) -> list[int]:
    """The axes that are longer than 1, from the outermost to the innermost."""
    axes = [axis for axis in range(terms.ndim) if terms.shape[axis] > 1]
    return sorted(axes, key=lambda axis: -abs(terms.strides[axis]))


def _along(combine: Callable[[list[Term]], Term], terms: Array, axis: Any) -> Array:
    """Combine the terms along some axes, in the order in which they lie in memory."""
    axes = normalize_axis_tuple(range(terms.ndim) if axis is None else axis, terms.ndim)
    axes = tuple(sorted(axes, key=lambda axis: -abs(terms.strides[axis])))
    rows = np.moveaxis(terms, axes, range(-len(axes), 0))
    result = np.empty(rows.shape[: terms.ndim - len(axes)], object)
    for index in np.ndindex(result.shape):
        result[index] = combine(rows[(*index, ...)].ravel().tolist())
    return result


def fold(primitive: str) -> Callable[..., Array]:
    """The reduction that applies a primitive from left to right."""

    def combine(terms: list[Term]) -> Term:
        return reduce(lambda left, right: apply(primitive, left, right), terms)

    return lambda terms, axis=None, *, keepdims=False: _along(combine, terms, axis)


def array_sum(terms: Array, axis: Any = None, *, keepdims: bool = False) -> Array:
    """``np.sum``. It starts from 0, and adds pairwise only along the axes innermost in memory."""
    axes = normalize_axis_tuple(range(terms.ndim) if axis is None else axis, terms.ndim)
    run = 1
    for inner in reversed(_axes_in_memory(terms)):
        if inner not in axes:
            break
        run *= terms.shape[inner]

    def combine(row: list[Term]) -> Any:
        sums = (_pairwise_sum(row[first : first + run]) for first in range(0, len(row), run))
        return reduce(operator.add, sums, 0.0)

    return _along(combine, terms, axis)


def array_mean(terms: Array, axis: Any = None, *, keepdims: bool = False) -> Array:
    """``np.mean``."""
    sums = array_sum(terms, axis)
    return sums / (terms.size // sums.size)


def variance(terms: Array, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    """``np.var``."""
    means = np.asarray(array_mean(terms, axis))
    anomalies = terms - (means if axis is None else np.expand_dims(means, axis))
    return array_sum(anomalies * anomalies, axis) / max(terms.size // means.size - ddof, 0)


def matmul(left: Array, right: Array) -> Array:
    """A matrix product. The order of its sums is not that of BLAS, which differs among machines.

    The zeros of a constant matrix are skipped. That is right only while the factors that they
    would have met are finite.
    """
    if max(left.ndim, right.ndim) > 2:
        return np.matmul(left, right)
    rows, columns = np.atleast_2d(left), np.atleast_2d(right.T)
    is_nonzero = np.vectorize(lambda term: type(term) is Term or term != 0, otypes=[bool])
    in_rows, in_columns = is_nonzero(rows), is_nonzero(columns)
    for factors, others in ((rows, in_columns), (columns, in_rows)):
        for factor in factors[:, ~others.all(axis=0)].flat:
            # A state that is not finite is a blow-up already.
            if type(factor) is Term and factor.name != "state":
                factor.graph.require_finite(factor)
            elif type(factor) is not Term and not np.isfinite(factor):
                raise Untraceable("multiplies a matrix that is not finite")
    result = np.empty((len(rows), len(columns)), object)
    for row, column in np.ndindex(result.shape):
        kept = in_rows[row] & in_columns[column]
        result[row, column] = total(list(rows[row, kept] * columns[column, kept]))
    return result


def dot(left: Array, right: Array) -> Any:
    """``np.dot``, which is a matrix product for vectors and matrices."""
    return matmul(left, right) if {left.ndim, right.ndim} <= {1, 2} else np.dot(left, right)
