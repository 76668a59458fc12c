"""Finite differences, JAX, and states of two input times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from tests.samples import noise
from xbred.models import from_jax, from_step

MODEL = xbred.models.Lorenz96(K=12)
RUN = MODEL.initial_state(rng=0).bred.integrate(MODEL, 6, every=0.25)
SCALES = xr.DataArray(10.0 ** np.linspace(-6, 5, 12), dims="sector")


def stored(scale, offset, dtype, inner=float):
    def step(states, start, duration):
        plain = (states.astype(inner).astype(float) - offset) / scale
        return (plain.bred.integrate(MODEL, duration) * scale + offset).astype(dtype)

    return from_step(step), (RUN * scale + offset).astype(dtype), xbred.Norm(scale=scale)


@pytest.mark.parametrize(
    ("form", "tolerance"),
    [
        ((1.0, 280, "f4"), 0.02),  # steps good to 0.2%, four to a time unit
        ((1.0, 1e8, float), 1e-4),
        ((SCALES, 0, float), 1e-7),
        ((SCALES, 30 * SCALES, "f4"), 0.02),
        ((1e-9, 0, float, "f4"), 1e-3),  # a model that rounds, inside a float64 wrapper
    ],
)
def test_differences_find_their_step(form, tolerance):
    model, run, norm = stored(*form)
    expected = RUN.bred.lyapunov(MODEL, 4, 1).exponents
    assert_allclose(run.bred.lyapunov(model, 4, 1, norm=norm).exponents, expected, atol=tolerance)


def test_differences_warn_where_no_step_is_good():
    model, run, _ = stored(1.0, 4e6, "f4")
    with pytest.warns(xbred.XbredWarning, match="No step makes.*float64"):
        run.bred.lyapunov(model, 2, 1)


def test_jax_has_the_steps_and_the_tangents_of_the_built_in_model():
    jnp = pytest.importorskip("jax.numpy")
    forcing = [8.0]

    def tendency(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing[0]

    def step(fields):
        return {"X": reference.rk4(tendency, fields["X"], MODEL.dt)}

    model, states = (
        from_jax(step, RUN.isel(time=0), MODEL.dt),
        RUN.bred.add_noise(1, members=3, rng=0),
    )
    assert_allclose(
        states.bred.forecast(model, [1]).X, states.bred.forecast(MODEL, [1]).X, atol=1e-11
    )
    exponents, exact = (RUN.bred.lyapunov(tested, 3, 1).exponents for tested in (model, MODEL))
    assert_allclose(exponents, exact, atol=1e-11)
    forcing[0] = 5.0
    weaker = xbred.models.Lorenz96(K=12, F=5)
    assert_allclose(
        states.bred.forecast(model, [1]).X, states.bred.forecast(weaker, [1]).X, atol=1e-11
    )


def test_jax_with_dates_land_and_float32():
    pytest.importorskip("jax")
    state = xr.Dataset({"h": ("x", np.float32([8, np.nan, 4]))}, {"time": np.datetime64("2020")})
    result = state.bred.integrate(from_jax(lambda f: {"h": f["h"] / 2}, state, "6h"), "12h")
    assert result.h.dtype == np.float32
    assert_allclose(result.h, [2, np.nan, 1])
    with pytest.raises(xbred.BlowUpError, match="in 'h'"):
        state.bred.integrate(from_jax(lambda f: {"h": f["h"] ** 9}, state, "6h"), "1D")
    with pytest.raises(ValueError, match=r"shapes \{'h': \(3,\)\}"):
        from_jax(lambda f: {"h": f["h"][:2]}, state, 1)


@pytest.mark.parametrize(("hours", "dim"), [([-6, 0], None), ([0, 6], ["lead_time", "x"])])
def test_two_input_times(hours, dim):
    def step(states, start, duration):
        before, now = states.u[:, 0].values, states.u[:, 1].values
        for _ in range(duration // np.timedelta64(6, "h")):
            before, now = now, 1.5 * now - 0.9 * before
        return states.copy(data={"u": np.stack([before, now], axis=1)})

    coords = {"lead_time": pd.to_timedelta(hours, "h"), "time": np.datetime64("2020-01-01")}
    state = xr.Dataset({"u": noise(lead_time=2, x=3).variable}, coords)
    model, matrix = from_step(step, dt="6h"), np.array([[0, 1], [-0.9, 1.5]])
    run = state.bred.integrate(model, "2D", every="6h", dim=dim)
    assert_allclose(run.u[-1], np.linalg.matrix_power(matrix, 8) @ state.u.values)
    first = state.bred.random_vectors(1, 2, rng=0, dim=dim)
    bred = run.bred.breed(model, 1, start=first, dim=dim)
    grown = np.linalg.matrix_power(matrix, 8) @ first.u.values
    assert_allclose(bred.u, grown / np.linalg.norm(grown, axis=(1, 2), keepdims=True))
    states = first.bred.ensemble(run, dim=dim)
    forecast = states.bred.forecast(model, ["6h", "1D"], dim=dim)
    assert_allclose(forecast.u.mean("member"), run.u[[1, 4]])
    if dim is None:
        assert_allclose(forecast.bred.rmse(run).u, [0, 0], atol=1e-12)
        obs = run.isel(lead_time=[1], time=[1, 2])
        assert states.bred.assimilate(model, obs, 0.1).mean.sizes["lead_time"] == 2
    else:
        with pytest.raises(ValueError, match="name it among the state dimensions in dim="):
            state.bred.integrate(model, "6h")
