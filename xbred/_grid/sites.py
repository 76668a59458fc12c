"""The horizontal positions of a whole state, and the weights between nearby ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._kernels import neighbours
from .._kernels.arrays import Array
from .._state.blocks import numbered
from .._state.layout import Field
from .surface import Surface
from .survey import Survey


@dataclass(frozen=True)
class Sites:
    """The horizontal positions of a state. The levels of a column share one site.

    Attributes
    ----------
    surface : What they lie on.
    points : (site, axis) in the surface's own space.
    of_field : For each variable, its site numbers on its horizontal dimensions.
    of_value : The site of each value of the flat state.
    """

    surface: Surface
    points: Array
    of_field: dict[str, xr.Variable]
    of_value: Array

    @classmethod
    def of(cls, surface: Surface, survey: Survey, fields: Sequence[Field], purpose: str) -> "Sites":
        """Find the sites of some variables. Those with the same coordinates share them."""
        grids: dict[tuple[str, ...], xr.Variable] = {}
        points: list[Array] = []
        of_field = {}
        for field in fields:
            names = surface.coordinates(survey, field, purpose).value
            if names not in grids:
                places = surface.places(survey, field, purpose)
                grids[names] = numbered(places.sizes) + sum(map(len, points))
                points.append(places.points)
            of_field[field.name] = grids[names]
        of_value = np.concatenate([field.spread(of_field[field.name]) for field in fields])
        return cls(surface, np.concatenate(points), of_field, of_value)

    def distances(self, rows: Array, columns: Array, reach: float, remedy: str) -> Any:
        """A sparse matrix of the distances up to ``reach`` between points, along the surface."""
        straight, period = self.surface.straight(reach), self.surface.period
        pairs = neighbours.count_pairs(rows, columns, straight, period)
        fits_in_memory((pairs, 8), np.float64, remedy)
        matrix = neighbours.distances(rows, columns, straight, period)
        matrix.data = self.surface.along(matrix.data)
        return matrix

    def bumps(self, used: Array | slice, spacing: float, half_width: float) -> Any:
        """A sparse (site, node) matrix of smooth bumps on the sites ``used``."""
        return neighbours.bumps(self.points[used], spacing, half_width, self.surface.period)
