"""Where fields are drawn: stamp maps, sections, contours and cartopy axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xbred.plot import _maps

LAT = xr.DataArray(np.arange(-85.0, 90, 10), dims="lat")
LON = xr.DataArray(np.arange(5.0, 360, 10), dims="lon")
NORTH = (LAT + 0 * LON).assign_coords(lat=LAT, lon=LON).rename("t")
MEMBERS = NORTH + xr.DataArray([0.0, 10, 20], {"member": [0, 1, 2]})
LEVEL = xr.Variable("level", [850.0, 500, 250], {"units": "hPa"})


@pytest.fixture(autouse=True)
def _few_pixels(monkeypatch):
    monkeypatch.setattr(_maps, "_FEWEST_PIXELS", 80)


@pytest.fixture
def crs():
    return pytest.importorskip("cartopy.crs")


def vertices(contours):
    return np.concatenate([path.vertices for path in contours.get_paths()])


def pixels(mesh):
    """The centres and the values of the pixels that are drawn."""
    corners, values = mesh.get_coordinates(), mesh.get_array()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    return np.asarray(centres)[~values.mask], values.compressed()


def as_mesh(field):
    cells = field.stack(cell=["lat", "lon"]).reset_index("cell")
    return cells.isel(cell=np.random.default_rng(0).permutation(cells.sizes["cell"]))


def test_stamp_maps_share_a_scale_and_say_what_they_show():
    field = MEMBERS.assign_coords(level=LEVEL[1], time=np.datetime64("2020-01-02T06", "ns"))
    axes = field.bred.plot.snapshot(col="member", col_wrap=2, cmap="PuOr", vmax=50)
    assert [ax.get_title() for ax in axes] == ["member 0", "member 1", "member 2"]
    assert axes[0].figure.get_suptitle() == "time 2020-01-02 06:00, 500 hPa"
    assert len(axes[0].figure.axes) == 4
    for ax, member in zip(axes, field.transpose("member", ...), strict=True):
        (mesh,) = ax.collections
        assert (mesh.get_clim(), mesh.cmap.name) == ((-50, 50), "PuOr")
        assert_allclose(mesh.get_array(), member)


def test_rows_and_columns_and_robust_limits():
    field = MEMBERS[..., :2] + xr.DataArray([100, 200, 900], {"level": LEVEL})
    axes = field.bred.plot.snapshot(row="member", col="level", robust=True)
    assert axes.shape == (2, 3)
    assert axes[1, 2].get_title() == "member 1, 250 hPa"
    assert_allclose(axes[1, 2].collections[0].get_array(), NORTH + 910)
    assert_allclose(axes[0, 0].collections[0].get_clim(), np.percentile(field, [2, 98]))


@pytest.mark.parametrize(
    ("attrs", "is_down"),
    [({"units": "hPa"}, True), ({"positive": "down"}, True), ({"positive": "up"}, False)],
)
def test_levels_stand_upright(attrs, is_down):
    levels = xr.DataArray([1.0, 2, 3], {"z": ("z", LEVEL.values, attrs)})
    in_time = levels * xr.DataArray([1, 2], {"time": [0, 1]})
    section = (NORTH.isel(lon=0) * levels).bred.plot.snapshot()
    for ax in (section, levels.bred.plot.snapshot(), in_time.bred.plot.hovmoeller()):
        assert ax.yaxis_inverted() == is_down
        assert min(ax.get_ylim()) <= 250 < 850 <= max(ax.get_ylim())


def test_a_region_across_the_date_line_stays_in_one_piece():
    region = NORTH.sel(lon=slice(160, 200))
    ax = region.assign_coords(lon=(region.lon + 180) % 360 - 180).bred.plot.snapshot()
    assert ax.get_xlim() == (160, 200)


@pytest.mark.parametrize("regrid", [lambda field: field, as_mesh])
def test_contours_of_the_control_are_taken_at_the_time_of_the_vector(regrid):
    control = NORTH + xr.DataArray([0.0, 20], {"time": [0.0, 1.0]})
    control = regrid(control.assign_coords(lon=(control.lon + 180) % 360 - 180))
    vector = NORTH.assign_coords(time=1.0)
    ax = vector.bred.plot.snapshot(over=control, over_kwargs={"levels": [50]})
    x, y = vertices(ax.collections[1]).T
    assert_allclose(y, 30)
    assert (x.min(), x.max(), ax.get_xlim()) == (5, 355, (0, 360))


def test_contours_in_a_hovmoeller_diagram_lie_at_their_dates():
    days = xr.DataArray([0.0, 2], {"time": xr.date_range("1970-01-11", periods=2)})
    field = NORTH.isel(lat=0) * 0 + days
    ax = field.bred.plot.hovmoeller(over=field, over_kwargs={"levels": [1]})
    assert_allclose(vertices(ax.collections[1])[:, 1], 10.5)  # Matplotlib counts days from 1970.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": MEMBERS}, "over= has 'member'"),
        ({"over": NORTH.drop_vars(["lat", "lon"])}, "same kind of coordinates"),
        ({"col": "member"}, "needs the dimension 'member'"),
        ({"transform": object()}, "needs cartopy axes"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        NORTH.bred.plot.snapshot(**options)


def test_spaghetti_of_a_contour_has_each_member_the_mean_and_the_truth():
    ax = MEMBERS.rename("t").bred.plot.spaghetti(NORTH - 7, contour=40)
    for contours, latitude in zip(ax.collections, [40, 30, 20, 30, 47], strict=True):
        assert_allclose(vertices(contours)[:, 1], latitude)
    with pytest.raises(ValueError, match="between -85 and 105"):
        MEMBERS.bred.plot.spaghetti(contour=5520)


@pytest.mark.parametrize(
    ("name", "centre", "regrid"),
    [("PlateCarree", 180, as_mesh), ("Robinson", 0, xr.DataArray), ("Orthographic", 100, as_mesh)],
)
def test_cartopy_axes_show_values_and_contours_at_their_positions(crs, name, centre, regrid):
    projection = getattr(crs, name)(centre)
    field = regrid(NORTH * 0 + np.cos(np.deg2rad(LAT)) * np.sin(np.deg2rad(LON)))
    ax = plt.axes(projection=projection)
    field.bred.plot.snapshot(ax=ax, over=regrid(NORTH), over_kwargs={"levels": [30]})
    centres, values = pixels(ax.collections[0])
    lon, lat, _ = np.deg2rad(crs.PlateCarree().transform_points(projection, *centres.T)).T
    # No point is more than 7.1 degrees from a centre, and the field's slope is at most 1.
    assert abs(values - np.cos(lat) * np.sin(lon)).max() < np.deg2rad(7.1)
    assert np.ptp(ax.get_xlim()) > 0.95 * np.ptp(projection.x_limits)
    line = crs.PlateCarree().transform_points(projection, *vertices(ax.collections[1]).T)
    assert_allclose(line[:, 1], 30, atol=1)


def test_a_plane_needs_a_grid_mapping_or_a_transform_on_cartopy_axes(crs):
    metres = np.linspace(-5e5, 5e5, 11)
    axes = {name: (name, metres, {"units": "m"}) for name in "yx"}
    field = xr.DataArray(np.ones((11, 11)), axes, ("y", "x"), "t")
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 20,
        "latitude_of_projection_origin": 50,
    }
    options = {"subplot_kws": {"projection": crs.PlateCarree()}}
    for ax in (
        field.to_dataset().assign(crs=((), 0, mapping)).bred.plot.snapshot(**options),
        field.bred.plot.snapshot(transform=crs.LambertAzimuthalEqualArea(20, 50), **options),
    ):
        assert_allclose(pixels(ax.collections[0])[0].mean(axis=0), [20, 50], atol=0.3)
    with pytest.raises(ValueError, match="grid mapping or with transform="):
        field.bred.plot.snapshot(**options)


def test_observations_are_marked_at_their_positions_on_cartopy_axes(crs):
    status = "obs", [0, 0], {"flag_meanings": "used outside rejected"}
    rows = xr.Dataset({"t_status": status}, {"lon": ("obs", [10, 200]), "lat": ("obs", [5, -40])})
    ax = rows.bred.plot.health(ax=plt.axes(projection=crs.PlateCarree(180)))
    assert_allclose(ax.collections[0].get_offsets(), [[-170, 5], [20, -40]])
