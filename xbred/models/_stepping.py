"""Drive a Runge-Kutta kernel: in short slices, on all cores, and watching for a blow-up."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from .._common.progress import Pacer, Tick, no_tick
from .._kernels.arrays import Array
from .._kernels.threads import run_parallel, serial_blas, split, thread_count
from ._protocol import Compiled, Linear, RowFailure

_SIMD_BYTES = 32  # the width of an AVX register, which a kernel fills with one value of each row
_ROWS_PER_THREAD = 256  # so that a slice has many steps for each trip through memory
_WORTH_A_THREAD = 100_000  # values times steps; less takes no longer than waking a thread


def whole_steps(durations: Array, dt: float, what: str) -> Array:
    """The number of steps of ``dt`` in each duration, which must be whole."""
    exact = np.asarray(durations, dtype=np.float64) / dt
    steps = np.rint(exact)
    # Allow a little rounding of the times, and more the more steps there are.
    if (wrong := np.abs(exact - steps) > 1e-4 + 1e-11 * steps).any():
        duration = float(np.asarray(durations)[wrong].flat[0])
        raise ValueError(
            f"{what} ({duration:.12g}) is no multiple of the model's time step ({dt:.12g}). "
            f"Use {max(1, round(duration / dt)) * dt:.12g}, or another dt."
        )
    return steps.astype(np.int64)


class KernelStepper:
    """The `Stepper` of every model that has a kernel.

    ``in_lanes`` says that the kernel steps several rows at once with SIMD. ``threaded`` says that
    it runs without Python, so that threads can share the rows.
    """

    error = float(np.finfo(np.float64).eps)

    def __init__(self, kernels: Compiled, *, in_lanes: bool, threaded: bool = True) -> None:
        self._kernels, self._in_lanes, self._threaded = kernels, in_lanes, threaded
        self.dt = float(kernels.parameters[0])
        # A first guess of the seconds for one value and one step, which the pacer then corrects.
        self._pacer = Pacer(2e-9 if in_lanes else 1e-5)

    @property
    def compiled(self) -> Compiled | None:
        """The kernel, if threads may call it without Python."""
        return self._kernels if self._threaded else None

    @property
    def linear(self) -> Linear | None:
        """Itself, if its kernels have a tangent."""
        return self if self._kernels.tangent else None

    def steps(self, durations: Array, what: str) -> Array:
        """The number of time steps in each duration."""
        return whole_steps(durations, self.dt, what)

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        """Advance the rows of ``states`` in place."""
        starts = np.full(len(states), starts, dtype=np.float64)
        threads = thread_count() if self._threaded else 1
        lanes = self._lanes(states)
        for offset in range(0, len(states), _ROWS_PER_THREAD * threads):
            block = states[offset : offset + _ROWS_PER_THREAD * threads]
            # A kernel fills all its lanes, so fewer rows cost as much as that many.
            units = max(len(block), lanes) * block.shape[1]
            for steps in self._pacer.slices(round(duration / self.dt), units=units):
                shares = threads if units * len(steps) > _WORTH_A_THREAD else 1
                run = partial(self._run, block, starts[offset:], offset, steps)
                self._share(run, split(len(block), shares, lanes))
                tick(len(block) * len(steps) * self.dt)

    def _share(self, task: Callable[[slice], None], parts: list[slice]) -> None:
        """Run ``task`` on each part in a thread, and keep BLAS from starting more threads."""
        with serial_blas() if self._kernels.uses_blas else nullcontext():
            run_parallel(task, parts)

    def _lanes(self, rows: Array) -> int:
        """How many rows the kernel steps together."""
        return self._kernels.lanes or (_SIMD_BYTES // rows.itemsize if self._in_lanes else 1)

    def _run(self, block: Array, starts: Array, offset: int, steps: range, rows: slice) -> None:
        """Take ``steps`` for the ``rows`` of a block that begins at row ``offset``."""
        advance, parameters = self._kernels.advance, self._kernels.parameters
        failed = advance(parameters, block[rows], starts[rows], steps.start, len(steps))
        if failed < 0:
            return
        # The kernel names a row that blew up, and leaves it as it was. Repeat its steps one by one
        # to find the time.
        row = slice(rows.start + failed, rows.start + failed + 1)
        state = block[row].copy()
        step = next(
            (step for step in steps if advance(parameters, state, starts[row], step, 1) >= 0),
            steps[-1],
        )
        raise RowFailure(offset + row.start, starts[row.start] + (step + 1) * self.dt)

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        """Advance the rows of ``vectors`` in place with the derivative of the steps."""
        self._linear(self._kernels.tangent, state, vectors, start, duration)

    @property
    def adjoint(self) -> Callable[[Array, Array, float, float], None] | None:
        """The transpose of `tangent`, if the kernels have one."""
        return self._kernels.adjoint and partial(self._linear, self._kernels.adjoint)

    def _linear(
        self, kernel: Any, state: Array, vectors: Array, start: float, duration: float
    ) -> None:
        """Apply a tangent or an adjoint kernel to ``vectors`` in place, in threads if that pays."""
        steps, parameters = round(duration / self.dt), self._kernels.parameters
        # A user's Jacobian goes through BLAS, whose bits depend on how the rows are split.
        worth_it = self._in_lanes and vectors.size * steps > _WORTH_A_THREAD
        self._share(
            lambda rows: kernel(parameters, state, vectors[rows], start, steps),
            split(len(vectors), thread_count() if worth_it else 1, self._lanes(vectors)),
        )
