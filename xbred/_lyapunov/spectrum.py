"""The verbs `lyapunov` and `kaplan_yorke`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._common import checks
from .._common.memory import fits_in_memory
from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._kernels.threads import serial_blas
from .._labels.arguments import Labelled, as_dataset
from .._labels.clock import Clock, Duration, Times
from .._labels.metadata import finish_array, stamp
from .._labels.roles import Dims, find_dim
from .._labels.times import TimeAxis, select_times, time_series
from .._labels.values import show
from .._norms.directions import random_directions
from .._norms.norm import Norm, measure
from .._state.land import ashore
from .._state.layout import STATE
from .._state.streams import Seed, Streams
from ..models._protocol import Model, as_model, describe_case, naming_rows
from .ginelli import UnstableQR, spectrum

INDEX = "lyapunov_index"


class Lyapunov(NamedTuple):
    """What `lyapunov` returns.

    Attributes
    ----------
    exponents : DataArray
        Along ``lyapunov_index``, with a coordinate ``standard_error``.
    backward : Dataset
        Orthonormal backward vectors.
    covariant : Dataset or None
        Covariant vectors of size one, if they were asked for.
    """

    exponents: xr.DataArray
    backward: xr.Dataset
    covariant: xr.Dataset | None


def _window(
    axis: TimeAxis, times: Array, spinup: float, at: Times | None, covariant: bool
) -> tuple[int, Array]:
    """The position where the spin-up ends, and the positions at which vectors are kept."""
    slack = 1e-6 * np.diff(times).min()
    first = int(np.searchsorted(times, times[0] + spinup - slack))
    last = int(np.searchsorted(times, times[-1] - spinup * covariant + slack)) - 1
    if first > min(last, times.size - 2):
        raise ValueError(
            f"The trajectory, from {show(axis.labels[0])} to {show(axis.labels[-1])}, is too short "
            f"for the spinup{' at both ends' if covariant else ''}. Lengthen it, or cut spinup."
        )
    keep = np.array(last) if at is None else select_times(axis, at)
    if (outside := (keep < first) | (keep > last)).any():
        raise ValueError(
            f"at={show(axis.labels[keep[outside]])} lies in the spinup. Vectors have converged "
            f"from {show(axis.labels[first])} to {show(axis.labels[last])}."
        )
    return first, keep


def lyapunov(
    trajectory: Labelled,
    model: Model,
    vectors: int,
    spinup: Duration,
    *,
    at: Times | None = None,
    covariant: bool = False,
    norm: Norm | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Lyapunov:
    r"""Lyapunov exponents and vectors along a control trajectory.

    The tangent-linear model :math:`M'` starts afresh from each state of the trajectory, as in
    `breed`. With :math:`M' Q_i = Q_{i+1} R_{i+1}`, the columns of :math:`Q` are the backward
    vectors and

    .. math:: \lambda_k = \sum_i \ln (R_i)_{kk} \Big/ \sum_i \Delta t_i

    over all that follows the first spin-up. Covariant vectors are :math:`Q_i C_i`, with
    :math:`C_i \propto R_{i+1}^{-1} C_{i+1}` run backwards from the end (Ginelli's method).
    The standard error comes from the scatter between 20 stretches.

    Parameters
    ----------
    trajectory : Dataset or DataArray
        A free run or a series of analyses.
    model : Model
        Built-in models, and `from_rhs` with a Jacobian, have exact tangents. Others get central
        differences.
    vectors : int
        How many leading exponents and vectors.
    spinup : float or duration
        Time for the vectors to converge: at the start, and with ``covariant`` at the end too.
    at : time or sequence of times, optional
        When to keep the vectors. By default only at the last time outside the spin-up.
    covariant : bool
        Compute covariant vectors too.
    norm : Norm, optional
        Gives the inner product, and must measure every value.
    rng : int or Generator, optional
        Seed of the first vectors. Converged results depend on it only in their signs.
    progress, dim, member_dim
        As for `breed`.

    Returns
    -------
    Lyapunov

    Examples
    --------
    >>> model = xbred.models.Lorenz63()
    >>> run = model.initial_state(rng=0).bred.integrate(model, duration=50, every=0.1)
    >>> round(float(run.bred.lyapunov(model, vectors=3, spinup=5).exponents.sum()), 2)
    -13.67
    """
    data, model, count = as_dataset(trajectory), as_model(model), checks.count("vectors", vectors)
    remedy = "Make a trajectory with state.bred.integrate(model, duration=..., every=...)."
    time, axis = time_series(data, "The input", remedy, least=2)
    member = find_dim(data, "member", member_dim)
    data, layout = model._layout(data, dim=dim, member=member, along=time)
    clock = Clock.of(axis.labels)
    times = clock.numbers(axis.labels)
    settled, keep = _window(axis, times, clock.offset("spinup", spinup), at, bool(covariant))
    cases = {name: size for name, size in layout.batch.items() if name != time}
    matrix = layout.stack(data).transpose(*cases, time, STATE).values
    sea, runs = ashore(layout, matrix.reshape(-1, times.size, layout.size), "The trajectory")
    if count > sea.size:
        raise ValueError(f"vectors={count}, but the state has only {sea.size} values.")
    copies = len(runs) * keep.size * (4 if covariant else 2) + 4
    fits_in_memory((copies, count, layout.size), float, "Keep fewer times or vectors.")
    metric = measure(norm, layout)._on(sea)
    if not metric._factors().all():
        raise ValueError("lyapunov needs a norm that measures every value: no zero weights.")
    stepper = model._stepper(sea, clock)
    stepper.steps(np.diff(times), "The spacing of the trajectory")
    first = random_directions(Streams.of(rng), np.arange(count), sea, metric)
    roots, results = np.sqrt(metric._factors()), []
    with serial_blas(), progress_bar("lyapunov", len(runs) * (times.size - 1), progress) as tick:
        for case, states in enumerate(runs):
            name = f"the tangent model {describe_case(layout.frame, cases, case)}".strip()
            arguments = (states, times, first.copy(), roots, settled, keep.ravel(), covariant)
            try:
                with naming_rows(clock, lambda row: name):  # noqa: B023
                    results.append(spectrum(stepper, *arguments, tick))
            except UnstableQR:
                raise ValueError(
                    "The trajectory is spaced too widely for a stable QR: within one interval the "
                    "vectors become parallel to rounding. Use a smaller every=, or fewer vectors."
                ) from None

    def gather(field: str, *dims: str) -> xr.Variable:
        values = np.array([getattr(result, field) for result in results])
        if STATE in dims:
            values = sea.expand(values).reshape(len(runs), *keep.shape, count, layout.size)
        return xr.Variable([*cases, *dims], values.reshape(*cases.values(), *values.shape[1:]))

    numbers = np.arange(1, count + 1, dtype=np.int32)
    index = xr.Variable(INDEX, numbers, {"long_name": "Lyapunov index", "units": "1"})
    layout = replace(layout, frame=layout.frame.assign_coords({INDEX: index}))
    settings = {"model": model, "spinup": spinup, "norm": norm, "rng": rng}

    def labelled(field: str) -> xr.Dataset:
        values = gather(field, *[time] * keep.ndim, INDEX, STATE)
        frame, kind = layout.frame.isel({time: keep}), f"{field} Lyapunov vector"
        return stamp(layout.unstack(values, frame, kind=kind), "lyapunov", **settings)

    exponents, errors = gather("exponents", INDEX), gather("errors", INDEX)
    units = {"units": "s-1" if clock.dates else "1"}
    exponents.attrs = {"long_name": "Lyapunov exponent"} | units
    errors.attrs = {"long_name": "standard error of the Lyapunov exponent"} | units
    summary = layout.without_state(time).assign(exponents=exponents)
    return Lyapunov(
        finish_array(
            summary.assign_coords(standard_error=errors), "exponents", "lyapunov", **settings
        ),
        labelled("backward"),
        labelled("covariant") if covariant else None,
    )


def kaplan_yorke(exponents: xr.DataArray) -> xr.DataArray:
    r"""The Kaplan-Yorke dimension :math:`k + \sum_{i \le k} \lambda_i / |\lambda_{k+1}|`.

    :math:`k` is the largest number of leading exponents whose sum is not negative.

    Parameters
    ----------
    exponents : DataArray
        Along ``lyapunov_index``, and enough of them that their sum is negative.

    Returns
    -------
    DataArray

    Examples
    --------
    >>> float(xr.DataArray([1.0, 0.0, -4.0], dims="lyapunov_index").bred.kaplan_yorke())
    2.25
    """
    if not isinstance(exponents, xr.DataArray) or INDEX not in exponents.dims:
        raise TypeError(f"kaplan_yorke takes lyapunov(...).exponents, a DataArray along {INDEX!r}.")
    ordered = -np.sort(-exponents.transpose(..., INDEX).values, axis=-1)
    sums = np.cumsum(ordered, axis=-1)
    if not (sums[..., -1] < 0).all():
        raise ValueError(
            f"The {ordered.shape[-1]} exponents do not sum to a negative number, so the dimension "
            "is larger than that. Compute more vectors."
        )
    whole = (sums >= 0).sum(axis=-1, keepdims=True)
    values = (
        whole + 1 + np.take_along_axis(sums, whole, -1) / -np.take_along_axis(ordered, whole, -1)
    )
    frame = exponents.to_dataset(name="exponents").drop_dims(INDEX)
    attrs = {"long_name": "Kaplan-Yorke dimension", "units": "1"}
    dims = [dim for dim in exponents.dims if dim != INDEX]
    result = frame.assign(kaplan_yorke=(dims, values[..., 0], attrs))
    return finish_array(result, "kaplan_yorke", "kaplan_yorke")
