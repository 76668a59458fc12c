"""The errors that go with a table, and the form in which the filter takes its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._labels.labels import Labels
from .._observing.cells import numbers_of
from .._observing.columns import ABOUT_ROWS, Column, spelled_as
from .._observing.tables import Table
from .._state.layout import Layout
from .screening import PADDING


def error_columns(errors: Any) -> list[str]:
    """The columns that errors were taken from, once `with_columns` has looked them up."""
    items = errors.values() if isinstance(errors, Mapping) else [errors]
    return [item.name for item in items if isinstance(getattr(item, "name", None), str)]


def with_columns(error_std: Any, obs: xr.Dataset) -> Any:
    """``error_std`` with the columns in place of their names."""
    if isinstance(error_std, Mapping) and not isinstance(error_std, xr.Dataset):
        return {name: with_columns(item, obs) for name, item in error_std.items()}
    if not isinstance(error_std, str):
        return error_std
    if (name := spelled_as(error_std, [str(name) for name in obs.variables])) is None:
        raise ValueError(f"error_std names {error_std!r}, and obs has {listing(obs.variables)}.")
    return obs[name].assign_attrs(Column.of(name, obs.variables[name]).variable.attrs)


def errors_of_rows(errors: Any, table: Table, is_flat: bool) -> Any:
    """Errors as floats under the state's names and, if the table ``is_flat``, along its rows."""
    if isinstance(errors, Mapping):
        names = {column.name: column.known_as for column in table.playing("value")}
        return {
            names.get(spelled_as(str(name), names) or "", name): errors_of_rows(
                item, table, is_flat
            )
            for name, item in errors.items()
        }
    rows = table.rows
    if not isinstance(errors, xr.DataArray) or not {*rows.sizes, *rows.links} & set(errors.dims):
        return errors
    errors = errors.reset_coords(drop=True)
    errors = errors.copy(data=numbers_of(str(errors.name), errors.variable).data)
    if not is_flat or (rows.count and list(rows.sizes) == [rows.dim] and not rows.links):
        return errors
    if not rows.count:
        return 1.0  # No observation has this error.
    indexes = table.source.indexes
    for dim in errors.indexes.keys() & indexes.keys():
        if not errors.indexes[dim].equals(indexes[dim]):
            errors = errors.sel({dim: indexes[dim]})
    return xr.DataArray(rows.column(errors.variable))


def warn_of_dropped(table: Table, state: Layout, errors: list[str]) -> None:
    """Warn of columns of floats that are not assimilated, unless they describe the rows."""
    if unknown := [n for n in table.dropped if n not in errors and not ABOUT_ROWS.search(n)]:
        warn(
            f"The columns {listing(unknown)} of obs are not assimilated, since the state has "
            f"only {listing(state.names)}. Rename them, or drop them."
        )


def keeps_its_dimensions(table: Table, state: Layout) -> bool:
    """Whether stations that share their times are taken as a series, at exactly those times.

    One analysis takes all the rows near its time instead, if the file declares one of CF's layouts
    or lacks that very time.
    """
    if not table.rows.count or table.as_stored is None:
        return False
    if not table.has_times or (wanted := state.labels.time) is None:
        return True
    if "featureType" in table.source.attrs:
        return False
    times = Labels.of(table.as_stored).time
    return times is None or bool((times.find(wanted, "obs") >= 0).all())


def with_a_row(table: Table, state: Layout) -> xr.Dataset:
    """The rows of a table. An empty one gets a row of gaps, since no flat vector can be empty."""
    data = table.data
    if table.rows.count:
        return data

    def gap(name: Any) -> xr.Variable:
        is_label = name in state.state_sizes and name in state.frame.variables
        cell = state.frame.variables[name].values[:1] if is_label else [np.nan]
        return xr.Variable(table.dim, cell, data.variables[name].attrs)

    coords = {name: gap(name) for name in data.coords if data[name].dims and name != table.dim}
    coords[PADDING] = xr.Variable(table.dim, [True])
    return xr.Dataset({name: gap(name) for name in data.data_vars}, coords)
