"""Open NetCDF files as they come, and say what is truly wrong with those that cannot be read."""

import errno
import os
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import Data
from .._metadata.decoding import FILL_ATTRS, fill_values, is_packed
from .._metadata.durations import duration_fields
from .._metadata.units import in_seconds
from .._metadata.variables import linked_names
from .classic import needed_length
from .library_lock import LIBRARY_LOCK
from .links import is_hdf5, source_files

# All that may run in a dask task holds this lock while it has a file open, so that only one task's
# file is in memory at a time. It is taken before `LIBRARY_LOCK`, which guards the single calls.
NETCDF_LOCK = threading.RLock()


def is_grib(path: Path) -> bool:
    """Whether a file holds GRIB messages, which may follow a bulletin's header."""
    with path.open("rb") as file:
        start = file.read(128)
    return b"GRIB" in start and not start.startswith((b"CDF", b"\x89HDF"))


def _damaged(path: Path, reason: object) -> ValueError:
    return ValueError(f"{path} is truncated, damaged or not NetCDF ({reason}).")


def _check(path: Path) -> None:
    """Refuse a path that is no file, a GRIB file, and a classic file that is cut off."""
    if not path.is_file():
        code = errno.EISDIR if path.is_dir() else errno.ENOENT
        raise OSError(code, os.strerror(code), str(path))
    if is_grib(path):
        raise ValueError(
            f"{path} is GRIB, not NetCDF. Convert it, as with 'cfgrib to_netcdf' or "
            "'grib_to_netcdf'; in Python, open it with xr.open_dataset(..., engine='cfgrib')."
        )
    try:
        with path.open("rb") as file:
            needed = needed_length(file)
    except (EOFError, IndexError, OverflowError, ValueError):
        raise _damaged(path, "its header is incomplete") from None
    if (size := path.stat().st_size) < needed:
        raise _damaged(path, f"it has {size:,} of its {needed:,} bytes")


def group_names(path: Path) -> list[str]:
    """The groups of a file that hold variables."""
    from netCDF4 import Dataset

    with LIBRARY_LOCK, Dataset(path) as file:
        pending, names = list(file.groups.values()), []
        while pending:
            group = pending.pop(0)
            pending += group.groups.values()
            names += [group.path.lstrip("/")] * bool(group.variables)
    return names


def value_counts(path: Path, group: str | None, names: Collection[str]) -> dict[str, int]:
    """How many values those of the variables have that a file holds.

    The NetCDF library reads the description of every variable when it opens an HDF5 file, which
    takes longer than reading a small state. h5py reads only those that it is asked for.
    """
    _check(path)
    if is_hdf5(path):
        import h5py

        # If h5py fails, the NetCDF library is tried, whose errors are put in the user's terms.
        with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
            holder = file[group or "/"]
            return {name: getattr(holder[name], "size", 0) for name in names if name in holder}
    with open_undecoded(path, group) as data:
        return {name: data.variables[name].size for name in names if name in data.variables}


class _Store(xr.backends.NetCDF4DataStore):
    """xarray's view of a file, without the variables ``omitted``.

    xarray's own ``drop_variables`` first describes each of them, at half a millisecond apiece.
    """

    omitted: Collection[str] = ()

    def get_variables(self) -> dict[str, xr.Variable]:
        """The variables that remain."""
        return {
            name: self.open_store_variable(name, variable)
            for name, variable in self.ds.variables.items()
            if name not in self.omitted
        }


def _open_raw(path: Path, group: str | None, omitted: Collection[str] = ()) -> xr.Dataset:
    try:
        if group and group.strip("/") and group.strip("/") not in (groups := group_names(path)):
            raise ValueError(f"{path} has no group {group!r}; its groups are {listing(groups)}.")
        with LIBRARY_LOCK:
            store = _Store.open(str(path.absolute()), group=group, lock=LIBRARY_LOCK)
            store.omitted = omitted
            try:
                return xr.open_dataset(store, engine="store", decode_cf=False, cache=False)
            except BaseException:
                store.close()
                raise
    except PermissionError:
        raise
    # netCDF4 raises AttributeError for a linked variable whose dimensions it cannot find.
    except (OSError, RuntimeError, AttributeError) as error:
        source_files(path, needed=())  # If a broken link is the cause, this names it.
        raise _damaged(path, getattr(error, "strerror", None) or error) from None


