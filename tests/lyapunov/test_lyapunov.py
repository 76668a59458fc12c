import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.reference import models as reference
from tests.reference.models import flat, rk4
from tests.samples import noise, ring
from xbred.models import Lorenz63, Lorenz96, TwoScaleLorenz96

INDEX = "lyapunov_index"


def push(tendency, state, vectors, dt, steps):
    """The derivative of the steps, by a complex finite difference, which has no rounding error."""
    return rk4(tendency, state + 1e-30j * vectors, dt, steps).imag * 1e30


@pytest.mark.parametrize(
    ("model", "tendency"),
    [
        (TwoScaleLorenz96(), reference.two_scale()),
        (TwoScaleLorenz96(4, 1), reference.two_scale(4, 1)),
        (TwoScaleLorenz96(5, 3, 7, 4, 11, 0.6), reference.two_scale(5, 3, 7, 4, 11, 0.6)),
        (Lorenz96(), reference.lorenz96()),
        (Lorenz96(4), reference.lorenz96()),
        (Lorenz63(), reference.lorenz63),
    ],
)
def test_tangents_agree_with_finite_differences(model, tendency):
    state = model.initial_state(rng=0, spinup=5)
    states, count = flat(state), min(7, flat(state).size)
    vectors = np.random.default_rng(0).normal(size=(count, states.size))
    expected = push(tendency, states, vectors, model.dt, 10)
    model._kernel_stepper().tangent(states, vectors, 0.0, 10 * model.dt)
    assert_allclose(vectors, expected, atol=1e-11)


@pytest.fixture(scope="module")
def convection():
    run = Lorenz63().initial_state(rng=0).bred.integrate(Lorenz63(), 70, every=0.05)
    return run, run.bred.lyapunov(Lorenz63(), 3, 30, at=[34, 34.2], covariant=True)


def test_covariant_vectors_are_covariant_and_backward_ones_orthonormal(convection):
    run, result = convection
    before, after = flat(result.covariant, "time", INDEX)
    pushed = push(reference.lorenz63, flat(run.sel(time=34)), before, 0.01, 20)
    assert_allclose(pushed / np.linalg.norm(pushed, axis=1, keepdims=True), after, atol=1e-9)
    backward = flat(result.backward, "time", INDEX)[0]
    assert_allclose(backward @ backward.T, np.eye(3), atol=1e-13)
    assert_allclose(np.triu(before @ backward.T, 1), 0, atol=1e-13)


def test_the_neutral_vector_lies_along_the_flow(convection):
    run, result = convection
    flow = reference.lorenz63(flat(run.sel(time=34)))
    neutral = flat(result.covariant.sel(time=34, lyapunov_index=2))
    assert abs(flow @ neutral) / np.linalg.norm(flow) > 1 - 1e-4


def test_small_bred_vectors_are_the_leading_lyapunov_vector(convection):
    run, result = convection
    bred = run.bred.breed(Lorenz63(), 1e-6, 2, at=[34.2, 34], rng=0)
    assert_allclose(bred.bred.project(result.backward).sel(lyapunov_index=1), 1, atol=1e-5)


def test_a_linear_model_has_its_eigenvalues_and_eigenvectors():
    axes = np.array([[1, 0.5, 0.2], [0, 1, 0.7], [0.3, 0, 1]])
    matrix, rest = (
        axes @ np.diag([0.5, -1, -3]) @ np.linalg.inv(axes),
        xr.Dataset({"y": ("x", np.zeros(3))}),
    )
    model = xbred.models.from_rhs(lambda t, y: matrix @ y, rest, 0.05, jacobian=lambda t, y: matrix)
    run = rest.bred.integrate(model, 40, every=0.5)
    result = run.bred.lyapunov(
        model, 3, 15, covariant=True, norm=xbred.Norm(scale=xr.DataArray([1, 2, 3.0], dims="x"))
    )
    # Without the spin-up, the first vectors would bias these by about 1/40.
    assert_allclose(result.exponents, [0.5, -1, -3], atol=1e-4)
    assert_allclose(
        xr.DataArray(axes.T, dims=("member", "x"))
        .bred.project(result.covariant.y)
        .values.diagonal(),
        1,
    )


def test_the_standard_error_matches_the_scatter_between_runs():
    model = Lorenz96(K=10)
    runs = model.initial_state(rng=0, members=30).bred.integrate(model, 420, every=0.5)
    exponents = runs.bred.lyapunov(model, 1, 20).exponents
    # The deviation of 30 values is known to 13%.
    assert float(exponents.std() / exponents.standard_error.mean()) == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(
    ("every", "options", "message"),
    [
        (0.1, {"spinup": 30}, "too short for the spinup"),
        (0.1, {"spinup": 11, "covariant": True}, "at both ends"),
        (0.1, {"at": 1.0}, "lies in the spinup"),
        (0.1, {"vectors": 4}, "only 3 values"),
        (5, {}, "spaced too widely"),
    ],
)
def test_clear_errors(every, options, message):
    run = Lorenz63().initial_state(rng=0).bred.integrate(Lorenz63(), 20, every=every)
    with pytest.raises(ValueError, match=message):
        run.bred.lyapunov(Lorenz63(), **{"vectors": 3, "spinup": 5} | options)


def test_kaplan_yorke_at_its_edges():
    assert xr.DataArray([-1.0, -2], dims=INDEX).bred.kaplan_yorke() == 0
    with pytest.raises(ValueError, match="Compute more vectors"):
        xr.DataArray([2.0, -1], dims=INDEX).bred.kaplan_yorke()


def test_project_agrees_with_numpy():
    vectors, axes = ring(time=2, member=3), ring(1, time=4, lyapunov_index=5)
    left, right = flat(vectors, "time", "member"), flat(axes, "time", INDEX)[:2]
    left, right = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (left, right))
    assert_allclose(vectors.bred.project(axes), abs(np.einsum("tmv,tiv->tmi", left, right)))


def test_mvl_agrees_with_numpy_and_leaves_out_zeros():
    vectors = noise(member=3, x=10)
    logs = np.log(abs(vectors.values))
    result = vectors.pad(x=(0, 10), constant_values=0).bred.mvl()
    assert_allclose(
        [result.log_mean, result.log_variance, result.zero_share],
        [logs.mean(), logs.var(axis=1).mean(), 0.5],
    )


def test_growth_rate_of_an_exponential():
    lead = xr.DataArray(np.array([6, 0, 18], "m8[h]").astype("m8[ns]"), dims="lead")
    vectors = (ring(member=2) * np.exp(1e-5 * lead.dt.total_seconds())).assign_coords(lead=lead)
    rate = vectors.bred.growth_rate()
    assert_allclose(rate, 1e-5)
    assert (rate.attrs["units"], rate.sizes["lead"]) == ("s-1", 2)
