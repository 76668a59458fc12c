"""One analysis of labelled ensembles: each whole, or chunk by chunk if that is too large."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._grid.description import Description
from .._kernels.arrays import Array
from .._random.streams import Streams
from .._state.algebra import renamed
from .._state.layout import STATE, Field, Fields, Layout
from .._state.valid_points import ValidPoints, check_tile
from .._state.whole_states import CachedByValidPoints, map_states
from .._tiles.chunks import reread
from .._tiles.tiling import CORE, finalize
from .filter import Filter, FilterMaker, Settings, check_predictions, warn_if_unpredicted
from .interpolation import Stencil
from .localization import Locations
from .locating import PURPOSE
from .observations import OBSERVED, Observations
from .screening import FINDING, screened

_MEMBER, _ROW, _AXIS = f"{CORE}_member", f"{CORE}_row", f"{CORE}_axis"


def _checked(name: str, member_axis: int, values: Array) -> Array:
    check_tile(values, name, "The input", member_axis=member_axis)
    return values


def predictions(found: Description, stencil: Stencil) -> xr.Variable:
    """What a stencil makes of each state, along `OBSERVED`."""
    values = _picked(found.layout, found.fields, stencil.columns.ravel())
    result = finalize(
        stencil.combine, renamed(values, OBSERVED, _AXIS), out={_ROW: len(stencil.columns)}
    )
    return renamed(result, _ROW, OBSERVED)


def findings_of(
    predicted: xr.Variable, obs: Observations, member: str, settings: Settings
) -> xr.Variable:
    """The background check, along `FINDING` and `OBSERVED`."""
    result = finalize(
        partial(screened, inflation=settings.inflation, reject=settings.reject),
        *_as_own(predicted, obs, member),
        out={FINDING: 3, _ROW: obs.layout.size},
    )
    return renamed(result, _ROW, OBSERVED)


def _as_own(predicted: xr.Variable, obs: Observations, member: str) -> list[xr.Variable]:
    """The predictions, the values and their errors, of which a piece gets all."""
    own = renamed(predicted, member, _MEMBER).transpose(..., _MEMBER, OBSERVED)
    return [renamed(item, OBSERVED, _ROW) for item in (own, obs.values, obs.std)]


def _picked(layout: Layout, fields: Fields, columns: Array) -> xr.Variable:
    """Some columns of the flat state, along `OBSERVED`."""
    if not layout.is_too_large_to_join(fields):
        return renamed(layout.stack(fields).isel({STATE: columns}), STATE, OBSERVED)
    parts, places = [], []
    for field in layout.fields:
        own, index = field.locate(columns)
        if own.size:
            values = reread(fields[field.name]).data
            batch = (slice(None),) * len(layout.batch)
            points = values.vindex[(*batch, *index)] if index else np.stack([values] * own.size)
            axis = list(layout.batch).index(str(layout.member))
            whole = np.moveaxis(points, 0, -1).rechunk({axis: -1})  # type: ignore[union-attr]
            check = partial(_checked, field.name, axis)
            parts.append(whole.map_blocks(check, meta=np.empty(0, whole.dtype)))
            places.append(own)
    joined = xr.Variable((*layout.batch, OBSERVED), np.concatenate(parts, axis=-1))
    return joined.chunk({OBSERVED: -1}).isel({OBSERVED: np.argsort(np.concatenate(places))})


@dataclass(frozen=True)
class AnalysisStep:
    """The filter, and the streams of its rotations if it has any."""

    maker: FilterMaker
    rotations: Streams | None
    by_operator: bool

    def of(self, found: Description, predicted: xr.Variable, obs: Observations) -> Fields:
        """The variables of the analysis ensembles."""
        layout, member = found.layout, found.member
        numbers = self.rotations.of_ensembles(layout) if self.rotations else xr.Variable((), 0)
        if layout.is_too_large_to_join(found.fields) and not layout.moving_dims:
            operands = _as_own(predicted, obs, member)
            return {
                field.name: self._in_chunks(field, found.fields[field.name], *operands, numbers)
                for field in layout.fields
            }
        out = {member: layout.batch[member], STATE: layout.size}
        function = partial(self._whole, CachedByValidPoints(self.maker))
        operands = [found.matrix, predicted, obs.values, obs.std, numbers]
        return layout.split(
            map_states(function, layout, *operands, core=[member, OBSERVED], out=out)
        )

    def _update(
        self,
        filter_: Filter,
        states: Array,
        predicted: Array,
        values: Array,
        std: Array,
        case: Array,
    ) -> None:
        check_predictions(predicted)
        if self.by_operator:
            warn_if_unpredicted(predicted, values)
        filter_.analyse(states, predicted, values, std)
        if self.rotations:
            filter_.rotate(states, next(self.rotations.each(np.asarray(case))))

    def _whole(
        self,
        filters: CachedByValidPoints[Filter],
        valid: ValidPoints,
        ensembles: Array,
        *given: Array,
    ) -> Array:
        for operands in zip(ensembles, *given, strict=True):
            self._update(filters(valid), *operands)
        return ensembles

    def _in_chunks(self, field: Field, values: xr.Variable, *operands: xr.Variable) -> xr.Variable:
        """Each chunk, with all members, is analysed alone; a site needs no neighbour's state."""
        grid, member = self.maker.grid, str(self.maker.grid.layout.member)
        nowhere = xr.Variable(_AXIS, np.zeros(1))
        places = [nowhere, nowhere[0], nowhere, nowhere]
        if locator := self.maker.locator:
            sites, observed = grid.sites(PURPOSE), locator.observed(grid)
            own = sites.of_field[field.name]
            places = [
                xr.Variable((*own.dims, _AXIS), sites.points[own.values]),
                locator.heights(grid, field),
                xr.Variable((_ROW, _AXIS), observed.points),
                xr.Variable(_ROW, observed.heights),
            ]
        tiling = replace(
            grid.layout.tiling(field), whole=[member], most_points=2**62, most_values=0
        )
        return tiling.map(
            partial(self._chunk, field),
            values.transpose(..., member, *field.sizes),
            *places,
            *operands,
        ).transpose(*values.dims)

    def _chunk(
        self, field: Field, out: Array, values: Array, points: Array, heights: Array, *given: Array
    ) -> None:
        """Analyse a piece of one ensemble."""
        axis = values.ndim - len(field.sizes) - 1
        check_tile(values, field.name, "The input", member_axis=axis)
        states, shape = (
            np.array(values.reshape(values.shape[axis], -1), order="C"),
            values.shape[axis + 1 :],
        )
        observed_points, observed_heights, *operands = (
            array[(0,) * values.ndim] for array in given
        )
        own = observed = None
        if self.maker.locator:
            sites = points.reshape(-1, points.shape[-1])
            site = np.broadcast_to(
                np.arange(len(sites)).reshape(points.shape[axis + 1 : -1]), shape
            )
            own = Locations.of(
                sites, site.ravel(), np.broadcast_to(heights[(0,) * (axis + 1)], shape).ravel()
            )
            observed = Locations(
                observed_points, observed_heights, np.arange(observed_heights.size)
            )
        self._update(self.maker.for_columns(states.shape[1], own, observed), states, *operands)
        out[...] = states.reshape(out.shape)
