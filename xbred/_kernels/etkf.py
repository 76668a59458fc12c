"""The ensemble transform Kalman filter, solved in ensemble space.

With N members, S holds the anomalies of the predicted observations, as (observation, member), and d
the innovations. Both are *whitened*: divided by the observation error and by ``sqrt(N - 1)``. The
analysis then needs only the (N, N) Gram matrix S'S, and most of its time goes into ``(I +
S'S)^(-1/2)``. A local filter needs that at every site, so `transform` chooses the quickest of three
methods that is accurate to rounding.
"""

import numpy as np

from .arrays import Array
from .compiler import helper, kernel, summing_helper

# While the eigenvalues of S'S are below this, a series takes fewer products than the iteration.
_MILD = 2.5
# Beyond this eigenvalue, forming S'S would cost digits, so S itself is decomposed.
_STIFF = 1e3
# The series is summed in blocks of this many terms. The loop that adds a block is written for 4.
_POWERS = 4
# Columns are transformed this many at a time, so that their copies stay in the processor's cache.
COLUMNS_AT_ONCE = 512


@helper
def _mean_and_squares(states: Array) -> tuple[Array, Array]:
    """The mean of the rows, and the sum of their squared anomalies, in float64."""
    members, size = states.shape
    mean, squares = np.zeros(size), np.zeros(size)
    for member in range(members):
        for index in range(size):
            mean[index] += states[member, index]
    for index in range(size):
        mean[index] /= members
    for member in range(members):
        for index in range(size):
            squares[index] += (states[member, index] - mean[index]) ** 2
    return mean, squares


@kernel
def whiten(
    predicted: Array, observed: Array, std: Array, inflation: float, group: Array, sums: Array
) -> tuple[Array, Array]:
    """S, with the inflation applied, and d, from ``predicted`` of (member, observation).

    Missing observations get zeros, which carry no weight. ``group`` gives each observation a row of
    ``sums``. The four columns of that row gain the count, the innovation, its square and the
    forecast variance, all in units of ``std``.
    """
    members, count = predicted.shape
    anomalies, innovations = np.empty((count, members)), np.zeros(count)
    mean, squares = _mean_and_squares(predicted)
    for index in range(count):
        innovation = (observed[index] - mean[index]) / std[index]
        if np.isnan(innovation):
            for member in range(members):
                anomalies[index, member] = 0
            continue
        factor, centre = np.sqrt(inflation / (members - 1)) / std[index], mean[index]
        for member in range(members):
            anomalies[index, member] = factor * (predicted[member, index] - centre)
        variance = factor**2 * squares[index]
        innovations[index] = innovation / np.sqrt(members - 1)
        for column, value in enumerate((1.0, innovation, innovation**2, variance)):
            sums[group[index], column] += value
    return anomalies, innovations


@summing_helper
def _frobenius(matrix: Array) -> float:
    """The root of the sum of squares, which no eigenvalue of the matrix exceeds."""
    total = 0.0
    for value in matrix.ravel():
        total += value * value
    return np.sqrt(total)


@helper
def _affine(target: Array, factor: float, source: Array, diagonal: float) -> None:
    """Set ``target`` to ``factor * source + diagonal * I``."""
    for row in range(len(source)):
        for column in range(len(source)):
            target[row, column] = factor * source[row, column]
        target[row, row] += diagonal


@helper
def _inverse_root(gram: Array, bound: float) -> Array:
    """``(I + gram)^(-1/2)``, where the eigenvalues of ``gram`` are at most ``bound``.

    Coupled Newton-Schulz iterations, each scaled for the known range of eigenvalues: a few
    matrix products, which are faster than an eigendecomposition.
    """
    # With A = (I + gram) / top, root tends to A^(1/2) and inverse to A^(-1/2). Each pass multiplies
    # both by step = (3 g I - g^3 inverse @ root) / 2, where g is the gain. inverse begins as I, so
    # the first pass skips the products with it.
    size, top = len(gram), 1 + bound
    scratch = np.empty((4, size, size))
    root, inverse, step, spare = scratch[0], scratch[1], scratch[2], scratch[3]
    _affine(root, 1 / top, gram, 1 / top)
    # The roots of the eigenvalues of inverse @ root lie between lowest and 1. The gain takes both
    # ends of that range to the same value, and lowest tells when to stop without a look at a
    # matrix.
    lowest, first = 1 / np.sqrt(top), True
    while True:
        gain = np.sqrt(3 / (1 + lowest + lowest**2))
        if not first:
            np.dot(inverse, root, step)
        _affine(step, -(gain**3) / 2, root if first else step, 3 * gain / 2)
        if first:
            _affine(inverse, 1.0, step, 0.0)
        else:
            np.dot(step, inverse, spare)
            inverse, spare = spare, inverse
        lowest, first = gain * lowest * (3 - (gain * lowest) ** 2) / 2, False
        if lowest > 1 - 1e-14:
            _affine(inverse, 1 / np.sqrt(top), inverse, 0.0)
            return inverse
        np.dot(root, step, spare)
        root, spare = spare, root


