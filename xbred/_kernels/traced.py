"""The Runge-Kutta method around the machine code of a traced function, in float64.

The parameters are dt and then, for the function and for any linear form of it: the addresses of
its stage, its indices and its constants, its lanes, its spare values, the address of any loop over
whole steps, and whether it is exact. So one cached kernel serves every model.

A stage evaluates the slope at ``state``, and sets ``total_out = total_in + weight * slope`` and
``next = start + reach * slope``. A linear stage also reads the flat state ``base``.

Exact code rounds as `user_rhs` does: it sums the four weighted slopes from 0, and only then adds
them to the state. Other code saves that pass, and starts the sum from the state.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .arrays import Array
from .compiler import inline, kernel
from .lanes import keep_alive

_STEPS_AT_ONCE = 32  # their stage states are kept for the linear steps
_NUMBERS = 7  # parameters of one function
_EXACT = 6  # the position of that flag among them
# For each stage: the parts of the work space that it reads and writes, its time, weight and reach.
_START, _TOTAL, _EVEN, _ODD, _SPARE = range(5)
_PLANS = (
    (_START, _START, _TOTAL, _EVEN, 0.0, 1 / 6, 0.5),
    (_EVEN, _TOTAL, _TOTAL, _ODD, 0.5, 1 / 3, 0.5),
    (_ODD, _TOTAL, _TOTAL, _EVEN, 0.5, 1 / 3, 1.0),
    (_EVEN, _TOTAL, _START, _TOTAL, 1.0, 1 / 6, 0.0),
)


@intrinsic
def _call(_: Any, code: Any, addresses: Any, weight: Any, reach: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.extract_value(arguments[1], number) for number in range(len(addresses))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (*pointers, *arguments[2:])])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [*pointers, *arguments[2:]])
        return context.get_dummy_value()

    return types.none(types.int64, addresses, types.float64, types.float64), emit


@kernel
def _work_space(numbers: Array, size: int) -> Array:
    """(slot, lane), aligned to a cache line. The last slot has the times."""
    lanes = int(numbers[3])
    count = (_SPARE * size + int(numbers[4]) + 1) * lanes
    memory = np.zeros(count + 8)
    first = -np.int64(memory.ctypes.data) % 64 // 8
    return memory[first : first + count].reshape(-1, lanes)


@kernel
def _addresses(numbers: Array, work: Array, size: int, number: int, base: int) -> Any:
    source, total_in, total_out, following = _PLANS[number][:4]
    if numbers[_EXACT]:
        total_in = total_out = _TOTAL
        following = _ODD if number == 3 else following  # where nothing reads it
    origin, slot = np.int64(work.ctypes.data), 8 * work.shape[1]
    return (
        origin + source * size * slot,
        origin,
        origin + total_in * size * slot,
        origin + total_out * size * slot,
        origin + following * size * slot,
        origin + _SPARE * size * slot,
        base,
        origin + (len(work) - 1) * slot,
        np.int64(numbers[1]),
        np.int64(numbers[2]),
    )


@kernel
def _end_exact_step(work: Array, size: int) -> None:
    """Add the total to the state, and leave it at 0 for the next step."""
    flat, count = work.reshape(-1), size * work.shape[1]
    state, total = flat[:count], flat[_TOTAL * count :]
    for index in range(count):
        state[index] += total[index]
        total[index] = 0.0


@inline
def _stage(numbers: Array, work: Array, size: int, number: int, dt: float, base: int) -> None:
    addresses = _addresses(numbers, work, size, number, base)
    _call(np.int64(numbers[0]), addresses, _PLANS[number][5] * dt, _PLANS[number][6] * dt)
    if numbers[_EXACT] and number == 3:
        _end_exact_step(work, size)


@kernel
def _gather(rows: Array, first: int, work: Array) -> None:
    """Put rows across the lanes. Lanes past the last row repeat it."""
    for lane in range(work.shape[1]):
        row = min(first + lane, len(rows) - 1)
        for index in range(rows.shape[1]):
            work[index, lane] = rows[row, index] + 0.0  # as in the plain steps, -0 becomes 0


@kernel
def _scatter(work: Array, rows: Array, first: int) -> None:
    for lane in range(min(work.shape[1], len(rows) - first)):
        for index in range(rows.shape[1]):
            rows[first + lane, index] = work[index, lane]


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """A kernel of the form described in `rk4`."""
    (rows, size), dt, numbers = states.shape, parameters[0], parameters[1:]
    work, largest = _work_space(numbers, size), np.finfo(states.dtype).max
    lanes, times = work.shape[1], work[-1]
    begins, code, whole_steps = np.empty(lanes), np.int64(numbers[0]), np.int64(numbers[5])
    addresses = (
        _addresses(numbers, work, size, 0, 0),
        _addresses(numbers, work, size, 1, 0),
        _addresses(numbers, work, size, 2, 0),
        _addresses(numbers, work, size, 3, 0),
    )
    for row in range(0, rows, lanes):
        _gather(states, row, work)
        for lane in range(lanes):
            begins[lane] = starts[min(row + lane, rows - 1)]
        if whole_steps and steps:
            arrays = np.int64(work.ctypes.data), np.int64(begins.ctypes.data), np.int64(numbers[2])
            _call(whole_steps, arrays + (first, first + steps), dt, 0.0)  # noqa: RUF005
        for step in range(first, first if whole_steps else first + steps):
            for number in range(4):
                elapsed = (step + _PLANS[number][4]) * dt
                for lane in range(lanes):
                    times[lane] = begins[lane] + elapsed
                _call(code, addresses[number], dt * _PLANS[number][5], dt * _PLANS[number][6])
            if numbers[_EXACT]:
                _end_exact_step(work, size)
        for lane in range(lanes):
            for index in range(size):
                if not abs(work[index, lane]) <= largest:
                    return row + lane
        _scatter(work, states, row)
    keep_alive((work, begins))
    return -1


@kernel
def slope(parameters: Array, state: Array, time: float) -> Array:
    """The function itself."""
    work, result = _work_space(parameters[1:], state.size), np.empty(state.size)
    for lane in range(work.shape[1]):
        work[-1, lane] = time
        for index in range(state.size):
            work[_ODD * state.size + index, lane] = state[index]
            work[index, lane] = -0.0  # the one number that changes nothing when it is added
    _stage(parameters[1:], work, state.size, 2, 1.0, 0)  # which adds the slope to the start
    for index in range(state.size):
        result[index] = work[_EVEN * state.size + index, 0]
    return result


@inline
def _stage_time(start: float, first: int, stage: int, dt: float) -> float:
    """The time of a stage, counted from the step ``first``. It rounds as in the plain steps."""
    return start + (first + stage // 4 + _PLANS[stage % 4][4]) * dt


@kernel
def _run(
    parameters: Array, work: Array, state: Array, start: float, first: int, bases: Array
) -> None:
    """Step ``state`` in place from the step ``first``, and keep each stage's state in ``bases``."""
    dt, size = parameters[0], state.size
    _gather(state.reshape(1, size), 0, work)
    for stage in range(len(bases)):
        source, time = _PLANS[stage % 4][0], _stage_time(start, first, stage, dt)
        for index in range(size):
            bases[stage, index] = work[source * size + index, 0]
        for lane in range(work.shape[1]):
            work[-1, lane] = time
        _stage(parameters[1:], work, size, stage % 4, dt, 0)
    _scatter(work, state.reshape(1, size), 0)


