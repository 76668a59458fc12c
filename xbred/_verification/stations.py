"""Take a forecast to the places and times at which its truth was observed."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.description import Description
from .._grid.heights import LEVEL_COLUMNS
from .._kernels.arrays import Array
from .._labels.labels import Labels
from .._metadata.values import indices_of, kind_of, seconds_since, show_labels
from .._metadata.variables import as_floats
from .._observing.columns import ABOUT_ROWS, Column, is_place, spelled_as
from .._observing.dates import date_evidence
from .._observing.interpolation import stencil_of
from .._observing.sampling import OBSERVED, Predictor
from .._observing.table_of_state import read_table
from .._observing.tables import Table
from .._state.layout import STATE, Layout
from .._time.instants import Instants
from .._time.valid_times import common_to_members
from .comparison import read_truth
from .directions import full_turn
from .pairs import TRUTH
from .truth import positions_within

OBSERVATION_TIME = "observation_time"  # Called "time", it would make the rows pass for a series.
_NEARLY = 1800  # A row that misses a valid time by fewer seconds was probably meant for it.
_KEPT_ATTRS = ("long_name", "standard_name", "units", "units_metadata")
_ALONG_THE_GRID = re.compile(r"(^|_)[xy]_")  # The standard names of components that get turned.


@dataclass(frozen=True)
class _Sampler:
    """Interpolates a forecast to the values of the layout ``observed``."""

    forecast: Description
    observed: Layout

    def _part(self, index: Mapping[str, int]) -> Description:
        data = self.forecast.data.isel(index)
        layout = self.forecast.layout
        return Description.of(Labels.of(data), dim=list(layout.state_sizes), member=layout.member)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.forecast, stencil_of(self.forecast.grid, self.observed))

    def values(self, index: Mapping[str, int], wanted: Array | slice) -> xr.Variable:
        """The values ``wanted``, along `OBSERVED`, of the forecast at this ``index``."""
        if not (moving := self.forecast.layout.moving_dims):
            return self._predictor.at(index, wanted)
        if index:
            return _Sampler(self._part(index), self.observed).values({}, wanted)
        # A nest or the heights of the levels move, so each case needs a stencil of its own.
        dim, size = next(iter(moving.items()))
        return xr.Variable.concat([self.values({dim: n}, wanted) for n in range(size)], dim)


def _labelled(forecast: Layout, observed: Layout, values: xr.Variable) -> xr.Dataset:
    """Values along `OBSERVED` as a forecast, with the places of the observations."""
    matrix = xr.Variable([STATE if dim == OBSERVED else dim for dim in values.dims], values.data)
    fields, variables = {field.name: field for field in forecast.fields}, {}
    for name, variable in observed.split(matrix).items():
        attrs = {key: value for key, value in fields[name].attrs.items() if key in _KEPT_ATTRS}
        if _ALONG_THE_GRID.search(str(attrs.get("standard_name"))):
            del attrs["standard_name"]
        variables[name] = xr.Variable(
            variable.dims, variable.data.astype(fields[name].dtype), attrs
        )
    frame = forecast.without_state(*(set(map(str, forecast.frame.dims)) - set(values.dims)))
    places = observed.fixed.drop_vars(observed.labels.time_names, errors="ignore").coords
    return xr.Dataset(variables, {**frame.coords.variables, **places.variables}, frame.attrs)


def _observed_layout(truth: xr.Dataset, forecast: Layout, dims: list[str] | None) -> Layout:
    """The layout of those of the truth's variables that the forecast has."""
    if not (names := [name for name in forecast.names if name in truth.data_vars]):
        raise ValueError(
            f"{TRUTH} has none of the variables {listing(forecast.names)}; it has "
            f"{listing(truth.data_vars)}. Rename them."
        )
    for field in (field for field in forecast.fields if field.name in names):
        if full_turn(field.name, field.attrs, truth.variables[field.name].attrs):
            raise ValueError(
                f"{field.name!r} is a direction, which cannot be interpolated as a number. Match "
                "its eastward and northward components, and work the direction out from those."
            )
    # A file of one station may hold its position and its level as data variables.
    levels = {name for name in truth if str(name).lower() in LEVEL_COLUMNS and not truth[name].ndim}
    truth = truth.set_coords({*positions_within(truth, truth.dims), *levels} - set(names))
    return Layout.of(Labels.of(as_floats(truth[names], names)), names, dim=dims)