@helper
def _series(centre: float, radius: float, degree: int) -> Array:
    """The coefficients, in powers of x, of the Chebyshev series of ``(centre + radius x)^(-1/2)``.

    Powers of x are safe here: the terms of the series shrink much faster than the coefficients of
    the Chebyshev polynomials grow, so little cancels.
    """
    # The Chebyshev coefficients obey a recurrence that is stable backwards (Miller's method).
    # It starts 12 terms too high, from any number that is too small to overflow as the terms grow.
    terms = np.zeros(degree + 14)
    terms[degree + 12] = 1e-150
    for k in range(degree + 12, 0, -1):
        terms[k - 1] = -(2 * k * centre / radius * terms[k] + (k + 0.5) * terms[k + 1]) / (k - 0.5)
    terms[0] /= 2
    # Every Chebyshev polynomial is 1 at x = 1, so the function's value there fixes the scale.
    scale = 1 / (np.sqrt(centre + radius) * terms.sum())
    # now and before hold the coefficients of T[k] and T[k - 1], and T[k + 1] = 2 x T[k] - T[k - 1].
    # T[-1] is x, as T[1] is.
    result, before, now = np.zeros(degree + 1), np.zeros(degree + 2), np.zeros(degree + 2)
    before[1], now[0] = 1, 1
    for k in range(degree + 1):
        for power in range(degree + 1):
            result[power] += scale * terms[k] * now[power]
            before[power] = (2 * now[power - 1] if power else 0) - before[power]
        before, now = now, before
    return result


@helper
def _inverse_root_by_series(gram: Array, square: Array, bound: float) -> Array:
    """`_inverse_root` for a small ``bound``, as a polynomial in ``gram``, given its ``square``.

    The polynomial is evaluated as by Paterson and Stockmeyer (1973): the powers up to the fourth
    are computed once, and Horner's rule in the fourth power then takes one product for four terms.
    """
    size = len(gram)
    powers = np.empty((_POWERS + 2, size, size))
    radius = max(bound, 1e-3) / 2  # The eigenvalues lie in [0, 2 radius].
    # powers[k] becomes x^k for x = gram / radius - I, whose eigenvalues lie in [-1, 1].
    _affine(powers[1], 1 / radius, gram, -1.0)
    scale = 1 / radius
    for row in range(size):
        for column in range(size):
            powers[2, row, column] = scale * (scale * square[row, column] - 2 * gram[row, column])
        powers[2, row, row] += 1
    for power in range(3, _POWERS + 1):
        np.dot(powers[power - 1], powers[1], powers[power])
    # Each term is (root + 1) / (root - 1) times smaller than the last, and exp(-33) is 5e-15.
    # The first term that is left out, one beyond the degree, is below that.
    root = np.sqrt(1 + 2 * radius)
    blocks = int(np.ceil((33 / np.log((root + 1) / (root - 1)) - 1) / _POWERS))
    coefficients = _series(1 + radius, radius, blocks * _POWERS)
    total, spare = powers[0], powers[-1]
    _affine(total, coefficients[-1], powers[_POWERS], 0.0)
    for block in range(blocks - 1, -1, -1):
        if block < blocks - 1:
            np.dot(total, powers[_POWERS], spare)
            total, spare = spare, total
        constant, first, second, third = coefficients[block * _POWERS : (block + 1) * _POWERS]
        for row in range(size):
            for column in range(size):
                total[row, column] += (
                    first * powers[1, row, column]
                    + second * powers[2, row, column]
                    + third * powers[3, row, column]
                )
            total[row, row] += constant
    return total


@helper
def _quickest_inverse_root(gram: Array, bound: float) -> Array:
    """`_inverse_root`, or the series if that takes fewer products."""
    # The norm of the square, which the series needs anyway, gives a closer bound. That is lower by
    # a factor of up to the fourth root of the size, so the square is of no use beyond that.
    if len(gram) >= 16 and 0.1 < bound < _MILD * len(gram) ** 0.25:
        square = np.dot(gram, gram)
        bound = min(bound, np.sqrt(_frobenius(square)))
        if bound < _MILD:
            return _inverse_root_by_series(gram, square, bound)
    return _inverse_root(gram, bound)


@kernel
def transform(anomalies: Array, innovations: Array) -> Array:
    """The (N, N) matrix that takes inflated forecast anomalies to analysis minus forecast mean.

    It is ``T + 1 w'``, with ``T = (I + S'S)^(-1/2)`` and ``w = T^2 S'd`` for whitened S and d.
    """
    count, members = anomalies.shape
    gram = np.dot(anomalies.T, anomalies) if 4 * count >= members else np.empty((0, 0))
    return transform_from_gram(anomalies, innovations, gram)


