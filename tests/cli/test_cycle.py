import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import ROOT, assert_close, globe
from xbred._cli import main

WARM = ["--analysis", "analysis.nc", "--control", "control.nc", "--forecasts", "all.nc"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell, signals or limits")


def state(seed, day=30, **batch):
    time = xr.date_range(f"2001-02-{day}", periods=1, calendar="360_day", use_cftime=True)
    data = globe(seed, land=True, time=1, **batch).assign_coords(time=time).astype(np.float32)
    return data.assign(
        depth=globe(9).u, mask=globe(land=True).u.notnull().astype(np.int8)
    ).assign_attrs(title="ocean")


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    folder = tmp_path / "prévision d'été"
    folder.mkdir()
    monkeypatch.chdir(folder)
    state(0).transpose("time", "lon", "lat").to_netcdf("analysis.nc", unlimited_dims=["time"])
    state(1).to_netcdf("control.nc")
    state(2, number=3).isel(lat=slice(None, None, -1)).to_netcdf("all.nc")


def arguments(*more, files=WARM, delta=2):
    return [
        "cycle",
        *files,
        "--delta",
        str(delta),
        "--out",
        str(Path("néw cycle").absolute()),
        *more,
    ]


def written(name):
    return xr.load_dataset(Path("néw cycle", name))


def contents(pattern="[!.]*"):
    return {path: path.read_bytes() for path in Path().rglob(pattern) if path.is_file()}


def header(path):
    with netCDF4.Dataset(path) as file:
        variables = {
            name: (v.dimensions, v.dtype, repr(sorted(v.__dict__.items())))
            for name, v in file.variables.items()
        }
        return file.data_model, file.__dict__, repr(file.dimensions), variables


def bred(**options):
    return state(2, member=3)[["u", "v"]].bred.cycle(state(1), 2, **options)


def test_states_are_the_analysis_plus_the_vectors_in_the_form_of_the_analysis():
    before = contents()
    assert main(arguments()) == 0
    assert before.items() <= contents().items()
    assert_close(written("vectors.nc")[["u", "v"]], bred(), 1e-6)
    for number in range(3):
        name = f"member_00{number}.nc"
        assert header(Path("néw cycle", name)) == header("analysis.nc")
        assert_close(written(name)[["u", "v"]], state(0) + bred().isel(member=number), 1e-6)
        xr.testing.assert_equal(written(name).depth, state(0).depth.T)


def test_one_file_for_each_member():
    for number in range(3):
        state(2, member=3).isel(member=number).to_netcdf(f"m{number}.nc")
    assert main(arguments(files=[*WARM[:5], "m0.nc", "m1.nc", "m2.nc"])) == 0
    assert_close(written("vectors.nc")[["u", "v"]], bred(), 1e-6)


def test_the_flags_of_the_norm_and_the_scheme():
    flags = "--norm rms --weights area --scale u=2 v=3 --region lat=0: --how orthogonal"
    assert main(arguments(*flags.split())) == 0
    norm = xbred.Norm("rms", weights="area", scale={"u": 2, "v": 3}, region={"lat": (0, None)})
    assert_close(written("vectors.nc")[["u", "v"]], bred(norm=norm, how="orthogonal"), 1e-6)


def test_regional_rescaling():
    error = 0.1 + abs(globe(7).u)
    error.to_netcdf("map.nc")
    assert main(arguments("--error-map", "map.nc", "--smoothing", "2000")) == 0
    assert_close(
        written("vectors.nc")[["u", "v"]], bred(how=xbred.Regional(error, length=2000)), 1e-6
    )


def test_a_cold_start_with_spbvs_in_pairs_and_bounds(capsys):
    flags = "--cold-start 2 --seed 1 --pairs --spbv 5 --fast v --bounds u=-1:"
    assert main(arguments(*flags.split(), files=WARM[:2])) == 0
    assert "Clipped" in capsys.readouterr().out
    vectors, perturbed = written("vectors.nc")[["u", "v"]], written("spbv.nc")[["u", "v"]]
    assert_allclose([vectors.bred.norm(), perturbed.bred.norm()], 2, rtol=1e-6)
    xr.testing.assert_equal(vectors.u, perturbed.u)
    assert_close(written("ensemble_003.nc").v, state(0).v - perturbed.v.isel(member=1), 1e-6)
    assert written("ensemble_003.nc").u.min() == -1


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(("delta", "kept"), [(5, True), (0.01, False), (500, False)])
@pytest.mark.filterwarnings("default::xbred.XbredWarning")
def test_packing_stays_only_where_it_holds_the_perturbation(form, delta, kept, capsys):
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32767}
    state(0).to_netcdf("analysis.nc", format=form, encoding={"u": packing})
    assert main(arguments(delta=delta)) == 0
    assert ("cannot hold" not in capsys.readouterr().err) == kept
    assert (header("néw cycle/member_000.nc") == header("analysis.nc")) == kept
    change = written("member_000.nc").u - xr.load_dataset("analysis.nc").u
    assert_close(change, written("vectors.nc").u.isel(member=0), 6e-4 if kept else 1e-6)


