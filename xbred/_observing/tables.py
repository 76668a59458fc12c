"""Observations as a table: one row each, with positions and times as plain columns."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.heights import LEVEL_COLUMNS
from .._labels.labels import Labels
from .._metadata.values import kind_of, rounding, seconds_since
from .._metadata.variables import POSITIONS, position_evidence
from .._state.layout import Layout
from .._time.instants import Instants

# The names, in lower case, by which a column of times is known; the first match wins.
_TIMES = ("time", "valid_time", "datetime", "timestamp", "date_time", "obs_time", "date")
_OTHER_NAMES = {"long": "lon", "lng": "lon"}
# Columns with such names describe the observations, and are dropped without a warning.
_ABOUT_ROWS = re.compile(r"err|std|sigma|uncert|flag|qc|quality|elev|station|(^|_)id($|_)", re.I)
_SAME_TIME = 3 * 3600  # seconds; half the usual window of a weather analysis


def _is_position(name: str, variable: xr.Variable) -> bool:
    """Whether a column is a horizontal position, on a sphere, a plane or a ring."""
    on_sphere = any(position_evidence(name, variable, key) for key in POSITIONS)
    return on_sphere or name.lower() in ("x", "y", "sector", *_OTHER_NAMES)


def row_dim(obs: xr.Dataset, state: Layout) -> str | None:
    """The dimension of the rows if ``obs`` is a table: one dimension, with positions along it."""
    if len(obs.dims) != 1 or (dim := str(next(iter(obs.dims)))) in state.state_sizes:
        return None
    columns = {str(name): column for name, column in obs.variables.items() if column.dims}
    has_positions = any(
        _is_position(n, column) for n, column in columns.items() if n not in state.names
    )
    return dim if has_positions else None


def as_rows(data: Any, obs: xr.Dataset) -> Any:
    """Stack ``data`` into rows, if ``obs`` is a table that was spread over several dimensions.

    ``DataFrame.to_xarray()`` does that to a table with a MultiIndex.
    """
    columns = [
        column for name, column in obs.data_vars.items() if _is_position(str(name), column.variable)
    ]
    if isinstance(data, dict):
        return {name: as_rows(item, obs) for name, item in data.items()}
    is_spread = (
        len(obs.dims) > 1 and columns and all(column.ndim == len(obs.dims) for column in columns)
    )
    if not is_spread or not isinstance(data, xr.Dataset | xr.DataArray) or not data.dims:
        return data
    return data.broadcast_like(columns[0]).stack(row=list(obs.dims), create_index=False)


def numbers_of(column: xr.Variable) -> xr.Variable:
    """A column as floats, if it holds numbers as objects or in one of pandas' types."""
    if column.dtype.kind in "fMm" and isinstance(column.dtype, np.dtype):
        return column
    with suppress(ValueError, TypeError):
        numbers = pd.to_numeric(pd.Series(column.to_index())).to_numpy(float, na_value=np.nan)
        return xr.Variable(column.dims, numbers, column.attrs)
    return column


def _times(name: str, column: xr.Variable) -> Instants:
    """Read a column of times, which may be text."""
    first = next((item for item in column.to_index()[:100] if isinstance(item, str)), None)
    if first is not None:  # as read_csv leaves dates
        dates = pd.to_datetime(column.to_index(), format="mixed", utc=True).tz_convert(None)
        return Instants(name, (str(column.dims[0]),), dates.to_numpy(), zoned=None)
    return Instants.of(name, column)


def tidy_table(
    obs: xr.Dataset,
    dim: str,
    state: Layout,
    error_names: Collection[str] | None,
    predicted_names: Collection[Any],
) -> tuple[xr.Dataset, Instants | None]:
    """Give a table the state's names and its positions as coordinates, and split off its times.

    ``predicted_names`` are the variables that the state or the user's operator has. With such an
    operator ``error_names`` is None, and all columns stay. Otherwise only the state's variables
    stay, and a dropped column of floats gets a warning unless it is among ``error_names``.
    """
    # Match names regardless of case, but rename neither the rows nor onto a name that is taken.
    known = {str(name).lower(): str(name) for name in (*state.frame.variables, *state.names)}
    names = {str(name): _OTHER_NAMES.get(str(name).lower(), str(name)) for name in obs.variables}
    names = {old: known.get(new.lower(), new) for old, new in names.items()}
    obs = obs.rename_vars({o: n for o, n in names.items() if n not in obs.variables and o != dim})
    by_lower_case = {
        str(name).lower(): str(name) for name, column in obs.variables.items() if column.dims
    }
    time = next((by_lower_case[name] for name in _TIMES if name in by_lower_case), None)
    times = None if time is None else _times(time, obs.variables[time])
    obs = obs.drop_vars(time or [])
    # The rows must not pass for a time dimension from here on.
    if dim.lower() in _TIMES:
        obs = obs.rename_dims({dim: "row"})
    positions = [
        str(name)
        for name, column in obs.variables.items()
        if column.dims
        and name not in state.names
        and name not in (dim, *predicted_names)
        and (
            _is_position(str(name), column)
            or name in state.state_sizes
            or str(name).lower() in LEVEL_COLUMNS
        )
    ]
    obs = obs.assign_coords({name: numbers_of(obs.variables[name]) for name in positions})
    obs = obs.assign({name: numbers_of(obs.variables[name]) for name in state.names if name in obs})
    others = [str(name) for name in obs.data_vars if name not in state.names]
    if error_names is not None and len(others) < len(obs.data_vars):
        floats = [
            name for name in others if obs[name].dtype.kind == "f" and name not in error_names
        ]
        if unknown := [name for name in floats if not _ABOUT_ROWS.search(name)]:
            warn(
                f"The columns {listing(unknown)} of obs are not assimilated, since the state has "
                f"only {listing(state.names)}. Rename them, or drop them."
            )
        obs = obs.drop_vars(others)
    return obs, times


@dataclass(frozen=True)
class Table:
    """A table in the state's terms: ``data`` along ``dim``, and the ``times`` of its rows."""

    data: xr.Dataset
    dim: str
    times: Instants | None


def read_table(obs: xr.Dataset, state: Layout) -> Table | None:
    """Read ``obs`` as a table, with the state's variables alone. None if it is no table."""
    obs = as_rows(obs, obs)
    if (dim := row_dim(obs, state)) is None:
        return None
    data, times = tidy_table(obs, dim, state, [], state.names)
    return Table(data, str(next(iter(data.dims))), times)


def error_columns(error_std: Any) -> list[str]:
    """The columns that an ``error_std`` argument names or is taken from."""
    items = error_std.values() if isinstance(error_std, Mapping) else [error_std]
    names = (item if isinstance(item, str) else getattr(item, "name", None) for item in items)
    return [name for name in names if isinstance(name, str)]


def with_columns(error_std: Any, obs: xr.Dataset) -> Any:
    """``error_std`` with the columns in place of their names."""
    if isinstance(error_std, Mapping) and not isinstance(error_std, xr.Dataset):
        return {name: with_columns(item, obs) for name, item in error_std.items()}
    if not isinstance(error_std, str):
        return error_std
    if error_std not in obs.variables:
        raise ValueError(f"error_std names {error_std!r}, and obs has {listing(obs.variables)}.")
    return obs[error_std]


def at_times_of(table: Labels, times: Instants, state: Layout) -> Labels:
    """A table with each row at the nearest valid time of the ensembles, for one analysis each."""
    if (axis := state.labels.time) is None:
        return table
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
