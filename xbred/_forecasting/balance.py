"""The verb `balance`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.progress import progress_bar
from .._grid.description import Description, describe
from .._kernels.arrays import Array
from .._labels.grid_matching import match_grid
from .._labels.labels import Labels, read_argument
from .._labels.trees import by_node
from .._metadata.arguments import Data, Labelled, as_dataset
from .._metadata.attributes import finish
from .._metadata.roles import Dims
from .._norms.bound_norm import BoundNorm, bind_norm
from .._norms.norm import Norm
from .._state.algebra import multiplied
from .._state.align import on_grid
from .._state.layout import STATE, Fields, Layout
from .._state.valid_points import ValidPoints
from .._state.whole_states import flat_index, map_states
from .._tiles.tiling import map_cases
from .._time.clock import Duration
from ..models._bound_model import BoundModel, bind_states, name_case
from ..models._protocol import Model, naming_rows
from .digital_filter import dolph_chebyshev, sampling
from .ensemble import ensemble, lone_time

# The dimension of the states that run together: first a control, and then that plus each vector.
_RUN = "_run"


def _sharing_a_control(layout: Layout, control: xr.Dataset) -> str | None:
    """The member dimension, unless there is none, or each member has its own control or time.

    Times along the members count even if they are all equal, since `_bind_runs` drops the
    coordinates of members that share a control.
    """
    times = layout.labels.valid_times.times
    time_dims = times.value.dims if times else ()
    return None if layout.member in (*control.dims, *time_dims) else layout.member


def _laid_out_like(control: xr.Dataset, states: xr.Dataset, state_dims: list[str]) -> xr.Dataset:
    """The states with the control's attributes, and its order of variables, dimensions and labels.

    `ensemble` leaves them in the vectors' order, but a model's step may go by position.
    """
    states = match_grid(states, control, state_dims, "The control")
    variables = {
        name: states.variables[name].transpose(..., *(d for d in like.dims if d in state_dims))
        for name, like in control.data_vars.items()
        if name in states.data_vars
    }
    return states.drop_vars(variables).assign(variables).assign_attrs(control.attrs)


def _bind_runs(
    vectors: Description, control: Labelled, model: Model, member: str | None
) -> BoundModel:
    """Bind the model to the states along `_RUN`, which takes the place of ``member``.

    They have the control's units, precision and order, and any variables that only it has.
    """
    layout, data = vectors.layout, vectors.data
    control_labels = read_argument(control, layout.names, "The control")
    if time := lone_time(layout, control_labels):
        control = control_labels.data.squeeze(time)  # The result, like the vectors, has no time.
    if member:
        # Without their labels, `ensemble` leaves the members in their order.
        data = data.drop_vars([name for name in data.coords if member in data[name].dims])
        data = data.rename_dims({member: _RUN})
    else:
        data = data.assign({name: data[name].expand_dims(_RUN) for name in layout.names})
    state_dims = list(layout.state_sizes)
    states = ensemble(
        data, control, center=None, include_control=True, dim=state_dims, member_dim=_RUN
    )
    # A variable that only the control has may bring further state dimensions.
    state_dims = [str(dim) for dim in states.dims if dim not in (*layout.batch, _RUN)]
    labels = Labels.of(_laid_out_like(control_labels.data, states, state_dims))
    if labels.time is None and (times := labels.valid_times.times):
        raise ValueError(
            f"The vectors' times, from {times.evidence}, vary along {listing(times.value.dims)}. "
            "Filter one label of the first of those at a time."
        )
    return bind_states(labels, model, state_dims, _RUN)


def _name_of_run(layout: Layout, member: str | None, runs: Layout, number: int) -> str:
    """The labels of the state at the flat position ``number`` among the ``runs``."""
    at = dict(zip(runs.batch, np.unravel_index(number, tuple(runs.batch.values())), strict=True))
    run = at.pop(_RUN)
    if member and run:
        at[member] = run - 1
    sizes = {dim: layout.batch[dim] for dim in at}
    labels = name_case(layout.frame, sizes, int(flat_index(sizes).values[tuple(at.values())]))
    name = "the perturbed state" if run else "the control"
    return f"{name} at {labels}" if labels else name


def _filtered_differences(
    bound: BoundModel,
    spacing: float,
    weights: Array,
    name_of: Callable[[int], str],
    progress: bool | None,
) -> xr.Dataset:
    """Run the states, and sum their differences from the control under the ``weights``."""
    # The closure goes to dask, so it must not hold `bound` and with it all the states.
    stepper_on, layout, clock = bound.stepper_on, bound.layout, bound.clock

    def run(valid: ValidPoints, states: Array, times: Array, numbers: Array) -> Array:
        rows = states.reshape(-1, valid.size)
        states, times = rows.reshape(states.shape), times.repeat(len(rows) // times.size)
        total = weights[0] * (states[:, 1:] - states[:, :1]).astype(np.float64)
        with (
            stepper_on(valid) as stepper,
            naming_rows(clock, lambda row: name_of(numbers.flat[row])),
        ):
            for interval, weight in enumerate(weights[1:]):
                stepper.advance(rows, times + interval * spacing, spacing, tick)
                total += weight * (states[:, 1:] - states[:, :1])
        return total

    matrix, numbers = bound.description.matrix, flat_index(layout.batch)
    starts = xr.Variable([bound.axis.dim] if bound.axis.dim else [], bound.times)
    work = 0 if matrix.chunks else numbers.size * spacing * (weights.size - 1)
    with progress_bar("balance", work, progress) as tick:
        filtered = map_states(
            run,
            layout,
            matrix,
            starts,
            numbers,
            core=[_RUN],
            out={_RUN: layout.batch[_RUN] - 1, STATE: layout.size},
            one_blas_thread=False,
        )
    return layout.unstack(filtered, layout.frame.drop_dims(_RUN))


def _fill_factors(out: Array, before: Array, after: Array) -> None:
    """Write the factors that bring the sizes ``after`` the filter back to those ``before``."""
    if ((after == 0) & (before > 0)).any():
        raise ValueError(
            "Nothing is left of a vector after the filter. It was probably lost in rounding when "
            "it was added to the control: use larger vectors, or a control in float64."
        )
    out[...] = 1  # A vector that the norm does not see has no size to get back.
    np.divide(before, after, out=out, where=before > 0)


def _at_sizes_of(vectors: Fields, filtered: Fields, bound_norm: BoundNorm) -> Fields:
    """The filtered vectors, each at the size that it had before."""
    layout = bound_norm.grid.layout
    sizes = (bound_norm.tiled_norm.sums(fields).size for fields in (vectors, filtered))
    factors = map_cases(_fill_factors, *sizes, out={}, dtype=np.float64)
    return multiplied(layout, filtered, dict.fromkeys(layout.names, factors))


@by_node
def balance(
    vectors: Data,
    control: Labelled,
    model: Model,
    span: Duration,
    *,
    norm: Norm | None = None,
    every: Duration | None = None,
    progress: bool | None = None,
    dim: Dims = None,
    member_dim: str | None = None,
) -> Data:
    r"""Remove fast waves from vectors with a digital filter, and keep their sizes.

    The control :math:`x` and each :math:`x + b` run over the span, and their differences are
    averaged under a Dolph-Chebyshev window :math:`w` of 30 dB:

    .. math:: d = \sum_{k=0}^{N} w_k \left[M_{k \Delta t}(x + b) - M_{k \Delta t}(x)\right],
        \qquad b' = \|b\|\, d / \|d\|

    Waves whose period is below about three quarters of the span keep at most 3.2% of their
    amplitude in :math:`d`. The result has the time of the vectors, but belongs to the middle of
    the span: its features have moved on by half a span. It costs one run over the span for each
    vector, and one for the control of each ensemble. On chunked input it is lazy.

    Parameters
    ----------
    vectors : Dataset or DataArray
        Perturbations, not full states.
    control : Dataset or DataArray
        A state, or a trajectory from which the vectors' times are taken. Variables that the
        vectors lack start unperturbed and are not returned. To get the part that balances the
        others, give the vectors those variables as zeros.
    model : Model
        From `xbred.models`.
    span : float or duration
        The length :math:`N \Delta t` of the window. With dates, a string such as ``"6h"``.
    norm : Norm, optional
        The size that is kept. Euclidean by default.
    every : float or duration, optional
        The time :math:`\Delta t` between samples. By default the model's time step, or for a
        model without ``dt`` a 36th of the span. A wave whose period is near :math:`\Delta t`, or
        a whole fraction of it, passes the filter.
    progress : bool, optional
        Show a progress bar. By default only in terminals and notebooks.
    dim, member_dim : str, optional
        The state dimensions and the member dimension, if they are not found.

    Returns
    -------
    Dataset or DataArray

    See Also
    --------
    spbv : With ``shared=True``, it starts the fewest waves.
    difference_vectors : A cold start that is balanced already.

    References
    ----------
    Smith, J. O. *Spectral Audio Signal Processing*, on the Dolph-Chebyshev window.
    https://www.dsprelated.com/freebooks/sasp/Dolph_Chebyshev_Window_Definition.html

    Examples
    --------
    Here ``slow`` stays, while ``u`` and ``v`` turn once in each unit of time.

    >>> def step(states, start, duration):
    ...     wind = (states.u + 1j * states.v) * np.exp(2j * np.pi * duration)
    ...     return states.assign(u=wind.real, v=wind.imag)
    >>> vector = xr.Dataset({"slow": 3.0, "u": 4.0, "v": 0.0})
    >>> quiet = vector.bred.balance(0 * vector, xbred.models.from_step(step), span=2)
    >>> round(float(quiet.slow), 1), round(float(quiet.u), 1)
    (5.0, 0.0)
    """
    description = describe(vectors, dim, member_dim)
    layout, bound_norm = description.layout, bind_norm(norm, description.grid)
    member = _sharing_a_control(layout, as_dataset(control, "control"))
    bound = _bind_runs(description, control, model, member)
    # The time step is asked for now, so that a bad span is refused even if the run is lazy.
    with bound.stepper_on(ValidPoints(bound.layout, slice(None), bound.layout.size)) as stepper:
        spacing, intervals = sampling(bound.clock, span, every, stepper.dt)
    name_of = partial(_name_of_run, layout, member, bound.layout)
    differences = _filtered_differences(
        bound, spacing, dolph_chebyshev(intervals), name_of, progress
    )
    differences = differences.rename_dims({_RUN: member}) if member else differences.squeeze(_RUN)
    # The model may have had other units, names or another order of the grid than the vectors.
    filtered = on_grid(Labels.of(differences), layout, "The control", difference=True).data
    result = _at_sizes_of(description.fields, layout.by_field(filtered), bound_norm)
    return finish(
        vectors, layout.label(result), "balance", model=model, span=span, every=every, norm=norm
    )
