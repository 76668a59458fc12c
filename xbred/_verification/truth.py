"""Read a truth, and take it at the points and times of a forecast."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._labels.batch_matching import Gaps, match_batch_but_gaps
from .._labels.covering import cut_to
from .._labels.grid_matching import refuse_extra_dims
from .._labels.labels import Labels, read_argument
from .._labels.synonyms import meaning_of, named_like
from .._metadata.arguments import from_numbers
from .._metadata.quantities import renamed_like
from .._metadata.variables import POSITIONS
from .._observing.components import component_of
from .._state.align import on_grid
from .._state.layout import Field, Layout
from .directions import are_opposite, full_turn
from .pairs import TRUTH


def _in_letter_case(truth: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """The truth with the forecast's letter case in the names of its variables."""
    for name in names:
        alike = [other for other in truth.data_vars if str(other).lower() == name.lower()]
        if name not in truth.data_vars and len(alike) == 1 and alike[0] not in names:
            truth = truth.rename_vars({alike[0]: name})
    return truth


def read_truth(truth: object, names: Sequence[str]) -> Labels:
    """Read the truth of a forecast with these variables."""
    labels = read_argument(from_numbers(truth, names), names, TRUTH)
    return replace(labels, data=_in_letter_case(labels.data, names))


def positions_within(data: xr.Dataset, dims: Collection[object]) -> dict[str, xr.Variable]:
    """The latitudes and longitudes that lie within ``dims``."""
    return {
        str(name): variable
        for name, variable in data.variables.items()
        if set(variable.dims) <= set(dims) and meaning_of(str(name), variable) in POSITIONS
    }


def row_dims(layout: Layout) -> list[str]:
    """The batch dimensions that are the rows of a table, each with its own position and time."""
    roles = layout.labels.roles
    with_role = {layout.member, *(name for names in roles.names.values() for name in names)}
    along = {position.dims for position in positions_within(layout.frame, layout.batch).values()}
    return [dim for dim in layout.batch if (dim,) in along and dim not in with_role]


def _refuse_other_places(truth: xr.Dataset, field: Field, layout: Layout) -> None:
    """Refuse a truth whose positions could not be matched, and say how to interpolate."""
    dims = truth.variables[field.name].dims
    have, wanted = positions_within(truth, dims), positions_within(layout.frame, field.order)
    along, needed = (
        {dim for item in side.values() for dim in item.dims} for side in (have, wanted)
    )
    if min(len(have), len(wanted)) < 2 or not needed or along == needed:
        return
    if len(along) <= 1 and not along & needed:
        raise ValueError(
            f"{TRUTH} of {field.name!r} is at stations, and the forecast at other points, along "
            f"{listing(sorted(map(str, needed)))}. Interpolate the forecast to the stations, and "
            "score the pair from forecast.bred.match(table, operator=xbred.Interpolate())."
        )
    # Beside a list of points, one axis of a grid may have been found, and the other not.
    if not along & needed or (len(needed) == 1 and needed < along):
        raise ValueError(
            f"{TRUTH} of {field.name!r} is on another grid: its {listing(have)} lack some of the "
            "forecast's points. Interpolate it to them, as with Dataset.interp."
        )


def _in_space(truth: Labels, layout: Layout) -> Labels:
    """The truth with the forecast's names for its coordinates, and cut as far as they tell."""
    data = renamed_like(truth.data, layout.attrs_by_name)
    fields = [field for field in layout.fields if field.name in data.data_vars]
    # Files of stations often hold the positions as data variables.
    data = data.set_coords(
        name
        for name, position in positions_within(data, data.dims).items()
        if name not in layout.names and set(position.dims) - {*layout.state_sizes, *layout.batch}
    )
    for field in fields:
        data = named_like(Labels.of(data), field.name, layout.labels, field.order, TRUTH)
    data = cut_to(Labels.of(data), layout.labels, [*layout.state_sizes, *row_dims(layout)], TRUTH)
    # One selected level of the truth stands for a dimension that has only that level.
    selected = {
        dim: data.variables[dim].set_dims(dim)
        for dim, size in layout.state_sizes.items()
        if size == 1 and dim in data.coords and dim not in data.dims and not data[dim].ndim
    }
    data = data.drop_vars(selected)
    for field in fields:
        variable = data.variables[field.name]
        if lacking := [dim for dim in selected if dim in field.sizes]:
            data = data.assign({field.name: variable.set_dims((*lacking, *variable.dims))})
        _refuse_other_places(data, field, layout)
    return Labels.of(data.assign_coords(selected))


def _turned_like(field: Field, truth: xr.Variable) -> xr.Variable:
    """The truth, with a direction that points the other way than the forecast's turned round."""
    turn = full_turn(field.name, field.attrs, truth.attrs)
    if not turn or not are_opposite(field.attrs, truth.attrs):
        return truth
    attrs = truth.attrs | {"standard_name": field.attrs["standard_name"]}
    return xr.Variable(truth.dims, (truth.data + turn / 2) % turn, attrs)


def _warn_of_other_axes(field: Field, truth: xr.Variable, layout: Layout) -> None:
    """Warn if one wind is along the grid's axes and the other along the Earth's."""
    components = component_of(field), component_of(replace(field, attrs=dict(truth.attrs)))
    if {component.frame for component in components if component} != {"grid", "earth"}:
        return
    positions = positions_within(layout.frame, field.order).values()
    has_mapping = "grid_mapping" in {**field.attrs, **field.encoding}
    if any(item.ndim > 1 for item in positions) or (has_mapping and not positions):
        warn(
            f"{field.name!r} is along the grid's axes in only one of the forecast and the truth, "
            "and is compared as it is. If the grid is turned, score the pair from "
            "forecast.bred.match(truth, operator=xbred.Interpolate()), which turns the forecast."
        )


def line_up_truth(truth: Labels, layout: Layout) -> tuple[xr.Dataset, Gaps | None]:
    """The truth in the forecast's units, at its variables, points and valid times.

    It may cover more, and name its coordinates otherwise. It is NaN at the valid times that it
    lacks. The `Gaps` describe those, if there are any.
    """
    truth = _in_space(truth, layout)
    data = on_grid(truth, layout, TRUTH, difference=False, superset=True).data
    data = data.drop_vars(set(data.data_vars) - set(layout.names))
    data, gaps = match_batch_but_gaps(
        replace(truth, data=data), layout.labels, layout.batch, TRUTH, member=layout.member
    )
    for field in layout.fields:
        variable = data.variables[field.name]
        refuse_extra_dims(variable.dims, set(field.order) - {layout.member}, TRUTH)
        layout.check_sizes(variable, TRUTH)
        _warn_of_other_axes(field, variable, layout)
        if (turned := _turned_like(field, variable)) is not variable:
            data = data.assign({field.name: turned})
    return data, gaps
