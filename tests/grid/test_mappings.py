"""Map projections and rotated poles, against their textbook formulas."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from tests.maps import MAPPINGS, projected, rotated
from xbred._grid.description import describe


def areas(data):
    description = describe(data)
    area = description.grid.area(description.layout.fields[0]).value
    return area.weights.transpose("y", "x").values * area.unit


@pytest.mark.parametrize("name", MAPPINGS)
@pytest.mark.parametrize("without", [[], ["crs"], ["lat", "lon"]])
def test_areas_on_a_projection(name, without):
    data, scale, _ = projected(name)
    # Mercator's positions make a regular grid, whose end rows are as wide as the step beside them.
    tolerance = 5e-3 if name == "mercator" else 1e-3
    assert_allclose(areas(data.drop_vars(without)), (1e5 / scale) ** 2, rtol=tolerance)


def test_areas_follow_the_labels_and_their_units():
    data, scale, _ = projected("lambert_conformal_conic")
    data = data.assign_coords(
        {n: (n, data[n].values / 1e3, data[n].attrs | {"units": "km"}) for n in "xy"}
    )
    order = [3, 0, 6, 1, 5, 2, 4]
    for item in (data, data.drop_vars(["lat", "lon"])):
        shuffled = item.isel(y=order).transpose(..., "x", "y")
        assert_allclose(areas(shuffled), (1e5 / scale[order]) ** 2, rtol=1e-3)


def test_a_projection_without_a_formula_is_named():
    data = projected("mercator")[0].drop_vars(["lat", "lon"])
    data.crs.attrs["grid_mapping_name"] = "sinusoidal"
    assert_allclose(areas(data), 1e10)
    data.crs.attrs["grid_mapping_name"] = "oblique_mercator"
    with pytest.warns(xbred.XbredWarning, match="on the map.*'crs'"):
        areas(data)


def test_rotated_axes_stand_for_the_true_positions():
    data, _ = rotated()
    data["u"] += np.random.default_rng(0).normal(size=data.u.shape)
    bare = data.drop_vars(["lat", "lon"])
    norm = xbred.Norm("rms", weights="area", region={"lat": slice(50, 52), "lon": slice(20, 26)})
    assert_allclose(bare.u.assign_coords(pole=bare.pole).bred.norm(norm), data.u.bred.norm(norm))
    # Distances need no pole, but a true latitude does.
    assert_allclose(
        bare.u.bred.local_dimension(radius=130), data.u.bred.local_dimension(radius=130)
    )
    with pytest.raises(ValueError, match="only rotated ones"):
        bare.u.bred.norm(norm)


def test_stations_on_a_rotated_grid():
    data, _ = rotated()
    data = xr.Dataset({"t": data.u * 0 + data.rlat + 2 * data.rlon + data.member, "p": data.pole})
    point = data.isel(rlat=[2], rlon=3)
    rows = xr.Dataset({n: ("row", point[n].values) for n in ("lat", "lon")} | {"t": ("row", [0.0])})
    options = {"operator": xbred.Interpolate(), "localization": xbred.GaspariCohn(100)}
    bare = data.drop_vars(["lat", "lon"])
    analysis = bare.bred.etkf(rows, 1.0, **options)
    assert_allclose(-analysis.t_innovation, point.t.mean("member"))
    assert_allclose(analysis.t, data.bred.etkf(rows, 1.0, **options).t)
    with pytest.raises(ValueError, match="only rotated ones"):
        bare.drop_vars("p").bred.etkf(rows, 1.0, **options)


def test_the_pole_of_a_real_file_gives_its_positions(real_files):
    data = xr.load_dataset(real_files / "models" / "rotated.nc")
    # The file's own attributes contradict its positions, which are those of EURO-CORDEX's pole.
    data.rotated_pole.attrs |= {
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162,
    }
    description = describe(data.drop_vars(["lat", "lon"]))
    stated = describe(data).grid.sites("A test").points
    assert_allclose(description.grid.sites("A test").points, stated, atol=0.1)
