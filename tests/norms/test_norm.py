import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.samples import globe, ring
from xbred import Norm

SPACE = ["lat", "lon"]


def cosine(data):
    return np.cos(np.deg2rad(data.lat))


def test_the_three_kinds_against_weighted_xarray():
    u = globe(land=True, member=2).u
    area = {"weights": "area", "scale": 2.0}
    squares = ((u / 2) ** 2).weighted(cosine(u))
    assert_allclose(u.bred.norm(Norm(**area)), squares.sum(SPACE) ** 0.5)
    assert_allclose(u.bred.norm(Norm("rms", **area)), squares.mean(SPACE) ** 0.5)
    logarithm = np.log(abs(u / 2)).weighted(cosine(u)).mean(SPACE)
    assert_allclose(u.bred.norm(Norm("geometric", **area)), np.exp(logarithm))


def test_cell_measures_come_before_the_latitude_and_are_no_state():
    data = globe(names="u", member=2).assign(cells=abs(globe(5).u).drop_attrs(deep=False))
    data.u.attrs["cell_measures"] = "area: cells"
    norm = Norm(weights="area")
    assert_allclose(data.bred.norm(norm), (data.u**2 * data.cells).sum(SPACE) ** 0.5)
    xr.testing.assert_identical(data.bred.rescale(1, norm=norm).cells.variable, data.cells.variable)


def test_a_cell_measure_that_the_file_lacks_falls_back_on_the_latitude():
    data = globe(names="u")
    expected = data.bred.norm(Norm(weights="area"))
    data.u.attrs["cell_measures"] = "area: gone"
    assert data.bred.norm(Norm(weights="area")) == expected


def test_layers_weigh_by_their_bounds():
    data = globe(names="u", lev=3).assign(lev_bnds=(("lev", "nv"), [[0.0, 1], [1, 3], [3, 10]]))
    data.lev.attrs = {"positive": "down", "bounds": "lev_bnds"}
    shares = xr.DataArray([0.1, 0.2, 0.7], dims="lev")
    assert_allclose(data.bred.norm(Norm(weights="layer")), (data.u**2 * shares).sum() ** 0.5)
    expected = (data.u**2).weighted(shares * cosine(data)).mean() ** 0.5
    assert_allclose(data.bred.norm(Norm("rms", weights="volume")), expected)


@pytest.mark.parametrize("shift", [0, -180])
@pytest.mark.parametrize("order", [1, -1])
def test_a_region_measures_a_part_and_scales_the_whole(shift, order):
    u = globe(member=2).u.isel(lat=slice(None, None, order))
    inside = (u.lat >= 20) & ((u.lon >= 330) | (u.lon <= 45))
    factor = 2 / (u.where(inside) ** 2).sum(SPACE) ** 0.5
    u = u.assign_coords(lon=u.lon.copy(data=(u.lon.values - shift) % 360 + shift)).sortby("lon")
    norm = Norm(region={"lat": slice(20, 90), "lon": slice(-30, 45)})
    assert_allclose((u.bred.rescale(2, norm=norm) / u / factor), 1)


@pytest.mark.parametrize("limits", [(-180, 180), (0, 360), (-720, 0), (None, None)])
def test_a_region_round_the_globe_holds_every_longitude(limits):
    assert globe().bred.norm(Norm(region={"lon": limits})) == globe().bred.norm()


def test_a_region_of_one_label():
    assert_allclose(ring().bred.norm(Norm(region={"sector": 2})), ring().sel(sector=2).bred.norm())


@pytest.mark.parametrize("moist", [False, True])
def test_total_energy(moist):
    data = globe(names="uvtq", lev=2).assign(ps=globe(3).u, other=globe(4).u)
    for name, standard, units in [
        ("u", "eastward_wind", "m s**-1"),
        ("v", "northward_wind", "m/s"),
        ("t", "air_temperature", "K"),
        ("q", "specific_humidity", "g kg-1"),
        ("ps", "surface_air_pressure", "hPa"),
    ]:
        data[name].attrs = {"standard_name": standard, "units": units}
    energy = data.u**2 + data.v**2 + 1005.7 / 270 * data.t**2 + 287.04 * 270 * (data.ps / 1000) ** 2
    energy += moist * 2.5104e6**2 / (1005.7 * 270) * (data.q / 1000) ** 2
    size = data.bred.norm(Norm.total_energy(moist=moist))
    assert_allclose(size**2, energy.weighted(cosine(data)).mean() / 2)
    assert size.attrs["units"] == "m s-1"


def test_mixed_units_warn_once_and_only_without_a_scale():
    data = globe(member=3, time=4)
    data.u.attrs["units"] = "K"
    with pytest.warns(xbred.XbredWarning, match=r"u \[K\].*scale=") as caught:
        data.bred.rescale(1)
    assert [warning.filename for warning in caught] == [__file__]
    data.bred.rescale(1, norm=Norm(scale={"u": 1, "v": 5}))


def test_float32_is_summed_in_float64():
    size = xr.DataArray(np.full(10**6, 1e20, np.float32), dims="x").bred.norm()
    assert size.dtype == np.float32
    assert_allclose(size, 1e23, rtol=2e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "area"}, "needs a latitude"),
        ({"weights": "layer"}, "no vertical coordinate"),
        ({"weights": ring().X}, "not negative"),
        ({"weights": abs(ring().X.rename(sector="k"))}, "dimension 'k', which the data lack"),
        ({"scale": {"X": 1}}, "no entry for 'Y'"),
        ({"scale": {"X": 1, "Y": 0}}, "must be positive, and is not for 'Y'"),
        ({"region": {"sector": (8, 9)}}, "measures nothing"),
        ({"region": {"lat": (8, 9)}}, "region names 'lat'"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ValueError, match=message):
        ring().bred.norm(Norm(**options))


def test_energy_names_the_missing_variable():
    with pytest.raises(ValueError, match="standard_name 'eastward_wind'"):
        globe().bred.norm(Norm.total_energy())
