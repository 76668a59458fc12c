"""A tangent-linear model from central differences, with a step that is found by trial."""

import numpy as np

from .._common.errors import warn
from .._kernels.arrays import Array
from ._protocol import RowFailure, Stepper

_RUNG = 4.0  # the ratio of one trial step to the next
_GOOD = 0.02  # the largest relative error that passes without a warning
_NONLINEAR = 0.3  # a second difference of this share of the first calls for a new step
_RECHECK = 64  # the step is searched for again after this many calls


def natural_scales(run: Array) -> Array:
    """How much each value varies along a run of (time, value).

    A constant value gets its magnitude. One that is always zero gets the median scale of those that
    vary, or 1 if none does.
    """
    size = np.abs(run).max(axis=0).astype(float)
    spread = run.std(axis=0, dtype=np.float64)
    # A spread within a thousand roundings is noise, and no scale.
    varies = spread > 1e3 * np.finfo(run.dtype).eps * size
    typical = np.median(spread[varies]) if varies.any() else 1.0
    return np.where(varies, spread, np.where(size > 0, size, typical))


class Differences:
    """The tangent of a stepper that has none.

    The differences are taken along directions that are orthonormal in the natural ``scales``, so
    that neither an offset nor mixed units matter. The step is that at which the result changes
    least with the step: there rounding has faded, and the curvature does not show yet.
    The length of the step, in those scales, is called the reach.

    Attributes
    ----------
    precision : For each value, the relative spacing of the floats in which the model gets it.
    """

    # Callers may take the result as exact: each call orthonormalises the vectors first, and warns
    # by itself if its accuracy falls short.
    error = float(np.finfo(float).eps)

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
            # The rows are the steps up and then the steps down, so name the direction.
            raise failure.at_row(failure.row % len(steps)) from None
        above, below = np.split((states[:-1] - states[-1]) / self._scales, 2)
        with np.errstate(all="ignore"):
            bend = np.linalg.norm(above + below) / np.linalg.norm(above - below)
        return (above - below) / (2 * reach), float(bend)

    def _find_reach(self, state: Array, directions: Array, interval: tuple[float, float]) -> None:
        """Try ever longer steps, and keep the one with the least estimated error."""
        rounding = np.linalg.norm(self._precision * np.maximum(abs(state) / self._scales, 1)) / 4
        # Start two rungs below the last good step, but well above the rounding of the state.
        reach = self._reach / _RUNG**2 if self._error < _GOOD else 0.0
        reach, previous = max(reach, min(16 * rounding, 0.1), 1e-8), None
        best, longest = (np.inf, reach), max(np.sqrt(state.size), reach * _RUNG)
        while reach <= longest:
            try:
                derivatives, bend = self._differences(state, directions, reach, interval)
            except Exception:  # a model may reject a wild state in any way
                if previous is None:
                    raise
                break
            if previous is not None:
                last_derivatives, last_bend = previous
                size = np.linalg.norm(derivatives) or np.nan
                # The error of the step before is its change to this one, plus its rounding, plus
                # its curvature.
                error = (
                    np.linalg.norm(derivatives - last_derivatives) / size
                    + rounding * _RUNG / reach
                    + last_bend**2
                )
                if error < best[0]:
                    best = float(error), reach / _RUNG
                # Once a good step is known, a much larger error means that the best is behind.
                elif best[0] < _GOOD and error > 8 * best[0]:
                    break
            previous, reach = (derivatives, bend), reach * _RUNG
        self._error, self._reach = best

    def _judge(self, derivatives: Array) -> None:
        """Warn, once, if the error is large beside the part that keeps the results independent."""
        independent_part = abs(np.linalg.qr(derivatives.T).R.diagonal()).min()
        if (
            self._warned
            or self._error * np.linalg.norm(derivatives, axis=1).max()
            < 5 * _GOOD * independent_part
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
        # The first and the last direction stand for all in the search, which saves runs of the
        # model.
        ends = directions[sorted({0, len(directions) - 1})]
        # The first vectors are random. By the eighth call they have turned towards the growing
        # directions, which may need another step.
        if self._calls % _RECHECK == 0 or self._calls == 8:
            self._find_reach(state, ends, interval)
        derivatives, bend = self._differences(state, directions, self._reach, interval)
        if bend > _NONLINEAR and not self._warned:
            self._error = np.inf
            self._find_reach(state, directions, interval)
            derivatives, _ = self._differences(state, directions, self._reach, interval)
        self._judge(derivatives)
        self._calls += 1
        # The tangent is linear, so the vectors are the same combinations of the results.
        vectors[:] = mixing.T @ derivatives * self._scales
