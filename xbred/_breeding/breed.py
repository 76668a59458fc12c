"""The verb `breed`."""

from typing import Any

import numpy as np
import xarray as xr

from .._common import checks
from .._common.checks import Numbers
from .._common.memory import fits_in_memory
from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._labels.arguments import Data, Labelled, as_dataset, as_partner
from .._labels.clock import Clock, Times
from .._labels.metadata import finish, member_labels
from .._labels.roles import Dims, find_dim, require_members
from .._labels.times import TimeAxis, select_times, time_axis, time_series
from .._labels.values import positions, show
from .._norms.directions import random_directions
from .._norms.norm import Norm, measure
from .._state.land import Sea, ashore
from .._state.layout import STATE, Layout
from .._state.streams import Seed, Streams
from ..models._protocol import Model, as_model, describe_case, naming_rows
from .cycles import Cycles, SchemeFailure
from .rescaling import deltas_for, warn_if_lost
from .schemes import How, as_scheme, failure

_NEEDS_TRAJECTORY = (
    "breed follows a trajectory, whose spacing is the breeding cycle. Make one with "
    "state.bred.integrate(model, duration=..., every=...)."
)


def _members(
    data: xr.Dataset, own: str | None, start: xr.Dataset | None, members: int | None
) -> tuple[str, xr.Variable]:
    """The member dimension and its labels: the control's, else the start's, else new ones."""
    if own is None and start is None:
        if members is None:
            raise TypeError("breed needs members=, unless start= or the control has members.")
        return "member", member_labels(checks.count("members", members))
    source, dim = (data, own) if own else (start, None)
    assert source is not None
    dim = require_members(source, dim)
    if members is not None and checks.count("members", members) != source.sizes[dim]:
        raise ValueError(
            f"members={members}, but {'the control' if own else 'start'} has "
            f"{source.sizes[dim]} along {dim!r}. Make them agree, or leave members out."
        )
    if dim == "lyapunov_index":
        return "member", member_labels(source.sizes[dim])
    return dim, source.variables.get(dim, member_labels(source.sizes[dim], dim))


def _start_vectors(
    start: xr.Dataset, target: Layout, sea: Sea, member: str, axis: TimeAxis
) -> tuple[Array, bool]:
    """The rows of ``start``, and whether they are labelled with the sizes asked for."""
    when = time_axis(start)
    if when is not None and when.dim is None and positions(axis.labels, when.labels) != 0:
        raise ValueError(
            f"start is valid at time {show(when.labels)}, but the trajectory begins at "
            f"{show(axis.labels[0])}. Select the trajectory from that time on."
        )
    theirs = require_members(start, member if member in start.dims else None)
    if theirs != member:
        start = start.drop_vars(theirs, errors="ignore").rename_dims({theirs: member})
    sized = "delta" in start.dims or (
        "delta" in start.coords and np.array_equal(start["delta"], target.frame["delta"])
    )
    if not sized:
        start = start.drop_vars("delta", errors="ignore")
    matrix = target.stack(target.align(start, "start"))
    rows = matrix.set_dims(target.batch | {STATE: target.size}).values.reshape(-1, target.size)
    return np.array(sea.compress(rows, "start"), target.dtype), sized


