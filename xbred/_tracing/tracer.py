"""Call a function once on terms in place of numbers."""

import builtins
import math
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .._common.fingerprint import names_in
from .arrays import Traced, elementwise, objects, traced
from .derivatives import Trace
from .graph import Graph, Term, Untraceable, where

_MAKERS = (np.zeros, np.empty, np.ones, np.full, np.zeros_like, np.empty_like, np.ones_like)
_CONVERTERS = (np.array, np.asarray, np.ascontiguousarray, np.asanyarray)
_LIBRARIES = ("numpy", "scipy", "numba", "xarray")


def _has_terms(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_terms, value))
    return isinstance(value, Term) or getattr(value, "dtype", None) == np.dtype(object)


def _made(maker: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A new float64 array, as one that terms can be written to."""
    if _has_terms(args[:1]):
        args = (np.zeros(np.shape(args[0])), *args[1:])
    array = maker(*args, **kwargs)
    if array.dtype not in (np.float64, object):
        return array
    return traced(
        np.zeros(array.shape).astype(object) if "empty" in maker.__name__ else objects(array)
    )


def _converted(converter: Callable[..., Any], values: Any, dtype: Any = None, **kwargs: Any) -> Any:
    if not _has_terms(values):
        return converter(values, dtype, **kwargs)
    if np.dtype(dtype or float) not in (np.float64, object):
        raise Untraceable(f"converts values to {np.dtype(dtype)}")
    return traced(converter(values, object, **kwargs))


def _either(
    plain: Callable[..., Any], for_terms: Callable[..., Any], *args: Any, **kwargs: Any
) -> Any:
    return traced((for_terms if _has_terms(args) else plain)(*args, **kwargs))


def _extreme(ufunc: np.ufunc, *args: Any) -> Any:
    return ufunc.reduce(traced(objects(args[0] if len(args) == 1 else args)))


class _Proxy:
    """A module, or an object of the user's, whose functions and methods are rebound."""

    def __init__(self, owner: Any, rebound: Callable[[Any], Any]) -> None:
        self.__owner, self.__rebound = owner, rebound

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # for isinstance and super
        return type(self.__owner)

    def __getattr__(self, name: str) -> Any:
        return self.__rebound(getattr(self.__owner, name))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__rebound(self.__owner.__call__)(*args, **kwargs)


def _holds_functions(value: Any) -> bool:
    if type(value) in (list, tuple, dict) and len(value) <= 100:
        items = value.values() if type(value) is dict else value
        return any(isinstance(item, FunctionType) or _holds_functions(item) for item in items)
    return False


class _Rebinder:
    """Makes copies of functions that see an array of terms where they ask for one of floats.

    Nothing of the user's, and nothing of NumPy's, is changed.
    """

    def __init__(self) -> None:
        self._copies: dict[int, Any] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return _Proxy(value, self)
        if _holds_functions(value):
            items = map(self, value.items()) if type(value) is dict else map(self, value)
            return type(value)(items)
        if not callable(value) or isinstance(value, type | np.ufunc):
            return value
        if any(value is maker for maker in _MAKERS):
            return partial(_made, value)
        if any(value is converter for converter in _CONVERTERS):
            return partial(_converted, value)
        if value is np.where:
            return partial(_either, value, partial(elementwise, where))
        home = str(getattr(value, "__module__", "")).partition(".")[0]
        if home == math.__name__:
            name = value.__name__.replace("pow", "power")
            name = f"arc{name[1:]}" if name.startswith(("asin", "acos", "atan")) else name
            return partial(_either, value, getattr(np, name, value))
        return self._of_user(value) if home not in _LIBRARIES else partial(_either, value, value)

    def _of_user(self, value: Any) -> Any:
        if isinstance(value, partial):
            return partial(self(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), _Proxy(value.__self__, self))
        value = getattr(value, "py_func", value)  # the source of a numba function
        if isinstance(value, FunctionType):
            return self._copies.get(id(value)) or self._copy(value)
        return _Proxy(value, self) if isinstance(value.__call__, MethodType) else value

    def _copy(self, function: FunctionType) -> FunctionType:
        names = {
            name: partial(_either, getattr(builtins, name), partial(_extreme, ufunc))
            for name, ufunc in (("max", np.maximum), ("min", np.minimum))
        } | function.__globals__
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        copy.__kwdefaults__, self._copies[id(function)] = function.__kwdefaults__, copy
        copy.__dict__.update(function.__dict__)
        for name in set(names_in(function.__code__)) & set(function.__globals__):
            names[name] = self(names[name])
        for cell, own in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self(own.cell_contents)
        return copy


def random_state() -> tuple[Any, ...]:
    """The state of the global generators of NumPy and Python."""
    name, keys, *rest = np.random.get_state()  # noqa: NPY002
    return (name, tuple(keys), *rest), random.getstate()


@contextmanager
def _no_draws() -> Iterator[None]:
    before = random_state()
    try:
        yield
    finally:
        if random_state() != before:
            np.random.set_state(before[0])  # noqa: NPY002
            random.setstate(before[1])
            raise Untraceable("draws random numbers")


def trace(function: Callable[..., Any], size: int) -> Trace:
    """The operations of ``function(t, y)``, for a ``y`` of this size."""
    graph = Graph()
    state = np.empty(size, object)
    state[:] = [graph.add("state", index) for index in range(size)]
    try:
        with _no_draws(), np.errstate(all="ignore"):
            result = objects(_Rebinder()(function)(graph.add("time", 0), state.view(Traced)))
            if result.shape != (size,):
                raise Untraceable(f"returns the shape {result.shape} when it is traced")
            return Trace.of(graph, result.tolist())
    except Untraceable:
        raise
    except Exception as error:  # the user's code, and NumPy's, may raise anything
        cause = error.__cause__ or error.__context__
        if isinstance(cause, Untraceable):
            raise cause from None
        raise Untraceable(f"cannot be traced ({type(error).__name__}: {error})") from error
