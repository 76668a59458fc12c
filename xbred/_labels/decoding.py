"""Values that are still as a file stored them: with fill values, or packed."""

import numpy as np
import xarray as xr

from .._common.checks import listing

_FILL = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def _is_packed(variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return bool(
        np.any(attrs.get("scale_factor", 1) != 1) or np.any(attrs.get("add_offset", 0) != 0)
    )


def _has_fill(variable: xr.Variable) -> bool:
    fills = (np.asarray(variable.attrs[key]) for key in _FILL if key in variable.attrs)
    return any(fill.dtype.kind in "fiu" and not np.isnan(fill).all() for fill in fills)


def _decode(variable: xr.Variable) -> xr.Variable:
    coding = {key: variable.attrs[key] for key in (*_FILL, *_PACKING) if key in variable.attrs}
    fills = np.concatenate([np.ravel(coding.pop(key, [])) for key in _FILL])
    raw = xr.Variable(variable.dims, variable.data, coding)
    values = xr.decode_cf(xr.Dataset({"_": raw}))["_"].variable
    with np.errstate(all="ignore"):  # a fill value may not fit the type, and then marks nothing
        stored = fills.astype(variable.dtype)
    stored = stored if variable.dtype.kind == "f" else stored[stored == fills]
    missing = xr.Variable(variable.dims, np.isin(variable.data, stored))
    attrs = {key: item for key, item in variable.attrs.items() if key not in (*_FILL, *_PACKING)}
    return xr.Variable(variable.dims, values.where(~missing).data, attrs, variable.encoding)


def decoded(data: xr.Dataset, *, unpack: bool) -> xr.Dataset:
    """``data`` with NaN for its fill values.

    Without ``unpack``, integers stay as they are and packed values are an error.
    """
    variables = {name: data.variables[name] for name in data.data_vars}
    packed = [name for name, variable in variables.items() if _is_packed(variable)]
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
