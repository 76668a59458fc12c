"""Bring values to other units. pint is loaded only when two spellings differ.

`between_units` knows only the two units. `conversion` also reads the variables' attributes, which
may show that the values are differences, and `converted` applies it. `dequantified` turns pint
quantities in the input into plain numbers.
"""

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
    """Return cf_xarray's pint registry, which reads units as CF spells them."""
    import pint

    users_registry = pint.get_application_registry().get()
    with warnings.catch_warnings(action="ignore"):
        from cf_xarray.units import units
    # That import makes its registry the application's, so the user's is put back.
    pint.set_application_registry(users_registry)
    return units


@dataclass(frozen=True)
class Conversion:
    """A change of units, which takes a value to ``factor * value + offset``."""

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
    """The conversion from the units ``source`` to ``target``, or None if none is known."""
    source, target = spelling(source), spelling(target)
    # A mixing ratio is written as "kg kg-1" or as "1", and that needs no pint.
    if source.replace("kg kg-1", "1") == target.replace("kg kg-1", "1"):
        return Conversion()
    try:
        units = _registry()
        # The images of 0 and 1 give the offset and the factor.
        quantities = [units.Quantity(np.array([0.0, 1.0]), text) for text in (source, target)]
        # pint would convert an angle, or a practical salinity, to a plain number. Their root units
        # tell them apart.
        if len({str(quantity.to_root_units().units) for quantity in quantities}) > 1:
            return None
        zero, one = quantities[0].to(quantities[1].units).magnitude
    except Exception:  # pint's parser raises all sorts
        return None
    # Thirteen digits drop the rounding error that subtracting a large offset leaves.
    return Conversion(float(f"{one - zero:.13g}"), float(zero))


def is_difference(attrs: Mapping[Any, Any]) -> bool:
    """Whether attributes say that values are differences, to which no offset applies.

    A difference of 1 degC is 1 K, not 274.15 K. pint writes such units as ``delta_degC``.
    """
    descriptions = " ".join(
        str(attrs.get(key, "")) for key in ("standard_name", "long_name", "units_metadata")
    )
    by_xbred = PERTURBATION.match(str(attrs.get("long_name", "")))
    return bool(
        _DIFFERENCE.search(descriptions) or by_xbred or str(attrs.get("units")).startswith("delta_")
    )


def conversion(
    name: str, source: Mapping[Any, Any], target: Mapping[Any, Any], what: str, *, difference: bool
) -> Conversion | None:
    """The conversion of the variable ``name`` of the argument ``what`` to other units.

    ``source`` and ``target`` are attributes; ``name`` and ``what`` serve only the warning. The
    result is None if either states no units, and None with a warning if the units cannot be
    converted. Differences get the factor but no offset. ``difference`` declares the values to be
    such, whatever the attributes say.
    """
    if "units" not in source or "units" not in target:
        return None
    target_units, source_units = str(target["units"]), str(source["units"])
    change = between_units(source_units.removeprefix("delta_"), target_units.removeprefix("delta_"))
    # Salinities near 35 go by the units 1, 1e-3 and g/kg alike, so a factor cannot be trusted.
    salinity = any("salinity" in str(attrs.get("standard_name")) for attrs in (source, target))
    if change is None or (salinity and change.factor != 1):
        warn(
            f"{what} has {name!r} in {source_units}, where the data have {target_units}. xbred "
            "cannot convert these: convert one of them, or give both the same units attribute."
        )
        return None
    return (
        Conversion(change.factor)
        if difference or is_difference(source) or is_difference(target)
        else change
    )


def converted(
    name: str, values: xr.Variable, target: Mapping[Any, Any], what: str, *, difference: bool
) -> xr.Variable:
    """``values`` in the units of ``target``, as far as `conversion` knows them."""
    change = conversion(name, values.attrs, target, what, difference=difference)
    if change is None or change == Conversion():
        return values
    return change(values, target["units"])


def _stripped(variable: xr.Variable) -> xr.Variable:
    """A variable that holds a pint quantity, as plain numbers with a ``units`` attribute."""
    _registry()  # Importing cf_xarray registers the format "cf".
    quantity = variable.data
    # pint prints symbols such as "Δ°C", which are spelled out as "delta_degC".
    units = format(quantity.units, "cf").replace("°", "deg").replace("Δ", "delta_")
    return xr.Variable(variable.dims, quantity.magnitude, variable.attrs | {"units": units})


def dequantified(data: xr.Dataset) -> xr.Dataset:
    """``data`` with the units of any pint quantities as attributes."""
    # There can be no quantities unless the user has imported pint, which is slow to import.
    if (pint := sys.modules.get("pint")) is None:
        return data
    plain = {
        name: _stripped(variable)
        for name, variable in data.variables.items()
        if variable.dtype.kind in "fiub"
        and not isinstance(variable, xr.IndexVariable)
        and isinstance(variable[(slice(0),) * variable.ndim].data, pint.Quantity)  # loads nothing
    }
    # Coordinates are taken out of ``plain``, which leaves the data variables in it.
    coords = {name: plain.pop(name) for name in data.coords if name in plain}
    return data.drop_vars(coords).assign(plain).assign_coords(coords) if plain or coords else data
