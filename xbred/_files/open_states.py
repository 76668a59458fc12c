"""The verb `open_states`."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._conventions.land import Masks
from .._grid.description import describe
from .._kernels.arrays import Array
from .._labels.grid_matching import check_same_place
from .._labels.labels import Labels
from .._metadata.attributes import member_labels, stamp
from .._metadata.quantities import renamed_like
from .._metadata.variables import NO_LABEL, THICKNESSES, WHOLE_NUMBERS, Variables
from .._state.align import on_grid
from .._state.layout import Layout
from .._tiles.chunks import unique_name
from .choosing import Choice, Wishes
from .inputs import GridFiles, Reading
from .links import source_files
from .reading import NETCDF_LOCK, open_netcdf
from .series import Files, Record, expanded, in_time_order, joined_times, records_of
from .streaming import IN_MEMORY_BYTES

# Coordinates with these standard names are worked out from the state, and so change with it.
_FOLLOWS_STATE = (*THICKNESSES, "air_pressure")


@contextmanager
def _opened(
    records: Sequence[Record], reading: Reading, numbers: Sequence[str]
) -> Iterator[xr.Dataset]:
    """Some records of one file, as they are stored."""
    path, dim = records[0].path, records[0].dim
    with NETCDF_LOCK, open_netcdf(path, reading.group, numbers=numbers) as data:
        source_files(path)  # HDF5 would read a missing source as fill values.
        yield data.isel({dim: [r.index for r in records]}) if dim and records[0].count > 1 else data


def _along_time(state: xr.Dataset, dim: str | None) -> xr.Dataset:
    """A standardized state without its clocks and counters, and with ``dim`` renamed to time."""
    labels = Labels.of(state)
    bookkeeping = [
        name
        for name, reason in Variables.of(state).auxiliary.items()
        if reason in (WHOLE_NUMBERS, "no numbers") or reason.startswith("a time")
    ]
    texts = [name for name in state.coords if NO_LABEL in state.variables[name].attrs]
    state = state.drop_vars([*labels.time_names, *bookkeeping, *texts, dim], errors="ignore")
    return state.rename_dims({dim: "time"}) if dim in state.dims and dim != "time" else state


@dataclass(frozen=True)
class _Series:
    """How each file is read, which the first one decides. It holds no state, and goes to dask.

    Attributes
    ----------
    layout : That of the first state, without a time.
    changing : The sizes, without the time, of the variables that are read from each file.
    """

    reading: Reading
    choice: Choice
    layout: Layout
    changing: dict[str, dict[str, int]]

    def values(self, records: Sequence[Record]) -> dict[str, Array]:
        """The changing variables at some records of one file, with the time first."""
        path, names = records[0].path, self.layout.names
        with _opened(records, self.reading, names) as stored:
            stored = renamed_like(stored, self.layout.attrs_by_name)
            if missing := [name for name in names if name not in stored.data_vars]:
                raise ValueError(f"{path} lacks {listing(missing)}, which the first file has.")
            state = _along_time(self.reading.state(stored, path, self.choice), records[0].dim)
        for field in self.layout.fields:
            # A history file has one time level, which stands for all those of a restart.
            absent = {dim: n for dim, n in field.sizes.items() if dim not in state.dims}
            variable = state.variables[field.name]
            state[field.name] = variable.set_dims({**absent, **variable.sizes})
        state = on_grid(Labels.of(state), self.layout, str(path), difference=False).data
        for index in range(state.sizes.get("time", 1)):
            one = state.isel(time=index, missing_dims="ignore")
            check_same_place(one, self.layout.frame, str(path))
        if lacking := [name for name in self.changing if name not in state.variables]:
            raise ValueError(f"{path} lacks what the first file has to give {listing(lacking)}.")
        values = {}
        for name, sizes in self.changing.items():
            self.layout.check_sizes(state.variables[name], str(path))
            values[name] = state.variables[name].set_dims({"time": len(records), **sizes}).values
        return values


def _blocks(records: Sequence[Record], most: int) -> Iterator[list[Record]]:
    """The records in groups that lie in one file, and number at most so many."""
    for _, in_file in itertools.groupby(records, lambda record: record.path):
        while block := list(itertools.islice(in_file, most)):
            yield block


def _pick(values: dict[str, Array], name: str, dtype: Any) -> Array:
    return values[name].astype(dtype, copy=False)


def _lazily(series: _Series, first: xr.Dataset, records: Sequence[Record]) -> dict[str, Any]:
    """The changing variables at these records, with one dask task for each block of them."""
    import dask
    import dask.array as da

    one_state = sum(first.variables[name].nbytes for name in series.changing)
    parts: dict[str, list[Any]] = {name: [] for name in series.changing}
    for block in _blocks(records, max(1, IN_MEMORY_BYTES // one_state)):
        values = dask.delayed(partial(series.values, block), name=unique_name(), traverse=False)()
        for name, sizes in series.changing.items():
            dtype = first.variables[name].dtype
            picked = dask.delayed(_pick)(values, name, dtype)
            parts[name].append(da.from_delayed(picked, (len(block), *sizes.values()), dtype))
    return {name: da.concatenate(arrays) for name, arrays in parts.items()}


def _by_member(by_file: Sequence[list[Record]]) -> list[list[Record]]:
    """The series of each member. Files are members if all of them hold the same times."""
    records = [record for in_file in by_file for record in in_file]
    if len(records) == 1:
        return [records]
    labels = iter(joined_times(records).labels)
    times = {frozenset(itertools.islice(labels, len(in_file))) for in_file in by_file}
    return [in_time_order(part) for part in (by_file if len(times) == 1 else [records])]


def _first_state(
    record: Record, reading: Reading, paths: Sequence[Path]
) -> tuple[Choice, xr.Dataset]:
    """The variables of the series, and its first state without a time."""
    with _opened([record], reading, reading.variables or ()) as stored:
        choice = reading.choice(stored, record.path, Wishes(compared=paths, group=reading.group))
        state = _along_time(reading.state(stored, record.path, choice), record.dim)
    if choice.left_out:
        warn(f"{listing(choice.left_out)} are left out, since some of the files lack them.")
    return choice, state.isel(time=0, missing_dims="ignore")


def open_states(
    files: Files,
    convention: str | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    grid: GridFiles = None,
    mask: Masks = None,
    standard_names: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
    group: str | None = None,
) -> xr.Dataset:
    r"""Open a model's files as the command line does: standardized, lazy, and along ``time``.

    Each record of each file is a state :math:`x(t)`, and they are sorted by their valid times.
    Files that all hold the same times are the members of an ensemble, in the order given.

    The result has the state, its companions, and the grid. A companion is rescaled with the state,
    and no norm measures it unless asked to. The model's other variables stay in its files, from
    which `to_restarts` and `xbred.models.from_command` take them.

    Parameters
    ----------
    files : path or sequence of paths
        NetCDF files. A name may be a pattern, such as ``"analyses/*.nc"``.
    convention, variables, mask, standard_names, periodic
        As for `standardize`.
    grid : path, Dataset, or a sequence of them, optional
        The model's grid files.
    group : str, optional
        The group of the files that holds the state.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> folder = getfixture("tmp_path")
    >>> for hour in (12, 6):
    ...     state = xr.Dataset({"u": (("time", "x"), [[1.0, 2.0]])}, {"time": [hour]})
    ...     state.to_netcdf(folder / f"analysis_{hour}.nc")
    >>> xbred.open_states(folder / "analysis_*.nc").time.values
    array([ 6, 12])
    """
    reading = Reading.of(convention, variables, grid, mask, standard_names, periodic, group)
    paths = expanded(files, "open_states")
    members = _by_member([records_of(path, reading) for path in paths])
    choice, first = _first_state(members[0][0], reading, paths)
    layout = describe(first).layout
    if len(members) > 1 and layout.member:
        raise ValueError(f"{listing(paths)} each hold members of the same time. Open them singly.")
    following = [
        str(name)
        for name, variable in first.coords.variables.items()
        if variable.ndim > 1 and variable.attrs.get("standard_name") in _FOLLOWS_STATE
    ]
    changing = {
        name: {str(dim): size for dim, size in first.variables[name].sizes.items()}
        for name in (*layout.names, *following)
    }
    series = _Series(reading, choice, layout, changing)
    by_member = [_lazily(series, first, records) for records in members]
    states = first.copy()
    for name, sizes in changing.items():
        attrs, dims, values = first.variables[name].attrs, ("time", *sizes), by_member[0][name]
        # Members share one grid, so the layers are those of the first.
        if len(members) > 1 and name in layout.names:
            dims, values = ("time", "member", *sizes), np.stack([m[name] for m in by_member], 1)
        states[name] = xr.Variable(dims, values, attrs)
    if len(members) > 1:
        states = states.assign_coords(member=member_labels(len(members)))
    if members[0][0].time is None:
        return stamp(states.isel(time=0), "open_states")
    times = joined_times(members[0])
    attrs = times.clock.attrs("time") | {
        key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs
    }
    return stamp(states.assign_coords(time=("time", times.labels, attrs)), "open_states")
