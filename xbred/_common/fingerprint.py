"""A digest of settings that follows functions into all that they refer to.

A changed digest shows that something has changed. An unchanged one shows that nothing has only if
the fingerprint is complete: code can also read files, the environment, or a library's own state.
"""

import copyreg
import dataclasses
import dis
import pickle
import random
import re
import sys
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Number
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

from .._kernels.hashing import digest
from .evidence import is_in_memory
from .references import ModuleCopy, is_library, is_library_function, names_in, nested_code

_MOST_OBJECTS = 200_000  # a walk that has met so many has strayed into a library's insides

# The packages whose functions give what follows from their arguments, but for _READS_OUTSIDE.
_PURE_PACKAGES = {
    *("abc", "builtins", "cmath", "collections", "copyreg", "dataclasses", "datetime", "enum"),
    *("functools", "itertools", "math", "numbers", "operator", "types", "typing"),
    *("cftime", "jax", "jaxlib", "numba", "numpy", "pandas", "scipy", "xarray", "xbred"),
}
# Names by which code reads a file or the clock, or reaches a variable that it does not name.
_READS_OUTSIDE = re.compile(
    r"(open|load|read).*|fromfile|fromregex|genfromtxt|memmap|mmread|netcdf_file|input|now|today"
    r"|eval|exec|getattr|attrgetter|globals|vars|__dict__|__import__"
)
RANDOM_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """A digest of all that could be seen, and whether that was everything."""

    digest: str
    is_complete: bool


