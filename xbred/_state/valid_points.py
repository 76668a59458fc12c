"""Land and valid points.

*Land* is the points that are NaN in every member, such as the continents of an ocean model. All
others are *valid points*, and must be finite. NaN in only some members is refused, since sizes and
inner products would then be taken over different points.

Functions of flat states never see land: `ValidPoints` takes it out and puts it back. Functions of
tiles leave it in, and check it with `check_tile` and `check_covers`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels.arrays import Array
from .._metadata.decoding import is_ordinary, refuse_unwritten
from .layout import Layout


@dataclass(frozen=True)
class ValidPoints:
    """The positions of a flat state that hold numbers.

    Attributes
    ----------
    index : The positions, ascending. Without land it is ``slice(None)``, which spares copies.
    size : How many there are.
    grid_index : Which of the grids along `Layout.moving_dims` the state lies on, in C order.
    """

    layout: Layout
    index: Array | slice
    size: int
    grid_index: int = 0

    @classmethod
    def of(cls, layout: Layout, state: Array, grid_index: int = 0) -> "ValidPoints":
        """The valid points of one flat state."""
        land = np.isnan(state)
        if land.all():
            raise all_land_error(layout.names)
        if not land.any():
            return cls(layout, slice(None), state.size, grid_index)
        return cls(layout, np.flatnonzero(~land), int(state.size - land.sum()), grid_index)

    @property
    def has_no_land(self) -> bool:
        """Whether there is no land."""
        return self.size == self.layout.size

    def is_like(self, other: "ValidPoints") -> bool:
        """Whether ``other``, which is of the same layout, has the same grid and the same land."""
        if (self.size, self.grid_index) != (other.size, other.grid_index):
            return False
        return self.has_no_land or np.array_equal(np.asarray(self.index), np.asarray(other.index))

    def name_at(self, column: int) -> str:
        """The field that holds a position of a flat state without its land."""
        return self.layout.name_at(np.arange(self.layout.size)[self.index][column])

    def select(self, states: Array) -> Array:
        """The flat states without their land, unchecked. The result may be ``states`` itself."""
        if isinstance(self.index, slice):
            return np.ascontiguousarray(states)
        return states.take(self.index, axis=-1)

    def compress(self, states: Array, what: str, *, same_land: bool = True) -> Array:
        """The flat states without their land, which must then be finite.

        With ``same_land``, all that is dropped must be NaN. A second argument, such as a control,
        goes without that check, since it may have numbers on land. ``what`` names the states in
        errors.
        """
        values = self.select(states)
        leading = tuple(range(states.ndim - 1))
        if not is_ordinary(values):
            refuse_unwritten(values, what)
            self._check_finite(values, what)
        if same_land and not self.has_no_land:
            stray = np.asarray(~np.isnan(states).all(axis=leading))
            stray[self.index] = False
            if stray.any():
                raise uneven_land_error(what, self.layout.name_at(int(np.argmax(stray))))
        return values

    def _check_finite(self, values: Array, what: str) -> None:
        finite = np.isfinite(values).all(axis=tuple(range(values.ndim - 1)))
        if not finite.all():
            column = int(np.argmin(finite))
            if np.isinf(values[..., column]).any():
                raise _infinite(what, self.name_at(column))
            raise uneven_land_error(what, self.name_at(column))

    def expand(self, values: Array) -> Array:
        """Put the land back, as NaN, along the last axis."""
        if self.has_no_land:
            return values
        states = np.full((*values.shape[:-1], self.layout.size), np.nan, values.dtype)
        states[..., self.index] = values
        return states


def all_land_error(names: Sequence[str]) -> ValueError:
    """The error for a state without a number."""
    return ValueError(f"Every value of {', '.join(names)} is NaN in a state.")


def _infinite(what: str, name: str) -> ValueError:
    return ValueError(f"{what} has infinite values in {name!r}.")


def check_tile(values: Array, name: str, what: str, *, member_axis: int | None = None) -> bool:
    """Whether a tile of the field ``name`` has land. Infinite and unwritten values are refused.

    With ``member_axis``, so is land that differs between the members.
    """
    if is_ordinary(values):
        return False
    refuse_unwritten(values, what)
    if np.isinf(values).any():
        raise _infinite(what, name)
    if member_axis is not None:
        land = np.isnan(values)
        if (land != land.take([0], member_axis)).any():
            raise uneven_land_error(what, name)
    return True


def check_covers(other: Array, values: Array, name: str) -> None:
    """Refuse a tile ``other`` of a second argument that lacks a number where ``values`` has one."""
    if not is_ordinary(other):
        at_valid_points = np.where(np.isnan(values), 0, other)
        if (
            check_tile(at_valid_points, name, "The second argument")
            and np.isnan(at_valid_points).any()
        ):
            raise uneven_land_error("The second argument", name)


def uneven_land_error(what: str, name: str) -> ValueError:
    """The error for land that not all members share."""
    return ValueError(
        f"{what} has NaN in {name!r} at points where other members or states have numbers. "
        "Mask those points everywhere, or fill them."
    )
