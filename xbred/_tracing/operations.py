"""The table of all that ``f`` may do with ``t`` and ``y``. Anything else makes it run plainly.

An entry says only how the values come about. Shapes, dtypes and errors are NumPy's own, because
`symbols` also makes each call on real numbers. The tests run every entry against the real function.
"""

import math
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from . import reductions
from .graph import Term, Untraceable, Value, apply, where
from .primitives import COMPARISONS, MATH_TWINS, power_by_products

Rule = Callable[..., Any]


@dataclass(frozen=True)
class Elementwise:
    """An operation that is broadcast over its operands.

    Attributes
    ----------
    rule : Gives the term of a result from the terms of the operands.
    operands : How many there are. Further arguments go to ``rule`` as they are.
    kinds : The kinds of result for which ``rule`` holds: "f" for float64, "i" for int64 and "b"
        for bool. Integers and booleans are carried in floats.
    raises : Whether Python's own numbers raise an error where the result is not finite.
    with_scalar : The rule if all operands but the first are scalars, where NumPy has another.
    all_scalars : The rule if all operands are scalars, likewise.
    exact : Whether it rounds as the real function does.
    """

    rule: Rule
    operands: int = 1
    kinds: str = "f"
    raises: bool = False
    with_scalar: Rule | None = None
    all_scalars: Rule | None = None
    exact: bool = True


@dataclass(frozen=True)
class Rearranging:
    """A function that only moves elements about, and so can be applied to the terms as it is.

    Attributes
    ----------
    arrays : The positions of the arguments that hold the elements, or None for all.
    joins : Whether such an argument is a sequence of arrays.
    rule : What to apply to the terms instead, if the function brings in constants.
    """

    arrays: tuple[int, ...] | None = (0,)
    joins: bool = False
    rule: Rule | None = None


@dataclass(frozen=True)
class Combining:
    """A function that combines the elements of arrays. Its rule takes the same arguments.

    Attributes
    ----------
    rule : Works on arrays of terms and floats. An option that it lacks is not admitted.
    arrays : As for `Rearranging`.
    kinds, exact : As for `Elementwise`. A sum in another order than NumPy's is not exact.
    """

    rule: Rule
    arrays: tuple[int, ...] | None = (0,)
    kinds: str = "f"
    exact: bool = True


@dataclass(frozen=True)
class Composed:
    """A function that is written with other entries of the table.

    Attributes
    ----------
    rule : Takes ``do``, which calls a function on symbols, and then the function's own arguments.
    exact : As for `Elementwise`.
    """

    rule: Rule
    exact: bool = True


def _primitive(name: str, operands: int = 1, kinds: str = "f", raises: bool = False) -> Elementwise:
    return Elementwise(partial(apply, name), operands, kinds, raises)


def _power_with_scalar(base: Term, exponent: Term) -> Term | None:
    """NumPy takes these shortcuts, which differ from ``pow`` in rounding and at -0 and -inf."""
    if exponent.constant is None:
        return apply("power_with_shortcuts", base, exponent)
    if exponent.constant == 0.5:
        return apply("sqrt", base)
    if exponent.constant in (-1, 0, 1, 2):
        return power_by_products(base, exponent.constant)
    return apply("power", base, exponent)


def _round(x: Term, decimals: int = 0) -> Term:
    if abs(decimals) > 22:  # larger powers of ten are no exact floats
        raise Untraceable(f"rounds to {decimals} decimals")
    scale = 10.0 ** abs(decimals)
    return apply("rint", x * scale) / scale if decimals >= 0 else apply("rint", x / scale) * scale