@kernel
def linear(
    parameters: Array, state: Array, vectors: Array, start: float, steps: int, backward: bool
) -> None:
    """Advance ``vectors`` in place with the tangent of the steps from ``state``, or its adjoint.

    The adjoint of a Runge-Kutta step is the same step, with the transposed Jacobians of its
    stages in reverse order.
    """
    dt, size, numbers = parameters[0], state.size, parameters[1 + _NUMBERS :]
    run, work = _work_space(parameters[1:], size), _work_space(numbers, size)
    legs, moving = -(-steps // _STEPS_AT_ONCE), state.copy()
    bases, checkpoints = (
        np.empty((4 * min(steps, _STEPS_AT_ONCE), size)),
        np.empty((legs * backward, size)),
    )
    for leg in range(len(checkpoints)):
        for index in range(size):
            checkpoints[leg, index] = moving[index]
        if leg < legs - 1:
            _run(parameters, run, moving, start, leg * _STEPS_AT_ONCE, bases)
    for count in range(legs):
        leg = legs - 1 - count if backward else count
        first = leg * _STEPS_AT_ONCE
        stages = 4 * min(_STEPS_AT_ONCE, steps - first)
        _run(
            parameters, run, checkpoints[leg] if backward else moving, start, first, bases[:stages]
        )
        for row in range(0, len(vectors), work.shape[1]):
            _gather(vectors, row, work)
            for number in range(stages):
                stage = stages - 1 - number if backward else number
                for lane in range(work.shape[1]):
                    work[-1, lane] = _stage_time(start, first, stage, dt)
                base = np.int64(bases.ctypes.data) + 8 * size * stage
                _stage(numbers, work, size, number % 4, dt, base)
            _scatter(work, vectors, row)
    keep_alive((bases, work))
