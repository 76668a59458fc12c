"""The machine code of a right-hand side, with its tangent and its adjoint."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._kernels.arrays import Array
from .._tracing.derivatives import adjoint_of, tangent_of
from .._tracing.graph import Trace
from .._tracing.machine import Stage, lanes_for
from .._tracing.primitives import fastest_form, is_smooth, switches_on_inexact_value
from .._tracing.tracer import trace
from ._protocol import Compiled

_MOST_LINEAR_LANES = 8  # the most vectors that a tangent or an adjoint advances together


@dataclass(frozen=True)
class Machine:
    """The code of one trace. Its linear forms are compiled when they are first needed."""

    trace: Trace
    dt: float

    @cached_property
    def _function(self) -> Stage:
        """The compiled right-hand side.

        With any switch in it, the code must round as ``f`` does, or the switch might flip.
        """
        fastest = fastest_form(self.trace)
        return Stage.of(fastest, lanes_for(fastest), exact=not is_smooth(fastest))

    def _linear_form(self, derive: Callable[[Trace], Trace]) -> Stage:
        """Compile the tangent or the adjoint, whose trace ``derive`` makes."""
        # A derivative works the switches out again, and must round as the function did.
        lanes, exact = min(_MOST_LINEAR_LANES, self._function.lanes), self._function.exact
        return Stage.of(derive(fastest_form(self.trace)), lanes, exact=exact, linear=True)

    @cached_property
    def _tangent(self) -> Stage:
        return self._linear_form(tangent_of)

    @cached_property
    def _adjoint(self) -> Stage:
        return self._linear_form(adjoint_of)

    @cached_property
    def has_alarms(self) -> bool:
        """Whether the code gives NaN in cases that only ``f`` itself can decide."""
        return "alarm" in self.trace.primitives()

    @cached_property
    def may_flip_a_switch(self) -> bool:
        """Whether a switch depends on a value that the code rounds otherwise than ``f``."""
        return switches_on_inexact_value(self.trace)

    def _parameters(self, *linear: Stage) -> Array:
        """The array that the kernels take: the time step, then the `numbers` of each stage."""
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

    def slope(self, time: float, state: Array) -> Array:
        """The compiled function, at a float64 state."""
        from .._kernels.traced import slope

        return slope(self._parameters(), state, float(time))

    def agrees_with(self, function: Callable[..., Any], time: float, state: Array) -> bool:
        """Whether the code gives what ``function`` gives at this time and state, up to rounding."""
        state = state.astype(np.float64)
        compiled = self.slope(time, state)
        with np.errstate(all="ignore"):
            try:
                expected = np.array(function(np.float64(time), state.copy()), float)
            except Exception:  # the user's code may raise anything, and the code must then give NaN
                return not np.isfinite(compiled).all()
            if not np.isfinite(expected).all():
                return not np.isfinite(compiled).all()
            error = abs(compiled - expected)
            # Allow for rounding relative to each value, and for small ones relative to the largest.
            slack = 1e-10 * abs(expected) + 1e-13 * abs(expected).max()
            if (error <= slack).all():
                return True
            # Terms that cancel leave their rounding, which a tiny change of the state shows. A
            # switch that this change flips would show too, so the smaller of two changes counts.
            shake = 1e-12 * np.random.default_rng(0).standard_normal(state.size)
            shaken = [self.slope(time, state * (1 + sign * shake)) for sign in (1, -1)]
            rounding = np.nan_to_num(abs(shaken - compiled).min(axis=0))
            return bool((error <= slack + rounding).all())


@lru_cache(maxsize=8)
def _machine_of(model: Any, size: int) -> Machine:
    """The machine of a built-in model. Those are frozen, and so can be the key of a cache."""
    return Machine(trace(model._slope, 0.0, np.zeros(size)), model.dt)


def traced_adjoint(
    model: Any, parameters: Array, state: Array, vectors: Array, start: float, steps: int
) -> None:
    """The adjoint kernel of a built-in model, compiled at first use from its ``_slope(t, y)``."""
    _machine_of(model, state.size).adjoint(parameters, state, vectors, start, steps)
