"""``xbred breed``, with the Lorenz 96 program of tests/programs."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image

from tests.programs.cases import COMMAND, START, Case, advance, analyses, restart, write
from xbred._cli import history, main
from xbred._files import streaming

slow = pytest.mark.slow
DELTA = 0.1
ALONG = "--analyses an_*.nc"
FREE = "--start start.nc --every 0.05"
ANALYSES = analyses(4).X.values


@pytest.fixture
def case(tmp_path, monkeypatch):
    return Case(tmp_path, monkeypatch)


@pytest.fixture
def no_figure(monkeypatch):
    """Spare the time that drawing takes."""
    monkeypatch.setattr(history, "figure", lambda *_: b"")


def arrive(*numbers):
    for number in numbers:
        write(f"an_{number}.nc", ANALYSES[number], number / 20)


def breed(flags, out="bred", command=COMMAND, seed="--seed 0"):
    common = f"--members 2 --delta {DELTA} {seed}"
    return main(["breed", "--run", command, "--out", out, *shlex.split(f"{common} {flags}")])


def load(name, out="bred", **options):
    return xr.load_dataset(Path(out, name), **options)


def vectors(out="bred"):
    return load("latest/vectors.nc", out).X.values[-1]


def assert_same_bits(out, other):
    names = sorted(path.name for path in Path(out, "latest").glob("*.nc"))
    assert names == sorted(path.name for path in Path(other, "latest").glob("*.nc"))
    for name in ("history.nc", *(f"latest/{name}" for name in names)):
        xr.testing.assert_equal(load(name, out), load(name, other))


def each(differences):
    return DELTA * differences / np.linalg.norm(differences, axis=1, keepdims=True)


def largest(differences):
    return DELTA * differences / np.linalg.norm(differences, axis=1).max()


def bred_in_numpy(first, controls, rescaled=each):
    """The last vectors, and each cycle's growth and dimension."""
    current, growth, dimensions = first, [np.zeros(len(first))], []
    for control in controls:
        grown = advance(control + current) - advance(control)
        growth.append(np.log(np.linalg.norm(grown, axis=1) / np.linalg.norm(current, axis=1)))
        current = rescaled(grown)
        singular = np.linalg.svd(each(current), compute_uv=False)
        dimensions.append(singular.sum() ** 2 / (singular**2).sum())
    return current, np.cumsum(growth, axis=0), dimensions


@pytest.mark.parametrize(
    ("flags", "rescaled"),
    [(ALONG, each), (f"{FREE} --how largest", largest), pytest.param(FREE, each, marks=slow)],
)
def test_the_cycles_equal_a_loop_in_numpy(case, capsys, no_figure, flags, rescaled):
    arrive(0, 1, 2)
    controls = ANALYSES if flags == ALONG else [advance(START, steps) for steps in range(3)]
    assert breed(f"{flags} --cycles 0") == 0
    expected, growth, dimensions = bred_in_numpy(vectors(), controls[:2], rescaled)
    assert breed(f"{flags} --cycles 2") == 0
    assert_allclose(vectors(), expected, atol=1e-13)
    assert_allclose(load("latest/member_001.nc").X[0], controls[2] + expected[1], rtol=1e-12)
    stored = load("history.nc")
    assert stored.log_growth.dims == ("time", "member")
    assert stored.time.values.tolist() == [0, 0.05, 0.1]
    assert_allclose(stored.log_growth, growth, atol=1e-11)
    assert_allclose(stored.dimension[1:], dimensions, rtol=1e-9)
    assert_allclose(stored.bred.growth_rate().mean(), growth[-1].mean() / 0.1, rtol=1e-9)
    factors = np.exp(growth[2] - growth[1])
    assert (
        f"Cycle 2 to 0.1: median growth {np.median(factors):.2f} ({factors.min():.2f} to "
        f"{factors.max():.2f}), dimension {dimensions[1]:.2f} of 2\n"
    ) in capsys.readouterr().out
    assert len(case.calls()) == 6
    assert not case.runs("bred/runs")


