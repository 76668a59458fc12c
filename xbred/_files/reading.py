"""Open NetCDF files as they come, and say what is truly wrong with those that cannot be read."""

import errno
import os
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from .._common.checks import listing
from .._metadata.arguments import Data
from .._metadata.decoding import FILL_ATTRS, fill_values, is_packed
from .._metadata.durations import duration_fields
from .._metadata.variables import linked_names
from .classic import needed_length
from .links import source_files

# The NetCDF library must not be entered by two threads at once, and xarray guards only the reading
# of values. So all that may run in a dask task holds this lock while it has a file open.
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

    with Dataset(path) as file:
        pending, names = list(file.groups.values()), []
        while pending:
            group = pending.pop(0)
            pending += group.groups.values()
            names += [group.path.lstrip("/")] * bool(group.variables)
    return names


def _open_raw(path: Path, group: str | None) -> xr.Dataset:
    try:
        if group and group.strip("/") and group.strip("/") not in (groups := group_names(path)):
            raise ValueError(f"{path} has no group {group!r}; its groups are {listing(groups)}.")
        return xr.open_dataset(path, engine="netcdf4", group=group, decode_cf=False, cache=False)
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
    numbers = {*numbers, *duration_fields(raw)}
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", xr.SerializationWarning)
        yield


@contextmanager
def open_netcdf(
    path: Path, group: str | None = None, *, numbers: Collection[str] = ()
) -> Iterator[xr.Dataset]:
    """A file whose values are read on demand. The variables ``numbers`` do not become durations."""
    _check(path)
    with _without_remarks():
        raw = _open_raw(path, group)
        data = _decoded(raw, numbers)
    with raw:
        yield data


def open_undecoded(path: Path, group: str | None = None) -> xr.Dataset:
    """A file as it is stored, for one whose attributes keep `open_netcdf` from decoding it."""
    _check(path)
    with _without_remarks():
        return _open_raw(path, group)


def loaded(data: Data, path: Path) -> Data:
    """Values from `open_netcdf`, in memory."""
    try:
        return data.compute()
    except (OSError, RuntimeError) as error:  # a damaged chunk shows only now
        raise _damaged(path, error) from None


def read_netcdf(
    path: Path, group: str | None = None, *, numbers: Collection[str] = ()
) -> xr.Dataset:
    """Load a whole file."""
    with open_netcdf(path, group, numbers=numbers) as data:
        return loaded(data, path)