def _mend_fill_values(variable: xr.Variable) -> None:
    """Mark what netCDF4 masks and xarray does not, and unmark what the type cannot hold."""
    from netCDF4 import default_fillvals

    attrs, dtype = variable.attrs, variable.dtype
    for key in FILL_ATTRS:
        fitting = fill_values({key: attrs.pop(key, [])}, dtype)
        if fitting.size:
            attrs[key] = fitting if fitting.size > 1 else fitting[0]
    if (
        "_FillValue" not in attrs
        and dtype.kind in "iu"
        and dtype.itemsize > 1
        and is_packed(variable)
    ):
        attrs["_FillValue"] = dtype.type(default_fillvals[dtype.str[1:]])


def _holds_dates(variable: xr.Variable) -> bool:
    """Whether xarray can decode a time. The others stay numbers with their units."""
    try:
        xr.decode_cf(xr.Dataset({"_": variable.to_base_variable()}), decode_coords=False).load()
    except Exception:  # cftime, pandas and xarray each raise errors of another kind.
        return False
    return True


def _is_no_duration(variable: xr.Variable) -> bool:
    """Whether a clock has values on which xarray's durations fail.

    Those are a fraction of a second, and more than 292 years, as in MOM6's days since the year 1.
    """
    unit = in_seconds(variable.attrs.get("units"))
    if not unit or variable.ndim > 1 or variable.dtype.kind not in "fiu":
        return False
    seconds = np.nan_to_num(variable.values * float(unit))
    return bool(((abs(seconds) > 9e9) | (seconds % 1 > 0)).any())


def _decoded(raw: xr.Dataset, numbers: Collection[str]) -> xr.Dataset:
    """Decode a file by CF, but leave as numbers the times that xarray could not decode."""
    # xarray cannot work with a variable that has one dimension twice.
    raw = raw.drop_vars([n for n, v in raw.variables.items() if len(set(v.dims)) < v.ndim])
    dates: dict[str, bool] = {}
    for name, variable in raw.variables.items():
        if variable.dtype.kind in "fiu":
            _mend_fill_values(variable)
        if not isinstance(variable.attrs.get("coordinates", ""), str):
            del variable.attrs["coordinates"]
        if "since" in str(variable.attrs.get("units", "")) and not _holds_dates(variable):
            dates |= dict.fromkeys([str(name), *linked_names(variable, "bounds")], False)
    clocks = [name for name, variable in raw.variables.items() if _is_no_duration(variable)]
    numbers = {*numbers, *duration_fields(raw), *map(str, clocks)}
    durations = {str(name): name not in numbers for name in raw.variables}
    data = xr.decode_cf(raw, decode_times=dates or True, decode_timedelta=durations)
    # Dates are decoded now and once. Left lazy, those of a model that counts from the year 1 would
    # be decoded at every use, each time with a warning that they do not fit NumPy's type.
    for variable in data.variables.values():
        if "since" in str(variable.encoding.get("units", "")):
            variable.load()
    return data


@contextmanager
def _without_remarks() -> Iterator[None]:
    """Drop xarray's remarks on year zero, repeated dimensions and fill values: all are handled."""
    # Two threads that changed the filters at once could leave them changed.
    with LIBRARY_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", xr.SerializationWarning)
        yield


def decoded(raw: xr.Dataset, numbers: Collection[str]) -> xr.Dataset:
    """What `open_netcdf` makes of a file as it is stored."""
    with _without_remarks():
        return _decoded(raw, numbers)


@contextmanager
def open_netcdf(
    path: Path,
    group: str | None = None,
    *,
    numbers: Collection[str] = (),
    omitted: Collection[str] = (),
) -> Iterator[xr.Dataset]:
    """A file whose values are read on demand, without the variables ``omitted``.

    The variables ``numbers`` do not become durations.
    """
    _check(path)
    with _without_remarks():
        raw = _open_raw(path, group, omitted)
    try:
        yield decoded(raw, numbers)
    finally:
        with LIBRARY_LOCK:
            raw.close()


def open_undecoded(
    path: Path, group: str | None = None, omitted: Collection[str] = ()
) -> xr.Dataset:
    """A file as it is stored, for one whose attributes keep `open_netcdf` from decoding it."""
    _check(path)
    with _without_remarks():
        return _open_raw(path, group, omitted)


@contextmanager
def reading_values(path: Path) -> Iterator[None]:
    """Report a damaged chunk, which shows only when its values are read."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise _damaged(path, error) from None


def loaded(data: Data, path: Path) -> Data:
    """Values from `open_netcdf`, in memory."""
    with reading_values(path):
        return data.compute()


def read_netcdf(
    path: Path, group: str | None = None, *, numbers: Collection[str] = ()
) -> xr.Dataset:
    """Load a whole file."""
    with open_netcdf(path, group, numbers=numbers) as data:
        return loaded(data, path)
