"""Invented noise keeps what the model's own states have in common."""

import numpy as np
import pytest
import xarray as xr

import xbred

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

NY, NX, DX = 12, 16, 100e3
SCALE = xbred.Norm("rms", scale=1.0)


def channel(seed, **batch):
    """A WRF restart that is periodic in x and walled in y, with rain in one patch."""
    rng, sizes = np.random.default_rng(seed), batch | {"bottom_top": 2}

    def field(y="south_north", x="west_east"):
        shape = *sizes.values(), NY + y.endswith("stag"), NX + x.endswith("stag")
        return xr.Variable((*sizes, y, x), rng.normal(size=shape))

    u, v, t, rain = field(x="west_east_stag"), field(y="south_north_stag"), field(), abs(field())
    u[..., -1], v[..., [0, -1], :], rain[..., 4:, :] = u[..., 0], 0, 0
    fields = {"U_1": u, "U_2": u, "V_1": v, "V_2": v, "T": t, "THM_2": t, "QRAIN": rain}
    labels = {dim: np.arange(size) for dim, size in batch.items()}
    return xr.Dataset(fields, labels, {"MAP_PROJ": 0, "DX": DX, "DY": DX}).copy(deep=True)


def bred(**options):
    model = xbred.models.from_step(lambda states, start, duration: states)
    run = channel(0).bred.standardize().expand_dims(time=[0.0, 1.0])
    return run.bred.breed(model, 0.1, 2, norm=SCALE, rng=0, **options)


def spbv(**options):
    return lambda states, vectors: vectors.bred.spbv(norm=SCALE, rng=0, **options)


VERBS = {
    "random_vectors": lambda x, b: x.bred.random_vectors(0.1, 2, norm=SCALE, rng=0),
    "add_noise": lambda x, b: x.bred.add_noise(0.1, members=2, rng=0) - x,
    "rescale": lambda x, b: b.bred.rescale(0.1, noise=1, norm=SCALE, rng=0),
    "breed": lambda x, b: bred(noise=1),
    "spbv": spbv(fast=["U", "V", "T", "QRAIN"]),
    "correlated": spbv(fast=["U_1", "THM_2"], correlation=300),
    "shared": spbv(correlation=300, shared=True),
    "scales": spbv(fast=xbred.ScaleSeparation(800)),
    "rdbv": lambda x, b: b.bred.rdbv(
        channel(2, member=2).bred.standardize(), fast=xbred.ScaleSeparation(800), norm=SCALE, rng=0
    ),
}


@pytest.mark.parametrize("name", VERBS)
def test_twins_faces_walls_and_clear_air_are_kept(name):
    states, vectors = channel(0).bred.standardize(), channel(1, member=2).bred.standardize()
    result = VERBS[name](states, vectors)
    np.testing.assert_allclose(result.U_1, result.U_2, atol=1e-14)
    np.testing.assert_allclose(result.THM_2, result["T"], atol=1e-14)
    np.testing.assert_array_equal(result.U_2[..., 0], result.U_2[..., -1])
    assert not result.V_2[..., [0, -1], :].any()
    assert not result.QRAIN[..., 4:, :].any()
    for inside in (result.U_2, result.V_2[..., 1:-1, :], result.QRAIN[..., :4, :]):
        assert inside.all()
    assert not np.allclose(result.THM_2 / vectors.THM_2, (result.THM_2 / vectors.THM_2).mean())
    lazy = VERBS[name](states.chunk(west_east=5), vectors.chunk(member=1, west_east_stag=5))
    xr.testing.assert_allclose(lazy.compute(), result)


@pytest.mark.parametrize("name", ["spbv", "shared", "scales", "rdbv"])
def test_the_size_is_kept_all_the_same(name):
    vectors = channel(1, member=2).bred.standardize()
    result = VERBS[name](None, vectors)
    np.testing.assert_allclose(result.bred.norm(SCALE), vectors.bred.norm(SCALE), rtol=1e-12)


