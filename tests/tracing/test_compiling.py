"""Right-hand sides that are traced into machine code."""

import math
import pickle
from math import sin
from types import SimpleNamespace

import cloudpickle
import numba
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.reference import models as reference
from tests.samples import noise
from xbred.models import from_rhs

SIZE, DT = 6, 0.02
MATRIX = np.random.default_rng(0).normal(size=(SIZE, SIZE)) * (np.arange(SIZE) != 2) / 3


def assigned(t, a, b):
    result = np.zeros(SIZE)
    result[::2] = a[1::2]
    result[1:-1] += b[2:] - b[:-2]
    result[0] *= 2
    return result


def on_a_grid(t, a, b):
    cells = a.reshape(2, 3)
    return (cells.T - cells.mean(axis=0)[:, None] * cells.sum(axis=1)).ravel()


def bounded(name):
    return lambda t, a, b: getattr(np, name)(np.tanh(a) / 2)


SMOOTH = ["sin", "cos", "tan", "exp", "expm1", "log1p", "sinh", "cosh", "square", "exp2"]
SMOOTH += ["arcsin", "arccos", "arctan", "arcsinh", "arctanh", "deg2rad"]
OPERATIONS = [
    *map(bounded, SMOOTH),
    lambda t, a, b: a + b,
    lambda t, a, b: 2 - a - b,
    lambda t, a, b: -a * b / 3,
    lambda t, a, b: a / (2 + b**2),
    lambda t, a, b: (1 + a * a) ** -1.5 + np.sqrt(1 + b * b) + 2 ** np.sin(a) - np.sin(b) ** 3,
    lambda t, a, b: np.log(1 + a * a) + np.log10(2 + b * b) + (1 + a * a) ** np.sin(b),
    lambda t, a, b: np.arctan2(a, 1 + b * b) + np.hypot(1, a) + np.cbrt(1 + b * b),
    lambda t, a, b: np.roll(a, 2) * np.arange(SIZE) / SIZE,
    lambda t, a, b: np.concatenate([a[4:], [1.0], b[::-2]]),
    lambda t, a, b: np.stack([a[:3], b[3:]], axis=1).ravel(),
    lambda t, a, b: np.repeat(a[:2], 3) + np.tile(b[[5, 0]], 3) + np.cumsum(a) / 6,
    lambda t, a, b: MATRIX @ a + np.dot(b, MATRIX) - MATRIX.dot(b),
    lambda t, a, b: a * np.cos(t) + t * b.mean() + a @ b / 6,
    lambda t, a, b: np.array([a[0] * b[1], *b[2:], a.sum()]),
    assigned,
    on_a_grid,
]
KINKED = [
    lambda t, a, b: np.where(a > 0.123, b, -2 * a),
    lambda t, a, b: np.maximum(a, 0.3) - np.minimum(b, 0.21) + abs(a - 0.17),
    lambda t, a, b: np.clip(a, -0.47, 0.43) * np.sign(b - 0.11) + a % 0.77 + a.max(),
]


def random_function(steps):
    def f(t, y):
        values = [y, y[::-1]]
        for operation, first, second in steps:
            values.append(
                operation(t, values[-1 - first % len(values)], values[-1 - second % len(values)])
            )
        return values[-1] + values[-2]

    return f


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from(OPERATIONS + KINKED), st.integers(0, 2), st.integers(0, 5)),
        min_size=1,
        max_size=6,
    ),
    st.integers(0, 100),
)
def test_random_functions_with_their_tangents_and_adjoints(steps, seed):
    f, generator = random_function(steps), np.random.default_rng(seed)
    state, left, right = generator.normal(size=SIZE), *generator.normal(size=(2, 3, SIZE))
    like, start, duration = xr.DataArray(state, dims="k"), 0.7, 3 * DT
    compiled, plain = (from_rhs(f, like, DT, compile=c)._kernel_stepper() for c in (True, False))

    def run(stepper, states):
        stepper.advance(states, start, duration)
        return states

    assert_allclose(run(compiled, state + left), run(plain, state + left), rtol=1e-11, atol=1e-12)
    forward, backward = right.copy(), left.copy()
    compiled.tangent(state, forward, start, duration)
    differences = (run(plain, state + 1e-6 * right) - run(plain, state - 1e-6 * right)) / 2e-6
    assert_allclose(forward, differences, rtol=1e-6, atol=1e-7)
    compiled.adjoint(state, backward, start, duration)
    assert_allclose(left @ forward.T, backward @ right.T, rtol=1e-11, atol=1e-12)


def test_every_operation_compiles():
    like = noise(k=SIZE)
    for operation in OPERATIONS + KINKED:
        from_rhs(random_function([(operation, 0, 1)]), like, DT, compile=True)


def test_the_adjoint_of_a_long_forced_run():
    def f(t, y):
        return reference.lorenz96()(y) * (1 + np.sin(3 * t) / 2)

    stepper = from_rhs(f, noise(k=40), 0.01, compile=True)._kernel_stepper()
    state, left, right = noise(k=40).values, noise(1, n=9, k=40).values, noise(2, n=9, k=40).values
    forward, backward = right.copy(), left.copy()
    stepper.tangent(state, forward, 1.0, 0.75)
    stepper.adjoint(state, backward, 1.0, 0.75)
    assert_allclose(left @ forward.T, backward @ right.T, rtol=1e-9)


