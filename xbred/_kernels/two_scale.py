"""Kernels of the two-scale Lorenz 96 model. Parameters: dt, K, J, c, b, F, h."""

from typing import Any

from .arrays import Array
from .compiler import helper, kernel
from .lanes import fma, load, splat, store
from .rk4 import advance_in_lanes, update
from .tangent import tangent_in_lanes


@helper
def _stage(parameters: Array, work: Any, size: int, source: int, plan: Any) -> None:
    """One Runge-Kutta stage (see `rk4`) of the two rings, where Y[j] lies in sector k.

    The equations are::

        dX[k]/dt = X[k-1] (X[k+1] - X[k-2]) - X[k] + F - (h c / b) (sum of Y in sector k)
        dY[j]/dt = -c b (Y[j+1] (Y[j+2] - Y[j-1]) + Y[j] / b - (h / b^2) X[k])

    One pass does both. Each stencil slides along its ring in local variables, because `update` may
    already have overwritten the elements behind it.
    """
    sectors, per_sector = int(parameters[1]), int(parameters[2])
    c, b, h = parameters[3], parameters[4], parameters[6]
    slow_weight, slow_reach = splat(work, plan[3]), splat(work, plan[4])
    # The factor -cb of the fast tendency moves into the weights, which saves a product.
    fast_weight, fast_reach = splat(work, -c * b * plan[3]), splat(work, -c * b * plan[4])
    damping, drive = splat(work, 1 / b), splat(work, -h / (b * b))
    forcing, feedback = splat(work, parameters[5]), splat(work, -h * c / b)

    x_first = x = load(work, source)
    x_back2, x_back = load(work, source + sectors - 2), load(work, source + sectors - 1)
    y_back = load(work, source + size - 1)
    y, y_next = load(work, source + sectors), load(work, source + sectors + 1)
    # The ring of Y closes through the halo. X is followed by Y, so its ring closes with x_first.
    store(work, source + size, y)
    store(work, source + size + 1, y_next)

    for sector in range(sectors):
        push, fast_sum = drive * x, splat(work, 0.0)
        for index in range(sectors + sector * per_sector, sectors + (sector + 1) * per_sector):
            y_next2 = load(work, source + index + 2)
            slope = fma(y_next, y_next2 - y_back, fma(damping, y, push))
            update(work, index, slope, plan, fast_weight, fast_reach)
            fast_sum = fast_sum + y
            y_back, y, y_next = y, y_next, y_next2
        x_next = load(work, source + sector + 1) if sector + 1 < sectors else x_first
        slope = fma(feedback, fast_sum, fma(x_back, x_next - x_back2, forcing - x))
        update(work, sector, slope, plan, slow_weight, slow_reach)
        x_back2, x_back, x = x_back, x, x_next


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """Step rows of X followed by Y, as described in `rk4`."""
    return advance_in_lanes(_stage, parameters, states, steps)


@helper
def _linear(parameters: Array, work: Any, size: int, source: int, plan: Any, base: Any) -> None:
    """`_stage` for tangent vectors, linearised about the state ``base``."""
    sectors, per_sector = int(parameters[1]), int(parameters[2])
    c, b, h = parameters[3], parameters[4], parameters[6]
    weight, reach = splat(work, -c * b * plan[3]), splat(work, -c * b * plan[4])
    damping, drive = splat(work, 1 / b), splat(work, -h / (b * b))

    dx_first = dx = load(work, source)
    dx_back2, dx_back = load(work, source + sectors - 2), load(work, source + sectors - 1)
    x_back2, x_back = base[sectors - 2], base[sectors - 1]
    dy_back, y_back = load(work, source + size - 1), splat(work, base[size - 1])
    dy, dy_next = load(work, source + sectors), load(work, source + sectors + 1)
    y, y_next = splat(work, base[sectors]), splat(work, base[sectors + 1])
    store(work, source + size, dy)
    store(work, source + size + 1, dy_next)
    base[size], base[size + 1] = base[sectors], base[sectors + 1]

    for sector in range(sectors):
        push, fast_sum = drive * dx, splat(work, 0.0)
        for index in range(sectors + sector * per_sector, sectors + (sector + 1) * per_sector):
            dy_next2, y_next2 = load(work, source + index + 2), splat(work, base[index + 2])
            slope = fma(y_next, dy_next2 - dy_back, fma(damping, dy, push))
            update(work, index, fma(dy_next, y_next2 - y_back, slope), plan, weight, reach)
            fast_sum = fast_sum + dy
            dy_back, dy, dy_next = dy, dy_next, dy_next2
            y_back, y, y_next = y, y_next, y_next2
        wraps = sector + 1 == sectors
        dx_next = dx_first if wraps else load(work, source + sector + 1)
        x_next = base[0] if wraps else base[sector + 1]
        slope = fma(splat(work, x_back), dx_next - dx_back2, splat(work, -h * c / b) * fast_sum)
        slope = fma(dx_back, splat(work, x_next - x_back2), slope - dx)
        update(work, sector, slope, plan, splat(work, plan[3]), splat(work, plan[4]))
        dx_back2, dx_back, dx = dx_back, dx, dx_next
        x_back2, x_back = x_back, base[sector]


@kernel
def tangent(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
    """Step tangent vectors, as described in the module `tangent`."""
    tangent_in_lanes(_stage, _linear, parameters, state, vectors, steps)
