"""The verb `assimilate`."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._labels.arguments import Labelled, as_dataset
from .._labels.clock import Clock, Times
from .._labels.metadata import derived_attrs, stamp
from .._labels.roles import Dims, require_members
from .._labels.times import TimeAxis, select_times, time_axis, time_names, time_series
from .._labels.values import kind_of, show
from .._state.land import ashore
from .._state.layout import STATE, ByVariable, Layout
from .._state.streams import Seed, Streams
from ..models._protocol import Model, as_model, describe_case, naming_rows
from .filter import check_predictions, filter_maker, pick, warn_if_unpredicted
from .innovations import statistics, warn_if_diverged
from .localization import GaspariCohn
from .observations import OBSERVED, Operator, line_up, read_observations


class _Fields(NamedTuple):
    mean: xr.Dataset
    spread: xr.Dataset
    ensemble: xr.Dataset


class Analysis(_Fields):
    """What `assimilate` returns: a named tuple of ``mean``, ``spread`` and ``ensemble``.

    Attributes
    ----------
    mean, spread : Dataset
        Mean and standard deviation (N-1) of the analysis ensemble, along time.
    ensemble : Dataset
        The last analysis ensemble, or those at the times ``at``.
    innovations : Dataset
        Not part of the tuple. Along time and ``observed``, with observation minus forecast mean
        in units of ``error_std``: their number ``observations``, their ``bias`` and ``rms``, the
        rms ``expected`` from the forecast spread, and ``ratio``, which is ``(rms / expected)**2``
        and averages 1 in a healthy filter.
    """

    innovations: xr.Dataset


def _gaps(start: TimeAxis | None, axis: TimeAxis, clock: Clock) -> tuple[Array, Array]:
    """The start and the length of the forecast that leads to each observation time."""
    times = clock.numbers(axis.labels)
    first = times[0]
    if start is not None:
        if kind_of(start.labels) != kind_of(axis.labels):
            axis.locate(start.labels, "obs")
        first = float(clock.numbers(start.labels))
        if abs(first - times[0]) <= 1e-11 * abs(first):
            first = times[0]
        if first > times[0]:
            raise ValueError(
                f"The ensemble is valid at time {show(start.labels)}, after the first observation "
                f"at {show(axis.labels[0])}. Drop the earlier observations."
            )
    return np.concatenate([[first], times[:-1]]), np.diff(times, prepend=first)


def _one_time(data: xr.Dataset) -> tuple[xr.Dataset, TimeAxis | None]:
    """The ensemble without what tells its time, and that time."""
    start = time_axis(data)
    if start is not None and start.dim:
        if start.labels.size != 1:
            raise ValueError(
                f"assimilate starts from one ensemble, and {start.dim!r} has {start.labels.size} "
                "times. Select one, or use etkf to analyse each on its own."
            )
        return _one_time(data.isel({start.dim: 0}))
    return data.drop_vars(time_names(data)), start


def assimilate(
    ensemble: Labelled,
    model: Model,
    obs: Labelled,
    error_std: ByVariable,
    *,
    inflation: float = 1.0,
    operator: Operator | None = None,
    localization: GaspariCohn | None = None,
    rotate: bool = False,
    rng: Seed = None,
    at: Times | None = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Analysis:
    r"""Cycle the filter: forecast to each observation time, then analyse with `etkf`.

    It warns of divergence when, over 20 cycles and 100 observations, the innovations :math:`d`
    have :math:`\sum d^2 / R > 2 \sum (1 + H P_f H^T / R)`. The first such window is exempt.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        The first ensemble. Without a time coordinate, it is valid at the first observation.
    model : Model
        From `xbred.models`.
    obs : Dataset or DataArray
        As for `etkf`, along increasing times that need not be evenly spaced.
    error_std, inflation, operator, localization, rotate, rng
        As for `etkf`.
    at : time or sequence of times, optional
        When to keep the whole ensemble. By default only at the last time.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> state = model.initial_state(rng=0)
    >>> truth = state.bred.integrate(model, duration=10, every=0.05)
    >>> prior = state.bred.add_noise(1.0, members=20, rng=1)
    >>> analysis = prior.bred.assimilate(model, truth.bred.add_noise(1.0, rng=2), error_std=1.0)
    >>> bool(analysis.mean.bred.rmse(truth).x < 0.5)
    True
    """
    from .._kernels.etkf import moments

    (data, start), model = _one_time(as_dataset(ensemble)), as_model(model)
    member = require_members(data, member_dim, least=2)
    data, layout = model._layout(data, dim=dim, member=member, along=member)
    series = read_observations(obs, layout, operator)
    time, axis = time_series(series, "obs", "For a single analysis, use etkf.")
    observations = line_up(series, layout, member, error_std, time=time)
    keep = np.array(axis.labels.size - 1) if at is None else select_times(axis, at)
    slots = {int(cycle): slot for slot, cycle in enumerate(keep.ravel())}

    members = {member: layout.batch[member]}
    cases = {name: size for name, size in layout.batch.items() if name != member}
    saved = 2 * axis.labels.size + keep.size * members[member]
    fits_in_memory([*cases.values(), saved, layout.size], layout.dtype, "Assimilate in legs.")
    matrix = layout.stack(data).transpose(*cases, member, STATE).values
    sea, ensembles = ashore(layout, matrix, "The ensemble")
    clock = Clock.of(axis.labels)
    stepper, (starts, gaps) = model._stepper(sea, clock), _gaps(start, axis, clock)
    stepper.steps(gaps, "The time between observations")
    shape = cases | {time: gaps.size, OBSERVED: observations.layout.size}
    values, std = (v.set_dims(shape).values for v in (observations.values, observations.std))

    def operate(states: Array, case: tuple[int, ...], cycle: int) -> tuple[Array, Layout]:
        assert operator is not None
        frame = layout.frame.isel(dict(zip(cases, case, strict=True)), missing_dims="ignore")
        frame = frame.assign_coords({time: axis.labels[cycle]})
        labelled = layout.unstack(xr.Variable((member, STATE), sea.expand(states)), frame)
        predicted, seen = observations.predict(operator, labelled, member, members)
        check_predictions(predicted.values)
        return predicted.values, seen

    read: Callable[[Array], Array] | None = None
    if operator is None:
        read, seen = pick(sea, observations.columns(layout)), None
    else:
        predicted, seen = operate(ensembles[(0,) * len(cases)], (0,) * len(cases), 0)
        warn_if_unpredicted(predicted, values)
    filter_ = filter_maker(layout, member, observations, seen, inflation, localization)(sea)

    leading = tuple(cases.values())
    mean, spread = np.empty((2, *leading, gaps.size, sea.size), ensembles.dtype)
    kept = np.empty((*leading, keep.size, *ensembles.shape[-2:]), ensembles.dtype)
    sums = np.empty((*leading, gaps.size, len(observations.layout.fields), 4))
    numbers = layout.label_rank(sorted(cases)).transpose(*cases).values
    streams = Streams.of(rng if rotate else 0).each(numbers)
    with (
        progress_bar("assimilate", numbers.size * gaps.size, progress) as tick,
        serial_blas() if stepper.compiled else nullcontext(),
    ):
        for number, (case, stream) in enumerate(zip(np.ndindex(leading), streams, strict=True)):
            states, first = ensembles[case].copy(), number * members[member]
            with naming_rows(
                clock,
                lambda row: describe_case(layout.frame, cases | members, first + row),  # noqa: B023
            ):
                for cycle, (begin, gap) in enumerate(
                    zip(starts.tolist(), gaps.tolist(), strict=True)
                ):
                    stepper.advance(states, begin, gap)
                    predicted = read(states) if read else operate(states, case, cycle)[0]
                    now = (*case, cycle)
                    with serial_blas():
                        sums[now] = filter_.analyse(states, predicted, values[now], std[now])
                        if rotate:
                            filter_.rotate(states, stream)
                    moments(states, mean[now], spread[now])
                    if cycle in slots:
                        kept[(*case, slots[cycle])] = states
                    tick(1)

    names = observations.layout.names
    warn_if_diverged(sums.reshape(-1, *sums.shape[-3:]), names, axis.labels)
    frame = layout.frame.assign_coords({time: (time, axis.labels, clock.attrs("time"))})
    summary = frame.drop_dims(member, errors="ignore")
    kept = kept.reshape(*leading, *keep.shape, *ensembles.shape[-2:])
    kept_dims = [*cases, *[time] * keep.ndim, member, STATE]
    results = [
        layout.unstack(xr.Variable([*cases, time, STATE], sea.expand(mean)), summary),
        layout.unstack(xr.Variable([*cases, time, STATE], sea.expand(spread)), summary),
        layout.unstack(xr.Variable(kept_dims, sea.expand(kept)), frame.isel({time: keep})),
        statistics(xr.Variable([*cases, time, "observed", "sum"], sums), names).assign_coords(
            summary.drop_dims(layout.state_sizes, errors="ignore").coords
        ),
    ]
    for field in layout.fields:
        results[1][field.name].attrs = derived_attrs(field.name, field.attrs, "analysis spread")
    settings: dict[str, object] = {"model": model, "error_std": error_std, "inflation": inflation}
    settings |= {"rng": rng, "localization": localization, "operator": operator, "rotate": rotate}
    *fields, innovations = (stamp(result, "assimilate", **settings) for result in results)
    analysis = Analysis(*fields)
    analysis.innovations = innovations
    return analysis
