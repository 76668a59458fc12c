"""A ``norm=`` argument at work on one input."""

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
from .._grid.weights import along_moving_dims, product
from .._metadata.units import spelling
from .._metadata.values import indices_of, show_labels, sweep
from .._state.valid_points import ValidPoints
from .._state.whole_states import CachedByValidPoints
from .metric import FlatMetric
from .norm import Norm, as_norm
from .sums import TiledNorm
from .weighting import Weighting


def _common_units(units: dict[str, str]) -> str | None:
    """The units that all variables share, if they do."""
    return next(iter(units.values())) if len(set(map(spelling, units.values()))) == 1 else None


def _metric_on(norm: Norm, grid: Grid, first: Weighting, valid: ValidPoints) -> FlatMetric:
    weighting = norm._weighting(grid.at(valid.grid_index)) if valid.grid_index else first
    return weighting.flat(grid.layout).on(valid)


class BoundNorm:
    """A `Norm` on a grid. It gives the metric for each sea, and labels what is a size."""

    def __init__(self, norm: object, grid: Grid) -> None:
        self.norm, self.grid = as_norm(norm), grid
        self._first = self.norm._weighting(grid)  # so that a bad norm fails before any work
        self.on = CachedByValidPoints(partial(_metric_on, self.norm, grid, self._first))

    @cached_property
    def tiled_norm(self) -> TiledNorm:
        """The norm for work in pieces, on all the moments of a grid that moves."""
        layout, first = self.grid.layout, self._first
        if moving := layout.moving_dims:
            later = range(1, math.prod(moving.values()))
            grid_indices = [
                first,
                *(self.norm._weighting(self.grid.at(grid_index)) for grid_index in later),
            ]
            first = replace(
                first,
                weights={
                    name: (
                        along_moving_dims(
                            [product(own.weights[name]) for own in grid_indices], moving
                        ),
                    )
                    for name in layout.names
                },
                scale={
                    name: along_moving_dims([own.scale[name] for own in grid_indices], moving)
                    for name in layout.names
                },
            )
        return TiledNorm(first, layout)

    def without_region(self) -> "BoundNorm":
        """The same, measuring everywhere."""
        if self.norm.region is None:
            return self
        return BoundNorm(replace(self.norm, region=None), self.grid)

    @property
    def _measured_units(self) -> dict[str, str]:
        return {
            field.name: str(field.attrs["units"])
            for field in self.grid.layout.fields
            if "units" in field.attrs and self._first.measures(field.name)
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
        """The ``delta`` coordinate of a result, which must agree with a ``delta`` dimension."""
        layout = self.grid.layout
        deltas = sweep("delta", delta, dim="delta", attrs=self.attrs("perturbation size"))
        if "delta" not in layout.batch:
            return deltas
        own = layout.frame.variables.get("delta", xr.Variable((), np.nan)).values
        if deltas.shape != own.shape or (order := indices_of(deltas.values, own)).min() < 0:
            raise ValueError(
                f"The input already has a dimension 'delta' ({show_labels(own)}), and other sizes "
                f"({show_labels(deltas.values)}) would make its labels false. Select one delta "
                "first."
            )
        return deltas[order]


def bind_norm(norm: object, grid: Grid) -> BoundNorm:
    """The gauge of a ``norm=`` argument, with a warning if it sums different units."""
    bound_norm = BoundNorm(norm, grid)
    bound_norm.warn_if_mixed()
    return bound_norm
