"""The verbs that run a model freely: `integrate` and `forecast`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._common.progress import progress_bar
from .._kernels.arrays import Array
from .._labels.labels import Labels, read
from .._labels.trees import by_node
from .._metadata.arguments import Data
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._metadata.values import snap_to_decimal
from .._state.layout import STATE, Layout
from .._state.valid_points import ValidPoints
from .._state.whole_states import flat_index, map_states
from .._time.clock import Duration, Durations, shifted
from ..models._bound_model import BoundModel, bind_states, frame_without_time, name_case
from ..models._protocol import Model, naming_rows


def _run(
    bound: BoundModel, offsets: Array, kept: Layout, what: str, remedy: str, progress: bool | None
) -> xr.Variable:
    """Run every state, and keep the fields of the layout ``kept`` at each offset from its start.

    The result is a matrix with a dimension ``_offset``. ``what`` names the argument that the
    offsets came from, and ``remedy`` is the advice if the result would not fit in memory.
    """
    # The closure goes to dask, so it must not hold `bound` and with it all the states.
    stepper_on, layout, clock = bound.stepper_on, bound.layout, bound.clock
    # Offsets that the model cannot step to are refused now, even if the run is lazy.
    with stepper_on(ValidPoints(layout, slice(None), layout.size)) as stepper:
        stepper.steps(offsets, what)
    # One run passes through all offsets in ascending order, whatever order they were given in.
    order, columns = np.argsort(offsets), layout.mask(kept.names, "variables")
    gaps = np.diff(offsets[order], prepend=0)

    def advance(valid: ValidPoints, states: Array, times: Array, numbers: Array) -> Array:
        rows = states.reshape(-1, valid.size)
        times = times.repeat(len(rows) // times.size)  # Members share their start time.
        result = np.empty((len(rows), offsets.size, kept.size), states.dtype)
        with (
            stepper_on(valid) as stepper,
            naming_rows(
                clock, lambda row: name_case(layout.frame, layout.batch, numbers.flat[row])
            ),
        ):
            for slot, gap in zip(order, gaps, strict=True):
                stepper.advance(rows, times + (offsets[slot] - gap), gap, tick)
                with_land = valid.expand(rows)
                result[:, slot] = with_land if kept.size == layout.size else with_land[:, columns]
        return result.reshape(*states.shape[:-1], offsets.size, kept.size)

    matrix, cases = bound.description.matrix, flat_index(layout.batch)
    starts = xr.Variable([bound.axis.dim] if bound.axis.dim else [], bound.times)
    core = {layout.member: layout.batch[layout.member]} if layout.member else {}
    with progress_bar("run", 0 if matrix.chunks else cases.size * offsets.max(), progress) as tick:
        result = map_states(
            advance,
            layout,
            matrix,
            starts,
            cases,
            core=list(core),
            out=core | {"_offset": offsets.size, "_kept": kept.size},
            one_blas_thread=False,
            remedy=remedy,
        )
    return xr.Variable((*result.dims[:-1], STATE), result.data)


def _renamed(matrix: xr.Variable, names: dict[str | None, str]) -> xr.Variable:
    """The matrix with other names for some dimensions. Names that it lacks are ignored."""
    return xr.Variable([names.get(str(dim), dim) for dim in matrix.dims], matrix.data)


@by_node
def integrate(
    state: Data,
    model: Model,
    duration: Duration,
    *,
    every: Duration | None = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Run a model from a state: :math:`x(t + \tau) = M_\tau(x(t))`.

    Parameters
    ----------
    state : Dataset or DataArray
        A state or an ensemble. It starts at its time coordinate, or else at 0.
    model : Model
        From `xbred.models`.
    duration : float or duration
        How long to run. With dates, a ``timedelta64`` or a string such as ``"6h"``.
    every : float or duration, optional
        Keep the state this often, the start included, along ``time``.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray
        The last state, or with ``every`` the trajectory.

    See Also
    --------
    forecast : Runs along ``init`` and ``lead``.
    breed, lyapunov : Take the result as their control.

    Examples
    --------
    >>> model = xbred.models.Lorenz96()
    >>> model.initial_state(rng=0).bred.integrate(model, duration=0.3, every=0.1).time.values
    array([0. , 0.1, 0.2, 0.3])
    """
    initial = read(state).with_state(dim)
    axis = initial.time
    if every is not None and axis is not None and axis.dim:
        if axis.labels.size != 1:
            raise ValueError(
                f"A trajectory starts from one time, and {axis.dim!r} has {axis.labels.size}. "
                "Select one, or use forecast(model, lead=...) to run from them all."
            )
        initial = Labels.of(initial.data.isel({axis.dim: 0}))
    start = bind_states(initial, model, dim, member_dim)
    clock, length = start.clock, start.clock.offset("duration", duration)
    remedy = "Keep fewer states with a larger every=, or run in several legs."
    offsets, what = np.array([length]), "duration"
    if every is not None:
        spacing = clock.offset("every", every)
        if not spacing or abs(length / spacing - round(length / spacing)) > 1e-6:
            raise ValueError(
                f"every={every} must be positive, and duration={duration} a multiple of it."
            )
        saves = round(length / spacing) + 1
        # This comes before the offsets are made, since a tiny `every` makes even those too many.
        states = 1 if start.description.matrix.chunks else start.description.matrix.size
        fits_in_memory((saves, 2 * states), start.layout.dtype, remedy)
        offsets, what = snap_to_decimal(np.arange(saves) * spacing, scale=length), "every"
    result = _run(start, offsets, start.layout, what, remedy, progress)
    name = start.axis.dim or "time"
    times = shifted(start.axis.labels, offsets if every is not None else offsets[0])
    if every is None:
        result = result.isel(_offset=0)
        labels = xr.Variable([name] * times.ndim, times, clock.attrs("time"))
    else:
        result = _renamed(result, {"_offset": name}).transpose(name, ...)
        labels = xr.Variable(name, times, clock.attrs("time"))
    frame = frame_without_time(start.layout).assign_coords({name: labels})
    return finish(state, start.layout.unstack(result, frame), "integrate", model=model)


