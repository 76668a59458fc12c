"""A graph of operations on single float64 numbers, and the terms that record them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

Node: TypeAlias = tuple[Any, ...]  # the name of a primitive, then the numbers of its arguments

# A leaf has an index in place of arguments, and a constant has its value as hexadecimal text, which
# tells 0.0 from -0.0 and makes NaN equal to itself. The leaf "base" is the state about which a
# tangent or an adjoint is taken.
LEAVES = ("constant", "state", "base", "time")
_MOST_NODES = 1_000_000


class Untraceable(Exception):
    """Why a function cannot be compiled. The message completes the sentence "f ..."."""


class Graph:
    """Nodes in an order in which they can be computed. Equal nodes are stored once.

    Attributes
    ----------
    refusal : The first reason that was given to `refuse`.
    inexact : The numbers of the nodes that may round otherwise than the function does.
    has_numba : Whether some of the function is numba's, whose sums and powers are not NumPy's.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.refusal: str | None = None
        self.inexact: set[int] = set()
        self.has_numba = False
        self._numbers: dict[Node, int] = {}
        self._must_be_finite: dict[int, Term] = {}

    def refuse(self, reason: str) -> NoReturn:
        """Stop the tracing. The reason is kept, since code on the way may catch the exception."""
        self.refusal = self.refusal or reason
        raise Untraceable(reason)

    def add(self, *node: Any) -> "Term":
        """The term of a node."""
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number == _MOST_NODES:
                self.refuse(f"has more than {_MOST_NODES:,} operations")
            self.nodes.append(node)
        return Term(self, number)

    def term(self, value: "Value") -> "Term":
        """A term as it is, or a number as a constant."""
        return value if type(value) is Term else self.add("constant", float(value).hex())

    def require_finite(self, term: "Term") -> None:
        """Note that the graph equals the function only as long as this term is finite.

        Machine code cannot raise an error as ``math.sqrt(-1)`` does. It gives NaN instead, by way
        of `take_alarm`, and its caller then asks the function itself.
        """
        self._must_be_finite[term.number] = term

    def take_alarm(self) -> "Term | None":
        """A term that is 0 if all terms that were required to be finite are so, and else NaN."""
        alarms = [apply("alarm", term) for term in self._must_be_finite.values()]
        self._must_be_finite.clear()
        return total(alarms) if alarms else None


def apply(name: str, *arguments: "Value") -> "Term":
    """Record a primitive. At least one of its arguments must be a term."""
    for argument in arguments:
        if type(argument) is Term:
            graph = argument.graph
            return graph.add(name, *[graph.term(value).number for value in arguments])
    raise TypeError(f"{name} was applied to constants alone")


def where(condition: "Value", yes: "Value", no: "Value") -> "Term":
    """A choice that does not branch. As in NumPy, every condition but 0 is true."""
    return apply("where", condition, yes, no)


def total(values: Sequence["Value"]) -> "Value":
    """A sum by halves, whose parts have one shape and do not wait for each other."""
    if len(values) <= 1:
        return values[0] if len(values) else 0.0
    middle = 1 << (len(values) - 1).bit_length() - 1
    return total(values[:middle]) + total(values[middle:])


def _operator(name: str, reflected: bool = False) -> Callable[["Term", Any], "Term"]:
    def method(self: "Term", other: Any) -> "Term":
        if hasattr(other, "__len__"):  # an array applies the operator to each of its elements
            return NotImplemented
        left, right = self.number, self.graph.term(other).number
        return self.graph.add(name, right, left) if reflected else self.graph.add(name, left, right)

    return method


class Term:
    """One node of a graph, with operators that add further nodes. A comparison gives 1 or 0.

    Nothing is simplified: ``0 * x`` may be NaN, and ``x + 0`` loses the sign of a zero.
    """

    __slots__ = ("graph", "number")

    def __init__(self, graph: Graph, number: int) -> None:
        self.graph, self.number = graph, number

    @property
    def name(self) -> str:
        """The primitive or the kind of leaf."""
        return str(self.graph.nodes[self.number][0])

    @property
    def constant(self) -> float | None:
        """The value, if this is a constant."""
        return float.fromhex(self.graph.nodes[self.number][1]) if self.name == "constant" else None

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __lt__, __gt__ = _operator("less"), _operator("less", reflected=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", reflected=True)
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]

    def __neg__(self) -> "Term":
        return apply("negative", self)

    def __abs__(self) -> "Term":
        return apply("absolute", self)

    def __bool__(self) -> NoReturn:
        self.graph.refuse("branches on the values of t or y; np.where and np.maximum do not")

    def conjugate(self) -> "Term":
        """The term itself. NumPy asks for this in inner products."""
        return self


Value: TypeAlias = Any  # a Term or a number


@dataclass(frozen=True)
class Trace:
    """The nodes of a function, and the number of the node that gives each of its results.

    ``inexact`` is as for `Graph`.
    """

    nodes: list[Node]
    results: list[int]
    inexact: set[int]

    @classmethod
    def of(cls, graph: Graph, results: Sequence[Value]) -> "Trace":
        """The trace that ends in these values."""
        return cls(graph.nodes, [graph.term(value).number for value in results], graph.inexact)

    def uses(self) -> Counter[int]:
        """How often each node is needed on the way to the results. Unneeded ones are left out."""
        uses = Counter(self.results)
        for number in reversed(range(len(self.nodes))):
            name, *arguments = self.nodes[number]
            if number in uses and name not in LEAVES:
                for argument in arguments:
                    uses[argument] += 1
        return uses

    def primitives(self) -> set[str]:
        """The names of the primitives that the results need."""
        return {self.nodes[number][0] for number in self.uses()} - set(LEAVES)
