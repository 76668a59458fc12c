"""Every model family, in Python and through the command line."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.conventions import families
from tests.conventions.families import FAMILIES
from tests.samples import assert_close, changed_variables
from xbred import Norm
from xbred._cli import main

every_family = pytest.mark.parametrize("make", FAMILIES.values(), ids=FAMILIES)
pytestmark = pytest.mark.filterwarnings("ignore:The norm sums variables")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(sample, name):
    Path(name).mkdir()
    sample.data.to_netcdf(f"{name}/state.nc")
    if sample.coupler:
        Path(name, "coupler.res").write_text(sample.coupler)
    if sample.grid is not None:
        sample.grid.to_netcdf("grid.nc")
    return f"{name}/state.nc"


def cycle(sample, *flags):
    grid = [] if sample.grid is None else ["--grid", "grid.nc"]
    return main(["cycle", *grid, "--norm", "rms", "--delta", "0.01", "--seed", "0", *flags])


@every_family
def test_land_weights_and_positions(make):
    sample = make(0, 6)
    standard = sample.data.bred.standardize(grid=sample.grid)
    assert standard.attrs["standardize_convention"].startswith(sample.convention)
    for name, volume in sample.volume.items():
        values = sample.data[name].values
        volume = np.broadcast_to(volume, values.shape)
        assert_array_equal(standard[name], np.where(volume > 0, values, np.nan))
        size = standard[name].bred.norm(Norm("rms", weights="volume"))
        assert_allclose(size**2, np.average(values**2, weights=volume), rtol=1e-9)
    for name, latitude in sample.latitude.items():
        middle = np.median(latitude) + 1e-3
        size = standard[name].bred.norm(Norm(region={"latitude": (middle, 90)}))
        assert_allclose(size**2, np.nansum(standard[name].values ** 2 * (latitude >= middle)))


@every_family
def test_only_the_state_changes_lazily_or_after_a_file(make, no_compute):
    sample = make(0, 6)
    standard = sample.data.bred.standardize(grid=sample.grid)
    noisy = standard.bred.add_noise(1.0, rng=0)
    assert {name for name in standard if not noisy[name].equals(standard[name])} == sample.state
    norm = Norm("rms", weights="volume")
    standard.to_netcdf("standard.nc")
    lazy = sample.data.assign({n: sample.data[n].chunk() for n in sample.state})
    with no_compute():
        lazy = lazy.bred.standardize(grid=sample.grid)
    again = standard.bred.standardize(grid=sample.grid)
    for other in (xr.load_dataset("standard.nc"), lazy, again):
        assert_allclose(other.bred.norm(norm), standard.bred.norm(norm))
    perturbed = standard.bred.spbv(fast=sorted(sample.state), correlation=3000, norm=norm, rng=0)
    assert_allclose(perturbed.bred.norm(norm), standard.bred.norm(norm))


@every_family
def test_a_cold_start_and_a_second_cycle(make, capsys):
    sample = make(0, 6)
    analysis = save(sample, "analysis")
    assert cycle(sample, "--analysis", analysis, "--cold-start", "2", "--out", "cold") == 0
    noisy = sample.state - {"h", "layerThickness"}  # White noise spares the thickness of layers.
    assert changed_variables(analysis, "cold/member_001.nc") == noisy
    said = capsys.readouterr().out.splitlines()
    assert set(said[-2].removeprefix("Perturbed ").rstrip(".").split(", ")) == noisy

    files = ["--analysis", analysis, "--control", save(make(1, 6), "control"), "--forecasts"]
    assert cycle(sample, *files, save(make(2, 6), "forecast"), "--out", "warm") == 0
    assert "not checked" not in capsys.readouterr().err
    member = xr.load_dataset("warm/member_000.nc", decode_times=False)
    factors = []
    for name, volume in sample.volume.items():
        change = member[name].values - sample.data[name].values
        difference = make(2, 6).data[name].values - make(1, 6).data[name].values
        sea = np.broadcast_to(volume > 0, change.shape)
        assert not change[~sea].any()
        factors.append(np.median(change[sea] / difference[sea]))
        assert_allclose(change[sea], factors[0] * difference[sea], atol=1e-10)
    assert factors[0] > 0

    assert cycle(sample, *files, save(make(2, 12), "later"), "--out", "wrong") == 1
    assert "later/state.nc has no" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "pairs"),
    [
        (families.wrf_restart, [("U_1", "U_2"), ("THM_1", "T"), ("THM_2", "T")]),
        (families.nemo, [("tb", "tn"), ("ub", "un")]),
        (families.icon_ocean, [("to.TL1", "to.TL2")]),
    ],
)
def test_a_cold_start_moves_all_time_levels_alike(make, pairs):
    sample = make(0, 6)
    assert cycle(sample, "--analysis", save(sample, "a"), "--cold-start", "1", "--out", "o") == 0
    vectors = xr.load_dataset("o/vectors.nc")
    for one, other in pairs:
        assert_array_equal(vectors[one], vectors[other])


@pytest.mark.parametrize(
    "make", [families.nemo, families.croco, families.mom6, families.icon_ocean]
)
def test_without_a_grid_file_land_is_where_the_tracers_are_zero(make):
    sample = make(0, 6)
    standard = sample.data.bred.standardize()
    for name in sample.state:
        assert_array_equal(standard[name].isnull(), sample.data[name] == 0)


def test_the_energy_of_wrf_is_of_temperature_and_by_mass():
    sample = families.wrf(0, 6)
    raw = {name: variable.values[0] for name, variable in sample.data.items() if variable.ndim > 1}
    mass, layers = sample.volume["T"], sample.volume["T"] / families.AREA
    temperature = raw["T"] * ((raw["P"] + raw["PB"]) / 1e5) ** (287.04 / 1005.7)
    mass_v = families.around(layers, -2) * families.around(families.AREA, -2)
    energy = (
        np.average(raw["U"] ** 2, weights=sample.volume["U"])
        + np.average(raw["V"] ** 2, weights=mass_v)
        + 1005.7 / 270 * np.average(temperature**2, weights=mass)
        + 287.04 * 270 / 1e10 * np.average(raw["MU"] ** 2, weights=families.AREA)
    )
    standard = sample.data.bred.standardize()
    assert_allclose(standard.bred.norm(Norm.total_energy()) ** 2, energy / 2)
    energy += 2.5104e6**2 / (1005.7 * 270) * np.average(raw["QVAPOR"] ** 2, weights=mass)
    assert_allclose(standard.bred.norm(Norm.total_energy(moist=True)) ** 2, energy / 2)


def test_forecasts_with_layers_of_their_own_still_line_up():
    first, second, control = (
        families.wrf(n, 6).data.bred.standardize().isel(Time=0) for n in range(3)
    )
    forecasts = xr.concat(
        [first, second], "member", data_vars="all", coords="different", compat="equals"
    )
    vectors = forecasts.bred.cycle(control, 0.5, norm=Norm.total_energy())
    assert_allclose(vectors.bred.norm(Norm.total_energy()), 0.5)
    assert_close(vectors.bred.ensemble(control).HGT, control.HGT)


def test_idealised_runs_lie_on_a_plane():
    flat = families.wrf(0, 6).data.assign_attrs(MAP_PROJ=0).bred.standardize()
    assert "on a plane, not periodic" in repr(flat.bred)
    assert_allclose(flat.x_west_east_stag, 1e4 * np.arange(families.NX + 1))
    box = families.mpas_atmosphere(0, 6).data
    box = box.assign(xCell=1e3 * box.lonCell, yCell=1e3 * box.latCell).assign_attrs(
        on_a_sphere="NO ", is_periodic="YES", x_period=7e3, y_period=0.0
    )
    assert "periodic in x after 7," in repr(box.bred.standardize(variables="theta").bred)


def test_a_tripolar_grid_is_not_taken_for_its_nominal_axes():
    data = families.mom6(0, 6).data
    data = data.assign_coords(
        lath=data.lath.copy(data=np.linspace(-78, 89, families.NY)),
        lonh=data.lonh.copy(data=np.linspace(-300, 59, families.NX)),
    )
    with pytest.raises(ValueError, match=r"standardize\(grid="):
        data.bred.standardize().Temp.bred.norm(Norm(weights="area"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"convention": "hirlam"}, "convention must be one of"),
        ({"variables": ["tn", "salt"]}, "variables names 'salt'"),
        ({"mask": "lsm"}, "mask names 'lsm'"),
        ({"mask": xr.DataArray(np.ones((20, 20)))}, "No mask .* fits"),
        ({"standard_names": {"zz": "air_temperature"}}, "standard_names names 'zz'"),
        ({"grid": families.nemo(0, 6).grid.isel(x=slice(5))}, "Is it the grid of this model run"),
        ({"grid": families.nemo(0, 6).grid.isel(z=slice(2))}, "The grid has 2 levels"),
        ({"grid": families.mpas_mesh()}, "grid holds no position"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ValueError, match=message):
        families.nemo(0, 6).data.bred.standardize(**options)


def test_the_repr_points_to_standardize_and_inspect_does_it(capsys):
    sample = families.wrf(0, 6)
    assert "Call .bred.standardize()" in " ".join(repr(sample.data.bred).split())
    assert main(["inspect", save(sample, "wrf")]) == 0
    standard = xr.load_dataset("wrf/state.nc").bred.standardize()
    assert capsys.readouterr().out.splitlines()[:7] == repr(standard.bred).splitlines()[:7]
    assert isinstance(xbred.standardize(standard["T"]), xr.DataArray)