class _Walk:
    """Visits every object that some settings reach, and notes if any cannot be seen into."""

    def __init__(self, in_memory_only: bool) -> None:
        self._in_memory_only = in_memory_only
        self.is_complete = True
        # The user's modules and the names in the user's code, as far as they have been met.
        self._modules: list[ModuleType | ModuleCopy] = []
        self._names: set[str] = set()
        self._visited: set[tuple[int, str]] = set()

    def contents(self, settings: Any) -> Iterator[Any]:
        """Every plain value, and for every other object its type and its number of parts."""
        pending, seen = [settings], dict[int, tuple[int, Any]]()
        while pending or (pending := self._unvisited_attributes()):
            value = pending.pop()
            if isinstance(value, str | bytes | int | float | complex | None) or value is ...:
                yield value
            elif id(value) in seen:
                yield f"object {seen[id(value)][0]} again"
            elif len(seen) == _MOST_OBJECTS:
                self.is_complete = False
            else:
                seen[id(value)] = len(seen), value  # held, so that its id is not used again
                try:
                    parts = self._parts(value)
                except Exception:  # a lock cannot be pickled, and an object may raise anything
                    self.is_complete, parts = False, self._attributes(value)
                yield f"{type(value).__name__} of {len(parts)}"
                pending.extend(parts)

    def _unvisited_attributes(self) -> list[Any]:
        """What any of the code can read from a module: it may get one as an argument."""
        attributes = []
        for module in self._modules:
            for name in sorted(self._names & vars(module).keys()):
                if (id(module), name) not in self._visited:
                    self._visited.add((id(module), name))
                    attributes += [name, vars(module)[name]]
        return attributes

    def _attributes(self, value: Any) -> list[Any]:
        """The class and the attributes of an object, if the class is the user's."""
        is_users = not is_library(type(value).__module__)
        return [type(value), getattr(value, "__dict__", None)] if is_users else []

    def _by_name(self, module: str | None, name: str) -> list[Any]:
        """Something of a library's, whose code is not followed."""
        package = str(module).partition(".")[0].lstrip("_")
        if package not in _PURE_PACKAGES or _READS_OUTSIDE.fullmatch(name):
            self.is_complete = False
        return [module, name]

    def _parts(self, value: Any) -> list[Any]:
        """What an object consists of."""
        match value:
            case xr.Dataset():
                return [dict(value.variables), list(value.coords), value.attrs]
            case xr.DataArray():
                return [value.variable, dict(value.coords.variables)]
            case xr.Variable() if self._in_memory_only and not is_in_memory(value):
                return [value.dims, value.data.name if value.chunks else None, value.attrs]
            case xr.Variable():
                return [value.dims, value.values, value.attrs]
            case np.ndarray() if not isinstance(value, np.ma.MaskedArray):
                return [str(value.dtype), value.shape, self._content(value)]
            case list() | tuple():
                is_table = len(value) > 100 and set(map(type, value)) <= {int, float}
                items = [pickle.dumps(list(value), 4)] if is_table else value  # which is faster
                return [*items, *self._attributes(value)]
            case set() | frozenset():
                return sorted(value, key=repr)
            case Mapping():
                return [*value.items(), *self._attributes(value)]
            case FunctionType():
                return self._function_parts(value)
            case BuiltinFunctionType() if isinstance(value.__self__, ModuleType):
                return self._by_name(value.__self__.__name__, value.__name__)
            case MethodType() | staticmethod() | classmethod():
                return [value.__func__, getattr(value, "__self__", None)]
            case property():
                return [value.fget]
            case CodeType():
                return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
            case ModuleType() if is_library(value):
                return self._by_name(value.__name__, "")
            case ModuleType() | ModuleCopy():
                self._modules.append(value)
                return [value.__name__]
            case type():
                return self._class_parts(value)
        if self._in_memory_only and isinstance(value, RANDOM_GENERATORS):
            return []
        if isinstance(source := getattr(value, "py_func", None), FunctionType):  # numba
            return [source]
        if dataclasses.is_dataclass(value) and is_library(value.__module__):
            return [type(value), *(getattr(value, item.name) for item in dataclasses.fields(value))]
        return self._pickled_parts(value)

    def _content(self, array: np.ndarray[Any, Any]) -> Any:
        if array.dtype.hasobject:
            return array.tolist()
        if self._in_memory_only:  # this is done around every task of dask, so it must be fast
            return zlib.crc32(np.asarray(array).ravel().view(np.uint8).data)
        return array.tobytes()

    def _function_parts(self, function: FunctionType) -> list[Any]:
        """Its code, its defaults, and every variable that it reads from outside."""
        captured = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                captured.append(cell.cell_contents)
        parts: list[Any] = [
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            captured,
        ]
        names, scope = names_in(function.__code__), function.__globals__
        if is_library_function(function):
            name = self._by_name(function.__module__, function.__qualname__)
            return [*name, _parameters(function.__module__, scope, names), *parts]
        instructions = (i for c in nested_code(function.__code__) for i in dis.get_instructions(c))
        imports = any(instruction.opname == "IMPORT_NAME" for instruction in instructions)
        if imports or any(map(_READS_OUTSIDE.fullmatch, names)):
            self.is_complete = False
        if imports:
            imported = (sys.modules[name] for name in names if name in sys.modules)
            parts += [module for module in imported if not is_library(module)]
        self._names.update(names)
        read = {name: scope[name] for name in names if name in scope}
        reachable = [*read.values(), *captured, *(function.__defaults__ or ())]
        return [function.__code__, read, _module_attributes(reachable, names), *parts]

    def _class_parts(self, kind: type) -> list[Any]:
        if is_library(kind.__module__):
            return self._by_name(kind.__module__, kind.__qualname__)
        members = {
            name: value
            for name, value in vars(kind).items()
            if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return [kind.__bases__, members]

    def _pickled_parts(self, value: Any) -> list[Any]:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):  # pickled by its name, as is a function behind lru_cache
            wrapped = getattr(value, "__wrapped__", None)
            module = getattr(value, "__module__", type(value).__module__)
            return [wrapped] if wrapped else self._by_name(module, reduced)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _parameters(module: str, scope: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Those of an installed module's variables ``names`` that a user may set as parameters."""
    if module.partition(".")[0] in _PURE_PACKAGES:
        return {}
    plain = Number | np.ndarray
    return {name: scope[name] for name in names if isinstance(scope.get(name), plain)}


def _module_attributes(values: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """The attributes ``names`` of the modules among ``values``, as in ``package.config.rate``."""
    pending, attributes = list(values), dict[str, Any]()
    while pending:
        module = pending.pop()
        if not isinstance(module, ModuleType) or module.__name__ in attributes:
            continue
        scope = vars(module)
        if is_library(module):
            attributes[module.__name__] = _parameters(module.__name__, scope, names)
        else:
            attributes[module.__name__] = {name: scope[name] for name in names if name in scope}
            pending.extend(attributes[module.__name__].values())
    return attributes


def fingerprint(settings: Any, *, in_memory_only: bool = False) -> Fingerprint:
    """A digest that changes with any code or value that can be seen in ``settings``.

    It may also change where the numbers do not, as with a counter of calls. ``in_memory_only``
    is for watching parameters within one process: it loads no lazy array, and it ignores how far
    a random generator has advanced.
    """
    walk = _Walk(in_memory_only)
    items = (item if isinstance(item, bytes) else repr(item) for item in walk.contents(settings))
    # The separator keeps the items 1 and 23 apart from 12 and 3.
    total = digest(part for item in items for part in (item, b"\0"))
    return Fingerprint(total, walk.is_complete)