def test_the_papers_model_in_any_precision_threads_and_company():
    model = xbred.models.TwoScaleLorenz96()
    states = model.initial_state(rng=0, members=11, spinup=1)
    tendency = reference.two_scale()
    traced = from_rhs(lambda t, y: tendency(y), states.isel(member=0), model.dt, compile=True)
    result = states.bred.integrate(traced, 0.1)
    assert_allclose(result.Y, states.bred.integrate(model, 0.1).Y, atol=1e-11)
    with xbred.threads(1):
        assert_array_equal(states.isel(member=[9]).bred.integrate(traced, 0.1).Y, result.Y[[9]])
    single = states.astype("f4").bred.integrate(traced, 0.1)
    assert single.X.dtype == np.float32
    assert_allclose(single.X, result.X, atol=1e-4)


@pytest.mark.parametrize(("size", "divergence"), [(3, -(10 + 1 + 8 / 3)), (12, -12)])
def test_the_exponents_sum_to_the_divergence(size, divergence):
    tendency = reference.lorenz63 if size == 3 else reference.lorenz96()
    state = 5 + noise(k=size)
    model = from_rhs(lambda t, y: tendency(y), state, 0.0005, compile=True)
    exponents = state.bred.integrate(model, 20, every=0.1).bred.lyapunov(model, size, 5).exponents
    assert abs(exponents.sum() - divergence) < 1e-6


@numba.njit
def _advection(y, k):
    return y[k - 1] * (y[(k + 1) % y.size] - y[k - 2])


@numba.njit
def in_loops(t, y):
    slope, total = np.empty_like(y), 0.0
    for k in range(len(y)):
        total += y[k]
    for k in numba.prange(y.size):
        slope[k] = _advection(y, k) - max(y[k], -3.0) + 8 + math.exp(-t) * sin(total)
    return slope


class Damped:
    rate = 1.0

    def empty(self, y):
        return np.zeros(y.shape, dtype=float)

    def __call__(self, t, y):
        slope = self.empty(y)
        slope -= self.rate * np.asarray(y, dtype=float)
        return slope


@pytest.mark.parametrize(
    "f",
    [
        in_loops,
        Damped(),
        Damped().__call__,
        lambda t, y: [y[1], *(-y[:-1])],
        lambda t, y: np.ones(70),
    ],
)
def test_forms_of_functions(f):
    state = noise(k=70)
    results = [state.bred.integrate(from_rhs(f, state, DT, compile=c), 0.2) for c in (True, False)]
    assert_allclose(*results, atol=1e-12)


def test_a_changed_parameter_counts():
    state, rates, holder = xr.Dataset({"y": 1.0}), np.array([1.0]), SimpleNamespace(late=0.0)
    model = from_rhs(lambda t, y: -rates * y + np.where(t > 50, holder.late, 0), state, 0.01)
    assert repr(model) == "<from_rhs(<lambda>, dt=0.01), compiled>"
    for rates[0] in (1.0, 2.0, 0.0):
        assert_allclose(state.bred.integrate(model, 1).y, np.exp(-rates[0]), rtol=1e-7)
    holder.late = 1.0  # which no trial near the first state would show
    assert_allclose(state.assign_coords(time=60.0).bred.integrate(model, 1).y, 2)


def branching(t, y):
    return -y if y[0] > 0 else y


def two_faced(t, y):
    return -y if y.dtype == float else y


def global_noise(t, y):
    return -y + np.random.normal(size=y.size)  # noqa: NPY002


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (branching, "branches on the values"),
        (lambda t, y: np.fft.irfft(np.fft.rfft(y)), "np.rfft_n_even|cannot be traced"),
        (lambda t, y: -float(y[0]) * y, "needs plain numbers"),
        (lambda t, y: -y.astype("f4"), "converts values to float32"),
        (two_faced, "gives other values"),
        (global_noise, "draws random numbers"),
        (lambda t, y: 1e-30 * np.random.default_rng().normal() - y, "draws random numbers"),
    ],
)
def test_what_cannot_be_compiled_runs_as_it_is_and_says_why(f, reason):
    state, results = noise(k=4), []
    for setting in (None, False):
        np.random.seed(0)  # noqa: NPY002
        results.append(state.bred.integrate(from_rhs(f, state, DT, compile=setting), 0.1))
    assert_array_equal(*results)
    with pytest.raises(ValueError, match=reason):
        from_rhs(f, state, DT, compile=True)
    assert "not compiled: f " in repr(from_rhs(f, state, DT))


def test_a_generator_of_the_users_keeps_its_draws():
    state, generator = xr.Dataset({"y": 0.0}), np.random.default_rng(0)
    model = from_rhs(lambda t, y: generator.normal(size=1), state, 1.0)
    draws = np.random.default_rng(0).normal(size=5)[1:]  # from_rhs tries f once
    assert_allclose(state.bred.integrate(model, 1).y, draws @ [1, 2, 2, 1] / 6)


def test_a_traced_model_goes_to_other_processes():
    states = noise(member=3, k=5)
    model = from_rhs(lambda t, y: np.roll(y, 1) - y**3, states[0], DT, compile=True)
    expected = states.bred.integrate(model, 1)
    assert_array_equal(states.bred.integrate(pickle.loads(cloudpickle.dumps(model)), 1), expected)
    lazy = states.expand_dims(scheme=2).chunk(scheme=1).bred.integrate(model, 1)
    assert_array_equal(lazy.compute(scheduler="processes", num_workers=1)[1], expected)
