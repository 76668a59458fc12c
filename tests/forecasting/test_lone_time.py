"""Vectors without a time, on a control whose time dimension has the length 1."""

import numpy as np
import pytest
import xarray as xr

import xbred


def run_of(time):
    values = np.random.default_rng(0).normal(size=(2, 3, 4))
    thickness = (time, "x"), abs(values[1]), {"standard_name": "cell_thickness", "units": "m"}
    return xr.Dataset({"u": ((time, "x"), values[0])}, {"dz": thickness})


@pytest.mark.parametrize(("time", "is_labelled"), [("time", False), ("ocean_time", True)])
def test_the_ensemble_keeps_the_time_dimension_of_a_restart(time, is_labelled):
    run = run_of(time)
    if is_labelled:
        run = run.assign_coords({time: xr.date_range("2020", periods=3)})
    vectors, control = run.bred.difference_vectors(0.1, 2, rng=0), run.isel({time: [0]})
    states = vectors.bred.ensemble(control, center=None)
    assert states.u.dims == ("member", time, "x")
    np.testing.assert_array_equal(states.u, control.u.values + vectors.u.values[:, None])
    xr.testing.assert_equal(states.dz.variable, control.dz.variable)
    with pytest.raises(ValueError, match=time):
        vectors.bred.ensemble(run)


def test_a_nest_that_has_moved_is_refused():
    run = run_of("time").assign_coords(lon=(("time", "x"), np.tile(np.arange(4.0), (3, 1))))
    vectors, control = run.bred.difference_vectors(0.1, 2, rng=0), run.isel(time=[0])
    with pytest.raises(ValueError, match="another grid"):
        vectors.bred.ensemble(control.assign_coords(lon=control.lon + 1))


def test_balance_starts_at_the_time_of_the_restart():
    starts = []

    def step(states, start, duration):
        starts.append(float(np.min(start)))
        return states

    run = run_of("time").assign_coords(time=[5.0, 6, 7])
    vectors = run.bred.difference_vectors(0.1, 2, rng=0)
    quiet = vectors.bred.balance(run.isel(time=[0]), xbred.models.from_step(step), 2, every=1)
    xr.testing.assert_allclose(quiet, vectors)
    assert min(starts) == 5
