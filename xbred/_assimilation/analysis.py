"""One analysis of labelled ensembles: each whole, or chunk by chunk if that is too large."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._grid.description import Description
from .._kernels.arrays import Array
from .._observing.sampling import OBSERVED
from .._randomness.streams import Streams
from .._state.algebra import renamed
from .._state.layout import STATE, Field, Fields
from .._state.valid_points import ValidPoints, check_tile
from .._state.whole_states import CachedByValidPoints, map_states
from .._tiles.tiling import CORE, finalize
from .filter import Filter, FilterMaker, Settings, check_predictions, warn_if_unpredicted
from .localization import Locations
from .observations import Observations
from .screening import FINDING, screened

# `Tiling` and `finalize` never cut a dimension whose name starts with `CORE`. Here these are the
# members, the observations, and a further axis such as the components of a position.
_MEMBER, _ROW, _AXIS = f"{CORE}_member", f"{CORE}_row", f"{CORE}_axis"


def findings_of(
    predicted: xr.Variable, obs: Observations, member: str, settings: Settings
) -> xr.Variable:
    """The background check, along `FINDING` and `OBSERVED`."""
    result = finalize(
        partial(screened, inflation=settings.inflation, reject=settings.reject),
        *_with_core_dims(predicted, obs, member),
        out={FINDING: 3, _ROW: obs.layout.size},
    )
    return renamed(result, _ROW, OBSERVED)


def _with_core_dims(predicted: xr.Variable, obs: Observations, member: str) -> list[xr.Variable]:
    """The predictions, values and errors, with members and observations as core dimensions."""
    ordered = renamed(predicted, member, _MEMBER).transpose(..., _MEMBER, OBSERVED)
    return [renamed(item, OBSERVED, _ROW) for item in (ordered, obs.values, obs.std)]


@dataclass(frozen=True)
class AnalysisStep:
    """One analysis of each ensemble of a labelled input.

    Attributes
    ----------
    rotations : The random streams that mix the members afterwards, if that is asked for.
    by_operator : Whether the predictions come from a function of the user's.
    """

    maker: FilterMaker
    rotations: Streams | None
    by_operator: bool

    def of(self, description: Description, predicted: xr.Variable, obs: Observations) -> Fields:
        """The variables of the analysis ensembles."""
        layout, member = description.layout, description.member
        stream_numbers = (
            self.rotations.of_ensembles(layout) if self.rotations else xr.Variable((), 0)
        )
        # On a moving grid the sites differ between the cases, and only `map_states` follows that.
        if layout.is_too_large_to_join(description.fields) and not layout.moving_dims:
            operands = _with_core_dims(predicted, obs, member)
            return {
                field.name: self._analyse_by_chunk(
                    field, description.fields[field.name], *operands, stream_numbers
                )
                for field in layout.fields
            }
        out = {member: layout.batch[member], STATE: layout.size}
        function = partial(self._analyse_whole, CachedByValidPoints(self.maker))
        operands = [description.matrix, predicted, obs.values, obs.std, stream_numbers]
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
        stream_number: Array,
    ) -> None:
        """Analyse the (member, column) ``states`` of one ensemble in place."""
        check_predictions(predicted)
        if self.by_operator:
            warn_if_unpredicted(predicted, values)
        filter_.analyse(states, predicted, values, std)
        if self.rotations:
            filter_.rotate(states, next(self.rotations.each(np.asarray(stream_number))))

    def _analyse_whole(
        self,
        filters: CachedByValidPoints[Filter],
        valid: ValidPoints,
        ensembles: Array,
        *per_ensemble: Array,
    ) -> Array:
        """Analyse a stack of ensembles that share their valid points."""
        for operands in zip(ensembles, *per_ensemble, strict=True):
            self._update(filters(valid), *operands)
        return ensembles

    def _analyse_by_chunk(
        self, field: Field, values: xr.Variable, *operands: xr.Variable
    ) -> xr.Variable:
        """Analyse one field chunk by chunk, each with all members.

        The update of a column needs the predictions, but no other column, so chunks need no halo.
        """
        grid, member = self.maker.grid, str(self.maker.grid.layout.member)
        # `_analyse_chunk` always takes the positions and heights of the state and the observations.
        # Without localization it gets placeholders.
        unused = xr.Variable(_AXIS, np.zeros(1))
        positions = [unused, unused[0], unused, unused]
        if locator := self.maker.locator:
            sites, observed = locator.sites(grid), locator.observed(grid)
            site_numbers = sites.of_field[field.name]
            positions = [
                xr.Variable((*site_numbers.dims, _AXIS), sites.points[site_numbers.values]),
                locator.heights(grid, field),
                xr.Variable((_ROW, _AXIS), observed.points),
                xr.Variable(_ROW, observed.heights),
            ]
        # These bounds make a tile of all the points of a chunk, and of just one ensemble.
        tiling = replace(
            grid.layout.tiling(field), whole=[member], most_points=2**62, most_values=0
        )
        return tiling.map(
            partial(self._analyse_chunk, field),
            values.transpose(..., member, *field.sizes),
            *positions,
            *operands,
        ).transpose(*values.dims)

    def _analyse_chunk(
        self,
        field: Field,
        out: Array,
        values: Array,
        points: Array,
        heights: Array,
        *per_ensemble: Array,
    ) -> None:
        """Write the analysis of one chunk of one ensemble to ``out``."""
        member_axis = values.ndim - len(field.sizes) - 1
        check_tile(values, field.name, "The input", member_axis=member_axis)
        states = np.array(values.reshape(values.shape[member_axis], -1), order="C")
        shape = values.shape[member_axis + 1 :]
        # These arrays come with a leading axis of length one for each axis of ``values``.
        observed_points, observed_heights, *operands = (
            array[(0,) * values.ndim] for array in per_ensemble
        )
        locations = observed = None
        if self.maker.locator:
            sites = points.reshape(-1, points.shape[-1])
            site = np.broadcast_to(
                np.arange(len(sites)).reshape(points.shape[member_axis + 1 : -1]), shape
            )
            locations = Locations.of(
                sites,
                site.ravel(),
                np.broadcast_to(heights[(0,) * (member_axis + 1)], shape).ravel(),
            )
            observed = Locations(
                observed_points, observed_heights, np.arange(observed_heights.size)
            )
        self._update(
            self.maker.for_columns(states.shape[1], locations, observed), states, *operands
        )
        out[...] = states.reshape(out.shape)
