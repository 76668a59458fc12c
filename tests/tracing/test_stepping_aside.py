"""By default `from_rhs` gives the answer of ``compile=False``, whatever ``f`` does."""

import collections
import contextlib
import copy
import dataclasses
import enum
import functools
import itertools
import logging
import math
import time
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from xbred._tracing import sandbox
from xbred._tracing.graph import Graph
from xbred.models import _compiling, from_rhs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TABLE = np.array([0, 0, 0, 0, 3.0, 4, 5])
Rates = collections.namedtuple("Rates", "growth decay")


def state_of(values):
    return xr.DataArray(np.array(values, float), dims="k")


def both_ways(make_f, values=(1.0, -0.5), duration=5.0, dt=0.05):
    """The default model, after a check that its run has the bits of the plain one."""
    state = state_of(values)
    models = [from_rhs(make_f(), state, dt, compile=setting) for setting in (None, False)]
    assert_array_equal(*(state.bred.integrate(model, duration) for model in models))
    return models[0]


@dataclasses.dataclass
class Damping:
    rate: float = 0.5

    @property
    def twice(self):
        return 2 * self.rate

    def __call__(self, t, y):
        return -self.twice * y


class Rectified(Damping):
    def __call__(self, t, y):
        return abs(super().__call__(t, y))


def allocates(t, y):
    import numpy

    slope, is_large = numpy.zeros(2, dtype=y.dtype), np.zeros(2, bool)
    is_large[0], whole = y[0] > 0.5, np.zeros(2, int)
    whole[:] = 3 * y
    view = slope[::-1]
    view[0] += t
    np.add.at(slope, [0, 0], y)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.log(y)) / 9 - slope * is_large - whole / 7


@pytest.mark.parametrize("size", [2, 20])
def test_switches_fall_on_the_same_steps(size):
    def f(t, y):
        square_wave = np.where(t % 0.2 < 0.1, 1.0, -1.0)
        return square_wave + np.floor(t / 0.35) - np.where(y * 3 - 0.3 >= 0.6, y**3, np.sin(y))

    assert repr(both_ways(lambda: f, np.arange(size) / 10, 10)).endswith(" compiled>")


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y: np.array([y[1], -math.remainder(y[0], 2)]),
        lambda t, y: -np.nan_to_num(np.sqrt(y)) - 0.1,
        lambda t, y: [-max(0.0, np.sqrt(y[0])) - 0.1, math.floor(t) % 2],
        lambda t, y: np.where(np.isnan(0 * np.log(y)), 1, (y > 0) + (y > 0.5)) - y,
        lambda t, y, rates=Rates(1, 2): rates.growth * np.r_[y[1], 0] - rates.decay * abs(y),  # noqa: B008
        Rectified(),
        allocates,
    ],
)
def test_awkward_functions_compile_to_the_same_bits(f):
    assert repr(both_ways(lambda: f)).endswith(" compiled>")


@dataclasses.dataclass
class Point:
    x: float
    v: float


LOG = logging.getLogger("oscillator")
ORDERED, SERIES = collections.OrderedDict(rate=0.5), pd.Series({"rate": 0.25})
DATASET = xr.Dataset({"rate": 0.125})
rates_of = functools.cache(lambda size: np.arange(size) / 8)


def keeps_house(t, y):
    LOG.debug("t = %s", t)
    y = copy.copy(y) if isinstance(y, np.ndarray) else np.array(y)
    point, slope = Point(*y), np.empty(2)
    force = SimpleNamespace(spring=-point.x)
    np.copyto(slope, [point.v, force.spring])
    rate = ORDERED["rate"] + SERIES["rate"] + SERIES.rate + float(DATASET.rate) + rates_of(2)
    return slope - rate * abs(y) * DATASET.rate.item() * np.mgrid[0:2]


def differences(t, y):
    ends = np.diff(y, append=y[0]) - np.diff(y, prepend=0) + np.full(2, fill_value=y.item(1))
    return ends / 9 - y * (np.linalg.norm(y, 1) + abs(math.prod(y)))


POTENTIAL = np.polynomial.Polynomial([0, 1, 0.1], domain=[0, 3])


def couples(t, y):
    pairs = np.outer(y, y)
    np.fill_diagonal(pairs, 0.5)
    return -abs(pairs.sum(1, dtype=float)) * y - POTENTIAL(y)


