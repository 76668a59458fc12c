"""Run breeding cycles on plain arrays: share the rows among threads, and report failures."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common.progress import Pacer, Tick
from .._kernels import status
from .._kernels.arrays import Array
from .._kernels.threads import run_parallel, serial_blas, split, thread_count
from .._norms.metric import FlatMetric
from ..models._protocol import RowFailure, Stepper
from .rescaler import Rescaler

_NOISE_VALUES = 2**20  # About this many values of noise are drawn at a time, which bounds memory.
_SECONDS_PER_VALUE = 2e-9  # This is a first guess at the cost of one compiled step of one value.


class SchemeFailure(Exception):
    """A scheme could not rescale the group of vectors that starts at ``row``."""

    def __init__(self, code: int, row: int, time: float) -> None:
        super().__init__(code, row, time)
        self.code, self.row, self.time = code, row, time


@dataclass(frozen=True)
class Cycles:
    """A breeding run on plain arrays without land.

    Attributes
    ----------
    control : The states of the control trajectories, as (time, control, value).
    times : The control's times.
    owners : For each row of vectors, its control. The rows are (ensemble, member), flattened.
    deltas : For each ensemble, its size.
    noise : Returns (cycle, member, value) noise for a range of cycles, relative to a vector's size.
    measures_growth : Whether `run` sums the logarithm of each vector's growth.
    """

    stepper: Stepper
    rescaler: Rescaler
    metric: FlatMetric
    control: Array
    times: Array
    owners: Array
    deltas: Array
    noise: Callable[[range], Array] | None
    measures_growth: bool = False

    def rescale_first(self, vectors: Array) -> None:
        """Rescale the vectors that the first cycle starts from."""
        ensembles = vectors.reshape(self.deltas.size, -1, vectors.shape[1])
        with serial_blas():
            for number, (ensemble, delta) in enumerate(zip(ensembles, self.deltas, strict=True)):
                code = self.rescaler.run(ensemble, delta, self.metric.factors, self.metric.powers)
                if code != status.DONE:
                    raise SchemeFailure(code, number * len(ensemble), self.times[0])

    def run(self, vectors: Array, keep: Array, tick: Tick) -> tuple[Array, Array]:
        """Breed ``vectors`` in place, and return them as they were at the positions ``keep``.

        The second result is the (time, row) sums of the logarithm of the growth up to those
        positions. It has no rows unless the run measures growth.

        A `RowFailure` names a row of the vectors, or control ``c`` as the row ``-1 - c``.
        """
        from .._kernels import breeding

        kept = np.empty((keep.size, *vectors.shape), vectors.dtype)
        growth = np.zeros(len(vectors) if self.measures_growth else 0)
        kept_growth = np.zeros((keep.size, growth.size))
        # For each time, the slot is its position in ``kept``, or -1 if it is not kept.
        slots = np.full(self.times.size, -1)
        slots[keep] = np.arange(keep.size)
        if slots[0] >= 0:
            kept[slots[0]] = vectors
        durations = np.diff(self.times)
        steps = self.stepper.steps(durations, "The spacing of the trajectory")
        members = len(vectors) // self.deltas.size
        compiled = self.stepper.compiled if self.rescaler.compiled else None
        if compiled and compiled.holds_along:
            # Such a compiled model must first be checked along the states that it will meet.
            compiled = compiled if compiled.holds_along(self.control[:, 0], self.times) else None
        if compiled:
            loop = partial(
                breeding.compiled_loop(vectors.dtype), compiled.advance, compiled.parameters
            )
            # A group of rows is rescaled in one call, so it must stay on one thread.
            group = 1 if self.rescaler.independent else members
            shares = split(len(vectors), thread_count(), group)
        else:
            # In Python the loop hands the model durations, in place of numbers of steps.
            loop = partial(breeding.breed_cycles.py_func, self._advance_in_python, None)
            group, shares, steps = members, [slice(0, len(vectors))], durations
        deltas, sources = self.deltas.repeat(members), np.arange(len(vectors)) % members

        def work(cycles: range, noise: Array, rows: slice) -> None:
            """Run some cycles for the rows of one thread."""
            now = slice(cycles.start, cycles.stop)
            used, owners = np.unique(self.owners[rows], return_inverse=True)
            # The loop counts its own states, the controls first. This maps them to the run's rows.
            run_rows = np.concatenate([-1 - used, np.arange(len(vectors))[rows]])
            try:
                code, cycle, row = loop(
                    self.rescaler.run,
                    self.metric.factors,
                    self.metric.powers,
                    self.control[now],
                    self.times[now],
                    steps[now],
                    noise,
                    slots[1:][now],
                    used,
                    owners,
                    sources[rows],
                    deltas[rows][::group].copy(),
                    vectors[rows],
                    kept[:, rows],
                    growth[rows],
                    kept_growth[:, rows],
                )
            except RowFailure as error:
                raise error.at_row(run_rows[error.row]) from None
            if code == breeding.BLOWN_UP:
                raise RowFailure(run_rows[row], self.times[cycles[cycle] + 1])
            if code != status.DONE:
                raise SchemeFailure(code, run_rows[row], self.times[cycles[cycle] + 1])

        # The cycles run in slices, between which progress is shown and Ctrl-C is noticed.
        most_cycles = (
            max(1, _NOISE_VALUES // (members * vectors.shape[1])) if self.noise else sys.maxsize
        )
        pacer = Pacer(_SECONDS_PER_VALUE * vectors.size * float(steps.max()) if compiled else 1.0)
        with serial_blas() if self.stepper.compiled else nullcontext():
            for cycles in pacer.slices(int(keep.max()), most=most_cycles):
                noise = self.noise(cycles) if self.noise else np.empty((0, 0, 0))
                run_parallel(partial(work, cycles, noise), shares)
                tick(len(cycles))
        return kept, kept_growth

    def _advance_in_python(
        self, parameters: None, states: Array, starts: Array, first: int, duration: float
    ) -> int:
        """Advance the states, with the signature that the loop expects of a compiled model.

        The -1 says that no row has failed: the stepper raises its own errors.
        """
        self.stepper.advance(states, starts, duration)
        return -1
