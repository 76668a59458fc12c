"""A digest of settings that follows functions into all that they refer to."""

import copyreg
import dataclasses
import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})
_MOST_PARTS = 200_000


class _Opaque(Exception):
    """A setting holds something whose content cannot be seen."""


def _is_library(module: ModuleType | None) -> bool:
    """Whether a module is installed, and so known by its name."""
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return module.__name__.partition(".")[0] == "xbred" or (
        str(file).startswith(_LIBRARY_FOLDERS) if file else module.__spec__ is not None
    )


def names_in(code: CodeType) -> list[str]:
    """The global names and the attributes that some code uses."""
    inner = [names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return sorted({*code.co_names}.union(*inner))


def _function_parts(function: FunctionType) -> list[Any]:
    """Its code, its defaults, and every variable that it reads from outside."""
    captured = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            captured.append(cell.cell_contents)
    parts = [function.__defaults__, function.__kwdefaults__, vars(function), captured]
    if _is_library(sys.modules.get(function.__module__)):
        return [function.__module__, function.__qualname__, *parts]
    names = names_in(function.__code__)
    read = {name: function.__globals__[name] for name in names if name in function.__globals__}
    attributes = [
        {name: vars(module)[name] for name in names if name in vars(module)}
        for module in (*read.values(), *captured)
        if isinstance(module, ModuleType) and not _is_library(module)
    ]
    return [function.__code__, read, attributes, *parts]


def _class_parts(kind: type) -> list[Any]:
    if _is_library(sys.modules.get(kind.__module__)):
        return [kind.__module__, kind.__qualname__]
    own = {
        name: value
        for name, value in vars(kind).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [kind.__bases__, own]


def _pickled_parts(value: Any) -> list[Any]:
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # an object of the user's may raise anything
        raise _Opaque from None
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _parts(value: Any) -> list[Any]:
    """What an object consists of."""
    match value:
        case xr.Dataset():
            return [dict(value.variables), list(value.coords)]
        case xr.DataArray():
            return [value.variable, dict(value.coords.variables)]
        case xr.Variable():
            return [value.dims, value.values, value.attrs]
        case np.ndarray() if not isinstance(value, np.ma.MaskedArray):
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [str(value.dtype), value.shape, content]
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(value, key=repr)
        case Mapping():
            return list(value.items())
        case FunctionType():
            return _function_parts(value)
        case MethodType() | staticmethod() | classmethod():
            return [value.__func__, getattr(value, "__self__", None)]
        case property():
            return [value.fget]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case ModuleType():
            return [value.__name__]
        case type():
            return _class_parts(value)
    if isinstance(source := getattr(value, "py_func", None), FunctionType):  # numba
        return [source]
    if dataclasses.is_dataclass(value) and _is_library(sys.modules.get(value.__module__)):
        return [type(value), *(getattr(value, item.name) for item in dataclasses.fields(value))]
    return _pickled_parts(value)


def _contents(settings: Any) -> Iterator[Any]:
    """Every object that ``settings`` reach, each followed by the number of its parts."""
    pending, seen = [settings], dict[int, tuple[int, Any]]()
    while pending:
        value = pending.pop()
        if isinstance(value, str | bytes | int | float | complex | None) or value is ...:
            yield value
        elif id(value) in seen:
            yield f"object {seen[id(value)][0]} again"
        else:
            seen[id(value)] = len(seen), value  # held, so that its id is not used again
            if len(seen) > _MOST_PARTS:
                raise _Opaque
            parts = _parts(value)
            yield f"{type(value).__name__} of {len(parts)}"
            pending.extend(parts)


def fingerprint(settings: Any) -> str | None:
    """A digest that changes with any code or value in ``settings``; None if some cannot be seen.

    It may also change where the numbers do not, as with a counter of calls.
    """
    digest = hashlib.sha256()
    try:
        for item in _contents(settings):
            digest.update(item if isinstance(item, bytes) else repr(item).encode())
            digest.update(b"\0")
    except _Opaque:
        return None
    return digest.hexdigest()
