"""Singular vectors, against a dense SVD of a propagator from complex steps in NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from tests.reference.models import flat
from tests.samples import assert_close, assert_round_trip, globe, noise
from xbred.models import Lorenz63, Lorenz96, TwoLayerQG, TwoScaleLorenz96, from_rhs

MODEL = Lorenz96()
STATE = MODEL.initial_state(rng=0)


@pytest.fixture(scope="module", autouse=True, params=["Lanczos", "as it comes"])
def method(request):
    """Small states would never meet Lanczos."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "Lanczos":
            patch.setattr("xbred._lyapunov.lanczos._DENSE", 1)
        yield


def propagator(tendency, state, dt, steps):
    """Exact to rounding, since the equations are polynomials."""
    return reference.rk4(tendency, state + 1e-30j * np.eye(state.size), dt, steps).imag.T / 1e-30


def assert_decomposes(singular, matrix, before=1.0, after=None):
    """``before`` and ``after`` weigh the squares."""
    before = before * np.ones(len(matrix))
    after = before if after is None else after
    scaled = after[:, None] ** 0.5 * matrix / np.where(before > 0, before, np.inf) ** 0.5
    expected = np.linalg.svd(scaled, compute_uv=False)[: singular.values.size]
    initial, evolved = (flat(vectors, "singular_index") for vectors in singular[1:])
    assert_allclose(singular.values, expected, rtol=1e-9)
    assert_allclose(evolved, initial @ matrix.T, atol=1e-9 * abs(evolved).max())
    assert_allclose(initial * before @ initial.T, np.eye(expected.size), atol=1e-9)
    assert_allclose(evolved * after @ evolved.T, np.diag(expected**2), atol=1e-8 * expected[0] ** 2)
    assert not initial[:, before == 0].any()


@pytest.mark.parametrize(
    ("model", "tendency", "steps", "count"),
    [
        (Lorenz63(), reference.lorenz63, 50, 3),
        (MODEL, reference.lorenz96(), 40, 10),
        (MODEL, reference.lorenz96(), 5, 40),
        (TwoScaleLorenz96(5, 6), reference.two_scale(5, 6), 100, 4),
    ],
)
def test_the_values_are_those_of_a_dense_svd(model, tendency, steps, count):
    state = model.initial_state(rng=0, spinup=5)
    singular = state.bred.singular_vectors(model, steps * model.dt, vectors=count)
    assert_decomposes(singular, propagator(tendency, flat(state), model.dt, steps))


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 8))
def test_in_a_weighted_norm_too(seed, count):
    state = MODEL.initial_state(rng=seed, spinup=5)
    weights, scale = (np.exp(noise(seed + n, sector=40)) for n in (0, 1))
    singular = state.bred.singular_vectors(
        MODEL, 0.5, count, norm=xbred.Norm("rms", weights=weights, scale=scale)
    )
    matrix = propagator(reference.lorenz96(), flat(state), MODEL.dt, 10)
    assert_decomposes(singular, matrix, (weights / weights.sum() / scale**2).values)


@pytest.mark.parametrize("last", [2, 29])
def test_regions_confine_the_vectors_and_aim_them(last):
    source, target = (xbred.Norm(region={"sector": slice(*ends)}) for ends in ((0, 27), (0, last)))
    singular = STATE.bred.singular_vectors(MODEL, 0.5, 3, norm=source, final_norm=target)
    matrix, sector = propagator(reference.lorenz96(), flat(STATE), MODEL.dt, 10), np.arange(40)
    assert_decomposes(singular, matrix, 1.0 * (sector <= 27), 1.0 * (sector <= last))


def test_equal_values_of_a_symmetric_flow_are_all_found():
    uniform = 0 * STATE + 8
    singular = uniform.bred.singular_vectors(MODEL, 0.2, 6)
    assert_decomposes(singular, propagator(reference.lorenz96(), flat(uniform), MODEL.dt, 4))
    assert_allclose(singular.values[::2], singular.values[1::2])


@pytest.mark.slow
def test_the_adjoint_of_the_qg_model():
    model = TwoLayerQG(10, length=10)
    state = model.initial_state(rng=0, spinup=5)
    tendency, to_waves, to_grid = reference.two_layer_qg(10, 10)
    steps = 1e-5 * np.eye(200).reshape(200, 2, 10, 10)
    above, below = (
        to_grid(reference.rk4(tendency, to_waves(state.psi.values + step), model.dt, 20))
        for step in (steps, -steps)
    )
    expected = np.linalg.svd((above - below).reshape(200, -1) / 2e-5, compute_uv=False)
    assert_allclose(state.bred.singular_vectors(model, 20 * model.dt, 5).values, expected[:5], 1e-7)


