"""Where the values of the state and the observations lie, for localization."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.heights import Heights, heights_of
from .._kernels.arrays import Array
from .._state.layout import Field, Layout
from .._state.valid_points import ValidPoints
from .localization import GaspariCohn, Locations
from .observations import Observations

PURPOSE = "Localization"


@dataclass(frozen=True)
class Locator:
    """Finds the `Locations` on the grid of any moment.

    Attributes
    ----------
    predicted : The layout of what the user's operator gives, if there is one.
    vertical : For each variable that has levels, which of its vertical coordinates counts.
    """

    observations: Observations
    predicted: Layout | None
    vertical: dict[str, int]

    @classmethod
    def of(
        cls, grid: Grid, observations: Observations, predicted: Layout | None, taper: GaspariCohn
    ) -> "Locator":
        """With a vertical taper, choose a coordinate that the observations have too."""
        if taper.vertical is None:
            return cls(observations, predicted, {})
        grid_coords, chosen, kinds = GridCoordinates(observations.layout), {}, set()
        for field in grid.layout.fields:
            for number, heights in enumerate(heights_of(grid, field)):
                given = (heights.among(grid_coords, own) for own in observations.layout.fields)
                if field.name not in chosen and any(own is not None for own in given):
                    chosen[field.name] = number
                    kinds.add((heights.kind, heights.units))
        deep = [f.name for f in grid.layout.fields if grid.vertical(f) and f.name not in chosen]
        if deep or len(kinds) != 1:
            raise ValueError(
                "GaspariCohn(vertical=) needs one vertical coordinate that the observations and "
                f"{listing(deep or grid.layout.names)} have, such as a pressure with its units."
            )
        return cls(observations, predicted, chosen)

    def _heights(self, grid: Grid, field: Field) -> Heights:
        return heights_of(grid, field)[self.vertical[field.name]]

    def heights(self, grid: Grid, field: Field) -> xr.Variable:
        """How high a variable lies. NaN stands for no level, and so for no vertical taper."""
        if field.name not in self.vertical:
            return xr.Variable((), np.nan)
        found = self._heights(grid, field)
        return found.scaled(found.levels)

    def at_valid_points(self, grid: Grid, valid: ValidPoints) -> Locations:
        """For the columns of a whole state."""
        sites, heights = grid.sites(PURPOSE), None
        if self.vertical:
            parts = [field.spread(self.heights(grid, field)) for field in grid.layout.fields]
            heights = np.concatenate(parts)[valid.index]
        return Locations.of(sites.points, sites.of_value[valid.index], heights)

    def _points(self, grid: Grid) -> Array:
        """An observation's own position comes first: an operator may take the nearest point."""
        observations = self.observations
        try:
            own = grid.sites_of(observations.layout, PURPOSE)
            return own.points[own.of_value]
        except ValueError:
            if self.predicted is None:
                sites = grid.sites(PURPOSE)
                return sites.points[sites.at(observations.columns(grid.layout))]
            with suppress(ValueError):
                own = grid.sites_of(self.predicted, PURPOSE)
                return own.points[own.of_value[observations.predicted_columns(self.predicted)]]
            raise

    def observed(self, grid: Grid) -> Locations:
        """For the observations."""
        layout, points = self.observations.layout, self._points(grid)
        heights = np.full(layout.size, np.nan)
        for field in (field for field in grid.layout.fields if field.name in self.vertical):
            for own in layout.fields:
                applies = own.name == field.name or own.name not in grid.layout.names
                found = (
                    self._heights(grid, field).among(GridCoordinates(layout), own)
                    if applies
                    else None
                )
                if found is not None:
                    heights[own.span] = own.spread(found)
        return Locations(points, heights, np.arange(layout.size))
