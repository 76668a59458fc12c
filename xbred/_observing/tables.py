"""Observations as a table: one row each, with positions and times as plain columns."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.heights import LEVEL_COLUMNS
from .._labels.labels import Labels
from .._metadata.decoding import decoded
from .._metadata.roles import Roles
from .._metadata.values import kind_of, rounding, seconds_since
from .._metadata.variables import POSITIONS, linked_names, position_evidence
from .._state.layout import Layout
from .._time.instants import Instants
from .cells import numbers_of
from .columns import (
    OTHER,
    PLACES,
    TIME_ROLES,
    UNUSED_LEVEL,
    UNUSED_TIME,
    Column,
    columns_of,
    is_level,
    is_place,
    spelled_as,
    value_columns,
)
from .dates import times_of
from .rows import Rows, by_sample, ragged_links

_SAME_TIME = 3 * 3600  # seconds; half the usual window of a weather analysis
# The largest latitude and longitude. The first leaves room for a pole that was rounded.
_LIMITS = {"latitude": 90.001, "longitude": 360.001}
_TEXT_LABELS = "the state's name, for labels that are text"
_SIGNS = {"latitude": "NS", "longitude": "EW"}


@dataclass(frozen=True)
class Table:
    """A table with a role for each column. Its cells are read when they are first needed.

    Attributes
    ----------
    source : The Dataset as it was given.
    columns : The variables that have one value for each row.
    is_spread : Whether ``DataFrame.to_xarray()`` has spread the rows over the levels of an index.
    keeps_others : Whether `data` has the columns without a role too.
    """

    source: xr.Dataset
    rows: Rows
    columns: list[Column]
    is_spread: bool
    keeps_others: bool = False

    @property
    def dim(self) -> str:
        """The dimension of the rows."""
        return self.rows.dim

    def playing(self, *roles: str) -> list[Column]:
        """The columns with one of these roles."""
        return [column for column in self.columns if column.role in roles]

    @property
    def has_times(self) -> bool:
        """Whether any column tells the time."""
        return bool(self.playing(*TIME_ROLES))

    @cached_property
    def times(self) -> Instants | None:
        """The time of each row. An error says why the columns cannot be read."""
        return self.times_in(self.playing(*TIME_ROLES)) if self.has_times else None

    def times_in(self, columns: list[Column]) -> Instants:
        """The times that these columns tell together."""
        return times_of(
            {column.role: (column.name, self.rows.column(column.variable)) for column in columns}
        )

    @cached_property
    def _read(self) -> list[tuple[Column, xr.Variable]]:
        """The columns that stay, with their cells as numbers where they need to be."""
        has_values = bool(self.playing("value"))
        read = []
        for column in self.columns:
            if column.role in POSITIONS:
                read.append((column, degrees_of(column)))
            elif column.role in ("value", "level", "label", *PLACES):
                is_text = column.role == "label" and column.evidence == _TEXT_LABELS
                cells = column.variable if is_text else numbers_of(column.name, column.variable)
                read.append((column, cells))
            elif column.name in self.source.coords:
                if column.role == OTHER and not is_place(column):
                    read.append((column, self.source.variables[column.name]))
            # Without any of the state's variables, the others stay for an error to name them.
            elif column.role not in TIME_ROLES and (self.keeps_others or not has_values):
                read.append((column, self.source.variables[column.name]))
        return read

    def _is_coordinate(self, column: Column) -> bool:
        is_plain = column.role in (OTHER, UNUSED_LEVEL, UNUSED_TIME)
        return column.name in self.source.coords if is_plain else column.role != "value"

    def _dataset(self, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        """A Dataset of the columns that stay, with the scalar coordinates of the source."""
        names = {column.name for column in self.columns}
        coords = {
            str(name): coord.variable
            for name, coord in self.source.coords.items()
            if not coord.dims and name not in names
        }
        data_vars: dict[str, xr.Variable] = {}
        for column, _ in self._read:
            group = coords if self._is_coordinate(column) else data_vars
            group[column.known_as] = variables[column.name]
        return xr.Dataset(data_vars, coords, self.source.attrs)

    @cached_property
    def data(self) -> xr.Dataset:
        """The values along `dim` under the state's names, with their positions as coordinates."""
        variables = {column.name: self.rows.column(cells) for column, cells in self._read}
        for column in self.playing("value"):
            # A value of a whole profile, such as the surface pressure, is one observation only.
            stored = self.source.variables[column.name]
            if set(stored.dims) != set(self.rows.sizes):
                cell = xr.Variable(stored.dims, np.arange(stored.size).reshape(stored.shape))
                _, first = np.unique(self.rows.column(cell).values, return_index=True)
                is_first = xr.Variable(self.dim, np.isin(np.arange(self.rows.count), first))
                variables[column.name] = variables[column.name].where(is_first)
                variables[column.name].attrs = column.variable.attrs
        return self._dataset(variables)

    @cached_property
    def as_stored(self) -> xr.Dataset | None:
        """The same in its several dimensions, if all stations share their times. Else None."""
        if len(self.rows.sizes) < 2 or self.rows.links or self.is_spread:
            return None
        times, roles = self.playing(*TIME_ROLES), Roles.of(self.source)
        along = {dim for column in times for dim in column.variable.dims}
        is_series = (
            len(times) == 1
            and times[0].name in roles.names["time"]
            and along == set(roles.dims["time"])
            and times[0].evidence not in ("dates as text", "dates as digits")
            and not any(along & set(column.variable.dims) for column in self.playing(*PLACES))
        )
        if times and not is_series:
            return None
        data = self._dataset({column.name: cells for column, cells in self._read})
        return data.assign_coords({time.name: self.source.variables[time.name] for time in times})

    @property
    def dropped(self) -> list[str]:
        """The variables of floats that are neither values nor tell where or when those are."""
        kept = {column.name for column, _ in self._read}
        kept |= {column.name for column in self.columns if column.role != OTHER}
        kept |= _describing(self.source)
        return [
            str(name)
            for name, variable in self.source.data_vars.items()
            if variable.dtype.kind == "f" and name not in kept
        ]


