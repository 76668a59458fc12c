import datetime

import numba
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.reference import models as reference
from tests.reference.models import flat
from tests.samples import assert_close, assert_round_trip, globe, noise, ring
from xbred.models import Lorenz63, Lorenz96, TwoScaleLorenz96, from_rhs, from_step


def convection(t, s):
    return np.array([10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]])


def jacobian(t, s):
    return np.array([[-10.0, 10.0, 0.0], [28 - s[2], -1.0, -s[0]], [s[1], s[0], -8 / 3]])


def stepped(states, start, duration):
    return states.bred.integrate(Lorenz63(), duration).drop_vars("time")


MAKERS = {
    "plain": lambda like: from_rhs(convection, like, 0.01),
    "jacobian": lambda like: from_rhs(convection, like, 0.01, jacobian=jacobian),
    "numba": lambda like: from_rhs(
        numba.njit(convection), like, 0.01, jacobian=numba.njit(jacobian)
    ),
    "step": lambda like: from_step(stepped),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_every_verb_gives_what_the_built_in_model_gives(make):
    state = Lorenz63().initial_state(rng=0)
    prior = state.bred.add_noise(1.0, members=5, rng=1)

    def results(model):
        run = state.bred.integrate(model, 1, every=0.1)
        lyapunov = run.bred.lyapunov(model, 3, 0.3, covariant=True)
        return [
            run,
            prior.bred.forecast(model, [0.5, 0.1]),
            run.bred.breed(model, [0.1, 1], 3, how="orthogonal", noise=0.1, rng=2),
            prior.bred.assimilate(model, run, 1.0).mean,
            lyapunov.exponents,
            lyapunov.covariant,
        ]

    for custom, built_in in zip(results(make(state)), results(Lorenz63()), strict=True):
        assert_close(custom, built_in, 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, numba.njit])
def test_the_right_hand_side_gets_the_true_time(wrap):
    model = from_rhs(wrap(lambda t, y: np.cos(t) + 0 * y), xr.Dataset({"y": 0.0}), 0.01)
    starts = xr.Dataset({"y": ("time", [0.0, 0.0])}, {"time": [1.0, 4.0]})
    forecast = starts.bred.forecast(model, [0.5, 2.0])
    assert_close(forecast.y, np.sin(forecast.init + forecast.lead) - np.sin(forecast.init), 1e-9)


def test_like_gives_the_layout_whatever_the_order_of_the_input(model, run):
    tendency, state = reference.two_scale(5, 4), run.isel(time=0)
    custom = from_rhs(lambda t, y: tendency(y), state, model.dt)
    shuffled = state[["Y", "X"]].transpose("fast", ...).isel(sector=[3, 1, 0, 4, 2])
    assert_close(shuffled.bred.integrate(custom, 0.01).sortby("sector"), run.sel(time=0.01))


def test_a_function_may_reuse_its_result_and_overwrite_its_argument():
    result = np.empty(1)

    def decay(t, y):
        result[:] = -y
        y[:] = np.nan
        return result

    state = xr.Dataset({"y": 1.0})
    assert_allclose(state.bred.integrate(from_rhs(decay, state, 0.01), 1).y, np.exp(-1))


@pytest.mark.parametrize(
    ("calendar", "span"), [(None, np.timedelta64), ("360_day", datetime.timedelta)]
)
def test_a_step_with_dates(calendar, span, tmp_path):
    first = xr.date_range(
        "2001-02-28", periods=1, calendar=calendar or "standard", use_cftime=bool(calendar)
    ).values[0]
    calls = []

    def drift(states, start, duration):
        calls.append((start, duration))
        return 1.1 * states.roll(lon=1)

    model, state = from_step(drift, dt="6h"), globe(land=False).assign_coords(time=first)
    run = state.bred.integrate(model, "3D", every="12h")
    assert calls[0][0] == first
    assert isinstance(calls[0][1], span)
    assert str(run.time.values[-1])[:10] == ("2001-03-01" if calendar else "2001-03-03")
    vectors = run.bred.breed(model, 0.1, 3, at=["2001-02-28T12:00"], rng=0)
    forecast = vectors.bred.ensemble(run).bred.forecast(model, ["12h"])
    assert_allclose(forecast.bred.rmse(run).u, 0, atol=1e-12)
    assert_close(
        run.isel(time=0)
        .bred.add_noise(1e-9, members=3)
        .bred.assimilate(model, run, 1.0)
        .mean.isel(time=0),
        state,
        1e-7,
    )
    assert_round_trip(forecast, tmp_path / "forecast.nc")
    with pytest.raises(ValueError, match="no multiple of the model's time step"):
        state.bred.integrate(model, "7h")
    for vague in (6, "24", np.timedelta64(1, "M")):
        with pytest.raises(TypeError, match="such as '6h'"):
            state.bred.integrate(model, vague)


