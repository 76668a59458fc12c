"""The exact derivative of the Runge-Kutta step, with tangent vectors across SIMD lanes.

A model's kernel has the form ``tangent(parameters, state, vectors, start, steps)``. It advances the
rows of ``vectors`` in place along the run from ``state``, which it leaves as it is.

The derivative of a Runge-Kutta step is the same step for the linearised equations, in which each
stage is linearised about the state that the model's stage read. So a built-in model supplies
``linear(parameters, work, size, source, plan, base)``: its ``stage`` (see `rk4`), linearised about
the flat state ``base``. That points to plain numbers, followed by a halo, and serves all lanes.
"""

from typing import Any

import numpy as np

from .arrays import Array
from .compiler import inline
from .lanes import BYTES, address, gather, keep_alive, load, scatter, splat, store
from .rk4 import HALO, stage_plans

# The stage states of this many steps are kept at once, so that they stay in the processor's cache.
_STEPS_AT_ONCE = 32


@inline
def tangent_in_lanes(
    stage: Any, linear: Any, parameters: Array, state: Array, vectors: Array, steps: int
) -> None:
    """Take ``steps`` linearised steps on every row of ``vectors``."""
    rows, size = vectors.shape
    lanes = BYTES // vectors.itemsize
    plans = stage_plans(size, parameters[0])
    run_buffer, buffer = np.empty((3 * (size + HALO), lanes)), np.empty((3 * (size + HALO), lanes))
    bases = np.empty((4 * min(steps, _STEPS_AT_ONCE), size + HALO))
    run, work = address(run_buffer), address(buffer)
    for index in range(size):
        store(run, index, splat(run, state[index]))
    for first in range(0, steps, _STEPS_AT_ONCE):
        # Step the model itself, which is the same in every lane, and note the state of each stage.
        stages = 4 * min(_STEPS_AT_ONCE, steps - first)
        for number in range(stages):
            source, plan = plans[number % 4]
            for index in range(size):
                bases[number, index] = run_buffer[source + index, 0]
            stage(parameters, run, size, source, plan)
        # Take each block of vectors through the same stages.
        for row in range(0, rows, lanes):
            block, last_row = address(vectors[row:]), rows - row - 1
            for index in range(size):
                store(work, index, gather(block, size, last_row, index))
            for number in range(stages):
                source, plan = plans[number % 4]
                linear(parameters, work, size, source, plan, address(bases[number]))
            for index in range(size):
                scatter(block, size, last_row, index, load(work, index))
    keep_alive((run_buffer, buffer, bases))
