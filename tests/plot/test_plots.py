import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import xbred
from tests.samples import globe, noise, ring

SCHEMES = {"scheme": ["RDBV", "BV", "mine"]}
FORECAST = ring(scheme=3, init=12, lead=3, member=4).assign_coords(SCHEMES)
TRUTH = ring(1, time=14)
LINES = {
    "score": lambda: FORECAST.bred.crps(TRUTH),
    "spread_error": lambda: FORECAST.isel(lead=1).bred.spread_error(TRUTH, bins=3),
    "rank_histogram": lambda: FORECAST.isel(lead=1).bred.rank_histogram(TRUTH),
    "reliability": lambda: FORECAST.isel(lead=1).bred.reliability(TRUTH, 0),
    "mvl": lambda: FORECAST.bred.mvl(),
    "projection": lambda: FORECAST.isel(lead=0).bred.project(ring(lyapunov_index=4)),
    "spectrum": lambda: noise(coords=SCHEMES, scheme=3, lyapunov_index=4).rename("exponents"),
}
PANELS = {
    "snapshot": lambda: FORECAST.isel(init=0, lead=0, member=0),
    "hovmoeller": lambda: FORECAST.isel(init=0, member=0),
    "spaghetti": lambda: FORECAST.isel(init=0, sector=0),
    "projection": lambda: (
        FORECAST.isel(lead=0).bred.rescale([1, 2]).bred.project(ring(lyapunov_index=4))
    ),
}


@pytest.fixture(autouse=True)
def _never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))


@pytest.mark.parametrize("kind", LINES)
def test_each_scheme_gets_its_own_colour_on_the_given_axes(kind):
    figure, ax = plt.subplots()
    assert getattr(LINES[kind]().bred.plot, kind)(ax=ax) is ax
    figure.canvas.draw()
    handles, names = ax.get_legend_handles_labels()
    colours = [h[0].get_facecolor() if kind == "rank_histogram" else h.get_color() for h in handles]
    assert (names, len(set(colours))) == (SCHEMES["scheme"], 3)
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert plt.get_fignums() == [figure.number]


@pytest.mark.parametrize("kind", PANELS)
def test_each_scheme_gets_its_own_panel(kind):
    axes = getattr(PANELS[kind]().bred.plot, kind)()
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == SCHEMES["scheme"]
    with pytest.raises(ValueError, match="needs 3 Axes"):
        getattr(PANELS[kind]().bred.plot, kind)(ax=axes[0])


def test_a_scheme_keeps_its_colour_between_plots():
    scores = LINES["score"]()
    assert (
        scores.bred.plot.score().lines[1].get_color()
        == scores.sel(scheme="BV").bred.plot.score().lines[0].get_color()
    )


def test_spread_is_horizontal_and_error_vertical():
    scores = LINES["spread_error"]().X.isel(scheme=0)
    assert_allclose(
        scores.bred.plot.spread_error().lines[0].get_xydata().T,
        scores.sel(statistic=["spread", "error"]),
    )


def test_spaghetti_takes_the_truth_at_the_point_and_the_valid_times():
    ax = FORECAST.isel(scheme=0, init=5, sector=2).bred.plot.spaghetti(TRUTH)
    assert_allclose(ax.lines[-1].get_ydata(), TRUTH.X[5:8, 2])
    assert_allclose(ax.lines[-2].get_ydata(), FORECAST.X[0, 5, :, :, 2].mean("member"))


def test_a_snapshot_lays_the_fast_variables_along_their_sectors():
    (fast,) = (line for line in ring().bred.plot.snapshot().lines if line.get_label() == "Y")
    assert_allclose(fast.get_ydata(), ring().Y.values.ravel())
    assert_allclose(np.round(fast.get_xdata()), np.repeat(range(5), 4))


def test_a_map_has_north_up_and_labels_from_attrs():
    field = globe(land=True).u
    ax = field.T.isel(lat=slice(None, None, -1)).bred.plot.snapshot()
    assert_allclose(ax.collections[0].get_array().filled(np.nan), field)
    assert ax.get_ylabel() == "latitude [degrees_north]"
    assert ax.figure.axes[1].get_ylabel() == "wind u [m s-1]"


def test_dates_of_another_calendar():
    time = xr.date_range("2001-01-01", periods=3, calendar="360_day", use_cftime=True)
    assert "days since" in ring(time=3).assign_coords(time=time).bred.plot.hovmoeller().get_ylabel()


def test_a_dimension_too_many_is_named():
    with pytest.raises(ValueError, match=r"cannot show 'member'\. Select"):
        xbred.plot.snapshot(ring(member=2))


@pytest.mark.parametrize("shape", [(1800,), (30, 60), (2, 15, 60)])
def test_a_field_is_drawn_at_its_positions(shape):
    j, i = np.mgrid[0:30, 0:60]
    lat, lon = 10 + j + 0.2 * i, (150 + i - 0.3 * j + 180) % 360 - 180  # across the date line
    dims = ("face", "j", "i")[-len(shape) :]
    coords = {"lat": (dims, lat.reshape(shape)), "lon": (dims, lon.reshape(shape))}
    field = xr.DataArray((lat + lon % 360).reshape(shape), coords, dims)
    (mesh,) = field.bred.plot.snapshot().collections
    drawn, corners = mesh.get_array(), mesh.get_coordinates()[:-1, :-1]
    assert abs(drawn - corners.sum(-1)).max() < 3
    assert 0.5 < drawn.count() / drawn.size < 0.75  # the slanted grid fills 0.64 of its frame