def _valid_times(layout: Layout) -> Instants | None:
    """The forecast's valid times, which its members must share."""
    if doubt := layout.labels.valid_times.doubt():
        raise ValueError(doubt)
    if (fact := layout.labels.valid_times.times) is None:
        return None
    if layout.member not in fact.value.dims:
        return fact.value
    if common := common_to_members(fact.value, str(layout.member)):
        return common
    raise ValueError(f"The members are valid at different times, by {fact.evidence}.")


def _warn_of_near_misses(rows: Array, valid: Array, missed: Array, name: str) -> None:
    """Warn of rows that are left out by a few minutes, as reports at ten to the hour would be."""
    if not kind_of(rows).startswith("dates") or not missed.any():
        return
    origin = valid.flat[0]
    seconds, hours = seconds_since(origin, rows[missed]), np.unique(seconds_since(origin, valid))
    after = np.searchsorted(hours, seconds)
    neighbours = hours[np.clip([after - 1, after], 0, hours.size - 1)]
    if count := int((abs(neighbours - seconds) < _NEARLY).any(axis=0).sum()):
        warn(
            f"{count} rows are left out, whose {name!r} misses a valid time by less than half an "
            "hour. To score them, round their times, as with .dt.round('1h')."
        )


def _at_their_times(forecast: Description, table: Table) -> tuple[xr.Dataset, xr.Dataset]:
    """The forecast at each row's time, and the rows that have such a time.

    The rows take the place of the forecast's times or starts. Its leads stay, and each is taken
    from the start that makes it valid at the row's time.
    """
    layout, times, valid = forecast.layout, table.times, _valid_times(forecast.layout)
    assert times is not None
    if valid is None:
        raise ValueError(
            f"{TRUTH} has times in {times.name!r}, and the forecast has no valid time. Give it "
            "one, as .bred.standardize() does for a model's file, or select one time of each."
        )
    row_times, valid_times = times.comparable(valid, TRUTH)
    leads = [dim for dim in valid.dims if dim in layout.labels.roles.dims["lead"]]
    starts = [dim for dim in valid.dims if dim not in leads]
    # The times are laid out as (start, lead), and each is numbered by its place among all of them.
    by_start = xr.Variable(valid.dims, valid_times).transpose(*starts, *leads)
    sizes = by_start.sizes
    grid = by_start.values.reshape(math.prod(sizes[dim] for dim in starts), -1)
    distinct, numbers = np.unique(grid, return_inverse=True)
    row_numbers = indices_of(distinct, row_times)
    if not (kept := row_numbers >= 0).any():
        raise ValueError(
            f"No row of the truth has a valid time of the forecast: {times.name!r} has "
            f"{show_labels(np.unique(row_times))}, and the forecast {show_labels(distinct)}. Round "
            "the rows' times if they are meant for these, as with .dt.round('1h')."
        )
    _warn_of_near_misses(row_times, distinct, ~kept, times.name)
    numbers = numbers.reshape(grid.shape)
    if any(np.unique(column).size < column.size for column in numbers.T if len(starts) == 1):
        raise ValueError(f"The forecast has repeated times along {listing(starts)}. Drop them.")
    if len(starts) > 1 or len(leads) > 1:
        raise ValueError(
            f"The forecast's times vary along {listing(valid.dims)}. Join them into one dimension "
            "of starts and one of leads."
        )
    rows = table.data.isel({table.dim: kept})
    observed = _observed_layout(rows, layout, [table.dim])
    wanted = np.tile(row_numbers[kept], len(observed.fields))
    values = _gathered(_Sampler(forecast, observed), numbers, wanted, starts, leads)
    at_rows = _labelled(layout, observed, values)
    # What is left of the forecast's clocks holds for none of the rows, but for the leads.
    stale = layout.labels.time_names - set(layout.labels.roles.names["lead"])
    when = xr.Variable(table.dim, times.labels[kept], {"long_name": "time of the observation"})
    return (
        at_rows.drop_vars(stale, errors="ignore").assign_coords({OBSERVATION_TIME: when}),
        rows[observed.names],
    )


