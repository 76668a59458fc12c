"""The stand-in for an array or a number while ``f`` is traced.

A `Symbol` carries a real value along with its terms, and every operation is also done on that
value. So NumPy itself decides the shape, the dtype, and what is a view. A symbol is no ndarray:
code that is not in the table of `operations` cannot work on it by accident.
"""

import inspect
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._kernels.arrays import Array
from .graph import LEAVES, Graph, Term, Value, apply
from .operations import OPERATIONS, Combining, Composed, Elementwise, Rearranging
from .primitives import COMPARISONS, OTHERWISE_IN_NUMBA

TYPE_TEST = "tests the type of t or y, and so gives other values when it is traced"
_CARRIED = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(bool))
_EXACT_INTEGERS = 2**53  # a float64 holds every whole number below this
_OVERFLOWS_IF_INEXACT = 2.0 ** (1024 - 53)

_PYTHON_NUMBERS = (bool, int, float)
_CONVERTERS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_READ_ONLY_THE_SHAPE = (np.shape, np.ndim, np.size, np.zeros_like, np.ones_like, np.empty_like)
_UFUNC_METHODS: dict[str, dict[Any, Any]] = {
    "reduce": {np.add: np.sum, np.multiply: np.prod, np.maximum: np.max, np.minimum: np.min},
    "accumulate": {np.add: np.cumsum, np.multiply: np.cumprod},
}
# These methods of an array take the arguments of the NumPy function of the same name.
_LIKE_FUNCTIONS = (
    "sum mean var std prod max min any all cumsum cumprod dot trace clip round "
    "ravel swapaxes squeeze repeat take diagonal"
)
_MOVING_METHODS = ("reshape", "transpose", "flatten", "copy")


def symbols_in(value: Any) -> Iterator["Symbol"]:
    """The symbols in an argument, however deep in lists, tuples and dicts."""
    if type(value) is Symbol:
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from symbols_in(item)


def varies(value: Any) -> bool:
    """Whether anything in an argument depends on ``t`` or ``y``."""
    return any(term is not None for symbol in symbols_in(value) for term in symbol._terms.flat)


def _is_term(terms: Array) -> Array:
    return np.fromiter((term is not None for term in terms.flat), bool, terms.size)


def real_of(value: Any) -> Any:
    """An argument with the real value in place of each symbol."""
    if type(value) is Symbol:
        return value._value
    if type(value) is _DtypeOfSymbol:
        return value.dtype
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(real_of, value))
    return {key: real_of(item) for key, item in value.items()} if type(value) is dict else value


def _terms_of(value: Any) -> Array:
    """The terms of an array, a number or nested lists of them, with None for each constant."""
    if type(value) is Symbol:
        return value._terms
    terms = np.full(np.shape(real_of(value)), None, object)
    if isinstance(value, list | tuple):
        for index, item in enumerate(value):
            terms[index, ...] = _terms_of(item)
    return terms


def values_of(value: Any) -> Array:
    """The terms of an argument with a float for each constant, laid out like the real array."""
    real, terms = np.asarray(real_of(value)), _terms_of(value)
    values = real.astype(np.float64).astype(object)
    np.copyto(values, terms, where=_is_term(terms).reshape(terms.shape))
    return values


def symbol_of(graph: Graph, value: Any, terms: Any = None) -> Any:
    """A real result together with its terms. A constant that is no array stays as it is.

    Constant arrays become symbols too, so that ``f`` can assign terms to their elements.
    """
    if isinstance(value, list | tuple):
        parts = [None] * len(value) if terms is None else terms
        items = [symbol_of(graph, *pair) for pair in zip(value, parts, strict=True)]
        return getattr(value, "_make", type(value))(items)
    if terms is None:
        is_array = type(value) is np.ndarray
        return Symbol(graph, value, np.full_like(value, None, object)) if is_array else value
    if type(terms) is not np.ndarray:
        element, terms = terms, np.empty_like(np.asarray(value), object)
        terms[...] = element
    if type(value) is not np.ndarray and not _is_term(terms).any():
        return value
    if np.asarray(value).dtype not in _CARRIED and _is_term(terms).any():
        graph.refuse(f"converts values to {np.asarray(value).dtype}")
    return Symbol(graph, value, terms)


