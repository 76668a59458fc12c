import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import xbred
from tests.reference.models import flat
from tests.samples import assert_close, globe, ring

seeds, counts = st.integers(0, 10**6), st.integers(2, 9)


@given(seeds, counts, st.sampled_from(["pairs", "mean", "simplex"]), st.booleans())
def test_centred_members_average_to_the_control(seed, count, center, include):
    control = ring(seed, time=4)
    vectors = ring(seed + 1, time=4, member=count).isel(time=[3, 1])
    states = vectors.bred.ensemble(control, center=center, include_control=include)
    assert (
        states.sizes["member"]
        == {"pairs": 2 * count, "mean": count, "simplex": count + 1}[center] + include
    )
    assert_close(states.mean("member"), control.isel(time=[3, 1]))
    assert (states.X.isel(member=0) == control.X).all() == include


def test_pairs_alternate_and_none_only_adds():
    vectors, control = ring(member=3), ring(1)
    pairs = flat(vectors.bred.ensemble(control) - control, "member")
    assert_allclose(pairs[::2], flat(vectors, "member"), atol=1e-14)
    assert_allclose(pairs[1::2], -pairs[::2], atol=1e-14)
    assert_close(vectors.bred.ensemble(control, center=None), vectors + control)


@given(seeds, counts)
def test_a_simplex_keeps_the_mean_outer_product(seed, count):
    vectors = ring(seed, member=count)
    before, after = (
        flat(vectors, "member"),
        flat(vectors.bred.ensemble(0 * ring(), center="simplex"), "member"),
    )
    assert_allclose(after.T @ after / (count + 1), before.T @ before / count, atol=1e-12)


def test_bounds_clip_and_report():
    vectors = xr.Dataset({"q": (("member", "x"), [[3.0, 0.5, 0, np.nan]])})
    states = vectors.bred.ensemble(xr.Dataset({"q": ("x", np.ones(4))}), bounds={"q": (0, None)})
    assert_allclose(states.q, [[4, 1.5, 1, np.nan], [0, 0.5, 1, np.nan]])
    assert_allclose(states.q_clipped_share, [0, 1 / 3])
    assert_allclose(states.q_clipped_max, [0, 2])


def test_variables_that_the_vectors_lack_go_to_every_member():
    control = globe(1)
    states = globe(names="u", member=2).bred.ensemble(control)
    assert_close(states.v, control.v.broadcast_like(states.u))


def test_noise_is_gaussian_with_the_given_deviations():
    std = xr.Dataset({"X": 1.0 + ring().sector, "Y": 0.1})
    draws = flat((ring().bred.add_noise(std, members=2000, rng=0) - ring()) / std, "member")
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    assert_allclose(np.cov(draws.T), np.eye(25), atol=5 * np.sqrt(2 / 2000))


def test_more_members_keep_the_first_ones():
    few, many = (ring(time=2).bred.add_noise(1, members=n, rng=0) for n in (2, 5))
    xr.testing.assert_equal(few, many.isel(member=[0, 1]))


def test_a_forecast_from_the_truth_is_the_truth(model, run):
    forecast = run.sel(time=[0.1, 0.05]).bred.forecast(model, [0.2, 0, 0.1], variables="X")
    assert list(forecast) == ["X"]
    assert forecast.X.dims == ("init", "lead", "sector")
    assert_close(forecast.X, run.X.sel(time=forecast.init + forecast.lead, method="nearest"))
    assert run.bred.forecast(model, 0.1).lead.dims == ()


def test_integrate_continues_from_the_time_of_the_state(model, run):
    xr.testing.assert_equal(
        run.sel(time=0.2).bred.integrate(model, 0.3, every=0.005), run.sel(time=slice(0.2, None))
    )


@pytest.mark.parametrize("progress", [None, False, True])
def test_a_bar_shows_in_a_log_only_on_request(model, run, capsys, progress):
    run.bred.forecast(model, 0.1, progress=progress)
    assert ("%" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda s, m: s.bred.integrate(m, 0.0012),
            r"duration \(0.0012\) is no multiple .* Use 0.001",
        ),
        (lambda s, m: s.bred.integrate(m, -1), "duration must be positive"),
        (lambda s, m: s.bred.integrate(m, 1, every=0.3), "a multiple of it"),
        (
            lambda s, m: s.bred.integrate(m, 1e9, every=0.005),
            r"would take [\d,.]+ GB.*larger every=",
        ),
        (lambda s, m: s.bred.forecast(m, [1, 1]), "lead has repeated values"),
        (lambda s, m: s.bred.forecast(m, "6h"), "plain number"),
        (lambda s, m: s.bred.forecast(m, 1, variables=["Z"]), "variables names 'Z'"),
        (lambda s, m: s.bred.add_noise(-1), "must not be negative"),
        (lambda s, m: s.bred.add_noise({"X": 1}), "no entry for 'Y'"),
        (lambda s, m: s.bred.add_noise(1, members=10**12), "would take"),
        (lambda s, m: s.bred.add_noise(1, rng="a"), "rng must be"),
        (lambda s, m: ring(member=2).bred.add_noise(1, members=2), "already has members"),
        (lambda s, m: ring(member=1).bred.ensemble(s, center="mean"), "Too few members"),
        (lambda s, m: ring(member=2).bred.ensemble(s, center="pair"), "center must be one of"),
        (
            lambda s, m: ring(member=2).bred.ensemble(ring(time=3)),
            "dimension 'time', which the data lack",
        ),
        (lambda s, m: ring(member=2, time=4).bred.ensemble(ring(time=3)), "has no time 3"),
        (lambda s, m: ring(member=2).bred.ensemble(s, bounds={"X": (1, 0)}), r"\(lower, upper\)"),
        (lambda s, m: ring(member=2).bred.ensemble(s, bounds={"X": (0, s.X)}), "must be numbers"),
    ],
)
def test_clear_errors(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ring(), model)


def test_times_that_the_model_cannot_start_from_are_not_dropped_in_silence():
    model = xbred.models.from_step(lambda states, start, duration: states, dt=1)
    times = ("case", "member"), [[1.0, 2.0], [3.0, 4.0]]
    states = xr.Dataset({"u": (("case", "member", "x"), np.ones((2, 2, 3)))}, {"time": times})
    with pytest.warns(xbred.XbredWarning, match="vary along 'case', 'member'.*at time 0"):
        states.bred.forecast(model, lead=[1.0], dim="x")
