"""The addresses of NumPy's own inner loops, so that machine code can call them.

NumPy's ``exp`` or ``sin`` may differ from the C library's in the last bit, depending on the
processor. Only NumPy's own loop is sure to round as NumPy does.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .graph import Untraceable

# NumPy gives the capsule another name whenever it changes the layout of what is inside.
_CAPSULE_NAME = b"numpy_1.24_ufunc_call_info"
_CAPSULES: list[Any] = []  # they own the memory that the addresses point to


class _CallInfo(ctypes.Structure):
    """The start of the structure that the docstring of ``ufunc._get_strided_loop`` describes."""

    _fields_ = (
        ("strided_loop", ctypes.c_size_t),
        ("context", ctypes.c_size_t),
        ("auxdata", ctypes.c_size_t),
        ("requires_pyapi", ctypes.c_bool),
    )


class UfuncLoop(NamedTuple):
    """It is called as ``address(context, arrays, count, strides, auxdata)``."""

    address: int
    context: int
    auxdata: int


@cache
def ufunc_loop(name: str) -> UfuncLoop:
    """The float64 loop of the ufunc of this name."""
    ufunc = getattr(np, name)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_in = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    try:  # NumPy calls both methods experimental. A capsule of another name is a ValueError.
        _, capsule = ufunc._resolve_dtypes_and_context((np.dtype(float),) * ufunc.nin + (None,))
        ufunc._get_strided_loop(capsule)
        info = _CallInfo.from_address(pointer_in(capsule, _CAPSULE_NAME))
    except (AttributeError, TypeError, ValueError) as error:
        raise Untraceable(
            f"uses np.{name}, whose loop NumPy {np.__version__} does not hand out; "
            "upgrade xbred or install an older NumPy"
        ) from error
    if info.requires_pyapi:
        raise Untraceable(f"uses np.{name}, which cannot run without Python")
    _CAPSULES.append(capsule)
    return UfuncLoop(info.strided_loop, info.context, info.auxdata)
