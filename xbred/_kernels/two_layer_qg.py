"""Kernels of the two-layer QG model. Parameters: dt, n, length, shear, beta, drag, damping.

The state is the streamfunction psi of two layers, and q is their potential vorticity. Fields on the
grid are (y, field, x), and their modes (ky, field, kx), in the real basis 1, cos, sin, ... that the
two-thirds rule keeps. With the field in the middle, all fields are transformed together in two
matrix products, one for each direction. On small grids BLAS is faster at that than an FFT, and the
adjoint is the same products the other way round.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .compiler import kernel

_COUPLING = 0.5  # of each layer to the other, so that the deformation radius is 1
# For each stage: how far into the step it reaches with the last slope, and its own slope's weight.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


class _Operators(NamedTuple):
    """The tables and the parameters that every step needs."""

    basis: Array  # (point, mode), orthonormal
    slopes: Array  # its derivative
    squares: Array  # the squared wavenumber of each mode
    kept: Array  # 1 for the modes that the model has, else 0
    decay: Array  # the rate at which each mode is damped
    drag: float
    shear: float
    beta: float


@kernel
def _operators(parameters: Array) -> _Operators:
    """Build the tables from the parameters."""
    points, length = int(parameters[1]), parameters[2]
    modes = 2 * ((points - 1) // 3) + 1
    basis, slopes = np.empty((points, modes)), np.empty((points, modes))
    squares = np.empty((modes, modes))
    kept = np.empty((modes, modes))
    decay = np.empty((modes, modes))
    unit = 2 * np.pi / length
    for mode in range(modes):
        # Mode 0 is the constant, odd modes are cosines, and the other even ones are sines.
        waves = (mode + 1) // 2
        height, phase = np.sqrt((2 if mode else 1) / points), np.pi / 2 * (mode % 2 == 0 < mode)
        for point in range(points):
            angle = 2 * np.pi * (waves * point % points) / points - phase
            basis[point, mode] = height * np.cos(angle)
            slopes[point, mode] = -height * unit * waves * np.sin(angle)
        for other in range(modes):
            total = waves**2 + ((other + 1) // 2) ** 2
            squares[mode, other] = unit**2 * total
            # Drop the mean, and waves so short that their products would alias (k >= points / 3).
            kept[mode, other] = 0 < 9 * total < points**2
            decay[mode, other] = parameters[6] * (total / (points / 3) ** 2) ** 4
    return _Operators(
        basis, slopes, squares, kept, decay, parameters[5], parameters[3], parameters[4]
    )


@kernel
def _to_grid(along_y: Array, modes: Array, along_x: Array) -> Array:
    """Sum the modes on the grid. Each direction takes the basis, or its slopes to differentiate."""
    (points, count), fields = along_y.shape, modes.shape[1]
    half = np.dot(modes.reshape(count * fields, count), along_x.T.copy())
    return np.dot(along_y, half.reshape(count, fields * points)).reshape(points, fields, points)


@kernel
def _to_modes(along_y: Array, grid: Array, along_x: Array) -> Array:
    """The transpose of `_to_grid`, which for the orthonormal basis is the forward transform."""
    (points, count), fields = along_y.shape, grid.shape[1]
    half = np.dot(along_y.T.copy(), grid.reshape(points, fields * points))
    return np.dot(half.reshape(count * fields, points), along_x).reshape(count, fields, count)


@kernel
def _read(ops: _Operators, state: Array) -> Array:
    """The modes of a flat (layer, y, x) state, without those that the model lacks."""
    points = len(ops.basis)
    grid = np.empty((points, 2, points))
    for line in range(2 * points):
        for x in range(points):
            grid[line % points, line // points, x] = state[line * points + x]
    psi = _to_modes(ops.basis, grid, ops.basis)
    for ky in range(len(psi)):
        for layer in range(2):
            for kx in range(len(psi)):
                psi[ky, layer, kx] *= ops.kept[ky, kx]
    return psi


@kernel
def _write(ops: _Operators, psi: Array, state: Array) -> None:
    """Put the modes ``psi`` into a flat (layer, y, x) state."""
    points, grid = len(ops.basis), _to_grid(ops.basis, psi, ops.basis)
    for line in range(2 * points):
        for x in range(points):
            state[line * points + x] = grid[line % points, line // points, x]


@kernel
def _plus(first: Array, factor: float, second: Array) -> Array:
    """``first + factor * second``, as a new array."""
    result = np.empty_like(first)
    out, left, right = result.ravel(), first.ravel(), second.ravel()
    for index in range(out.size):
        out[index] = left[index] + factor * right[index]
    return result


@kernel
def _gradients(ops: _Operators, psi: Array) -> tuple[Array, Array]:
    """The x and the y derivatives of the four fields psi_1, psi_2, q_1 and q_2."""
    fields = np.empty((len(psi), 4, len(psi)))
    for ky in range(len(psi)):
        for layer in range(2):
            for kx in range(len(psi)):
                this_layer, other_layer = psi[ky, layer, kx], psi[ky, 1 - layer, kx]
                fields[ky, layer, kx] = this_layer
                fields[ky, 2 + layer, kx] = (
                    _COUPLING * (other_layer - this_layer) - ops.squares[ky, kx] * this_layer
                )
    return _to_grid(ops.basis, fields, ops.slopes), _to_grid(ops.slopes, fields, ops.basis)


@kernel
def _total_gradients(ops: _Operators, psi: Array) -> tuple[Array, Array]:
    """`_gradients`, plus the gradients of the mean flow and of the planet's vorticity."""
    d_dx, d_dy = _gradients(ops, psi)
    tilt = _COUPLING * ops.shear
    means = (-ops.shear / 2, ops.shear / 2, ops.beta + tilt, ops.beta - tilt)
    for y in range(len(d_dy)):
        for field in range(4):
            for x in range(len(d_dy)):
                d_dy[y, field, x] += means[field]
    return d_dx, d_dy


