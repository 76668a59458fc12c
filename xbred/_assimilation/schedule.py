"""Which observations enter which analysis, and when the forecast meets them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._common import checks
from .._grid.description import Description
from .._kernels.arrays import Array
from .._metadata.values import show_labels
from .._time.clock import Duration
from .._time.instants import Instants
from ..models._bound_model import BoundModel
from ..models._protocol import Model
from .observations import ObservationArguments, Observations

_ROUNDING = 1e-6  # times that differ by this share of a window or a time step are the same


@dataclass(frozen=True)
class Stop:
    """A time within a leg at which the forecast is compared with observations.

    ``observations`` are positions in the leg's ``columns``. The prediction for an observation is
    the sum over its one or two stops, with these ``weights``.
    """

    time: float
    observations: Array
    weights: Array


@dataclass(frozen=True)
class Leg:
    """A forecast, and the observations of the analysis at its end.

    They stand at ``rows`` and ``columns`` of the (time, observation) values. A leg that has a
    slice for all the columns meets them at its end, and has no ``stops``.
    """

    start: float
    end: float
    rows: Array | int
    columns: Array | slice
    stops: list[Stop]


def one_by_one(start: float, times: Array) -> list[Leg]:
    """An analysis of the whole network at each of its times."""
    spans = itertools.pairwise([start, *times.tolist()])
    return [Leg(begin, end, row, slice(None), []) for row, (begin, end) in enumerate(spans)]


def window_ends(start: float, times: Array, window: float) -> Array:
    """The ends of the windows that cover these times.

    Observations at ``start`` itself get a window of no length, which ends there.
    """
    numbers = np.ceil((times - start) / window - _ROUNDING)
    return start + window * np.arange(min(numbers.min(), 1), numbers.max() + 1)


def _groups(keys: Array, count: int) -> list[Array]:
    """For each key from 0 to ``count - 1``, the positions at which it occurs."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.searchsorted(keys[order], np.arange(1, count)))


def _stops(start: float, times: Array, dt: float | None) -> list[Stop]:
    """The stops for observations at these times.

    A model with a time step ``dt`` stops at the steps on either side of each time, and the forecast
    is interpolated linearly between them. Any other model stops at the time itself.
    """
    observations, weights = np.arange(times.size), np.ones(times.size)
    if dt:
        steps = (times - start) / dt
        steps = np.where(abs(steps - np.rint(steps)) < _ROUNDING, np.rint(steps), steps)
        before, share = np.divmod(steps, 1)
        times = start + dt * np.concatenate([before, before[share > 0] + 1])
        weights = np.concatenate([1 - share, share[share > 0]])
        observations = np.concatenate([observations, observations[share > 0]])
    distinct, keys = np.unique(times, return_inverse=True)
    groups = _groups(keys, distinct.size)
    return [
        Stop(time, observations[group], weights[group])
        for time, group in zip(distinct.tolist(), groups, strict=False)
    ]


def in_windows(start: float, ends: Array, times: Array, dt: float | None) -> list[Leg]:
    """An analysis at each of the ``ends``. ``times`` is (time, observation), NaN for none."""
    rows, columns = np.nonzero(~np.isnan(times))
    times, slack = times[rows, columns], _ROUNDING * np.diff(ends, prepend=start).max()
    # An observation at the end of a window belongs to that window, not to the next.
    keys = np.searchsorted(ends + slack, times).clip(max=ends.size - 1)
    spans = itertools.pairwise([start, *ends.tolist()])
    return [
        Leg(
            begin,
            end,
            rows[group],
            columns[group],
            _stops(begin, times[group].clip(begin, end), dt),
        )
        for (begin, end), group in zip(spans, _groups(keys, ends.size), strict=True)
    ]


def _start_of(axis: Instants, start: Instants | None) -> float:
    """The time of the ensemble, as the clock of the observations counts it."""
    earliest = float(axis.clock.numbers(axis.labels)[0])
    first = earliest if start is None else axis.count(start, "obs")
    # A relative difference of 1e-11 is rounding, and the two times then count as one.
    if start and first > earliest + 1e-11 * abs(first):
        raise ValueError(
            f"The ensemble is valid at time {show_labels(start.labels)}, after the first "
            f"observation at {show_labels(axis.labels[0])}. Drop the earlier observations."
        )
    return earliest if abs(first - earliest) <= 1e-11 * abs(first) else first


def observation_times(arguments: ObservationArguments) -> tuple[str, Instants]:
    """The name of the result's time, and the distinct times of the observations."""
    if (rows := arguments.row_times) is None:
        return arguments.labels.series("obs", "For a single analysis, use etkf.")
    if not (known := rows.labels[~pd.isnull(rows.labels)]).size:
        raise ValueError(f"obs has no times in {rows.name!r}.")
    return "time", replace(rows, name="time", dims=("time",), labels=np.unique(known))


def plan(
    model: Model,
    description: Description,
    start: Instants | None,
    arguments: ObservationArguments,
    observations: Observations,
    window: Duration | None,
) -> tuple[BoundModel, list[Leg]]:
    """Bind the model to the times of the analyses, and plan the leg that leads to each."""
    _, axis = observation_times(arguments)
    clock, first = axis.clock, _start_of(axis, start)
    times = ends = clock.numbers(axis.labels)
    if window is not None:
        ends = window_ends(first, times, checks.positive("window", clock.offset("window", window)))
        axis = replace(axis, labels=clock.labels(ends))
    bound = BoundModel(model, description, axis, "The ensemble")
    # With dates, the bound model counts from the first analysis, and ``clock`` from the first
    # observation. Adding the shift converts the second count into the first.
    shift = bound.times[0] - ends[0] if clock.dates else 0.0
    what = "window" if window is not None else "Without window=, the time between observations"
    # This refuses intervals that are no multiple of the model's time step.
    bound.stepper.steps(np.diff(bound.times, prepend=first + shift), what)
    if (rows := arguments.row_times) is None and window is None:
        return bound, one_by_one(first + shift, bound.times)
    if rows is None:
        times = np.broadcast_to(times[:, None], (times.size, observations.layout.size))
    else:
        times, known = np.full(rows.labels.size, np.nan), ~pd.isnull(rows.labels)
        times[known] = clock.numbers(rows.labels[known])
        # The flat vector has all rows of the table once for each observed variable.
        times = np.tile(times, (1, len(observations.layout.fields)))
    return bound, in_windows(first + shift, bound.times, times + shift, bound.stepper.dt)
