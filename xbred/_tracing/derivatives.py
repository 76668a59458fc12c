"""The tangent and the adjoint of a traced function, as traces themselves."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .graph import LEAVES, Graph, Operation, Term, Value, apply, total, where


def _flat(*_: Value) -> tuple[float, float]:
    return 0.0, 0.0


def _of_power(result: Value, x: Value, y: Value) -> tuple[Value, Value]:
    return y * x ** (y - 1), result * apply("log", x) if type(y) is Term else 0.0


# For each operation, its derivatives by its arguments, from its result r and those arguments.
PARTIALS: dict[str, Callable[..., tuple[Value, ...]]] = {
    "add": lambda r, x, y: (1.0, 1.0),
    "subtract": lambda r, x, y: (1.0, -1.0),
    "multiply": lambda r, x, y: (y, x),
    "divide": lambda r, x, y: (1 / y, -r / y),
    "power": _of_power,
    "negative": lambda r, x: (-1.0,),
    "absolute": lambda r, x: (where(x < 0, -1.0, 1.0),),
    "maximum": lambda r, x, y: (y <= x, x < y),
    "minimum": lambda r, x, y: (x <= y, y < x),
    "sqrt": lambda r, x: (0.5 / r,),
    "cbrt": lambda r, x: (1 / (3 * r * r),),
    "exp": lambda r, x: (r,),
    "expm1": lambda r, x: (r + 1,),
    "log": lambda r, x: (1 / x,),
    "log1p": lambda r, x: (1 / (1 + x),),
    "sin": lambda r, x: (apply("cos", x),),
    "cos": lambda r, x: (-apply("sin", x),),
    "tan": lambda r, x: (1 + r * r,),
    "sinh": lambda r, x: (apply("cosh", x),),
    "cosh": lambda r, x: (apply("sinh", x),),
    "tanh": lambda r, x: (1 - r * r,),
    "arcsin": lambda r, x: (1 / (1 - x * x) ** 0.5,),
    "arccos": lambda r, x: (-1 / (1 - x * x) ** 0.5,),
    "arctan": lambda r, x: (1 / (1 + x * x),),
    "arcsinh": lambda r, x: (1 / (x * x + 1) ** 0.5,),
    "arccosh": lambda r, x: (1 / (x * x - 1) ** 0.5,),
    "arctanh": lambda r, x: (1 / (1 - x * x),),
    "arctan2": lambda r, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "hypot": lambda r, x, y: (x / r, y / r),
    "where": lambda r, condition, yes, no: (0.0, condition != 0, condition == 0),
    **dict.fromkeys(("floor", "less", "less_equal", "equal", "not_equal"), _flat),
}


@dataclass(frozen=True)
class Trace:
    """The operations of a function, and the number of the one that gives each of its results."""

    operations: list[Operation]
    results: list[int]

    @classmethod
    def of(cls, graph: Graph, results: list[Value]) -> "Trace":
        """The trace that ends in these values."""
        numbers = [graph.number_of(value) for value in results]
        return cls(graph.operations, numbers)


def _replayed(trace: Trace, graph: Graph) -> list[Value]:
    """The value of each operation in a new graph, where the state has become the base."""
    values: list[Value] = []
    for name, *arguments in trace.operations:
        if name == "constant":
            values.append(arguments[0])
        elif name in LEAVES:
            values.append(graph.add("base" if name == "state" else name, *arguments))
        else:
            values.append(apply(name, *(values[number] for number in arguments)))
    return values


def _links(trace: Trace, values: list[Value], number: int) -> Iterator[tuple[int, Value]]:
    """The arguments of an operation that are no constants, each with the derivative by it."""
    name, *arguments = trace.operations[number]
    if name not in LEAVES:
        partials = PARTIALS[name](values[number], *(values[own] for own in arguments))
        for own, partial in zip(arguments, partials, strict=False):
            if type(values[own]) is Term:
                yield own, partial


def _scaled_sum(terms: list[tuple[Value, Value]]) -> Value:
    """The sum of factor times change, where a factor of -1 costs no product."""
    added, taken = [], []
    for factor, change in terms:
        if type(factor) is not Term and factor == -1:
            taken.append(change)
        else:
            added.append(factor * change)
    return total(added) - total(taken)


def tangent_of(trace: Trace) -> Trace:
    """The Jacobian at ``base`` times ``state``."""
    graph = Graph()
    values = _replayed(trace, graph)
    changes: list[Value] = []
    for number, (name, *arguments) in enumerate(trace.operations):
        if name == "state":
            changes.append(graph.add(name, *arguments))
        elif name == "where":  # the other side may be NaN
            changes.append(where(values[arguments[0]], *(changes[own] for own in arguments[1:])))
        else:
            links = _links(trace, values, number)
            changes.append(_scaled_sum([(partial, changes[own]) for own, partial in links]))
    return Trace.of(graph, [changes[number] for number in trace.results])


def adjoint_of(trace: Trace) -> Trace:
    """The transpose of the Jacobian at ``base`` times ``state``."""
    graph = Graph()
    values = _replayed(trace, graph)
    results: list[Value] = [0.0] * len(trace.results)
    pulls: dict[int, list[tuple[Value, Value]]] = defaultdict(list)
    for index, number in enumerate(trace.results):
        pulls[number].append((1.0, graph.add("state", index)))
    for number in reversed(range(len(trace.operations))):
        if number in pulls:
            pull, (name, *arguments) = _scaled_sum(pulls.pop(number)), trace.operations[number]
            if name == "state":
                results[arguments[0]] = pull
            for own, partial in _links(trace, values, number):
                pulls[own].append((partial, pull))
    return Trace.of(graph, results)
