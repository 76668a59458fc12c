"""A model's files as a series of states in time."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._common.checks import listing
from .._common.messages import Argument
from .._kernels.hashing import Content, digest
from .._labels.labels import Labels
from .._metadata.roles import Roles
from .._metadata.units import in_seconds
from .._metadata.values import kind_of, show_labels
from .._metadata.variables import is_named_clock
from .._time.instants import Instants
from . import atomic
from .inputs import Reading
from .library_lock import LIBRARY_LOCK
from .links import shared_paths
from .reading import NETCDF_LOCK, open_netcdf
from .rebuilding import rebuild
from .standalone import copy_standalone

Files: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]]


def expanded(files: Files, what: str) -> list[Path]:
    """The absolute paths of one or more names or patterns, each once.

    The name of an existing file is never a pattern, even if it has brackets.
    """
    if isinstance(files, xr.Dataset | xr.DataArray):
        raise TypeError(f"{what} must name files, not be a {type(files).__name__}.")
    paths: list[Path] = []
    for item in [files] if isinstance(files, str | PathLike) else files:
        name = Path(item).expanduser().absolute()
        # The folders that exist are no pattern either.
        folder = next(parent for parent in name.parents if parent.exists())
        matches = glob.glob(str(name.relative_to(folder)), root_dir=folder, recursive=True)
        if not name.exists() and not matches:
            raise ValueError(f"{what} names {os.fspath(item)!r}, which matches no file.")
        paths += [name] if name.exists() else [folder / match for match in sorted(matches)]
    if not paths:
        raise ValueError(f"{what} is empty. Name one file at least.")
    return list(dict.fromkeys(paths))


def _stored_values(group: Any, index: dict[str, int]) -> Iterator[Content]:
    """The names, attributes and values of a group's variables at one record, for a digest."""
    for name, variable in group.variables.items():
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        values = np.asarray(
            variable[tuple(index.get(dim, slice(None)) for dim in variable.dimensions) or ...]
        )
        yield f"{name} {variable.__dict__}"
        if values.dtype.hasobject:  # Strings and ragged arrays have no bytes of their own.
            yield repr([np.ravel(item).tolist() for item in values.flat])
        else:
            yield values
    for inner in group.groups.values():
        yield from _stored_values(inner, index)


@dataclass(frozen=True)
class Record:
    """One state in a file.

    Attributes
    ----------
    time : Its valid time, or None if the file states none.
    dim, index, count : Where it is among the file's records; ``dim`` is None without such.
    is_latest : Whether no record of the file is later. A model restarts from that one, and in
        ROMS, which writes its records in a ring, it need not be the last.
    """

    path: Path
    time: Instants | None = None
    dim: str | None = None
    index: int = 0
    count: int = 1
    is_latest: bool = True

    @property
    def selection(self) -> dict[str, int]:
        """The index by which it is selected from its file."""
        return {self.dim: self.index} if self.dim else {}

    def digest(self) -> str:
        """Stands for all that the file holds at this record, whatever is appended to it later."""
        from netCDF4 import Dataset

        with NETCDF_LOCK, LIBRARY_LOCK, Dataset(self.path) as file:
            # A model may read the global attributes, but not the history, which tools add to.
            attrs = {key: value for key, value in file.__dict__.items() if key != "history"}
            return digest([str(attrs), digest(_stored_values(file, self.selection))])

    def copy(self, target: Path) -> None:
        """Write a file that holds this record alone, so that a model cannot start from another."""
        if self.count == 1:
            copy_whole(self.path, target)
        else:
            with NETCDF_LOCK:
                rebuild(self.path, target, {}, self.selection)

    @contextmanager
    def alone(self, folder: Path) -> Iterator[Path]:
        """A file of this record alone: its own, or else a passing copy in ``folder``."""
        if self.count == 1:
            yield self.path
            return
        with atomic.partial_file(folder / self.path.name) as partial:
            self.copy(partial)
            yield partial


def copy_whole(source: Path, target: Path) -> None:
    """Copy a file, with all that it borrows from others."""
    with NETCDF_LOCK, atomic.writing(target, source.stat().st_size):
        copy_standalone(source, target, shared_paths(source, ()))


