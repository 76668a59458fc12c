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

PURPOSE = "Localization"  # what an error about missing positions says they are needed for


@dataclass(frozen=True)
class Locator:
    """Finds the `Locations` of the state and the observations, on a grid that may move.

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
        obs_coords, chosen, kinds = GridCoordinates(observations.layout), {}, set()
        for field in grid.layout.fields:
            for number, heights in enumerate(heights_of(grid, field)):
                if field.name not in chosen and any(
                    heights.among(obs_coords, obs_field) is not None
                    for obs_field in observations.layout.fields
                ):
                    chosen[field.name] = number
                    kinds.add((heights.kind, heights.units))
        unmatched = [
            f.name for f in grid.layout.fields if grid.vertical(f) and f.name not in chosen
        ]
        if unmatched or len(kinds) != 1:
            raise ValueError(
                "GaspariCohn(vertical=) needs one vertical coordinate that the observations and "
                f"{listing(unmatched or grid.layout.names)} have, such as a pressure with its "
                "units."
            )
        return cls(observations, predicted, chosen)

    def _heights(self, grid: Grid, field: Field) -> Heights:
        """The vertical coordinate of a field that it shares with the observations."""
        return heights_of(grid, field)[self.vertical[field.name]]

    def heights(self, grid: Grid, field: Field) -> xr.Variable:
        """How high a variable lies. NaN stands for no level, and so for no vertical taper."""
        if field.name not in self.vertical:
            return xr.Variable((), np.nan)
        heights = self._heights(grid, field)
        return heights.scaled(heights.levels)

    def at_valid_points(self, grid: Grid, valid: ValidPoints) -> Locations:
        """The locations of the valid points of a flat state."""
        sites, heights = grid.sites(PURPOSE), None
        if self.vertical:
            parts = [field.spread(self.heights(grid, field)) for field in grid.layout.fields]
            heights = np.concatenate(parts)[valid.index]
        return Locations.of(sites.points, sites.of_value[valid.index], heights)

    def _points(self, grid: Grid) -> Array:
        """The horizontal position of each observation.

        The observation's coordinates come first, since an operator may take the nearest grid point.
        Without them, it lies where the state or the operator's result has its value.
        """
        observations = self.observations
        try:
            obs_sites = grid.sites_of(observations.layout, PURPOSE)
            return obs_sites.points[obs_sites.of_value]
        except ValueError:
            if self.predicted is None:
                sites = grid.sites(PURPOSE)
                return sites.points[sites.at(observations.columns(grid.layout))]
            with suppress(ValueError):
                obs_sites = grid.sites_of(self.predicted, PURPOSE)
                return obs_sites.points[
                    obs_sites.of_value[observations.predicted_columns(self.predicted)]
                ]
            raise

    def observed(self, grid: Grid) -> Locations:
        """The locations of the observations, one for each."""
        layout, points = self.observations.layout, self._points(grid)
        heights = np.full(layout.size, np.nan)
        for field in (field for field in grid.layout.fields if field.name in self.vertical):
            for obs_field in layout.fields:
                # A variable that only the operator makes may be on any field's vertical coordinate.
                if obs_field.name == field.name or obs_field.name not in grid.layout.names:
                    levels = self._heights(grid, field).among(GridCoordinates(layout), obs_field)
                    if levels is not None:
                        heights[obs_field.span] = obs_field.spread(levels)
        return Locations(points, heights, np.arange(layout.size))