def forced(t, y):
    return (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - (1 + np.sin(3 * t)) * y + 8


def test_a_jacobian_gives_the_adjoint_that_tracing_gives_when_time_matters():
    def jacobian(t, y):
        return np.array([forced(t, y + 1e-30j * step).imag / 1e-30 for step in np.eye(y.size)]).T

    states = MODEL.initial_state(rng=0).isel(sector=slice(24)).expand_dims(time=[0.0, 0.7])
    traced, plain = (
        states.bred.singular_vectors(from_rhs(forced, states.isel(time=0), 0.05, **how), 0.15, 2)
        for how in ({"compile": True}, {"compile": False, "jacobian": jacobian})
    )
    assert_allclose(plain.values, traced.values, rtol=1e-9)
    assert_allclose(plain.initial.X, traced.initial.X, atol=1e-6)
    assert (traced.values[1] < 0.95 * traced.values[0]).all()
    assert traced.evolved.time.values.tolist() == [0.15, 0.85]


def test_jax_on_a_globe_with_land_dates_and_float32(tmp_path):
    jnp = pytest.importorskip("jax.numpy")
    state = globe(step=30, land=True).astype("f4").assign_coords(time=np.datetime64("2020-01-01"))
    model = xbred.models.from_jax(
        lambda fields: {
            name: values + jnp.sin(jnp.nan_to_num(values)) ** 3 for name, values in fields.items()
        },
        state,
        "6h",
    )
    singular = state.bred.singular_vectors(model, "6h", 3, norm=xbred.Norm("rms", weights="area"))
    slopes = abs(1 + 3 * np.sin(flat(state)) ** 2 * np.cos(flat(state)))
    assert_allclose(singular.values, np.sort(slopes[np.isfinite(slopes)])[::-1][:3], rtol=1e-4)
    assert singular.evolved.time == np.datetime64("2020-01-01T06")
    assert singular.initial.u.dtype == np.float32
    assert (singular.initial.u.isnull() == state.u.isnull()).all()
    for number, result in enumerate(singular):
        assert_round_trip(result, tmp_path / f"{number}.nc", "netcdf4")


def test_states_are_taken_one_by_one_and_the_vectors_make_an_ensemble():
    states = MODEL.initial_state(rng=0, members=2)
    singular = states.bred.singular_vectors(MODEL, 0.5, 3)
    alone = states.isel(member=1, drop=True).bred.singular_vectors(MODEL, 0.5, 3)
    assert_close(singular.initial.isel(member=1, drop=True), alone.initial)
    cosines = alone.initial.rename(singular_index="member").bred.project(alone.initial)
    assert_allclose(cosines, np.eye(3), atol=1e-12)
    with pytest.raises(ValueError, match="lyapunov_vectors has no time 1"):
        STATE.drop_vars("time").expand_dims(time=[0.0, 1]).bred.project(alone.initial)
    members = alone.initial.bred.rescale(1e-6).bred.ensemble(states.isel(member=1, drop=True))
    later = members.bred.integrate(MODEL, 0.5)
    growth = (later - later.mean("member")).bred.norm() / 1e-6
    assert_allclose(np.sort(growth)[::-2], alone.values, rtol=1e-5)


def test_vectors_that_rounding_hides_are_warned_of():
    with pytest.warns(xbred.XbredWarning, match="last 1 singular vectors.*shorter duration"):
        Lorenz63().initial_state(rng=0).bred.singular_vectors(Lorenz63(), 5, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": xbred.models.from_step(lambda states, *_: states)}, "need an adjoint"),
        ({"model": from_rhs(forced, STATE, 0.05, compile=False)}, "compile=False.*has none"),
        ({"norm": xbred.Norm("geometric")}, "no inner product"),
        ({"vectors": 41}, "measures only 40 values"),
        ({"duration": 0}, "duration must be positive"),
        ({"duration": 0.07}, "no multiple"),
        ({"state": 1e4 * STATE}, "blew up"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, xbred.BlowUpError), match=message):
        xbred.singular_vectors(**{"state": STATE, "model": MODEL, "duration": 1} | changes)
