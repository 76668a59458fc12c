"""The breeding loop, for every model and every scheme.

The loop runs compiled if the model and the rescaling scheme both are. Otherwise the same source
runs in Python, as ``breed_cycles.py_func``. Its parts are `inline`, since that compiles faster than
a kernel for each, and Python can still call them.
"""

import inspect
from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from .arrays import Array
from .compiler import inline, kernel, numba_interface
from .sizes import size
from .status import DONE

BLOWN_UP = -1  # The loop returns this if the model fails, and otherwise a code of `status`.


@inline
def add_relative_noise(
    vectors: Array, noise: Array, sources: Array, factors: Array, powers: Array
) -> None:
    """Add to each vector its row of ``noise``, times the vector's own size."""
    for row in range(len(vectors)):
        vector, push = vectors[row], noise[sources[row]]
        length = size(vector, factors, powers)
        for index in range(vector.size):
            vector[index] += length * push[index]


@kernel
def add_squares(vector: Array, factors: Array, site: Array, sums: Array) -> None:
    """Add each weighted square to the sum of its site."""
    for index in range(vector.size):
        sums[site[index]] += factors[index] * vector[index] * vector[index]


@kernel
def cap_amplitude(vector: Array, squares: Array, site: Array, cap: Array, delta: float) -> None:
    """Shrink each value by as much as the amplitude at its site exceeds ``delta * cap``.

    ``squares`` holds the squared amplitude of each site.
    """
    for index in range(vector.size):
        limit = delta * cap[index]
        vector[index] *= limit / max(np.sqrt(squares[site[index]]), limit)


@inline
def _perturb(states: Array, control: Array, used: Array, owners: Array, vectors: Array) -> None:
    """Fill ``states`` with the controls that are ``used``, and then with the perturbed states."""
    for row in range(used.size):
        state, source = states[row], control[used[row]]
        for index in range(state.size):
            state[index] = source[index]
    for row in range(owners.size):
        state, source, vector = states[used.size + row], states[owners[row]], vectors[row]
        for index in range(state.size):
            state[index] = source[index] + vector[index]


@inline
def _subtract(states: Array, owners: Array, vectors: Array) -> None:
    """Set each vector to its perturbed state less its control, from the rows of `_perturb`."""
    first = len(states) - owners.size
    for row in range(owners.size):
        state, source, vector = states[first + row], states[owners[row]], vectors[row]
        for index in range(state.size):
            vector[index] = state[index] - source[index]


@inline
def _add_log_sizes(sums: Array, sign: float, vectors: Array, factors: Array, powers: Array) -> None:
    """Add to each of ``sums`` the logarithm of its vector's size, times ``sign``."""
    for row in range(sums.size):
        sums[row] += sign * np.log(size(vectors[row], factors, powers))


@kernel
def breed_cycles(
    advance: Any,
    parameters: Array,
    rescale: Any,
    factors: Array,
    powers: Array,
    control: Array,
    starts: Array,
    steps: Array,
    noise: Array,
    slots: Array,
    used: Array,
    owners: Array,
    sources: Array,
    deltas: Array,
    vectors: Array,
    kept: Array,
    growth: Array,
    kept_growth: Array,
) -> tuple[int, int, int]:
    """Run one cycle for each of ``starts``, and return a status, the cycle and the row.

    ``control`` is (cycle, control, value), and ``used`` picks the controls needed here.
    ``vectors`` is (row, value): one group of rows for each of ``deltas``. Row ``i`` perturbs the
    control ``used[owners[i]]`` and takes the noise ``noise[cycle, sources[i]]``, if there is any.
    After a cycle, the vectors are copied to ``kept[slots[cycle]]`` unless that slot is negative.

    ``growth`` has each row's running sum of ln(size after the model / size before it), which is
    copied to ``kept_growth`` likewise. If it is empty, no size is measured.
    """
    states = np.empty((used.size + owners.size, vectors.shape[1]), vectors.dtype)
    times = np.empty(len(states))
    group = owners.size // deltas.size
    for cycle in range(starts.size):
        if growth.size:
            _add_log_sizes(growth, -1.0, vectors, factors, powers)
        _perturb(states, control[cycle], used, owners, vectors)
        times[:] = starts[cycle]
        failed = advance(parameters, states, times, 0, steps[cycle])
        if failed >= 0:
            return BLOWN_UP, cycle, failed
        _subtract(states, owners, vectors)
        if growth.size:
            _add_log_sizes(growth, 1.0, vectors, factors, powers)
        if noise.size:
            add_relative_noise(vectors, noise[cycle], sources, factors, powers)
        for number in range(deltas.size):
            rows = vectors[number * group : (number + 1) * group]
            status = rescale(rows, deltas[number], factors, powers)
            if status != DONE:
                return status, cycle, used.size + number * group
        if slots[cycle] >= 0:
            for row in range(len(vectors)):
                for index in range(vectors.shape[1]):
                    kept[slots[cycle], row, index] = vectors[row, index]
            for row in range(growth.size):
                kept_growth[slots[cycle], row] = growth[row]
    return DONE, 0, 0


@cache
@numba_interface("experimental type for functions as arguments")
def compiled_loop(dtype: np.dtype[Any]) -> Any:
    """Compile `breed_cycles` so that it takes the model and the scheme as function pointers.

    Left alone, numba would compile the loop anew for each pair of kernels. With pointers, one
    compilation for each precision serves all pairs, and can be cached on disk.
    """
    real, floats, integers = from_dtype(dtype), types.float64[::1], types.int64[::1]
    advance = types.FunctionType(types.int64(floats, real[:, ::1], floats, *[types.int64] * 2))
    rescale = types.FunctionType(types.int64(real[:, ::1], types.float64, floats, floats))
    by_name = {
        "advance": advance,
        "rescale": rescale,
        "control": types.Array(real, 3, "C", readonly=True),
        "noise": types.float64[:, :, ::1],
        "vectors": real[:, ::1],
        "kept": real[:, :, :],
        "kept_growth": types.float64[:, :],
        **dict.fromkeys(("parameters", "factors", "powers", "starts", "deltas", "growth"), floats),
        **dict.fromkeys(("steps", "slots", "used", "owners", "sources"), integers),
    }
    names = inspect.signature(breed_cycles.py_func).parameters
    return breed_cycles.compile(tuple(by_name[name] for name in names))
