"""Attributes and encoding that make a result true and ready for ``to_netcdf``."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from .._common.memory import fits_in_memory
from .._version import __version__
from .arguments import Data, like
from .values import calendar_of
from .variables import PERTURBATION, linked_names

MEMBER_ATTRS = {"long_name": "ensemble member", "standard_name": "realization", "units": "1"}

# Readers mask values outside a valid range, and these ranges describe the input.
_STALE_ATTRS = ("valid_min", "valid_max", "valid_range", "actual_range", "missing_value")
# With decode_coords="all", xarray moves these links from the attributes to the encoding.
_LINK_ENCODING = ("bounds", "grid_mapping", "cell_measures", "formula_terms")


def member_labels(size: int, dim: str = "member") -> xr.Variable:
    """A fresh member coordinate."""
    fits_in_memory([size], np.int64, "Ask for fewer members.")
    return xr.Variable(dim, np.arange(size, dtype=np.int32), dict(MEMBER_ATTRS))


def fresh_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes that stay true when a variable's values change."""
    return {key: value for key, value in attrs.items() if key not in _STALE_ATTRS}


def derived_attrs(
    name: str, attrs: Mapping[Any, Any], quantity: str, units: str | None = None
) -> dict[str, str]:
    """Attributes of a ``quantity`` of a variable, by default in the variable's units."""
    derived = {"long_name": f"{quantity} of {attrs.get('long_name', name)}"}
    if units := units or attrs.get("units"):
        derived["units"] = units
    return derived


def vector_attrs(name: str, attrs: Mapping[Any, Any], quantity: str) -> dict[Any, Any]:
    """Attributes of a perturbation. It keeps the standard name, by which norms find it."""
    long_name = PERTURBATION.sub("", str(attrs.get("long_name", name)))
    return fresh_attrs(attrs) | {"long_name": f"{quantity} of {long_name}"}


def as_attribute(value: Any) -> str | float:
    """Return a parameter as a number or a text that a NetCDF attribute can hold."""
    if isinstance(value, float):
        return value
    if (
        isinstance(value, Integral)
        and not isinstance(value, bool | np.timedelta64)
        and abs(int(value)) < 2**31
    ):
        return np.int32(value)  # type: ignore[return-value]
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    if isinstance(value, xr.Dataset | xr.DataArray):
        return type(value).__name__
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {as_attribute(item)}" for key, item in value.items()) + "}"
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return as_attribute(value.tolist())
    # A memory address in a repr would make the results of equal calls differ.
    return re.sub(r" at 0x[0-9a-f]+", "", str(value))


def _encoding(variable: xr.Variable, *, may_be_missing: bool) -> dict[str, Any]:
    """The encoding that stays true for new values: links to other variables, and the calendar.

    The rest is dropped, because the input's packing or integer type would corrupt new values.
    """
    old = variable.encoding
    encoding = {key: old[key] for key in _LINK_ENCODING if key in old}
    if variable.dtype.kind == "M" or (variable.dtype.kind == "O" and "calendar" in old):
        encoding |= {key: old[key] for key in ("units", "calendar") if key in old}
        if "units" in old:  # New times need not be whole numbers in the old units.
            encoding["dtype"] = np.dtype(np.float64)
    elif variable.dtype.kind == "O" and not variable.chunks and calendar_of(variable.values):
        encoding["dtype"] = np.dtype(np.float64)
    if not may_be_missing:
        encoding["_FillValue"] = None  # CF allows none on coordinates and bounds
    return encoding


def _name_coordinates(data: xr.Dataset) -> None:
    """Write each variable's coordinates into its encoding, in place.

    When it writes a file, xarray omits a coordinate whose name is part of a linked name, as ``lat``
    is of ``lat_bnds``. An explicit list prevents that.
    """
    linked = {
        name
        for variable in data.variables.values()
        for link in _LINK_ENCODING
        if link in variable.encoding
        for name in linked_names(variable, link)
    }
    for key in data.data_vars if linked else ():
        names = sorted(map(str, set(data[key].coords) - set(data.dims) - linked))
        if names and "coordinates" not in data.variables[key].attrs:
            data.variables[key].encoding["coordinates"] = " ".join(names)


def stamp(data: xr.Dataset, verb: str, /, **parameters: Any) -> xr.Dataset:
    """Record a verb and its parameters in the attributes, and drop stale encoding.

    The history has no date, so that equal calls give identical results.
    """
    data = data.copy()
    bounds = {
        name for linking in data.variables.values() for name in linked_names(linking, "bounds")
    }
    for name, variable in data.variables.items():
        variable.encoding = _encoding(
            variable, may_be_missing=name not in data.dims and name not in bounds
        )
        for link in ("bounds", "cell_measures", "grid_mapping"):
            # Reading with decode_coords="all" left it here, and writing needs its target.
            if not set(linked_names(variable, link)) <= set(data.variables):
                variable.encoding.pop(link, None)
    _name_coordinates(data)
    seed = parameters.pop("rng", None)
    is_label_seed = isinstance(getattr(seed, "seed", None), Integral)
    if isinstance(seed, Integral) or is_label_seed:  # A Generator has no seed to record.
        parameters["seed"] = str(seed)  # NetCDF cannot hold large integers
    recorded = {key: as_attribute(value) for key, value in parameters.items() if value is not None}
    call = ", ".join(f"{key}={value}" for key, value in recorded.items())
    history = [data.attrs.get("history"), f"xbred {__version__}: {verb}({call})"]
    data.attrs = {
        "Conventions": "CF-1.11",
        # The parameters of an earlier call of the same verb are outdated.
        **{key: value for key, value in data.attrs.items() if not str(key).startswith(f"{verb}_")},
        **{f"{verb}_{key}": value for key, value in recorded.items()},
        "history": "\n".join(str(line) for line in history if line),
    }
    data.encoding = {}
    return data


def finish(original: Data, result: xr.Dataset, verb: str, /, **parameters: Any) -> Data:
    """`stamp` a result and return it as the type that the user passed."""
    return like(original, stamp(result, verb, **parameters))


def finish_array(result: xr.Dataset, name: str, verb: str, /, **parameters: Any) -> xr.DataArray:
    """`stamp` a result and return its variable ``name``."""
    return finish(result[name], result, verb, **parameters)