def degrees_of(column: Column) -> xr.Variable:
    """Latitudes or longitudes as numbers, with NaN and a warning for impossible ones."""
    angles = numbers_of(column.name, column.variable, _SIGNS[column.role])
    attrs, values = dict(angles.attrs), angles.values
    if direction := column.header.direction:
        values = -values if direction in ("south", "west") else values
        attrs["units"] = "degrees_north" if column.role == "latitude" else "degrees_east"
    if (impossible := np.abs(values) > _LIMITS[column.role]).any():
        first = angles.values[impossible][0]
        may_be_swapped = column.role == "latitude" and abs(first) < _LIMITS["longitude"]
        warn(
            f"{impossible.sum()} of {values.size} positions are not used, since the column "
            f"{column.name!r} has values such as {first:g}, which is no {column.role}. "
            + ("Check that latitude and longitude are not swapped. " if may_be_swapped else "")
            + "Mark gaps with NaN."
        )
        values = np.where(impossible, np.nan, values)
    return xr.Variable(angles.dims, values, attrs)


def _describing(obs: xr.Dataset) -> set[str]:
    """The variables that are bounds of others, or the counts or indices of a ragged array."""
    names = {name for item in obs.variables.values() for name in linked_names(item, "bounds")}
    return names | {
        str(name)
        for name, variable in obs.variables.items()
        if str(name).endswith(("_bnds", "_bounds"))
        or {"sample_dimension", "instance_dimension"} & variable.attrs.keys()
    }


