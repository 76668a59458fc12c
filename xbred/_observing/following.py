"""Follow levels that move with the state, as hybrid levels do with the surface pressure.

A stencil is made for the mean of the members at the first time. Its corners serve all states, but
each member at each time has its own levels round an observation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from .._common.evidence import is_loaded
from .._grid.grid import Grid
from .._grid.grid_coordinates import GridCoordinates
from .._grid.heights import Heights
from .._kernels.arrays import Array
from .._state.layout import Field, Layout
from .._state.valid_points import ValidPoints
from .interpolation import Stencil
from .vertical import matched_heights, surrounding_levels


@dataclass(frozen=True)
class MovingLevels:
    """A stencil for the ``observed`` network, from which that of any one state is made."""

    grid: Grid
    observed: Layout
    stencil: Stencil

    @classmethod
    def of(cls, grid: Grid, stencil: Stencil) -> "MovingLevels | None":
        """None if the stencil does not interpolate, and so has no levels to find."""
        return cls(grid, stencil.observed, stencil) if stencil.observed else None

    @cached_property
    def _obs_coords(self) -> GridCoordinates:
        return GridCoordinates(self.observed)

    @cached_property
    def _used(self) -> list[Heights]:
        """The vertical coordinates on which the observations lie."""
        fields = {field.name: field for field in self.grid.layout.fields}
        return [
            heights
            for observed in self.observed.fields
            for heights in matched_heights(
                self.grid, fields[observed.name], self._obs_coords, observed
            )
        ]

    @cached_property
    def state_terms(self) -> list[str]:
        """The state variables that move the levels."""
        read = {name for heights in self._used for name in heights.reads}
        return [name for name in self.grid.grid_coords.state_terms if name in read]

    @cached_property
    def dims(self) -> list[str]:
        """The batch dimensions along which the levels, or the ground, differ."""
        layout = self.grid.layout
        variables = {str(name): variable for name, variable in layout.frame.variables.items()}
        variables.update(self.grid.grid_coords.state_terms)
        levels = [variables[name] for heights in self._used for name in heights.reads]
        # Members must agree on which rows are under the ground, so their mean decides that.
        grounds = [
            variable
            for variable in variables.values()
            if variable.attrs.get("standard_name") == "surface_air_pressure"
            and any(heights.ground for heights in self._used)
        ]
        return [
            dim
            for dim, size in layout.batch.items()
            if size > 1
            and any(_differs(item, dim) for item in levels + grounds * (dim != layout.member))
        ]

    def _terms_of(self, flat_state: Array) -> dict[str, xr.Variable]:
        """The `state_terms` of one flat state."""
        return {
            field.name: xr.Variable(
                tuple(field.sizes),
                flat_state[field.span].reshape(tuple(field.sizes.values())),
                field.attrs,
            )
            for field in self.grid.layout.fields
            if field.name in self.state_terms
        }

    def stencil_at(
        self,
        index: Mapping[str, int],
        terms: Mapping[str, xr.Variable] | None = None,
        selected: Array | slice = slice(None),
    ) -> Stencil:
        """The stencil of the state at ``index``, whose ``terms`` a model may have changed."""
        grid_coords = self.grid.grid_coords
        state_terms = {**grid_coords.state_terms, **(terms or {})}
        grid = Grid(replace(grid_coords, state_terms=state_terms, state_index=index))
        stencil, rows = self.stencil.part(selected), np.arange(self.observed.size)[selected]
        assert stencil.up is not None
        assert stencil.across is not None
        # The two components of a vector are treated as rows of their own.
        columns = stencil.columns.reshape(-1, *stencil.columns.shape[-2:]).copy()
        up, across = stencil.up.reshape(columns.shape).copy(), stencil.across.reshape(-1, 4)
        rows = np.repeat(rows, len(columns) // max(1, rows.size))
        for observed in self.observed.fields:
            for field in grid.layout.fields:
                chosen = np.flatnonzero(_within(rows, observed) & _within(columns[:, 0, 0], field))
                if chosen.size and field.sizes:
                    at = _indices(field, columns[chosen, :, :1])
                    in_field = rows[chosen] - observed.span.start
                    levels, up[chosen] = surrounding_levels(
                        grid, field, self._obs_coords, observed, at, across[chosen], in_field
                    )
                    indices, shape = tuple((at | levels).values()), tuple(field.sizes.values())
                    columns[chosen] = field.span.start + np.ravel_multi_index(indices, shape)
        shape = stencil.columns.shape
        return replace(stencil, columns=columns.reshape(shape), up=up.reshape(shape))

    def predict(
        self, states: Array, valid: ValidPoints, case: Mapping[str, int], selected: Array | slice
    ) -> Array:
        """What a running ensemble of (member, valid point) predicts for the ``selected`` rows."""
        flat_state, predicted = np.full(self.grid.layout.size, np.nan), []
        for member, state in enumerate(states):
            flat_state[valid.index] = state
            index = {**case, str(self.grid.layout.member): member}
            stencil = self.stencil_at(index, self._terms_of(flat_state), selected)
            predicted.append(stencil.combine(flat_state[stencil.columns.ravel()]))
        # A row that some members cannot reach is outside for all.
        return np.where(np.isnan(predicted).any(axis=0), np.nan, predicted)


def _differs(variable: xr.Variable, dim: str) -> bool:
    """Whether a variable may change along ``dim``. One on disk is not read to see."""
    if dim not in variable.dims:
        return False
    return not (is_loaded(variable) and variable.broadcast_equals(variable.isel({dim: 0})))


def _within(positions: Array, field: Field) -> Array:
    """Which positions of a flat state belong to a field."""
    return (positions >= field.span.start) & (positions < field.span.stop)  # type: ignore[no-any-return]


def _indices(field: Field, columns: Array) -> dict[str, Array]:
    """The index of some of a field's columns along each of its dimensions."""
    indices = field.locate(columns.ravel())[1]
    return {
        dim: index.reshape(columns.shape) for dim, index in zip(field.sizes, indices, strict=True)
    }
