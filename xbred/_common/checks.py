"""Checks of plain arguments."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from .._kernels.arrays import Array

Numbers: TypeAlias = float | Sequence[float] | Array | xr.DataArray

_MOST_LISTED = 12


def listing(names: Iterable[Any], *, quoted: bool = True, most: int = _MOST_LISTED) -> str:
    """Names for a message. Of many, only the first are given: a restart file has hundreds."""
    texts = [repr(str(name)) if quoted else str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def finite(name: str, value: Any) -> float:
    """Return ``value`` if it is one finite number."""
    if isinstance(value, xr.DataArray | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return ``value`` if it is one positive number."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be positive{' or zero' if or_zero else ''}, not {value}.")
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def choice(name: str, value: Any, options: Iterable[Any]) -> None:
    """Check that ``value`` is one of ``options``."""
    options = list(options)
    if not isinstance(value, str | None) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