def _cast(term: Term, kind: str) -> Term:
    """A term as a result of this kind."""
    if kind == "b":
        return term if term.name in COMPARISONS else term != 0
    if kind == "i":
        # Integers are carried in floats, which is exact up to a limit. They have no -0.
        term.graph.require_finite(term * _OVERFLOWS_IF_INEXACT)
        return term + 0.0
    return term


def _name_of(function: Any) -> str:
    module = getattr(function, "__module__", None)
    if module is None:  # as with the ufuncs of SciPy
        return str(function.__name__)
    prefix = {"builtins": "", "_operator": "the operator "}.get(module, f"{module}.")
    return prefix.replace("numpy", "np") + str(function.__name__)


def _result_kind(graph: Graph, function: Any, kinds: str, operands: Any, result: Any) -> str:
    """The kind of a result, after a check that arithmetic in float64 gives its value."""
    dtype, arrays = np.asarray(result).dtype, [np.asarray(real_of(item)) for item in operands]
    if dtype not in _CARRIED or dtype.kind not in kinds:
        graph.refuse(f"uses {_name_of(function)} with a result in {dtype}")
    # A float64 of NumPy's makes the operation one in float64, but a Python float gives way.
    in_float64 = any(getattr(real_of(item), "dtype", None) == np.float64 for item in operands)
    for array in arrays:
        is_narrow = array.dtype.kind == "f" and array.itemsize < 8
        if array.dtype.kind not in "fiub" or array.itemsize > 8 or (is_narrow and not in_float64):
            graph.refuse(f"uses {_name_of(function)} on {array.dtype}")
        is_exact = array.dtype.kind not in "iu" or (abs(array * 1.0) < _EXACT_INTEGERS).all()
        if not is_exact and dtype.kind != "f":
            graph.refuse("uses integers that a float64 cannot hold")
    return str(dtype.kind)


def _check_arguments(graph: Graph, function: Any, rule: Any, args: Any, options: Any) -> None:
    """Refuse the arguments that a rule does not take."""
    try:
        inspect.signature(rule).bind(*args, **options)
    except TypeError:
        graph.refuse(f"uses {_name_of(function)} with arguments that are not supported")
    except ValueError:  # some of NumPy's own functions have no signature, and take all that fits
        return


def _check_is_new(graph: Graph, function: Any, result: Any, operands: Any) -> None:
    """Refuse a result that is a view of a writable operand, since their terms would not be."""
    parts = result if isinstance(result, list | tuple) else [result]
    for symbol in symbols_in(operands):
        if symbol._is_writable and any(np.may_share_memory(symbol._value, p) for p in parts):
            graph.refuse(f"takes a view with {_name_of(function)}")


