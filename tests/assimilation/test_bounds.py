"""``bounds=`` of the filters, against an unbounded analysis that is clipped by hand."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred

BOUNDS = {"q": (0, None)}
STILL = xbred.models.from_step(lambda states, start, duration: states, dt=1.0)


@pytest.fixture
def prior():
    values = np.random.default_rng(0).uniform(0, 1, (2, 5, 4))
    values[..., 1] = np.nan
    return xr.Dataset(
        {name: (("member", "x"), item) for name, item in zip("tq", values, strict=True)},
        {"x": range(4)},
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_one_analysis_is_clipped(prior, lazy):
    obs = xr.Dataset({"q": ("x", [-0.5, np.nan, 0, 0.5])}, prior.coords)
    free = prior.bred.etkf(obs, 0.1)
    bounded = (prior.chunk() if lazy else prior).bred.etkf(obs, 0.1, bounds=BOUNDS)
    assert (free.q < 0).any()
    assert bool(bounded.q_clipped_max.chunks) == lazy
    assert_allclose(bounded.q, free.q.clip(0))
    assert_allclose(bounded.t, free.t)
    assert_allclose(bounded.q_clipped_share, (free.q < 0).sum("x") / 3)
    assert_allclose(bounded.q_clipped_max, (-free.q).clip(0).max("x"))


@pytest.mark.filterwarnings("ignore:The filter has diverged")
def test_each_cycle_starts_from_the_clipped_analysis(prior, tmp_path):
    values = [[-0.5, np.nan, 0, 0.5], [0, np.nan, -1, 0]]
    obs = xr.Dataset({"q": (("time", "x"), values)}, {"time": [0.0, 1], "x": range(4)})
    cycled = prior.bred.assimilate(STILL, obs, 0.1, bounds=BOUNDS, at=[0, 1])
    for time in (0, 1):
        free = prior.bred.etkf(obs.isel(time=time, drop=True), 0.1)
        prior, kept = free.assign(q=free.q.clip(0)), cycled.ensemble.isel(time=time)
        assert_allclose(kept.q, prior.q, atol=1e-12)
        assert_allclose(cycled.mean.q[time], prior.q.mean("member"), atol=1e-12)
        assert_allclose(kept.q_clipped_share, (free.q < 0).sum("x") / 3)
        assert_allclose(cycled.innovations.q_clipped_max[time], -free.q.min())
    cycled.ensemble.to_netcdf(tmp_path / "ensemble.nc")
    # An ensemble that has the report already goes on from there.
    again = kept.bred.assimilate(STILL, obs.isel(time=[1]), 0.1, bounds=BOUNDS)
    assert again.ensemble.q_clipped_share.dims == ("member",)


@pytest.mark.parametrize("bounds", [{"rain": (0, None)}, {"q": (1, 0)}, {"q": 0}, (0, 1)])
def test_bad_bounds_are_refused(prior, bounds):
    with pytest.raises((ValueError, TypeError), match="bounds"):
        prior.bred.etkf(prior.mean("member"), 0.1, bounds=bounds)
