"""Run compiled code while it agrees with the user's ``f``, and ``f`` itself once it does not."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common.progress import Tick, no_tick
from .._kernels.arrays import Array
from .._kernels.user_rhs import Function
from ._compiling import Machine
from ._differences import Differences, natural_scales
from ._protocol import Compiled, RowFailure
from ._stepping import KernelStepper

# A call of f costs as much as hundreds of compiled steps, so only a sample is compared: the first
# calls of the stepper and then one in so many, each at a few states.
_FIRST_CALLS, _THEN_EVERY = 16, 64
_STATES_PER_CALL, _STATES_ALONG_A_RUN = 2, 32
_STEPS_TO_CONFIRM = 4  # with other rounding, f may overflow a step or two later than the code


class CheckedStepper(KernelStepper):
    """The stepper of a traced ``f``, which compares the code with ``f`` along the run.

    On a mismatch it calls ``report`` with the reason, which may raise an error. It then does the
    current call again with the stepper ``plain``, and all later ones too. With
    ``only_linear``, the code gives just the derivatives, and ``plain`` takes all steps.
    """

    def __init__(
        self,
        machine: Machine,
        f: Function,
        plain: KernelStepper,
        report: Callable[[str], None],
        *,
        only_linear: bool,
    ) -> None:
        super().__init__(machine.kernels, in_lanes=True)
        self._machine, self._f, self._plain, self._report = machine, f, plain, report
        self._calls, self._trusted, self._has_derivatives = 0, True, True
        self._only_linear = only_linear
        self._differences: Differences | None = None

    @property
    def compiled(self) -> Compiled | None:
        """The kernel, unless it may fail where ``f`` does not."""
        if self._only_linear:
            return self._plain.compiled
        if self._machine.has_alarms or not self._trusted:
            return None
        return replace(self._kernels, holds_along=self._holds_along)

    def _distrust(self, time: float) -> None:
        """Report a mismatch, and use the compiled code no more."""
        self._report(f"gives other values than the code compiled from it, at t = {time:.6g}")
        self._trusted = False

    def _is_due(self) -> bool:
        """Count a call, and say whether it is one of those that are compared with ``f``."""
        self._calls += 1
        return self._trusted and (self._calls <= _FIRST_CALLS or self._calls % _THEN_EVERY == 0)

    def _compare(self, states: Array, times: Array, count: int) -> None:
        """Compare the code with ``f`` at ``count`` spaced rows, which shift with each call."""
        spaced = np.linspace(0, len(states) - 1, min(count, len(states))).astype(int)
        for row in (spaced + self._calls) % max(len(states), 1):
            if self._trusted and not self._machine.agrees_with(self._f, times[row], states[row]):
                self._distrust(times[row])

    def _holds_along(self, states: Array, times: Array) -> bool:
        """Whether the code agrees with ``f`` along a run, for a loop that calls it directly."""
        self._compare(states, times, _STATES_ALONG_A_RUN)
        return self._trusted

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        """Advance the rows of ``states`` in place."""
        starts = np.full(len(states), starts, dtype=np.float64)
        if self._only_linear or not self._compiled_advance(states, starts, duration, tick):
            self._plain.advance(states, starts, duration, tick)

    def _compiled_advance(self, states: Array, starts: Array, duration: float, tick: Tick) -> bool:
        """Advance with the code. If it proves wrong, leave the states as they were and say so."""
        if is_due := self._is_due():
            self._compare(states, starts, _STATES_PER_CALL)
        if not self._trusted:
            return False
        before = states.copy()
        try:
            super().advance(states, starts, duration, tick)
        except RowFailure as failure:
            self._confirm(failure, before[failure.row], starts[failure.row], duration)
            # The code blew up where f does not.
            self._distrust(failure.time)
        if is_due:
            self._compare(states, starts + duration, _STATES_PER_CALL)
        if not self._trusted:
            states[:] = before
        return self._trusted

    def _confirm(self, failure: RowFailure, state: Array, start: float, duration: float) -> None:
        """Raise the failure if ``f`` fails there too, or else the error that ``f`` raises.

        Only the last steps are done again with ``f``, since the whole run might take hours.
        """
        # Take the compiled steps up to the one that failed, and go on from there with f.
        failed = round((failure.time - start) / self.dt) - 1
        steps = min(_STEPS_TO_CONFIRM, round(duration / self.dt) - failed)
        rows, starts, plain = state[None].copy(), np.array([start]), self._plain._kernels
        self._kernels.advance(self._kernels.parameters, rows, starts, 0, failed)
        with np.errstate(all="ignore"):
            status = plain.advance(plain.parameters, rows, starts, failed, steps)
        if status >= 0 or not np.isfinite(rows).all():
            raise failure

    def _compiled_linear(
        self, kernel: object, state: Array, vectors: Array, start: float, duration: float
    ) -> bool:
        """Apply a compiled tangent or adjoint. If that fails, leave the vectors and say so."""
        if self._is_due():
            self._compare(state[None], np.array([start]), 1)
        if not (self._trusted and self._has_derivatives):
            return False
        result = vectors.copy()
        try:
            self._linear(kernel, state, result, start, duration)
        except Exception:  # a derivative is compiled at first use, and may prove too large
            self._has_derivatives = False
            return False
        if is_finite := bool(np.isfinite(result).all()):
            vectors[:] = result
        return is_finite

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        """Advance the rows of ``vectors`` in place with the derivative of the steps.

        If the compiled tangent fails, the user's Jacobian serves, or else finite differences.
        """
        if self._compiled_linear(self._kernels.tangent, state, vectors, start, duration):
            return
        if self._plain.linear:
            self._plain.tangent(state, vectors, start, duration)
            return
        if self._differences is None:
            precision = np.full(state.size, np.finfo(np.float64).eps)
            self._differences = Differences(self, natural_scales(state[None]), precision)
        self._differences.tangent(state, vectors, start, duration)

    @property
    def adjoint(self) -> Callable[[Array, Array, float, float], None]:
        """The transpose of `tangent`."""
        return self._adjoint

    def _adjoint(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        if self._compiled_linear(self._kernels.adjoint, state, vectors, start, duration):
            return
        if self._plain.adjoint is None:
            self.advance(state[None].copy(), start, duration)  # a blow-up is the better report
            raise ValueError(
                f"No finite adjoint of f could be compiled for the run from t = {start:.6g}. "
                "Give from_rhs a jacobian=, or use lyapunov or breed, which need no adjoint."
            )
        self._plain.adjoint(state, vectors, start, duration)
