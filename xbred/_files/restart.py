"""Write a state as a copy of the analysis file with new values, so that the model can read it.

The copy is of the file's bytes, so all else survives, whatever it is.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .analysis import AnalysisFile
from .library_lock import LIBRARY_LOCK
from .packing import packed
from .rebuilding import rebuild
from .standalone import copy_standalone
from .streaming import slabs_of

_CHECKSUM = "checksum"  # FMS stops if it is stale, and reads the variable if it is absent
_HEEDED = (_CHECKSUM, "scale_factor", "add_offset")  # The attributes that bear on writing.

_Slab: TypeAlias = tuple[tuple[slice, ...], Array]


class _NetcdfVariable:
    """A variable that is open for editing through netCDF4, with its values as they are stored."""

    def __init__(self, variable: Any) -> None:
        variable.set_auto_maskandscale(False)
        self.values = variable
        self.attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        self.remove_attr = variable.delncattr

    def write(self, place: Any, values: Array) -> None:
        # The library will not write to a classic variable whose fill value has another type.
        fill = np.asarray(self.attrs.get("_FillValue", values.dtype.type(0)))
        hidden = fill.dtype != values.dtype and self.values.group().data_model.startswith("NETCDF3")
        if hidden:
            self.values.renameAttribute("_FillValue", "xFillValue")
        self.values[place] = values
        if hidden:
            self.values.renameAttribute("xFillValue", "_FillValue")


class _Hdf5Variable:
    """The same through h5py."""

    def __init__(self, variable: Any) -> None:
        self.values = variable
        self.attrs = {key: variable.attrs[key] for key in _HEEDED if key in variable.attrs}
        self.remove_attr = variable.attrs.pop

    def write(self, place: Any, values: Array) -> None:
        self.values[place] = values


@contextmanager
def _editing(
    path: Path, plain_hdf5: bool
) -> Iterator[Callable[[str], _NetcdfVariable | _Hdf5Variable]]:
    """Open a file for editing, and give a function that finds a variable by its path.

    The NetCDF library can read a plain HDF5 file, but not write to it.
    """
    if plain_hdf5:
        import h5py

        with LIBRARY_LOCK, h5py.File(path, "r+") as file:
            yield lambda name: _Hdf5Variable(file[name])
    else:
        from netCDF4 import Dataset

        with LIBRARY_LOCK, Dataset(path, "r+") as file:
            yield lambda name: _NetcdfVariable(file[name])


def _without_lock(slabs: Iterator[_Slab]) -> Iterator[_Slab]:
    """The slabs, each computed with the library free, since dask's threads may read files."""
    while True:
        with LIBRARY_LOCK.released():
            slab = next(slabs, None)
        if slab is None:
            return
        yield slab


def _replace(variable: _NetcdfVariable | _Hdf5Variable, values: xr.Variable) -> bool:
    """Store all values but the land's, and say whether that changed anything."""
    changed = False
    for box, slab in _without_lock(slabs_of(values)):
        # The file may have more dimensions of length one.
        cut = (at for at, size in zip(box, values.shape, strict=True) if size > 1)
        index = tuple(next(cut) if size > 1 else slice(None) for size in variable.values.shape)
        old = np.asarray(variable.values[index or ...])
        new = slab.reshape(old.shape)
        land = np.isnan(new)
        if old.dtype.kind != "f" or variable.attrs.keys() & {"scale_factor", "add_offset"}:
            new = np.where(land, old, packed(new, variable.attrs, old.dtype))
        new = new.astype(old.dtype)
        # A NaN keeps even its payload, and a zero its sign: -0.0 plus 0.0 is no perturbation.
        stays = land | (new == old)
        if not stays.all():
            np.copyto(new, old, where=stays)
            variable.write(index or ..., new)
            changed = True
    if changed and _CHECKSUM in variable.attrs:
        variable.remove_attr(_CHECKSUM)
    return changed


def write_like(
    analysis: AnalysisFile, target: Path, values: Mapping[str, xr.Variable], unpack: Collection[str]
) -> list[str]:
    """Copy the analysis with new values, and return the variables that changed.

    Those in ``unpack`` become plain floats.
    """
    paths = {name: analysis.reading.path_of(name) for name in values}
    if unpack:
        rebuild(
            analysis.path, target, {paths[name]: analysis.stored.variables[name] for name in unpack}
        )
    else:
        copy_standalone(analysis.path, target, analysis.shared_paths)
    # The NetCDF library invents such names for the dimensions of a plain HDF5 file.
    unnamed = any(str(dim).startswith("phony_dim") for dim in analysis.stored.dims)
    with _editing(target, plain_hdf5=(unnamed or analysis.suits_h5py) and not unpack) as variable:
        return [name for name in values if _replace(variable(paths[name]), values[name])]
