"""The verb `open_states`."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._conventions.families import find_convention
from .._conventions.land import Masks
from .._grid.columns import moving_term_names
from .._grid.description import describe
from .._kernels.arrays import Array
from .._labels.grid_matching import check_same_place, is_same, match_grid
from .._labels.labels import Labels
from .._metadata.attributes import member_labels, stamp
from .._metadata.quantities import renamed_like
from .._metadata.roles import Roles
from .._metadata.variables import (
    NO_LABEL,
    POSITIONS,
    THICKNESSES,
    WHOLE_NUMBERS,
    Variables,
    position_evidence,
)
from .._state.align import on_grid
from .._state.layout import Layout
from .._tiles.chunks import unique_name
from .choosing import Choice, Wishes
from .inputs import GridFiles, Reading
from .links import source_files
from .reading import NETCDF_LOCK, open_netcdf
from .series import Files, Record, expanded, in_time_order, joined_times, records_in, times_in
from .streaming import IN_MEMORY_BYTES

# Variables with these standard names follow the state, even where they have no time dimension.
_FOLLOWS_STATE = (*THICKNESSES, "air_pressure")


def _changed(path: Path) -> ValueError:
    return ValueError(f"{path} has changed since it was opened. Call open_states again.")


@contextmanager
def _opened(
    records: Sequence[Record], reading: Reading, numbers: Sequence[str]
) -> Iterator[xr.Dataset]:
    """Some records of one file, as they are stored."""
    path, dim = records[0].path, records[0].dim
    with NETCDF_LOCK, open_netcdf(path, reading.group, numbers=numbers) as data:
        source_files(path)  # HDF5 would read a missing source as fill values.
        if dim and data.sizes.get(dim, 0) <= max(record.index for record in records):
            raise _changed(path)
        yield data.isel({dim: [r.index for r in records]}) if dim and data.sizes[dim] > 1 else data


def _along_time(state: xr.Dataset, record: Record) -> xr.Dataset:
    """A standardized state without its clocks and counters, and with its records along time."""
    dim = record.dim
    # Forecasts along starts and leads get no new time, and so keep their own.
    clocks = Labels.of(state).time_names if record.time or dim else ()
    bookkeeping = [
        name
        for name, reason in Variables.of(state).auxiliary.items()
        if reason in (WHOLE_NUMBERS, "no numbers") or reason.startswith("a time")
    ]
    texts = [name for name in state.coords if NO_LABEL in state.variables[name].attrs]
    state = state.drop_vars([*clocks, *bookkeeping, *texts, dim], errors="ignore")
    return state.rename_dims({dim: "time"}) if dim in state.dims and dim != "time" else state


def _without_member(state: xr.Dataset, path: Path) -> xr.Dataset:
    """The state of a file that is one member, without a dimension or a label that says so."""
    roles = Roles.of(state)
    if member := roles.dim("member"):
        if state.sizes[member] > 1:
            raise ValueError(
                f"{path} holds several members, and other files hold the same times. "
                "Open them singly."
            )
        state = state.isel({member: 0})
    return state.drop_vars(roles.names["member"], errors="ignore")


def _check_times(stored: xr.Dataset, records: Sequence[Record], reading: Reading) -> None:
    """Refuse records that have other times than at first, as when a model has written on."""
    path = records[0].path
    then = [record.time.labels[()] for record in records if record.time]
    now = times_in(stored, path, reading)
    if then and (now is None or list(np.ravel(now.labels)) != then):
        raise _changed(path)


@dataclass(frozen=True)
class _Series:
    """How each file is read, which the first one decides. It holds no state, and goes to dask.

    Attributes
    ----------
    layout : That of the first state, without a time.
    changing : The sizes, without the time, of the variables that are read from each file.
    time_levels : The dimensions along which the model's restart has several time levels.
    files_are_members : Whether each file is one member of an ensemble.
    """

    reading: Reading
    choice: Choice
    layout: Layout
    changing: dict[str, dict[str, int]]
    time_levels: Collection[str]
    files_are_members: bool

    def _state(self, records: Sequence[Record]) -> xr.Dataset:
        """Some records of one file, standardized, and with the variables of the first."""
        path, names = records[0].path, self.layout.names
        with _opened(records, self.reading, names) as stored:
            _check_times(stored, records, self.reading)
            stored = renamed_like(stored, self.layout.attrs_by_name)
            if missing := [name for name in names if name not in stored.data_vars]:
                raise ValueError(f"{path} lacks {listing(missing)}, which the first file has.")
            state = self.reading.state(stored, path, self.choice, with_levels=True)
            state = _along_time(state, records[0])
        for field in self.layout.fields:
            # A history file has one time level, which stands for all those of a restart.
            variable = state.variables[field.name]
            levels = {dim: n for dim, n in field.sizes.items() if dim in self.time_levels}
            state[field.name] = variable.set_dims({**levels, **variable.sizes})
        return _without_member(state, path) if self.files_are_members else state

    def values(self, records: Sequence[Record]) -> dict[str, Array]:
        """The changing variables at some records of one file, with the time first."""
        path, layout = str(records[0].path), self.layout
        state = on_grid(Labels.of(self._state(records)), layout, path, difference=False).data
        state = match_grid(state, layout.labels.data, layout.batch, path)
        fixed = layout.frame.drop_vars(self.changing, errors="ignore")
        for index in range(len(records)):
            check_same_place(state.isel(time=index, missing_dims="ignore"), fixed, path)
        if lacking := [name for name in self.changing if name not in state.variables]:
            raise ValueError(f"{path} lacks what the first file has to give {listing(lacking)}.")
        values = {}
        for name, sizes in self.changing.items():
            variable = state.variables[name]
            if set(variable.dims) - {"time"} != set(sizes):
                raise ValueError(
                    f"{path} has {name!r} along {listing(variable.dims)}, and the first file "
                    f"along {listing(sizes)}. Open them singly."
                )
            layout.check_sizes(variable, path)
            values[name] = variable.set_dims({"time": len(records), **sizes}).values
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


def _surveyed(paths: Sequence[Path], reading: Reading) -> tuple[list[list[Record]], set[str]]:
    """The records of each file, and the variables that some file holds in double precision."""
    by_file, doubles = [], set()
    for path in paths:
        with NETCDF_LOCK, open_netcdf(path, reading.group) as data:
            by_file.append(records_in(data, path, reading))
            doubles |= {str(n) for n, v in data.variables.items() if v.dtype == np.float64}
    return by_file, doubles


def _by_member(by_file: Sequence[list[Record]]) -> list[list[Record]]:
    """The series of each member. Files are members if all of them hold the same times."""
    records = [record for in_file in by_file for record in in_file]
    if len(records) == 1:
        return [records]
    labels = iter(joined_times(records).labels)
    times = {frozenset(itertools.islice(labels, len(in_file))) for in_file in by_file}
    return [in_time_order(part) for part in (by_file if len(times) == 1 else [records])]


def _moves(stored: xr.Dataset, dim: str | None) -> bool:
    """Whether the positions in a file differ between its records, as those of a moving nest do."""
    return any(
        not is_same(str(name), variable.isel({dim: 0}), variable.isel({dim: -1}))
        for name, variable in stored.variables.items()
        if dim in variable.dims
        and any(position_evidence(str(name), variable, key) for key in POSITIONS)
    )


def _changing(first: xr.Dataset, grid_moves: bool) -> list[str]:
    """The variables beside the state that each record has its own values of."""
    moving_terms = moving_term_names(first).intersection(first.coords)
    return [
        str(name)
        for name, variable in first.variables.items()
        if variable.ndim > 1
        and (
            variable.attrs.get("standard_name") in _FOLLOWS_STATE
            or name in moving_terms
            or ("time" in variable.dims and (grid_moves or name in first.data_vars))
        )
    ]


def _labels_of(records: Sequence[Record], reading: Reading, name: str) -> list[Any]:
    """The value at each record of a coordinate such as a level or an iteration; None if absent."""
    labels: list[Any] = []
    for block in _blocks(records, len(records)):
        with _opened(block, reading, ()) as stored:
            is_label = name in stored.variables and stored[name].size in (1, len(block))
            values = stored[name].values.ravel() if is_label else np.array([None])
            labels += list(np.broadcast_to(values, len(block)))
    return labels


def _differing_labels(
    first: xr.Dataset, members: Sequence[Sequence[Record]], reading: Reading
) -> dict[str, xr.Variable]:
    """Those scalar coordinates of the first state that change with time, along ``time``."""
    differing = {}
    for name in (str(name) for name, label in first.coords.items() if not label.ndim):
        by_member = [pd.Index(_labels_of(records, reading, name)) for records in members]
        if any(labels.hasnans for labels in by_member):
            continue
        if not all(labels.equals(by_member[0]) for labels in by_member):
            raise ValueError(
                f"{listing(records[0].path for records in members)} hold the same times, but "
                f"differ in {name!r}, and so are no members of one ensemble. Open them singly."
            )
        if by_member[0].nunique() > 1:
            differing[name] = xr.Variable("time", list(by_member[0]), first[name].attrs)
    return differing


def _first_state(
    members: Sequence[Sequence[Record]], reading: Reading, paths: Sequence[Path]
) -> tuple[_Series, xr.Dataset]:
    """How the files are to be read, and the first state without a time."""
    record = members[0][0]
    with NETCDF_LOCK, open_netcdf(record.path, reading.group) as stored:
        grid_moves = record.count > 1 and _moves(stored, record.dim)
    with _opened([record], reading, reading.variables or ()) as stored:
        convention = find_convention(stored, reading.convention)
        choice = reading.choice(stored, record.path, Wishes(compared=paths, group=reading.group))
        state = _along_time(reading.state(stored, record.path, choice, with_levels=True), record)
    if choice.left_out:
        warn(f"{listing(choice.left_out)} are left out, since some of the files lack them.")
    if len(members) > 1:
        state = _without_member(state, record.path)
    first = state.isel(time=0, missing_dims="ignore")
    layout = describe(first).layout
    changing = {
        name: {str(dim): size for dim, size in first.variables[name].sizes.items()}
        for name in (*layout.names, *_changing(state, grid_moves))
    }
    time_levels = convention.value.time_levels if convention else ()
    return _Series(reading, choice, layout, changing, time_levels, len(members) > 1), first


def open_states(
    files: Files,
    *,
    convention: str | None = None,
    variables: str | Sequence[str] | None = None,
    grid: GridFiles = None,
    mask: Masks = None,
    standard_names: Mapping[str, str] | None = None,
    periodic: Mapping[str, float] | None = None,
    group: str | None = None,
) -> xr.Dataset:
    r"""Open a model's files as the command line does: standardized, lazy, and along ``time``.

    Each record of each file is a state :math:`x(t)`, and they are sorted by their valid times.
    Files that all hold the same times are the members of an ensemble, in the order given. A
    file of forecasts along both starts and leads is opened singly, and keeps those.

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

    See Also
    --------
    standardize : The same for data that are open already.
    to_restarts : Write members back.
    xbred.models.from_command : Run the model from these files.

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
    by_file, doubles = _surveyed(paths, reading)
    members = _by_member(by_file)
    series, first = _first_state(members, reading, paths)
    widened = doubles.intersection(series.layout.names)
    first = first.assign({name: first[name].astype(np.float64, copy=False) for name in widened})
    by_member = [_lazily(series, first, records) for records in members]
    states = first.copy()
    for name, sizes in series.changing.items():
        attrs, dims, values = first.variables[name].attrs, ("time", *sizes), by_member[0][name]
        # Members share one grid, so the layers are those of the first.
        if len(members) > 1 and name in series.layout.names:
            dims, values = ("time", "member", *sizes), np.stack([m[name] for m in by_member], 1)
        states[name] = xr.Variable(dims, values, attrs)
    if len(members) > 1:
        states = states.assign_coords(member=member_labels(len(members)))
    if members[0][0].time is None:
        return stamp(states.isel(time=0), "open_states")
    if len(paths) > 1 or len(members[0]) > 1:
        states = states.assign_coords(_differing_labels(first, members, reading))
    times = joined_times(members[0])
    attrs = times.clock.attrs("time") | {
        key: times.attrs[key] for key in ("units", "calendar") if key in times.attrs
    }
    return stamp(states.assign_coords(time=("time", times.labels, attrs)), "open_states")