def _bare_clock(data: xr.Dataset) -> Instants | None:
    """The time in a lone number that is called so and is no coordinate, as in Veros's restart."""
    for name, variable in data.variables.items():
        is_number = variable.size == 1 and variable.dtype.kind in "fiumMO"
        if is_number and str(name).lower() == "time" and is_named_clock(str(name), variable):
            return Instants.of(str(name), variable.squeeze())
    return None


def times_in(data: xr.Dataset, path: Path, reading: Reading) -> Instants | None:
    """The valid times in what a file stores, if they are one time or one series."""
    times = reading.times(data, path) or _bare_clock(data)
    # A model's clock counts in the file's own unit.
    if times and kind_of(times.labels) == "durations":
        stored = data.variables.get(times.name, xr.Variable((), 0))
        units = str(stored.encoding.get("units", "s"))
        numbers = times.labels / np.timedelta64(1, "s") / (in_seconds(units) or 1)
        times = replace(times, labels=np.asarray(numbers), attrs={**times.attrs, "units": units})
    return times


def records_of(path: Path, reading: Reading) -> list[Record]:
    """The states in a file, in the order in which it holds them."""
    with NETCDF_LOCK, open_netcdf(path, reading.group) as data:
        return records_in(data, path, reading)


def records_in(data: xr.Dataset, path: Path, reading: Reading) -> list[Record]:
    """`records_of` a file that is open."""
    times = times_in(data, path, reading)
    if times is None:
        if Labels.of(data).valid_times.times:  # It holds forecasts along starts and leads.
            return [Record(path)]
        dim = Roles.of(data).dim("time")
        if dim and data.sizes[dim] != 1:
            raise ValueError(
                f"{path} has {data.sizes[dim]} records along {dim!r}, but not their times."
            )
        return [Record(path, dim=dim)]
    labels = np.atleast_1d(times.labels)
    if not labels.size or pd.isnull(labels).any():
        raise ValueError(f"{path} lacks a time in {times.name!r}. Was it written to the end?")
    times.check_unique(str(path))
    latest = labels.argmax()
    return [
        Record(
            path,
            replace(times, dims=(), labels=labels[index, ...]),
            times.dim,
            index,
            labels.size,
            bool(index == latest),
        )
        for index in range(labels.size)
    ]


def joined_times(records: Sequence[Record]) -> Instants:
    """The times of these records as one series, on the scale of the first."""
    first = records[0].time
    if untimed := [record.path for record in records if record.time is None]:
        raise ValueError(
            f"No valid time is found in {listing(untimed)}. Name the variable that holds it, with "
            + Argument("standard_names", "VAR=time", text="standard_names={name: 'time'}")
            + ". Forecasts along both starts and leads are no series, and must be opened singly."
        )
    assert first is not None
    times = [record.time for record in records if record.time]
    for time, record in zip(times, records, strict=True):
        time.comparable(first, str(record.path))  # This refuses times of another kind.
    scales = {(kind_of(t.labels), t.attrs.get("units"), t.attrs.get("calendar")) for t in times}
    if len(scales) == 1:
        return replace(first, dims=("time",), labels=np.array([t.labels[()] for t in times]))
    # The files count in different units or from different epochs, so all are decoded.
    return Instants("time", ("time",), np.array([time.decoded[()] for time in times]))


def in_time_order(records: Sequence[Record]) -> list[Record]:
    """One record for each time, the earliest first.

    Where files overlap, the one that ends at a time speaks for it. Two that both do must be equal.
    """
    by_time: dict[Any, list[Record]] = {}
    for label, record in zip(joined_times(records).labels, records, strict=True):
        by_time.setdefault(label, []).append(record)
    chosen = []
    for label in sorted(by_time):
        rivals = [record for record in by_time[label] if record.is_latest] or by_time[label]
        if len(rivals) > 1 and len({record.digest() for record in rivals}) > 1:
            raise ValueError(
                f"{listing(record.path for record in rivals)} hold different states of the time "
                f"{show_labels(label)}. Give one file for each time."
            )
        chosen.append(rivals[0])
    return chosen
