"""Every entry of the tracer's table, as machine code, against the function that it stands for."""

import functools
import inspect
import itertools
import math
import operator
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xbred._tracing.derivatives import adjoint_of, tangent_of
from xbred._tracing.graph import Graph, Trace, Untraceable, apply
from xbred._tracing.operations import OPERATIONS, Elementwise
from xbred._tracing.primitives import PRIMITIVES
from xbred._tracing.symbols import call, real_of, symbol_of, values_of
from xbred._tracing.tracer import trace
from xbred.models._compiling import Machine

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 49.0, 0.1, -0.7, 1e-320, 2.0**62, 1e308, -1e308]
AWKWARD += [math.inf, -math.inf, math.nan]
ELEMENTWISE = [function for function, entry in OPERATIONS.items() if type(entry) is Elementwise]

# Each form makes an operand from the number `x`. `do` calls a function, on symbols or on numbers.
FORMS = {
    "array": lambda do, x: do(np.array, [x, x]),
    "scalar": lambda do, x: x,
    "float": lambda do, x: do(math.copysign, x, x),
    "integers": lambda do, x: do(np.array, [x, x]).astype(int),
    "int": lambda do, x: do(math.trunc, x),
    "booleans": lambda do, x: do(np.array, [x, x]) > 0,
    "bool": lambda do, x: do(math.copysign, x, x) > 0,
}
CONSTANTS = [0, -0.0, 2, -1, 0.5, 49, True, np.float32(0.1), 1j]


def plainly(function, *args, **options):
    return function(*args, **options)


def constant(value):
    return lambda do, x: value


def operands_of(function):
    """Operands of one form, of mixed forms, and with a constant among them."""
    count, forms = OPERATIONS[function].operands, list(FORMS.values())
    yield from ([form] * count for form in forms)
    if count > 1:
        for first, other in [("array", "booleans"), ("booleans", "integers"), ("int", "float")]:
            yield [FORMS[first], *[FORMS[other]] * (count - 1)]
        for value in CONSTANTS:
            yield [FORMS["array"], *[constant(value)] * (count - 1)]
            yield [*[constant(value)] * (count - 1), FORMS["float"]]


def evaluate(do, function, forms, numbers):
    return do(function, *(form(do, x) for form, x in zip(forms, numbers, strict=False)))


def same_bits(left, right):
    return (left == right and math.copysign(1, left) == math.copysign(1, right)) or (
        math.isnan(left) and math.isnan(right)
    )


def compiled_cases():
    """One machine that gives the result and the alarm of each admitted case, in turn."""
    graph, cases, results = Graph(), [], []
    for function in ELEMENTWISE:
        sample = np.float64(0.5 if function is math.atanh else 1)  # inside its domain
        numbers = [symbol_of(graph, sample, graph.add("state", n)) for n in range(3)]
        for forms in operands_of(function):
            try:
                result = evaluate(lambda *args: call(graph, *args), function, forms, numbers)
            except (Untraceable, TypeError, ValueError, ArithmeticError):
                graph.take_alarm()
                continue
            alarm = graph.take_alarm()
            results += [values_of(result).flat[0], 0.0 if alarm is None else alarm]
            cases.append((function, forms, np.asarray(real_of(result)).dtype))
    return Machine(Trace.of(graph, results), 1.0), cases


