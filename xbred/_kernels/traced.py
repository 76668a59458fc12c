"""The Runge-Kutta method around the machine code of a traced function, in float64.

`xbred._tracing` compiles a user's function into one fused stage, with members across lanes, like
the stages of `rk4`. The kernels here call that code by its address. As the address is only a
number, one cached kernel serves every model.

A stage evaluates the slope at ``source``, and sets ``total_out = total_in + weight * slope`` and
``following = start + reach * slope``. A linear stage also reads the flat state ``base``.

The parameters are dt, then a *descriptor* of the function, and then one of its tangent or adjoint,
if any. A descriptor is the seven numbers of ``Stage.numbers``. They are stored as float64, which
holds an address exactly since addresses are below 2^53.

*Exact* code rounds as `user_rhs` does: it sums the four weighted slopes from 0, and only then adds
them to the state. Other code saves that pass, and starts the sum from the state.
"""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import EXTENSION_API, inline, kernel, numba_interface
from .lanes import keep_alive

with numba_interface(EXTENSION_API):
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

_STEPS_AT_ONCE = 32  # their stage states are kept for the linear steps
# A descriptor holds the addresses of the stage and of its tables of indices and constants, the
# numbers of lanes and of spare slots, the address of code for whole steps or 0, and whether the
# code is exact.
_CODE, _INDICES, _CONSTANTS, _LANES, _SPARES, _WHOLE_STEPS, _EXACT = range(7)
_DESCRIPTOR_SIZE = 7
# The work space holds four states and then the spare slots, for the stage's intermediate values.
# Traced code may read its source in any order, so two trial states, even and odd, take turns.
_START, _TOTAL, _EVEN, _ODD, _SPARE = range(5)
# For each stage: source, total_in, total_out and following, then time, weight and reach over dt.
_PLANS = (
    (_START, _START, _TOTAL, _EVEN, 0.0, 1 / 6, 0.5),
    (_EVEN, _TOTAL, _TOTAL, _ODD, 0.5, 1 / 3, 0.5),
    (_ODD, _TOTAL, _TOTAL, _EVEN, 0.5, 1 / 3, 1.0),
    (_EVEN, _TOTAL, _START, _TOTAL, 1.0, 1 / 6, 0.0),
)


@intrinsic
def _call(_: Any, code: Any, addresses: Any, weight: Any, reach: Any) -> Any:
    """Call the machine code at the address ``code`` with a tuple of integers and two floats.

    `lanes` explains intrinsics.
    """

    @numba_interface(EXTENSION_API)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.extract_value(arguments[1], number) for number in range(len(addresses))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (*pointers, *arguments[2:])])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [*pointers, *arguments[2:]])
        return context.get_dummy_value()

    return types.none(types.int64, addresses, types.float64, types.float64), emit


@kernel
def _work_space(descriptor: Array, size: int) -> Array:
    """A zeroed work array of (slot, lane). Its last slot is for the time of each lane."""
    lanes = int(descriptor[_LANES])
    count = (_SPARE * size + int(descriptor[_SPARES]) + 1) * lanes
    # Skip up to 7 numbers of 8 bytes, so that the array begins on a cache line of 64 bytes.
    memory = np.zeros(count + 8)
    first = -np.int64(memory.ctypes.data) % 64 // 8
    return memory[first : first + count].reshape(-1, lanes)


