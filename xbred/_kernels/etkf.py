"""The ensemble transform Kalman filter, global and local, solved in ensemble space."""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction

_MILD, _POWERS = 2.5, 4  # up to this eigenvalue a series, in so many powers, takes fewer products
_STIFF = 1e3  # beyond this eigenvalue, squaring the observed anomalies would cost digits


@kernel
def whiten(
    predicted: Array, observed: Array, std: Array, inflation: float, group: Array, sums: Array
) -> tuple[Array, Array]:
    """Inflated anomalies (observation, member) and innovations, over ``std * sqrt(N - 1)``.

    Missing observations get zeros, which carry no weight. For each ``group``, ``sums`` gains the
    count, and the innovation, its square and the forecast variance in units of ``std``.
    """
    members, count = predicted.shape
    anomalies, innovations, mean = np.zeros((count, members)), np.zeros(count), np.zeros(count)
    for member in range(members):
        for index in range(count):
            mean[index] += predicted[member, index] / members
    for index in range(count):
        innovation = (observed[index] - mean[index]) / std[index]
        if np.isnan(innovation):
            continue
        factor, variance = np.sqrt(inflation / (members - 1)) / std[index], 0.0
        for member in range(members):
            anomalies[index, member] = factor * (predicted[member, index] - mean[index])
            variance += anomalies[index, member] ** 2
        innovations[index] = innovation / np.sqrt(members - 1)
        for column, value in enumerate((1.0, innovation, innovation**2, variance)):
            sums[group[index], column] += value
    return anomalies, innovations


@reduction
def _frobenius(matrix: Array) -> float:
    total = 0.0
    for value in matrix.ravel():
        total += value * value
    return np.sqrt(total)


@kernel
def _affine(target: Array, factor: float, source: Array, diagonal: float) -> None:
    """Set ``target`` to ``factor * source + diagonal * I``."""
    for row in range(len(source)):
        for column in range(len(source)):
            target[row, column] = factor * source[row, column]
        target[row, row] += diagonal


@kernel
def _inverse_root(gram: Array, bound: float) -> Array:
    """``(I + gram)^(-1/2)``, where the eigenvalues of ``gram`` are at most ``bound``.

    Coupled Newton-Schulz iterations, each scaled for the known range of eigenvalues: a few
    matrix products, which are faster than an eigendecomposition.
    """
    size, top = len(gram), 1 + bound
    scratch = np.empty((4, size, size))
    root, inverse, step, spare = scratch[0], scratch[1], scratch[2], scratch[3]
    _affine(root, 1 / top, gram, 1 / top)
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


@kernel
def _series(centre: float, radius: float, degree: int) -> Array:
    """The Chebyshev interpolant of ``(centre + radius x)^(-1/2)``, in powers of x.

    Its coefficients shrink much faster than those of the polynomials grow, so little cancels.
    """
    # The Chebyshev coefficients obey a recurrence that is stable backwards (Miller's method).
    terms = np.zeros(degree + 14)
    terms[degree + 12] = 1e-150
    for k in range(degree + 12, 0, -1):
        terms[k - 1] = -(2 * k * centre / radius * terms[k] + (k + 0.5) * terms[k + 1]) / (k - 0.5)
    terms[0] /= 2
    scale = 1 / (np.sqrt(centre + radius) * terms.sum())
    result, before, now = np.zeros(degree + 1), np.zeros(degree + 2), np.zeros(degree + 2)
    before[1], now[0] = 1, 1
    for k in range(degree + 1):
        for power in range(degree + 1):
            result[power] += scale * terms[k] * now[power]
            before[power] = (2 * now[power - 1] if power else 0) - before[power]
        before, now = now, before
    return result