def _gathered(
    sampler: _Sampler, numbers: Array, wanted: Array, starts: list[str], leads: list[str]
) -> xr.Variable:
    """Each observed value from the forecasts that are valid at its time, and NaN from the others.

    ``numbers`` stands for the valid times as (start, lead), and ``wanted`` for the time of each
    value. A start is interpolated only to the values of its own times, since a table of ships has
    as many places as rows.
    """
    parts, count = [], 0
    # For each lead and value, this is its position among the parts laid end to end. Where there is
    # none it stays -1, which picks the NaN that is put last.
    positions = np.full((numbers.shape[1], wanted.size), -1)
    for start, own_times in enumerate(numbers):
        if not (columns := np.flatnonzero(np.isin(wanted, own_times))).size:
            continue
        values = sampler.values(dict.fromkeys(starts, start), columns)
        lead, column = np.nonzero(own_times[:, None] == wanted[columns])
        index = {OBSERVED: column, **dict.fromkeys(leads, lead)}
        parts.append(values.isel({dim: xr.Variable("_pair", at) for dim, at in index.items()}))
        positions[lead, columns[column]] = count + np.arange(column.size)
        count += column.size
    joined = xr.Variable.concat([*parts, np.nan * parts[0].isel(_pair=[0])], "_pair")
    joined = joined.chunk(_pair=-1) if joined.chunks else joined
    picks = xr.Variable([*leads, OBSERVED], positions if leads else positions[0])
    return joined.isel(_pair=picks % (count + 1))


def _warn_of_unmatched(forecast: Description, truth: xr.Dataset, table: Table | None) -> None:
    """Warn of observed variables that are left out, though the forecast may have them."""
    matched = {column.known_as for column in table.playing("value")} if table else set(truth)
    others = table.dropped if table else [str(n) for n in truth if n not in forecast.layout.names]
    memberless = [
        name
        for name, reason in forecast.variables.auxiliary.items()
        if reason.startswith("it lacks")  # the member dimension
    ]
    if alone := [name for name in others if spelled_as(name, memberless)]:
        warn(f"{listing(alone)} has no members, and is not matched. Match it alone, or drop it.")
    unobserved = [name for name in forecast.layout.names if name not in matched]
    unknown = [name for name in others if name not in alone and not ABOUT_ROWS.search(name)]
    if table and matched and unobserved and unknown:
        warn(
            f"The columns {listing(unknown)} are not matched, nor is the forecast's "
            f"{listing(unobserved)}. Give them the same names, or drop them."
        )


def _with_rows_of_its_own(truth: xr.Dataset, forecast: Layout) -> xr.Dataset:
    """A table whose index is named like a dimension of the forecast would pass for its grid."""
    columns = {str(name): truth.variables[name] for name in truth if name not in forecast.names}
    is_table = len(truth.dims) == 1 and any(
        item.dims and (is_place(Column.of(name, item)) or date_evidence(item, named_so=False))
        for name, item in columns.items()
    )
    clashing = set(truth.dims) & set(forecast.state_sizes) if is_table else set()
    return truth.drop_indexes(clashing, errors="ignore").rename_dims(dict.fromkeys(clashing, "row"))


def at_observations(forecast: Description, truth: object) -> tuple[xr.Dataset, xr.Dataset]:
    """The forecast where the truth was observed, and the truth. Their units may still differ."""
    layout = forecast.layout
    is_named = isinstance(truth, xr.DataArray) and truth.name in layout.names
    labels = read_truth(truth.to_dataset() if is_named else truth, layout.names)  # type: ignore[attr-defined]
    data, dims = _with_rows_of_its_own(labels.data, layout), None
    table = read_table(data, layout)
    if table and not table.rows.count:
        raise ValueError(f"{TRUTH} has no rows, so there is nothing to match.")
    _warn_of_unmatched(forecast, data, table)
    # A series at stations keeps its dimensions, as another grid does. The rest become rows.
    if table and table.as_stored is not None:
        data = table.as_stored
    elif table:
        # A single state without a time may stand for rows of any one time.
        steps = [layout.batch.get(dim, 1) for dim in layout.labels.roles.dims["time"]]
        is_timeless = layout.labels.valid_times.times is None and math.prod(steps) == 1
        if table.times is not None and (not is_timeless or np.unique(table.times.labels).size > 1):
            return _at_their_times(forecast, table)
        data, dims = table.data, [table.dim]
    observed = _observed_layout(data, layout, dims)
    places = replace(observed, batch={}, labels=Labels.of(observed.fixed))
    values = _Sampler(forecast, places).values({}, slice(None))
    return _labelled(layout, places, values), data[observed.names]
