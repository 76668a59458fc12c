"""Data arguments as Datasets, and results as the type that was passed."""

from typing import Any, TypeAlias, TypeVar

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
    raise TypeError(
        f"{what} must be an xarray Dataset or DataArray, not {type(data).__name__}.{hint}"
    )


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
