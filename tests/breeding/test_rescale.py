import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbred
from tests.reference import breeding as reference
from tests.reference.models import flat
from tests.samples import assert_close, globe, noise, ring

seeds, counts = st.integers(0, 10**6), st.integers(2, 12)


def weighted(seed, members, how):
    """Vectors before and after rescaling to 0.3 in a weighted norm, and the weights."""
    vectors, weights = noise(seed, member=members, x=12), 0.1 + abs(noise(seed + 1, x=12))
    result = vectors.bred.rescale(0.3, norm=xbred.Norm(weights=weights), how=how)
    assert_allclose(result, getattr(reference, how)(vectors.values, 0.3, weights.values), atol=1e-9)
    return vectors.values, result.values, (result.values * weights.values) @ result.values.T


@given(seeds, counts)
def test_each_gives_every_vector_the_size(seed, members):
    assert_allclose(weighted(seed, members, "each")[2].diagonal(), 0.09)


@given(seeds, counts)
def test_largest_uses_one_factor(seed, members):
    before, after, gram = weighted(seed, members, "largest")
    assert_allclose(after / before, after[0, 0] / before[0, 0])
    assert_allclose(gram.max(), 0.09)


@given(seeds, counts)
def test_orthogonal_is_orthogonal_and_keeps_the_first_direction(seed, members):
    before, after, gram = weighted(seed, members, "orthogonal")
    assert_allclose(gram, 0.09 * np.eye(members), atol=1e-13)
    assert np.ptp(after[0] / before[0]) < 1e-12


@given(seeds, counts)
def test_principal_is_orthogonal_and_puts_the_strongest_direction_first(seed, members):
    assert_allclose(weighted(seed, members, "principal")[2], 0.09 * np.eye(members), atol=1e-13)


def test_principal_finds_weak_directions_in_nearly_collapsed_vectors():
    axes, mixing = (np.linalg.qr(noise(n, a=9 - n, b=4).values)[0] for n in (0, 5))
    vectors = xr.DataArray(mixing * [1, 1e-3, 1e-6, 1e-9] @ axes.T, dims=("member", "x"))
    cosines = vectors.bred.rescale(1, how="principal").values @ axes
    assert_allclose(abs(cosines), np.eye(4), atol=1e-6)


@given(seeds, counts)
def test_transform_is_centred_with_equal_variance(seed, members):
    _, after, gram = weighted(seed, members, "transform")
    assert_allclose(after.sum(axis=0), 0, atol=1e-11)
    assert_allclose(np.linalg.eigvalsh(gram)[1:], 0.09 * members / (members - 1))


@given(seeds)
def test_the_geometric_norm_fixes_the_mean_logarithm(seed):
    result = noise(seed, member=3, x=20).bred.rescale(0.3, norm=xbred.Norm("geometric"))
    assert_allclose(np.log(abs(result)).mean("x"), np.log(0.3))


@pytest.mark.parametrize("how", ["orthogonal", "principal", "transform"])
def test_schemes_that_need_full_rank(how):
    with pytest.raises(ValueError, match=r"measures 4 dimensions; there are 6"):
        noise(member=6, x=4).bred.rescale(1, how=how)
    collapsed = noise(member=4) * noise(1, x=9)
    with pytest.raises(ValueError, match="collapsed"):
        collapsed.bred.rescale(1, how=how)
    nearly = (collapsed + 1e-5 * noise(2, member=4, x=9)).bred.rescale(1, how=how)
    assert float(nearly.bred.dimension()) == pytest.approx(4 - (how == "transform"), abs=1e-6)


def test_gram_schmidt_follows_the_labels():
    vectors = ring(member=3)
    shuffled = vectors.isel(member=[2, 0, 1]).bred.rescale(1, how="orthogonal")
    xr.testing.assert_equal(shuffled.sortby("member"), vectors.bred.rescale(1, how="orthogonal"))


