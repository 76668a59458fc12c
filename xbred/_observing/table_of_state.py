"""Read a table in the terms of one state, and warn of the columns that cannot be used."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._grid.heights import LEVEL_COLUMNS
from .._metadata.decoding import decoded
from .._metadata.roles import Roles
from .._metadata.values import seconds_since
from .._metadata.variables import POSITIONS, position_evidence
from .._state.layout import Layout
from .cells import numbers_of
from .columns import (
    PLACES,
    TIME_ROLES,
    UNUSED_LEVEL,
    UNUSED_TIME,
    Column,
    is_level,
    spelled_as,
)
from .tables import TEXT_LABELS, Table, find_table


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
            column = replace(column, evidence=TEXT_LABELS)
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
