"""What a scheme's record gives it, and rescaling by part in chunks."""

from typing import get_args

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import assert_close, globe, noise, ring
from xbred._breeding.rescaler import Needs
from xbred._breeding.schemes import RESCALING_SCHEMES, How, SchemeRecord
from xbred._state.layout import Layout
from xbred._tiles import chunks


@pytest.fixture
def all_is_large(monkeypatch):
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    monkeypatch.setattr(chunks, "LARGE_BYTES", 0)


@pytest.fixture
def centred(monkeypatch):
    """A new scheme that has only a NumPy kernel."""

    def kernel(vectors, delta, metric):
        anomalies = vectors - vectors.mean(axis=0)
        return anomalies * delta / metric.size(anomalies).mean()

    record = SchemeRecord("centred", kernel, needs=Needs(members=True, lost_directions=1))
    monkeypatch.setitem(RESCALING_SCHEMES, record.name, record)


def test_the_type_names_every_scheme():
    assert set(get_args(get_args(How)[0])) == set(RESCALING_SCHEMES)


def test_a_record_with_a_numpy_kernel_serves_every_verb(centred, all_is_large, model, run):
    vectors = ring(member=3)
    for result in (
        vectors.bred.rescale(0.1, how="centred"),
        vectors.chunk(member=1).bred.cycle(ring(), 0.1, how="centred").compute(),
        run.bred.breed(model, 0.1, 3, how="centred", rng=0),
    ):
        assert_allclose(result.Y.sum("member"), 0, atol=1e-12)
        assert_allclose(result.bred.norm().mean(), 0.1)


def test_errors_follow_from_the_record(centred):
    with pytest.raises(ValueError, match=r"must be one of .*'centred'"):
        ring(member=3).bred.rescale(1, how="centered")
    with pytest.raises(ValueError, match="how='centred' needs from 2 to 5 members"):
        noise(member=6, x=4).bred.rescale(1, how="centred")
    with pytest.raises(ValueError, match="member dimension"):
        ring().bred.rescale(1, how="centred")


@pytest.mark.parametrize("kind", ["euclidean", "rms", "geometric"])
def test_parts_of_whole_variables_are_not_joined(kind, all_is_large, no_compute, monkeypatch):
    vectors = globe(step=30, land=True, member=2)
    options = {"how": xbred.Separately("variable", "hemisphere"), "norm": xbred.Norm(kind)}
    expected = vectors.bred.rescale(2, **options)
    monkeypatch.delattr(Layout, "stack")  # Joining the variables would now fail.
    with no_compute():
        lazy = vectors.chunk(member=1, lon=7).bred.rescale(2, **options)
    assert_close(lazy.compute(scheduler="synchronous"), expected, 1e-12)


def test_hemispheres_in_chunks_follow_a_grid_that_moves(all_is_large):
    latitude = xr.DataArray(np.linspace(-45, 45, 7) + np.c_[[0, 20]], dims=("time", "y"))
    vectors = noise(time=2, member=2, y=7, x=3).assign_coords(
        lat=latitude.assign_attrs(units="degrees_north")
    )
    result = vectors.chunk(y=4).bred.rescale(2, how="hemisphere").compute()
    for is_measured in (latitude >= 20, latitude <= -20):
        assert_allclose(np.sqrt((result**2).where(is_measured).sum(["y", "x"])), 2)


@pytest.mark.parametrize("chunk", [None, {"lon": 7}])
def test_a_part_that_the_norm_misses_is_refused(chunk, all_is_large):
    vectors = globe(step=30, member=2)
    vectors = vectors.chunk(chunk) if chunk else vectors
    with pytest.raises(ValueError, match="both north and south"):
        vectors.bred.rescale(1, how="hemisphere", norm=xbred.Norm(region={"lat": (0, 90)}))
    only_u = xbred.Norm(weights={"u": 1, "v": 0})
    with pytest.raises(ValueError, match="needs a norm that measures 'v' too"):
        vectors.bred.rescale(1, how="variable", norm=only_u)
    with pytest.raises(ValueError, match="A part of 'v' is to get a size of its own"):
        vectors.bred.rescale(1, how=xbred.Separately("variable"), norm=only_u)
