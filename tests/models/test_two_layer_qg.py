"""The two-layer QG model, against FFTs in NumPy, Phillips's growth rates and its invariants."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from xbred.models import TwoLayerQG


@pytest.mark.parametrize(
    "settings",
    [{"n": 32}, {"n": 15, "length": 12, "shear": -0.7, "beta": 0.4, "drag": 0.1, "damping": 5}],
)
def test_steps_are_those_of_plain_ffts(settings):
    model = TwoLayerQG(**settings)
    states = model.initial_state(rng=0, members=3, spinup=5).bred.add_noise(0.1, rng=1)
    tendency, to_waves, to_grid = reference.two_layer_qg(**settings)
    expected = to_grid(reference.rk4(tendency, to_waves(states.psi.values), model.dt, 10))
    assert_allclose(states.bred.integrate(model, 10 * model.dt).psi, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("beta", "waves"), [(0, (1, 0)), (0, (3, 1)), (0.2, (3, 0)), (0.2, (2, -2)), (0.2, (1, 0))]
)
def test_a_wave_grows_at_the_rate_of_the_closed_form(beta, waves):
    model = TwoLayerQG(16, beta=beta, drag=0, damping=0)
    rest = 0 * model.initial_state(rng=0, spinup=0)
    kx, ky = 2 * np.pi / model.length * np.array(waves)
    square = kx**2 + ky**2
    radicand = (1 - square) / (4 * (1 + square)) - beta**2 / (2 * square * (square + 1)) ** 2
    expected = kx * np.sqrt(max(radicand, 0))

    # One wave does not advect itself, so a run gives the propagator of its four amplitudes.
    phase = kx * rest.x + ky * rest.y
    shapes = xr.concat(
        [(rest.layer == layer) * f(phase) for layer in (1, 2) for f in (np.cos, np.sin)], "member"
    )
    later = (rest + shapes).bred.integrate(model, 2).psi
    propagator = xr.dot(later, shapes.rename(member="shape")) / (16**2 / 2)
    growth_rate = np.log(abs(np.linalg.eigvals(propagator.values)).max()) / 2
    assert growth_rate == pytest.approx(expected, abs=1e-7)
    assert (expected > 0.01) == ((beta, waves) != (0.2, (1, 0)))  # beta makes long waves neutral


def invariants(state, length):
    """The energy, and the enstrophy of each layer."""
    psi = np.fft.fft2(state.psi.values)
    waves = 2 * np.pi * np.fft.fftfreq(psi.shape[-1], length / psi.shape[-1])
    q = -(waves[:, None] ** 2 + waves**2) * psi + (psi[::-1] - psi) / 2
    return np.array([-(psi.conj() * q).real.sum(), *(abs(q) ** 2).sum(axis=(1, 2))])


def test_without_forcing_and_damping_only_the_time_step_changes_energy_and_enstrophies():
    state, drifts = TwoLayerQG().initial_state(rng=0, spinup=20), []
    for dt in (0.02, 0.01):
        model = TwoLayerQG(shear=0, beta=0, drag=0, damping=0, dt=dt)
        later = state.bred.integrate(model, 5)
        drifts.append(abs(invariants(later, model.length) / invariants(state, model.length) - 1))
    assert float((later - state).psi.std()) > 0.3 * float(state.psi.std())
    assert (drifts[1] < 1e-6).all()
    assert (drifts[1] < drifts[0] / 12).all()  # fourth order would give 16


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_bits_do_not_depend_on_the_legs_or_the_threads(dtype):
    model = TwoLayerQG(16)
    states = model.initial_state(rng=0, members=5, spinup=1).astype(dtype)
    whole = states.bred.integrate(model, 6)
    with xbred.threads(1):
        in_legs = states.bred.integrate(model, 6, every=0.3).isel(time=-1)
    assert whole.psi.dtype == dtype
    assert (whole.psi.values == in_legs.psi.values).all()


def test_the_tangent_is_the_limit_of_small_bred_vectors():
    model = TwoLayerQG(16)
    run = model.initial_state(rng=0).bred.integrate(model, 5, every=1)
    linear = run.bred.lyapunov(model, 1, 0, rng=3).backward.psi
    assert_allclose(1e7 * run.bred.breed(model, 1e-7, 1, rng=3).psi, linear, atol=1e-6)


def test_the_plane_is_known_to_wrap_round():
    model = TwoLayerQG(16)
    state = model.initial_state(rng=0, spinup=1)
    members = state.bred.add_noise(1, members=3, rng=0)
    rolled = members.roll(x=5, y=3).bred.variogram_score(state.roll(x=5, y=3), distance=3)
    assert_allclose(rolled.psi, members.bred.variogram_score(state, distance=3).psi)


@pytest.mark.parametrize("settings", [{"shear": 2}, {"length": 2 * np.pi}, {"length": 0.5, "n": 4}])
def test_the_default_step_is_stable(settings):
    assert np.isfinite(TwoLayerQG(**{"n": 16} | settings).initial_state(rng=0).psi).all()


def test_a_finer_grid_gets_a_shorter_step_and_a_blow_up_is_reported():
    assert [TwoLayerQG(n).dt for n in (16, 32, 64, 128)] == [0.1, 0.1, 0.05, 0.025]
    with pytest.raises(xbred.BlowUpError, match="shorter time step"):
        TwoLayerQG(16, dt=5).initial_state(rng=0)
    with pytest.raises(ValueError, match="n must be at least 4"):
        TwoLayerQG(3)
