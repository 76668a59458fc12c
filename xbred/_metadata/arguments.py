"""Data arguments as Datasets, and results as the type that was passed."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Labelled: TypeAlias = xr.Dataset | xr.DataArray

UNNAMED = "value"  # the variable that a DataArray without a name becomes


def as_dataset(data: Any, what: str = "The input", *, name: str | None = None) -> xr.Dataset:
    """Return ``data`` as a Dataset, or raise an error that calls it ``what``.

    A DataArray becomes the variable ``name``, which is by default its own name.
    """
    if isinstance(data, xr.DataArray):
        name = name or (UNNAMED if data.name is None else str(data.name))
        # A coordinate of the same name would clash with the new variable.
        return data.drop_vars(name, errors="ignore").to_dataset(name=name)
    if isinstance(data, xr.Dataset):
        return data
    hint = " Did you mean its .mean?" if isinstance(data, tuple) and "mean" in dir(data) else ""
    hint = " Call its .to_xarray()." if hasattr(data, "to_xarray") else hint
    raise TypeError(
        f"{what} must be an xarray Dataset or DataArray, not {type(data).__name__}.{hint}"
    )


def from_numbers(argument: Any, names: Sequence[str]) -> Any:
    """Turn one plain number for all ``names``, or a dict of numbers, into a Dataset.

    Any other argument is returned as it is.
    """
    if isinstance(argument, Real | np.bool_) or (
        isinstance(argument, np.ndarray) and not argument.ndim
    ):
        return xr.Dataset(dict.fromkeys(names, argument))
    return xr.Dataset(argument) if isinstance(argument, dict) else argument


def like(original: Data, result: xr.Dataset) -> Data:
    """Return ``result`` as the type of ``original``, which the user passed.

    A DataArray takes over the Dataset's attributes, since they record how it was made.
    """
    if isinstance(original, xr.Dataset):
        return result
    array = result[UNNAMED if original.name is None else str(original.name)]
    provenance = {key: value for key, value in result.attrs.items() if key != "Conventions"}
    if "history" in array.attrs and "history" in provenance:
        provenance["history"] = f"{array.attrs['history']}\n{provenance['history']}"
    array = array.assign_attrs(provenance)
    array.name = original.name
    return array