def find_table(
    obs: xr.Dataset,
    fields: Mapping[str, Mapping[Any, Any]],
    labels: Collection[str] = (),
    grid_dims: Collection[str] = (),
) -> Table | None:
    """``obs`` as a table, if it has positions that lie along no dimension of a grid.

    ``fields`` and ``labels`` are as for `columns_of`. Without them, the table is read on its own.
    """
    links, describing = ragged_links(obs), _describing(obs)
    is_feature = "featureType" in obs.attrs
    # A scalar coordinate is a label of the whole, as on a grid, except in CF's single profile.
    columns = [
        Column.of(name, by_sample(variable, links))
        for name, variable in obs.variables.items()
        if name not in describing and (variable.dims or is_feature or name in obs.data_vars)
    ]
    values = list(value_columns(columns, fields, labels))
    places = [c for c in columns if is_place(c) and c.name not in {v.name for v in values}]
    shapes = {column.variable.dims for column in places if column.variable.dims}
    place_dims = list(dict.fromkeys(str(dim) for shape in sorted(shapes, key=str) for dim in shape))
    if not places or not obs.dims or (shapes and set(place_dims) <= set(grid_dims)):
        return None
    is_spread = len(obs.dims) > 1 and all(
        column.name in obs.data_vars and column.variable.ndim == len(obs.dims) for column in places
    )
    is_grid = len(obs.dims) > 1 and any(column.name in obs.dims for column in places)
    is_list = len(place_dims) == 1 and not is_grid
    if not (is_list or is_spread or (is_feature and not is_grid)):
        return None
    # Without values to go by, the levels and the times show which dimensions make the rows.
    spanning = values or [
        column
        for column in columns
        if is_level(column.name, column.variable)
        or column.name in Roles.of(obs).names["time"]
        or (is_feature and column.name in obs.data_vars and column.variable.dtype.kind == "f")
    ]
    spanning = sorted(spanning, key=lambda column: -column.variable.ndim)
    dims = [*(str(dim) for column in spanning for dim in column.variable.dims), *place_dims]
    if not (sizes := {dim: obs.sizes[dim] for dim in dims}):
        return None
    on_rows = [column for column in columns if set(column.variable.dims) <= set(sizes)]
    columns = columns_of(on_rows, fields, labels)
    # The rows must not pass for a time or a level from here on.
    dim, *more = sizes
    has_role = any(column.name == dim and column.role != OTHER for column in columns)
    if more or has_role or dim in grid_dims or dim.lower() == "time":
        dim = "row"
    return Table(obs, Rows(sizes, dim, links), columns, is_spread)


def _state_name(column: Column, state: Layout) -> str:
    """The name under which the verbs are to read a column: if possible, the state's for it."""
    names = [str(name) for name in (*state.state_sizes, *state.frame.variables)]
    names = list(dict.fromkeys(names))
    if column.role in POSITIONS:
        axes = [
            dim
            for dim in state.state_sizes
            if dim in state.frame.variables
            and position_evidence(dim, state.frame.variables[dim], column.role)
            and position_evidence(dim, column.variable, column.role)
        ]
        is_known = position_evidence(column.name, column.variable, column.role)
        return axes[0] if len(axes) == 1 else column.name if is_known else column.role
    if column.role in PLACES:
        return spelled_as(column.role, names) or column.role
    if column.role == "level":
        key = "level" if column.header.key in ("lvl", "obs_level") else column.header.key
        is_free = key in LEVEL_COLUMNS and key not in state.names
        return spelled_as(column.name, names) or (key if is_free else column.name)
    return column.known_as


def _with_state_names(columns: list[Column], state: Layout) -> Iterator[Column]:
    """The columns under the state's names, as far as no other column has those."""
    taken = {column.known_as for column in columns}
    for column in columns:
        if (name := _state_name(column, state)) not in taken:
            taken.add(name)
            column = replace(column, known_as=name)
        labels = state.frame.variables.get(column.known_as)
        if column.role == "label" and labels is not None and labels.dtype.kind not in "fiubMm":
            column = replace(column, evidence=_TEXT_LABELS)
        yield column


