"""A copy of ``f`` that reaches only what is admitted, and that can change nothing outside itself.

Compiled code repeats what ``f`` did in one call. That is right only if ``f`` depends on nothing
but ``t``, ``y`` and constants, and does nothing but return a value. So each name that ``f`` reads
gives a stand-in: a copy of a function, a list or an array, or a read-only view of an object. A
clock, a random generator, a cache or a file has no stand-in, and using one ends the tracing.
"""

import builtins
import copy
import dataclasses
import dis
import enum
import inspect
import logging
import math
import operator
import sys
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from contextlib import nullcontext, suppress
from fractions import Fraction
from functools import cache, cached_property, partial, reduce
from itertools import pairwise
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from .._common.references import names_in
from .graph import Graph
from .operations import OPERATIONS
from .symbols import TYPE_TEST, Symbol, call, call_ufunc, real_of, symbol_of, values_of, varies

_CHANGES = "changes something outside itself"
_IMMUTABLE = (bool, int, float, complex, Fraction, str, bytes, range, slice, type(None), type(...))
# These builtins reach a symbol only through its special methods, which record or refuse.
_BUILTINS = (
    "abs all any bool complex dict divmod enumerate filter float frozenset int iter len list map "
    "next pow range reversed round set slice sorted str tuple zip"
)
_HELPERS = {
    "functools": "reduce partial",
    "itertools": "accumulate chain combinations islice pairwise permutations product repeat",
    "math": "prod",
    "types": "SimpleNamespace",
    "numpy": "finfo iinfo ndindex",
    "_operator": "add sub mul truediv neg pow matmul getitem itemgetter",
}
# NumPy dispatches its functions of arrays, and of those only the ones that save have effects.
# The functions that make arrays are not dispatched, so they are named.
_DISPATCHED = type(np.sum)
_MAKERS = (
    "array asarray asanyarray ascontiguousarray zeros ones empty full arange eye identity tri "
    "indices diag_indices triu_indices tril_indices fftfreq rfftfreq "
    "hanning hamming blackman bartlett"
)
# These functions of SciPy make a constant matrix, and change nothing.
_SCIPY_MATRICES = ("inv", "pinv", "expm", "toeplitz", "circulant", "block_diag")
_CACHED = type(cache(abs))
_LOG_LEVELS = {logging.Logger.debug: logging.DEBUG, logging.Logger.info: logging.INFO}
_LABELLED = xr.DataArray | xr.Dataset | pd.Series
_SUM_IS_COMPENSATED = sys.version_info >= (3, 12)
_HARMLESS = {id(getattr(builtins, name)) for name in _BUILTINS.split()} | {
    id(getattr(__import__(module), name))
    for module, names in _HELPERS.items()
    for name in names.split()
}


def _library_of(value: Any) -> str | None:
    """The module of a function or a class, if its source is not the user's to trace."""
    module = str(getattr(value, "__module__", None))
    package = module.partition(".")[0]
    is_library = package in ("numpy", "scipy", "numba", "xarray", "pandas")
    return module if is_library or package in sys.stdlib_module_names else None


def _fault_in(code: CodeType, outer_cells: frozenset[str]) -> str | None:
    """What in some code no stand-in could notice."""
    for instruction, following in pairwise(dis.get_instructions(code)):
        action, _, target = instruction.opname.partition("_")
        is_outer = target == "DEREF" and instruction.argval in outer_cells
        if action in ("STORE", "DELETE") and (target in ("GLOBAL", "ATTR") or is_outer):
            return _CHANGES
        # Both `try` and `with` begin their handlers so. A `with` is judged by its manager.
        if instruction.opname == "PUSH_EXC_INFO" and following.opname != "WITH_EXCEPT_START":
            return "has a try statement, and compiled code raises no errors for it to catch"
        if action == "MATCH" or (target == "ATTR" and instruction.argval == "__class__"):
            return TYPE_TEST
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    faults = (_fault_in(item, outer_cells & set(item.co_freevars)) for item in inner)
    return next(filter(None, faults), None)


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _special_method(name: str) -> Callable[..., Any]:
    def method(view: "_View", *args: Any, **options: Any) -> Any:
        sandbox, owner = object.__getattribute__(view, "_parts")
        return sandbox.special(owner, name, args, options)

    return method


