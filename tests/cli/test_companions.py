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


@pytest.mark.parametrize(
    ("flags", "least", "is_clipped"),
    [
        ("", 0, True),
        ("", 1e-9, True),
        ("", -1e-9, False),
        ("--all-fields", 0, False),
        ("--variables U QZI", 0, False),
        ("--bounds QZI=-9:", 0, False),
    ],
)
def test_a_companion_that_was_moved_unasked_stays_positive(flags, least, is_clipped, capsys):
    for seed, amount in enumerate([least, 2, 1]):
        data = families.wrf(seed, 6).data
        data.assign(QZI=xr.full_like(data.QVAPOR, amount)).to_netcdf(f"{seed}.nc")
    vector = cycle(f"{WARM} {flags}").QZI.isel(member=0).values
    assert (vector < 0).all()
    expected = least / 10 if is_clipped else least + vector
    assert_allclose(stored("out/member_000.nc").QZI, expected, 1e-6)
    said = "Clipped in member_*.nc what cannot be negative: 100.00% of QZI."
    assert (said in capsys.readouterr().out) == is_clipped


@pytest.mark.parametrize("in_slabs", [False, True])
def test_a_cold_start_by_variable_passes_over_dry_air(in_slabs, monkeypatch):
    data, flags = families.wrf(0, 6).data, f"{COLD} --how variable --variables U QVAPOR"
    if in_slabs:
        monkeypatch.setattr(streaming, "IN_MEMORY_BYTES", 0)
    data.assign(QVAPOR=0 * data.QVAPOR).to_netcdf("0.nc")
    vectors = cycle(flags)
    assert not vectors.QVAPOR.any()
    assert_allclose(np.sqrt(np.mean(vectors.U.isel(member=0).values ** 2)), 0.05, 1e-6)


@pytest.mark.parametrize("records", [1, 2])
def test_all_fields_moves_a_timeless_map_only_with_one_record(records, capsys):
    time = ("time", np.arange(records), {"units": "days since 2000-01-01"})
    for run in range(2):
        fields = {name: ("x", np.full(4, 1.0 + run)) for name in ("soil", "nsteps")}
        fields["t"] = ("time", "x"), np.full((records, 4), 2.0 * run)
        xr.Dataset(fields, coords={"time": time}).to_netcdf(f"{run}.nc")
    flags = "--analysis 0.nc --control 0.nc --forecasts 1.nc"
    cycle(f"{flags} --all-fields")
    member = stored("out/member_000.nc")
    assert_allclose(member.soil, 1.025 if records == 1 else 1)
    assert_array_equal(member.nsteps, 1)
    status = main(f"cycle {flags} --variables t soil --delta 1 --out named".split())
    assert status == (records > 1) == ("'soil' has no dimension 'time'" in capsys.readouterr().err)


def save_sea(land):
    """Write a ROMS file without a mask, which has the value ``land`` in one of its four cells."""
    temp = ("eta_rho", "xi_rho"), [[land, 9.0], [8.0, 7.0]]
    xr.Dataset({"temp": temp}).to_netcdf("0.nc")


@pytest.mark.parametrize(("land", "words"), [(0.0, "exact zeros"), (np.nan, "missing values")])
def test_the_summary_says_what_marks_the_land(land, words, capsys):
    save_sea(land)
    cycle(COLD)
    assert f"known from {words}: it covers 25% of temp." in capsys.readouterr().out


def test_the_analysis_counts_once_under_a_mask(capsys):
    save_sea(6.0)
    data = stored("0.nc")
    data.assign(wet=(data.temp > 6).astype("i1")).to_netcdf("0.nc")
    assert main(f"cycle {COLD} --from 0.nc --mask wet --delta 1 --out out".split()) == 1
    assert "hold only the state of the analysis" in capsys.readouterr().err


@pytest.mark.filterwarnings("default:No land mask")
@pytest.mark.parametrize("on_terminal", [False, True])
def test_a_warning_is_wrapped_only_on_a_terminal(on_terminal, capsys, monkeypatch):
    save_sea(6.0)
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setattr("sys.stderr.isatty", lambda: on_terminal)
    cycle(COLD)
    lines = capsys.readouterr().err.splitlines()
    first = next(line for line in lines if line.startswith("xbred: warning: No land mask"))
    assert (len(first) <= 60) == on_terminal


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
        if "--all-fields" not in flags and name.startswith(("AK", "tke", "gls", "Kd", "age")):
            floor = control[name].values[~is_land].min() / 10
            expected = np.where(is_land, expected, expected.clip(min=floor))
        if name == "h":  # A layer that would be negative is filled from the rest of its column.
            filled = expected.clip(min=control.h.values[~is_land].min())
            whole = filled * expected.sum(1, keepdims=True) / filled.sum(1, keepdims=True)
            expected = np.where((expected < 0).any(1, keepdims=True), whole, expected)
        size = np.nanmax(abs(expected))
        assert_allclose(member[name], expected, rtol=0, atol=1e-9 * size, err_msg=name)
    for name in still:
        assert_array_equal(member[name], control[name])


def test_a_thickness_that_is_chosen_alone_gets_white_noise():
    families.mom6(0, 6).data.to_netcdf("0.nc")
    vectors = cycle(f"{COLD} --variables h")
    assert list(vectors.filter_by_attrs(noise_spares="all")) == ["h"]
    assert_allclose(np.sqrt((vectors.h.isel(member=0) ** 2).mean()), 0.05, 1e-6)