@kernel
def _addresses(descriptor: Array, work: Array, size: int, number: int, base: int) -> Any:
    """The pointer arguments of the stage with this ``number``.

    They are source, start, total_in, total_out, following, the spare slots, base, the times, and
    the tables of indices and of constants.
    """
    source, total_in, total_out, following = _PLANS[number][:4]
    if descriptor[_EXACT]:
        total_in = total_out = _TOTAL
        following = _ODD if number == 3 else following  # not needed, but the total must survive
    origin, slot_bytes = np.int64(work.ctypes.data), 8 * work.shape[1]
    return (
        origin + source * size * slot_bytes,
        origin,
        origin + total_in * size * slot_bytes,
        origin + total_out * size * slot_bytes,
        origin + following * size * slot_bytes,
        origin + _SPARE * size * slot_bytes,
        base,
        origin + (len(work) - 1) * slot_bytes,
        np.int64(descriptor[_INDICES]),
        np.int64(descriptor[_CONSTANTS]),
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
def _stage(descriptor: Array, work: Array, size: int, number: int, dt: float, base: int) -> None:
    """Run the stage with this ``number``, from 0 to 3. ``base`` is an address, or 0 for none."""
    addresses = _addresses(descriptor, work, size, number, base)
    _call(np.int64(descriptor[_CODE]), addresses, _PLANS[number][5] * dt, _PLANS[number][6] * dt)
    if descriptor[_EXACT] and number == 3:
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
    """Copy the lanes back into the rows from ``first`` on, the reverse of `_gather`."""
    for lane in range(min(work.shape[1], len(rows) - first)):
        for index in range(rows.shape[1]):
            rows[first + lane, index] = work[index, lane]


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """A kernel of the form described in `rk4`."""
    (rows, size), dt, descriptor = states.shape, parameters[0], parameters[1:]
    work, largest = _work_space(descriptor, size), np.finfo(states.dtype).max
    lanes, times = work.shape[1], work[-1]
    begins = np.empty(lanes)
    code = np.int64(descriptor[_CODE])
    whole_steps = np.int64(descriptor[_WHOLE_STEPS])
    addresses = (
        _addresses(descriptor, work, size, 0, 0),
        _addresses(descriptor, work, size, 1, 0),
        _addresses(descriptor, work, size, 2, 0),
        _addresses(descriptor, work, size, 3, 0),
    )
    for row in range(0, rows, lanes):
        _gather(states, row, work)
        for lane in range(lanes):
            begins[lane] = starts[min(row + lane, rows - 1)]
        # A tiny model has code that loops over the steps itself. The loop below is then empty.
        if whole_steps and steps:
            arrays = (
                np.int64(work.ctypes.data),
                np.int64(begins.ctypes.data),
                np.int64(descriptor[_CONSTANTS]),
            )
            _call(whole_steps, arrays + (first, first + steps), dt, 0.0)  # noqa: RUF005
        for step in range(first, first if whole_steps else first + steps):
            for number in range(4):
                elapsed = (step + _PLANS[number][4]) * dt
                for lane in range(lanes):
                    times[lane] = begins[lane] + elapsed
                _call(code, addresses[number], dt * _PLANS[number][5], dt * _PLANS[number][6])
            if descriptor[_EXACT]:
                _end_exact_step(work, size)
        for lane in range(lanes):
            for index in range(size):
                # Written with not, the test also catches NaN.
                if not abs(work[index, lane]) <= largest:
                    return row + lane
        _scatter(work, states, row)
    keep_alive((work, begins))
    return -1


@kernel
def slope(parameters: Array, state: Array, time: float) -> Array:
    """The traced function at one time and state.

    The code can only do stages. Stage 2 reads the odd state and sets the even one to ``start + dt *
    slope``, which is the slope itself for a start of zero and a dt of 1.
    """
    work, result = _work_space(parameters[1:], state.size), np.empty(state.size)
    for lane in range(work.shape[1]):
        work[-1, lane] = time
        for index in range(state.size):
            work[_ODD * state.size + index, lane] = state[index]
            work[index, lane] = -0.0  # the one number that changes nothing when it is added
    _stage(parameters[1:], work, state.size, 2, 1.0, 0)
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
    dt, size, descriptor = parameters[0], state.size, parameters[1 + _DESCRIPTOR_SIZE :]
    run, work = _work_space(parameters[1:], size), _work_space(descriptor, size)
    # The steps are taken in legs, for each of which the stage states are kept in bases. The adjoint
    # takes the legs last to first, so it first runs forwards and notes the state at which each
    # begins.
    legs, moving = -(-steps // _STEPS_AT_ONCE), state.copy()
    bases = np.empty((4 * min(steps, _STEPS_AT_ONCE), size))
    checkpoints = np.empty((legs * backward, size))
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
                _stage(descriptor, work, size, number % 4, dt, base)
            _scatter(work, vectors, row)
    keep_alive((bases, work))
