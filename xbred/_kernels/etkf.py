"""The ensemble transform Kalman filter, global and local, solved in ensemble space."""

import numpy as np

from .arrays import Array
from .compiler import kernel, reduction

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
        root = _inverse_root(gram, bound)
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
