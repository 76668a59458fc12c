"""Values that are still as a file stored them: with fill values, or packed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array

FILL_ATTRS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def is_packed(variable: xr.Variable) -> bool:
    """Whether a variable still needs its scale factor or its offset."""
    attrs = variable.attrs
    return bool(
        np.any(attrs.get("scale_factor", 1) != 1) or np.any(attrs.get("add_offset", 0) != 0)
    )


def fill_values(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Array:
    """The stored values that mark gaps. One that the type cannot hold marks nothing."""
    stated = [np.ravel(attrs[key]) for key in FILL_ATTRS if key in attrs]
    fills = np.concatenate([np.empty(0, dtype), *(f for f in stated if f.dtype.kind in "fiu")])
    with np.errstate(all="ignore"):
        stored = fills.astype(dtype)
    return stored if dtype.kind == "f" else stored[stored == fills]


def _has_fill(variable: xr.Variable) -> bool:
    return not np.isnan(fill_values(variable.attrs, variable.dtype)).all()


def _decode(variable: xr.Variable) -> xr.Variable:
    packing = {key: variable.attrs[key] for key in _PACKING if key in variable.attrs}
    raw = xr.Variable(variable.dims, variable.data, packing)
    values = xr.decode_cf(xr.Dataset({"_": raw}))["_"].variable
    fills = fill_values(variable.attrs, variable.dtype)
    missing = xr.Variable(variable.dims, np.isin(variable.data, fills))
    attrs = {
        key: item for key, item in variable.attrs.items() if key not in (*FILL_ATTRS, *_PACKING)
    }
    return xr.Variable(variable.dims, values.where(~missing).data, attrs, variable.encoding)


def decoded(data: xr.Dataset, *, unpack: bool) -> xr.Dataset:
    """``data`` with NaN for its fill values.

    Without ``unpack``, integers stay as they are and packed values are an error.
    """
    variables = {name: data.variables[name] for name in data.data_vars}
    packed = [name for name, variable in variables.items() if is_packed(variable)]
    if packed and not unpack:
        raise ValueError(
            f"{listing(packed)} still hold packed values. Open the file with "
            "mask_and_scale=True, or call xr.decode_cf."
        )
    raw = {
        name: _decode(variable)
        for name, variable in variables.items()
        if variable.dtype.kind in ("fiu" if unpack else "f")
        and (name in packed or _has_fill(variable))
    }
    return data.assign(raw) if raw else data