@kernel
def _jacobian(carrier: tuple[Array, Array], carried: tuple[Array, Array]) -> Array:
    """J(psi, q) in each layer, with the psi of one state and the q of another."""
    (psi_x, psi_y), (q_x, q_y) = carrier, carried
    result = np.empty((len(q_x), 2, len(q_x)))
    for y in range(len(result)):
        for layer in range(2):
            for x in range(len(result)):
                result[y, layer, x] = (
                    psi_x[y, layer, x] * q_y[y, 2 + layer, x]
                    - psi_y[y, layer, x] * q_x[y, 2 + layer, x]
                )
    return result


@kernel
def _invert(ops: _Operators, q: Array) -> None:
    """Turn potential vorticity into streamfunction, in place."""
    for ky in range(len(q)):
        for kx in range(len(q)):
            square, upper, lower = ops.squares[ky, kx], q[ky, 0, kx], q[ky, 1, kx]
            kept = ops.kept[ky, kx]
            # 1 - kept only keeps the mean, whose wavenumber is 0, from dividing 0 by 0.
            barotropic = -kept * (upper + lower) / (2 * square + (1 - kept))
            baroclinic = -kept * (upper - lower) / (2 * (square + 2 * _COUPLING))
            q[ky, 0, kx], q[ky, 1, kx] = barotropic + baroclinic, barotropic - baroclinic


@kernel
def _tendency(ops: _Operators, psi: Array, advection: Array) -> Array:
    """The tendency of the modes ``psi``, from the advection on the grid, drag and damping."""
    loss = _to_modes(ops.basis, advection, ops.basis)
    for ky in range(len(psi)):
        for kx in range(len(psi)):
            loss[ky, 1, kx] -= ops.drag * ops.squares[ky, kx] * psi[ky, 1, kx]
    _invert(ops, loss)
    for ky in range(len(psi)):
        for layer in range(2):
            for kx in range(len(psi)):
                loss[ky, layer, kx] = -loss[ky, layer, kx] - ops.decay[ky, kx] * psi[ky, layer, kx]
    return loss


@kernel
def _step(ops: _Operators, psi: Array, dt: float) -> tuple[Array, list[tuple[Array, Array]]]:
    """The modes after one step, and the gradients of its four stages."""
    total, slope, stages = psi, psi, []
    for reach, weight in _STAGES:
        trial = _plus(psi, reach * dt, slope)
        stages.append(_total_gradients(ops, trial))
        slope = _tendency(ops, trial, _jacobian(stages[-1], stages[-1]))
        total = _plus(total, weight * dt, slope)
    return total, stages


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """Step rows of psi, as described in `rk4`."""
    ops, state = _operators(parameters), np.empty(states.shape[1])
    largest = np.finfo(states.dtype).max
    for row in range(len(states)):
        for index in range(state.size):
            state[index] = states[row, index]
        for _ in range(steps):
            # Each step ends on the grid, so that the bits do not depend on how a run is sliced.
            _write(ops, _step(ops, _read(ops, state), parameters[0])[0], state)
            for index in range(state.size):
                # A float32 state is rounded after every step, for the same reason.
                state[index] = states.dtype.type(state[index])
        for index in range(state.size):
            # Written with not, the test also catches NaN.
            if not abs(state[index]) <= largest:
                return row
        for index in range(state.size):
            states[row, index] = state[index]
    return -1