def test_later_analyses_give_the_bits_of_one_go(case, no_figure):
    flags = f"{ALONG} --noise 0.1 --from earlier_*.nc"
    for number in (1, 2):
        write(f"earlier_{number}.nc", advance(START, 9 * number), -number)
    arrive(0, 1)
    assert breed(flags, seed="") == 0
    arrive(2)
    seed = json.loads(Path("bred/breeding.json").read_text())["seed"]
    assert breed(flags, "whole", seed=f"--seed {seed}") == 0
    for name in ("an_0.nc", "earlier_1.nc", "earlier_2.nc"):  # The user tidies up.
        Path(name).unlink()
    case.forget_calls()
    assert breed(f"{flags} --jobs 3", seed="") == 0
    assert len(case.calls()) == 3
    assert_same_bits("bred", "whole")


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("nan", "NaN"),
        *(
            pytest.param(*item, marks=slow)
            for item in {
                "fail": "the CFL limit is broken",
                "silent": "wrote nothing",
                "late": "wrong time",
                "junk": "NetCDF",
                "cut": "output.nc",
                "renamed": "lacks the variables 'X'",
                "hang": "timed out",
            }.items()
        ),
    ],
)
def test_a_bad_run_is_named_and_alone_made_again(case, capsys, no_figure, fault, message):
    arrive(0, 1)
    case.misbehave(fault, 2)
    assert breed(ALONG + " --timeout 2" * (fault == "hang")) == 1
    error = capsys.readouterr().err
    assert message in error
    assert "member 0 from 0 to 0.05" in error
    assert "| step 1 of call 2" in error
    assert sum(str(folder) in error for folder in case.runs("bred/runs")) == 1
    assert breed(ALONG) == 0
    assert len(case.calls()) == 4


def test_changes_are_refused_until_they_are_accepted(case, capsys, no_figure):
    def refused(flags, *words, **options):
        assert breed(f"{ALONG} {flags}", **options) == 1
        error = capsys.readouterr().err
        assert all(word in error for word in words), error

    arrive(0, 1)
    assert breed(ALONG) == 0
    refused("--members 3 --accept-changes", "--members", "--overwrite")
    refused("--delta 0.2", "--delta", "--accept-changes")
    refused("", "--run", command=f"env {COMMAND}")
    case.configure(forcing=9)
    case.script.write_text(case.script.read_text() + "# A change.\n")
    write("an_0.nc", START + 1)
    refused("", "settings.txt", "forecast.py", "an_0.nc")
    assert breed(f"{ALONG} --accept-changes") == 0
    assert breed(ALONG) == 0
    assert "settings.txt" in load("history.nc").attrs["changes"]
    arrive(2)
    write("bred/latest/member_000.nc", START, 0.05)
    refused("", "member_000.nc", "has changed")
    assert not case.repeated()


def test_the_users_files_stay(case, capsys, no_figure):
    arrive(0, 1)
    Path("bred/latest").mkdir(parents=True)
    Path("bred/history.nc").write_text("mine")
    assert breed(ALONG) == 1
    assert "--overwrite" in capsys.readouterr().err
    mine = [Path("bred/history.nc").rename("bred/latest/notes.nc")]
    case.misbehave("fail", 3)
    case.meet(3)
    assert breed(f"{ALONG} --jobs 3") == 1
    mine += [folder / "notes.txt" for folder in case.runs("bred/runs")]
    for path in mine[1:]:
        path.write_text("mine")
    assert breed(ALONG) == 0
    assert [path.read_text() for path in mine] == ["mine"] * 4
    assert sorted(Path("bred/runs").absolute().glob("*/*")) == mine[1:]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give --analyses"),
        (f"{ALONG} {FREE}", "Give --analyses"),
        (FREE, "needs --cycles"),
        (f"{ALONG} --every 1", "Leave --every out"),
        (f"{ALONG} --jobs 0", "--jobs"),
        (f"{ALONG} --timeout 0", "--timeout"),
        (f"{ALONG} --from absent.nc", "matches no file"),
        (f"{ALONG} --shared", "--spbv"),
        ("--start start.nc --cycles 1 --every 0", "--every must be positive"),
        ("--start dated.nc --cycles 1 --every 12", "as in 12h"),
    ],
)
def test_bad_flags_are_refused_before_any_run(case, capsys, flags, message):
    arrive(0, 1)
    write("dated.nc", attrs={"units": "days since 2000-01-01"})
    assert breed(flags) == 1
    assert message in capsys.readouterr().err
    assert not case.calls()


