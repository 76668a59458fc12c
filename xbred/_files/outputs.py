"""Write states and vectors into a folder: each file whole, and none before all are ready."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import xarray as xr

from .._common.checks import listing
from .._common.errors import warn
from .._common.progress import progress_bar
from . import atomic
from .analysis import AnalysisFile
from .library_lock import LIBRARY_LOCK
from .packing import storage_holds
from .record import Outputs
from .restart import write_like
from .streaming import read_back, watched

VECTORS = "vectors.nc"
_STATE_NAME = re.compile(r"(member|ensemble)_.*\.nc")


def stage_vectors(
    outputs: Outputs,
    analysis: AnalysisFile,
    file: str,
    vectors: xr.Dataset,
    *,
    together: bool = False,
) -> xr.Dataset:
    """Write lazy vectors now, and give them as read from there, so that none is computed twice."""
    if not analysis.reading.in_slabs:
        return vectors
    with watched(file):
        outputs.stage_netcdf(file, vectors)
    return _read_back(outputs, analysis, file, vectors, together)


def _read_back(
    outputs: Outputs, analysis: AnalysisFile, file: str, vectors: xr.Dataset, together: bool
) -> xr.Dataset:
    fields, grid = analysis.description.layout.fields, analysis.description.grid
    horizontal = {field.name: grid.horizontal_dims(field) for field in fields}
    return read_back(vectors, outputs.staged(file), horizontal, together)


def with_coordinate(
    outputs: Outputs, analysis: AnalysisFile, vectors: xr.Dataset, name: str, values: xr.Variable
) -> xr.Dataset:
    """The staged vectors with new values in a coordinate, and each member in slabs of its own."""
    room = vectors.variables[name]
    filled = vectors.assign_coords({name: room.copy(data=values.transpose(*room.dims).values)})
    if not analysis.reading.in_slabs:
        return filled
    from netCDF4 import Dataset

    vectors.close()  # HDF5 does not write to a file that is open for reading.
    path, target = outputs.staged(VECTORS), outputs.folder / VECTORS
    with atomic.writing(target, 0), LIBRARY_LOCK, Dataset(path, "r+") as file:
        file[name][...] = filled.variables[name].values
    return _read_back(outputs, analysis, VECTORS, filled, together=False)


def _warn_of_lookalikes(out: Path, written: Sequence[str]) -> None:
    """Warn of other files that a script's pattern for the written states would take in."""
    prefixes = {name.partition("_")[0] for name in written}
    matches = (_STATE_NAME.fullmatch(path.name) for path in sorted(out.iterdir()))
    if others := [m[0] for m in matches if m and m[1] in prefixes and m[0] not in written]:
        warn(
            f"{out} also holds {listing(others)}: no part of this cycle, and left alone. Mind "
            "that a pattern such as member_*.nc does not take them in."
        )


def _as_in_analysis(analysis: AnalysisFile, state: xr.Dataset, name: str) -> xr.Variable:
    """A variable on the analysis's dimensions. One that had no time got it from the others."""
    values, dims = state.variables[name], analysis.state[name].dims
    gained = [dim for dim in values.dims if dim not in dims]
    if any(values.sizes[dim] > 1 for dim in gained):
        raise ValueError(
            f"{name!r} has no dimension {listing(gained)}, so it cannot hold a perturbation for "
            "each record. Leave it out of --variables, or give an analysis of one record."
        )
    return values.squeeze(gained).transpose(*dims)


def unpacked_for(analysis: AnalysisFile, states: Iterable[xr.Dataset]) -> list[str]:
    """The variables whose packing cannot hold these states, and which must become floats."""
    states = list(states)
    unpack = [
        name
        for name in analysis.names
        if not all(
            storage_holds(
                analysis.stored.variables[name],
                analysis.state.variables[name],
                members.variables[name],
            )
            for members in states
        )
    ]
    if unpack:
        warn(f"The packing of {listing(unpack)} cannot hold the perturbations; writing floats.")
    return unpack


def write_state(
    analysis: AnalysisFile, state: xr.Dataset, target: Path, unpack: Collection[str]
) -> list[str]:
    """Write one state as a copy of the analysis, and return the variables that changed."""
    values = {name: _as_in_analysis(analysis, state, name) for name in analysis.names}
    return write_like(analysis, target, values, unpack)


def write_states(
    outputs: Outputs,
    inputs: Sequence[Path],
    analysis: AnalysisFile,
    states: Mapping[str, xr.Dataset],
    vectors: Mapping[str, xr.Dataset],
) -> list[str]:
    """Write ``<prefix>_000.nc`` and so on for each set of states, and publish all files.

    Returns the variables whose values differ from the analysis's in some file.
    """
    files = {
        f"{prefix}_{number:03}.nc": members.isel(member=number)
        for prefix, members in states.items()
        for number in range(members.sizes["member"])
    }
    outputs.check([*files, *vectors], inputs)
    for file in vectors if analysis.reading.in_slabs else ():
        outputs.settle(file)
    unpack, changed = unpacked_for(analysis, states.values()), set()
    with progress_bar("states", len(files), None) as tick:
        for file, state in files.items():
            with atomic.writing(outputs.folder / file, analysis.stored.nbytes):
                changed.update(write_state(analysis, state, outputs.stage(file), unpack))
            outputs.settle(file)
            tick(1)
    for file in () if analysis.reading.in_slabs else vectors:
        outputs.stage_netcdf(file, vectors[file])
    if vectors:
        outputs.put_last(VECTORS)
    outputs.publish()
    outputs.hide_record()  # Scripts open every file in the folder as NetCDF.
    _warn_of_lookalikes(outputs.folder, list(files))
    return [name for name in analysis.names if name in changed]
