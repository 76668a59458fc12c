"""A graph of scalar operations, and the value that records them as it is computed with."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

Operation: TypeAlias = tuple[Any, ...]  # a name, and then the numbers of its arguments

# These have a value, or an index, in place of arguments. A linear form is taken about `base`.
LEAVES = ("constant", "state", "base", "time")
_MOST_OPERATIONS = 1_000_000


class Untraceable(Exception):
    """Why a function cannot be compiled. It completes the sentence "f ..."."""


class Graph:
    """Operations in the order in which they can be done. Equal ones are there once."""

    def __init__(self) -> None:
        self._numbers: dict[Operation, int] = {}

    @property
    def operations(self) -> list[Operation]:
        """All of them."""
        return list(self._numbers)

    def add(self, *operation: Any) -> "Term":
        """The term for an operation."""
        number = self._numbers.setdefault(operation, len(self._numbers))
        if number > _MOST_OPERATIONS:
            raise Untraceable(f"has more than {_MOST_OPERATIONS:,} operations")
        return Term(self, number)

    def number_of(self, value: "Value") -> int:
        """The number of a term, or of a constant."""
        if type(value) is Term:
            return value.number
        if isinstance(value, complex | np.complexfloating):
            raise Untraceable("uses complex numbers")
        return self.add("constant", float(value)).number


def _recorded(name: str, graph: Graph, *arguments: "Value") -> "Term":
    return graph.add(name, *map(graph.number_of, arguments))


def apply(name: str, *arguments: "Value") -> "Value":
    """The NumPy function of this name, recorded if any argument is a term."""
    for argument in arguments:
        if type(argument) is Term:
            return _recorded(name, argument.graph, *arguments)
    return float(getattr(np, name)(*arguments))


def _is(value: "Value", number: float) -> bool:
    return type(value) is not Term and value == number


def add(left: "Value", right: "Value") -> "Value":
    """A sum, without zeros."""
    return right if _is(left, 0) else left if _is(right, 0) else apply("add", left, right)


def subtract(left: "Value", right: "Value") -> "Value":
    """A difference, without zeros."""
    return left if _is(right, 0) else apply("subtract", left, right)


def multiply(left: "Value", right: "Value") -> "Value":
    """A product, without ones and zeros."""
    if type(right) is not Term:
        left, right = right, left
    return 0.0 if _is(left, 0) else right if _is(left, 1) else apply("multiply", left, right)


def divide(left: "Value", right: "Value") -> "Value":
    """A quotient. By a constant it is a product, which is faster."""
    if type(left) is Term and type(right) is not Term and right:
        return multiply(left, 1 / right)
    return apply("divide", left, right)


def power(base: "Value", exponent: "Value") -> "Value":
    """A power, by products if it is small and whole."""
    if type(base) is not Term or type(exponent) is Term:
        return apply("power", base, exponent)
    if exponent == 0.5:
        return apply("sqrt", base)
    if exponent not in range(-16, 17):
        return apply("power", base, exponent)
    if exponent <= 0:
        return divide(1.0, power(base, -exponent)) if exponent else 1.0
    half = power(base, exponent // 2)
    return multiply(multiply(half, half), base if exponent % 2 else 1.0)


def where(condition: "Value", yes: "Value", no: "Value") -> "Value":
    """A choice that does not branch. A condition is 1 or 0."""
    if type(condition) is Term:
        return apply("where", condition, yes, no)
    return yes if condition else no


def total(values: Sequence["Value"]) -> "Value":
    """A sum by halves, whose parts have one shape and do not wait for each other."""
    if len(values) <= 1:
        return values[0] if len(values) else 0.0
    middle = 1 << (len(values) - 1).bit_length() - 1
    return add(total(values[:middle]), total(values[middle:]))


def _binary(function: Callable[..., Any], swap: bool = False) -> Callable[..., Any]:
    def method(self: "Term", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return function(other, self) if swap else function(self, other)

    return method


def _named(name: str) -> Callable[..., Any]:
    return lambda *arguments: apply(name, *arguments)


class Term:
    """A number whose value is not known yet."""

    __slots__ = ("graph", "number")

    def __init__(self, graph: Graph, number: int) -> None:
        self.graph, self.number = graph, number

    __add__, __radd__ = _binary(add), _binary(add, swap=True)
    __sub__, __rsub__ = _binary(subtract), _binary(subtract, swap=True)
    __mul__, __rmul__ = _binary(multiply), _binary(multiply, swap=True)
    __truediv__, __rtruediv__ = _binary(divide), _binary(divide, swap=True)
    __pow__, __rpow__ = _binary(power), _binary(power, swap=True)
    __lt__, __gt__ = _binary(_named("less")), _binary(_named("less"), swap=True)
    __le__, __ge__ = _binary(_named("less_equal")), _binary(_named("less_equal"), swap=True)
    __eq__, __ne__ = _binary(_named("equal")), _binary(_named("not_equal"))
    __neg__, __abs__ = _named("negative"), _named("absolute")

    def __pos__(self) -> "Term":
        return self

    def __mod__(self, other: Any) -> Any:
        return np.remainder(self, other)  # type: ignore[call-overload]

    def __bool__(self) -> NoReturn:
        raise Untraceable("branches on the values of t or y; np.where and np.maximum do not")

    def __float__(self) -> NoReturn:
        raise Untraceable("hands values of t or y to code that needs plain numbers")

    __int__ = __index__ = __float__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from .arrays import call_ufunc  # arrays of terms are built on this class

        return call_ufunc(ufunc, method, inputs, options)


Value: TypeAlias = Any  # a Term or a number