@pytest.mark.parametrize(
    ("time", "attrs", "shown"),
    [
        (729689.5, {"units": "days"}, "729689.583333 days"),
        *(
            pytest.param(*item, marks=slow)
            for item in [
                (0.0, {"units": "days since 2000-01-01"}, "2000-01-01T02:00:00"),
                (np.float32(100), {"units": "days since 2000-01-01"}, "2000-04-10T02:00:00"),
                (23.0, {"units": "hours since 0001-02-30", "calendar": "360_day"}, "03-01T01:00"),
                (5.0, {"units": "hours"}, "7 hours"),
            ]
        ),
    ],
)
def test_a_free_run_in_each_kind_of_time(case, capsys, no_figure, time, attrs, shown):
    write("start.nc", time=time, attrs=attrs)
    case.configure(unit=72000)
    for cycles in (1, 2):
        assert breed(f"--start start.nc --every 1h --cycles {cycles} --members 1") == 0
    assert shown in capsys.readouterr().out
    assert {call.seconds for call in case.calls()} == {"3600"}
    assert_allclose(load("latest/control.nc", decode_timedelta=False).X[0], advance(START, 2))
    assert load("history.nc", decode_times=False).sizes["time"] == 3


@slow
@pytest.mark.filterwarnings("ignore:.*states no time")
def test_a_free_run_from_a_file_without_a_time(case):
    write("start.nc", time=None)
    assert breed(f"{FREE} --cycles 2 --variables X") == 0
    assert_allclose(load("latest/control.nc").X, advance(START, 2))