def test_open_boundaries_get_noise_of_their_own():
    state = channel(0) + xr.ones_like(channel(0)).cumsum(["west_east_stag", "south_north_stag"])
    vectors = state.assign_attrs(channel(0).attrs).bred.standardize()
    vectors = vectors.bred.random_vectors(1, 1, norm=SCALE, rng=0)
    assert vectors.V_2.all()
    assert (vectors.U_2[..., 0] != vectors.U_2[..., -1]).all()


def test_naming_one_form_of_a_quantity_names_all():
    state = channel(0).bred.standardize(variables=["T", "U"])
    noise = state.bred.add_noise({"THM_2": 1.0, "T": 0.0, "U": 2.0}, rng=0) - state
    assert [name for name in noise if noise[name].any()] == ["U_1", "U_2", "T", "THM_2"]
    vectors = state.bred.random_vectors(1, 2, norm=SCALE, rng=0)
    clipped = vectors.bred.ensemble(state, bounds={"T": (0, None)})
    assert clipped.THM_2.min() == clipped["T"].min() == 0


def test_twins_stay_tied_when_they_are_renamed():
    names = {"T": "theta", "U_1": "u_before", "U_2": "u"}
    state = channel(0).bred.standardize().rename(names)
    noise = state.bred.add_noise(1.0, rng=0) - state
    np.testing.assert_allclose(noise.theta, noise.THM_2, atol=1e-14)
    np.testing.assert_allclose(noise.u, noise.u_before, atol=1e-14)


def test_an_input_file_lines_up_with_a_restart():
    names = {"U_2": "U", "V_2": "V", "THM_2": "THM"}
    restart, other = channel(0), channel(1)
    start = other.drop_vars(["U_1", "V_1"]).rename(names).bred.standardize()
    restart = restart.bred.standardize()
    for forecast, control, sign in ((restart, start, 1), (start, restart, -1)):
        vectors = forecast.expand_dims(member=[0]).bred.cycle(control, 1.0, norm=SCALE)
        factor = sign * vectors["T"][0, 0, 0, 0] / (restart["T"] - other["T"])[0, 0, 0]
        states = vectors.bred.ensemble(restart, center=None).isel(member=0)
        assert set(states) == set(restart)
        for name in ("U_1", "U_2"):
            expected = restart[name] + sign * factor * (restart.U_2 - other.U_2)
            np.testing.assert_allclose(states[name], expected)


def test_shared_noise_is_one_smooth_field_that_wraps_round():
    vectors = channel(1, member=200).bred.standardize()
    gain = vectors.bred.spbv(0.1, correlation=400, shared=True, norm=SCALE, rng=0) / vectors
    xi = (gain - gain.mean("member")).isel(bottom_top=0, south_north=5)
    np.testing.assert_allclose(gain["T"][:, 0], gain["T"][:, 1])
    # U lies half a cell from T. Midway between two faces, a smooth field is near their mean.
    u, t = xi.U_2.values, xi["T"].values
    assert ((u[:, 1:] + u[:, :-1]) / 2 - t).std() < 0.05 * t.std() < (u[:, 1:] - t).std()
    across, inside = (t[:, 0] - t[:, -1]).std(), np.diff(t).std()
    assert across == pytest.approx(inside, rel=0.3)  # Six standard errors of 200 members.


def test_shared_noise_needs_a_length():
    with pytest.raises(ValueError, match="Give its length with correlation="):
        channel(1, member=2).bred.standardize().bred.spbv(shared=True)


def restart(real_files, case, name="control.nc", **options):
    folder = real_files / "restarts" / case
    grid = xr.load_dataset(folder / "ocean_static.nc") if case.startswith("mom6") else None
    return xr.load_dataset(folder / name).bred.standardize(grid=grid, **options)


def test_white_noise_in_roms_has_one_time_level_and_a_barotropic_part(real_files):
    state = restart(real_files, "roms_perfect")
    noise = state.bred.random_vectors(0.1, 2, norm=SCALE, rng=0).isel(ocean_time=-1)
    np.testing.assert_array_equal(noise.temp.isel(two=0), noise.temp.isel(two=1))
    np.testing.assert_array_equal(noise.zeta[..., :2], noise.zeta[..., -2:])
    assert not noise.vbar.isel(eta_v=[0, -1]).any()
    first = noise.isel(two=0)
    mean = first.u.weighted(first.thickness_u_s_rho).mean("s_rho")
    assert abs(first.ubar - mean).max() < 1e-14 < mean.std()


