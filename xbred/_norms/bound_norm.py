"""A ``norm=`` argument, worked out for the grid of one input."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.messages import Argument, Remedy
from .._grid.grid import Grid
from .._grid.weights import Factors, along_moving_dims, product
from .._metadata.units import spelling
from .._metadata.values import indices_of, show_labels, sweep
from .._state.valid_points import ValidPoints
from .._state.whole_states import CachedByValidPoints
from .metric import FlatMetric
from .norm import Norm, as_norm
from .sums import TiledNorm
from .weighting import Weighting


def _common_units(units: dict[str, str]) -> str | None:
    """The units that all variables share, however each spells them, or else None."""
    return next(iter(units.values())) if len(set(map(spelling, units.values()))) == 1 else None


def _metric_on(norm: Norm, grid: Grid, first: Weighting, valid: ValidPoints) -> FlatMetric:
    """The metric on some valid points. ``first`` is the weighting at grid index 0."""
    weighting = norm._weighting(grid.at(valid.grid_index)) if valid.grid_index else first
    return weighting.flat(grid.layout).on(valid)


class BoundNorm:
    """A `Norm` worked out for a grid.

    ``on(valid)`` gives the `FlatMetric` for flat states with those valid points, and `tiled_norm`
    measures fields. The other methods label sizes, and warn of mixed units.
    """

    def __init__(self, norm: object, grid: Grid) -> None:
        self.norm, self.grid = as_norm(norm), grid
        # The weighting at grid index 0 is made at once, so that a bad norm fails before any work.
        self._first_weighting = self.norm._weighting(grid)
        self.on = CachedByValidPoints(partial(_metric_on, self.norm, grid, self._first_weighting))

    @cached_property
    def tiled_norm(self) -> TiledNorm:
        """The norm for fields. On a grid that moves, its weights vary from case to case."""
        layout, moving = self.grid.layout, self.grid.layout.moving_dims
        if not moving:
            return TiledNorm(self._first_weighting, layout)
        # Each grid of the moving nest has its weighting. They are stacked along the dimensions
        # along which the nest moves, so that each case meets the weights of its own grid.
        later = range(1, math.prod(moving.values()))
        by_grid = [
            self._first_weighting,
            *(self.norm._weighting(self.grid.at(index)) for index in later),
        ]
        weights: dict[str, Factors] = {}
        scale = {}
        for name in layout.names:
            products = [product(weighting.weights[name]) for weighting in by_grid]
            weights[name] = (along_moving_dims(products, moving),)
            scale[name] = along_moving_dims(
                [weighting.scale[name] for weighting in by_grid], moving
            )
        return TiledNorm(replace(self._first_weighting, weights=weights, scale=scale), layout)

    def without_region(self) -> "BoundNorm":
        """The same norm without its region, so that it measures everywhere."""
        if self.norm.region is None:
            return self
        return BoundNorm(replace(self.norm, region=None), self.grid)

    @property
    def _measured_units(self) -> dict[str, str]:
        """The units of the fields that state some and have any weight."""
        return {
            field.name: str(field.attrs["units"])
            for field in self.grid.layout.fields
            if "units" in field.attrs and self._first_weighting.measures(field.name)
        }

    def warn_if_mixed(self, among: Collection[str] | None = None) -> None:
        """Warn if variables of different units are summed: any, or any of ``among``."""
        if self.norm._has_scales:
            return
        units = {n: unit for n, unit in self._measured_units.items() if among is None or n in among}
        if units and _common_units(units) is None:
            described = listing(f"{name} [{unit}]" for name, unit in units.items())
            warn(
                f"The norm sums variables of different units ({described}), so the one with the "
                "largest numbers decides. "
                + Remedy(
                    "Pass norm=xbred.Norm(scale={name: typical size, ...})",
                    Argument("scale", "NAME=SIZE for each"),
                )
                + "."
            )

    def attrs(self, long_name: str) -> dict[str, str]:
        """Attributes of a quantity that is a size."""
        units = self.norm._units(_common_units(self._measured_units))
        return {"long_name": long_name} | ({"units": units} if units else {})

    def deltas(self, delta: object) -> xr.Variable:
        """The ``delta`` coordinate of a result.

        If the input has a dimension ``delta``, the sizes must be its labels, and come in their
        order.
        """
        layout = self.grid.layout
        deltas = sweep("delta", delta, dim="delta", attrs=self.attrs("perturbation size"))
        if "delta" not in layout.batch:
            return deltas
        # A dimension without labels gets NaN, which matches no size and so leads to the error.
        labels = layout.frame.variables.get("delta", xr.Variable((), np.nan)).values
        if deltas.shape != labels.shape or (order := indices_of(deltas.values, labels)).min() < 0:
            raise ValueError(
                f"The input already has a dimension 'delta' ({show_labels(labels)}), and other "
                f"sizes ({show_labels(deltas.values)}) would make its labels false. Select one "
                "delta first."
            )
        return deltas[order]


def bind_norm(norm: object, grid: Grid) -> BoundNorm:
    """The `BoundNorm` of a ``norm=`` argument, with a warning if it sums different units."""
    bound_norm = BoundNorm(norm, grid)
    bound_norm.warn_if_mixed()
    return bound_norm
