"""With a LabelSeed, any subset gets the draws of the whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import xbred
from tests.samples import assert_close, assert_round_trip, globe, noise, ring

SEED = xbred.LabelSeed(7)
DATES = pd.date_range("2020-01-01", periods=3, freq="6h")
WHOLE = globe(step=45, time=3, member=4).assign_coords(time=DATES)
LIBRARY = globe(1, step=45, member=9)

BY_STATE = {
    "add_noise": lambda d: d.bred.add_noise(1.0, rng=SEED),
    "spbv": lambda d: d.bred.spbv(fast="v", rng=SEED),
    "correlated": lambda d: d.bred.spbv(fast="v", correlation=3000, rng=SEED),
    "rescale": lambda d: d.bred.rescale(1, noise=0.5, rng=SEED),
    "rdbv": lambda d: d.bred.rdbv(LIBRARY, fast="v", rng=SEED),
}
BY_ENSEMBLE = {
    "random_vectors": lambda d: d.isel(member=0).bred.random_vectors(1, 3, rng=SEED),
    "etkf": lambda d: d.bred.etkf(WHOLE.isel(member=0, drop=True), 5, rotate=True, rng=SEED),
    "ranks": lambda d: (0 * d).bred.rank_histogram(
        0 * WHOLE.isel(member=0, drop=True), rng=SEED, dim=["lat", "lon"]
    ),
}


def subsets(size):
    return st.lists(st.integers(0, size - 1), min_size=1, unique=True)


@pytest.mark.parametrize("verb", BY_STATE.values(), ids=BY_STATE)
@given(member=subsets(4), time=subsets(3) | st.integers(0, 2), lazy=st.booleans())
def test_a_subset_of_members_and_times(verb, member, time, lazy):
    part = WHOLE.isel(member=member, time=time)
    assert_close(
        verb(part.chunk(member=1) if lazy else part), verb(WHOLE).isel(member=member, time=time)
    )


@pytest.mark.parametrize("verb", BY_ENSEMBLE.values(), ids=BY_ENSEMBLE)
@pytest.mark.parametrize("time", [1, [2, 0]])
def test_a_subset_of_ensembles(verb, time):
    assert_close(verb(WHOLE.isel(time=time)), verb(WHOLE).isel(time=time))


@pytest.mark.parametrize("at", [{"member": 3}, {"lat": [2, 0]}, {"lon": 5, "time": 1}])
def test_a_subset_of_points_and_variables(at):
    verb = BY_STATE["add_noise"]
    assert_close(verb(WHOLE[["v"]].isel(at)), verb(WHOLE)[["v"]].isel(at))


def test_the_type_of_a_label_and_the_name_of_a_role_do_not_matter():
    verb = BY_STATE["add_noise"]
    other = WHOLE.assign_coords(
        member=WHOLE.member.astype(np.float32), time=DATES.as_unit("s")
    ).rename(member="number")
    np.testing.assert_array_equal(verb(other).u, verb(WHOLE).u)


def test_the_draws_are_independent_normal_and_fixed(tmp_path):
    zeros = 0 * noise(time=40, member=40, x=40)
    result = zeros.bred.add_noise(1.0, rng=SEED)
    draws = result.values
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4
    others = [np.roll(draws, 1, axis) for axis in range(3)] + [draws.transpose(1, 2, 0)]
    others.append(zeros.bred.add_noise(1.0, rng=xbred.LabelSeed(8)).values)
    for other in others:
        assert abs((draws * other).mean()) < 4.5 / draws.size**0.5
    np.testing.assert_allclose(draws[0, 0, :2], [1.339391749, -0.850512601])
    assert result.attrs["add_noise_seed"] == "LabelSeed(seed=7)"
    assert_round_trip(result, tmp_path / "noise.nc")


def test_one_bred_vector_again_from_the_middle_of_its_run(model, run):
    options = {"noise": 0.3, "rng": SEED}
    whole = run.bred.breed(model, 0.1, 3, at=[0.25, 0.5], **options)
    start = whole.sel(time=0.25, member=[2])
    again = run.sel(time=slice(0.25, None)).bred.breed(model, 0.1, start=start, **options)
    assert_close(again, whole.sel(time=0.5, member=[2]))


def test_a_filter_resumes_with_the_same_rotations(model, run):
    prior, obs = run.isel(time=0).bred.add_noise(0.1, members=5, rng=0), run.isel(time=slice(6))
    options = {"error_std": 1.0, "rotate": True, "rng": SEED}
    half = prior.bred.assimilate(model, obs.isel(time=slice(3)), **options).ensemble
    rest = half.bred.assimilate(model, obs.isel(time=slice(3, None)), **options).ensemble
    assert_close(rest, prior.bred.assimilate(model, obs, **options).ensemble)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ring(member=2).drop_vars("member").bred.spbv(rng=SEED), "label of its own"),
        (lambda: ring(time=2).assign_coords(time=[1, 1]).bred.spbv(rng=SEED), "value of 'time'"),
        (lambda: BY_STATE["rdbv"](WHOLE.assign_coords(member=list("abcd"))), "whole numbers"),
        (lambda: xbred.LabelSeed(-1), "at least 0"),
        (lambda: xr.Dataset({"t": 0.0}).bred.add_noise(1, rng=xbred.LabelSeed("a")), "whole"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
