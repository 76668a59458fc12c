"""What every verb asks of a model."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from .._common.errors import BlowUpError
from .._common.progress import Tick, no_tick
from .._grid.description import Description
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.roles import Dims
from .._metadata.values import show_labels
from .._state.valid_points import ValidPoints
from .._time.clock import Clock


class RowFailure(Exception):
    """The model failed on a row of states. `naming_rows` turns it into the user's error.

    Unless ``error`` is given, the row has left the finite numbers. Otherwise ``error`` makes the
    user's error from the name of the row.
    """

    def __init__(
        self,
        row: int,
        time: float,
        variable: str | None = None,
        error: Callable[[str], Exception] | None = None,
    ) -> None:
        super().__init__(row, time, variable, error)
        self.row, self.time, self.variable, self.error = int(row), time, variable, error

    def at_row(self, row: int) -> "RowFailure":
        """The same failure, for a caller that numbers the rows otherwise."""
        return RowFailure(row, self.time, self.variable, self.error)


@dataclass(frozen=True)
class Compiled:
    """A model's kernels, for loops that are compiled themselves.

    ``advance`` is described in `_kernels.rk4`, and ``tangent`` in `_kernels.tangent`; ``adjoint``
    is its transpose. ``lanes`` rows are stepped together, or by default 32 bytes' worth.
    If there is a ``holds_along(states, times)``, ask it first whether the kernels are right there.
    """

    advance: Any
    parameters: Array
    tangent: Any = None
    adjoint: Any = None
    lanes: int | None = None
    uses_blas: bool = False
    holds_along: Callable[[Array, Array], bool] | None = None


class Linear(Protocol):
    """The derivative of a model's run. It may also have an ``adjoint``, called like `tangent`."""

    @property
    def error(self) -> float:
        """The relative error of `tangent`."""

    def tangent(self, state: Array, vectors: Array, start: float, duration: float) -> None:
        """Advance the rows of ``vectors`` in place, linearly about the run from ``state``."""


class Stepper(Protocol):
    """Advances flat states without land, with times and durations as floats."""

    @property
    def compiled(self) -> Compiled | None:
        """The compiled kernel, if there is one."""

    @property
    def dt(self) -> float | None:
        """The time step, if only its multiples can be reached."""

    @property
    def linear(self) -> Linear | None:
        """The exact derivative of the steps, if there is one."""

    def steps(self, durations: Array, what: str) -> Array:
        """The number of time steps in each duration; an error where it is no whole number."""

    def advance(
        self, states: Array, starts: Array | float, duration: float, tick: Tick = no_tick
    ) -> None:
        """Advance the rows of ``states`` in place; ``tick`` gets rows times duration done."""


@runtime_checkable
class Model(Protocol):
    """The type of every model. Make one with `from_rhs`, `from_step` or the like.

    Examples
    --------
    >>> isinstance(xbred.models.Lorenz63(), xbred.models.Model)
    True
    """

    def _describe(
        self, labels: Labels, *, dim: Dims, member: str | None, along: str | None
    ) -> Description:
        """Check that the data are states of this model, and put them in its order."""

    def _stepper(self, valid: ValidPoints, clock: Clock) -> Stepper:
        """A stepper for states with these valid points, whose times this clock counts."""


def as_model(model: object, name: str = "model") -> Model:
    """Check that the argument ``name`` is a model, and return it."""
    if isinstance(model, type) or not isinstance(model, Model):
        hint = f"Call it: {model.__name__}()." if isinstance(model, type) else ""
        raise TypeError(
            f"{name} must come from xbred.models, not be {model!r}. "
            + (hint or "Wrap your own with xbred.models.from_rhs or from_step.")
        )
    return model


@contextmanager
def naming_rows(clock: Clock, name_of: Callable[[int], str]) -> Iterator[None]:
    """Report a failure with its time, and the labels that ``name_of(row)`` gives."""
    try:
        yield
    except RowFailure as failure:
        if failure.error:
            raise failure.error(name_of(failure.row) or "the state") from None
        where = f" in {failure.variable!r}" if failure.variable else ""
        raise BlowUpError(
            f"The model blew up: {name_of(failure.row) or 'the state'} has NaN or infinite "
            f"values{where} at time {show_labels(clock.labels(failure.time))}. Try a shorter time "
            "step or a smaller perturbation."
        ) from None
