"""What the sphere, the plane and the ring have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import xarray as xr

from .._common.evidence import Fact
from .._kernels.arrays import Array
from .._state.layout import Field
from .grid_coordinates import GridCoordinates


@dataclass(frozen=True)
class FieldSites:
    """Where the columns of one variable stand.

    Attributes
    ----------
    names : The coordinates that tell it. Variables with equal names share their places.
    sizes : Their dimensions.
    points : (place, axis) in the surface's own space, in C order of those dimensions.
    """

    names: tuple[str, ...]
    sizes: dict[str, int]
    points: Array


class Surface(ABC):
    """A surface on which values have positions, distances and cell areas."""

    @property
    def period(self) -> Array | None:
        """After what length each axis of the points wraps round; 0 where it does not."""
        return None

    def straight(self, distance: float) -> float:
        """How far apart the points of two places are, at this distance along the surface."""
        return distance

    @property
    def radius(self) -> float:
        """The radius of its curvature."""
        return math.inf

    @abstractmethod
    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """The names of a variable's positions, without reading them."""

    @abstractmethod
    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """A variable's positions, which ``purpose`` cannot do without."""


def broadcast_flat(*coordinates: xr.Variable) -> tuple[dict[str, int], list[Array]]:
    """The dimensions of some coordinates, and their values broadcast along them and flattened."""
    sizes = {str(dim): size for item in coordinates for dim, size in item.sizes.items()}
    return sizes, [item.set_dims(sizes).values.ravel() for item in coordinates]