@pytest.mark.parametrize("f", [keeps_house, differences, couples])
def test_everyday_idioms_compile(f):
    assert repr(both_ways(lambda: f)).endswith(" compiled>")


def test_a_logger_that_is_listened_to_is_not_traced(caplog):
    caplog.set_level(logging.DEBUG, LOG.name)
    assert "through debug" in repr(both_ways(lambda: keeps_house, duration=0.1))


def test_no_switch_is_compiled_on_a_sum_that_python_compensates(monkeypatch):
    monkeypatch.setattr(sandbox, "_SUM_IS_COMPENSATED", True)
    model = both_ways(lambda: lambda t, y: (sum(y.tolist()) > 0) - y)
    assert "rounds otherwise" in repr(model)


def swallows(t, y):
    try:
        return TABLE[int(t)] - y
    except BaseException:
        return -y


def suppresses(t, y):
    with contextlib.suppress(Exception):
        return TABLE[int(t)] - y
    return -y


def raises_on_nan(t, y):
    with np.errstate(invalid="raise"):
        return -y


def single_precision(t, y):
    slope = np.zeros(2, np.float32)
    slope[:] = -y
    return slope


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (swallows, "try statement"),
        (suppresses, "through suppress"),
        (raises_on_nan, "floating-point errors"),
        (single_precision, "float32"),
        (lambda t, y: math.sin(t) * np.float32([0.1, 0.3]), "float32"),
        (lambda t, y: (y * 1j).imag, "complex128"),
        (lambda t, y: -y * (1 + np.isscalar(t) * (t > 4)), "tests the type"),
        (lambda t, y: -y * (1 + isinstance(t, float) * (t > 4)), "tests the type"),
        (lambda t, y: np.sort(y) - y, "np.sort"),
        (lambda t, y: -y * (time.time() > 0), "through time"),
        (lambda t, y: np.sign(TABLE[4:6] @ y) - y, "such as a matrix product"),
        (lambda t, y: np.add(y, 1, out=np.zeros(2), where=[True, False]), "not supported"),
        (lambda t, y: -np.diff(y, 0), "takes a view"),
    ],
)
def test_anything_else_runs_plainly_and_says_why(f, reason):
    assert reason in repr(both_ways(lambda: f))


def test_f_runs_plainly_while_numpy_is_set_to_raise():
    state = state_of([1.0])
    model = from_rhs(lambda t, y: np.nan_to_num(np.sqrt(2 - t)) - y, state, 0.05)
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        state.bred.integrate(model, 3)


def test_a_switch_on_a_matrix_product_still_has_an_adjoint():
    state = state_of([1.0, 2.0])
    model = from_rhs(lambda t, y: np.where(TABLE[4:6] @ y > 0, -y, y), state, 0.01)
    assert_allclose(state.bred.singular_vectors(model, 0.1, 1).values, np.exp(-0.1))


def counts_in_a_cell():
    calls = 0

    def f(t, y):
        nonlocal calls
        calls += 1
        return (calls > 50) - y

    return f


def counts_in_an_attribute():
    holder = SimpleNamespace(calls=0)

    def f(t, y):
        holder.calls += 1
        return (holder.calls > 50) - y

    return f


def remembers_in_an_array():
    last = np.zeros(2)

    def f(t, y):
        slope = -last
        last[:] = y
        return slope

    return f


