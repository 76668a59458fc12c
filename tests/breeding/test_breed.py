from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbred
from tests.reference import breeding as reference
from tests.reference.models import flat, rk4, two_scale
from tests.samples import assert_close, ring

HOWS = ["each", "largest", "orthogonal", "principal", "transform"]
advance = partial(rk4, two_scale(5, 4), dt=0.0005, steps=10)


@pytest.mark.parametrize("scheme", [*HOWS, "geometric"])
def test_breeding_around_analyses_agrees_with_numpy(model, run, scheme):
    # The noise makes each state differ from the forecast that leads to it.
    analyses, start = run.isel(time=slice(20)).bred.add_noise(0.05, rng=0), ring(member=4)
    options = {"norm": xbred.Norm(scheme)} if scheme == "geometric" else {"how": scheme}
    vectors = analyses.bred.breed(model, 0.02, start=start, **options)
    rescale = partial(getattr(reference, scheme), delta=0.02)
    expected = reference.breed(advance, flat(analyses, "time"), flat(start, "member"), rescale)
    assert_allclose(flat(vectors, "member"), expected, atol=1e-11)


@given(cut=st.integers(1, 99), how=st.sampled_from(HOWS), delta=st.sampled_from([0.1, [0.01, 2]]))
def test_two_legs_equal_one(model, run, cut, how, delta):
    first = run.isel(time=slice(cut + 1)).bred.breed(model, delta, 3, how=how, rng=1)
    second = run.isel(time=slice(cut, None)).bred.breed(model, delta, start=first, how=how)
    xr.testing.assert_equal(second, run.bred.breed(model, delta, 3, how=how, rng=1))


def test_a_sweep_and_chosen_times_equal_single_runs(model, run):
    sweep = run.bred.breed(model, 0.1 * np.arange(1, 4), 3, at=[0.35, 0.1 * 3, 0], rng=1)
    assert sweep.X.dims == ("delta", "time", "member", "sector")
    single = run.sel(time=slice(0.3)).bred.breed(model, 0.3, 3, rng=1)
    xr.testing.assert_equal(sweep.sel(delta=0.3, time=0.3), single)
    assert_allclose(sweep.bred.norm() / sweep.delta, 1)


def test_each_member_may_have_its_own_control(model):
    controls = model.initial_state(rng=0, members=3, spinup=2).bred.integrate(
        model, 0.1, every=0.005
    )
    start = ring(member=3)
    library = controls.bred.breed(model, 0.1, start=start)
    expected = reference.breed(
        advance,
        flat(controls, "time", "member"),
        flat(start, "member"),
        partial(reference.each, delta=0.1),
    )
    assert_allclose(flat(library, "member"), expected, atol=1e-11)


@pytest.mark.parametrize("how", [*HOWS, "variable", xbred.Regional(0.1, length=1)], ids=str)
def test_cycle_is_one_step_of_breed(model, run, how):
    start = ring(member=3).bred.rescale(0.5, how=how)
    forecasts = start.bred.ensemble(run.isel(time=0), center=None).bred.integrate(model, 0.005)
    expected = run.isel(time=[0, 1]).bred.breed(model, 0.5, start=start, how=how)
    assert_close(forecasts.bred.cycle(run, 0.5, how=how), expected)


def test_a_scheme_of_ones_own(model, run):
    def mine(vectors, delta, metric):
        return vectors * delta / metric.size(vectors).max()

    by_function, built_in = (
        run.bred.breed(model, 0.1, 3, how=how, rng=0) for how in (mine, "largest")
    )
    assert_close(by_function, built_in)


def test_noise_keeps_vectors_apart():
    model = xbred.models.Lorenz63()
    run = model.initial_state(rng=0).bred.integrate(model, 40, every=0.05)
    plain, noisy = (
        run.bred.breed(model, 1e-6, 9, noise=n, at=run.time[400::20], rng=0) for n in (0, 0.2)
    )
    assert plain.bred.dimension().max() < 1.001
    assert noisy.bred.dimension().mean() > 1.3
    assert_allclose(noisy.bred.norm(), 1e-6)


def test_lyapunov_vectors_serve_as_perturbations(model, run):
    vectors = run.bred.lyapunov(model, 3, 0.1, at=0.2).backward.bred.rescale(0.1)
    states = vectors.bred.spbv(rng=0).bred.ensemble(run)
    assert states.sizes["member"] == 6
    bred = run.sel(time=slice(0.2, None)).bred.breed(model, 0.1, start=vectors)
    assert bred.sizes["member"] == 3


def test_a_delta_lost_in_float32_warns(model, run):
    with pytest.warns(xbred.XbredWarning, match="lost in rounding.*float64"):
        run.isel(time=[0, 1]).astype(np.float32).bred.breed(model, 2e-5, 2, rng=0)


def test_a_blow_up_names_the_vector(model, run):
    with pytest.raises(xbred.BlowUpError, match=r"delta 1000000, member 0 .* time 0\.005"):
        run.bred.breed(model, [0.1, 1e6], 2, rng=0)


def test_cycle_refuses_a_control_of_another_time(run):
    forecasts = run.isel(time=4).bred.add_noise(0.1, members=2)
    with pytest.raises(ValueError, match=r"control has no time 0\.02"):
        forecasts.bred.cycle(run.isel(time=5), 0.1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": 0}, {}, r"state\.bred\.integrate\(model"),
        ({"time": [0]}, {}, "only 1 time"),
        ({"time": []}, {}, "empty"),
        ({"time": [0, 2, 1]}, {}, "unsorted"),
        ({"time": [0, 1, 1]}, {}, "repeated"),
        ({}, {"delta": 0}, "delta must be positive"),
        ({}, {"delta": [0.1, -1]}, "delta must be positive"),
        ({}, {"delta": np.nan}, "delta must be finite"),
        ({}, {"members": 0}, "members must be at least 1"),
        ({}, {"members": None}, "needs members="),
        ({}, {"members": 10**10}, r"would take [\d,.]+ GB"),
        ({}, {"at": 0.0123}, "no time 0.0123"),
        ({}, {"at": slice(0, 1)}, "at must be one time or a flat sequence"),
        ({}, {"how": "qr"}, "how must be one of"),
        ({}, {"how": "orthogonal", "members": 26}, "from 1 to 25 members"),
        ({}, {"start": ring(member=3)}, "members=2, but start has 3"),
        ({}, {"start": 0 * ring(member=2)}, "zero vector"),
        ({}, {"start": ring(member=2).assign_coords(time=0.3)}, "start is valid at time 0.3"),
    ],
)
def test_clear_errors(model, run, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run.isel(change).bred.breed(model, **{"delta": 0.1, "members": 2} | options)
