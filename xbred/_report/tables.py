"""The findings on a table of observations: each column's role, with its evidence."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .._common.evidence import Fact, values_of
from .._metadata.roles import Roles
from .._metadata.values import show_labels
from .._metadata.variables import POSITIONS
from .._observing.cells import distinct_texts, is_numeric, numbers_of
from .._observing.columns import ABOUT_ROWS, OTHER, PLACES, TIME_ROLES, Column
from .._observing.tables import Table, degrees_of, find_table
from .lines import Finding, Section, ask, names_text, sizes_text


def table_in(data: xr.Dataset) -> Table | None:
    """The table that ``data`` is. A mesh has positions along one dimension too, and is none."""
    is_feature = "featureType" in data.attrs
    if Roles.of(data).dims["member"] or "standardize_convention" in data.attrs:
        return None
    # Text is read to find dates in it, and this refuses if that would load too much.
    for name, variable in data.variables.items():
        if variable.dtype.kind not in "fM" and variable.dims:
            values_of(variable, str(name))
    if (table := find_table(data, {})) is None:
        return None
    # Alone, x and y are as likely a model's variables, and a position that labels a dimension is
    # the axis of a grid.
    positions = table.playing(*(PLACES if is_feature or "index" in data.dims else POSITIONS))
    if not positions or any(column.name in data.dims for column in positions):
        return None
    places = {dim for column in table.playing(*PLACES) for dim in column.variable.dims}
    has_row_times = any(
        places & set(column.variable.dims) and (len(places) == 1 or column.name in data.indexes)
        for column in table.playing(*TIME_ROLES)
    )
    # pandas makes a data variable of each column, and labels every dimension.
    from_pandas = set(data.coords) == set(data.dims) and (len(data.dims) == 1 or table.is_spread)
    is_plain = len(data.dims) == 1 and not data.coords
    is_moving_grid = len(places) > 1 and not from_pandas
    is_table = is_feature or from_pandas or is_plain or (has_row_times and not is_moving_grid)
    return table if is_table else None


def _span(values: np.ndarray) -> str:
    """The least and the greatest of these values, and how many are missing."""
    known = values[~pd.isnull(values)]
    if not known.size:
        return "no values"
    ends = dict.fromkeys(show_labels(end) for end in (known.min(), known.max()))
    missing = values.size - known.size
    return " to ".join(ends) + (f", {missing} missing" if missing else "")


def _numbers(column: Column) -> Fact[str]:
    """The range of a column, which shows a code for gaps at a glance."""
    values_of(column.variable, column.name)
    is_angle = column.role in POSITIONS
    numbers = degrees_of(column) if is_angle else numbers_of(column.name, column.variable)
    units = f" {numbers.attrs['units']}" if "units" in numbers.attrs else ""
    span, comma, missing = _span(numbers.values).partition(", ")
    return Fact(f"{column.name.strip()}: {span}{units}{comma}{missing}", column.evidence)


def _times(table: Table) -> Fact[str]:
    for column in table.playing(*TIME_ROLES):
        values_of(column.variable, column.name)
    if table.times is None:
        raise ValueError("No column tells the time, so every row is valid at the state's time.")
    return Fact(_span(table.times.decoded), "")


def _holds_numbers(column: Column) -> bool:
    """Whether a column is of numbers, but perhaps for a few cells of text."""
    if is_numeric(column.variable) or column.variable.dtype.kind in "Mm":
        return is_numeric(column.variable)
    texts, _ = distinct_texts(column.variable)
    return bool(texts.size and pd.to_numeric(texts, errors="coerce").notna().mean() >= 0.5)


def sections_of(table: Table) -> list[Section]:
    """The report on a table."""
    findings, others = [], []
    for column in table.columns:
        name = column.name.strip()
        if column.role in (*PLACES, "level"):
            findings.append(ask(column.role, partial(_numbers, column), name))
        elif column.role in TIME_ROLES:
            findings.append(Finding(column.role, name, column.evidence))
        elif column.role != OTHER:
            why = f"it looks like one by {column.evidence}, and is not read"
            findings.append(Finding(column.role, name, why, "missing"))
        elif (
            name in table.source.dims
            or not column.variable.dims
            or ABOUT_ROWS.search(name)
            or not _holds_numbers(column)
        ):
            others.append(name)
        else:
            value = column.playing("value", "numbers; used if the state has that variable")
            findings.append(ask("value", partial(_numbers, value), name))
    if others:
        why = "labels, text or facts about the rows; error_std= can name one"
        findings.append(Finding("left alone", names_text(others), why))
    on_rows = {column.name for column in table.columns}
    if beside := [name for name in table.source.data_vars if name not in on_rows]:
        findings.append(Finding("left alone", names_text(beside), "not one value for each row"))
    layout = "a ragged array" if table.rows.links else ""
    summary = [
        Finding("table", f"{table.rows.count} rows along {sizes_text(table.rows.sizes)}", layout),
        ask("valid at", partial(_times, table)),
    ]
    return [Section("", summary), Section("Columns", findings)]
