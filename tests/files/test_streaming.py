"""``xbred cycle`` on files that are too large for memory."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.cli.test_cycle import WARM, _inputs, arguments, header  # noqa: F401
from tests.samples import assert_close, python
from xbred._cli import main
from xbred._files import streaming
from xbred._tiles import chunks

COLD = ["--analysis", "analysis.nc", "--cold-start", "3"]


@pytest.mark.parametrize(
    ("files", "flags"),
    [
        (WARM, "--norm rms --weights area --bounds u=0: --noise 0.1 --pairs"),
        (WARM, "--how orthogonal --spbv 5 --fast v"),
        (COLD, "--how transform --spbv 5 --fast-length 16000 --correlation 4000"),
    ],
)
def test_slabs_give_the_files_of_a_cycle_in_memory(files, flags, monkeypatch, capsys):
    command = arguments(*flags.split(), "--seed", "0", files=files)
    assert main(command) == 0
    expected, said = Path("néw cycle").rename("in memory"), capsys.readouterr()
    for name, value in {"IN_MEMORY_BYTES": 0, "SLAB_BYTES": 600, "_SMALL_VARIABLE": 50}.items():
        monkeypatch.setattr(streaming, name, value)
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    monkeypatch.setattr(chunks, "LARGE_BYTES", 0)
    assert main(command) == 0
    assert capsys.readouterr() == said
    assert {p.name for p in Path("néw cycle").iterdir()} == {p.name for p in expected.iterdir()}
    for path in expected.glob("*.nc"):
        assert header(Path("néw cycle", path.name)) == header(path)
        assert_close(xr.load_dataset(Path("néw cycle", path.name)), xr.load_dataset(path), 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("large_tmp_path")  # That is the working directory.
def test_twenty_members_of_400_megabytes_need_less_than_one_and_a_half_gigabytes():
    rng, shape = np.random.default_rng(0), (24, 721, 1440)
    coords = {"time": [0.0], "level": range(24), "lat": np.linspace(90, -90, 721)}
    coords["lon"] = np.arange(1440) / 4
    names = ["analysis.nc", "control.nc", *(f"forecast_{n:02}.nc" for n in range(20))]
    values = rng.standard_normal((1, *shape), "f4")
    for number, name in enumerate(names):
        fields = {
            key: (list(coords), np.roll(values, 4 * number + n)) for n, key in enumerate("uvtq")
        }
        xr.Dataset(fields, coords).to_netcdf(name)
    files = ["--analysis", names[0], "--control", names[1], "--forecasts", *names[2:]]
    code = f"""
import resource, time
from xbred._cli import main
began = time.perf_counter()
assert main({arguments("--norm", "rms", "--weights", "area", files=files)!r}) == 0
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    *_, seconds, kilobytes = python("-c", code).split()
    print(f"{float(seconds):.0f} s, {int(kilobytes) / 1e6:.2f} GB")
    assert Path(names[0]).stat().st_size > 398e6
    assert int(kilobytes) < 1.5e6
    with netCDF4.Dataset("néw cycle/member_019.nc") as file:
        change = file["q"][0, -1] - np.roll(values, 3)[0, -1]
    difference = np.roll(values, 4 * 21 + 3) - np.roll(values, 4 + 3)
    # The differences have the size root 2, to within a sampling error of 0.02%.
    np.testing.assert_allclose(change, difference[0, -1] * 2**0.5, rtol=1e-3, atol=1e-5)
