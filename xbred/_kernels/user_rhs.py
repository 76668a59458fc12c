"""The classical Runge-Kutta method around a user's ``f(t, y)``. Parameters: dt.

These are the plain steps, which call ``f`` itself for one member at a time. The same source runs in
Python or, if the user has compiled ``f`` with numba, is compiled around it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array

Function = Callable[[float, Array], Any]

# For each stage: how far into the step it reaches with the last slope, and its own slope's weight.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


def is_compiled(function: object) -> bool:
    """Whether numba can call ``function`` without Python.

    numba does not document ``targetoptions``. Without it, the function is called from Python.
    """
    return bool(getattr(function, "targetoptions", {}).get("nopython"))


def make_advance(f: Function) -> Callable[..., int]:
    """Build a kernel of the form described in `rk4`, compiled if ``f`` is."""

    def advance(parameters: Array, states: Array, starts: Array, first: int, steps: int) -> int:
        dt, size = parameters[0], states.shape[1]
        # f sees only `trial`, and its result is copied at once: it may overwrite its argument
        # or return the same array every time.
        trial, slope, total = np.empty(size), np.empty(size), np.empty(size)
        for row in range(len(states)):
            y = states[row].astype(np.float64)
            for step in range(first, first + steps):
                slope[:] = 0.0
                total[:] = 0.0
                for reach, weight in _STAGES:
                    np.multiply(slope, reach * dt, trial)
                    trial += y
                    slope[:] = f(starts[row] + (step + reach) * dt, trial)
                    np.multiply(slope, weight * dt, trial)
                    total += trial
                y += total
                if not np.isfinite(y.sum()):
                    return row
            states[row] = y
        return -1

    return _compile_if(is_compiled(f), advance)


def make_tangent(f: Function, jacobian: Function) -> Callable[..., None]:
    """Build a kernel of the form described in `tangent`, compiled if both functions are."""

    def tangent(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
        dt, y = parameters[0], state.copy()
        slope, matrix = np.empty(y.size), np.empty((y.size, y.size))
        for step in range(steps):
            slope[:] = 0.0
            slopes = np.zeros_like(vectors)
            total, totals = y.copy(), vectors.copy()
            for reach, weight in _STAGES:
                time, trial = start + (step + reach) * dt, y + reach * dt * slope
                matrix[:] = jacobian(time, trial.copy())
                slope[:] = f(time, trial)
                slopes = (vectors + reach * dt * slopes) @ matrix.T
                total += weight * dt * slope
                totals += weight * dt * slopes
            y = total
            vectors[:] = totals

    return _compile_if(is_compiled(f) and is_compiled(jacobian), tangent)


def make_adjoint(f: Function, jacobian: Function) -> Callable[..., None]:
    """Build the transpose of `make_tangent`: the same steps, with the stages in reverse order."""

    def adjoint(parameters: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
        dt, y = parameters[0], state.copy()
        slope, matrix = np.zeros(y.size), np.empty((y.size, y.size))
        trials = np.empty((steps, 4, y.size))
        for step in range(steps):
            total = y.copy()
            for stage, (reach, weight) in enumerate(_STAGES):
                trials[step, stage] = y + reach * dt * slope
                slope[:] = f(start + (step + reach) * dt, trials[step, stage].copy())
                total += weight * dt * slope
            y = total
        for step in range(steps - 1, -1, -1):
            slopes, totals = np.zeros_like(vectors), vectors.copy()
            for stage, (reach, weight) in enumerate(_STAGES):
                matrix[:] = jacobian(start + (step + 1 - reach) * dt, trials[step, 3 - stage])
                slopes = (vectors + reach * dt * slopes) @ matrix
                totals += weight * dt * slopes
            vectors[:] = totals

    return _compile_if(is_compiled(f) and is_compiled(jacobian), adjoint)


def _compile_if(wanted: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as `compiler.kernel` does, but with no cache on disk: the code holds the user's."""
    if not wanted:
        return function
    import numba

    return numba.njit(function, nogil=True, error_model="numpy")