@kernel
def _linear_tendency(ops: _Operators, psi: Array, base: tuple[Array, Array]) -> Array:
    """The tendency of a perturbation ``psi`` of the flow whose total gradients are ``base``."""
    gradients = _gradients(ops, psi)
    return _tendency(ops, psi, _plus(_jacobian(base, gradients), 1.0, _jacobian(gradients, base)))


@kernel
def _transposed_tendency(ops: _Operators, psi: Array, base: tuple[Array, Array]) -> Array:
    """The transpose of `_linear_tendency`."""
    inverted, (base_x, base_y) = psi.copy(), base
    _invert(ops, inverted)
    grid = _to_grid(ops.basis, inverted, ops.basis)
    d_dx, d_dy = np.empty_like(base_x), np.empty_like(base_y)
    for y in range(len(grid)):
        for field in range(4):
            # The Jacobian pairs each layer's psi with its q, which lies two fields away.
            paired, sign = (field + 2) % 4, 1.0 if field < 2 else -1.0
            for x in range(len(grid)):
                d_dx[y, field, x] = -sign * grid[y, field % 2, x] * base_y[y, paired, x]
                d_dy[y, field, x] = sign * grid[y, field % 2, x] * base_x[y, paired, x]
    fields = _plus(
        _to_modes(ops.basis, d_dx, ops.slopes), 1.0, _to_modes(ops.slopes, d_dy, ops.basis)
    )
    result = np.empty_like(psi)
    for ky in range(len(psi)):
        for layer in range(2):
            for kx in range(len(psi)):
                this_layer, other_layer = fields[ky, 2 + layer, kx], fields[ky, 3 - layer, kx]
                result[ky, layer, kx] = ops.kept[ky, kx] * (
                    fields[ky, layer, kx]
                    + _COUPLING * (other_layer - this_layer)
                    # The factor layer confines the drag to the lower layer, which is number 1.
                    + ops.squares[ky, kx]
                    * (layer * ops.drag * inverted[ky, layer, kx] - this_layer)
                    - ops.decay[ky, kx] * psi[ky, layer, kx]
                )
    return result


@kernel
def _linear(parameters: Array, state: Array, vectors: Array, steps: int, backward: bool) -> None:
    """Advance ``vectors`` in place with the tangent of the steps from ``state``, or its adjoint.

    The adjoint of a Runge-Kutta step is that step, with its stages transposed and reversed.
    """
    ops, dt = _operators(parameters), parameters[0]
    # run is a stack of the states at which steps begin. The adjoint needs them last to first, so it
    # fills the stack beforehand. The tangent pushes each as it goes.
    run = [_read(ops, state)]
    for _ in range(steps - 1 if backward else 0):
        run.append(_step(ops, run[-1], dt)[0])
    modes = [_read(ops, vectors[row]) for row in range(len(vectors))]
    for _ in range(steps):
        following, stages = _step(ops, run.pop(), dt)
        if not backward:
            run.append(following)
        for row in range(len(modes)):
            psi = slope = modes[row]
            for number, (reach, weight) in enumerate(_STAGES):
                trial = _plus(psi, reach * dt, slope)
                if backward:
                    slope = _transposed_tendency(ops, trial, stages[3 - number])
                else:
                    slope = _linear_tendency(ops, trial, stages[number])
                modes[row] = _plus(modes[row], weight * dt, slope)
    for row in range(len(modes) if steps else 0):
        _write(ops, modes[row], vectors[row])


def tangent(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
    """Step tangent vectors, as described in the module `tangent`."""
    _linear(parameters, state, vectors, steps, False)


def adjoint(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
    """The transpose of `tangent`."""
    _linear(parameters, state, vectors, steps, True)
