"""A text that tells norms apart, and that a file can store."""

from collections.abc import Mapping
from dataclasses import fields
from numbers import Real

import numpy as np
import xarray as xr

from .._kernels.hashing import digest
from .._metadata.attributes import as_attribute
from .norm import as_norm


def _text(option: object) -> str:
    """Spell an option so that neither the order of a mapping nor the type of a number counts."""
    if isinstance(option, xr.DataArray):
        values = option.transpose(*sorted(option.dims, key=str)).values.astype(np.float64)
        return f"array {digest([values.tobytes()])[:8]}"
    if isinstance(option, Mapping):  # A Dataset is one too.
        return "{" + ", ".join(sorted(f"{key}: {_text(option[key])}" for key in option)) + "}"
    if isinstance(option, slice):
        return f"{_text(option.start)} to {_text(option.stop)}"
    if isinstance(option, list | tuple | set | frozenset):
        return "[" + ", ".join(sorted(map(_text, option))) + "]"
    return str(float(option) if isinstance(option, Real) else as_attribute(option))


def signature_of(norm: object) -> str:
    """Describe a ``norm=`` argument. Unlike its repr, this depends on the values of its arrays."""
    norm = as_norm(norm)
    options = {item.name: getattr(norm, item.name) for item in fields(norm)}
    spelled = (f"{name}={_text(option)}" for name, option in options.items() if option is not None)
    return f"Norm({', '.join(spelled)})"
