"""Bring values to other units. pint is loaded only when two spellings differ."""

import re
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from .._common.errors import warn
from .attributes import fresh_attrs
from .units import spelling
from .variables import PERTURBATION

_DIFFERENCE = re.compile(r"anomal|difference|increment|departure", re.I)


@cache
def _registry() -> Any:
    import pint

    own = pint.get_application_registry().get()
    with warnings.catch_warnings(action="ignore"):
        from cf_xarray.units import units
    pint.set_application_registry(own)  # the import takes the place of the user's registry
    return units


@dataclass(frozen=True)
class Conversion:
    """``factor * value + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: xr.Variable, units: object) -> xr.Variable:
        """The values in the new ``units``."""
        data = values.data
        if self != Conversion():
            floating = values.dtype if values.dtype.kind == "f" else np.dtype(np.float64)
            data = (data.astype(np.float64) * self.factor + self.offset).astype(floating)
        return xr.Variable(values.dims, data, fresh_attrs(values.attrs) | {"units": units})


@cache
def between_units(source: str, target: str) -> Conversion | None:
    """What takes values from one of these units to the other; None if that is not known."""
    source, target = spelling(source), spelling(target)
    if source.replace("kg kg-1", "1") == target.replace("kg kg-1", "1"):
        return Conversion()
    try:
        units = _registry()
        quantities = [units.Quantity(np.array([0.0, 1.0]), text) for text in (source, target)]
        # pint takes an angle, or a practical salinity, for a plain number.
        if len({str(quantity.to_root_units().units) for quantity in quantities}) > 1:
            return None
        zero, one = quantities[0].to(quantities[1].units).magnitude
    except Exception:  # pint's parser raises all sorts
        return None
    return Conversion(float(f"{one - zero:.13g}"), float(zero))


def is_difference(attrs: Mapping[Any, Any]) -> bool:
    """Whether attributes say that values are differences, to which no offset applies."""
    told = " ".join(
        str(attrs.get(key, "")) for key in ("standard_name", "long_name", "units_metadata")
    )
    by_xbred = PERTURBATION.match(str(attrs.get("long_name", "")))
    return bool(
        _DIFFERENCE.search(told) or by_xbred or str(attrs.get("units")).startswith("delta_")
    )


def conversion(
    name: str, source: Mapping[Any, Any], target: Mapping[Any, Any], what: str, *, difference: bool
) -> Conversion | None:
    """What takes the variable ``name`` of ``what`` to the units of ``target``, if both state any.

    Units that cannot be converted get a warning.
    """
    if "units" not in source or "units" not in target:
        return None
    ours, theirs = str(target["units"]), str(source["units"])
    found = between_units(theirs.removeprefix("delta_"), ours.removeprefix("delta_"))
    # Salinities near 35 go by the units 1, 1e-3 and g/kg alike.
    salinity = any("salinity" in str(attrs.get("standard_name")) for attrs in (source, target))
    if found is None or (salinity and found.factor != 1):
        warn(
            f"{what} has {name!r} in {theirs}, where the data have {ours}. xbred cannot convert "
            "these: convert one of them, or give both the same units attribute."
        )
        return None
    return (
        Conversion(found.factor)
        if difference or is_difference(source) or is_difference(target)
        else found
    )


def converted(
    name: str, values: xr.Variable, target: Mapping[Any, Any], what: str, *, difference: bool
) -> xr.Variable:
    """``values`` in the units of ``target``, as far as `conversion` knows them."""
    found = conversion(name, values.attrs, target, what, difference=difference)
    return values if found in (None, Conversion()) else found(values, target["units"])  # type: ignore[misc]


def _stripped(variable: xr.Variable) -> xr.Variable:
    _registry()  # it brings the format
    quantity = variable.data
    units = format(quantity.units, "cf").replace("°", "deg").replace("Δ", "delta_")
    return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": units})


def dequantified(data: xr.Dataset) -> xr.Dataset:
    """``data`` with the units of any pint quantities as attributes."""
    if (pint := sys.modules.get("pint")) is None:
        return data
    plain = {
        name: _stripped(variable)
        for name, variable in data.variables.items()
        if variable.dtype.kind in "fiub"
        and not isinstance(variable, xr.IndexVariable)
        and isinstance(variable[(slice(0),) * variable.ndim].data, pint.Quantity)  # loads nothing
    }
    coords = {name: plain.pop(name) for name in data.coords if name in plain}
    return data.drop_vars(coords).assign(plain).assign_coords(coords) if plain or coords else data