def _nan_to_num(x: Term, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Term:
    highest = sys.float_info.max if posinf is None else posinf
    lowest = -sys.float_info.max if neginf is None else neginf
    return where(x != x, nan, where(x == math.inf, highest, where(x == -math.inf, lowest, x)))


def _clip(x: Term, low: Term, high: Term) -> Term:
    return apply("minimum", apply("maximum", x, low), high)


def _clip_between_scalars(x: Term, low: Term, high: Term) -> Term:
    """With scalar bounds NumPy keeps ``x`` at a tie, which shows in the sign of a zero."""
    return apply("minimum", high, apply("maximum", low, x))


def _pad(terms: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    """Pad with None, which marks an element as a constant."""
    if mode not in ("constant", "wrap", "edge", "reflect", "symmetric"):
        raise Untraceable(f"uses np.pad with the mode {mode!r}")
    options = {"constant_values": None} if mode == "constant" else {}
    return np.pad(terms, pad_width, mode, **options)  # type: ignore[call-overload]


def _sinc(x: Term) -> Term:
    return where(x == 0, 1.0, apply("sin", math.pi * x) / (math.pi * x))


def _math_log(x: Term, base: float | None = None) -> Term:
    return apply("math.log", x) if base is None else apply("math.log", x) / math.log(base)


def _average(terms: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return reductions.array_mean(terms, axis)
    if np.shape(weights) != terms.shape:
        raise Untraceable("uses np.average with weights of another shape")
    weights = np.asarray(weights, float)
    return reductions.array_sum(terms * weights, axis) / weights.sum(axis)


def _each(rule: Rule, terms: Any) -> Any:
    return np.frompyfunc(rule, 1, 1)(terms)


def _root(value: Value) -> Value:
    return apply("sqrt", value) if type(value) is Term else np.sqrt(value)


def _norm(terms: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    is_of_vectors = terms.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and is_of_vectors):
        return _each(_root, reductions.array_sum(np.asarray(terms * terms), axis))
    if ord == 1 and is_of_vectors:
        return reductions.array_sum(abs(terms), axis)
    raise Untraceable(f"uses np.linalg.norm with ord={ord!r}")


def _ediff1d(do: Rule, array: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    steps = do(np.diff, do(np.ravel, array))
    parts = [do(np.ravel, part) for part in (to_begin, steps, to_end) if part is not None]
    return do(np.concatenate, parts).astype(steps.dtype)


def _trapezoid(do: Rule, y: Any, x: Any = None, dx: Any = 1.0) -> Any:
    y, widths = do(np.asarray, y), dx if x is None else do(np.diff, x)
    return do(np.sum, widths * (y[..., 1:] + y[..., :-1]) / 2.0, -1)


def _block(do: Rule, blocks: Any) -> Any:
    """``np.block`` of a list of blocks, or of a list of rows of blocks."""
    if type(blocks) is not list:
        return do(np.array, blocks)
    is_nested = type(blocks[0]) is list
    if is_nested and type(blocks[0][0]) is list:
        raise Untraceable("uses np.block with more than two levels")
    parts = [do(np.atleast_2d, _block(do, row)) for row in blocks] if is_nested else blocks
    return do(np.concatenate, [do(np.atleast_1d, part) for part in parts], -1 - is_nested)


def _truth_of(primitive: str) -> Rule:
    """``np.any`` is the largest of some truth values, and ``np.all`` the smallest."""

    def rule(terms: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        return reductions.fold(primitive)(np.asarray(_each(lambda x: x != 0, terms)), axis)

    return rule


_ANY_KIND = "fib"
_BOTH = Elementwise(lambda x, y: (x != 0) * (y != 0), 2, "b")
_EITHER = Elementwise(lambda x, y: (x != 0) + (y != 0), 2, "b")
_ONE_OF = Elementwise(lambda x, y: (x != 0) != (y != 0), 2, "b")
_NOT = Elementwise(lambda x: x == 0, 1, "b")
_IDENTITY = Elementwise(lambda x: x, 1, _ANY_KIND)
_POWER = Elementwise(partial(apply, "power"), 2, with_scalar=_power_with_scalar)
_RADIANS = Elementwise(lambda x: x * (math.pi / 180))
_DEGREES = Elementwise(lambda x: x * (180 / math.pi))
_FLOAT_FUNCTIONS = (
    "sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh "
    "arcsin arccos arctan arcsinh arccosh arctanh rint"
)

_NUMPY: dict[Any, Elementwise] = {
    **{getattr(np, name): _primitive(name) for name in _FLOAT_FUNCTIONS.split()},
    **{getattr(np, name): _primitive(name, 2, "b") for name in COMPARISONS},
    **{
        getattr(np, name): _primitive(name, 2, _ANY_KIND)
        for name in ("add", "subtract", "multiply", "maximum", "minimum", "fmax", "fmin")
    },
    **{
        getattr(np, name): _primitive(name, 1, _ANY_KIND)
        for name in ("negative", "absolute", "sign", "floor", "ceil", "trunc")
    },
    **{
        getattr(np, name): _primitive(name, 2)
        for name in ("divide", "arctan2", "hypot", "copysign", "heaviside")
    },
    **{
        getattr(np, name): _primitive(name, 2, "fi")
        for name in ("floor_divide", "remainder", "fmod")
    },
    np.power: _POWER,
    np.float_power: _primitive("math.pow", 2),
    np.square: Elementwise(lambda x: x * x, 1, "fi"),
    np.reciprocal: Elementwise(lambda x: 1.0 / x),
    np.sinc: Elementwise(_sinc),
    np.fabs: _primitive("absolute"),
    np.greater: Elementwise(operator.gt, 2, "b"),
    np.greater_equal: Elementwise(operator.ge, 2, "b"),
    np.isnan: Elementwise(lambda x: x != x, 1, "b"),
    np.isinf: Elementwise(lambda x: abs(x) == math.inf, 1, "b"),
    np.isfinite: Elementwise(lambda x: abs(x) < math.inf, 1, "b"),
    np.where: Elementwise(where, 3, _ANY_KIND),
    np.clip: Elementwise(_clip, 3, "fi", with_scalar=_clip_between_scalars),
    np.nan_to_num: Elementwise(_nan_to_num, 1, _ANY_KIND),
    **dict.fromkeys((np.round, np.around), Elementwise(_round)),
    **dict.fromkeys((np.positive, np.conjugate), _IDENTITY),
    **dict.fromkeys((np.deg2rad, np.radians), _RADIANS),
    **dict.fromkeys((np.rad2deg, np.degrees), _DEGREES),
    **dict.fromkeys((np.logical_and, np.bitwise_and), _BOTH),
    **dict.fromkeys((np.logical_or, np.bitwise_or), _EITHER),
    **dict.fromkeys((np.logical_xor, np.bitwise_xor), _ONE_OF),
    **dict.fromkeys((np.logical_not, np.invert), _NOT),
}

_PYTHON: dict[Any, Elementwise] = {
    operator.add: _NUMPY[np.add],
    operator.sub: _NUMPY[np.subtract],
    operator.mul: _NUMPY[np.multiply],
    operator.truediv: replace(_NUMPY[np.divide], raises=True),
    operator.floordiv: replace(_NUMPY[np.floor_divide], raises=True),
    operator.mod: replace(_NUMPY[np.remainder], raises=True),
    operator.pow: replace(_POWER, raises=True, all_scalars=partial(apply, "math.pow")),
    operator.neg: _NUMPY[np.negative],
    operator.pos: _IDENTITY,
    operator.abs: _NUMPY[np.absolute],
    operator.lt: _NUMPY[np.less],
    operator.le: _NUMPY[np.less_equal],
    operator.gt: _NUMPY[np.greater],
    operator.ge: _NUMPY[np.greater_equal],
    operator.eq: _NUMPY[np.equal],
    operator.ne: _NUMPY[np.not_equal],
    operator.and_: _BOTH,
    operator.or_: _EITHER,
    operator.xor: _ONE_OF,
    operator.invert: _NOT,
    # These keep their first argument unless a comparison is true, so max(0.0, nan) is 0.0.
    max: Elementwise(lambda x, y: where(y > x, y, x), 2, _ANY_KIND),
    min: Elementwise(lambda x, y: where(y < x, y, x), 2, _ANY_KIND),
    **{
        getattr(math, name): _primitive(f"math.{name}", 1 + (name in ("pow", "atan2")), raises=True)
        for name in (*MATH_TWINS, "erf")
    },
    **{getattr(math, name): _primitive(name, 1, "i") for name in ("floor", "ceil", "trunc")},
    math.log: Elementwise(_math_log, raises=True),
    math.hypot: Elementwise(lambda x, y: apply("hypot", x, y), 2, exact=False),
    math.sqrt: _primitive("sqrt", raises=True),
    math.fmod: _primitive("fmod", 2, raises=True),
    math.remainder: _primitive("math.remainder", 2, raises=True),
    math.fabs: _NUMPY[np.fabs],
    math.copysign: _NUMPY[np.copysign],
    math.radians: _RADIANS,
    math.degrees: _DEGREES,
    math.isnan: _NUMPY[np.isnan],
    math.isinf: _NUMPY[np.isinf],
    math.isfinite: _NUMPY[np.isfinite],
}

_MOVES = (
    "reshape resize ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to copy roll "
    "flip fliplr flipud rot90 repeat tile take delete diagonal split array_split hsplit vsplit "
    "real"
)
_JOINS = "concatenate stack hstack vstack dstack column_stack"

_ARRAYS: dict[Any, Rearranging | Combining] = {
    **{getattr(np, name): Rearranging() for name in _MOVES.split()},
    **{getattr(np, name): Rearranging(joins=True) for name in _JOINS.split()},
    np.append: Rearranging((0, 1)),
    np.insert: Rearranging((0, 2)),
    **dict.fromkeys((np.meshgrid, np.atleast_1d, np.atleast_2d), Rearranging(None)),
    np.pad: Rearranging(rule=_pad),
    **{function: Combining(function) for function in (np.diag, np.tril, np.triu)},
    np.average: Combining(_average),
    np.sum: Combining(reductions.array_sum, kinds="fi"),
    np.mean: Combining(reductions.array_mean),
    np.var: Combining(reductions.variance),
    np.std: Combining(lambda *args, **options: _each(_root, reductions.variance(*args, **options))),
    np.prod: Combining(reductions.fold("multiply")),
    **dict.fromkeys((np.max, np.amax), Combining(reductions.fold("maximum"), kinds=_ANY_KIND)),
    **dict.fromkeys((np.min, np.amin), Combining(reductions.fold("minimum"), kinds=_ANY_KIND)),
    np.any: Combining(_truth_of("maximum"), kinds="b"),
    np.all: Combining(_truth_of("minimum"), kinds="b"),
    np.cumsum: Combining(lambda terms, axis=None: np.cumsum(terms, axis), kinds="fi"),
    np.cumprod: Combining(lambda terms, axis=None: np.cumprod(terms, axis)),
    np.diff: Combining(lambda terms, n=1, axis=-1: np.diff(terms, n, axis), kinds="fi"),
    np.outer: Combining(lambda left, right: np.outer(left, right), (0, 1)),
    np.kron: Combining(np.kron, (0, 1)),
    np.cross: Combining(np.cross, (0, 1)),
    np.polyval: Combining(lambda p, x: reduce(lambda y, c: y * x + c, p, 0.0), (0, 1)),
    np.polynomial.polynomial.polyval: Combining(np.polynomial.polynomial.polyval, (0, 1)),
    np.linalg.norm: Combining(_norm, exact=False),
    np.trace: Combining(lambda terms: np.trace(terms), exact=False),
    np.dot: Combining(reductions.dot, (0, 1), exact=False),
    np.inner: Combining(np.inner, (0, 1), exact=False),
    np.vdot: Combining(np.vdot, (0, 1), exact=False),
    np.tensordot: Combining(np.tensordot, (0, 1), exact=False),
    np.convolve: Combining(np.convolve, (0, 1), exact=False),
    np.correlate: Combining(np.correlate, (0, 1), exact=False),
    np.einsum: Combining(lambda *args, optimize=False: np.einsum(*args), None, exact=False),
    **dict.fromkeys(
        (np.matmul, operator.matmul), Combining(reductions.matmul, (0, 1), exact=False)
    ),
}

_COMPOSED: dict[Any, Composed] = {
    np.block: Composed(_block),
    np.ediff1d: Composed(_ediff1d),
    np.trapezoid: Composed(_trapezoid),
    np.ptp: Composed(lambda do, a, axis=None: do(np.max, a, axis) - do(np.min, a, axis)),
    np.linalg.multi_dot: Composed(lambda do, arrays: reduce(partial(do, np.dot), arrays), False),
}

OPERATIONS: dict[Any, Elementwise | Rearranging | Combining | Composed] = {
    **_NUMPY,
    **_PYTHON,
    **_ARRAYS,
    **_COMPOSED,
}
