import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xbred
from tests.reference import breeding as reference
from tests.reference.models import flat
from tests.samples import assert_close, globe, kilometres, noise, ring

seeds = st.integers(0, 10**6)
norms = st.sampled_from(
    [
        None,
        xbred.Norm("rms"),
        xbred.Norm("geometric"),
        xbred.Norm(scale={"X": 9, "Y": 0.1}, region={"sector": (1, 3)}),
    ]
)
dtypes = st.sampled_from([np.float32, np.float64])


@given(seeds, st.floats(0.01, 100), norms, dtypes)
def test_the_slow_part_stays_bit_for_bit_and_the_size_stays(seed, sigma, norm, dtype):
    vectors = (ring(seed, time=2, member=4) * 10 ** noise(seed, member=4)).astype(dtype)
    for result in (
        vectors.bred.spbv(sigma, norm=norm, rng=seed),
        vectors.bred.rdbv(ring(seed + 1, member=9), norm=norm, rng=seed),
    ):
        assert result.X.values.tobytes() == vectors.X.values.tobytes()
        assert (result.Y != vectors.Y).mean() > 0.9
        assert_allclose(
            result.bred.norm(norm), vectors.bred.norm(norm), rtol=50 * np.finfo(dtype).eps
        )


def test_spbv_multiplies_by_one_plus_sigma_times_standard_normal_noise():
    vectors = xr.Dataset({"X": 1.0, "Y": noise(fast=20_000)})
    gain = vectors.bred.spbv([0.5, 2], rng=0).Y / vectors.Y
    # With the same noise in both, and a size factor each, the gains lie on one straight line.
    slope, offset = np.polyfit(*gain.values, 1)
    assert_allclose(gain[1], slope * gain[0] + offset, atol=1e-9)
    xi = (gain[0] / (offset / (slope / 4 - slope)) - 1) / 0.5
    assert stats.kstest(xi, "norm").pvalue > 1e-4


def test_zero_sigma_changes_nothing_and_a_sweep_equals_single_calls():
    vectors = ring(member=3)
    sweep = vectors.bred.spbv([0, 0.1 * 3], rng=4)
    assert_close(sweep.sel(noise_sigma=0), vectors)
    single = vectors.bred.spbv(0.3, rng=4)
    xr.testing.assert_equal(sweep.sel(noise_sigma=0.3, drop=True), single)
    assert single.attrs["spbv_sigma"] == 0.3


def test_members_and_times_get_their_own_noise():
    result = ring().expand_dims(time=3, member=4).bred.spbv(rng=0)
    assert np.unique(result.Y).size == result.Y.size


@given(seeds)
def test_rdbv_draws_without_replacement_from_the_same_delta(seed):
    deltas = {"delta": [0.1, 1.0]}
    vectors = ring(seed, delta=2, time=3, member=6).assign_coords(deltas)
    library = ring(seed + 1, delta=2, time=2, member=3).assign_coords(deltas)
    result = vectors.bred.rdbv(library.isel(delta=[1, 0]), rng=seed)
    drawn = reference.each(flat(result[["Y"]], "delta", "time", "member"), 1)
    entries = reference.each(flat(library[["Y"]], "delta", "time", "member"), 1).reshape(2, 6, -1)
    cosines = np.einsum("dtmv,dev->dtme", drawn, entries)
    assert_allclose(cosines.max(axis=-1), 1)
    assert (np.sort(cosines.argmax(axis=-1)) == np.arange(6)).all()


def test_a_collapsed_library_warns():
    with pytest.warns(xbred.XbredWarning, match="library has collapsed"):
        ring(member=4).bred.rdbv(ring(1) * noise(member=8))


@pytest.mark.parametrize("land", [False, True])
@pytest.mark.parametrize(
    "norm", [None, xbred.Norm(weights="area"), xbred.Norm("rms", region={"lat": (0, 90)})], ids=repr
)
def test_a_scale_separation_keeps_the_smooth_part_and_the_size(land, norm):
    vectors, fast = globe(step=6, land=land, member=3), xbred.ScaleSeparation(5000)
    slow = fast.split(vectors, norm=norm)[0]
    for result in (
        vectors.bred.spbv(fast=fast, norm=norm, correlation=800, rng=0),
        vectors.bred.rdbv(globe(1, step=6, land=land, member=5), fast=fast, norm=norm, rng=0),
    ):
        assert_close(fast.split(result, norm=norm)[0], slow, 1e-8)
        assert_allclose(result.bred.norm(norm), vectors.bred.norm(norm))
        assert (result.u.isnull() == vectors.u.isnull()).all()
        assert abs(result.u - vectors.u).mean() > 0.3


def test_a_scale_separation_parts_long_and_short_waves_across_the_date_line():
    grid = globe(step=3, land=True).u
    long = 0 * grid + np.cos(np.deg2rad(grid.lat)) * np.sin(np.deg2rad(grid.lon))
    short = 0 * grid + np.cos(np.deg2rad(grid.lat)) ** 4 * np.sin(np.deg2rad(30 * grid.lon))
    slow, fast = xbred.ScaleSeparation(4000).split(long + short)
    assert ((slow - long) ** 2).mean() < 0.02 * (short**2).mean()
    assert_close(slow + fast, long + short)
    seam = abs(slow - long).sel(lon=[0, 357])
    assert seam.max() < 0.2


def test_correlated_noise_has_unit_variance_and_the_given_length():
    members = 1500
    ones = xr.ones_like(globe(step=6, names="u")).expand_dims(member=members)
    xi = (
        ones.bred.spbv(1e-6, fast="u", correlation=1000, norm=xbred.Norm(weights="area"), rng=0).u
        - 1
    ) / 1e-6
    # Keeping the size takes each member's mean out, which is about 1% of the variance.
    assert_allclose(xi.var("member").mean("lon"), 0.99, atol=4 * np.sqrt(2 / members))
    for lat in (3, 81):
        expected = np.exp(-(kilometres(xi.lat, xi.lon, lat, 0) ** 2) / (2 * 1000**2))
        correlation = xr.corr(xi, xi.sel(lat=lat, lon=0), "member")
        assert abs(correlation - expected).max() < 0.08 + 4.5 / members**0.5


def test_variables_that_are_not_fast_may_have_any_units():
    vectors = globe(member=2)
    vectors.u.attrs["units"] = "K"
    assert_array_equal(vectors.bred.spbv(fast="v", rng=0).u, vectors.u)
    with pytest.warns(xbred.XbredWarning, match="different units"):
        vectors.bred.spbv(fast=["u", "v"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: v.bred.spbv(-1), "sigma must be positive or zero"),
        (lambda v: v[["X"]].bred.spbv(), "pass fast= with some of 'X'.*ScaleSeparation"),
        (lambda v: v.bred.spbv(fast="Z"), "fast names 'Z'"),
        (lambda v: v.assign(Y=0 * v.Y).bred.spbv(), "zero fast part"),
        (lambda v: (0 * v + 3).bred.spbv(fast=xbred.ScaleSeparation(4)), "zero fast part"),
        (lambda v: v.bred.spbv(correlation=0), "correlation must be positive"),
        (lambda v: v.bred.rdbv(ring(member=2)), "too few entries: 2 for 3"),
        (lambda v: v.bred.rescale(1).bred.rdbv(v.bred.rescale(2)), "has delta 2 where 1"),
        (lambda v: v.bred.rescale([1, 2]).bred.rdbv(v.bred.rescale([2, 3])), "'delta': it lacks 1"),
        (lambda v: v.bred.rdbv(v.isel(fast=[0, 1])), "does not line up in 'fast'"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(ring(member=3))
