"""A norm that measures some variables, while all are rescaled."""

import numpy as np
import pytest
import xarray as xr

import xbred

_RNG = np.random.default_rng(0)
VECTORS = xr.Dataset(
    {
        "t": (("member", "lat", "lon"), _RNG.normal(size=(3, 8, 12)), {"units": "K"}),
        "u": (("member", "lat", "lon"), _RNG.normal(size=(3, 8, 12)), {"units": "m s-1"}),
    },
    {"lat": np.linspace(-70, 70, 8), "lon": np.arange(12) * 30.0},
)
ONLY_T = xbred.Norm("rms", weights="area", variables="t")


@pytest.mark.parametrize("kind", ["euclidean", "rms", "geometric"])
def test_other_variables_need_nothing_and_take_the_same_factor(kind):
    vectors = VECTORS.assign(bare=(("member", "n"), [[0.0, 1.0]] * 3))
    options = {"weights": "volume", "scale": {"t": 2}, "region": {"lat": slice(0, 90)}}
    sizes = VECTORS[["t"]].bred.norm(xbred.Norm(kind, **options))
    norm = xbred.Norm(kind, variables=["t"], **options)
    np.testing.assert_allclose(vectors.bred.norm(norm), sizes)
    rescaled = vectors.bred.rescale(1, norm=norm)
    for name in vectors:
        np.testing.assert_allclose(rescaled[name], vectors[name] / sizes)


@pytest.mark.parametrize(
    "how",
    [
        "orthogonal",
        "transform",
        "hemisphere",
        xbred.Separately("lat"),
        xbred.Regional(xr.DataArray(0.5, attrs={"units": "K"}), length=4000),
    ],
)
def test_a_copy_of_the_measured_variable_follows_it(how):
    vectors = VECTORS.assign(u=VECTORS.u.copy(data=VECTORS.t.values))
    result = vectors.bred.rescale(1, norm=ONLY_T, how=how)
    alone = vectors.t.bred.rescale(1, norm=xbred.Norm("rms", weights="area"), how=how)
    np.testing.assert_allclose([result.t, result.u], [alone, alone], atol=1e-12)


def test_noise_and_spbvs():
    random = VECTORS.isel(member=0).bred.random_vectors(1, 2, norm=ONLY_T, rng=0)
    assert random.t.all()
    assert not random.u.any()
    spbv = VECTORS.bred.spbv(fast=xbred.ScaleSeparation(16_000), norm=ONLY_T, rng=0)
    np.testing.assert_allclose(spbv.bred.norm(ONLY_T), VECTORS.bred.norm(ONLY_T))
    assert (spbv.u != VECTORS.u).all()


def test_other_names_and_the_scale_of_a_twin():
    vectors = VECTORS.assign(t=VECTORS.t.assign_attrs(other_name="T", same_quantity_as="u"))
    sizes = vectors.bred.norm(xbred.Norm(variables=["T"], scale={"u": 2}))
    np.testing.assert_allclose(sizes, np.linalg.norm(VECTORS.t, axis=(1, 2)) / 2)


def test_errors():
    with pytest.raises(ValueError, match="variables= names 'q', but the state"):
        VECTORS.bred.norm(xbred.Norm(variables=["q"]))
    with pytest.raises(ValueError, match="is empty"):
        xbred.Norm(variables=[])
    with pytest.raises(ValueError, match="measures 'u' too"):
        VECTORS.bred.rescale(1, norm=ONLY_T, how="variable")
    with pytest.raises(ValueError, match="measures all variables"):
        VECTORS.bred.rescale({"t": 1, "u": 1}, norm=ONLY_T)
