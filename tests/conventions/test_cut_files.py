"""Files cut to some levels or columns get the right layers or an error, and no other stop."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.conventions import families
from tests.conventions.families import FAMILIES, NZ, between
from xbred import Norm, XbredWarning
from xbred._cli import main

LEVELS = (
    "bottom_top", "s_rho", "nVertLevels", "zaxis_1", "Layer", "layers_4", "height", "nav_lev",
    "lev",
)  # fmt: skip
VOLUME = Norm("rms", weights="volume")
KEPT = [1, 2]


def cut(sample, name):
    """The data at the kept levels, and the volumes that one variable has there."""
    field = sample.data[name]
    levels = {dim: KEPT for dim in LEVELS if dim in field.dims}
    volume = field.copy(data=np.broadcast_to(sample.volume[name], field.shape))
    return sample.data.isel(levels), volume.isel(levels).values


def assert_weighed_by(standard, stored, volume):
    assert_array_equal(standard.notnull(), volume > 0)
    assert_allclose(standard.bred.norm(VOLUME) ** 2, np.average(stored**2, weights=volume))


@pytest.mark.filterwarnings("ignore:The levels of .* cannot be matched")
@pytest.mark.parametrize("family", FAMILIES)
def test_without_labels_the_layers_are_right_or_refused(family):
    sample = FAMILIES[family](0, 6)
    name = next(iter(sample.volume))
    data, volume = cut(sample, name)
    standard = data.bred.standardize(grid=sample.grid)[name]
    uncut = sample.data.bred.standardize(grid=sample.grid)[name]
    expected = uncut.isel({dim: KEPT for dim in LEVELS if dim in uncut.dims})
    by_area = Norm("rms", weights="area")
    assert_allclose(standard.bred.norm(by_area), expected.bred.norm(by_area))
    if family.startswith(("wrf", "mpas_ocean", "fv3", "mom6")):  # their thickness is cut as well
        assert_weighed_by(standard, data[name].values, volume)
    else:
        with pytest.raises(ValueError, match=r"layers of .* are unknown.*cut it afterwards"):
            standard.bred.norm(VOLUME)


@pytest.mark.parametrize("interfaces", [slice(None), slice(1, 4), slice(1, None)])
def test_roms_finds_its_levels_by_s(interfaces):
    sample, s = families.roms_perfect_restart(0, 6), np.linspace(-1, 0, NZ + 1)
    sample.data = sample.data.assign_coords(s_w=s, s_rho=between(s, 0))
    data, volume = cut(sample, "salt")
    standard = data.isel(s_w=interfaces).bred.standardize()
    assert_weighed_by(standard.salt, data.salt.values, volume)


@pytest.mark.parametrize(("levels", "interfaces"), [([2, 3], [0, 1, 2]), ([0, 2], [0, 2, 4])])
def test_interfaces_of_other_levels_are_refused_until_a_thickness_is_given(levels, interfaces):
    s = np.linspace(-1, 0, NZ + 1)
    data = families.roms_perfect_restart(0, 6).data.assign_coords(s_w=s, s_rho=between(s, 0))
    salt = data.isel(s_rho=levels, s_w=interfaces).bred.standardize().salt
    with pytest.raises(ValueError, match="lacks the interfaces"):
        salt.bred.norm(VOLUME)
    salt.coords["dz"] = "s_rho", [1.0, 1.0], {"standard_name": "cell_thickness"}
    assert_allclose(salt.bred.norm(VOLUME), salt.bred.norm(Norm("rms", weights="area")))


def test_cam_finds_its_levels_by_the_hybrid_coefficients():
    sample = families.cam_finite_volume(0, 6)
    for key in "ab":
        sample.data[f"hy{key}m"] = "lev", between(sample.data[f"hy{key}i"].values, 0)
    data, volume = cut(sample, "T")
    assert_weighed_by(data.bred.standardize()["T"], data["T"].values, volume)


@pytest.mark.parametrize("make", [families.nemo, families.nemo_domain_cfg])
def test_nemo_finds_its_levels_in_the_whole_grid_by_their_depths(make):
    sample, depths = make(0, 6), np.array([5.0, 20, 55, 125])
    sample.data = sample.data.assign_coords(nav_lev=depths.astype("f4"))
    data, volume = cut(sample, "tn")
    grid = sample.grid.assign(gdept_1d=(("t", "z"), depths[None]))
    assert_weighed_by(data.bred.standardize(grid=grid).tn, data.tn.values, volume)


@pytest.mark.parametrize("name", ["to.TL1", "normal_velocity.TL1"])
def test_icon_finds_its_levels_in_the_whole_grid_by_their_depths(name):
    sample, depths = families.icon_ocean(0, 6), np.array([5.1, 20.1, 55.1, 125.1])
    data, volume = cut(sample, name)
    data = data.rename(layers_4="depth").assign_coords(depth=depths[KEPT].astype("f4"))
    data.attrs["uuidOfHGrid"] = "abc"
    grid = sample.grid.assign_coords(depth=depths, depth_2=[0, 10.2, 30, 80.2, 170])
    assert_weighed_by(data.bred.standardize(grid=grid)[name], data[name].values, volume)


def test_a_mesh_that_was_cut_gives_its_edges_no_thickness_of_other_cells():
    sample = families.mpas_atmosphere(0, 6)
    standard = sample.data.isel(nCells=slice(10, None)).bred.standardize()
    assert_weighed_by(standard.theta, standard.theta.values, sample.volume["theta"][None, 10:])
    with pytest.raises(ValueError, match="names more cells"):
        standard.u.bred.norm(VOLUME)


def test_the_spacing_of_s_is_not_taken_for_a_thickness_in_silence():
    field = xr.DataArray(np.ones(3), {"s_rho": ("s_rho", [-0.8, -0.5, -0.2], {"positive": "up"})})
    with pytest.warns(XbredWarning, match="not their thickness"):
        field.bred.norm(Norm(weights="layer"))


@pytest.mark.filterwarnings("ignore:The norm sums variables", "ignore:The land of the u grid")
@pytest.mark.parametrize("part", [{"s_rho": KEPT}, {"xi_rho": slice(2, 6)}])
def test_the_commands_take_a_cut_file(part, tmp_path):
    sample, path = families.croco(0, 6), str(tmp_path / "cut.nc")
    sample.data.merge(sample.grid).isel(part).to_netcdf(path)
    assert main(["inspect", path]) == 0
    flags = ["--cold-start", "2", "--delta", "0.1", "--out", str(tmp_path / "out")]
    assert main(["cycle", "--analysis", path, *flags]) == 0
    member = xr.load_dataset(tmp_path / "out" / "member_000.nc")
    assert_array_equal((member.temp != sample.data.temp.isel(part)), member.temp != 0)


def test_wrf_gives_its_interfaces_no_layers_of_other_levels():
    sample, eta = families.wrf(0, 6), np.array([1, 0.9, 0.7, 0.4, 0])
    sample.data = sample.data.assign(
        ZNW=("bottom_top_stag", eta), ZNU=("bottom_top", between(eta, 0))
    )
    data, volume = cut(sample, "T")
    assert_weighed_by(data.drop_vars("DNW").bred.standardize()["T"], data["T"].values, volume)
    with pytest.raises(ValueError, match="layers of 'W' are unknown"):
        data.isel(bottom_top_stag=[0, 1, 2]).bred.standardize().W.bred.norm(VOLUME)