def test_many_schemes_get_colours_that_differ():
    scores = noise(coords={"scheme": ["BV", "bv", *"abcdefghijkl"]}, scheme=14, lead=2)
    colours = np.array([to_rgb(line.get_color()) for line in scores.bred.plot.score().lines])
    assert pdist(colours).min() > 0.15


@pytest.mark.parametrize("kind", [kind for kind in LINES if kind != "rank_histogram"])
def test_curves_take_panels_and_keywords(kind):
    axes = getattr(LINES[kind]().bred.plot, kind)(col="scheme", lw=4, ylim=(1, 2))
    assert [(ax.lines[0].get_linewidth(), ax.get_ylim()) for ax in axes] == [(4, (1, 2))] * 3


@pytest.mark.parametrize("wrap", [xr.DataArray, xr.DataArray.to_dataset])
def test_the_ranks_of_pairs_are_held_to_the_line_of_pairs(wrap):
    vectors, control = wrap(ring(member=2).X), 0 * ring().X

    def lines(**options):
        counts = vectors.bred.ensemble(control, **options).bred.rank_histogram(control)
        return [line.get_ydata() for line in counts.bred.plot.rank_histogram().lines]

    assert_allclose(lines()[1][:-1], np.array([1, 1, 2, 1, 1]) / 6)
    assert_allclose(lines(include_control=True), [[1 / 6] * 2])
    assert_allclose(lines(center="mean"), [[1 / 3] * 2])


def test_an_experiment_is_taken_as_it_comes():
    sizes, coords = {"scheme": 3, "delta": 1, "variable": 2, "lead": 2}, {"variable": ["X", "Y"]}
    rmse = abs(noise(coords=SCHEMES | coords, **sizes))
    counts = (10 * rmse + xr.DataArray([1, 2, 3], {"rank": [1, 2, 3]})).astype(int)
    scores = xr.Dataset({"rmse": rmse, "spread": rmse / 2, "rank_count": counts})
    scores["rmse_interval"] = rmse * xr.DataArray([0.9, 1.1], dims="bound")
    one = scores.isel(scheme=0, delta=0, variable=1)
    assert_allclose(scores.bred.plot.score(variable="Y").lines[0].get_ydata(), one.rmse)
    assert_allclose(scores.bred.plot.spread_error().lines[1].get_xydata().T, [one.spread, one.rmse])
    bars = scores.bred.plot.rank_histogram()[1, 0].patches[:3]
    assert_allclose([bar.get_height() for bar in bars], one.rank_count[0] / one.rank_count[0].sum())


def test_a_spectrum_of_singular_values():
    values = xr.DataArray([9.0, 0.5], {"singular_index": [1, 2]})
    ax = xbred.plot.spectrum(xbred.SingularVectors(values, None, None))
    assert_allclose(ax.lines[0].get_xydata(), [[1, 9], [2, 0.5]])
    assert (ax.get_yscale(), ax.lines[1].get_ydata()[0]) == ("log", 1)


def test_growth_of_bred_vectors():
    run = xr.DataArray(np.ones((5, 3)), {"time": np.arange(5.0)}, ("time", "k"), "y")
    model = xbred.models.from_step(lambda states, start, duration: states * 2**duration)
    vectors = run.bred.breed(model, 0.1, 2, at=[1.0, 2, 4], growth=True, rng=0)
    upper, lower = vectors.bred.plot.growth()
    assert_allclose(upper.lines[2].get_xydata(), [[1, np.nan], [2, np.log(2)], [4, np.log(2)]])
    assert_allclose(lower.lines[0].get_ydata(), vectors.bred.dimension())
    with pytest.raises(ValueError, match="growth=True"):
        vectors.drop_vars("log_growth").bred.plot.growth()


def test_growth_of_a_history_file_is_per_day(tmp_path):
    logs = ("time", "member"), [[0.0, 0], [1, 2], [2, 6]], {"growth_over": "run"}
    time = xr.date_range("2020-01-01", periods=3, freq="12h")
    history = xr.Dataset({"log_growth": logs, "dimension": ("time", [2, 1.5, 1.2])}, {"time": time})
    history.to_netcdf(tmp_path / "history.nc")
    upper, lower = xbred.plot.growth(tmp_path / "history.nc")
    assert_allclose([line.get_ydata()[1:] for line in upper.lines[:3]], [[2, 2], [4, 8], [3, 5]])
    assert_allclose(lower.lines[0].get_ydata(), history.dimension)


def test_the_labels_of_rows_of_stamp_maps_do_not_overlap():
    latitude = ("latitude", np.linspace(-90, 90, 7), {"units": "degrees_north"})
    longitude = ("longitude", np.arange(0.0, 360, 30), {"units": "degrees_east"})
    stamps = xr.DataArray(
        np.random.default_rng(0).normal(size=(10, 7, 12)),
        {"member": range(10), "latitude": latitude, "longitude": longitude},
        ("member", "latitude", "longitude"),
    )
    axes = stamps.bred.plot.snapshot(col="member", col_wrap=4)
    axes[0].figure.draw_without_rendering()
    upper, lower = (axes[number].yaxis.label.get_window_extent() for number in (0, 4))
    assert upper.y0 > lower.y1
