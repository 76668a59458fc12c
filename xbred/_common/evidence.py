"""Facts about the data with what they rest on, and a way to look without loading."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Generic, TypeVar

import xarray as xr

from .._kernels.arrays import Array

Value = TypeVar("Value", covariant=True)

_SMALL = 2**21  # values

_frugal: ContextVar[bool] = ContextVar("xbred_frugal", default=False)


@dataclass(frozen=True)
class Fact(Generic[Value]):
    """Something known about the data, and in words how it is known."""

    value: Value
    evidence: str


class NotRead(Exception):
    """A fact needs values that `without_loading` does not let it load."""


@contextmanager
def without_loading() -> Iterator[None]:
    """Within this, `values_of` computes nothing lazy and loads nothing large."""
    token = _frugal.set(True)
    try:
        yield
    finally:
        _frugal.reset(token)


def values_of(variable: xr.Variable, name: str) -> Array:
    """The values that a fact is read from."""
    if _frugal.get() and (variable.chunks is not None or variable.size > _SMALL):
        raise NotRead(name)
    return variable.values


def is_in_memory(variable: xr.Variable) -> bool:
    """Whether the values are in memory, and neither on disk nor in a dask graph."""
    # xarray has no public way to tell. Should it drop this attribute, a variable that was opened
    # lazily without dask counts as in memory, and is read earlier than it has to be.
    return bool(getattr(variable, "_in_memory", variable.chunks is None))


def is_on_disk(variable: xr.Variable) -> bool:
    """Whether the values are still in the file that xarray opened, and not in a dask graph."""
    # xarray counts a pint quantity as not in memory either.
    is_lazy = not is_in_memory(variable) and variable.chunks is None
    return is_lazy and not hasattr(getattr(variable, "_data", None), "magnitude")


def is_loaded(variable: xr.Variable) -> bool:
    """Whether the values are in memory and, inside `without_loading`, few enough to look at."""
    return is_in_memory(variable) and not (_frugal.get() and variable.size > _SMALL)
