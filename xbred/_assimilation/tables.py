"""Observations as a table: one row each, with positions and times as plain columns."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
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

_TIMES = ("time", "valid_time", "datetime", "timestamp", "date_time", "obs_time", "date")
_OTHER_NAMES = {"long": "lon", "lng": "lon"}
_ABOUT_ROWS = re.compile(r"err|std|sigma|uncert|flag|qc|quality|elev|station|(^|_)id($|_)", re.I)
_SAME_TIME = 3 * 3600  # seconds; half the usual window of a weather analysis


def _is_position(name: str, variable: xr.Variable) -> bool:
    on_sphere = any(position_evidence(name, variable, key) for key in POSITIONS)
    return on_sphere or name.lower() in ("x", "y", "sector", *_OTHER_NAMES)


def row_dim(obs: xr.Dataset, state: Layout) -> str | None:
    """The dimension of the rows, if ``obs`` has just one, and places along it."""
    if len(obs.dims) != 1 or (dim := str(next(iter(obs.dims)))) in state.state_sizes:
        return None
    columns = {str(name): own for name, own in obs.variables.items() if own.dims}
    placed = any(_is_position(n, own) for n, own in columns.items() if n not in state.names)
    return dim if placed else None


def as_rows(data: Any, obs: xr.Dataset) -> Any:
    """``data`` along one dimension, if ``obs`` is a table that a MultiIndex has spread out."""
    columns = [own for name, own in obs.data_vars.items() if _is_position(str(name), own.variable)]
    if isinstance(data, dict):
        return {name: as_rows(item, obs) for name, item in data.items()}
    is_spread = len(obs.dims) > 1 and columns and all(own.ndim == len(obs.dims) for own in columns)
    if not is_spread or not isinstance(data, xr.Dataset | xr.DataArray) or not data.dims:
        return data
    return data.broadcast_like(columns[0]).stack(row=list(obs.dims), create_index=False)


def numbers_of(column: xr.Variable) -> xr.Variable:
    """A column as floats if it holds numbers, as one with None or of pandas' own types may."""
    if column.dtype.kind in "fMm" and isinstance(column.dtype, np.dtype):
        return column
    with suppress(ValueError, TypeError):
        numbers = pd.to_numeric(pd.Series(column.to_index())).to_numpy(float, na_value=np.nan)
        return xr.Variable(column.dims, numbers, column.attrs)
    return column


def _times(name: str, column: xr.Variable) -> Instants:
    first = next((item for item in column.to_index()[:100] if isinstance(item, str)), None)
    if first is not None:  # as read_csv leaves dates
        dates = pd.to_datetime(column.to_index(), format="mixed", utc=True).tz_convert(None)
        return Instants(name, (str(column.dims[0]),), dates.to_numpy(), zoned=None)
    return Instants.of(name, column)


def tidy_table(
    obs: xr.Dataset, dim: str, state: Layout, used: Collection[str] | None, made: Collection[Any]
) -> tuple[xr.Dataset, Instants | None]:
    """A table with the state's names, its places as coordinates, and its times apart.

    With ``used``, the observed variables are those of the state, and other columns that are
    not among ``used`` get a warning. Else the user's operator has ``made`` them.
    """
    known = {str(name).lower(): str(name) for name in (*state.frame.variables, *state.names)}
    names = {str(name): _OTHER_NAMES.get(str(name).lower(), str(name)) for name in obs.variables}
    names = {old: known.get(new.lower(), new) for old, new in names.items()}
    obs = obs.rename_vars({o: n for o, n in names.items() if n not in obs.variables and o != dim})
    by_case = {str(name).lower(): str(name) for name, own in obs.variables.items() if own.dims}
    time = next((by_case[name] for name in _TIMES if name in by_case), None)
    times = None if time is None else _times(time, obs.variables[time])
    obs = obs.drop_vars(time or [])
    if dim.lower() in _TIMES:
        obs = obs.rename_dims({dim: "row"})
    places = [
        str(name)
        for name, own in obs.variables.items()
        if own.dims
        and name not in state.names
        and name not in (dim, *made)
        and (
            _is_position(str(name), own)
            or name in state.state_sizes
            or str(name).lower() in LEVEL_COLUMNS
        )
    ]
    obs = obs.assign_coords({name: numbers_of(obs.variables[name]) for name in places})
    obs = obs.assign({name: numbers_of(obs.variables[name]) for name in state.names if name in obs})
    others = [str(name) for name in obs.data_vars if name not in state.names]
    if used is not None and len(others) < len(obs.data_vars):
        floats = [name for name in others if obs[name].dtype.kind == "f" and name not in used]
        if unknown := [name for name in floats if not _ABOUT_ROWS.search(name)]:
            warn(
                f"The columns {listing(unknown)} of obs are not assimilated, since the state has "
                f"only {listing(state.names)}. Rename them, or drop them."
            )
        obs = obs.drop_vars(others)
    return obs, times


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
    ours, theirs = times.comparable(axis, "obs")
    theirs, is_dates = np.atleast_1d(theirs), kind_of(ours) != "numbers"
    if is_dates:
        ours, theirs = seconds_since(theirs[0], ours), seconds_since(theirs[0], theirs)
    apart = np.nan_to_num(np.abs(ours - theirs[:, None]), nan=np.inf)
    near = apart.min(axis=0) <= (_SAME_TIME if is_dates else rounding(ours, theirs))
    data = table.data
    observed = np.any([data[name].notnull() for name in data.data_vars], axis=0)
    if far := np.count_nonzero(observed & ~near):
        warn(
            f"{far} of {observed.sum()} rows are skipped, since their {times.name!r} is not "
            f"{'within 3 hours of' if is_dates else 'that of'} the ensemble. Use assimilate with "
            "window=, or drop that column to take them as they are."
        )
    own = (apart.argmin(axis=0) == np.arange(theirs.size)[:, None]) & near
    mask = xr.Variable((axis.dim, *data.dims), own) if axis.dim else xr.Variable(data.dims, own[0])
    return Labels.of(data.assign({n: data.variables[n].where(mask) for n in data.data_vars}))
