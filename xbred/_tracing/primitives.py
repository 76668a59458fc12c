"""The primitives that a graph can hold, with their derivatives.

A primitive has the name of the NumPy ufunc that it equals, or "math." and the name of the function
of the C library that Python's `math` calls. The two can differ in the last bit. The few that are
neither are explained where they stand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .graph import LEAVES, Graph, Term, Trace, Value, apply, where

POWERS = ("power", "math.pow")
_LARGEST_WHOLE_POWER = 16


@dataclass(frozen=True)
class Primitive:
    """What is known of an operation on numbers.

    Attributes
    ----------
    partials : Gives the derivative by each argument, from the result ``r`` and the arguments.
    smooth : Whether it has no jump, no kink and no edge of its domain, at which a change in the
        last bit of an argument could make a large difference.
    jumps : Whether its value jumps somewhere, so that it is a switch.
    """

    partials: Callable[..., tuple[Value, ...]]
    smooth: bool = False
    jumps: bool = False


def strong_product(left: Value, right: Value) -> Term:
    """A product that is 0 if either factor is, even if the other is infinite or NaN."""
    return apply("strong_product", left, right)


def power_by_products(base: Term, exponent: float | None) -> Term | None:
    """A small whole power as products, which is fast but rounds otherwise. None for any other."""
    if exponent is None or not exponent.is_integer() or abs(exponent) > _LARGEST_WHOLE_POWER:
        return None
    if exponent in (0, 1):
        return base if exponent else base.graph.term(1.0)
    if exponent < 0:
        return apply("divide", 1.0, power_by_products(base, -exponent))
    half = power_by_products(base, exponent // 2)
    square = apply("multiply", half, half)
    return square * base if exponent % 2 else square


def _of_power(r: Term, x: Term, y: Term) -> tuple[Value, Value]:
    lower = None if y.constant is None else power_by_products(x, y.constant - 1)
    lower = apply("power", x, y - 1) if lower is None else lower
    return strong_product(y, lower), strong_product(r, apply("log", x))


def _of_remainder(r: Term, x: Term, y: Term) -> tuple[Value, Value]:
    """Every kind of remainder is ``x - n * y`` for some whole ``n``."""
    return 1.0, apply("rint", (r - x) / y)


def _of_arctan2(r: Term, y: Term, x: Term) -> tuple[Value, Value]:
    inverse = 1 / (x * x + y * y)
    return strong_product(x, inverse), strong_product(-y, inverse)


def _flat(r: Term, *arguments: Term) -> tuple[Value, ...]:
    return (0.0,) * len(arguments)


_smooth, _switch = partial(Primitive, smooth=True), partial(Primitive, jumps=True)
_root = partial(apply, "sqrt")
COMPARISONS = ("less", "less_equal", "equal", "not_equal")

PRIMITIVES: dict[str, Primitive] = {
    "add": _smooth(lambda r, x, y: (1.0, 1.0)),
    "subtract": _smooth(lambda r, x, y: (1.0, -1.0)),
    "multiply": _smooth(lambda r, x, y: (y, x)),
    "divide": _smooth(lambda r, x, y: (1 / y, -r / y)),
    "negative": _smooth(lambda r, x: (-1.0,)),
    "exp": _smooth(lambda r, x: (r,)),
    "exp2": _smooth(lambda r, x: (r * math.log(2),)),
    "expm1": _smooth(lambda r, x: (r + 1,)),
    "sin": _smooth(lambda r, x: (apply("cos", x),)),
    "cos": _smooth(lambda r, x: (-apply("sin", x),)),
    "sinh": _smooth(lambda r, x: (apply("cosh", x),)),
    "cosh": _smooth(lambda r, x: (apply("sinh", x),)),
    "tanh": _smooth(lambda r, x: (1 - r * r,)),
    "arctan": _smooth(lambda r, x: (1 / (1 + x * x),)),
    "arcsinh": _smooth(lambda r, x: (1 / _root(x * x + 1),)),
    "math.erf": _smooth(lambda r, x: (2 / math.sqrt(math.pi) * apply("exp", -x * x),)),
    "alarm": _smooth(_flat),  # 0 for a finite number, and NaN for any other
    "power": Primitive(_of_power),
    "power_with_shortcuts": Primitive(_of_power),  # an array to the power of one unknown number
    "sqrt": Primitive(lambda r, x: (0.5 / r,)),
    "cbrt": Primitive(lambda r, x: (1 / (3 * r * r),)),
    "log": Primitive(lambda r, x: (1 / x,)),
    "log2": Primitive(lambda r, x: (1 / (x * math.log(2)),)),
    "log10": Primitive(lambda r, x: (1 / (x * math.log(10)),)),
    "log1p": Primitive(lambda r, x: (1 / (1 + x),)),
    "tan": Primitive(lambda r, x: (1 + r * r,)),
    "arcsin": Primitive(lambda r, x: (1 / _root(1 - x * x),)),
    "arccos": Primitive(lambda r, x: (-1 / _root(1 - x * x),)),
    "arccosh": Primitive(lambda r, x: (1 / _root(x * x - 1),)),
    "arctanh": Primitive(lambda r, x: (1 / (1 - x * x),)),
    "arctan2": Primitive(_of_arctan2),
    "hypot": Primitive(lambda r, x, y: (strong_product(x, 1 / r), strong_product(y, 1 / r))),
    "absolute": Primitive(lambda r, x: (where(x < 0, -1.0, 1.0),)),
    "copysign": _switch(lambda r, x, y: (where(r == x, 1.0, -1.0), 0.0)),
    "where": Primitive(lambda r, condition, yes, no: (0.0, condition != 0, condition == 0)),
    "heaviside": _switch(lambda r, x, middle: (0.0, x == 0)),
    "strong_product": Primitive(lambda r, x, y: (y, x)),
    **dict.fromkeys(
        ("maximum", "minimum", "fmax", "fmin"), Primitive(lambda r, x, y: (r == x, r != x))
    ),
    **dict.fromkeys(("remainder", "fmod", "math.remainder"), _switch(_of_remainder)),
    **dict.fromkeys(
        ("floor", "ceil", "trunc", "rint", "sign", "floor_divide", *COMPARISONS), _switch(_flat)
    ),
}

# These functions of `math` have the derivatives of their NumPy twins.
MATH_TWINS = {
    **{name: name for name in ("exp", "exp2", "expm1", "log2", "log10", "log1p", "log", "cbrt")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "pow": "power",
}
PRIMITIVES |= {f"math.{name}": PRIMITIVES[twin] for name, twin in MATH_TWINS.items()}

# numba has other code for these than NumPy and Python have.
OTHERWISE_IN_NUMBA = {*MATH_TWINS.values(), "hypot", "math.pow", "power_with_shortcuts"}


def is_smooth(trace: Trace) -> bool:
    """Whether other rounding can change the results only about as much as rounding does."""
    return all(PRIMITIVES[name].smooth for name in trace.primitives())


def switches_on_inexact_value(trace: Trace) -> bool:
    """Whether a switch depends on a value whose last bits may not be those of the function."""
    affected = set(trace.inexact)
    for number in sorted(trace.uses()) if affected else ():
        name, *arguments = trace.nodes[number]
        if name not in LEAVES and not affected.isdisjoint(arguments):
            if PRIMITIVES[name].jumps:
                return True
            affected.add(number)
    return False


def replay(
    trace: Trace, graph: Graph, *, state: str = "state", products: bool = False
) -> list[Term]:
    """The term of each node in another graph.

    The leaves of the state become leaves of the kind ``state``. With ``products``, small whole
    powers are written as products.
    """
    terms: list[Term] = []
    for name, *arguments in trace.nodes:
        if name in LEAVES:
            terms.append(graph.add(state if name == "state" else name, *arguments))
            continue
        operands = [terms[number] for number in arguments]
        is_power = products and name in POWERS
        product = power_by_products(operands[0], operands[1].constant) if is_power else None
        terms.append(apply(name, *operands) if product is None else product)
    return terms


def fastest_form(trace: Trace) -> Trace:
    """The trace with products for its whole powers if it is then smooth, and else as it is."""
    if trace.primitives().isdisjoint(POWERS):
        return trace
    terms = replay(trace, graph := Graph(), products=True)
    with_products = Trace.of(graph, [terms[number] for number in trace.results])
    return with_products if is_smooth(with_products) else trace