@np.errstate(all="ignore")
def test_every_elementwise_operation_has_the_bits_of_the_real_one_or_gives_way():
    machine, cases = compiled_cases()
    assert {function for function, *_ in cases} == set(ELEMENTWISE)
    state, wrong, compared = np.zeros(2 * len(cases)), {}, set()
    for number, (x, y) in enumerate(itertools.product(AWKWARD, repeat=2)):
        state[:3] = x, y, AWKWARD[number * 7 // 5 % len(AWKWARD)]
        for case, (value, alarm) in enumerate(machine.slope(0, state).reshape(-1, 2).tolist()):
            function, forms, dtype = cases[case]
            if math.isnan(alarm) or (len(forms) == 1 and y != 1):
                continue
            expected = np.asarray(evaluate(plainly, function, forms, state[:3]))
            compared.add(case)
            # Which zero these two give at a tie is left open by the C standard.
            is_tie = function in (np.fmax, np.fmin) and value == expected.flat[0]
            is_typed = expected.dtype == dtype or function in (max, min)
            is_close = not OPERATIONS[function].exact and math.isclose(
                value, expected, rel_tol=1e-15
            )
            if not (is_typed and (is_tie or is_close or same_bits(value, float(expected.flat[0])))):
                wrong[case] = function, list(state[:3]), value, expected
    assert not wrong, "\n".join(map(str, wrong.values()))
    assert {cases[case][0] for case in compared} == set(ELEMENTWISE)


WEIGHTS = np.random.default_rng(0).normal(size=(6, 6)) * (np.arange(6) != 2)
# The arguments for each function of arrays, from a (4, 6) array. By default it is that array.
ARGUMENTS = {
    np.reshape: lambda a: (a.T, (3, -1)),
    np.resize: lambda a: (a, (3, 9)),
    np.block: lambda a: ([[a[0], a[1, 1]], [1, a[2]]],),
    np.ediff1d: lambda a: (a, 1, a[1, 1]),
    np.linalg.multi_dot: lambda a: ([a * a, WEIGHTS],),
    np.correlate: lambda a: (a[0], a[1, :3], "same"),
    np.swapaxes: lambda a: (a, 0, 1),
    np.moveaxis: lambda a: (a, 0, 1),
    np.expand_dims: lambda a: (a, 1),
    np.broadcast_to: lambda a: (a[0], (2, 6)),
    np.roll: lambda a: (a, -2, 1),
    np.repeat: lambda a: (a[0], 2),
    np.tile: lambda a: (a[0], 2),
    np.take: lambda a: (a, [5, 0, 5]),
    np.delete: lambda a: (a, 1, 0),
    np.append: lambda a: (a[0], [1, a[1, 1]]),
    np.insert: lambda a: (a[0], 2, a[1, 1]),
    np.meshgrid: lambda a: (a[0, :2], a[1, :3]),
    np.pad: lambda a: (a[0], (1, 2)),
    np.einsum: lambda a: ("ij,kj->i", a, WEIGHTS),
    np.diag: lambda a: (a[0], 1),
    np.average: lambda a: (a, 1, WEIGHTS[:4] + 3),
    np.polynomial.polynomial.polyval: lambda a: (a[0], a[1]),
    np.cross: lambda a: (a[0, :3], a[1, :3]),
    np.tensordot: lambda a: (a, WEIGHTS, 1),
    **dict.fromkeys((np.split, np.array_split, np.hsplit, np.vsplit), lambda a: (a, 2)),
    **dict.fromkeys((np.dot, np.matmul, operator.matmul, np.inner), lambda a: (a * a, WEIGHTS)),
    **dict.fromkeys(
        (np.outer, np.kron, np.polyval, np.vdot, np.convolve), lambda a: (a[0, :4], a[1, :4])
    ),
}
DTYPES = [lambda a: a, lambda a: a > 0, lambda a: np.where(a > 0, 3, -2)]


@np.errstate(all="ignore")
def test_every_function_of_arrays_equals_the_real_one_or_gives_way():
    graph, cases, results = Graph(), [], []
    terms = np.array([graph.add("state", n) for n in range(24)]).reshape(4, 6)
    array = symbol_of(graph, np.ones((4, 6)), terms)
    for function, convert in itertools.product(OPERATIONS.keys() - ELEMENTWISE, DTYPES):
        arguments = ARGUMENTS.get(function, lambda a: (a,))
        try:
            values = values_of(call(graph, function, *arguments(convert(array)))).ravel()
        except (Untraceable, TypeError, ValueError):
            assert convert is not DTYPES[0], function
            continue
        alarm = graph.take_alarm()
        cases.append((function, arguments, convert, len(results), len(values)))
        results += [0.0 if alarm is None else alarm, *values]
    machine, state = Machine(Trace.of(graph, results), 1.0), np.zeros(len(results))
    generator = np.random.default_rng(0)
    for awkward in [None, *AWKWARD]:
        state[:24] = generator.normal(size=24)
        if awkward is not None:
            state[[1, 7, 20]] = awkward
        slope = machine.slope(0, state)
        for function, arguments, convert, first, count in cases:
            if np.isnan(slope[first]):
                assert awkward is not None
                continue
            with warnings.catch_warnings(action="ignore"):
                expected = np.ravel(function(*arguments(convert(state[:24].reshape(4, 6)))))
            compiled, message = slope[first + 1 : first + 1 + count], f"{function} with {awkward}"
            if getattr(OPERATIONS[function], "exact", True):
                assert_array_equal(compiled, expected, message)
            elif awkward is None or not 50 < abs(awkward) < math.inf:  # else the order shows
                assert_allclose(compiled, expected, 1e-11, 1e-13, err_msg=message)


OPTIONS = {"axis": 0, "keepdims": True, "ddof": 1, "n": 2, "decimals": 1, "ord": "fro", "dx": 0.3}
OPTIONS |= {"nan": 2.0, "posinf": 3.0, "neginf": -3.0, "constant_values": 2.0, "mode": "wrap"}
OPTIONS |= {"weights": WEIGHTS[:4] + 3, "x": WEIGHTS[0], "to_end": 1.0, "to_begin": 2.0}
OPTIONS |= {"optimize": True, "base": 3.0}


def test_every_option_of_a_rule_acts_as_the_real_one():
    """An option without a value in `OPTIONS` is a KeyError, so a new one cannot escape."""
    graph, results, expected = Graph(), [], []
    numbers = np.random.default_rng(0).uniform(0.5, 2, (4, 6))
    terms = np.array([graph.add("state", n) for n in range(24)]).reshape(4, 6)
    array = symbol_of(graph, numbers.copy(), terms)

    def apply_with(do, function, name, a):
        if function is math.log:  # it takes no keywords
            return do(function, a[0, 0], OPTIONS[name])
        has_more = function in (np.pad, np.einsum)
        return do(function, *(ARGUMENTS[function](a) if has_more else [a]), **{name: OPTIONS[name]})

    for function, entry in OPERATIONS.items():
        if not getattr(entry.rule, "__module__", "").startswith("xbred"):
            continue
        for name, parameter in inspect.signature(entry.rule).parameters.items():
            if parameter.default is not parameter.empty:
                traced = apply_with(functools.partial(call, graph), function, name, array)
                results += list(values_of(traced).ravel())
                expected += list(np.ravel(apply_with(plainly, function, name, numbers)))
    state = np.resize(numbers, len(results))
    assert_allclose(Machine(Trace.of(graph, results), 1.0).slope(0, state), expected, 1e-13)


def test_sums_round_as_numpys_do():
    def sums(t, y):
        cube = y.reshape(5, 12, 10)
        parts = [y[:n].sum() for n in (7, 8, 21, 128, 129, 600)] + [y[::-3].sum(), cube.T.mean()]
        for axis in (0, 1, 2, (0, 1), (1, 2), (0, 2)):
            parts += [*cube.sum(axis).ravel()[:20], *cube.T.sum(axis).ravel()[:20]]
        return np.abs(np.pad(np.array(parts), (0, y.size - len(parts))))

    state = np.random.default_rng(0).normal(size=600)
    assert_array_equal(Machine(trace(sums, 0, state), 1.0).slope(0, state), sums(0, state))


@pytest.mark.parametrize("derive", [tangent_of, adjoint_of])
def test_every_primitive_has_the_derivative_that_differences_give(derive):
    graph, results, points = Graph(), [], []
    for name, primitive in PRIMITIVES.items():
        # A flat primitive takes any number of arguments, so its ufunc is asked.
        count = primitive.partials.__code__.co_argcount - 1 or getattr(np, name, np.isfinite).nin
        arguments = [graph.add("state", len(points) + n) for n in range(count)]
        points += [1.7 if name.endswith("cosh") else 0.7, -0.3, 0.4][:count]
        results += [apply(name, *arguments)] * count
    machine, state = Machine(Trace.of(graph, results), 1e-7), np.array(points)
    jacobian = (
        np.array(
            [
                machine.slope(0, state + step) - machine.slope(0, state - step)
                for step in 1e-6 * np.eye(state.size)
            ]
        )
        / 2e-6
    )
    # One tiny step changes the vectors by dt times the Jacobian.
    vectors = np.eye(state.size)
    (machine.tangent if derive is tangent_of else machine.adjoint)(None, state, vectors, 0.0, 1)
    derivative = (vectors - np.eye(state.size)) / machine.dt
    assert_allclose(derivative, jacobian if derive is tangent_of else jacobian.T, atol=1e-4)
