"""The horizontal positions of all the fields of a state, numbered in one list."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._kernels.patches import RaggedArray
from .._kernels.radial_basis import RadialBasis
from .._state.layout import Field
from .._state.whole_states import flat_index
from .grid_coordinates import GridCoordinates
from .surface import Surface


@dataclass(frozen=True)
class Sites:
    """The horizontal positions of a state. The levels of a column share one site.

    Attributes
    ----------
    surface : The surface that the sites lie on.
    points : Their Cartesian coordinates, with the shape (site, axis).
    of_field : For each field, its site numbers on its horizontal dimensions.
    fields : The fields whose sites these are.
    """

    surface: Surface
    points: Array
    of_field: dict[str, xr.Variable]
    fields: tuple[Field, ...]

    @classmethod
    def of(
        cls, surface: Surface, grid_coords: GridCoordinates, fields: Sequence[Field], purpose: str
    ) -> "Sites":
        """Find the sites of some variables. Those with the same coordinates share them."""
        site_numbers: dict[tuple[str, ...], xr.Variable] = {}
        points: list[Array] = []
        of_field = {}
        for field in fields:
            names = surface.coordinates(grid_coords, field, purpose).value
            if names not in site_numbers:
                field_sites = surface.field_sites(grid_coords, field, purpose)
                site_numbers[names] = flat_index(field_sites.sizes) + sum(map(len, points))
                points.append(field_sites.points)
            of_field[field.name] = site_numbers[names]
        return cls(surface, np.concatenate(points), of_field, tuple(fields))

    @cached_property
    def of_value(self) -> Array:
        """The site of each value of the flat state."""
        return np.concatenate([field.spread(self.of_field[field.name]) for field in self.fields])

    def at(self, columns: Array) -> Array:
        """The sites at some indices of the flat state, without building all of `of_value`."""
        sites = np.empty(columns.size, np.intp)
        for field in self.fields:
            in_field, index = field.locate(columns)
            sites[in_field] = self.of_field[field.name].set_dims(field.sizes).values[index]
        return sites

    def radial_basis(
        self, used: Array | slice, spacing: float, half_width: float, power: int = 1
    ) -> RadialBasis:
        """Smooth, overlapping basis functions on the sites ``used``."""
        return RadialBasis.of(self.points[used], self.surface.period, spacing, half_width, power)


def columns_by_site(site: Array, count: int) -> RaggedArray:
    """For each of ``count`` sites, the indices at which the array ``site`` holds its number."""
    starts = np.concatenate([[0], np.cumsum(np.bincount(site, minlength=count))])
    return RaggedArray(starts, np.argsort(site, kind="stable"))
