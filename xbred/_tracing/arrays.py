"""Arrays of terms. NumPy moves their elements about by itself; only arithmetic is recorded."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from . import graph
from .derivatives import PARTIALS
from .graph import Term, Untraceable, Value, apply, where


def _sign(x: Value) -> Value:
    return (x > 0) * 1.0 - (x < 0) * 1.0


def _floor_divide(x: Value, y: Value) -> Value:
    return apply("floor", apply("divide", x, y))


_UFUNCS: dict[str, Callable[..., Value]] = {name: partial(apply, name) for name in PARTIALS} | {
    "add": graph.add,
    "subtract": graph.subtract,
    "multiply": graph.multiply,
    "divide": graph.divide,
    "power": graph.power,
    "float_power": graph.power,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "sign": _sign,
    "ceil": lambda x: -apply("floor", -x),
    "floor_divide": _floor_divide,
    "remainder": lambda x, y: x - y * _floor_divide(x, y),
    "exp2": lambda x: graph.power(2.0, x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "greater": lambda x, y: x > y,
    "greater_equal": lambda x, y: x >= y,
    "logical_and": lambda x, y: where(x, y != 0, 0.0),
    "logical_or": lambda x, y: where(x, 1.0, y != 0),
    "logical_not": lambda x: x == 0,
    "bitwise_and": lambda x, y: where(x, y, 0.0),
    "bitwise_or": lambda x, y: where(x, 1.0, y),
    "invert": lambda x: x == 0,
    "heaviside": lambda x, middle: where(x == 0, middle, x > 0),
    "clip": lambda x, low, high: apply("minimum", apply("maximum", x, low), high),
}


def objects(values: Any) -> np.ndarray[Any, Any]:
    """Terms or numbers as a plain array of objects."""
    return np.asarray(values, dtype=object)


def traced(result: Any) -> Any:
    """Arrays of objects as `Traced`, also inside a list or a tuple."""
    if type(result) in (list, tuple):
        return type(result)(map(traced, result))
    is_objects = isinstance(result, np.ndarray) and result.dtype == object
    return result.view(Traced) if is_objects else result


def elementwise(function: Callable[..., Value], *arguments: Any) -> Any:
    """A function of terms, broadcast."""
    return traced(np.frompyfunc(function, len(arguments), 1)(*map(objects, arguments)))


def _reduced(name: str, values: Any, axis: Any = 0, keepdims: bool = False, **options: Any) -> Any:
    if options.get("where", True) is not True or options.get("initial") is not None:
        raise Untraceable("uses where= or initial= in a reduction")
    values = objects(values)
    axes = np.lib.array_utils.normalize_axis_tuple(
        range(values.ndim) if axis is None else axis, values.ndim
    )
    rows = np.moveaxis(values, axes, range(-len(axes), 0))
    result = np.empty(rows.shape[: values.ndim - len(axes)], object)
    combine = graph.total if name == "add" else partial(reduce, _UFUNCS[name])
    for index in np.ndindex(result.shape):
        result[index] = combine(objects(rows[index]).ravel().tolist())
    return traced(np.expand_dims(result, axes) if keepdims else result[()])


def matmul(left: Any, right: Any) -> Any:
    """A matrix product, which skips the zeros of a constant matrix."""
    left, right = np.asarray(left), np.asarray(right)
    if max(left.ndim, right.ndim) > 2 or not min(left.ndim, right.ndim):
        return traced(objects(left) @ objects(right))
    rows, columns = np.atleast_2d(left), np.atleast_2d(right.T)
    result = np.empty((len(rows), len(columns)), object)
    for row, column in np.ndindex(result.shape):
        pair = rows[row], columns[column]
        constant = next((own for own in pair if own.dtype != object), np.ones(rows.shape[1]))
        factors = (own[constant != 0].tolist() for own in pair)
        result[row, column] = graph.total(list(map(graph.multiply, *factors)))
    return traced(result.reshape((*left.shape[:-1], *right.shape[1:]))[()])


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """What ``__array_ufunc__`` gives."""
    name, out = ufunc.__name__, options.pop("out", None)
    if name == "matmul":
        result = matmul(*inputs)
    elif name not in _UFUNCS or (method == "__call__" and options.get("where", True) is not True):
        raise Untraceable(f"uses np.{name} in a way that is not supported")
    elif method == "__call__":
        result = elementwise(_UFUNCS[name], *inputs)
    elif method == "reduce":
        result = _reduced(name, *inputs, **options)
    else:  # outer, accumulate, at
        plain = [objects(item) if isinstance(item, Traced | Term) else item for item in inputs]
        general = getattr(np.frompyfunc(_UFUNCS[name], ufunc.nin, 1), method)
        result = traced(general(*plain, **{key: options[key] for key in {"axis"} & set(options)}))
    if out is None:
        return result
    out[0][...] = result
    return out[0]


class Traced(np.ndarray[Any, Any]):
    """An array of terms and numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where:
            return elementwise(where, *args)
        if function is np.dot and not kwargs and all(1 <= np.ndim(item) <= 2 for item in args):
            return matmul(*args)
        return traced(super().__array_function__(function, types, args, kwargs))

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        """Terms are float64 already."""
        if np.dtype(dtype) not in (np.float64, object):
            raise Untraceable(f"converts values to {np.dtype(dtype)}")
        return self.copy()
