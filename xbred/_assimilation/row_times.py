"""Which rows of a table belong to an analysis, by their times."""

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._labels.labels import Labels
from .._metadata.values import kind_of, rounding, seconds_since
from .._observing.columns import (
    TIME_ROLES,
)
from .._observing.tables import Table
from .._state.layout import Layout
from .._time.instants import Instants

_SAME_TIME = 3 * 3600  # seconds; half the usual window of a weather analysis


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
