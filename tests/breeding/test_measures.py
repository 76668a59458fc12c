import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xbred
from tests.reference import breeding as reference
from tests.reference.models import flat
from tests.samples import globe, kilometres, noise, ring


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_dimension_agrees_with_numpy_and_ignores_sizes_and_signs(seed, members):
    vectors = ring(seed, member=members)
    expected = reference.dimension(flat(vectors, "member"))
    assert_allclose((vectors * noise(seed, member=members)).bred.dimension(), expected, rtol=1e-6)


def test_dimension_of_two_vectors_at_an_angle():
    vectors = xr.DataArray([[1, 0], [np.cos(0.4), np.sin(0.4)]], dims=("member", "x"))
    assert_allclose(vectors.bred.dimension(), 1 + np.sin(0.4))


def test_dimension_uses_the_inner_product_of_the_norm():
    vectors = ring(member=5)
    scaled = vectors.bred.dimension(xbred.Norm(scale={"X": 0.1, "Y": 2}))
    assert_allclose(scaled, vectors.assign(X=vectors.X * 10, Y=vectors.Y / 2).bred.dimension())


@pytest.mark.parametrize(("lat", "lon"), [(82.5, 0), (37.5, 345), (-7.5, 180)])
def test_local_dimension_is_that_of_the_window(lat, lon):
    vectors = globe(land=True, member=6)
    dimensions = vectors.bred.local_dimension(2500)
    window = vectors.where(kilometres(vectors.lat, vectors.lon, lat, lon) <= 2500).fillna(0)
    assert_allclose(dimensions.sel(lat=lat, lon=lon), reference.dimension(flat(window, "member")))
    assert (dimensions.isnull() == vectors.u.isnull()).all()


def test_local_dimension_on_two_scales_is_by_sector():
    vectors = ring(member=4)
    expected = reference.dimension(flat(vectors.isel(sector=2), "member"))
    assert_allclose(vectors.bred.local_dimension(0.49).sel(sector=2), expected)


def test_a_zero_vector_has_no_dimension():
    with pytest.raises(ValueError, match="zero vector"):
        (ring(member=3) * xr.DataArray([1, 0, 1], dims="member")).bred.dimension()
