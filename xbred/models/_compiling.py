"""A right-hand side as machine code that has been checked against it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .._tracing.derivatives import Trace, adjoint_of, tangent_of
from .._tracing.graph import Untraceable
from .._tracing.machine import Stage, lanes_for
from .._tracing.tracer import trace
from ._protocol import Compiled


@dataclass(frozen=True)
class Machine:
    """The code of one trace. Its linear forms are compiled when they are first needed."""

    trace: Trace
    dt: float

    @cached_property
    def _function(self) -> Stage:
        return Stage.of(self.trace, lanes_for(self.trace))

    @cached_property
    def _tangent(self) -> Stage:
        return Stage.of(tangent_of(self.trace), min(8, self._function.lanes), linear=True)

    @cached_property
    def _adjoint(self) -> Stage:
        return Stage.of(adjoint_of(self.trace), min(8, self._function.lanes), linear=True)

    def _parameters(self, *linear: Stage) -> Array:
        return np.array(
            [self.dt, *(n for stage in (self._function, *linear) for n in stage.numbers)]
        )

    def tangent(self, _: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
        """A kernel of the form described in `_kernels.tangent`."""
        from .._kernels.traced import linear

        linear(self._parameters(self._tangent), state, vectors, start, steps, False)

    def adjoint(self, _: Array, state: Array, vectors: Array, start: float, steps: int) -> None:
        """The transpose of `tangent`."""
        from .._kernels.traced import linear

        linear(self._parameters(self._adjoint), state, vectors, start, steps, True)

    @property
    def kernels(self) -> Compiled:
        """The kernels. Through their methods they keep this object, and so its tables, alive."""
        from .._kernels.traced import advance

        lanes = self._function.lanes
        return Compiled(advance, self._parameters(), self.tangent, self.adjoint, lanes)

    def check(self, function: Callable[[float, Array], Any], time: float, state: Array) -> None:
        """Compare the code with ``function``, at a state and at others around it."""
        from .._kernels.traced import slope

        generator = np.random.default_rng(0)
        for size in (0, 1e-3, 1e-1):
            noise = size * generator.standard_normal(state.size)
            near, when = state + noise * np.where(state, state, 1), time + 37 * size
            try:
                with np.errstate(all="ignore"):
                    expected = np.array(function(when, near.copy()), float)
            except (ArithmeticError, ValueError):  # a made-up state may lie outside its domain
                continue
            found, finite = slope(self._parameters(), near, when), np.isfinite(expected)
            # Terms that cancel leave their rounding, which this change of the state shows.
            shaken = near * (1 + 1e-12 * generator.standard_normal(state.size))
            rounding = np.nan_to_num(abs(slope(self._parameters(), shaken, when) - found))
            slack = 1e-10 * abs(expected) + rounding + 1e-13 * abs(expected[finite]).max(initial=0)
            if not (abs(found - expected) <= slack)[finite].all():
                raise Untraceable("gives other values than the code that was compiled from it")


@lru_cache(maxsize=8)
def _machine_of(model: Any, size: int) -> Machine:
    return Machine(trace(model._slope, size), model.dt)


def traced_adjoint(
    model: Any, parameters: Array, state: Array, vectors: Array, start: float, steps: int
) -> None:
    """The adjoint kernel of a built-in model, compiled at first use from its ``_slope(t, y)``."""
    _machine_of(model, state.size).adjoint(parameters, state, vectors, start, steps)
