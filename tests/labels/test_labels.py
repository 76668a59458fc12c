import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import assert_close, assert_round_trip, globe, noise, ring


@pytest.mark.parametrize("name", ["member", "number", "realization", "Ens", "MEMBER"])
def test_usual_member_names_are_found_and_kept(name):
    assert name in ring(**{name: 3}).bred.ensemble(ring()).dims


def test_an_auxiliary_realization_with_repeated_values_gives_its_dimension():
    data = ring(run=4).assign_coords(r=("run", [1, 1, 2, 2], {"standard_name": "realization"}))
    assert data.bred.dimension() == ring(member=4).bred.dimension()


def test_a_scalar_realization_is_no_dimension():
    data = ring().assign_coords(number=((), 0, {"standard_name": "realization"}))
    with pytest.raises(ValueError, match="No member dimension among 'sector', 'fast'"):
        data.bred.dimension()
    assert data.bred.add_noise(1, members=3).bred.dimension() > 1


def test_two_candidates_need_member_dim():
    data = ring(ens=2, number=3)
    with pytest.raises(ValueError, match=r"'ens', 'number' could each be .* member_dim="):
        data.bred.dimension()
    assert data.bred.dimension(member_dim="number").dims == ("ens",)


def test_forecast_times_are_batch_dimensions_by_standard_name():
    data = ring(S=2, L=3)
    data.S.attrs["standard_name"], data.L.attrs["standard_name"] = (
        "forecast_reference_time",
        "forecast_period",
    )
    assert data.bred.norm().dims == ("S", "L")


def test_init_is_not_taken_for_a_longitude():
    assert globe(init=2, member=3).bred.local_dimension(2000).dims == ("init", "lat", "lon")


def test_dim_names_the_state_and_sigma_levels_are_state():
    data = ring(case=2, sigma=3)
    assert data.bred.norm().dims == ()
    assert data.bred.norm(dim=["sigma", "sector", "fast"]).dims == ("case",)
    assert data.bred.spbv([1, 2]).sizes["sigma"] == 3


def test_every_label_of_a_sweep_can_be_selected():
    model = xbred.models.Lorenz96()
    state, literals = model.initial_state(rng=0), [round(0.05 * n, 2) for n in range(1, 41)]
    values = np.arange(1, 41) * 0.05
    assert state.bred.forecast(model, values).lead.values.tolist() == literals
    assert state.bred.rescale(values).delta.values.tolist() == literals
    assert state.bred.integrate(model, 2, every=0.05).time.values[1:].tolist() == literals


def test_what_is_no_state_rides_along():
    data = globe(member=3).assign(
        lat_edges=(("lat", "nv"), np.ones((12, 2))),
        crs=((), 0.0, {"grid_mapping_name": "latitude_longitude"}),
        mask=(globe().u > 0).astype(np.int8),
    )
    data.lat.attrs["bounds"] = "lat_edges"
    for result in (
        data.bred.rescale(1),
        data.bred.add_noise(1),
        data.bred.spbv(fast="u"),
        data.bred.ensemble(data.isel(member=0)),
    ):
        for name in ("lat_edges", "crs", "mask"):
            xr.testing.assert_identical(result[name].variable, data[name].variable)


@pytest.mark.parametrize("member", [0, 2])
def test_nan_in_some_members_names_the_variable(member):
    data = globe(land=True, member=3)
    data.v[member, 0, 0] = np.nan
    for verb in (
        data.bred.norm,
        data.bred.dimension,
        data.bred.spread,
        lambda: data.bred.spbv(fast="u"),
    ):
        with pytest.raises(ValueError, match="NaN in 'v'"):
            verb()


def test_land_may_move_between_times():
    data = globe(time=3, member=3).where(lambda d: d.lat < 60 - 15 * d.time)
    assert_allclose(data.bred.dimension(), data.fillna(0).bred.dimension())


def test_masked_big_endian_and_read_only_arrays(model):
    data = ring(member=3)
    odd = data.astype(">f8")
    for variable in odd.values():
        variable.values.setflags(write=False)
    assert_close(odd.bred.forecast(model, 0.01), data.bred.forecast(model, 0.01))
    masked = xr.DataArray(np.ma.masked_equal([3.0, -999, 4], -999), dims="x")
    assert masked.bred.norm() == 5


def test_inherited_packing_does_not_corrupt_small_vectors(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    data = (globe(names="t", member=3) + 280).assign_coords(scheme="BV")
    data.to_netcdf(tmp_path / "packed.nc", encoding={"t": packing, "scheme": {"dtype": "S1"}})
    vectors = xr.load_dataset(tmp_path / "packed.nc").bred.rescale(0.01)
    assert_round_trip(vectors, tmp_path / "vectors.nc")
    assert_round_trip(
        xr.concat([vectors, vectors.assign_coords(scheme="longer")], "scheme"), tmp_path / "both.nc"
    )
    with pytest.raises(ValueError, match="mask_and_scale=True"):
        xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=False).bred.norm()


def test_parameters_that_netcdf_cannot_hold_become_text(tmp_path):
    states = ring().bred.add_noise({"X": 1, "Y": 2}, members=2, rng=2**100)
    states = states.bred.ensemble(
        ring(), center=None, include_control=True, bounds={"X": (0, None)}
    )
    assert states.attrs["add_noise_seed"] == str(2**100)
    assert [line.split()[2][:8] for line in states.attrs["history"].splitlines()] == [
        "add_nois",
        "ensemble",
    ]
    assert_round_trip(states, tmp_path / "states.nc")


def test_schemes_concatenate_and_select(model, run, tmp_path):
    bv = run.bred.breed(model, [0.1, 1], 3, rng=0)
    parts = [bv, bv.bred.spbv(rng=0), bv.bred.rdbv(ring(member=5), rng=0)]
    both = xr.concat(parts, "scheme").assign_coords(scheme=["BV", "SPBV", "RDBV"])
    assert_close(both.bred.dimension().sel(scheme="SPBV"), parts[1].bred.dimension())
    assert_round_trip(both, tmp_path / "schemes.nc")


@pytest.mark.parametrize(
    "verb",
    [xbred.rmse, xbred.ensemble, lambda e, t: e.bred.cycle(t, 1), lambda e, t: e.bred.etkf(t, 1)],
)
def test_unknown_units_warn_and_other_spellings_do_not(verb):
    verb(globe(member=3).u, globe(1).u.assign_attrs(units="m/s"))
    with pytest.warns(xbred.XbredWarning, match="'u' in beaufort, where the data have m s-1"):
        verb(globe(member=3).u, globe(1).u.assign_attrs(units="beaufort"))


def test_a_seed_and_its_generator_agree_and_a_generator_moves_on():
    data, generator = noise(member=2, fast=5), np.random.default_rng(3)
    first = data.bred.spbv(rng=generator)
    xr.testing.assert_equal(first, data.bred.spbv(rng=3))
    assert not first.equals(data.bred.spbv(rng=generator))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (xr.Dataset(), "empty"),
        (ring(member=0), "empty"),
        (ring(member=2).astype(int), r"astype\(float\)"),
        (ring(member=2) * np.nan, "Every value"),
        (ring(member=2) * np.inf, "infinite"),
        (np.ones((2, 2)), "not ndarray"),
    ],
)
def test_clear_errors(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xbred.dimension(data)