def read_table(
    obs: xr.Dataset,
    state: Layout,
    *,
    predicted: Collection[str] | None = None,
) -> Table | None:
    """Read ``obs`` as a table of the state's variables. The result is None if it is no table.

    With an operator of the user's, ``predicted`` are the variables that it gives, and all columns
    stay.
    """
    fields: dict[str, Mapping[Any, Any]] = {field.name: field.attrs for field in state.fields}
    if predicted is not None:
        fields = {name: {} for name in (*fields, *predicted)}
    levels = [str(name) for name, item in state.frame.variables.items() if is_level(name, item)]
    labels = list(dict.fromkeys((*state.state_sizes, *levels)))
    obs = _with_decoded_coordinates(obs)
    if (table := find_table(obs, fields, labels, state.state_sizes)) is None:
        _refuse_unsplit(obs)
        return None
    # Observations for each of several experiments or forecasts keep those dimensions.
    roles = Roles.of(obs)
    batch = (roles.batch() | set(state.batch)) - set(roles.dims["time"]) - {"time"}
    if len(table.rows.sizes) > 1 and not table.is_spread and batch & set(table.rows.sizes):
        return None
    columns = list(_with_state_names(table.columns, state))
    table = replace(table, columns=columns, keeps_others=predicted is not None)
    _warn_of_unused_times(table)
    if predicted is None:
        _warn_of_unused_levels(table, state, bool(levels))
    return table


def _refuse_unsplit(obs: xr.Dataset) -> None:
    """Refuse a table whose lines were read as one column, for want of the right separator."""
    for name in map(str, obs.data_vars):
        if len(obs) == 1 and (separator := re.search(r"([;\t|]).*\1", name)):
            raise ValueError(
                f"The table has the one column {name!r}. Pass sep={separator[1]!r} to read_csv."
            )


def _with_decoded_coordinates(obs: xr.Dataset) -> xr.Dataset:
    """``obs`` with NaN for the fill values of its coordinates too, which pad CF's layouts."""
    names = [name for name in obs.coords if name not in obs.xindexes]
    return decoded(obs.reset_coords(names), unpack=True).set_coords(names)


def _repeats_the_time(table: Table, column: Column) -> bool:
    """Whether a column has the rows' times, or their dates, once more."""
    try:
        times = table.times
        assert times is not None
        other = table.times_in([replace(column, role="time")])
        apart = seconds_since(np.datetime64(0, "s"), times.decoded) - seconds_since(
            np.datetime64(0, "s"), other.decoded
        )
    except (ValueError, TypeError):
        # Times of day beside whole times repeat them. An error in those is raised where it counts.
        return True
    is_date = other.decoded == other.decoded.astype("M8[D]")
    return not ((np.abs(apart) > 60) & ~(is_date & (apart > 0) & (apart < 86400))).any()


def _warn_of_unused_times(table: Table) -> None:
    """Warn of columns that look like the time, and are not read as that."""
    unused, chosen = table.playing(UNUSED_TIME), table.playing(*TIME_ROLES)
    if unused and not chosen:
        warn(
            f"The columns {listing(column.name for column in unused)} look like a time, and cannot "
            "be read as one, so every row counts as valid at the state's time. Give the table a "
            "column 'time' of dates, or drop them."
        )
    # An attribute settles which column is the time.
    elif not any(re.match("standard_name|axis", column.evidence) for column in chosen) and (
        rivals := [column.name for column in unused if not _repeats_the_time(table, column)]
    ):
        warn(
            f"The rows' times are those of {listing(column.name for column in chosen)}, and "
            f"{listing(rivals)} has others. Drop the column that is not the time of observation."
        )