def truncate(name, form):
    state(1).to_netcdf(name, format=form)
    Path(name).write_bytes(Path(name).read_bytes()[:-2000])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: Path("control.nc").unlink(), "control.nc: No such file"),
        (lambda: Path("control.nc").write_text("text"), "control.nc is truncated, damaged or not"),
        (lambda: Path("control.nc").write_text(""), "control.nc is truncated"),
        (lambda: truncate("control.nc", "NETCDF4"), "control.nc is truncated"),
        (lambda: truncate("control.nc", "NETCDF3_CLASSIC"), "control.nc is truncated"),
        (lambda: state(1, day=29).to_netcdf("control.nc"), "control.nc has no time 2001-02-30"),
        (lambda: state(1).isel(lon=slice(5)).to_netcdf("control.nc"), "line up in 'lon'"),
        (lambda: state(1).drop_vars("v").to_netcdf("control.nc"), "lacks the variables 'v'"),
        (lambda: shutil.copy("all.nc", "control.nc"), "the control is one state"),
        (lambda: shutil.copy("control.nc", "all.nc"), "zero vector"),
        (lambda: Path("néw cycle").write_text("a file"), "Cannot write there"),
        (lambda: main(arguments()), "holds a finished cycle"),
    ],
)
def test_bad_files_give_one_line_and_change_nothing(damage, message, capsys):
    damage()
    before = contents("*")
    assert main(arguments()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert contents("*") == before


def test_an_input_is_never_overwritten(capsys):
    main(arguments())
    before = contents()
    assert main(arguments("--overwrite", files=[*WARM[:5], "néw cycle/member_000.nc"])) == 1
    assert "is an input" in capsys.readouterr().err
    assert contents() == before


def in_a_process(preamble, *more):
    code = f"import os, sys\nfrom xbred._cli import main\n{preamble}\nsys.exit(main(sys.argv[1:]))"
    return subprocess.run(
        [sys.executable, "-c", code, *arguments(*more)], capture_output=True, text=True, check=False
    )


@posix
def test_a_full_disk():
    # A limit on the size of files makes the writes fail, and the disk then reports no room.
    done = in_a_process(
        "import resource, shutil, types\n"
        "sys.dont_write_bytecode = True  # which the limit would leave truncated for others\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))\n"
        "shutil.disk_usage = lambda path: types.SimpleNamespace(free=0)"
    )
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.endswith("member_000.nc: No space left on device")
    assert not list(Path("néw cycle").iterdir())


@posix
@pytest.mark.parametrize(
    ("module", "function", "call"),
    [("xbred._files.restart", "_replace", 4), ("os", "fsync", 2)],
)
def test_a_kill_while_writing_loses_nothing(module, function, call):
    inputs = contents()
    main(arguments())
    expected = {path.name: xr.load_dataset(path) for path in Path("néw cycle").glob("*.nc")}
    shutil.rmtree("néw cycle")
    kill = f"""
import itertools, {module} as module
def dying(*arguments, calls=itertools.count(1), original=module.{function}):
    return os.kill(os.getpid(), 9) if next(calls) == {call} else original(*arguments)
module.{function} = dying
"""
    assert in_a_process(kill).returncode == -9
    assert inputs.items() <= contents().items()
    assert not Path("néw cycle/vectors.nc").exists()
    for path in Path("néw cycle").glob("*.nc"):
        xr.testing.assert_identical(xr.load_dataset(path), expected[path.name])
    assert main(arguments()) == 0
    assert {path.name for path in Path("néw cycle").iterdir()} - {".xbred-files.json"} == set(
        expected
    )


def run_example(script, cycles):
    """Run a script of the example in the folder ``work``, and return the analyses that it made."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["sh", ROOT / "examples/file_cycling" / script, "work", str(cycles)]
    subprocess.run(command, check=True, env=os.environ | {"PATH": path})
    return xr.concat([xr.load_dataset(f"work/analysis_{n}.nc") for n in range(cycles + 1)], "time")


@posix
def test_breeding_an_external_program_equals_breeding_in_memory():
    analyses, earlier = run_example("breed.sh", 2), sorted(map(str, Path("work").glob("earlier_*")))
    cold = "cycle --analysis work/analysis_0.nc --cold-start 3 --delta 0.5 --seed 0 --out cold"
    assert main([*cold.split(), "--from", *earlier]) == 0
    start, last = (
        xr.load_dataset(f"{folder}/vectors.nc").isel(time=0)
        for folder in ("cold", "work/bred/latest")
    )
    assert_close(last, analyses.bred.breed(xbred.models.Lorenz96(), 0.5, start=start))


@posix
@pytest.mark.slow
def test_cycling_an_external_program_equals_breeding_in_memory():
    analyses = run_example("run.sh", 2)
    start, last = (xr.load_dataset(f"work/start_{n}/vectors.nc").isel(time=0) for n in (0, 2))
    assert_close(last, analyses.bred.breed(xbred.models.Lorenz96(), 0.5, start=start))