def test_noise_is_a_share_of_the_size():
    vectors = 50 * noise(member=5, x=4000)
    change = vectors.bred.rescale(2, noise=0.1, rng=0) - vectors.bred.rescale(2)
    # The push is nearly orthogonal to the vector: the cosine scatters by 1/sqrt(4000).
    assert_allclose(change.bred.norm(), 2 * np.sqrt(2 - 2 / np.sqrt(1.01)), rtol=0.01)


def test_by_variable():
    vectors = ring(member=3)
    vectors.X.attrs["units"], vectors.Y.attrs["units"] = "K", "Pa"
    result = vectors.bred.rescale(2, how="variable")
    for name in "XY":
        assert_close(result[name], vectors[name].bred.rescale(2))


def test_by_hemisphere():
    vectors = globe(member=2)
    vectors = vectors * xr.where(vectors.lat > 0, 10, 1)
    result = vectors.bred.rescale(2, how="hemisphere")
    for part in (slice(20, 90), slice(-90, -20)):
        assert_allclose(result.sel(lat=part).bred.norm(), 2)
    factor = (result.u / vectors.u).isel(member=0, lon=0)
    assert_allclose(factor, np.interp(factor.lat, [-20, 20], factor[[0, -1]]))


def test_regional_caps_only_where_the_amplitude_exceeds_the_map():
    signs = np.sign(globe(step=5, names="u", land=True, member=2))
    vectors = signs * xr.where(signs.lat > 0, 4.0, 0.5)
    error = xr.where(signs.lon < 180, 1.0, 2.0)
    result = vectors.bred.rescale(1, how=xbred.Regional(error, length=300))
    assert_close(result.sel(lat=slice(-90, -20)), vectors.sel(lat=slice(-90, -20)))
    assert_close(result.sel(lat=slice(20, 90)), (signs * error).sel(lat=slice(20, 90)))


def test_regional_smooths_like_a_gaussian_round_the_ring():
    spike = xr.DataArray(1e-3 + 1e3 * (np.arange(200) == 1), dims="sector")
    result = spike.bred.rescale(1, how=xbred.Regional(1e-9, length=10))
    kernel = (1e-9 * spike / result).values ** 2 / 1e6
    distance = (np.arange(200) + 99) % 200 - 100
    assert_allclose(kernel, np.exp(-(distance**2) / 200) / np.sqrt(200 * np.pi), atol=0.003)