@kernel
def _inverse_root_by_series(gram: Array, bound: float) -> Array:
    """`_inverse_root` for a small ``bound``, in about twice the root of its degree products.

    The polynomial is evaluated as by Paterson and Stockmeyer (1973).
    """
    size = len(gram)
    powers = np.empty((_POWERS + 2, size, size))
    np.dot(gram, gram, powers[2])
    radius = max(min(bound, np.sqrt(_frobenius(powers[2]))), 1e-3) / 2
    for row in range(size):  # of x = gram / radius - I, whose eigenvalues lie within 1
        for column in range(size):
            powers[1, row, column] = gram[row, column] / radius
            powers[2, row, column] = powers[2, row, column] / radius**2 - 2 * powers[1, row, column]
        powers[1, row, row] -= 1
        powers[2, row, row] += 1
    for power in range(3, _POWERS + 1):
        np.dot(powers[power - 1], powers[1], powers[power])
    root = np.sqrt(1 + 2 * radius)
    blocks = int(np.ceil(33 / np.log((root + 1) / (root - 1)) / _POWERS))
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


@kernel
def transform(anomalies: Array, innovations: Array) -> Array:
    """The (N, N) matrix that takes inflated forecast anomalies to analysis minus forecast mean.

    It is ``T + 1 w'``, with ``T = (I + S'S)^(-1/2)`` and ``w = T^2 S'd`` for whitened S and d.
    """
    count, members = anomalies.shape
    bound = np.inf
    if 4 * count >= members:
        gram = np.dot(anomalies.T, anomalies)
        bound = _frobenius(gram)
    if bound <= _STIFF:
        mild = 0.1 < bound < _MILD and members >= 16
        root = _inverse_root_by_series(gram, bound) if mild else _inverse_root(gram, bound)
        weights = np.dot(root, np.dot(root, np.dot(innovations, anomalies)))
    else:
        root, weights = _by_svd(anomalies, innovations)
    for row in range(members):
        for column in range(members):
            root[row, column] += weights[column]
    return root


@kernel
def adaptive_transform(anomalies: Array, innovations: Array) -> tuple[Array, float]:
    """`transform` for anomalies that are not inflated, with the inflation of the EnKF-N; and that.

    This is the dual form of Bocquet, Raanes and Hannart (2015), with their correction that lets
    the inflation go to 1 where the observations say nothing.
    """
    members = anomalies.shape[1]
    values, axes = np.linalg.eigh(np.dot(anomalies.T, anomalies))
    projected, pulls, kept = np.dot(innovations, anomalies), np.zeros(members), 0.0
    for mode in range(members):
        values[mode] = max(values[mode], 0)
        kept += 1 / (1 + values[mode]) / members
        for member in range(members):
            pulls[mode] += axes[member, mode] * projected[member]
    base, weight = (members + 1) / members, members / (members - 1)
    correction = (base / weight) ** (kept / 2)
    base, weight = base / correction, weight * correction
    # This rises to the first minimum of sum d^2/(1 + rho s^2) + base/rho + weight ln rho.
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


@kernel
def _by_svd(anomalies: Array, innovations: Array) -> tuple[Array, Array]:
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
    root = np.dot(basis.T, shrunk)
    _affine(root, 1.0, root, 1.0)
    return root, weights


@kernel
def apply_transform(states: Array, columns: Array, matrix: Array, stretch: float) -> None:
    """Replace some columns of ``states`` by ``mean + matrix @ (stretch * anomalies)``."""
    members = len(states)
    for first in range(0, columns.size, 512):
        some = columns[first : first + 512]
        anomalies, mean = np.empty((members, some.size)), np.zeros(some.size)
        for member in range(members):
            for index in range(some.size):
                anomalies[member, index] = states[member, some[index]]
                mean[index] += anomalies[member, index]
        for index in range(some.size):
            mean[index] /= members
        for member in range(members):
            for index in range(some.size):
                anomalies[member, index] = stretch * (anomalies[member, index] - mean[index])
        increments = np.dot(matrix, anomalies)
        for member in range(members):
            for index in range(some.size):
                states[member, some[index]] = mean[index] + increments[member, index]


@kernel
def moments(states: Array, mean: Array, deviation: Array) -> None:
    """The mean and the standard deviation (N - 1) of the rows, summed in float64."""
    members, size = states.shape
    total, squares = np.zeros(size), np.zeros(size)
    for member in range(members):
        for index in range(size):
            total[index] += states[member, index]
    for index in range(size):
        total[index] /= members
    for member in range(members):
        for index in range(size):
            squares[index] += (states[member, index] - total[index]) ** 2
    for index in range(size):
        mean[index], deviation[index] = total[index], np.sqrt(squares[index] / (members - 1))
