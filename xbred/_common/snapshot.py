"""Keep a user's function as it was when a verb was called, for a result that is computed later.

A function reads its parameters when it runs. In a sweep over lazy results, every one would so get
the last value. We therefore copy the function together with the plain data that it refers to.

`AsCalled` is what a verb holds. Its `_Watched` runs the original until a fingerprint shows that
the parameters have changed, and from then on the copy, which `_Copier` made at the call.
"""

import copy
import functools
import threading
import uuid
from abc import ABCMeta
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import xarray as xr

from .errors import warn
from .fingerprint import Fingerprint, fingerprint
from .references import ModuleCopy, is_library, is_library_function, names_in

Value = TypeVar("Value")

_LARGEST_COPY = 2**26  # bytes; a larger array is data, such as a model's weights, and is shared


class HoldsUserCode:
    """The base of xbred's own objects that have a function of the user's among their attributes."""


class _Copier:
    """Copies the user's functions, classes and objects, and containers and arrays of any origin.

    All else is shared with the original. A library's object may own a file, a device or a random
    stream, which a copy must not duplicate.
    """

    def __init__(self) -> None:
        # Each original is held with its copy, so that its id is not used again.
        self._copies: dict[int, tuple[Any, Any]] = {}
        # The copied globals of each module, by the id of the original ones.
        self._scopes: dict[int, dict[str, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, int | float | str):
            return value
        if id(value) not in self._copies:
            self._note(value, self._copy(value))
        return self._copies[id(value)][1]

    def _note(self, original: Any, copied: Value) -> Value:
        """Register the copy of ``original``, and return it.

        A container is registered before it is filled, so that a reference to itself finds the copy.
        """
        self._copies[id(original)] = original, copied
        return copied

    def _copy(self, value: Any) -> Any:
        """Copy a value that has no copy yet, or return the value itself if it is to be shared."""
        match value:
            case np.ndarray() | xr.DataArray() | xr.Dataset():
                return copy.deepcopy(value) if value.nbytes <= _LARGEST_COPY else value
            case pd.Series() | pd.DataFrame() | set():
                return value.copy()
            case list() | deque() | dict():
                copied = self._note(value, copy.copy(value))
                for key in list(value) if isinstance(value, dict) else range(len(value)):
                    copied[key] = self(value[key])
                return copied
            # A named tuple is rebuilt with its ``_make``.
            case tuple() if type(value) is tuple or hasattr(value, "_make"):
                return getattr(value, "_make", tuple)(map(self, value))
            case functools.partial():
                return type(value)(self(value.func), *self(value.args), **self(value.keywords))
            case MethodType() if self(value.__self__) is not value.__self__:
                return MethodType(self(value.__func__), self(value.__self__))
            case staticmethod() | classmethod():
                return type(value)(self(value.__func__))
            case property():
                return property(self(value.fget), self(value.fset))
            case FunctionType() if not is_library_function(value):
                return self._function(value)
            case type() if _is_plain_class(value):
                return self._class(value)
            case _ if _is_plain_object(value):
                copied = self._note(value, copy.copy(value))
                if _is_plain_class(type(value)):
                    object.__setattr__(copied, "__class__", self(type(value)))
                vars(copied).update({name: self(item) for name, item in vars(copied).items()})
                return copied
        return value

    def _variable(self, value: Any, names: list[str]) -> Any:
        """Copy a global or a closure variable that a function reads.

        A user's module becomes a `ModuleCopy`, in which only the attributes ``names`` are copies.
        """
        if not isinstance(value, ModuleType) or is_library(value):
            return self(value)
        if id(value) not in self._copies:
            public = {key: item for key, item in vars(value).items() if key != "__builtins__"}
            self._note(value, ModuleCopy(**public))
        attributes = vars(self._copies[id(value)][1])
        for name in (name for name in names if name in attributes):
            # An attribute that is no longer the original has been copied already.
            if attributes[name] is (original := vars(value)[name]):
                attributes[name] = None  # ends the recursion where modules import each other
                attributes[name] = self._variable(original, names)
        return self._copies[id(value)][1]

    def _function(self, function: FunctionType) -> FunctionType:
        """Make a function with the same code, and copies of its globals, closure and defaults."""
        code, original_scope = function.__code__, function.__globals__
        names = names_in(code)
        # Functions of one module go on sharing their globals, and closures their cells.
        scope = self._scopes.setdefault(id(original_scope), dict(original_scope))
        cells = function.__closure__ or ()
        # The cells start empty and are filled once the function is registered, because a cell may
        # hold the function itself.
        new_cells = [cell for cell in cells if id(cell) not in self._copies]
        for cell in new_cells:
            self._note(cell, CellType())
        closure = tuple(self(cell) for cell in cells)
        copied = self._note(function, FunctionType(code, scope, function.__name__, None, closure))
        for cell in new_cells:
            with suppress(ValueError):  # not yet assigned
                self(cell).cell_contents = self._variable(cell.cell_contents, names)
        for name in (name for name in names if name in original_scope):
            scope[name] = self._variable(original_scope[name], names)
        copied.__defaults__ = self(function.__defaults__)
        copied.__kwdefaults__ = self(function.__kwdefaults__)
        vars(copied).update(self(vars(function)))
        return copied

    def _class(self, kind: type) -> type:
        """Make a class of the same name, with copies of its bases, methods and attributes."""
        copied = self._note(kind, type(kind)(kind.__name__, self(kind.__bases__), {}))
        for name, item in vars(kind).items():
            if name not in ("__dict__", "__weakref__", "_abc_impl"):  # a class makes its own
                setattr(copied, name, self(item))
        return copied


def _is_plain_class(kind: type) -> bool:
    """Whether a class is the user's, and can be made again from its attributes.

    Exception classes are not copied, since an ``except`` for the original would miss the copy.
    """
    is_special = type(kind) not in (type, ABCMeta) or bool(getattr(kind, "__slots__", ()))
    return not (is_library(kind.__module__) or is_special or issubclass(kind, BaseException))


def _is_plain_object(value: Any) -> bool:
    """Whether an object is no more than its attributes, and has nothing to release."""
    kind: Any = type(value)
    return isinstance(value, SimpleNamespace | Namespace | HoldsUserCode) or (
        not is_library(kind.__module__)
        and hasattr(value, "__dict__")
        and kind.__new__ is object.__new__
        and not hasattr(kind, "__del__")
    )


def copy_of(value: Value) -> Value:
    """Copy the user's functions in ``value`` with what they refer to; on failure, return it."""
    try:
        copied: Value = _Copier()(value)
    except Exception:  # the user's objects may refuse to be copied in any way
        return value
    return copied


def watch(value: Any) -> Fingerprint:
    """A fingerprint for telling whether parameters have changed within this process."""
    return fingerprint(value, in_memory_only=True)


class _Watched(Generic[Value]):
    """Functions of the user's, and copies of them that serve once their parameters have changed.

    The originals serve until then, so that their side effects, such as a count of calls, still
    reach the user.
    """

    def __init__(self, original: Value, at_call: Fingerprint) -> None:
        self._original, self._copy = original, copy_of(original)
        # ``_expected`` is the originals' fingerprint at the call, or after their latest run.
        self._expected, self._copy_at_call = at_call, watch(self._copy)
        self._lock, self._running, self._has_changed = threading.RLock(), 0, False

    def stands_for(self, now: Fingerprint) -> bool:
        """Whether the originals still serve, and ``now`` is the fingerprint expected of them."""
        return not self._has_changed and self._expected == now

    def current(self) -> Value:
        """The functions that have the parameters of the call."""
        with self._lock:
            # A running function may be changing its own data, which is no change of parameters.
            if not self._has_changed and not self._running:
                self._has_changed = watch(self._original) != self._expected
                # If the copy has changed too, the change is in something that both share.
                if self._has_changed and watch(self._copy) != self._copy_at_call:
                    warn(
                        "Something that your function refers to has changed since this lazy result "
                        "was asked for, and could not be kept as it was. The result has the new "
                        "value. Call .compute() before you change it, or make a new function for "
                        "each value."
                    )
            return self._copy if self._has_changed else self._original

    @contextmanager
    def in_use(self) -> Iterator[Value]:
        """The functions to run. What they change while they run is no change of parameters."""
        with self._lock:
            value = self.current()
            self._running += 1
        try:
            yield value
        finally:
            with self._lock:
                self._running -= 1
                if not self._has_changed and not self._running:
                    self._expected = watch(self._original)


# Lazy results of one function with the same parameters share a watch. Otherwise each would take
# the side effects of the other's run for a change of parameters.
_WATCHES: WeakValueDictionary[tuple[int, Fingerprint], _Watched[Any]] = WeakValueDictionary()


def _watched(original: Value) -> _Watched[Value]:
    """The watch on these functions as they are now: a shared one if it exists, else a new one."""
    now = watch(original)
    shared = _WATCHES.get((id(original), now))
    if shared is None or not shared.stands_for(now):
        shared = _WATCHES[id(original), now] = _Watched(original, now)
    return shared


class AsCalled(Generic[Value]):
    """Functions of the user's, with the parameters that they read when a verb was called.

    Work that is done at once needs no copies, and so is not ``watched``.
    """

    def __init__(self, original: Value, *, watched: bool = True) -> None:
        self._original, self._watched = original, _watched(original) if watched else None
        # Dask names a task by its pickle, in which a function may stand by its name alone.
        self._token = uuid.uuid4().hex

    def in_use(self) -> AbstractContextManager[Value]:
        """A context that gives the functions to run."""
        return self._watched.in_use() if self._watched else nullcontext(self._original)

    def __call__(self, *arguments: Any) -> Any:
        """Call it, where it is a single function."""
        with self.in_use() as function:
            return function(*arguments)  # type: ignore[operator]

    def __reduce__(self) -> tuple[Any, ...]:
        current = self._watched.current() if self._watched else self._original
        return _on_a_worker, (current, self._token)


def _on_a_worker(value: Value, token: str) -> AsCalled[Value]:
    """Rebuild a pickled `AsCalled`, unwatched: later changes cannot reach another process.

    ``token`` is unused. It is there to make the pickle of each call unique.
    """
    return AsCalled(value, watched=False)
