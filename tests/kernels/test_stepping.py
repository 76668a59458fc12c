"""The compiled Runge-Kutta steps of the built-in models, against plain NumPy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from tests.reference.models import flat, rk4
from xbred.models import Lorenz63, Lorenz96, TwoScaleLorenz96

SHAPES = [(4, 1), (4, 2), (5, 3), (7, 5), (12, 24), (36, 10)]
ODD = {"c": 7, "b": 4, "F": 11, "h": 0.6}
CASES = [
    *((TwoScaleLorenz96(K, J), reference.two_scale(K, J)) for K, J in SHAPES),
    (TwoScaleLorenz96(6, 4, **ODD), reference.two_scale(6, 4, **ODD)),
    *((Lorenz96(K, F, 0.01), reference.lorenz96(F)) for K, F in [(4, 8), (5, 3), (40, 8)]),
    (Lorenz63(), reference.lorenz63),
]


@pytest.mark.parametrize("members", [1, 7])
@pytest.mark.parametrize(("model", "tendency"), CASES)
def test_a_hundred_steps_agree_with_numpy(model, tendency, members):
    states = model.initial_state(rng=0, members=members, spinup=2)
    stepped = states.bred.integrate(model, 100 * model.dt)
    expected = rk4(tendency, flat(states, "member"), model.dt, 100)
    assert_allclose(flat(stepped, "member"), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "dt"), [(TwoScaleLorenz96, 2.5e-4), (Lorenz96, 5e-3), (Lorenz63, 1e-3)]
)
def test_convergence_is_of_fourth_order(make, dt):
    state = make().initial_state(rng=0, spinup=5)
    coarse, middle, fine = (flat(state.bred.integrate(make(dt=dt / n), 40 * dt)) for n in (1, 2, 4))
    order = np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))
    assert order == pytest.approx(4, abs=0.15)


def test_float32_steps_in_float32(model):
    states = model.initial_state(rng=0, members=9, spinup=2)
    single = states.astype(np.float32).bred.integrate(model, 0.01)
    assert single.Y.dtype == np.float32
    assert_allclose(flat(single), flat(states.bred.integrate(model, 0.01)), atol=1e-4)


def test_a_member_does_not_feel_its_neighbours(model):
    states = model.initial_state(rng=0, members=11, spinup=1)
    together = states.bred.integrate(model, 3).isel(member=6)
    xr.testing.assert_equal(together, states.isel(member=6).bred.integrate(model, 3))


@pytest.mark.parametrize("threads", [2, 3, 5])
def test_bits_do_not_depend_on_the_threads(threads):
    model = TwoScaleLorenz96()
    run = model.initial_state(rng=0, spinup=1).bred.integrate(model, 0.1, every=0.005)
    prior = run.isel(time=0).bred.add_noise(0.1, members=23, rng=1)

    def results():
        return [
            prior.bred.forecast(model, 0.5),
            *(
                run.bred.breed(model, [0.1, 1], 7, how=how, noise=0.1, rng=2)
                for how in ("each", "transform")
            ),
            prior.bred.assimilate(model, run, 0.3).ensemble,
            prior.bred.etkf(run, 0.3, localization=xbred.GaspariCohn(1)),
            run.bred.lyapunov(model, 45, 0.02, covariant=True).covariant,
        ]

    with xbred.threads(1):
        expected = results()
    with xbred.threads(threads):
        for actual, alone in zip(results(), expected, strict=True):
            xr.testing.assert_identical(actual, alone)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bad", [0, 5, 18])
def test_a_blow_up_names_the_member_and_the_time(model, bad, dtype):
    states = model.initial_state(rng=0, members=19, spinup=1).astype(dtype)
    states = states.assign_coords(member=np.arange(100, 119), time=7.0)
    states["Y"][bad] *= 1e4
    with pytest.raises(xbred.BlowUpError, match=rf"member {100 + bad} .* at time 7\.00"):
        states.bred.integrate(model, 10)
