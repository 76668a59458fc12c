"""Files as models write them survive a cycle, and only broken ones are refused."""

import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.samples import changed_variables
from xbred._cli import main

SHAPE = 1, 12, 16
LAND = np.zeros(SHAPE, bool)
LAND[:, :4] = True
VALUES = 280 + np.random.default_rng(0).normal(size=SHAPE)
CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
PACKED = {"scale_factor": 0.01, "add_offset": 280.0}

pytestmark = pytest.mark.filterwarnings("default::xbred.XbredWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name="an.nc", form="NETCDF4", values=VALUES, dtype="f8", attrs=(), more=None, **options):
    time = options.pop("time", {"units": "hours since 2000-01-01"})
    with netCDF4.Dataset(name, "w", format=form) as file:
        for dim, size, own in zip(("time", "lat", "lon"), SHAPE, (time, {}, {}), strict=True):
            file.createDimension(dim, None if dim == "time" else size)
            file.createVariable(dim, "f8", dim)[:] = 5.0 * np.arange(size)
            file[dim].setncatts(own)
        field = file.createVariable("t", dtype, ("time", "lat", "lon"), **options)
        field.set_auto_maskandscale(False)
        field[:] = values
        field.setncatts(dict(attrs))
        if more:
            more(file)
    return name


def cold(*flags, delta=0.5, file="an.nc"):
    fixed = f"--cold-start 1 --norm rms --seed 0 --delta {delta} --out o --overwrite"
    return main(["cycle", "--analysis", file, *fixed.split(), *flags])


def read(name="o/member_000.nc", variable="t", raw=False):
    with netCDF4.Dataset(name) as file:
        file.set_auto_maskandscale(not raw)
        return file[variable][...]


def structure(group, but=()):
    return (
        repr(group.__dict__),
        [(d.name, d.size, d.isunlimited()) for d in group.dimensions.values()],
        {
            name: (
                repr(v.datatype),
                v.dimensions,
                repr(v.__dict__),
                v.filters(),
                v.chunking(),
                v.endian(),
            )
            for name, v in group.variables.items()
            if name not in but
        },
        {name: structure(child) for name, child in group.groups.items()},
    )


def furnish(file):
    kind = file.createEnumType("u1", "kind", {"sea": 0, "land": 1})
    file.createVariable("surface", kind, "lat", fill_value=255)[:6] = np.ones(6, "u1")
    file.createVariable("names", str, "lat")[:] = np.array(["é" * n for n in range(12)], object)
    ragged = file.createVariable("ragged", file.createVLType("i4", "list"), "lat")
    ragged[1] = np.arange(3, dtype="i4")
    pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
    file.createVariable("pairs", pair, "lat")[:] = np.ones(12, pair.dtype)
    file.createVariable("big", ">f4", "lon", endian="big")[:] = np.arange(16)
    inner = file.createGroup("physics").createGroup("soil")
    inner.createVariable("t", "f4", "lat", compression="zlib")[:] = 1
    inner.note = "kept"
    for name in ("zlib", "zstd", "bzip2", "blosc_lz4", "szip"):
        options = {"compression": name, "fletcher32": name == "zlib", "chunksizes": (12, 16)}
        file.createVariable(name, "f4", ("lat", "lon"), **options)[:] = 1


@pytest.mark.parametrize("unpacked", [False, True])
@pytest.mark.parametrize("compression", ["zlib", "zstd", "bzip2"])
def test_all_that_the_library_can_write_survives(unpacked, compression):
    stored = (
        {"dtype": "i2", "values": np.rint((VALUES - 280) * 100), "attrs": PACKED}
        if unpacked
        else {}
    )
    write(more=furnish, compression=compression, chunksizes=(1, 6, 16), **stored)
    assert cold(delta=0.01) == 0
    assert changed_variables("an.nc", "o/member_000.nc") == {"t"}
    with netCDF4.Dataset("an.nc") as old, netCDF4.Dataset("o/member_000.nc") as new:
        assert structure(new, ["t"] * unpacked) == structure(old, ["t"] * unpacked)
        assert (new["t"].filters(), new["t"].chunking()) == (old["t"].filters(), [1, 6, 16])
        assert_allclose(np.sqrt(((new["t"][:] - old["t"][:]) ** 2).mean()), 0.01, rtol=1e-3)


@pytest.mark.parametrize("form", [*CLASSIC, "NETCDF4_CLASSIC", "NETCDF4"])
def test_a_whole_file_is_read_and_a_truncated_one_refused(form, capsys):
    def awkward(file):
        file.setncatts(dict.fromkeys(("mode", "dimensions"), "forecast"))
        file.setncattr("variables", "t")
        file.createVariable("step", "i2", "time")[:] = 7
        file.createVariable("last", "f4", "time")[:] = 7

    whole = Path(write(form=form, more=awkward)).read_bytes()
    assert cold("--variables", "t") == 0
    with netCDF4.Dataset("o/member_000.nc") as file:
        assert file.data_model == form
    for length in (len(whole) - 1, len(whole) // 2, 40):
        Path("an.nc").write_bytes(whole[:length])
        assert cold() == 1
        assert "an.nc is truncated" in capsys.readouterr().err


@pytest.mark.parametrize(
    "time",
    [
        {"units": "days since 0000-01-01 00:00:00"},
        {"units": "months since 1960-01-01"},
        {"units": "years since 1-1-1", "calendar": "360.0 days in every year"},
        {"units": "days since the start", "calendar": "NO_CALENDAR"},
        {"units": "seconds since 0001-01-01", "calendar": "NOLEAP"},
    ],
)
def test_any_time_is_carried_and_compared(time, capsys):
    for number, name in enumerate(("an.nc", "control.nc", "member.nc")):
        write(name, values=VALUES + number, time=time)
    warm = "cycle --analysis an.nc --control control.nc --forecasts member.nc --delta 1 --out o"
    warm += " --overwrite"
    assert main(warm.split()) == 0
    assert changed_variables("an.nc", "o/member_000.nc") == {"t"}
    with netCDF4.Dataset("member.nc", "r+") as file:
        file["time"][0] = 1
    assert main(warm.split()) == 1
    assert "member.nc has no time" in capsys.readouterr().err


def with_mask(name="wet", values=~LAND[0], **attrs):
    def add(file):
        file.createVariable(name, "f4", ("lat", "lon"))[:] = values
        file[name].setncatts(attrs)

    return add


@pytest.mark.parametrize(
    ("marker", "options", "flags"),
    [
        (netCDF4.default_fillvals["f8"], {}, []),
        (netCDF4.default_fillvals["f4"], {"dtype": "f4"}, []),
        (-999, {"attrs": {"valid_min": 0.0}}, []),
        (1e9, {"attrs": {"valid_range": [0.0, 400.0]}}, []),
        (-999, {"attrs": {"missing_value": -999.0}, "fill_value": 1e20}, []),
        (-0.0, {"more": with_mask()}, ["--mask", "wet"]),
        (7, {"more": with_mask()}, ["--mask", "t=wet"]),
        (
            0,
            {"more": with_mask("lsm", LAND[0], standard_name="land_binary_mask")},
            ["--mask", "lsm"],
        ),
        (0, {}, ["--grid", "grid.nc", "--mask", "wet"]),
        (
            0,
            {
                "more": with_mask(standard_name="sea_binary_mask"),
                "attrs": {"standard_name": "sea_water_temperature"},
            },
            [],
        ),
    ],
)
def test_land_keeps_its_bytes_and_counts_for_nothing(marker, options, flags, capsys):
    xr.Dataset({"wet": (("t", "j", "i"), 1 * ~LAND)}).to_netcdf("grid.nc")
    write(values=np.where(LAND, marker, VALUES), **options)
    assert cold(*flags) == 0
    old, new = read("an.nc", raw=True), read(raw=True)
    assert new[LAND].tobytes() == old[LAND].tobytes()
    assert_allclose(np.sqrt(((new - old)[~LAND] ** 2).mean()), 0.5, rtol=1e-4)
    assert "33% of t" in capsys.readouterr().out


def test_values_stay_in_their_valid_range(capsys):
    write(values=0, dtype="f4", attrs={"valid_range": np.array([0, 0.1], "f4")})
    assert cold() == 0
    assert not np.ma.count_masked(read())
    assert "to keep it within its valid range" in capsys.readouterr().err


@pytest.mark.parametrize("delta", [0.5, 0.001])
@pytest.mark.parametrize("fill", [1e20, np.nan, -99999])
def test_packed_values_whose_fill_value_does_not_fit(delta, fill):
    def misfit(file):
        file["t"].setncatts({"missing_value": fill, "xFillValue": fill})
        file["t"].renameAttribute("xFillValue", "_FillValue")

    stored = np.where(LAND, netCDF4.default_fillvals["i2"], np.rint((VALUES - 280) * 100))
    write(form=CLASSIC[0], values=stored, dtype="i2", attrs=PACKED, more=misfit)
    assert cold(delta=delta) == 0
    new = read(raw=True)
    assert new.dtype == (np.int16 if delta == 0.5 else np.float64)
    change = (new * 0.01 + 280 if delta == 0.5 else new) - (stored * 0.01 + 280)
    assert_allclose(np.sqrt((change[~LAND] ** 2).mean()), delta, rtol=0.01)
    assert_array_equal(new[LAND], netCDF4.default_fillvals[new.dtype.str[1:]])


@pytest.mark.parametrize("rounding", [{"least_significant_digit": 1}, {"significant_digits": 3}])
def test_lossy_compression_does_not_swallow_the_perturbation(rounding):
    write(compression="zlib", **rounding)
    assert cold(delta=0.01) == 0
    assert_allclose(np.sqrt(((read() - read("an.nc")) ** 2).mean()), 0.01)


def test_positions_times_and_integers_are_never_state_and_the_summary_is_true(capsys):
    def others(file):
        dims = "time", "lat", "lon"
        file.createVariable("flag", "i1", dims, fill_value=-1)[:] = 1
        file.createVariable("lat_u", "f4", dims)[:] = 1
        file.createVariable("model_time", "f8", "time")[:] = 1
        file.createVariable("depth", "f4", dims[1:])[:] = 1
        file.createVariable("lat_heat", "f4", dims).setncatts({"units": "K", "checksum": "AB"})
        file["lat_heat"][:] = 1
        file["depth"].checksum = "CD"

    write(more=others)
    assert cold() == 0
    assert changed_variables("an.nc", "o/member_000.nc") == {"t", "lat_heat"}
    assert capsys.readouterr().out.splitlines()[:2] == [
        "Left flag, lat_u, model_time, depth as in the analysis.",
        "Perturbed t, lat_heat.",
    ]
    with netCDF4.Dataset("o/member_000.nc") as file:
        assert (file["lat_heat"].ncattrs(), file["depth"].checksum) == (["units"], "CD")


def test_the_state_in_a_group_of_plain_hdf5(capsys):
    with h5py.File("an.h5", "w") as file:
        file.create_dataset("core/temp", data=VALUES[0], compression="gzip")
        file["core/tau"] = 1
        file["other/temp"] = VALUES[0]
    assert cold(file="an.h5") == 1
    assert "Pass --group, one of 'core', 'other'" in capsys.readouterr().err
    assert cold("--group", "core", file="an.h5") == 0
    with h5py.File("o/member_000.nc") as file:
        assert list(file["core"]) == ["tau", "temp"]
        assert_array_equal(file["other/temp"], VALUES[0])
        assert_allclose(np.sqrt(((file["core/temp"][:] - VALUES[0]) ** 2).mean()), 0.5)


def test_remedies_name_flags_and_work(capsys):
    def winds(file):
        for name in "uv":
            file.createVariable(name, "f8", ("time", "lat", "lon"))[:] = 0

    write(more=winds)
    assert cold("--norm", "dry-energy") == 1
    assert "Set it with --standard-name VAR=NAME" in capsys.readouterr().err
    names = "u=eastward_wind v=northward_wind t=air_temperature"
    assert cold("--norm", "dry-energy", "--standard-name", *names.split()) == 0


def test_a_grib_file_gets_a_hint(real_files, capsys):
    shutil.copy(real_files / "era5-levels-members.grib", "an.nc")
    assert cold() == 1
    assert "is GRIB, not NetCDF. Convert it" in capsys.readouterr().err