def test_white_noise_in_mom6_spares_thicknesses_and_empty_layers(real_files):
    state = restart(real_files, "mom6_zstar")
    noise = state.bred.random_vectors(0.1, 2, norm=SCALE, rng=0).fillna(0)
    assert not noise.h.any()
    assert not noise.Temp.where(state.h < 0.002, 0).any()
    assert noise.Temp.where(state.h > 1, 1).all()
    with pytest.raises(ValueError, match="start from difference_vectors"):
        state.bred.random_vectors(0.1, 2, norm=xbred.Norm(variables="h"), rng=0)
    alone = state[["h"]].bred.random_vectors(0.1, 2, rng=0)
    np.testing.assert_allclose(alone.bred.norm(), 0.1)


def test_shared_noise_wraps_round_a_sector_of_the_sphere(real_files):
    control = restart(real_files, "mom6_zstar")
    vector = restart(real_files, "mom6_zstar", "forecast_0.nc").bred.cycle(control, 1, norm=SCALE)
    # The file's own faces were bred without being kept equal.
    u = vector.u.copy(data=vector.u.isel(lonq=[*range(14), 0]).values)
    vectors = vector.assign(u=u).expand_dims(member=range(100))
    spbvs = vectors.bred.spbv(0.1, correlation=3000, shared=True, norm=SCALE, rng=0)
    gain = (spbvs / vectors).Temp.isel(Time=0, Layer=0).transpose(..., "lonh").values
    across = np.nanstd(gain[..., 0] - gain[..., -1])
    assert across == pytest.approx(np.nanstd(np.diff(gain)), rel=0.4)


@pytest.mark.parametrize("tiny", [1e-4, 1e-8, 0.0])
def test_a_scale_separation_stays_bounded_in_cells_of_tiny_weight(tiny):
    rng, axes = np.random.default_rng(0), {"y": np.arange(24.0), "x": np.arange(24.0)}
    vectors = xr.DataArray(rng.normal(size=(3, 24, 24)), {"member": range(3)} | axes)
    weights = xr.where(vectors.x + vectors.y < 24, 1.0, tiny)
    norm = xbred.Norm("rms", weights=weights)
    spbvs = vectors.bred.spbv(fast=xbred.ScaleSeparation(8), norm=norm, rng=0)
    # A gain of 1 + 5 xi, normalised, can reach about four.
    assert abs(spbvs).max() < 6 * abs(vectors).max()
    np.testing.assert_allclose(spbvs.bred.norm(norm), vectors.bred.norm(norm))


@pytest.mark.parametrize("fast", ["u", xbred.ScaleSeparation(24, variables=["u", "ubar"])])
def test_an_spbv_in_roms_keeps_ubar_the_mean_of_u(real_files, fast):
    state = restart(real_files, "roms_perfect")[["u", "ubar"]].isel(ocean_time=-1)
    parents = state.bred.random_vectors(0.1, 2, norm=SCALE, rng=0)
    spbvs = parents.bred.spbv([0, 5], fast=fast, norm=SCALE, rng=0)
    mean = spbvs.u.isel(two=0).weighted(state.thickness_u_s_rho).mean("s_rho")
    assert abs(spbvs.ubar - mean).max() < 1e-12
    change = abs(spbvs.ubar - parents.ubar)
    assert change.sel(noise_sigma=0).max() < 1e-12 < change.sel(noise_sigma=5).median()
    np.testing.assert_allclose(spbvs.bred.norm(SCALE), 0.1)


@pytest.mark.parametrize("chunks", [None, {"member": 1}])
def test_without_noise_a_vector_with_zeros_is_its_own_spbv(chunks):
    rain = np.random.default_rng(0).normal(size=(2, 48)).clip(min=0)
    parents = xr.DataArray(rain, dims=("member", "sector"))
    vectors = parents.chunk(chunks) if chunks else parents
    spbvs = vectors.bred.spbv(0, fast=xbred.ScaleSeparation(12), rng=0)
    np.testing.assert_allclose(spbvs, parents, atol=1e-14)
