"""Where the values of the state and the observations lie, for localization."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.heights import Heights, heights_of, level_dim, unmatched_levels
from .._grid.sites import Sites
from .._kernels.arrays import Array
from .._metadata.variables import has_text_labels
from .._state.layout import Field, Layout
from .._state.valid_points import ValidPoints
from .localization import GaspariCohn, Locations
from .observations import Observations

PURPOSE = "Localization"  # what an error about missing positions says they are needed for


def _is_parameter(grid: Grid, field: Field) -> bool:
    """Whether a variable lies nowhere: it is one number, a profile, or a list of named numbers.

    Any other dimension may be that of a grid whose positions are missing, which is an error.
    """
    return not grid.horizontal_dims(field) and all(
        size == 1
        or dim == level_dim(grid, field)
        or dim.lower().startswith("param")
        or has_text_labels(grid.layout.frame, dim)
        for dim, size in field.sizes.items()
    )


def _located(grid: Grid) -> list[Field]:
    """The variables that need a position: all but the parameters, unless there are only those."""
    fields = grid.layout.fields
    return [field for field in fields if not _is_parameter(grid, field)] or list(fields)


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
        obs_coords, obs_fields = GridCoordinates(observations.layout), observations.layout.fields
        options = {field.name: heights_of(grid, field) for field in _located(grid)}
        layered = [field.name for field in _located(grid) if level_dim(grid, field)]
        # For each scale that the observations have, the variables that have it too.
        by_scale: dict[tuple[object, ...], dict[str, int]] = {}
        for name, coordinates in options.items():
            for number, heights in enumerate(coordinates):
                if any(heights.name_among(obs_coords, obs_field) for obs_field in obs_fields):
                    scale = heights.kind, heights.is_logarithmic, heights.units
                    by_scale.setdefault(scale, {}).setdefault(name, number)
        for chosen in by_scale.values():
            if set(layered) <= set(chosen):
                return cls(observations, predicted, chosen)
        is_at_surface = not any(
            obs_field.name in layered or unmatched_levels([], obs_coords, obs_field)
            for obs_field in obs_fields
        )
        if layered and is_at_surface:
            return cls(observations, predicted, {})
        unmatched = [name for name in layered if not any(name in c for c in by_scale.values())]
        raise ValueError(
            "GaspariCohn(vertical=) needs one vertical coordinate that the observations and "
            f"{listing(unmatched or grid.layout.names)} have, such as a pressure with its units."
        )

    def _heights(self, grid: Grid, field: Field) -> Heights:
        """The vertical coordinate of a field that it shares with the observations."""
        return heights_of(grid, field)[self.vertical[field.name]]

    def heights(self, grid: Grid, field: Field) -> xr.Variable:
        """How high a variable lies. NaN stands for no level, and so for no vertical taper."""
        if field.name not in self.vertical:
            return xr.Variable((), np.nan)
        heights = self._heights(grid, field)
        return heights.scaled(heights.levels)

    def sites(self, grid: Grid) -> Sites:
        """The sites of the state. Parameters share a last one, whose position is NaN."""
        sites = grid.sites(PURPOSE, [field.name for field in _located(grid)])
        if len(sites.fields) == len(grid.layout.fields):
            return sites
        nowhere = dict.fromkeys(grid.layout.names, xr.Variable((), len(sites.points)))
        points = np.concatenate([sites.points, np.full_like(sites.points[:1], np.nan)])
        return Sites(sites.surface, points, nowhere | sites.of_field, grid.layout.fields)

    def at_valid_points(self, grid: Grid, valid: ValidPoints) -> Locations:
        """The locations of the valid points of a flat state."""
        sites, heights = self.sites(grid), None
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
                sites = self.sites(grid)
                points = sites.points[sites.at(observations.columns(grid.layout))]
                if np.isnan(points).any():  # A parameter is observed, and has no distance to taper.
                    raise
                return points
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
        fields = {field.name: field for field in grid.layout.fields if field.name in self.vertical}
        obs_coords = GridCoordinates(layout)
        for obs_field in layout.fields:
            # A surface variable, or one that only the operator makes, may state its level on any
            # field's vertical coordinate.
            for field in [fields[obs_field.name]] if obs_field.name in fields else fields.values():
                if (levels := self._heights(grid, field).among(obs_coords, obs_field)) is not None:
                    heights[obs_field.span] = obs_field.spread(levels)
                    break
        return Locations(points, heights, np.arange(layout.size))
