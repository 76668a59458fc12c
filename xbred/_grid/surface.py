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
    """The sites of one field: the horizontal positions of its columns.

    Attributes
    ----------
    names : The coordinates that hold the positions. Fields with equal names share their sites.
    sizes : The dimensions of those coordinates.
    points : Cartesian coordinates with the shape (site, axis), in C order of those dimensions.
    """

    names: tuple[str, ...]
    sizes: dict[str, int]
    points: Array


class Surface(ABC):
    """A surface on which values have positions, distances and cell areas."""

    @property
    def period(self) -> Array | None:
        """The length after which each axis wraps round, or 0 for it; None if no axis wraps."""
        return None

    def straight(self, distance: float) -> float:
        """The straight distance between two points that are ``distance`` apart on the surface."""
        return distance

    @property
    def radius(self) -> float:
        """The radius of the surface's curvature, which is infinite if it is flat."""
        return math.inf

    @abstractmethod
    def coordinates(
        self, grid_coords: GridCoordinates, field: Field, purpose: str
    ) -> Fact[tuple[str, ...]]:
        """The names of a variable's positions, without reading them."""

    @abstractmethod
    def field_sites(self, grid_coords: GridCoordinates, field: Field, purpose: str) -> FieldSites:
        """The sites of a field, or an error that says that ``purpose`` needs them."""


def broadcast_flat(*coordinates: xr.Variable) -> tuple[dict[str, int], list[Array]]:
    """The dimensions of some coordinates, and their values broadcast along them and flattened."""
    sizes = {str(dim): size for item in coordinates for dim, size in item.sizes.items()}
    return sizes, [item.set_dims(sizes).values.ravel() for item in coordinates]