@by_node
def forecast(
    ensemble: Data,
    model: Model,
    lead: Durations,
    *,
    variables: str | Sequence[str] | None = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Run every member from every start time to each lead: :math:`M_\tau(x_n(t))`.

    On chunked input the result is lazy, with one dask task for each chunk of ensembles.

    Parameters
    ----------
    ensemble : Dataset or DataArray
        Initial states. Their time becomes ``init``.
    model : Model
        From `xbred.models`.
    lead : duration or sequence of durations
        A sequence gives a dimension ``lead``.
    variables : str or sequence of str, optional
        Keep only these, to save memory.
    progress, dim, member_dim
        As for `integrate`.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    ensemble : Make the initial states.
    crps, spread_error, rank_histogram : Score the result.
    integrate : A run along ``time``, without leads.

    Examples
    --------
    >>> model = xbred.models.Lorenz96()
    >>> states = model.initial_state(rng=0).bred.add_noise(0.1, members=5, rng=1)
    >>> dict(states.bred.forecast(model, lead=[0.5, 1.0]).X.sizes)
    {'lead': 2, 'member': 5, 'sector': 40}
    """
    start = bind_states(read(ensemble), model, dim, member_dim)
    clock, axis, layout = start.clock, start.axis, start.layout
    if "lead" in layout.state_sizes:
        raise ValueError("The state has a dimension 'lead', which the result needs. Rename it.")
    offsets = clock.offsets("lead", lead)
    names = [variables] if isinstance(variables, str) else variables
    if names is not None:
        layout.check_names(names or [None], "variables")
        layout = layout.only(names)
    remedy = "Keep fewer variables= or leads, or chunk the ensemble along time."
    result = _run(start, offsets.ravel(), layout, "lead", remedy, progress)
    result = _renamed(result, {"_offset": "lead", axis.dim: "init"})
    result = result.transpose(..., "lead", *filter(None, [layout.member]), STATE)
    frame = frame_without_time(layout)
    if axis.dim in frame.dims and axis.dim != "init":
        frame = frame.rename_dims({axis.dim: "init"})
    frame = frame.assign_coords(
        init=xr.Variable(["init"] * axis.labels.ndim, axis.labels, clock.attrs("init")),
        lead=xr.Variable(["lead"] * offsets.ndim, clock.durations(offsets), clock.attrs("lead")),
    )
    result = result if offsets.ndim else result.isel(lead=0)
    return finish(ensemble, layout.unstack(result, frame), "forecast", model=model)
