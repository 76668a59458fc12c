"""Read a few variables of a NetCDF-4 file without reading the header of all the others.

The NetCDF library describes every variable when it opens a file, which for a restart of hundreds
takes several times as long as reading its state. So the library describes the wanted variables of
one file, and h5py reads the values of all files in which they are stored in just the same way.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .library_lock import LIBRARY_LOCK
from .links import is_hdf5, source_files
from .reading import decoded, open_undecoded, reading_values

# These hold addresses within one file. The dimensions are told by their numbers instead.
_ADDRESSES = ("DIMENSION_LIST", "REFERENCE_LIST")
_DIMENSION_NUMBER, _DIMENSIONS = "_Netcdf4Dimid", "_Netcdf4Coordinates"


def _header(group: Any, omitted: Collection[str]) -> str | None:
    """All that a group says of its objects but those ``omitted``; None if that is not enough."""
    described = []
    for name in (name for name in group if name not in omitted):
        item = group[name]
        if not hasattr(item, "dtype"):  # It is a group.
            continue
        attrs = {key: item.attrs[key] for key in item.attrs if key not in _ADDRESSES}
        is_dimension = item.ndim == 1 and "CLASS" in attrs and _DIMENSION_NUMBER in attrs
        has_dims = is_dimension or not item.ndim or _DIMENSIONS in attrs
        if item.dtype.kind not in "fiuS" or not has_dims:
            return None
        exact = {key: np.asarray(value).tolist() for key, value in attrs.items()}
        described.append((name, item.shape, item.dtype.str, exact))
    return repr(sorted(described))


@dataclass
class SomeVariables:
    """Reads files without the variables ``omitted``. The arguments are those of `open_netcdf`."""

    group: str | None
    numbers: Collection[str]
    omitted: Collection[str]
    _described: dict[str, xr.Dataset] = field(default_factory=dict)

    def read(self, path: Path) -> xr.Dataset:
        """The other variables of a file, in memory. Its global attributes may be another's."""
        header, raw = self._by_h5py(path)
        if raw is None:
            with open_undecoded(path, self.group, self.omitted) as stored, reading_values(path):
                raw = stored.compute()
            if header:
                self._described[header] = raw
        return decoded(raw.copy(), self.numbers).load()

    def _by_h5py(self, path: Path) -> tuple[str | None, xr.Dataset | None]:
        """The header of a file, and its stored values if such a header has been described."""
        if not is_hdf5(path) or source_files(path, needed=()):
            return None, None
        import h5py

        try:
            with LIBRARY_LOCK, h5py.File(path, "r") as file:
                # The dimensions of a group may be those of its parents, which are not looked at.
                header = None if self.group else _header(file, self.omitted)
                if (known := self._described.get(str(header))) is None:
                    return header, None
                values = {name: np.asarray(file[name][()]) for name in known.variables}
        except (OSError, KeyError, RuntimeError, TypeError):  # h5py may lack a filter.
            return None, None
        # NetCDF fills records that were never written, and turns the bytes of big-endian values.
        for name, variable in known.variables.items():
            if (values[name].shape, values[name].dtype) != (variable.shape, variable.dtype):
                return None, None
        variables = {
            name: xr.Variable(variable.dims, values[name], variable.attrs, variable.encoding)
            for name, variable in known.variables.items()
        }
        return header, xr.Dataset(variables, attrs=known.attrs)
