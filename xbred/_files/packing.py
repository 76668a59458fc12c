"""Whether a file's way of storing a variable can hold its perturbations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._kernels.arrays import Array
from .._metadata.decoding import fill_values

_ROUNDING_SHARE = 0.01  # Storing may add an RMS error of this share of the smallest perturbation.

# Attributes by which the NetCDF library rounds new values, and the base of the digits they count.
QUANTIZERS = {
    "least_significant_digit": 10,
    "_QuantizeBitGroomNumberOfSignificantDigits": 10,
    "_QuantizeGranularBitRoundNumberOfSignificantDigits": 10,
    "_QuantizeBitRoundNumberOfSignificantBits": 2,
}


def packed(values: Any, attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Any:
    """Values as a variable of this type and with these attributes stores them."""
    raw = (values.astype(np.float64) - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    return np.rint(raw) if dtype.kind in "iu" else raw


def _covers(coding: Mapping[Any, Any], dtype: np.dtype[Any], values: Array) -> bool:
    """Whether values, once packed, lie within the integer type and its valid range."""
    raw, limits = packed(values, coding, dtype), np.iinfo(dtype)
    low, high = coding.get(
        "valid_range", (coding.get("valid_min", limits.min), coding.get("valid_max", limits.max))
    )
    within = max(low, limits.min) <= raw.min() and raw.max() <= min(high, limits.max)
    return within and "_Unsigned" not in coding


def _step(coding: Mapping[Any, Any], dtype: np.dtype[Any], values: Array) -> float:
    """The distance between neighbouring values that can be stored; 0 for plain floats."""
    if dtype.kind in "iu":
        return abs(float(coding.get("scale_factor", 1)))
    for key, base in QUANTIZERS.items():
        if key in coding:
            largest = 1.0 if key == "least_significant_digit" else float(np.abs(values).max())
            return largest * float(base) ** -float(coding[key])
    return 0.0


def storage_holds(stored: xr.Variable, analysis: xr.Variable, states: xr.Variable) -> bool:
    """Whether a variable, as ``stored`` in the analysis file, can take all these states."""
    coding = {**stored.encoding, **stored.attrs}
    dtype = np.dtype(coding.get("dtype", stored.dtype))
    if dtype.kind == "f" and not QUANTIZERS.keys() & coding.keys():
        return True
    stats = {
        "ends": xr.Variable.concat([states.min(), states.max()], "end"),
        "smallest": ((states - analysis) ** 2).mean(analysis.dims).min() ** 0.5,
        "fills": xr.DataArray(packed(states, coding, dtype)).isin(fill_values(coding, dtype)).any(),
    }
    computed = xr.Dataset(stats).compute()
    ends, smallest = computed["ends"].values, float(computed["smallest"])
    if np.isnan(ends).all():
        return True
    if dtype.kind in "iu" and (computed["fills"] or not _covers(coding, dtype, ends)):
        return False
    # Rounding to a step has an RMS error of the step over the root of 12.
    return smallest == 0 or _step(coding, dtype, ends) / 12**0.5 <= _ROUNDING_SHARE * smallest