@kernel
def transform_from_gram(anomalies: Array, innovations: Array, gram: Array) -> Array:
    """`transform` for a caller that has S'S already. It is not read if observations are few."""
    count, members = anomalies.shape
    # With very few observations, decomposing the thin S is the least work.
    bound = _frobenius(gram) if 4 * count >= members else np.inf
    if bound <= _STIFF:
        root = _quickest_inverse_root(gram, bound)
        weights = np.dot(root, np.dot(root, np.dot(innovations, anomalies)))
    else:
        root, weights = _by_svd(anomalies, innovations)
    for row in range(members):
        for column in range(members):
            root[row, column] += weights[column]
    return root


@kernel
def adaptive_transform(anomalies: Array, innovations: Array) -> tuple[Array, float]:
    """The matrix of `transform` for anomalies that are not yet inflated, and the inflation in it.

    The inflation is that of the EnKF-N, in the dual form of Bocquet, Raanes and Hannart (2015),
    with their correction that lets it go to 1 where the observations say nothing.
    """
    members = anomalies.shape[1]
    values, axes = np.linalg.eigh(np.dot(anomalies.T, anomalies))
    # pulls is S'd in the basis of the eigenvectors. kept is the mean share of the variance that an
    # analysis without inflation would leave.
    projected, pulls, kept = np.dot(innovations, anomalies), np.zeros(members), 0.0
    for mode in range(members):
        values[mode] = max(values[mode], 0)
        kept += 1 / (1 + values[mode]) / members
        for member in range(members):
            pulls[mode] += axes[member, mode] * projected[member]
    base, weight = (members + 1) / members, members / (members - 1)
    correction = (base / weight) ** (kept / 2)
    base, weight = base / correction, weight * correction
    # The inflation rho minimises sum(d^2 / (1 + rho s^2)) + base / rho + weight ln(rho), where s
    # are the singular values of S. This fixed-point iteration rises to the first minimum.
    inflation = base / weight
    for _ in range(500):
        previous, total = inflation, base
        for mode in range(members):
            total += (inflation * pulls[mode] / (1 + inflation * values[mode])) ** 2
        inflation = total / weight
        if inflation - previous < 1e-12 * inflation:
            break
    shrunk = np.empty((members, members))
    for mode in range(members):
        gain = inflation / (1 + inflation * values[mode])
        for member in range(members):
            shrunk[member, mode] = axes[member, mode] * np.sqrt(gain) + gain * pulls[mode]
    return np.dot(shrunk, axes.T), inflation


@helper
def _by_svd(anomalies: Array, innovations: Array) -> tuple[Array, Array]:
    """The T and w of `transform`, from the singular value decomposition of S."""
    right, values, left = np.linalg.svd(anomalies.T, full_matrices=False)
    modes, members = values.size, len(right)
    basis, shrunk = np.empty((modes, members)), np.empty((modes, members))
    weights = np.zeros(members)
    for mode in range(modes):
        total, pull = 1 + values[mode] ** 2, 0.0
        for index in range(innovations.size):
            pull += left[mode, index] * innovations[index]
        for member in range(members):
            basis[mode, member] = right[member, mode]
            shrunk[mode, member] = right[member, mode] * (1 / np.sqrt(total) - 1)
            weights[member] += right[member, mode] * pull * values[mode] / total
    # T is I outside the directions that S spans, so only its difference from I was summed.
    root = np.dot(basis.T, shrunk)
    _affine(root, 1.0, root, 1.0)
    return root, weights


@kernel
def apply_transform(states: Array, columns: Array, matrix: Array, stretch: float) -> None:
    """Replace these ``columns`` of ``states`` by ``mean + matrix @ (stretch * anomalies)``."""
    members = len(states)
    for first in range(0, columns.size, COLUMNS_AT_ONCE):
        block = columns[first : first + COLUMNS_AT_ONCE]
        anomalies, mean = np.empty((members, block.size)), np.zeros(block.size)
        for member in range(members):
            for index in range(block.size):
                anomalies[member, index] = states[member, np.uint64(block[index])]
            for index in range(block.size):
                mean[index] += anomalies[member, index]
        for index in range(block.size):
            mean[index] /= members
        for member in range(members):
            for index in range(block.size):
                anomalies[member, index] = stretch * (anomalies[member, index] - mean[index])
        increments = np.dot(matrix, anomalies)
        for member in range(members):
            for index in range(block.size):
                states[member, np.uint64(block[index])] = mean[index] + increments[member, index]


@kernel
def moments(states: Array, mean: Array, deviation: Array) -> None:
    """The mean and the standard deviation (N - 1) of the rows, summed in float64."""
    total, squares = _mean_and_squares(states)
    for index in range(total.size):
        mean[index], deviation[index] = total[index], np.sqrt(squares[index] / (len(states) - 1))