class _View:
    """The stand-in for a module, a class or any other object. It can only be read."""

    def __init__(self, sandbox: "Sandbox", owner: Any) -> None:
        self._parts = sandbox, owner

    def __getattribute__(self, name: str) -> Any:
        sandbox, owner = object.__getattribute__(self, "_parts")
        return sandbox.attribute(owner, name)

    __call__ = _special_method("__call__")
    __getitem__, __setitem__ = map(_special_method, ("__getitem__", "__setitem__"))
    __len__, __iter__, __contains__ = map(_special_method, ("__len__", "__iter__", "__contains__"))
    __bool__, __eq__, __hash__ = map(_special_method, ("__bool__", "__eq__", "__hash__"))
    __repr__, __float__ = map(_special_method, ("__repr__", "__float__"))


class Sandbox:
    """Makes the stand-ins for one tracing."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # The original is kept beside its stand-in, so that its id is not used again.
        self._stand_ins: dict[int, tuple[Any, Any]] = {}
        self._containers: list[tuple[Any, list[Any]]] = []
        self._replacements: dict[int, Any] = {
            id(max): partial(self._extreme, max),
            id(min): partial(self._extreme, min),
            id(sum): self._sum,
            id(copy.copy): self._copy,
            id(super): self._super,
            id(getattr): getattr,
            id(np.errstate): self._errstate,
            id(builtins.__import__): self._import,
            **{
                id(test): partial(self._type_test, test)
                for test in (isinstance, type, hasattr, callable, np.isscalar, np.iterable)
            },
        }

    def check_unchanged(self) -> None:
        """Refuse if ``f`` has changed the copy of a list, a set or a dict."""
        for container, before in self._containers:
            after = _contents(container)
            if len(after) != len(before) or any(map(operator.is_not, after, before)):
                self._graph.refuse(_CHANGES)

    def stand_in(self, value: Any) -> Any:
        """What ``f`` gets in place of a value from outside."""
        if type(value) in _IMMUTABLE or isinstance(value, np.number | np.bool_ | np.dtype):
            return value
        if id(value) not in self._stand_ins:
            self._stand_ins[id(value)] = value, self._new_stand_in(value)
        return self._stand_ins[id(value)][1]

    def _new_stand_in(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self._replacements:
            return self._replacements[id(value)]
        if id(value) in _HARMLESS or (isinstance(value, enum.Enum) and not self._has_methods(kind)):
            return value
        if kind is np.ndarray and not value.dtype.hasobject:
            array = value.copy(order="K")
            array.flags.writeable = False
            return symbol_of(self._graph, array)
        if kind is tuple or (isinstance(value, tuple) and hasattr(value, "_fields")):
            return self._tuple(value)
        if kind in (list, set, frozenset):
            return self._watched(kind(map(self.stand_in, value)))
        if kind in (dict, OrderedDict, defaultdict, MappingProxyType):
            # A plain dict has no default and no way to reorder, so using those ends the tracing.
            return self._watched(dict(map(self.stand_in, tuple(value.items()))))
        if kind is _CACHED:
            return partial(self._cached, value)
        if kind is MethodType and value.__func__ in _LOG_LEVELS:
            is_silent = not value.__self__.isEnabledFor(_LOG_LEVELS[value.__func__])
            return (lambda *args, **options: None) if is_silent else _View(self, value)
        if kind is partial:
            keywords = {key: self.stand_in(item) for key, item in value.keywords.items()}
            return partial(self.stand_in(value.func), *self.stand_in(value.args), **keywords)
        if kind is MethodType and not _library_of(value.__func__):
            return partial(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if isinstance(value, type):
            return self._class(value)
        if str(_library_of(kind)).startswith("numba") and hasattr(value, "py_func"):
            self._graph.has_numba = True
            return self.stand_in(value.py_func)
        if kind is FunctionType and not _library_of(value):
            return self._function(value)
        if kind is not np.ufunc and self._is_pure(value):
            return partial(call, self._graph, value)
        return _View(self, value)

    def _watched(self, container: Any) -> Any:
        self._containers.append((container, _contents(container)))
        return container

    def _cached(self, function: Any, *args: Any, **options: Any) -> Any:
        """A result that a cache holds already. ``f`` has been called once, and has filled it."""
        if varies((args, options)):
            self._refuse_use(function)
        misses = function.cache_info().misses
        if not misses or any(type(item) not in _IMMUTABLE for item in (*args, *options.values())):
            self._refuse_use(function)
        result = function(*args, **options)
        if function.cache_info().misses != misses:
            self._refuse_use(function)
        return self.stand_in(result)

    def _copy(self, value: Any) -> Any:
        if type(value) not in (Symbol, list, dict):
            self._refuse_use(copy.copy)
        return copy.copy(value)

    def _sum(self, items: Any, /, start: Any = 0) -> Any:
        """Python's ``sum``, which since 3.12 corrects the rounding of its own floats."""
        items = list(items)
        result = sum(items, start)
        if _SUM_IS_COMPENSATED and any(
            varies(item) and type(real_of(item)) in (float, int, bool) for item in (start, *items)
        ):
            terms = values_of(result).flat
            self._graph.inexact.update(self._graph.term(term).number for term in terms)
        return result

    def _tuple(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple or not self._has_methods(kind):
            return tuple.__new__(kind, map(self.stand_in, value))
        return _View(self, value)

    @staticmethod
    def _has_methods(kind: type) -> bool:
        """Whether a named tuple or an enum has the user's code, which must run in the sandbox."""
        return any(
            isinstance(member, property | FunctionType | staticmethod | classmethod)
            and name != "__new__"  # Python writes one for each such class
            and not _library_of(member)
            for base in kind.__mro__
            if not _library_of(base)
            for name, member in vars(base).items()
        )

    def _class(self, kind: type) -> Any:
        if kind.__name__ == "prange" and _library_of(kind):
            return range
        is_record = hasattr(kind, "_fields") and not self._has_methods(kind)
        is_record = is_record or self._is_bare_dataclass(kind)
        return kind if is_record or issubclass(kind, np.generic) else _View(self, kind)

    @staticmethod
    def _is_bare_dataclass(kind: type) -> bool:
        """Whether a class only holds what it is given, with no code of the user's in it."""
        if not dataclasses.is_dataclass(kind) or kind.__bases__ != (object,):
            return False
        if any(
            item.default_factory is not dataclasses.MISSING for item in dataclasses.fields(kind)
        ):
            return False
        return type(kind) is type and all(
            inspect.unwrap(member).__code__.co_filename == "<string>"  # written by dataclasses
            if type(member) is FunctionType
            else name.startswith("__") or type(member) in _IMMUTABLE
            for name, member in vars(kind).items()
        )

    @staticmethod
    def _is_pure(function: Any) -> bool:
        """Whether a library's function is known to do nothing but compute from its arguments."""
        if type(function) is _DISPATCHED:
            return not function.__name__.startswith("save")
        if type(function) not in (FunctionType, BuiltinFunctionType):
            return False
        module = _library_of(function)
        is_maker = module in ("numpy", "numpy.fft") and function.__name__ in _MAKERS.split()
        if str(module).startswith("scipy.linalg"):
            return function.__name__ in _SCIPY_MATRICES
        return is_maker or module == math.__name__ or function in OPERATIONS

    def _function(self, function: FunctionType) -> Any:
        """A copy with the same code, whose globals, cells and defaults are stand-ins."""
        code = function.__code__
        if fault := _fault_in(code, frozenset(code.co_freevars)):
            return lambda *args, **options: self._graph.refuse(fault)
        used = [*names_in(code), "__import__"]
        known = function.__builtins__  # type: ignore[attr-defined]
        names = {"__builtins__": {key: self.stand_in(known[key]) for key in used if key in known}}
        cells = tuple(CellType() for _ in code.co_freevars)
        twin = FunctionType(code, names, None, None, cells)
        self._stand_ins[id(function)] = function, twin  # early, since it may refer to itself
        twin.__defaults__ = self.stand_in(function.__defaults__)
        twin.__kwdefaults__ = self.stand_in(function.__kwdefaults__)
        twin.__dict__ = self.stand_in(function.__dict__)
        for name in function.__globals__.keys() & used:
            names[name] = self.stand_in(function.__globals__[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell is still empty
                cell.cell_contents = self.stand_in(original.cell_contents)
        return twin

    def attribute(self, owner: Any, name: str) -> Any:
        """The stand-in for an attribute. Any code that gives it runs in the sandbox."""
        if name == "__class__":  # isinstance asks for it, and must not take a view for its owner
            return _View
        if name.startswith("__array"):  # NumPy is about to make an array of the view
            self._refuse_use(owner)
        if isinstance(owner, np.ufunc) and callable(getattr(owner, name)):
            return partial(call_ufunc, self._graph, owner, name)
        if isinstance(owner, xr.DataArray) and name == "item":
            return self.stand_in(owner.values).item
        is_of_enum = isinstance(owner, enum.Enum) and name in ("name", "value")
        if is_of_enum or isinstance(owner, ModuleType | super | _LABELLED):
            return self.stand_in(getattr(owner, name))
        stored = inspect.getattr_static(owner, name, self)
        if stored is self:
            if not hasattr(type(owner), "__getattr__"):
                raise AttributeError(name)
            return self.special(owner, "__getattr__", (name,), {})
        if isinstance(stored, property | cached_property):
            getter = stored.fget if isinstance(stored, property) else stored.func
            return self.stand_in(getter)(self.stand_in(owner))
        binds_only = isinstance(
            stored, FunctionType | staticmethod | classmethod | MemberDescriptorType
        )
        is_field = isinstance(owner, tuple) and name in getattr(owner, "_fields", ())
        is_numba = hasattr(stored, "py_func")
        if hasattr(type(stored), "__get__") and not (binds_only or is_field or is_numba):
            self._refuse_use(owner)
        return self.stand_in(getattr(owner, name))

    def special(self, owner: Any, name: str, args: Any, options: Any) -> Any:
        """Call a special method of an object, such as ``__call__`` or ``__getitem__``."""
        if isinstance(owner, np.ufunc) and name == "__call__":
            return call(self._graph, owner, *args, **options)
        if name == "__getitem__" and any(owner is trick for trick in (np.r_, np.c_, np.s_)):
            return self._index_trick(owner, *args)
        if name == "__call__" and type(owner) is np.poly1d:
            return call(self._graph, np.polyval, owner.coeffs, *args)
        if name == "__call__" and type(owner) is np.polynomial.Polynomial:
            (offset, scale), (x,) = owner.mapparms(), args
            polyval = np.polynomial.polynomial.polyval
            return call(self._graph, polyval, offset + scale * x, owner.coef)
        if name == "__getitem__" and isinstance(owner, _LABELLED) and type(args[0]) is str:
            return self.stand_in(owner[args[0]])
        if name == "__float__" and isinstance(owner, xr.DataArray):
            return float(owner)
        if name == "__getitem__" and (owner is np.mgrid or owner is np.ogrid):
            return call(self._graph, partial(operator.getitem, owner), *args)
        method = getattr(type(owner), name, None)
        if type(method) is FunctionType and not _library_of(method):
            return self.stand_in(method)(self.stand_in(owner), *args, **options)
        if name == "__eq__" and method is object.__eq__:
            return owner is self._original(args[0])
        if name == "__bool__" and method is None and not hasattr(type(owner), "__len__"):
            return True
        if name == "__hash__" and method is object.__hash__:
            return hash(owner)
        self._refuse_use(owner)

    def _refuse_use(self, owner: Any) -> NoReturn:
        origins = owner, type(owner), type(getattr(owner, "__self__", None))
        if any("random" in str(_library_of(origin)) for origin in origins):
            self._graph.refuse("draws random numbers")
        name = getattr(owner, "__name__", None) or f"an object of type {type(owner).__name__}"
        self._graph.refuse(f"cannot be traced through {name}")

    def _index_trick(self, trick: Any, key: Any) -> Any:
        if trick is np.s_ or not varies(key):
            return call(self._graph, operator.getitem, trick, key)
        parts = key if type(key) is tuple else (key,)
        if any(isinstance(part, str | slice) for part in parts):
            self._refuse_use(trick)
        join = np.concatenate if trick is np.r_ else np.column_stack
        return call(self._graph, join, [call(self._graph, np.atleast_1d, part) for part in parts])

    def _extreme(self, function: Any, *args: Any, **options: Any) -> Any:
        """Python's ``max`` or ``min``, which compares from left to right."""
        items = list(args[0] if len(args) == 1 else args)
        if options or not varies(items):
            return function(items, **options)
        if self._graph.has_numba:  # numba treats NaN otherwise than Python does
            for term in values_of(items).flat:
                self._graph.require_finite(self._graph.term(term))
        return reduce(partial(call, self._graph, function), items)

    def _type_test(self, test: Any, value: Any, *args: Any) -> Any:
        # A scalar's type can depend on its value, as with max. An array is an array in every call.
        is_array = type(value) is Symbol and type(real_of(value)) is np.ndarray
        if varies(value) and not (is_array and test is isinstance):
            self._graph.refuse(TYPE_TEST)
        result = test(self._original(value), *map(self._original, args))
        return self.stand_in(result)

    def _original(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self._original, value))
        if type(value) is Symbol:
            return real_of(value)
        pairs = self._stand_ins.values()
        return next((original for original, stand_in in pairs if stand_in is value), value)

    def _super(self, *args: Any) -> Any:
        if not args:  # Python takes these two from the calling method
            caller = sys._getframe(1)
            args = caller.f_locals["__class__"], caller.f_locals[caller.f_code.co_varnames[0]]
        return _View(self, super(*map(self._original, args)))

    def _errstate(self, **actions: Any) -> Any:
        if not set(actions.values()) <= {"ignore", "warn"}:
            self._graph.refuse("asks NumPy to act on floating-point errors")
        return nullcontext()

    def _import(self, *args: Any) -> Any:
        name, _, _, members, level = args
        if level or name not in sys.modules:
            self._graph.refuse(f"imports {name}")
        return self.stand_in(__import__(name, fromlist=members))