def _is_height_of_stations(column: Column, table: Table) -> bool:
    """Whether a column may only say how high the stations or their instruments are."""
    name = f"{column.header.key} {column.variable.attrs.get('standard_name', '')}"
    is_fixed = table.source.attrs.get("featureType") in ("timeSeries", "point")
    if "alt" in name or ("height" in name and is_fixed):
        return True
    levels = np.unique(numbers_of(column.name, column.variable).fillna(0).values)
    return not levels.any() or (levels.size == 1 and "height" in name)


def _warn_of_unused_levels(table: Table, state: Layout, state_has_levels: bool) -> None:
    """Warn of columns that look like a level, and cannot be compared with one of the state."""
    # A field with more dimensions than two has levels, even if nothing says so.
    if state_has_levels or any(len(field.sizes) > 2 for field in state.fields):
        unused = [] if table.playing("label") else table.playing(UNUSED_LEVEL)
        remedy = "Call the level 'pressure', 'depth', 'height' or 'altitude'"
    else:
        unused = [c for c in table.playing("level") if not _is_height_of_stations(c, table)]
        unused += table.playing(UNUSED_LEVEL)
        remedy = (
            "The state has no vertical coordinate. Give it one, or select the rows at its level"
        )
    if unused:
        warn(
            f"The columns {listing(column.name for column in unused)} look like a level, and are "
            f"not used. {remedy}, or drop them."
        )


def warn_if_times_differ(table: Table) -> None:
    """Warn if rows of different times are all taken for a state that has no time."""
    try:
        assert table.times is not None
        times = table.times.decoded
        times = times[times == times]  # This leaves out NaN and NaT.
        if not times.size:
            return
        is_dates = kind_of(times) != "numbers"
        span = np.ptp(seconds_since(times[0], times) if is_dates else times)
        if span <= (2 * _SAME_TIME if is_dates else 0):
            return
    except ValueError:
        pass  # The times are not needed, so they stop nothing.
    warn(
        f"The times in {listing(column.name for column in table.playing(*TIME_ROLES))} are not "
        "used, since the ensemble has no time. Give it a coordinate 'time', or drop that column."
    )


def at_times_of(table: Labels, times: Instants, state: Layout) -> Labels:
    """A table with each row at the nearest valid time of the ensembles, for one analysis each."""
    if (axis := state.labels.time) is None:
        return table
    is_bare = kind_of(times.labels) == "numbers" and "units" not in times.attrs
    if is_bare and kind_of(axis.labels).startswith("dates"):
        raise ValueError(
            f"obs has numbers in {times.name!r}, but dates are needed. Say what they count in the "
            "header or the units, as in 'time (seconds since 1970-01-01)'."
        )
    row_times, valid_times = times.comparable(axis, "obs")
    valid_times, is_dates = np.atleast_1d(valid_times), kind_of(row_times) != "numbers"
    if is_dates:
        row_times = seconds_since(valid_times[0], row_times)
        valid_times = seconds_since(valid_times[0], valid_times)
    # The distances are (valid time, row). A row without a time is near to none.
    apart = np.nan_to_num(np.abs(row_times - valid_times[:, None]), nan=np.inf)
    near = apart.min(axis=0) <= (_SAME_TIME if is_dates else rounding(row_times, valid_times))
    data = table.data
    observed = np.any([data[name].notnull() for name in data.data_vars], axis=0)
    if far := np.count_nonzero(observed & ~near):
        warn(
            f"{far} of {observed.sum()} rows are skipped, since their {times.name!r} is not "
            f"{'within 3 hours of' if is_dates else 'that of'} the ensemble. Use assimilate with "
            "window=, or drop that column to take them as they are."
        )
    belongs = (apart.argmin(axis=0) == np.arange(valid_times.size)[:, None]) & near
    mask = (
        xr.Variable((axis.dim, *data.dims), belongs)
        if axis.dim
        else xr.Variable(data.dims, belongs[0])
    )
    return Labels.of(data.assign({n: data.variables[n].where(mask) for n in data.data_vars}))