@slow
def test_analyses_that_are_appended_to_one_file(case):
    for count in (2, 3, 4):
        analyses(count).to_netcdf("all.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
        assert breed("--analyses all.nc") == 0
    assert len(case.calls()) == 9
    arrive(0, 1, 2, 3)
    assert breed(ALONG, "singly") == 0
    assert_same_bits("bred", "singly")


@slow
def test_files_that_overlap_are_no_change(case):
    for last in (1, 2, 3):
        pair = analyses(4).isel(time=[last - 1, last])
        pair["X"][0] += 0.01  # The spare record is not the one that the file before it ends with.
        pair.to_netcdf(f"an_{last}.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
        assert breed(ALONG) == 0
    assert breed(ALONG) == 0
    assert len(case.calls()) == 9


def test_slabs_and_land_give_the_vectors_of_the_loop(case, no_figure, monkeypatch):
    for name, value in {"IN_MEMORY_BYTES": 0, "SLAB_BYTES": 40, "_SMALL_VARIABLE": 4}.items():
        monkeypatch.setattr(streaming, name, value)
    for number in (0, 1):
        write(f"an_{number}.nc", np.insert(ANALYSES[number], 0, np.nan), number / 20)
    assert breed(f"{ALONG} --cycles 0") == 0
    expected, growth, _ = bred_in_numpy(vectors()[:, 1:], ANALYSES[:1])
    case.misbehave("nan", 3)
    assert breed(ALONG) == 1
    assert breed(ALONG) == 0
    assert_allclose(vectors(), np.insert(expected, 0, np.nan, axis=1), atol=1e-13)
    assert_allclose(load("history.nc").log_growth, growth, atol=1e-11)


def test_an_ensemble_of_spbv_pairs_and_the_figure(tmp_path, monkeypatch):
    Case(tmp_path / 'it\'s "$HOME"; {input} [1]', monkeypatch)
    arrive(0, 1)
    assert breed(f"{ALONG} --spbv 1 --fast X --pairs") == 0
    spbvs = load("latest/spbv.nc").X.values[0]
    states = np.array([load(f"latest/ensemble_00{number}.nc").X[0] for number in range(4)])
    expected = ANALYSES[1] + np.concatenate([spbvs, -spbvs])
    assert_allclose(np.sort(states, axis=0), np.sort(expected, axis=0), rtol=1e-12)
    assert not np.allclose(spbvs, vectors())
    with Image.open("bred/growth.png") as picture:
        assert np.asarray(picture).std() > 10


@slow
def test_the_cold_start_is_that_of_cycle_and_overwrite_begins_anew(case):
    arrive(0, 1)
    assert breed(f"{ALONG} --members 3") == 0
    assert breed(f"{ALONG} --cycles 0 --overwrite") == 0
    flags = f"--analysis an_0.nc --cold-start 2 --delta {DELTA} --seed 0 --out by_hand/latest"
    assert main(["cycle", *flags.split()]) == 0
    assert_allclose(vectors(), vectors("by_hand"), rtol=0)
    assert not Path("bred/latest/member_002.nc").exists()
    assert load("history.nc").sizes == {"time": 1, "member": 2}


@slow
def test_a_folder_that_was_moved_resumes(case):
    arrive(0, 1)
    assert breed(ALONG) == 0
    shutil.copytree("bred", "copy", copy_function=shutil.copyfile)
    arrive(2)
    assert breed(ALONG) == breed(ALONG, "copy") == 0
    assert_same_bits("bred", "copy")


def test_the_figure_shows_a_telling_variable_at_its_strongest_level():
    values = np.ones((1, 3, 5, 4)) * np.array([1, -7, 2])[:, None, None]
    dims, twin = ("member", "k", "j", "i"), {"same_quantity_as": "u_new"}
    fields = {"water": (dims, 0 * values), "u_old": (dims, values, twin)}
    field = history._telling_field(xr.Dataset(fields | {"u_new": (dims, values, twin)}), [])
    assert (field.name, field.dims, field.values[0, 0]) == ("u_new", ("j", "i"), -7)


SHIFTING = """
import shutil, sys, netCDF4, numpy as np
with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
    group = file.groups.get("ocean", file)
    group["X"][:] = 1.5 * np.roll(group["X"][:], 1, -1)
    group["time"][:] += float(sys.argv[3])
"""


def on_grid(kind):
    rng = np.random.default_rng(0)
    if kind == "unstructured":
        positions = {"lat": rng.uniform(-60, 60, 300), "lon": rng.uniform(0, 360, 300)}
        coords, sizes = {name: ("cell", at) for name, at in positions.items()}, {"cell": 300}
    elif kind == "map":
        coords = {"lat": np.arange(-60.0, 61, 15), "lon": np.arange(0.0, 360, 20)}
        sizes = {"level": 3, "lat": 9, "lon": 18}
    else:
        coords, sizes = {}, {"i": 12, "j": 10, "k": 3}
    values = rng.normal(size=(1, *sizes.values()))
    return xr.Dataset({"X": (("time", *sizes), values)}, coords | {"time": restart().time})


@slow
@pytest.mark.parametrize("kind", ["map", "unstructured", "bare", "group"])
def test_other_grids_are_bred_and_drawn(case, kind):
    on_grid(kind).to_netcdf("start.nc", group="ocean" if kind == "group" else None)
    command = shlex.join([sys.executable, "-c", SHIFTING]) + " {input} {output} {seconds}"
    assert breed(f"{FREE} --cycles 2" + " --group ocean" * (kind == "group"), command=command) == 0
    assert_allclose(load("history.nc").log_growth[-1], 2 * np.log(1.5))
    with Image.open("bred/growth.png") as picture:
        right_half = np.asarray(picture.convert("RGB"), int)[:, picture.width // 2 :]
    redness = right_half[..., 0] - right_half[..., 2]
    assert redness.min() < -50 < 50 < redness.max()


def test_the_figure_has_a_bar_for_each_variable_of_a_state_without_a_grid(tmp_path):
    from matplotlib.figure import Figure

    values = {"x": [1.0, 4.0], "y": [-2.0, 5.0], "z": [3.0, 6.0]}
    vectors = xr.Dataset({name: ("member", pair) for name, pair in values.items()})
    vectors.to_netcdf(tmp_path / "vectors.nc")
    axes = Figure().subplots()
    history._draw_vector(tmp_path, [], axes)
    assert [bar.get_height() for bar in axes.patches] == [1, -2, 3]
    assert [text.get_text() for text in axes.get_xticklabels()] == ["x", "y", "z"]
