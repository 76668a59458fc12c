"""``xbred cycle`` measures some variables and rescales all that the model reads."""

import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.conftest import DATA
from tests.conventions import families
from tests.samples import changed_variables
from xbred._cli import main
from xbred._files import streaming

RESTARTS = DATA / "restarts"
WARM = "--analysis 0.nc --control 1.nc --forecasts 2.nc"
COLD = "--analysis 0.nc --cold-start 2"
pytestmark = [
    pytest.mark.filterwarnings("ignore:The norm sums variables"),
    pytest.mark.filterwarnings("ignore:The perturbations make"),
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(*makers, **copies):
    """Write 0.nc, 1.nc and so on, with further variables that are copies of others."""
    for seed, make in enumerate(makers):
        data = make(seed, 6).data
        data.assign({new: data[old] for new, old in copies.items()}).to_netcdf(f"{seed}.nc")


def cycle(flags):
    common = "--norm rms --delta 0.05 --seed 0 --out out --overwrite"
    assert main(["cycle", *common.split(), *flags.split()]) == 0
    return stored("out/vectors.nc")


def stored(path):
    return xr.load_dataset(path, decode_times=False, decode_timedelta=False)


@pytest.mark.parametrize("in_slabs", [False, True])
@pytest.mark.parametrize(
    "flags", [COLD, f"{WARM} --noise 0.5", f"{WARM} --spbv 5 --fast-length 3000"]
)
def test_companions_change_neither_sizes_nor_draws(flags, in_slabs, monkeypatch):
    save(*[families.wrf] * 3)
    alone = cycle(flags), stored("out/ensemble_000.nc" if "spbv" in flags else "out/member_000.nc")
    if in_slabs:
        monkeypatch.setattr(streaming, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(streaming, "_SMALL_VARIABLE", 50)
    save(*[families.wrf] * 3, QIR="QVAPOR")
    joined = cycle(flags), stored("out/ensemble_000.nc" if "spbv" in flags else "out/member_000.nc")
    assert bool(joined[0].QIR.any()) == (flags != COLD)
    for before, after in zip(alone, joined, strict=True):
        for name in families.wrf(0, 6).state:
            assert_allclose(after[name], before[name], rtol=1e-9, atol=1e-12)


def test_a_named_variable_takes_its_twins_along_unmeasured():
    save(*[families.wrf_restart] * 3)
    vectors = cycle(f"{WARM} --variables U --scale U_1=2")
    assert changed_variables("0.nc", "out/member_000.nc") == {"U_1", "U_2"}
    assert_allclose(np.sqrt(np.mean(vectors.U_2.values**2)), 2 * 0.05)


@pytest.mark.parametrize(
    ("analysis", "runs", "name", "other"),
    [
        (families.wrf, families.wrf_restart, "U", "U_2"),
        (families.wrf_restart, families.wrf, "U_1", "U"),
    ],
)
def test_inputs_and_restarts_line_up(analysis, runs, name, other):
    save(analysis, runs, runs)
    vector = cycle(f"{WARM} --measure U --bounds {other}=0:")[name].values.ravel()
    difference = (stored("2.nc")[other] - stored("1.nc")[other]).values.ravel()
    assert_allclose(vector, 0.05 * difference / np.sqrt(np.mean(difference**2)))
    assert stored("out/member_000.nc")[name].min() >= 0


def test_a_mask_reaches_the_twins_of_any_name():
    data = families.wrf_restart(0, 6).data
    data.assign(wet=(data.MU_2.median() < data.MU_2).astype("i1")).to_netcdf("0.nc")
    vectors = cycle(f"{COLD} --mask MU=wet")
    for name in ("MU_1", "MU_2"):
        assert_array_equal(vectors[name].isel(member=0).notnull(), stored("0.nc").wet)


def test_a_companion_that_an_input_lacks_is_left_out(capsys):
    save(*[families.wrf] * 3, QKE="QVAPOR")
    families.wrf(1, 6).data.to_netcdf("1.nc")
    assert "QKE" not in cycle(WARM)
    assert "Did not rescale QKE, which some input lacks." in capsys.readouterr().out


def test_rescaling_by_variable_moves_no_companions():
    save(*[families.wrf_restart] * 3)
    assert "P" in cycle(WARM)
    assert "P" not in cycle(f"{WARM} --how variable")


def test_a_negative_zero_is_not_perturbed(capsys):
    data = families.wrf(0, 6).data
    data.assign(W=-0.0 * abs(data.W)).to_netcdf("0.nc")
    cycle(f"{COLD} --norm dry-energy")
    assert np.signbit(stored("out/member_000.nc").W).all()
    assert "W" not in capsys.readouterr().out.splitlines()[-2]


@pytest.mark.skipif(not RESTARTS.is_dir(), reason="The restart files are not there.")
@pytest.mark.parametrize(
    ("run", "flags", "still"),
    [
        ("roms_perfect", "--measure temp u v --scale temp=1 u=0.1 v=0.1", {"rho"}),
        ("mom6_layered", "--measure Temp --grid ocean_static.nc", {"DTBT"}),
        ("mom6_zstar", "--measure Temp --grid ocean_static.nc --all-fields", set()),
    ],
)
def test_the_documented_ocean_commands_keep_the_whole_bred_vector(run, flags, still):
    for name in ("control.nc", "forecast_0.nc", "ocean_static.nc"):
        if (RESTARTS / run / name).exists():
            shutil.copy(RESTARTS / run / name, name)
    files = "--analysis control.nc --control control.nc --forecasts forecast_0.nc"
    vectors = cycle(f"{files} --weights volume {flags}")
    growth = vectors.growth_factor.variable.isel(member=0)
    control, forecast, member = map(stored, ("control.nc", "forecast_0.nc", "out/member_000.nc"))
    for name in changed_variables("control.nc", "forecast_0.nc") - still:
        expected = (control[name] + (forecast[name] - control[name]) / growth).values
        # MOM6 stores accelerations on the coast too, where they move no water.
        is_land = vectors[name].isel(member=0).isnull().values
        expected = np.where(is_land, control[name], expected)
        size = np.nanmax(abs(expected))
        assert_allclose(member[name], expected, rtol=0, atol=1e-9 * size, err_msg=name)
    for name in still:
        assert_array_equal(member[name], control[name])
