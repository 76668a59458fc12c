"""The repr of the accessor, and xbred inspect."""

import re
from html.parser import HTMLParser

import dask.array
import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.samples import globe, ring
from xbred._cli import main


def flat(text):
    return " ".join(text.split())


def parsed(html):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.add(tag)
    parser.handle_data = texts.append
    parser.feed(html)
    return tags, flat(" ".join(texts))


def test_it_says_what_was_found_why_and_what_is_missing():
    data = globe(land=True, number=3, lev=4).assign(orography=globe().u)
    for text in (flat(repr(data.bred)), parsed(data.bred._repr_html_())[1]):
        for pattern in (
            r"member:? number \(?its name",
            r"orography \(?it lacks 'number'",
            r"on the sphere.*lat by standard_name 'latitude'",
            "the cosine, on an evenly spaced grid",
            r"layers:? unknown \(?missing: .*'lev' only numbers the levels",
            r"valid at:? unknown",
            f"{100 * float(data.u.isnull().mean()):.3g}% of the points",
        ):
            assert re.search(pattern, text), pattern
    assert "a ring of 5 sectors" in repr(ring().bred)


def test_names_stay_text():
    name = "<script>alert(1)</script>\x1b[2J"
    data = globe().rename(u=name, lat="<img src=x>").assign(w=globe().u.variable[0])
    data.v.attrs["units"] = '"><b>'
    tags, text = parsed(data.bred._repr_html_())
    assert not tags & {"script", "img", "b"}
    assert name in text
    assert "\x1b" not in repr(data.bred)


def test_it_computes_and_loads_nothing_large(no_compute, tmp_path):
    huge = dask.array.zeros((50, 10**4, 10**4), chunks=(1, -1, -1))
    data = xr.Dataset({"t": (("member", "j", "i"), huge)}, {"lat": (("j", "i"), huge[0])})
    data = data.assign(h=data.t.assign_attrs(standard_name="cell_thickness"))
    with no_compute():
        assert "not read" in repr(data.assign_coords(lon=data.lat).bred)
        data.bred._repr_html_()
    xr.Dataset({"t": (("y", "x"), np.zeros((1500, 1500), "f4"))}).to_netcdf(tmp_path / "large.nc")
    with xr.open_dataset(tmp_path / "large.nc") as opened:
        assert "land: not read" in flat(repr(opened.bred))


@pytest.mark.parametrize(
    "data", [globe(ens=2, number=2), globe().astype(int), globe(time=0), xr.DataArray(1.0)]
)
def test_it_never_raises(data):
    assert "state variables" in repr(data.bred)
    assert "state variables" in data.bred._repr_html_()


def test_inspect_prints_the_same(tmp_path, capsys):
    data = globe(land=True, member=2, time=2)
    data.to_netcdf(tmp_path / "file.nc")
    assert main(["inspect", str(tmp_path / "file.nc")]) == 0
    assert repr(data.bred) in capsys.readouterr().out


@pytest.mark.parametrize(("land", "text"), [(0, "none"), (1, "25% of the points")])
def test_padding_is_no_land(land, text):
    values = np.ones((2, 2, 4))
    values[0, 0] = values[1, 1] = values[..., :land] = np.nan
    described = flat(repr(xr.DataArray(values, dims=("number", "step", "x")).bred))
    assert f"land: {text}" in described
    assert "2 of 4 states read are all NaN" in described


def test_ambiguous_members_do_not_hide_the_variables():
    assert re.search(
        "state variables: u, v .*could each be", flat(repr(globe(ens=2, number=2).bred))
    )


@pytest.mark.parametrize(
    ("name", "key", "value", "text"),
    [
        ("u", "scale_factor", [1.0, 2.0], "u:scale_factor (missing: it must be one number"),
        ("u", "standard_name", [1, 2], "u:standard_name (missing: it must be text"),
        ("time", "bounds", [1, 2], "time:bounds (missing: it must be text"),
        ("time", "calendar", "martian", "state variables: u"),
        ("ocean_time", "axis", "T", "could each be the time dimension"),
    ],
)
def test_inspect_describes_a_strange_file(name, key, value, text, tmp_path, capsys):
    times = {"time": ("time", [0.0, 1.0], {"units": "days since 2000-01-01", "axis": "T"})}
    data = xr.Dataset({"u": (("time", "x"), np.ones((2, 3)))}, times | {"ocean_time": [0.0]})
    data.to_netcdf(tmp_path / "file.nc")
    with netCDF4.Dataset(tmp_path / "file.nc", "a") as file:
        file[name].setncattr(key, value)
    assert main(["inspect", str(tmp_path / "file.nc")]) == 0
    assert text in flat(capsys.readouterr().out)


def test_inspect_describes_each_kind_of_level_in_a_grib_file(tmp_path, capsys):
    pytest.importorskip("cfgrib")
    eccodes = pytest.importorskip("eccodes")
    with (tmp_path / "mixed.grib").open("wb") as file:
        for name, levels in {"t": "pl", "sp": "sfc", "2t": "sfc", "10u": "sfc"}.items():
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_{levels}_grib2")
            eccodes.codes_set(message, "shortName", name)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    assert main(["inspect", str(tmp_path / "mixed.grib")]) == 0
    described = re.findall(r"state variables: (\w+)", flat(capsys.readouterr().out))
    assert sorted(described) == ["sp", "t", "t2m", "u10"]
    assert [path.name for path in tmp_path.iterdir()] == ["mixed.grib"]
