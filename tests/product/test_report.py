"""The repr of the accessor, and xbred inspect."""

import re
from html.parser import HTMLParser

import dask.array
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
