"""Files that real models wrote, against shares and norms from plain NumPy."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.conventions.families import around, between
from tests.samples import changed_variables
from xbred import Norm
from xbred._cli import main

NEMO = "../nemo_1m_20150101-20150201_grid-T.nc"
STATES = {
    "wrf_katrina.nc": "U V W PH T QVAPOR QCLOUD QRAIN",
    "roms.nc": "u v zeta salt temp",
    "fv3.nc": "u v W DZ T delp",
    "geos.nc": "PHIS T",
    "icon.nc": "S",
    "rotated.nc": "pr",
    "reduced_gg.nc": "u10",
    "foam.nc": "V",
    NEMO: "tos",
}

pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension", "default::xbred.XbredWarning")


@pytest.fixture
def models(real_files):
    return real_files / "models"


def share(data, name, part, weights="area", **options):
    """How much of the weight of the variable ``name`` lies in ``part``."""
    data = data.assign({name: data[name].copy(data=(0 * data[name] + part).values)})
    standard = data.bred.standardize(variables=name, **options)
    return float(standard.bred.norm(Norm("rms", weights=weights)).mean()) ** 2


def test_the_known_shares(models):
    icon, gaussian, rotated, mesh, nemo, fv3 = (
        xr.load_dataset(models / name)
        for name in ("icon.nc", "reduced_gg.nc", "rotated.nc", "mpas_qu1920.nc", NEMO, "fv3.nc")
    )
    icon["wet_c"] = 0 * icon.wet_c + 1  # land included
    mesh["field"] = xr.zeros_like(mesh.areaCell)
    shares = [
        share(icon, "S", abs(icon.clat) > np.pi / 3),
        share(gaussian, "u10", abs(gaussian.latitude) > 60),
        share(rotated, "pr", rotated.lat > 60),
        share(mesh, "field", abs(mesh.latCell) > np.pi / 3),
        share(nemo, "tos", abs(nemo.nav_lat) < 10),
        share(fv3, "T", fv3.delp.mean(["yaxis_2", "xaxis_1"]).cumsum("zaxis_1") < 1e4, "layer"),
    ]
    assert_allclose(shares, [0.134, 0.137, 0.233, 0.135, 0.192, 0.089], rtol=0.02)


def test_the_cubed_sphere_sums_to_the_sphere(models):
    geos = xr.load_dataset(models / "geos.nc").drop_vars("anchor")
    assert_allclose(share(geos, "PHIS", geos.nf == 1), 1 / 6, rtol=1e-3)


@pytest.mark.parametrize(("name", "state"), STATES.items(), ids=list(STATES))
def test_a_cold_start_and_a_second_cycle(models, name, state, tmp_path, capsys):
    file, size = str(models / name), ["--norm", "rms", "--delta", "0.1"]
    size += [] if name == "fv3.nc" else ["--weights", "volume"]
    cold, warm = tmp_path / "cold", tmp_path / "warm"
    assert main(["cycle", "--analysis", file, "--cold-start", "2", *size, "--out", str(cold)]) == 0
    forecasts = ["--control", file, "--forecasts", *map(str, sorted(cold.glob("member_*.nc")))]
    assert main(["cycle", "--analysis", file, *forecasts, *size, "--out", str(warm)]) == 0
    assert changed_variables(file, warm / "member_001.nc") == set(state.split())
    first, second = (
        xr.load_dataset(out / "vectors.nc", decode_times=False) for out in (cold, warm)
    )
    for variable in state.split():
        assert_allclose(
            second[variable].transpose(*first[variable].dims), first[variable], atol=5e-3
        )
    capsys.readouterr()
    assert main(["inspect", file]) == 0
    assert f"state variables:  {state.replace(' ', ', ')}\n" in capsys.readouterr().out


def energy_of_a_member(file, tmp_path):
    """Cold-start one member of dry energy norm 0.5, and give the analysis and the perturbation."""
    flags = "--cold-start 1 --norm dry-energy --delta 0.5 --seed 0"
    assert main(["cycle", "--analysis", str(file), *flags.split(), "--out", str(tmp_path)]) == 0
    analysis, member = (xr.load_dataset(path) for path in (file, tmp_path / "member_000.nc"))
    floats = [name for name in analysis.data_vars if analysis[name].dtype.kind == "f"]
    raw = {name: analysis[name].values.astype(float) for name in floats}
    return raw, {name: member[name].values - raw[name] for name in floats}


def mean(values, weights):
    return (values**2 * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))


def test_the_energy_of_wrf(models, tmp_path):
    raw, change = energy_of_a_member(models / "wrf_katrina.nc", tmp_path)
    pressure = raw["P"] + raw["PB"]
    inner = between(pressure, 1)
    top = 2 * pressure[:, -1:] - inner[:, -1:]
    dp = -np.diff(np.concatenate([raw["PSFC"][:, None], inner, top], 1), axis=1)
    mass, mass_u, mass_v = (
        layers / raw[f"MAPFAC_{point}"][:, None] ** 2
        for point, layers in zip("MUV", (dp, around(dp, -1), around(dp, -2)), strict=True)
    )
    temperature = change["T"] * (pressure / 1e5) ** (287.04 / 1005.7)
    energy = (
        mean(change["U"], mass_u)
        + mean(change["V"], mass_v)
        + 1005.7 / 270 * mean(temperature, mass)
    )
    assert_allclose(np.sqrt(energy / 2), 0.5, rtol=1e-5)


def test_the_energy_of_fv3(models, tmp_path, capsys):
    raw, change = energy_of_a_member(models / "fv3.nc", tmp_path)
    dp = raw["delp"]
    energy = mean(change["u"], around(dp, -2)) + mean(change["v"], around(dp, -1))
    assert_allclose(np.sqrt((energy + 1005.7 / 270 * mean(change["T"], dp)) / 2), 0.5)
    said = capsys.readouterr()
    assert "For the areas, pass --grid FILE" in said.err
    assert "Perturbed u, v, T." in said.out


def test_a_mesh_has_no_state(models, tmp_path, capsys):
    mesh = str(models / "mpas_qu1920.nc")
    assert (
        main(
            [
                "cycle",
                "--analysis",
                mesh,
                "--cold-start",
                "1",
                "--delta",
                "1",
                "--out",
                str(tmp_path),
            ]
        )
        == 1
    )
    assert "no prognostic variable of mpas" in capsys.readouterr().err
    assert main(["inspect", mesh]) == 0
    assert "state variables:  none" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "variable", "at"),
    [("icon.nc", "S", {"depth": 0}), ("geos.nc", "PHIS", {}), (NEMO, "tos", {})],
)
def test_global_grids_are_drawn_as_maps(models, name, variable, at):
    data = xr.load_dataset(models / name).bred.standardize("cf", variables=variable)
    ax = xbred.plot.snapshot(data.isel(at), variable=variable)
    assert ax.get_ylabel() == "latitude [degrees_north]"
    assert np.ptp(ax.get_xlim()) == pytest.approx(360, abs=1)
