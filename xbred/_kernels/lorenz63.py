"""Kernels of the Lorenz 63 model. Parameters: dt, sigma, rho, beta."""

from typing import Any

from .arrays import Array
from .compiler import kernel
from .lanes import load, splat
from .rk4 import advance_in_lanes, update
from .tangent import tangent_in_lanes


@kernel
def _stage(parameters: Array, work: Any, size: int, source: int, plan: Any) -> None:
    """One Runge-Kutta stage, as described in `rk4`."""
    weight, reach = splat(work, plan[3]), splat(work, plan[4])
    x, y, z = load(work, source), load(work, source + 1), load(work, source + 2)
    update(work, 0, splat(work, parameters[1]) * (y - x), plan, weight, reach)
    update(work, 1, x * (splat(work, parameters[2]) - z) - y, plan, weight, reach)
    update(work, 2, x * y - splat(work, parameters[3]) * z, plan, weight, reach)


@kernel
def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
    """Step rows of x, y and z, as described in `rk4`."""
    return advance_in_lanes(_stage, parameters, states, steps)


@kernel
def _linear(parameters: Array, work: Any, size: int, source: int, plan: Any, base: Any) -> None:
    """`_stage` for tangent vectors, linearised about the state ``base``."""
    weight, reach = splat(work, plan[3]), splat(work, plan[4])
    dx, dy, dz = load(work, source), load(work, source + 1), load(work, source + 2)
    x, y = splat(work, base[0]), splat(work, base[1])
    update(work, 0, splat(work, parameters[1]) * (dy - dx), plan, weight, reach)
    update(work, 1, splat(work, parameters[2] - base[2]) * dx - x * dz - dy, plan, weight, reach)
    update(work, 2, y * dx + x * dy - splat(work, parameters[3]) * dz, plan, weight, reach)


@kernel
def tangent(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
    """Step tangent vectors, as described in the module `tangent`."""
    tangent_in_lanes(_stage, _linear, parameters, state, vectors, steps)
