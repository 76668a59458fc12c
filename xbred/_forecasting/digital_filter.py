"""When a digital filter samples a run, and how it weighs the samples."""

import numpy as np

from .._common.messages import Argument
from .._kernels.arrays import Array
from .._time.clock import Clock, Duration

_RIPPLE = 10 ** (-30 / 20)  # The share of its amplitude that a fast wave keeps at most: 30 dB.
_LEAST_INTERVALS = 2  # With one interval the filter is a plain mean of two states.
# A model without a time step is sampled at this many intervals. They are round for the usual
# spans: 10 minutes for 6 hours.
_USUAL_INTERVALS = 36
_SECONDS = {"D": 86_400, "h": 3600, "min": 60}


def dolph_chebyshev(intervals: int) -> Array:
    """The weights of ``intervals + 1`` evenly spaced samples. They are symmetric and sum to 1.

    A wave whose phase advances by theta from sample to sample is multiplied by
    ``_RIPPLE * T(x0 cos(theta / 2))``, where T is the Chebyshev polynomial of the degree
    ``intervals``. The weights are the Fourier transform of that response.
    """
    x0 = np.cosh(np.arccosh(1 / _RIPPLE) / intervals)  # This gives a steady state the response 1.
    theta = 2 * np.pi * np.arange(intervals + 1) / (intervals + 1)
    # With a complex argument, cos(n arccos x) is T(x) beyond [-1, 1] too.
    response = _RIPPLE * np.cos(intervals * np.arccos(x0 * np.cos(theta / 2) + 0j)).real
    # The phase moves the middle of the window from the first sample to the middle one.
    return np.fft.ifft(response * np.exp(-0.5j * intervals * theta)).real


def _as_typed(clock: Clock, duration: float) -> str:
    """A duration as a user would pass it."""
    if not clock.dates:
        return f"{duration:.12g}"
    unit = next((unit for unit, seconds in _SECONDS.items() if duration % seconds == 0), "s")
    return f"'{np.format_float_positional(duration / _SECONDS.get(unit, 1), 6, trim='-')}{unit}'"


def _count(clock: Clock, name: str, duration: float, unit: float, what: str, least: int) -> int:
    """How many times ``unit``, called ``what``, goes into the duration of the argument ``name``."""
    count = max(least, round(duration / unit))
    # The tolerance is that of the models for a whole number of steps.
    if abs(duration / unit - count) > 1e-4:
        raise ValueError(
            Argument(name)
            + f"={_as_typed(clock, duration)} must be a multiple of {what} "
            + f"({_as_typed(clock, unit)}), and at least {_as_typed(clock, least * unit)}. "
            + f"Use {_as_typed(clock, count * unit)}."
        )
    return count


def sampling(
    clock: Clock, span: Duration, every: Duration | None, dt: float | None
) -> tuple[float, int]:
    """The time between samples, and the number of such intervals in the span.

    By default a model with the time step ``dt`` is sampled at every step. Any wider spacing would
    take a wave of about that period for a steady state, and let it pass.
    """
    length = clock.offset("span", span)
    spacing = dt if every is None else clock.offset("every", every)
    for name, duration in (("span", length), ("every", spacing)):
        if duration == 0:
            raise ValueError(Argument(name) + " must be positive, not 0.")
    if spacing is None:
        return length / _USUAL_INTERVALS, _USUAL_INTERVALS
    what = "the model's time step"
    if dt is not None:
        spacing = dt * _count(clock, "every", spacing, dt, what, least=1)
    what = what if every is None else "every"
    return spacing, _count(clock, "span", length, spacing, what, least=_LEAST_INTERVALS)
