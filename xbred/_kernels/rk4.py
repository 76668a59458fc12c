"""The classical Runge-Kutta method, with members across SIMD lanes (see `lanes`).

A model's kernel has the form ``advance(parameters, states, starts, first, steps)``. It takes the
steps ``first`` to ``first + steps`` after the times ``starts`` on the rows of ``states``, in place,
and ``parameters[0]`` is the time step. It returns -1, or else the number of a row that has left the
finite numbers. That row is not overwritten, so the caller can find when it failed.

The textbook step keeps four tendencies, and combines them at the end. Here the step is *fused*:
each element of a tendency is used as soon as it is known, and never stored. A stage does::

    slope = f(source)
    total_out = total_in + weight * slope
    trial = start + reach * slope

The work array thus holds only three states, one after the other: the start of the step, the trial
state that the next stage reads, and the running total. For the paper's model they fit a 32 KiB
cache. A *plan* is the tuple ``(total_in, total_out, trial, weight, reach)`` of one stage, in which
each state is given as its first slot.

A built-in model supplies only ``stage(parameters, work, size, source, plan)``, which reads the
state at slot ``source`` and hands each element of the tendency to `update`. The middle stages
overwrite the trial state while they read it. So a stage must load an element before it updates it,
and keep it in a local variable for as long as its neighbours need it.
"""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import inline
from .lanes import BYTES, address, fma, gather, keep_alive, load, scatter, splat, store

# Each state is followed by a halo of spare slots. A model on a ring copies its first elements
# there, so that its last elements find their neighbours without a modulo, and before they are
# overwritten. The two-scale model looks two elements ahead.
HALO = 2


@inline
def update(work: Any, index: int, slope: Any, plan: Any, weight: Any, reach: Any) -> None:
    """Add one element of a tendency to the step's total, and set it in the next trial state.

    ``weight`` and ``reach`` are ``plan[3]`` and ``plan[4]`` in every lane, times any factor that
    the stage has left out of ``slope``.
    """
    total_in, total_out, trial = plan[:3]
    total = fma(weight, slope, load(work, total_in + index))
    # The last stage needs no trial state, and its plan says so with a 0.
    if trial:
        store(work, trial + index, fma(reach, slope, load(work, index)))
    store(work, total_out + index, total)


@inline
def stage_plans(size: int, dt: float) -> Any:
    """The first slot of the source, and the plan, of each of the four stages.

    The start of the step lies at slot 0. The first stage begins the total from it, and the last
    stage writes the finished total over it, ready for the next step.
    """
    trial, total = size + HALO, 2 * (size + HALO)
    return (
        (0, (0, total, trial, dt / 6, dt / 2)),
        (trial, (total, total, trial, dt / 3, dt / 2)),
        (trial, (total, total, trial, dt / 3, dt)),
        (trial, (total, 0, 0, dt / 6, 0.0)),
    )


@inline
def advance_in_lanes(stage: Any, parameters: Array, states: Array, steps: int) -> int:
    """Take ``steps`` steps on every row of ``states`` with the given ``stage``."""
    rows, size = states.shape
    lanes = BYTES // states.itemsize
    plans = stage_plans(size, parameters[0])
    buffer = np.empty((3 * (size + HALO), lanes), states.dtype)
    work = address(buffer)
    for row in range(0, rows, lanes):
        block, last_row = address(states[row:]), rows - row - 1
        for index in range(size):
            store(work, index, gather(block, size, last_row, index))
        for _ in range(steps):
            for source, plan in plans:
                stage(parameters, work, size, source, plan)
        # Zero times a number is zero if it is finite and NaN if not, so the sum of such products
        # shows a blow-up. Two sums, from both ends, let the processor work on both at once.
        zero = low = high = splat(work, 0.0)
        for index in range((size + 1) // 2):
            low = fma(zero, load(work, index), low)
            high = fma(zero, load(work, size - 1 - index), high)
        # Single lanes can be read only from memory, and the halo is free for that.
        store(work, size, low + high)
        for lane in range(lanes):
            if buffer[size, lane] != 0:
                return row + lane
        for index in range(size):
            scatter(block, size, last_row, index, load(work, index))
    keep_alive(buffer)
    return -1