def _elementwise(graph: Graph, function: Any, entry: Elementwise, args: Any, options: Any) -> Any:
    operands, further = args[: entry.operands], args[entry.operands :]
    if len(operands) < entry.operands or varies((further, options)):
        graph.refuse(f"uses {_name_of(function)} with arguments that are not supported")
    reals = real_of(operands)
    further, options = real_of(further), real_of(options)
    if further or options:
        _check_arguments(graph, function, entry.rule, (*reals, *further), options)
    result = function(*reals, *further, **options)
    _check_is_new(graph, function, result, operands)
    is_scalar = [np.ndim(real) == 0 for real in reals]
    if function in (max, min):
        if not all(is_scalar):
            graph.refuse(f"uses {_name_of(function)} on arrays")
        # The type is that of the operand that wins. A Python float is the strictest of them.
        result = result if type(reals[0]) is type(reals[1]) else float(result)
    kind = _result_kind(graph, function, entry.kinds, operands, result)
    if function is operator.add and all(isinstance(real, bool | np.bool_) for real in reals):
        graph.refuse("adds two truth values, which NumPy does otherwise than Python and numba")
    rule = entry.rule
    if all(is_scalar[1:]):
        rule = (all(is_scalar) and entry.all_scalars) or entry.with_scalar or rule
    may_raise = entry.raises and type(result) in _PYTHON_NUMBERS

    def record(*values: Value) -> Term | None:
        if Term not in map(type, values):
            return None
        term = _cast(rule(*map(graph.term, values), *further, **options), kind)
        if may_raise:
            graph.require_finite(term)
        if not entry.exact or (graph.has_numba and term.name in OTHERWISE_IN_NUMBA):
            graph.inexact.add(term.number)
        return term

    terms = np.empty_like(np.asarray(result), object)
    np.frompyfunc(record, len(operands), 1)(*map(values_of, operands), out=terms)
    return symbol_of(graph, result, terms)


def _with_arrays(
    graph: Graph, function: Any, arrays: Any, convert: Callable[[Any], Any], args: Any, options: Any
) -> list[Any]:
    """The arguments, with those that hold the elements converted. All others must be constant."""
    if arrays is None:
        arrays = [position for position, item in enumerate(args) if not isinstance(item, str)]
    others = [item for position, item in enumerate(args) if position not in arrays]
    if varies((others, options)) or max(arrays) >= len(args) or {"dtype", "out"} & set(options):
        graph.refuse(f"uses {_name_of(function)} with arguments that are not supported")
    return [(convert if n in arrays else real_of)(item) for n, item in enumerate(args)]


def _rearranged(graph: Graph, function: Any, entry: Rearranging, args: Any, options: Any) -> Any:
    def convert(item: Any) -> Any:
        return [_terms_of(part) for part in item] if entry.joins else _terms_of(item)

    arguments = _with_arrays(graph, function, entry.arrays, convert, args, options)
    result = function(*real_of(args), **real_of(options))
    if function is np.insert and np.asarray(result).dtype != np.float64 and varies(args):
        graph.refuse(f"converts values to {np.asarray(result).dtype}")
    return symbol_of(graph, result, (entry.rule or function)(*arguments, **real_of(options)))


def _combined(graph: Graph, function: Any, entry: Combining, args: Any, options: Any) -> Any:
    operands: list[Any] = []

    def convert(item: Any) -> Array:
        operands.append(item)
        values = values_of(item)
        if entry.exact:  # the inexact rules need to see the zeros of a constant matrix
            np.frompyfunc(graph.term, 1, 1)(values, out=values)
        return values

    arguments = _with_arrays(graph, function, entry.arrays, convert, args, options)
    _check_arguments(graph, function, entry.rule, arguments, options)
    result = function(*real_of(args), **real_of(options))
    _check_is_new(graph, function, result, operands)
    kind = _result_kind(graph, function, entry.kinds, operands, result)
    values = np.asarray(entry.rule(*arguments, **real_of(options)), object)
    terms = np.empty_like(np.asarray(result), object)
    finish = np.frompyfunc(lambda value: _cast(graph.term(value), kind), 1, 1)
    finish(values.reshape(terms.shape), out=terms)
    if not entry.exact or graph.has_numba:
        graph.inexact.update(term.number for term in terms.flat if term.name not in LEAVES)
    return symbol_of(graph, result, terms)


def _converted(graph: Graph, function: Any, value: Any, *args: Any, **options: Any) -> Any:
    """``np.array``, ``astype`` and their like, which may change the dtype."""
    real = real_of(value)
    result, terms = function(real, *real_of(args), **real_of(options)), _terms_of(value)
    if result is real:
        return value
    if np.may_share_memory(result, real):
        return symbol_of(graph, result, terms.reshape(np.shape(result)))
    new, old = np.asarray(result).dtype, np.asarray(real).dtype
    converted = np.empty_like(np.asarray(result), object)
    converted[...] = terms
    if new != old and new.kind in "ib":

        def narrow(term: Term | None) -> Term | None:
            if term is None:
                return None
            return _cast(apply("trunc", term) if new.kind == "i" else term, new.kind)

        np.frompyfunc(narrow, 1, 1)(converted, out=converted)
    return symbol_of(graph, result, converted)


