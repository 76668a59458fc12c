"""`open_states` and `to_restarts` do from Python what the command line does with files."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.conftest import DATA
from tests.conventions import families
from tests.conventions.families import FAMILIES
from tests.samples import changed_variables, globe
from xbred._cli import main
from xbred._files import streaming
from xbred._files.analysis import AnalysisFile
from xbred._files.choosing import Wishes
from xbred._files.headers import SomeVariables
from xbred._files.inputs import Reading

pytestmark = [
    pytest.mark.filterwarnings("ignore:The norm sums variables"),
    pytest.mark.filterwarnings("ignore:The perturbations make"),
]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(path):
    return xr.load_dataset(path, decode_times=False, decode_timedelta=False)


def write(name, hours, seed=0, **options):
    times = np.datetime64("2020-01-01", "ns") + np.array(hours) * np.timedelta64(1, "h")
    data = globe(seed, step=45, time=len(hours)).assign_coords(time=times)
    data.assign(steps=("time", np.array(hours, "i4"))).to_netcdf(name, **options)
    return data


def assert_as_the_command(analysis, control, forecasts, grid):
    flags = ["--analysis", analysis, "--control", control, "--forecasts", *forecasts]
    flags += ["--grid", grid] if grid else []
    assert (
        main(["cycle", *map(str, flags), "--norm", "rms", "--delta", "0.01", "--out", "cli"]) == 0
    )
    states = [xbred.open_states(files, grid=grid) for files in (forecasts, control, analysis)]
    states = [data.compute() for data in states]
    vectors = states[0].bred.cycle(states[1], 0.01, norm=xbred.Norm("rms"))
    paths = vectors.bred.ensemble(states[2], center=None).bred.to_restarts("python", analysis)
    assert [path.name for path in paths] == ["member_000.nc", "member_001.nc"]
    assert changed_variables(analysis, paths[1]) == changed_variables(analysis, "cli/member_001.nc")
    xr.testing.assert_allclose(stored(paths[1]), stored("cli/member_001.nc"), rtol=1e-6, atol=1e-12)


QUICK = (families.wrf_restart, families.fv3, families.nemo)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=() if make in QUICK else pytest.mark.slow)
        for name, make in FAMILIES.items()
    ],
)
def test_python_writes_what_the_command_writes(make):
    samples = [make(seed, 6) for seed in range(4)]
    for seed, sample in enumerate(samples):
        sample.data.to_netcdf(f"{seed}.nc")
    if sample.coupler:
        Path("coupler.res").write_text(sample.coupler)
    if sample.grid is not None:
        sample.grid.to_netcdf("grid.nc")
    grid = None if sample.grid is None else "grid.nc"
    assert_as_the_command("0.nc", "1.nc", ["2.nc", "3.nc"], grid)


@pytest.mark.parametrize(
    "run",
    ["mom6_zstar", *(pytest.param(r, marks=pytest.mark.slow) for r in ("roms_ordinary", "wrf"))],
)
def test_so_it_does_with_real_restarts_and_their_companions(run, real_files):
    folder = DATA / "restarts" / run
    grid = folder / "ocean_static.nc" if run.startswith("mom6") else None
    forecasts = sorted(folder.glob("forecast_*.nc"))
    assert_as_the_command(folder / "control.nc", folder / "control.nc", forecasts, grid)


def test_files_are_sorted_by_their_times_and_read_lazily(no_compute):
    late, early = write("a.nc", [12, 18], 1), write("b.nc", [6, 0], 2)
    with no_compute():
        states = xbred.open_states("*.nc")
    assert set(states) == {"u", "v"}
    xr.testing.assert_equal(states.compute(), xr.concat([early, late], "time").sortby("time"))


def test_the_file_that_ends_at_a_time_speaks_for_it():
    first = write("a.nc", [0, 6], 1)
    write("b.nc", [6, 12], 2)
    assert_array_equal(xbred.open_states("*.nc").u[1], first.u[1])
    write("c.nc", [12], 3)
    with pytest.raises(ValueError, match=r"b\.nc.*c\.nc.* different states"):
        xbred.open_states("*.nc")


def test_a_name_with_brackets_is_no_pattern():
    Path("run [1]").mkdir()
    write("run [1]/a.nc", [0])
    assert xbred.open_states("run [1]/*.nc").sizes["time"] == 1
    with pytest.raises(ValueError, match="matches no file"):
        xbred.open_states("run [2]/*.nc")


def test_a_file_on_another_grid_is_refused():
    write("a.nc", [0])
    shifted = write("b.nc", [6])
    shifted.assign_coords(lon=shifted.lon + 1).to_netcdf("b.nc")
    with pytest.raises(ValueError, match=r"b\.nc.*lon"):
        xbred.open_states("*.nc").compute(scheduler="synchronous")


def test_a_clock_in_days_of_any_size_takes_durations():
    # MOM6 counts the days since the year 1, which are more than a timedelta64[ns] holds.
    sample = FAMILIES["mom6"](0, 6).data
    sample.assign_coords(Time=("Time", [729689.5], {"units": "days"})).to_netcdf("a.nc")
    still = xbred.models.from_step(lambda states, start, duration: states)
    later = xbred.open_states("a.nc").compute().bred.integrate(still, "12h")
    assert later.time.item() == 729690 * 86400
    assert later.time.attrs["units"] == "s"


def members(analysis):
    return analysis.bred.add_noise(0.1, members=3, rng=0)


def test_members_are_matched_with_the_file_by_their_labels():
    ensemble = members(write("an.nc", [6]))
    turned = ensemble.transpose("lon", ...).sortby("lat", ascending=False).rename(member="number")
    paths = turned.isel(time=0).chunk(number=1).bred.to_restarts("out", "an.nc")
    assert changed_variables("an.nc", paths[2]) == {"u", "v"}
    assert_array_equal(xr.load_dataset(paths[2]).u, ensemble.u.isel(member=2))


def test_of_several_records_only_the_ensembles_changes():
    analysis = write("an.nc", [12, 6])
    ensemble = members(analysis.isel(time=0))
    written = xr.load_dataset(ensemble.bred.to_restarts("out", "an.nc")[0])
    assert_array_equal(written.u, [ensemble.u.isel(member=0), analysis.u[1]])


def test_the_group_is_found():
    ensemble = members(write("an.nc", [6], group="core"))
    path = ensemble.bred.to_restarts("out", "an.nc")[1]
    assert_array_equal(xr.load_dataset(path, group="core").v, ensemble.v.isel(member=1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda e: e.assign_coords(time=e.time + np.timedelta64(6, "h")), "has no time"),
        (lambda e: e.isel(lat=slice(1, None)), "lat"),
        (lambda e: e.where((e.member > 0) | (e.lat > 0)), "other members"),
        (lambda e: e.where(e.lat > 0, np.inf), "infinite"),
        (lambda e: e.rename(u="w"), "'w'"),
        (lambda e: e.expand_dims(delta=[1, 2]), "delta"),
        (lambda e: e.isel(member=0, drop=True).bred.random_vectors(1, 2, rng=0), "no state"),
    ],
)
def test_what_does_not_fit_the_file_is_refused(spoil, message):
    ensemble = spoil(members(write("an.nc", [6])))
    with pytest.raises(ValueError, match=message):
        ensemble.bred.to_restarts("out", "an.nc")
    assert not list(Path().glob("out/*"))


def test_only_its_own_files_are_replaced_or_removed():
    ensemble = members(write("an.nc", [6]))
    paths = ensemble.bred.to_restarts("out", "an.nc")
    with pytest.raises(ValueError, match="overwrite=True"):
        ensemble.bred.to_restarts("out", "an.nc")
    with pytest.raises(ValueError, match="is an input"):
        ensemble.bred.to_restarts("out", paths[0], overwrite=True)
    shutil.copy("an.nc", paths[2])
    with pytest.warns(xbred.XbredWarning, match="member_002"):
        ensemble.isel(member=[0]).bred.to_restarts("out", "an.nc", overwrite=True)
    assert [path.exists() for path in paths] == [True, False, True]


@pytest.mark.parametrize(
    "name", ["wrf", "wrf_restart", "roms_perfect_restart", "cam_finite_volume"]
)
def test_a_forecast_that_is_like_the_analysis_is_read_to_the_same_values(name, monkeypatch):
    for seed in range(3):
        getattr(families, name)(seed, 6).data.to_netcdf(f"{seed}.nc")
    analysis = AnalysisFile.read(Path("0.nc"), Reading(), Wishes())
    assert analysis.read_if_alike(Path("1.nc")) is not None
    quick = analysis.members([Path("1.nc"), Path("2.nc")])
    monkeypatch.setattr(AnalysisFile, "read_if_alike", lambda self, path: None)
    xr.testing.assert_identical(quick, analysis.members([Path("1.nc"), Path("2.nc")]))


@pytest.mark.parametrize(
    ("name", "position"),
    [("wrf_restart", "XLAT"), ("roms_perfect_restart", "lat_rho"), ("mpas_atmosphere", "latCell")],
)
def test_a_forecast_whose_positions_are_data_variables_must_be_in_the_same_place(name, position):
    data = FAMILIES[name](0, 6).data
    data.to_netcdf("an.nc")
    data.assign({position: data[position].copy(data=data[position].values / 2)}).to_netcdf("fc.nc")
    with pytest.raises(ValueError, match="another grid"):
        AnalysisFile.read(Path("an.nc"), Reading(), Wishes()).members([Path("fc.nc")])


def test_a_forecast_of_whole_numbers_is_refused():
    analysis = write("an.nc", [6])
    forecast = xr.load_dataset("an.nc").assign(u=analysis.u.astype("i4"))
    forecast.drop_encoding().to_netcdf("fc.nc")
    with pytest.raises(ValueError, match="floating"):
        AnalysisFile.read(Path("an.nc"), Reading(), Wishes()).members([Path("fc.nc")])


def test_threads_may_write_restarts_side_by_side():
    ensemble = members(write("an.nc", [6]))
    with ThreadPoolExecutor(4) as pool:
        written = list(pool.map(lambda n: ensemble.bred.to_restarts(f"{n}", "an.nc"), range(4)))
    for paths in written:
        assert_array_equal(xr.load_dataset(paths[2]).u, ensemble.u.isel(member=2))


@pytest.mark.filterwarnings("ignore:The packing")
@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs the list of open files")
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -999}])
def test_a_large_file_is_copied_in_slabs_and_closed(packing, monkeypatch, tmp_path):
    monkeypatch.setattr(streaming, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(streaming, "_SMALL_VARIABLE", 8)
    ensemble = members(write("an.nc", [6], encoding={"u": packing}))
    paths = ensemble.bred.to_restarts("out", "an.nc")
    still_open = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    assert not [name for name in still_open if name.startswith(str(tmp_path))]
    assert_allclose(xr.load_dataset(paths[1]).u, ensemble.u.isel(member=1), rtol=1e-6)


def test_a_layer_of_negative_thickness_is_filled_from_its_column():
    families.mom6(0, 6).data.to_netcdf("an.nc")
    state = xbred.open_states("an.nc").compute()
    moved = xr.DataArray(np.r_[-1.0, 1.0, np.zeros(state.sizes["Layer"] - 2)], dims="Layer")
    state["h"] = state.h + 2 * state.h.isel(Layer=0, drop=True) * moved
    (path,) = state.bred.to_restarts("out", "an.nc")
    assert stored(path).h.min() >= 0
    assert_allclose(stored(path).h.sum("Layer"), stored("an.nc").h.sum("Layer"), rtol=1e-12)
    assert not stored(path).h.equals(stored("an.nc").h)


def test_a_result_from_the_year_one_fits_its_model_after_a_file():
    sample = families.wrf(0, 6).data
    sample["Times"] = sample.Times.copy(data=np.char.replace(sample.Times.values, b"2005", b"0001"))
    sample.to_netcdf("an.nc")
    states = xbred.open_states("an.nc").compute()
    states.bred.random_vectors(1, 2, rng=0).to_netcdf("vectors.nc")
    vectors = xr.load_dataset("vectors.nc", decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    assert vectors.bred.ensemble(states).time.item().year == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        lambda data: data.assign(u=data.u.assign_attrs(scale_factor=2.0)),
        lambda data: data.assign(u=data.u.astype("f4")),
        lambda data: data.assign(u=(("time", "lon", "lat"), data.u.values)),
        lambda data: data.assign_coords(time=data.time + np.timedelta64(1, "h")),
    ],
)
def test_a_known_header_is_used_only_for_a_file_that_has_it(change):
    def square(seed):
        return write("scratch.nc", [6], seed).isel(lat=slice(3), lon=slice(3))

    square(0).to_netcdf("0.nc")
    change(square(1)).to_netcdf("1.nc")
    reader = SomeVariables(None, (), ["v"])
    reader.read(Path("0.nc"))
    xr.testing.assert_identical(reader.read(Path("1.nc")), xr.load_dataset("1.nc").drop_vars("v"))
    assert reader._by_h5py(Path("1.nc"))[1] is not None