def breed(
    trajectory: Data,
    model: Model,
    delta: Numbers,
    members: int | None = None,
    *,
    at: Times | None = None,
    start: Labelled | None = None,
    norm: Norm | None = None,
    how: How = "each",
    noise: float = 0.0,
    rng: Seed = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Breed vectors along a control trajectory.

    In each cycle the model :math:`M` advances the control and the perturbed states from one
    time of the trajectory to the next:

    .. math:: d = M(x_i + b_i) - M(x_i), \qquad b_{i+1} = \delta\, d / \|d\|

    Parameters
    ----------
    trajectory : Dataset or DataArray
        A free run or a series of analyses. With a member dimension, each vector has its own
        control, which is how a library for `rdbv` is bred.
    model : Model
        From `xbred.models`.
    delta : float or sequence of float
        The size. A sequence gives a dimension ``delta``; all sizes start from the same noise.
    members : int
        Number of vectors. It may be left out if ``start`` or the trajectory has members.
    at : time or sequence of times, optional
        When to keep the vectors. By default only at the last time.
    start : Dataset or DataArray, optional
        Vectors at the trajectory's first time, in place of random ones. They are rescaled first,
        unless they are labelled with the same ``delta``.
    norm, how, noise
        As for `rescale`, at every cycle.
    rng : int or Generator, optional
        Seed of the first vectors and of the noise.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray
        The bred vectors along ``member``.

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=20, every=0.05)
    >>> vectors = run.bred.breed(model, delta=1e-6, members=3, rng=1)
    >>> round(float(vectors.bred.dimension()), 2)
    1.0
    """
    data, model, scheme = as_dataset(trajectory), as_model(model), as_scheme(how)
    noise = checks.positive("noise", noise, or_zero=True)
    time, axis = time_series(data, "The input", _NEEDS_TRAJECTORY, least=2)
    own = find_dim(data, "member", member_dim)
    data, layout = model._layout(data, dim=dim, member=own, along=time)
    given = None if start is None else as_partner(start, layout.names, "start")
    member, labels = _members(data, own, given, members)
    keep = np.array(axis.labels.size - 1) if at is None else select_times(axis, at)
    whole_metric = measure(norm, layout, among=None if scheme._sums_variables else ())
    deltas = deltas_for(layout, delta, norm, whole_metric)

    controls = {name: size for name, size in layout.batch.items() if name != time}
    ensembles: dict[Any, int] = dict(deltas.sizes)
    ensembles |= {name: size for name, size in controls.items() if name != member}
    rows: dict[Any, int] = ensembles | {member: labels.size}
    fits_in_memory(
        [keep.size + 4, *rows.values(), layout.size],
        layout.dtype,
        "Keep fewer times in at=, or breed fewer deltas at once.",
    )
    frame = layout.frame.assign_coords({member: labels, "delta": deltas})
    matrix = layout.stack(data).transpose(time, *controls, STATE).values
    sea, control = ashore(layout, matrix.reshape(len(matrix), -1, layout.size), "The trajectory")
    clock, metric, streams = Clock.of(axis.labels), whole_metric._on(sea), Streams.of(rng)
    warn_if_lost(metric, control[0, 0], float(deltas.min()))
    rank = labels.values.argsort().argsort()

    def pushes(cycles: range) -> Array:
        numbers = (1 + np.array(cycles))[:, None] * rank.size + rank
        return noise * random_directions(streams, numbers, sea, metric)

    owners = xr.Variable(controls, np.arange(control.shape[1]).reshape(tuple(controls.values())))
    run = Cycles(
        model._stepper(sea, clock),
        scheme._prepare(sea, metric, labels.size).in_order(rank),
        metric,
        control,
        clock.numbers(axis.labels),
        owners.set_dims(rows).values.ravel(),
        deltas.set_dims(ensembles).values.ravel(),
        pushes if noise else None,
    )

    def name_of(row: int) -> str:
        if row < 0:
            return f"the control {describe_case(frame, controls, -1 - row)}".strip()
        return describe_case(frame, rows, row)

    if given is None:
        first = random_directions(streams, rank, sea, metric) * run.deltas[:, None, None]
        vectors, sized = first.reshape(-1, sea.size).astype(control.dtype), False
    else:
        target = Layout(layout.fields, rows, frame.isel({time: 0}))
        vectors, sized = _start_vectors(given, target, sea, member, axis)
    try:
        with naming_rows(clock, name_of), progress_bar("breed", keep.max(), progress) as tick:
            if not sized:
                run.rescale_first(vectors)
            kept = run.run(vectors, keep.ravel(), tick)
    except SchemeFailure as error:
        where = f" ({name_of(error.row)}, time {show(clock.labels(error.time))})"
        raise failure(error.code, where) from None

    values = sea.expand(kept).reshape(*keep.shape, *rows.values(), layout.size)
    result = xr.Variable([time] * keep.ndim + [*rows, STATE], values)
    result = result.transpose(*ensembles, ..., member, STATE)
    labelled = layout.unstack(result, frame.isel({time: keep}), kind="bred vector")
    return finish(
        trajectory, labelled, "breed", model=model, norm=norm, how=how, noise=noise, rng=rng
    )
