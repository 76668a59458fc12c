"""Apply a stencil to labelled states, in memory or on dask."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from .._grid.description import Description
from .._kernels.arrays import Array
from .._state.algebra import renamed
from .._state.layout import STATE, Fields, Layout
from .._state.valid_points import check_tile
from .._tiles.chunks import reread
from .._tiles.tiling import CORE, finalize
from .following import MovingLevels
from .interpolation import Stencil

OBSERVED = "_observed"  # the dimension of the flat vector of observations
# `finalize` never cuts a dimension whose name starts with `CORE`.
_ROW, _AXIS = f"{CORE}_row", f"{CORE}_axis"


def _checked(name: str, member_axis: int | None, values: Array) -> Array:
    """Check a chunk of the input and pass it on, so that the check can be a dask task."""
    check_tile(values, name, "The input", member_axis=member_axis)
    return values


def _select_columns(layout: Layout, fields: Fields, columns: Array) -> xr.Variable:
    """These columns of the flat state, along `OBSERVED`.

    A state that is too large to flatten is indexed field by field, so that it stays in chunks.
    """
    if not layout.is_too_large_to_join(fields):
        return renamed(layout.stack(fields).isel({STATE: columns}), STATE, OBSERVED)
    parts, positions = [], []
    for field in layout.fields:
        in_field, index = field.locate(columns)
        if in_field.size:
            values = reread(fields[field.name]).data
            batch = (slice(None),) * len(layout.batch)
            points = (
                values.vindex[(*batch, *index)] if index else np.stack([values] * in_field.size)
            )
            axis = list(layout.batch).index(layout.member) if layout.member else None
            with_all_members = np.moveaxis(points, 0, -1).rechunk({axis or 0: -1})  # type: ignore[union-attr]
            check = partial(_checked, field.name, axis)
            parts.append(
                with_all_members.map_blocks(check, meta=np.empty(0, with_all_members.dtype))
            )
            positions.append(in_field)
    # The parts are grouped by field, so the sorting restores the order of ``columns``.
    joined = xr.Variable((*layout.batch, OBSERVED), np.concatenate(parts, axis=-1))
    return joined.chunk({OBSERVED: -1}).isel({OBSERVED: np.argsort(np.concatenate(positions))})


def _applied(layout: Layout, fields: Fields, stencil: Stencil) -> xr.Variable:
    """What one stencil gives for all of these states."""
    values = _select_columns(layout, fields, stencil.columns.ravel())
    combine = replace(stencil, observed=None).combine  # A dask task needs only the weights.
    result = finalize(combine, renamed(values, OBSERVED, _AXIS), out={_ROW: len(stencil.columns)})
    return renamed(result, _ROW, OBSERVED)


@dataclass(frozen=True)
class Predictor:
    """Applies the ``stencil`` of a whole network to states, each with its own levels."""

    description: Description
    stencil: Stencil

    @cached_property
    def _levels(self) -> MovingLevels | None:
        """None if all states have the same levels."""
        levels = MovingLevels.of(self.description.grid, self.stencil)
        return levels if levels and levels.dims else None

    def _state_by_state(self, index: Mapping[str, int], selected: Array | slice) -> xr.Variable:
        """The predictions at ``index``, whose dimensions stay with a length of one."""
        layout, levels = self.description.layout, self._levels
        if levels and (dim := next((dim for dim in levels.dims if dim not in index), None)):
            parts = [
                self._state_by_state({**index, dim: position}, selected)
                for position in range(layout.batch[dim])
            ]
            return xr.Variable.concat(parts, dim)
        # The selection comes first, so that only that much of a file is read.
        box = {dim: slice(position, position + 1) for dim, position in index.items()}
        variables = self.description.data.variables
        fields = layout.by_field(
            {name: variables[name].isel(box, missing_dims="ignore") for name in layout.names}
        )
        stencil = (
            levels.stencil_at(index, None, selected) if levels else self.stencil.part(selected)
        )
        return _applied(layout, fields, stencil)

    def at(self, index: Mapping[str, int], selected: Array | slice) -> xr.Variable:
        """What the states at ``index`` predict for the ``selected`` rows, along `OBSERVED`."""
        predicted = self._state_by_state(index, selected).isel(dict.fromkeys(index, 0))
        member = self.description.layout.member
        if not self._levels or member not in self._levels.dims:
            return predicted
        # A row that some members cannot reach is outside for all, so that it has a whole ensemble.
        predicted = predicted.where(predicted.notnull().all(member)).transpose(*predicted.dims)
        return predicted.chunk({member: -1}) if predicted.chunks else predicted


def predictions(description: Description, stencil: Stencil) -> xr.Variable:
    """The value that each state predicts for each observation, along `OBSERVED`."""
    return Predictor(description, stencil).at({}, slice(None))