def _on_constants(graph: Graph, function: Any, args: Any, options: Any) -> Any:
    """Any call, made on the real values alone."""
    result = function(*real_of(args), **real_of(options))
    for symbol in symbols_in((args, options)):
        if symbol._value is result and type(result) is np.ndarray:
            return symbol
    _check_is_new(graph, function, result, (args, options))
    is_array = isinstance(result, np.ndarray | list | tuple)
    return symbol_of(graph, result) if is_array else result


def _diff_with_ends(graph: Graph, array: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """``np.diff`` with ``prepend`` or ``append``, of which a scalar fills a whole layer."""
    layer = list(np.shape(real_of(array)))
    layer[axis] = 1
    parts = [
        part if np.ndim(real_of(part)) else call(graph, np.broadcast_to, part, layer)
        for part in (ends.get("prepend"), array, ends.get("append"))
        if part is not None
    ]
    return call(graph, np.diff, call(graph, np.concatenate, parts, axis) if n else array, n, axis)


def call(graph: Graph, function: Any, *args: Any, **options: Any) -> Any:
    """Call a function without side effects. On ``t`` or ``y`` it must be in the table."""
    entry = OPERATIONS.get(function)
    if function in _CONVERTERS:
        return _converted(graph, function, *args, **options)
    if isinstance(entry, Rearranging) and args:
        return _rearranged(graph, function, entry, args, options)
    if function in _READ_ONLY_THE_SHAPE or not varies((args, options)):
        return _on_constants(graph, function, args, options)
    if function is np.copyto and len(args) == 2 and not options:
        args[0][...] = args[1]
        return None
    if function is np.fill_diagonal and len(args) == 2 and args[0].ndim == 2 and not options:
        diagonal = np.arange(min(args[0].shape))
        args[0][diagonal, diagonal] = args[1]
        return None
    asks_float64 = function in (np.sum, np.mean) and options.get("dtype") in (float, np.float64)
    if asks_float64 and np.asarray(real_of(args[0])).dtype == np.float64:
        del options["dtype"]
    if function is np.diff and {"prepend", "append"} & set(options):
        return _diff_with_ends(graph, *args, **options)
    if function in (np.full, np.full_like) and len(args) == 1 and "fill_value" in options:
        args = (*args, options.pop("fill_value"))
    if function in (np.full, np.full_like) and len(args) > 1:
        filled = _on_constants(graph, function, args, options)
        filled[...] = args[1]
        return filled
    if (out := options.pop("out", None)) is not None:
        (target,) = out if isinstance(out, tuple) else (out,)
        target[...] = call(graph, function, *args, **options)
        return target
    if function is np.clip and len(args) < 3:
        lower, upper = (options.pop(key, options.pop(f"a_{key}", None)) for key in ("min", "max"))
        args = (*args, lower, upper) if len(args) == 1 else (*args, upper)
    if function is np.clip and (args[1] is None or args[2] is None):
        bound, function = (args[2], np.minimum) if args[1] is None else (args[1], np.maximum)
        return call(graph, function, args[0], bound, **options)
    if isinstance(function, np.ufunc) and len(args) == function.nin + 1:
        return call(graph, function, *args[:-1], out=args[-1], **options)
    if isinstance(entry, Elementwise):
        return _elementwise(graph, function, entry, args, options)
    if isinstance(entry, Combining):
        return _combined(graph, function, entry, args, options)
    if isinstance(entry, Composed):
        _check_arguments(graph, function, entry.rule, (call, *args), options)
        return entry.rule(partial(call, graph), *args, **options)
    graph.refuse(f"cannot be traced through {_name_of(function)}")


class _DtypeOfSymbol:
    """What ``y.dtype`` gives. It serves as the dtype of a new array, but cannot be examined."""

    def __init__(self, graph: Graph, dtype: np.dtype[Any]) -> None:
        self._graph, self.dtype = graph, dtype

    def _refuse(self, *_: Any) -> NoReturn:
        self._graph.refuse(TYPE_TEST)

    __eq__ = __ne__ = __hash__ = __repr__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # NumPy probes for its protocols
            raise AttributeError(name)
        self._refuse()


def _operators(function: Any) -> tuple[Callable[..., Any], ...]:
    """The plain, the reflected and the in-place method of a binary operator."""

    def plain(self: "Symbol", other: Any) -> Any:
        return call(self._graph, function, self, other)

    def reflected(self: "Symbol", other: Any) -> Any:
        return call(self._graph, function, other, self)

    def in_place(self: "Symbol", other: Any) -> Any:
        if type(self._value) is not np.ndarray:
            return plain(self, other)
        self[...] = plain(self, other)
        return self

    return plain, reflected, in_place


def _unary(function: Any) -> Callable[..., Any]:
    return lambda self: call(self._graph, function, self)


def _only_if_constant(convert: Callable[..., Any], reason: str) -> Callable[..., Any]:
    def method(self: "Symbol", *args: Any, **options: Any) -> Any:
        if varies((self, args)):
            self._graph.refuse(reason)
        return convert(self._value, *real_of(args), **options)

    return method


def _frozen_copy(value: Array, dtype: Any = None, copy: Any = None) -> Array:
    """What other code gets of a constant array. A write to it would not reach the symbol."""
    array = np.array(value, dtype)
    array.flags.writeable = False
    return array


_needs_number = partial(
    _only_if_constant, reason="hands values of t or y to code that needs plain numbers"
)


class Symbol:
    """A real array or number, and for each element its term, or None where it is a constant."""

    __slots__ = ("_graph", "_terms", "_value")

    def __init__(self, graph: Graph, value: Any, terms: Array) -> None:
        self._graph, self._value, self._terms = graph, value, terms

    __add__, __radd__, __iadd__ = _operators(operator.add)
    __sub__, __rsub__, __isub__ = _operators(operator.sub)
    __mul__, __rmul__, __imul__ = _operators(operator.mul)
    __truediv__, __rtruediv__, __itruediv__ = _operators(operator.truediv)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(operator.floordiv)
    __mod__, __rmod__, __imod__ = _operators(operator.mod)
    __pow__, __rpow__, __ipow__ = _operators(operator.pow)
    __matmul__, __rmatmul__, __imatmul__ = _operators(operator.matmul)
    __and__, __rand__, __iand__ = _operators(operator.and_)
    __or__, __ror__, __ior__ = _operators(operator.or_)
    __xor__, __rxor__, __ixor__ = _operators(operator.xor)
    __lt__, __le__ = _operators(operator.lt)[0], _operators(operator.le)[0]
    __gt__, __ge__ = _operators(operator.gt)[0], _operators(operator.ge)[0]
    __eq__, __ne__ = _operators(operator.eq)[0], _operators(operator.ne)[0]
    __neg__, __pos__ = _unary(operator.neg), _unary(operator.pos)
    __abs__, __invert__ = _unary(operator.abs), _unary(operator.invert)

    __bool__ = _only_if_constant(
        bool, "branches on the values of t or y; np.where and np.maximum do not"
    )
    __float__, __int__, __complex__ = map(_needs_number, (float, int, complex))
    __index__, __hash__, __round__ = map(_needs_number, (operator.index, hash, round))
    __repr__, __str__, __format__ = map(_needs_number, (repr, str, format))
    __array__, __contains__ = map(_needs_number, (_frozen_copy, operator.contains))

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    @property
    def _is_writable(self) -> bool:
        return type(self._value) is np.ndarray and self._value.flags.writeable

    def __copy__(self) -> Any:
        return call(self._graph, np.copy, self) if type(self._value) is np.ndarray else self

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def _constant_index(self, key: Any) -> Any:
        if varies(key):
            self._graph.refuse("indexes with values of t or y; np.where does not")
        return real_of(key)

    def __getitem__(self, key: Any) -> Any:
        key = self._constant_index(key)
        return symbol_of(self._graph, self._value[key], self._terms[key])

    def __setitem__(self, key: Any, item: Any) -> None:
        key, dtype = self._constant_index(key), self._value.dtype
        if not self._is_writable:
            self._graph.refuse("changes an array outside itself")
        if varies(item) and dtype != np.float64:
            item = _converted(self._graph, np.asarray, item, dtype)
        self._value[key] = real_of(item)
        terms = _terms_of(item)
        # A single element would become the array itself, and not its content.
        self._terms[key] = terms if type(self._terms[key]) is np.ndarray else terms.item()

    def __getattr__(self, name: str) -> Any:
        graph = self._graph
        if name.startswith("__"):  # NumPy probes for its protocols
            raise AttributeError(name)
        attribute = getattr(self._value, name)
        if name in ("shape", "ndim", "size"):
            return attribute
        if name == "dtype":
            return _DtypeOfSymbol(graph, attribute) if varies(self) else attribute
        if name in ("T", "real"):
            return call(graph, np.transpose if name == "T" else np.real, self)
        if name in _LIKE_FUNCTIONS.split():
            return partial(call, graph, getattr(np, name), self)
        if name in ("conj", "conjugate") and varies(self):
            return lambda: self  # real arrays return themselves
        if name == "fill":
            return partial(self.__setitem__, ...)

        def method(array: Any, *args: Any, **options: Any) -> Any:
            return getattr(array, name)(*args, **options)

        method.__name__, method.__module__ = name, "numpy.ndarray"
        if name == "astype":
            return partial(_converted, graph, method, self)
        if name in _MOVING_METHODS:
            return lambda *args, **options: _rearranged(
                graph, method, Rearranging(), (self, *args), options
            )
        if name == "item" and varies(self):
            return lambda *index: symbol_of(graph, attribute(*index), self._terms.item(*index))
        if name == "tolist" and varies(self):
            return lambda: symbol_of(graph, attribute(), self._terms.tolist())
        if varies(self) or not callable(attribute) or name in ("tofile", "dump", "setflags"):
            graph.refuse(f"cannot be traced through the attribute {name} of an array")
        return partial(call, graph, method, self)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return call(self._graph, function, *args, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return call_ufunc(self._graph, ufunc, method, *args, **options)


def call_ufunc(graph: Graph, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
    """Call a ufunc, or one of its methods such as ``reduce``."""
    if method == "__call__":
        return call(graph, ufunc, *args, **options)
    if method == "at" and len(args) == 3 and np.ndim(args[0]) == np.ndim(real_of(args[1])) == 1:
        target, indices = args[0], np.asarray(args[1])
        indices = np.flatnonzero(indices) if indices.dtype == bool else indices
        operands = call(graph, np.broadcast_to, args[2], indices.shape)
        for index, operand in zip(indices, operands, strict=True):
            target[index] = call(graph, ufunc, target[index], operand)
        return None
    if method != "at" and not varies((args, options)):
        return _on_constants(graph, getattr(ufunc, method), args, options)
    if method == "outer":
        left, right = (call(graph, np.asarray, item) for item in args)
        return call(graph, ufunc, left[(..., *[None] * right.ndim)], right, **options)
    function = _UFUNC_METHODS.get(method, {}).get(ufunc)
    if function is None:
        graph.refuse(f"cannot be traced through np.{ufunc.__name__}.{method}")
    return call(graph, function, *args, **({"axis": 0} | options))
