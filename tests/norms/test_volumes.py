"""Each variable is weighted by its own best evidence, whatever stands beside it."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbred import Norm, XbredWarning

AREA, VOLUME = np.array([1.0, 3.0]), np.array([[10.0, 30.0], [1.0, 60.0]])
THETAO, ZOS = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([5.0, 7.0])


def ocean():
    return xr.Dataset(
        {
            "thetao": (("lev", "lat"), THETAO, {"cell_measures": "area: area volume: volume"}),
            "zos": ("lat", ZOS, {"cell_measures": "area: area"}),
        },
        {
            "lev": ("lev", [5.0, 15.0], {"positive": "down"}),
            "lat": [0.0, 10.0],
            "area": ("lat", AREA),
            "volume": (("lev", "lat"), VOLUME, {"standard_name": "ocean_volume"}),
        },
    )


@pytest.mark.parametrize("linked", [True, False])
def test_volumes_stay_beside_a_surface_field_which_weighs_as_much_as_a_column(linked):
    data = ocean()
    if not linked:
        data.thetao.attrs.clear()
    squares = np.average(THETAO**2, weights=VOLUME), np.average(ZOS**2, weights=AREA)
    scores = data.bred.rmse(0 * data, weights="volume")
    assert_allclose([scores.thetao**2, scores.zos**2], squares)
    assert_allclose(data.bred.norm(Norm("rms", weights="volume")) ** 2, np.mean(squares))


def test_volumes_that_are_named_and_absent_get_a_warning():
    with pytest.warns(XbredWarning, match="name the volumes 'volume'"):
        ocean().drop_vars("volume").bred.norm(Norm(weights="volume"))


@pytest.mark.parametrize("across", ["lon", "lon_u"])
def test_cells_of_one_size_weigh_the_same_with_or_without_volumes_over_a_shelf(across):
    is_wet = np.array([[[True, True]], [[False, True]]])
    volume = np.where(is_wet, 10.0, np.nan)
    east = {"units": "degrees_east"}
    data = xr.Dataset(
        {
            "thetao": (("lev", "lat", "lon"), 0.1 * volume, {"cell_measures": "volume: volume"}),
            "uo": (("lev", "lat", across), 0.3 * volume),
        },
        {
            "lev": ("lev", [5.0, 15.0], {"positive": "down"}),
            "lat": [0.0],
            "lon": ("lon", [0.0, 1.0], east),
            "lon_u": ("lon_u", [0.5, 1.5], east),
            "volume": (("lev", "lat", "lon"), volume),
        },
    )
    assert_allclose(data.bred.norm(Norm("rms", weights="volume")) ** 2, (1 + 9) / 2)
