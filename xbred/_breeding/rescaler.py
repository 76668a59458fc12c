"""The interface that all rescaling schemes share. `schemes` lists those that have a name."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from .._common.messages import Argument
from .._grid.grid import Grid
from .._kernels import status
from .._kernels.arrays import Array
from .._norms.bound_norm import BoundNorm
from .._norms.metric import FlatMetric
from .._state.layout import Fields
from .._state.valid_points import ValidPoints

# A scheme for an ensemble that is too large for one task. It takes the norm, the vectors and
# delta, and returns the rescaled vectors without joining their chunks.
ChunkedForm: TypeAlias = Callable[[BoundNorm, Fields, xr.Variable], Fields]


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a rescaling scheme needs of its input, and how it treats members and variables.

    Attributes
    ----------
    members : It needs a member dimension.
    independent : It rescales each vector without regard to the others, so that their order does
        not matter and threads may share an ensemble.
    mixes_members : It returns linear combinations of the members, so that a chunk had best hold
        them all.
    lost_directions : If this is set, N vectors must span N directions less this many. Centring,
        for example, loses one.
    positions : It looks at where the values lie, so it cannot be given a part of the state alone.
    sums_variables : It measures all variables in one sum, so their units must agree.
    """

    members: bool = False
    independent: bool = False
    mixes_members: bool = False
    lost_directions: int | None = None
    positions: bool = False
    sums_variables: bool = True


@dataclass(frozen=True)
class Rescaler:
    """A rescaling scheme that is ready for the plain arrays of one grid.

    Attributes
    ----------
    run : ``run(vectors, delta, factors, powers)`` rescales a (member, value) array in place and
        returns a status, as the kernels in `_kernels.schemes` do.
    compiled : Whether ``run`` is such a kernel, which the compiled breeding loop can call.
    independent : As in `Needs`.
    """

    run: Callable[[Array, float, Array, Array], int]
    compiled: bool = False
    independent: bool = False

    def in_order(self, rank: Array) -> "Rescaler":
        """Return a rescaler that meets the members in the order of their labels.

        ``rank`` is each member's position in that order. Gram-Schmidt, for one, would otherwise
        depend on the order in which the members happen to be stored.
        """
        order = np.argsort(rank)
        if self.independent or (np.diff(order) > 0).all():
            return self

        def run(vectors: Array, delta: float, factors: Array, powers: Array) -> int:
            ordered = vectors[order]
            code = self.run(ordered, delta, factors, powers)
            vectors[order] = ordered
            return code

        return Rescaler(run)


class RescalingScheme(ABC):
    """A way to rescale an ensemble of vectors.

    The methods have leading underscores because public classes inherit them.
    """

    @property
    @abstractmethod
    def _needs(self) -> Needs:
        """What the scheme needs of its input."""

    def _for_input(self, bound_norm: BoundNorm) -> "RescalingScheme":
        """Return the scheme with any names of variables and dimensions looked up in the input."""
        return self

    @abstractmethod
    def _prepare(
        self, grid: Grid, valid: ValidPoints, metric: FlatMetric, members: int
    ) -> Rescaler:
        """Do the work that all ensembles with this grid and this land share."""

    def _chunked_form(self) -> ChunkedForm | None:
        """Return the form that works on any chunks. Without one, a task gets a whole ensemble."""
        return None


def failure(code: int, where: str = "") -> ValueError:
    """Return the error for a status other than ``DONE``. ``where`` names the case and the time."""
    if code == status.ZERO_VECTOR:
        return ValueError(
            f"A zero vector cannot be rescaled{where}: it has no size where the norm measures. "
            "The members must differ from the control, by more than rounding. Is it among them?"
        )
    return ValueError(
        f"The vectors have collapsed{where}: they are linearly dependent, and this scheme needs "
        "full rank. Use fewer "
        + Argument("members")
        + ", shorter cycles, or "
        + Argument("noise", text="noise=")
        + " to set them apart."
    )
