"""A tangent-linear model from central differences, with a step that is found by trial."""

import numpy as np

from .._common.errors import warn
from .._kernels.arrays import Array
from ._protocol import RowFailure, Stepper

_RUNG = 4.0  # the ratio of one trial step to the next
_GOOD = 0.02  # the largest relative error that passes without a warning
_NONLINEAR = 0.3  # a second difference of this share of the first calls for a new step
_RECHECK = 64  # calls


def natural_scales(run: Array) -> Array:
    """How much each value varies along a run. One that stays has its own size, or else 1."""
    size = np.abs(run).max(axis=0).astype(float)
    spread = run.std(axis=0, dtype=np.float64)
    varies = spread > 1e3 * np.finfo(run.dtype).eps * size
    other = np.median(spread[varies]) if varies.any() else 1.0
    return np.where(varies, spread, np.where(size > 0, size, other))


class Differences:
    """The tangent of a stepper that has none.

    The differences are taken along directions that are orthonormal in the natural ``scales``, so
    that neither an offset nor mixed units matter. The step is that at which the result changes
    least with the step: there rounding has faded, and the curvature does not show yet.

    Attributes
    ----------
    precision : For each value, the relative spacing of the floats in which the model gets it.
    """

    error = float(np.finfo(float).eps)  # each call orthonormalises, and watches its own accuracy

    def __init__(self, stepper: Stepper, scales: Array, precision: Array) -> None:
        self._stepper, self._scales, self._precision = stepper, scales, precision
        self._reach, self._error, self._calls, self._warned = 0.0, np.inf, 0, False

    def _differences(
        self, state: Array, directions: Array, reach: float, interval: tuple[float, float]
    ) -> tuple[Array, float]:
        """The derivatives in natural scales, and the second differences as a share of the first."""
        steps = reach * directions * self._scales
        states = np.concatenate([state + steps, state - steps, state[None]])
        try:
            self._stepper.advance(states, *interval)
        except RowFailure as failure:
            raise RowFailure(failure.row % len(steps), failure.time, failure.variable) from None
        above, below = np.split((states[:-1] - states[-1]) / self._scales, 2)
        with np.errstate(all="ignore"):
            bend = np.linalg.norm(above + below) / np.linalg.norm(above - below)
        return (above - below) / (2 * reach), float(bend)

    def _find_reach(self, state: Array, directions: Array, interval: tuple[float, float]) -> None:
        rounding = np.linalg.norm(self._precision * np.maximum(abs(state) / self._scales, 1)) / 4
        reach = self._reach / _RUNG**2 if self._error < _GOOD else 0.0
        reach, previous = max(reach, min(16 * rounding, 0.1), 1e-8), None
        best, most = (np.inf, reach), max(np.sqrt(state.size), reach * _RUNG)
        while reach <= most:
            try:
                found, bend = self._differences(state, directions, reach, interval)
            except Exception:  # a model may reject a wild state in any way
                if previous is None:
                    raise
                break
            if previous is not None:
                (before, bent), size = previous, np.linalg.norm(found) or np.nan
                error = np.linalg.norm(found - before) / size + rounding * _RUNG / reach + bent**2
                if error < best[0]:
                    best = float(error), reach / _RUNG
                elif best[0] < _GOOD and error > 8 * best[0]:
                    break
            previous, reach = (found, bend), reach * _RUNG
        self._error, self._reach = best

    def _judge(self, derivatives: Array) -> None:
        """Warn, once, if the error hides what sets the results apart."""
        apart = abs(np.linalg.qr(derivatives.T).R.diagonal()).min()
        if (
            self._warned
            or self._error * np.linalg.norm(derivatives, axis=1).max() < 5 * _GOOD * apart
        ):
            return
        self._warned = True
        if self._error < _GOOD:
            warn(
                f"The finite differences are good to {self._error:.1g}, and within one interval "
                "the vectors become that close to parallel. Use a smaller every=, or fewer vectors."
            )
        else:
            warn(
                "No step makes the finite differences both linear and free of rounding: the best "
                f"leaves an error of {min(self._error, 1):.0%}. Run the model in float64, with a "
                "smaller every=, or give it exact tangents with from_rhs or from_jax."
            )

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        """Advance the rows of ``vectors`` in place, linearly about the run from ``state``."""
        basis, mixing = np.linalg.qr((vectors / self._scales).T)
        directions, interval = basis.T, (start, duration)
        ends = directions[sorted({0, len(directions) - 1})]
        if self._calls % _RECHECK == 0 or self._calls == 8:  # by then the vectors have turned
            self._find_reach(state, ends, interval)
        derivatives, bend = self._differences(state, directions, self._reach, interval)
        if bend > _NONLINEAR and not self._warned:
            self._error = np.inf
            self._find_reach(state, directions, interval)
            derivatives, _ = self._differences(state, directions, self._reach, interval)
        self._judge(derivatives)
        self._calls += 1
        vectors[:] = mixing.T @ derivatives * self._scales