def test_a_static_field_reaches_the_step_as_a_coordinate():
    state = xr.Dataset({"h": ("x", [1.0, 2.0])}, {"depth": ("x", [2.0, 4.0])})
    model = from_step(lambda states, start, duration: states * states.depth)
    vectors = state.bred.integrate(model, 12, every=1).bred.breed(model, 1, 1, rng=0)
    assert vectors.depth.values.tolist() == [2, 4]
    assert_allclose(abs(vectors.h), [[0, 1]], atol=0.1)


def test_a_step_sees_land_and_cannot_change_the_input():
    state, seen = globe(land=True), []
    before = state.copy(deep=True)

    def step(states, start, duration):
        seen.append(states.u.isel(member=0).isnull().values)
        states["u"] *= 2
        return states

    vectors = state.bred.integrate(from_step(step), 2, every=1).bred.breed(from_step(step), 1, 2)
    xr.testing.assert_identical(state, before)
    assert (seen[-1] == state.u.isnull()).all()
    assert (vectors.u.isnull() == state.u.isnull()).all()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s: None, "must return a Dataset"),
        (lambda s: s[["X"]], "lacks the variables 'Y'"),
        (lambda s: s.assign(Z=s.X), "has the variables 'Z'"),
        (lambda s: s.isel(sector=slice(3)), "'sector': it has 3 values"),
        (lambda s: s.isel(member=[0]), "'member'"),
        (lambda s: s.mean("member"), "lacks the dimension 'member'"),
        (lambda s: s.assign(Y=s.Y.where(s.member != 1)), "member 1 has NaN .* in 'Y' at time 2"),
    ],
)
def test_a_faulty_step_is_named(step, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ring(member=3).bred.integrate(from_step(lambda states, *_: step(states)), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_rhs(lambda t, y: y[:2], ring(), 0.1), r"the shape \(2,\), but like has 25"),
        (lambda: from_rhs(lambda t, y: None, ring(), 0.1), "returned None"),
        (lambda: from_rhs(lambda t, y: y, ring(), 0.1, jacobian=lambda t, y: y), r"\(25, 25\)"),
        (lambda: from_rhs(lambda t, y: y, ring(member=2), 0.1), "one state"),
        (lambda: from_rhs(convection, xr.Dataset({"x": 1, "y": 1.0}), 1), "integers in 'x'"),
        (lambda: from_rhs(lambda t, y: y, ring(), 0), "dt must be positive"),
        (lambda: ring().bred.integrate(from_rhs(lambda t, y: y * np.nan, ring(), 0.1), 1), "NaN"),
        (lambda: ring().bred.integrate(convection, 1), "from_rhs or from_step"),
        (lambda: ring().bred.integrate(Lorenz63, 1), r"Call it: Lorenz63\(\)"),
        (lambda: ring().bred.integrate(Lorenz63(), 1), "no state of Lorenz63"),
        (lambda: ring().bred.integrate(TwoScaleLorenz96(), 1), "no state of TwoScale.*'sector'"),
        (
            lambda: noise(sector=40).where(lambda x: x > 0).bred.integrate(Lorenz96(), 1),
            "no state|NaN",
        ),
        (lambda: TwoScaleLorenz96(K=3), "K must be at least 4"),
        (lambda: Lorenz96(dt=-1), "dt must be positive"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_initial_states_are_independent_and_seeded():
    states = Lorenz96().initial_state(rng=0, members=2)
    xr.testing.assert_identical(states, Lorenz96().initial_state(rng=0, members=2))
    assert np.abs(np.diff(flat(states, "member"), axis=0)).mean() > 1