def remembers_in_a_list():
    history = []
    return lambda t, y: history.append(y.copy()) or -history[len(history) // 2]


def counts_with_an_iterator():
    counter = itertools.count()
    return lambda t, y: (next(counter) > 50) - y


def counts_in_a_named_tuple():
    counter = itertools.count()

    class Forced(Rates):
        def __call__(self, t, y):
            return (next(counter) > 50) - y

    return Forced(1, 2)


def counts_in_an_enum():
    counter = itertools.count()

    class Forcing(enum.Enum):
        LATE = 50

        def now(self):
            return next(counter) > self.value

    return lambda t, y: Forcing.LATE.now() - y


def caches():
    forcing = functools.cache(math.sin)
    return lambda t, y: forcing(t) - y


def draws():
    generator = np.random.default_rng(0)
    return lambda t, y: generator.normal(size=2) * (t > 4) - y


@pytest.mark.parametrize(
    "make_f",
    [
        counts_in_a_cell,
        counts_in_an_attribute,
        remembers_in_an_array,
        remembers_in_a_list,
        counts_with_an_iterator,
        counts_in_a_named_tuple,
        counts_in_an_enum,
        caches,
        draws,
    ],
)
def test_state_outside_f_is_left_as_the_plain_run_leaves_it(make_f):
    assert "not compiled" in repr(both_ways(make_f))


def test_a_refusal_outlives_its_exception():
    graph = Graph()
    with contextlib.suppress(Exception):
        bool(graph.add("time", 0) > 0)
    assert "branches" in graph.refusal


def test_f_raises_its_own_errors_even_where_their_value_is_unused():
    state = state_of([1.0])
    model = from_rhs(lambda t, y: np.where(t < 2, math.sqrt(2 - t), 0) - y, state, 0.05)
    assert repr(model).endswith(" compiled>")
    with pytest.raises(ValueError, match=r"math domain error|nonnegative"):
        state.bred.integrate(model, 3)


def test_f_takes_over_where_floats_cannot_hold_its_integers():
    def f(t, y):
        return (math.floor(t) * 2**52 + 1) % 2 - y

    assert "at t = 2" in repr(both_ways(lambda: f))


@pytest.fixture
def misleading():
    """A numba function keeps a variable's first value, and the trace sees the later one."""
    late = 0.0
    f = numba.njit(lambda t, y: late * (t > 4) - y)
    f(0.0, np.ones(2))
    late = 1.0
    return f


def test_a_difference_that_shows_only_in_the_run_is_caught(misleading):
    state = state_of([1.0, 2.0])
    plain = from_rhs(misleading, state, 0.05, compile=False)
    run = state.bred.integrate(plain, 5, every=0.5)
    for verb in (
        lambda model: state.bred.integrate(model, 5),
        lambda model: run.bred.breed(model, 0.1, 1, rng=0),
    ):
        model = from_rhs(misleading, state, 0.05)
        assert repr(model).endswith(" compiled>")
        assert_allclose(verb(model), verb(plain), rtol=1e-12)
        assert "not compiled: f gives other values" in repr(model)
        with pytest.raises(ValueError, match="gives other values"):
            verb(from_rhs(misleading, state, 0.05, compile=True))


@pytest.mark.parametrize(
    "root",
    [
        lambda y: np.where(y > 0, np.sqrt(y), 0.0),
        lambda y: np.where(y > 0, y * np.log(y) + y**1.5, 0.0),
        lambda y: np.sqrt(np.maximum(y, 0.0)) + np.clip(y, 0, None) ** 0.3,
        lambda y: np.fmax(np.sqrt(y), 0) + np.nan_to_num(np.sqrt(y)),
        lambda y: np.hypot(y * (y > 0), 0),
    ],
)
def test_guarded_roots_have_finite_derivatives(root):
    state = np.array([1.0, -1.0])
    stepper = from_rhs(lambda t, y: -root(y) - y, state_of(state), 0.01)._kernel_stepper()
    for kernel in (stepper.compiled.tangent, stepper.compiled.adjoint):
        vectors = np.eye(2)
        kernel(None, state, vectors, 0.0, 10)
        assert np.isfinite(vectors).all()
        assert_allclose(vectors[1], [0, np.exp(-0.1)])  # where y < 0, the slope is -y


def test_a_deep_expression_compiles():
    def f(t, y):
        for _ in range(2000):
            y = np.sin(y)
        return -abs(y)

    assert repr(both_ways(lambda: f, duration=0.1)).endswith(" compiled>")


def fail(*args, **options):
    raise RecursionError


def test_f_runs_plainly_if_the_compiler_fails(monkeypatch):
    monkeypatch.setattr(_compiling.Stage, "of", fail)
    assert "RecursionError" in repr(both_ways(lambda: lambda t, y: -y))


def test_differences_stand_in_for_a_tangent_that_fails(monkeypatch):
    monkeypatch.setattr(_compiling, "tangent_of", fail)
    state = state_of([1.0, 2.0])
    model = from_rhs(lambda t, y: np.array([-1, -2]) * (y - 3), state, 0.01)
    exponents = state.bred.integrate(model, 14, every=0.5).bred.lyapunov(model, 2, 9).exponents
    assert_allclose(exponents, [-1, -2], atol=1e-4)


def test_a_true_blow_up_is_still_reported():
    state = state_of([1.0])
    with pytest.raises(xbred.BlowUpError):
        state.bred.integrate(from_rhs(lambda t, y: y * y, state, 0.01, compile=True), 2)
