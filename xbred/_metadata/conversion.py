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
from .._common.evidence import is_on_disk
from .._kernels.arrays import Array
from .attributes import fresh_attrs
from .units import spelling
from .values import snap_to_decimal
from .variables import PERTURBATION

_DIFFERENCE = re.compile(r"anomal|difference|increment|departure", re.I)
# Files give these units to a true ratio, and also to whatever has no units that they can spell.
_BARE = ("1", "", "unitless", "dimensionless")
_RATIO = re.compile(r"humidity|mixing.ratio|fraction|^(q|qv|qvapor|hus|huss|sphum) ", re.I)
_BEARING = re.compile(r"(deg(rees?)?|°)([ _]?(true|t))?", re.I)
_BLOCK = 2**16  # So many values are converted at once, which keeps the temporary arrays small.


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


def _as_written(values: Array) -> Array:
    """Values in float64. A float32 that stands for a short decimal, such as 0.9, becomes that."""
    exact = values.astype(np.float64)
    if values.dtype.kind != "f" or values.dtype.itemsize != 4:
        return exact
    exponent = np.floor(np.log10(np.maximum(np.abs(exact), 1e-300)))
    for digits in (7, 6):  # float32 holds six digits always, and seven mostly.
        power = 10.0 ** np.clip(digits - 1 - exponent, 0, 22)
        short = np.rint(values * power) / power
        exact = np.where(short.astype(np.float32) == values, short, exact)
    return exact


@dataclass(frozen=True)
class Conversion:
    """A change of units, which takes a value to ``factor * value + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def _of_array(self, values: Array) -> Array:
        """Convert values so that short decimals stay such: 0.9 mm is 0.0009 m to the last bit."""
        flat = np.ravel(values)
        result = np.empty(flat.size, values.dtype if values.dtype.kind == "f" else np.float64)
        with np.errstate(invalid="ignore"):  # Infinite values stay as they are.
            for block in (slice(start, start + _BLOCK) for start in range(0, flat.size, _BLOCK)):
                new = _as_written(flat[block]) * self.factor + self.offset
                result[block] = snap_to_decimal(new, scale=np.maximum(abs(new), abs(self.offset)))
        return result.reshape(values.shape)

    def __call__(self, values: xr.Variable, units: object) -> xr.Variable:
        """The values in the new ``units``."""
        data = values.data
        if self != Conversion() and values.chunks is None:
            data = self._of_array(values.values)
        elif self != Conversion():
            meta = self._of_array(np.empty((0,) * max(values.ndim, 1), values.dtype))
            data = data.map_blocks(self._of_array, meta=meta)
        return xr.Variable(values.dims, data, fresh_attrs(values.attrs) | {"units": units})


@cache
def between_units(source: str, target: str) -> Conversion | None:
    """The conversion from the units ``source`` to ``target``, or None if none is known."""
    source, target = spelling(source), spelling(target)
    # A mixing ratio is written as "kg kg-1" or as "1", and that needs no pint.
    if source.replace("kg kg-1", "1") == target.replace("kg kg-1", "1"):
        return Conversion()
    # pint does not know the "degree true" of directions.
    source, target = ("degree" if _BEARING.fullmatch(text) else text for text in (source, target))
    if source == target:
        return Conversion()
    far = 2.0**40
    try:
        units = _registry()
        # The image of 0 gives the offset. That of a large number gives the factor, of which
        # subtracting the offset then loses no digits.
        quantities = [units.Quantity(np.array([0.0, far]), text) for text in (source, target)]
        # pint would convert an angle, or a practical salinity, to a plain number. Their root units
        # tell them apart.
        if len({str(quantity.to_root_units().units) for quantity in quantities}) > 1:
            return None
        zero, image = quantities[0].to(quantities[1].units).magnitude
    except Exception:  # pint's parser raises all sorts
        return None
    return Conversion(*snap_to_decimal([(image - zero) / far, zero]).tolist())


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


def _is_factor_in_doubt(name: str, *attrs: Mapping[Any, Any]) -> bool:
    """Whether the units of two variables are no evidence that their numbers differ by a factor."""
    # Salinities near 35 go by the units 1, 1e-3 and g/kg alike.
    if any("salinity" in str(item.get("standard_name")) for item in attrs):
        return True
    units = {str(item["units"]).strip().lower() for item in attrs}
    if not units.intersection(_BARE) or units & {"%", "percent"}:
        return False
    # A bare 1 counts only for what is known to be a ratio, such as a specific humidity.
    names = (str(item.get(key, "")) for item in attrs for key in ("standard_name", "long_name"))
    wording = " ".join([name, *names])
    return "salin" in wording.lower() or not _RATIO.search(wording)


def known_conversion(
    name: str, source: Mapping[Any, Any], target: Mapping[Any, Any], *, difference: bool
) -> Conversion | None:
    """What `conversion` returns, without its warning."""
    if "units" not in source or "units" not in target:
        return None
    change = between_units(
        *(str(item["units"]).removeprefix("delta_") for item in (source, target))
    )
    if change is None or (change.factor != 1 and _is_factor_in_doubt(name, source, target)):
        return None
    without_offset = difference or is_difference(source) or is_difference(target)
    return Conversion(change.factor) if without_offset else change


def conversion(
    name: str, source: Mapping[Any, Any], target: Mapping[Any, Any], what: str, *, difference: bool
) -> Conversion | None:
    """The conversion of the variable ``name`` of the argument ``what`` to other units.

    ``source`` and ``target`` are attributes; ``what`` serves only the warning. The
    result is None if either states no units, and None with a warning if the units cannot be
    converted. Differences get the factor but no offset. ``difference`` declares the values to be
    such, whatever the attributes say.
    """
    change = known_conversion(name, source, target, difference=difference)
    if change is None and "units" in source and "units" in target:
        warn(
            f"{what} has {name!r} in {source['units']}, where the data have {target['units']}. "
            "xbred cannot convert these: convert one of them, or give both the same units "
            "attribute."
        )
    return change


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
        and not is_on_disk(variable)
        and isinstance(variable[(slice(0),) * variable.ndim].data, pint.Quantity)  # loads nothing
    }
    # Coordinates are taken out of ``plain``, which leaves the data variables in it.
    coords = {name: plain.pop(name) for name in data.coords if name in plain}
    return data.drop_vars(coords).assign(plain).assign_coords(coords) if plain or coords else data