def test_random_vectors_are_white_and_follow_the_scale():
    norm = xbred.Norm(scale={"X": 10, "Y": 1})
    vectors = ring().bred.random_vectors([1, 2], 4000, norm=norm, rng=0)
    assert_allclose(vectors.bred.norm(norm) / vectors.delta, 1)
    scaled = flat(vectors.sel(delta=1), "member") / np.repeat([10, 1], [5, 20])
    assert_allclose(25 * np.cov(scaled.T), np.eye(25), atol=5 * np.sqrt(2 / 4000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: (0 * v).bred.rescale(1), "zero vector"),
        (lambda v: v.bred.cycle(v.isel(member=0), 1), "zero vector"),
        (lambda v: v.bred.rescale(1, noise=-1), "noise must be positive"),
        (lambda v: v.bred.rescale([]), "delta is empty"),
        (lambda v: v.bred.rescale([1, 2]).bred.rescale(3), "labels false"),
        (lambda v: v.bred.rescale(1, how=lambda *_: 1.0), "function given as how="),
        (lambda v: v.bred.rescale(1, how="hemisphere"), "needs a latitude"),
        (
            lambda v: v.bred.rescale(1, how=xbred.Regional(0 * v.sector, length=1)),
            "must be positive",
        ),
        (lambda v: v.bred.rescale(1, norm="rms"), r"xbred.Norm\('rms'\)"),
        (
            lambda v: v.bred.cycle(v.isel(member=0, sector=[0, 1]), 1),
            "does not line up in 'sector'",
        ),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(ring(member=3))


LEVELS = xr.DataArray([2.0, 0.5, 1e-3], {"lev": [2, 0, 1]})


@pytest.mark.parametrize("kind", ["euclidean", "rms", "geometric"])
def test_a_delta_along_the_levels_sizes_each_alone(kind):
    norm = xbred.Norm(kind, weights="area")
    result = globe(land=True, member=2, lev=3).bred.rescale(LEVELS, norm=norm)
    assert_allclose(result.bred.norm(norm, dim=["lat", "lon"]) / LEVELS, 1)
    assert_allclose(result.delta / LEVELS, 1)


def test_a_delta_for_each_variable_member_or_point():
    vectors = globe(member=2, lev=3)
    result = vectors.bred.rescale({"u": LEVELS, "v": 7.0})
    assert_allclose(result.u.bred.norm(dim=["lat", "lon"]) / LEVELS, 1)
    assert_allclose(result.v.bred.norm(), 7)
    assert_allclose(vectors.bred.rescale(xr.DataArray([1, 3], dims="member")).bred.norm(), [1, 3])
    points = abs(globe(3).u)
    assert_allclose(vectors.bred.rescale(points).bred.norm(dim="lev") / points, 1)
    assert "delta" in vectors.bred.rescale(LEVELS.rename(lev="size")).dims
    with pytest.raises(ValueError, match=r"'v' lacks\. Give a mapping"):
        vectors.assign(v=vectors.v.isel(lev=0, drop=True)).bred.rescale(LEVELS)


def test_amplitudes_go_with_other_schemes_and_verbs(model, run):
    result = globe(member=3, lev=3).bred.rescale(LEVELS, how="orthogonal")
    assert_allclose(result.bred.dimension(dim=["lat", "lon"]), 3)
    sizes = {"X": 0.1, "Y": 0.02}
    for vectors in (
        run.bred.breed(model, sizes, 2, rng=0),
        run.bred.random_vectors(sizes, 2, rng=0),
    ):
        for name, size in sizes.items():
            assert_allclose(vectors[name].bred.norm(), size)


@pytest.mark.parametrize("by", [["variable"], ["level"], ["variable", "level"], ["lon", "level"]])
def test_separately_gives_each_part_the_size(by):
    vectors = globe(land=True, member=2, level=3)
    result = vectors.bred.rescale(2, how=xbred.Separately(*by)).to_dataarray()
    stacked = vectors.to_dataarray()
    others = [dim for dim in stacked.dims if dim not in (*by, "member")]
    assert_close(
        result, 2 * stacked / np.sqrt((stacked**2).sum(others)).where(lambda size: size > 0)
    )


def test_separately_by_hemisphere_with_an_amplitude_for_each_variable_and_level():
    vectors = globe(member=2, z=2).assign_coords(z=("z", [500, 850], {"units": "hPa"}))
    vectors["ps"] = vectors.u.isel(z=0, drop=True).assign_attrs(units="Pa") ** 2
    delta = xr.Dataset({"u": ("z", [1.0, 2]), "v": ("z", [3.0, 4]), "ps": 50}, {"z": vectors.z})
    how = xbred.Separately("variable", "level", "hemisphere")
    result = vectors.bred.rescale(delta, how=how, norm=xbred.Norm("rms", weights="area"))
    north, south = (
        np.sqrt(
            (vectors**2).where(side).weighted(np.cos(np.deg2rad(vectors.lat))).mean(["lat", "lon"])
        )
        for side in (vectors.lat >= 20, vectors.lat <= -20)
    )
    share = ((vectors.lat + 20) / 40).clip(0, 1)
    assert_close(result, vectors * delta * (share / north + (1 - share) / south))
    with pytest.raises(ValueError, match="names 'height', which is none of"):
        vectors.bred.rescale(1, how=xbred.Separately("height"))
    with pytest.raises(ValueError, match="no vertical dimension"):
        globe().bred.rescale(1, how=xbred.Separately("level"))
