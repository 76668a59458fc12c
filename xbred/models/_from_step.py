"""A model from a function that advances a Dataset."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.progress import Tick, no_tick
from .._common.snapshot import HoldsUserCode
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.attributes import as_attribute, member_labels
from .._metadata.roles import Dims
from .._metadata.values import snap_to_decimal
from .._metadata.variables import THICKNESSES, state_names
from .._state.align import align
from .._state.layout import STATE
from .._state.valid_points import ValidPoints
from .._time.clock import Clock, Duration
from ._protocol import Model, RowFailure, Stepper
from ._stepping import whole_steps

Step = Callable[[xr.Dataset, Any, Any], xr.Dataset]

_RESULT = "What the model's step returned"  # How error messages name that Dataset.


class _DatasetStepper:
    """The `Stepper` that labels flat states, and hands them to the user's step."""

    # A Python step has neither a compiled kernel nor an exact derivative.
    compiled = linear = None

    def __init__(self, step: Step, dt: float | None, valid: ValidPoints, clock: Clock) -> None:
        self._step, self.dt, self._valid, self._clock = step, dt, valid, clock
        layout = valid.layout
        # The step gets the grid alone. The input's times, members and amplitudes are not those of
        # the states that it is handed.
        stale = {*layout.labels.time_names, *layout.labels.roles.names["member"], "delta"}
        self._grid = layout.fixed.drop_vars(stale, errors="ignore")
        # Forget the input's order of dimensions, so that the members always come first.
        self._layout = replace(layout, fields=tuple(replace(f, order=()) for f in layout.fields))

    def steps(self, durations: Array, what: str) -> Array:
        """The number of time steps in each duration. Without ``dt``, any duration is one step."""
        if self.dt is None:
            return np.ones(np.shape(durations), np.int64)
        return whole_steps(durations, self.dt, what)

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        if not duration:
            return
        starts = np.full(len(states), starts)
        # The step takes one start time, so it is called once for each.
        for start in np.unique(starts):
            rows = np.flatnonzero(starts == start)
            advanced = self._call(states[rows], start, duration)
            if not np.isfinite(advanced).all():
                row, column = np.argwhere(~np.isfinite(advanced))[0]
                raise RowFailure(rows[row], start + duration, self._valid.name_at(column))
            states[rows] = advanced
            tick(rows.size * duration)

    def _interval(self, start: float, duration: float) -> tuple[Any, Any]:
        """The start and the duration of a step, in the kind of time that the data have."""
        if not self._clock.dates:
            # A duration is a difference of times, so its rounding error has the scale of those.
            return float(start), float(snap_to_decimal(duration, scale=abs(start) + duration))
        # ``[()]`` takes the scalar out of a 0-d array. In microseconds, its ``item()`` is the
        # ``datetime.timedelta`` that cftime dates need; in nanoseconds it would be an int.
        span = self._clock.durations(duration).astype("m8[us]")[()]
        cftime = not isinstance(self._clock.origin, np.datetime64)
        return self._clock.labels(start)[()], span.item() if cftime else span

    def _check_thicknesses(self, result: xr.Dataset) -> None:
        """Refuse a step that changes a layer thickness which is an auxiliary variable.

        Only the state is kept from the step's result, so the change would be lost unnoticed.
        """
        for name in set(self._grid.data_vars) & set(result.data_vars):
            before = self._grid.variables[name]
            is_thickness = before.attrs.get("standard_name") in THICKNESSES
            if is_thickness and not before.broadcast_equals(result.variables[name]):
                raise ValueError(
                    f"The model's step changes {name!r}, which was taken for part of the grid. "
                    f"Remove its standard_name to make it state."
                )

    def _call(self, states: Array, start: float, duration: float) -> Array:
        """Advance flat states with the user's step, and check what it returns."""
        frame = self._grid.assign_coords(member=member_labels(len(states)))
        layout = self._layout.with_frame(frame, {"member": len(states)}, "member")
        labelled = layout.unstack(xr.Variable(("member", STATE), self._valid.expand(states)))
        result = self._step(labelled, *self._interval(start, duration))
        if not isinstance(result, xr.Dataset):
            raise TypeError(f"The model's step must return a Dataset, not {type(result).__name__}.")
        if "member" not in result.dims:
            raise ValueError(f"{_RESULT} lacks the dimension 'member'.")
        if extra := set(state_names(result, "member")) - set(layout.names):
            raise ValueError(
                f"{_RESULT} has the variables {listing(sorted(extra))}, which the state "
                f"({listing(layout.names)}) lacks. Add them to the state, or drop them."
            )
        self._check_thicknesses(result)
        result = align(result, layout, _RESULT)
        if without_members := [name for name in layout.names if "member" not in result[name].dims]:
            raise ValueError(
                f"{_RESULT} lacks the dimension 'member' in {listing(without_members)}."
            )
        return self._valid.select(layout.stack(result).transpose("member", STATE).values)


# Run folders store the names of this class and of its fields, so they must not change.
@dataclass(frozen=True, repr=False)
class _FromStep(HoldsUserCode):
    """The `Model` that `from_step` returns. It accepts any variables on any grid."""

    _step: Step
    _dt: Duration | None

    def __repr__(self) -> str:
        return f"from_step({as_attribute(self._step)})"

    def _describe(
        self, labels: Labels, *, dim: Dims, member: str | None, along: str | None
    ) -> Description:
        return Description.of(labels, dim=dim, member=member, along=along)

    def _stepper(self, valid: ValidPoints, clock: Clock) -> Stepper:
        dt = None if self._dt is None else clock.offset("dt", self._dt)
        if dt == 0:
            raise ValueError("dt must be positive, not 0.")
        return _DatasetStepper(self._step, dt, valid, clock)


def from_step(step: Step, *, dt: Duration | None = None) -> Model:
    r"""Make a model of a function that advances states: :math:`x(t + \tau) = M(x(t), t, \tau)`.

    Parameters
    ----------
    step : callable
        ``step(states, start, duration)`` returns the advanced Dataset. ``states`` is a copy,
        with ``member`` first, the grid's coordinates, and NaN over land. ``start`` and
        ``duration`` are floats, ``datetime64`` and ``timedelta64``, or a cftime date and a
        ``datetime.timedelta``, following the data's time coordinate.
    dt : float or duration, optional
        The model's own time step. If given, durations that are no multiple of it are refused.

    Returns
    -------
    Model

    See Also
    --------
    from_rhs, from_jax : Models with exact tangents and adjoints.
    from_command : A program that reads and writes files.

    Examples
    --------
    >>> halving = xbred.models.from_step(lambda states, start, duration: states * 0.5**duration)
    >>> float(xr.Dataset({"y": 8.0}).bred.integrate(halving, duration=3).y)
    1.0
    """
    if not callable(step):
        raise TypeError(f"step must be a function of (states, start, duration), not {step!r}.")
    return _FromStep(step, dt)
