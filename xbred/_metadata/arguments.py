"""Data arguments as Datasets, and results as the type that was passed."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Labelled: TypeAlias = xr.Dataset | xr.DataArray

UNNAMED = "value"


def as_dataset(data: Any, what: str = "The input", *, name: str | None = None) -> xr.Dataset:
    """``data`` as a Dataset. A DataArray becomes the variable ``name``, else keeps its own."""
    if isinstance(data, xr.DataArray):
        name = name or (UNNAMED if data.name is None else str(data.name))
        return data.drop_vars(name, errors="ignore").to_dataset(name=name)
    if isinstance(data, xr.Dataset):
        return data
    hint = " Did you mean its .mean?" if isinstance(data, tuple) and "mean" in dir(data) else ""
    hint = " Call its .to_xarray()." if hasattr(data, "to_xarray") else hint
    raise TypeError(
        f"{what} must be an xarray Dataset or DataArray, not {type(data).__name__}.{hint}"
    )


def from_numbers(given: Any, names: Sequence[str]) -> Any:
    """One plain number for all these variables, or a mapping of numbers, as a Dataset."""
    if isinstance(given, Real | np.bool_) or (isinstance(given, np.ndarray) and not given.ndim):
        return xr.Dataset(dict.fromkeys(names, given))
    return xr.Dataset(given) if isinstance(given, dict) else given


def like(original: Data, result: xr.Dataset) -> Data:
    """``result`` as the type that the user passed."""
    if isinstance(original, xr.Dataset):
        return result
    array = result[UNNAMED if original.name is None else str(original.name)]
    provenance = {key: value for key, value in result.attrs.items() if key != "Conventions"}
    if "history" in array.attrs and "history" in provenance:
        provenance["history"] = f"{array.attrs['history']}\n{provenance['history']}"
    array = array.assign_attrs(provenance)
    array.name = original.name
    return array
