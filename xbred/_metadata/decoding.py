"""Values that are still as a file stored them: with fill values, or packed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._common.checks import listing
from .._kernels.arrays import Array

FILL_ATTRS = ("_FillValue", "missing_value")
DEFAULT_FILL = 9.969209968386869e36  # what NetCDF stores where nothing was written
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
    """Whether a variable states a fill value other than NaN."""
    return not np.isnan(fill_values(variable.attrs, variable.dtype)).all()


def _decode(variable: xr.Variable) -> xr.Variable:
    """Unpack a variable, and put NaN for its fill values.

    xarray does the unpacking. The masking is done here, so that it follows `fill_values`.
    """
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
    replacements = {
        name: _decode(variable)
        for name, variable in variables.items()
        if variable.dtype.kind in ("fiu" if unpack else "f")
        and isinstance(variable.dtype, np.dtype)  # pandas' own types mark gaps themselves.
        and (name in packed or _has_fill(variable))
    }
    return data.assign(replacements) if replacements else data


def is_ordinary(values: Array) -> bool:
    """Whether all values are finite, and none is NetCDF's default fill value. It is quick."""
    # NaN fails both comparisons. The margin allows for a fill value that has been rounded.
    return not values.size or bool(
        values.min() > -DEFAULT_FILL and values.max() < 0.999 * DEFAULT_FILL
    )


def refuse_unwritten(values: Array, what: str) -> None:
    """Refuse NetCDF's default fill value, which xarray leaves where nothing was written."""
    if (values == values.dtype.type(DEFAULT_FILL)).any():
        raise ValueError(
            f"{what} holds NetCDF's default fill value, {DEFAULT_FILL:.3g}. To make it NaN, call "
            ".bred.standardize() on it."
        )


def checked_for_unwritten(variable: xr.Variable, what: str) -> xr.Variable:
    """A variable that passes `refuse_unwritten`: now, or when it is computed."""

    def check(values: Array) -> Array:
        refuse_unwritten(np.asarray(values), what)
        return values

    # No smaller type can hold the default fill value.
    if variable.dtype.kind != "f" or variable.dtype.itemsize < 4:
        return variable
    if variable.chunks is None:
        check(variable.values)
        return variable
    return variable.copy(data=variable.data.map_blocks(check, meta=np.empty(0, variable.dtype)))
