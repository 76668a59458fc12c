"""Kernels of the Lorenz 96 model. Parameters: dt, K, F."""

from typing import Any

from .arrays import Array
from .compiler import kernel
from .lanes import fma, load, splat, store
from .rk4 import advance_in_lanes, update
from .tangent import tangent_in_lanes


@kernel
def _stage(parameters: Array, work: Any, size: int, source: int, plan: Any) -> None:
    """One Runge-Kutta stage (see `rk4`) of ``dX[k]/dt = X[k-1] (X[k+1] - X[k-2]) - X[k] + F``.

    The four values of the stencil slide along the ring in local variables, because `update` may
    already have overwritten those behind ``k``.
    """
    weight, reach, forcing = splat(work, plan[3]), splat(work, plan[4]), splat(work, parameters[2])
    x_back2, x_back = load(work, source + size - 2), load(work, source + size - 1)
    x = load(work, source)
    # The last element finds its next neighbour, X[0], in the halo.
    store(work, source + size, x)
    for index in range(size):
        x_next = load(work, source + index + 1)
        update(work, index, fma(x_back, x_next - x_back2, forcing - x), plan, weight, reach)
        x_back2, x_back, x = x_back, x, x_next


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """Step rows of X, as described in `rk4`."""
    return advance_in_lanes(_stage, parameters, states, steps)


@kernel
def _linear(parameters: Array, work: Any, size: int, source: int, plan: Any, base: Any) -> None:
    """`_stage` for tangent vectors, linearised about the state ``base``."""
    weight, reach = splat(work, plan[3]), splat(work, plan[4])
    dx_back2, dx_back = load(work, source + size - 2), load(work, source + size - 1)
    dx, x_back2, x_back = load(work, source), base[size - 2], base[size - 1]
    store(work, source + size, dx)
    base[size] = base[0]
    for index in range(size):
        dx_next = load(work, source + index + 1)
        slope = splat(work, x_back) * (dx_next - dx_back2) - dx
        slope = fma(dx_back, splat(work, base[index + 1] - x_back2), slope)
        update(work, index, slope, plan, weight, reach)
        dx_back2, dx_back, dx = dx_back, dx, dx_next
        x_back2, x_back = x_back, base[index]


@kernel
def tangent(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
    """Step tangent vectors, as described in the module `tangent`."""
    tangent_in_lanes(_stage, _linear, parameters, state, vectors, steps)
