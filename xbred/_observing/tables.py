"""Observations as a table: one row each, with positions and times as plain columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .._metadata.roles import Roles
from .._metadata.variables import POSITIONS, linked_names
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
    value_columns,
)
from .dates import times_of
from .rows import Rows, by_sample, ragged_links

# The largest latitude and longitude. The first leaves room for a pole that was rounded.
_LIMITS = {"latitude": 90.001, "longitude": 360.001}
TEXT_LABELS = "the state's name, for labels that are text"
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
                is_text = column.role == "label" and column.evidence == TEXT_LABELS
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
