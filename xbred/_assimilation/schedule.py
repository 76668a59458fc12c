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

_ROUNDING = 1e-6  # of a window or a time step


@dataclass(frozen=True)
class Stop:
    """A time at which the forecast counts, with ``weights``, for ``some`` of the observations."""

    time: float
    some: Array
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
    """The ends of the windows that cover these times. Any at the start have one of their own."""
    numbers = np.ceil((times - start) / window - _ROUNDING)
    return start + window * np.arange(min(numbers.min(), 1), numbers.max() + 1)


def _groups(keys: Array, count: int) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.searchsorted(keys[order], np.arange(1, count)))


def _stops(start: float, times: Array, dt: float | None) -> list[Stop]:
    """The model's steps on either side of each time, between which the forecast is linear."""
    which, weights = np.arange(times.size), np.ones(times.size)
    if dt:
        steps = (times - start) / dt
        steps = np.where(abs(steps - np.rint(steps)) < _ROUNDING, np.rint(steps), steps)
        before, share = np.divmod(steps, 1)
        times = start + dt * np.concatenate([before, before[share > 0] + 1])
        weights = np.concatenate([1 - share, share[share > 0]])
        which = np.concatenate([which, which[share > 0]])
    distinct, keys = np.unique(times, return_inverse=True)
    groups = _groups(keys, distinct.size)
    return [
        Stop(time, which[own], weights[own])
        for time, own in zip(distinct.tolist(), groups, strict=False)
    ]


def in_windows(start: float, ends: Array, times: Array, dt: float | None) -> list[Leg]:
    """An analysis at each of the ``ends``. ``times`` is (time, observation), NaN for none."""
    rows, columns = np.nonzero(~np.isnan(times))
    times, slack = times[rows, columns], _ROUNDING * np.diff(ends, prepend=start).max()
    keys = np.searchsorted(ends + slack, times).clip(max=ends.size - 1)
    spans = itertools.pairwise([start, *ends.tolist()])
    return [
        Leg(begin, end, rows[own], columns[own], _stops(begin, times[own].clip(begin, end), dt))
        for (begin, end), own in zip(spans, _groups(keys, ends.size), strict=True)
    ]


def _start_of(axis: Instants, start: Instants | None) -> float:
    """The time of the ensemble, as the clock of the observations counts it."""
    earliest = float(axis.clock.numbers(axis.labels)[0])
    first = earliest if start is None else axis.count(start, "obs")
    if start and first > earliest + 1e-11 * abs(first):
        raise ValueError(
            f"The ensemble is valid at time {show_labels(start.labels)}, after the first "
            f"observation at {show_labels(axis.labels[0])}. Drop the earlier observations."
        )
    return earliest if abs(first - earliest) <= 1e-11 * abs(first) else first


def observation_times(given: ObservationArguments) -> tuple[str, Instants]:
    """The name of the result's time, and the distinct times of the observations."""
    if (rows := given.row_times) is None:
        return given.labels.series("obs", "For a single analysis, use etkf.")
    if not (known := rows.labels[~pd.isnull(rows.labels)]).size:
        raise ValueError(f"obs has no times in {rows.name!r}.")
    return "time", replace(rows, name="time", dims=("time",), labels=np.unique(known))


def plan(
    model: Model,
    found: Description,
    start: Instants | None,
    given: ObservationArguments,
    observations: Observations,
    window: Duration | None,
) -> tuple[BoundModel, list[Leg]]:
    """The model bound to the times of the analyses, and the way to each."""
    _, axis = observation_times(given)
    clock, first = axis.clock, _start_of(axis, start)
    times = ends = clock.numbers(axis.labels)
    if window is not None:
        ends = window_ends(first, times, checks.positive("window", clock.offset("window", window)))
        axis = replace(axis, labels=clock.labels(ends))
    bound = BoundModel(model, found, axis, "The ensemble")
    shift = bound.times[0] - ends[0] if clock.dates else 0.0  # its clock starts at its first time
    what = "window" if window is not None else "Without window=, the time between observations"
    bound.stepper.steps(np.diff(bound.times, prepend=first + shift), what)
    if (rows := given.row_times) is None and window is None:
        return bound, one_by_one(first + shift, bound.times)
    if rows is None:
        times = np.broadcast_to(times[:, None], (times.size, observations.layout.size))
    else:
        times, known = np.full(rows.labels.size, np.nan), ~pd.isnull(rows.labels)
        times[known] = clock.numbers(rows.labels[known])
        times = np.tile(times, (1, len(observations.layout.fields)))
    return bound, in_windows(first + shift, bound.times, times + shift, bound.stepper.dt)
