"""Observations as they really come."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xbred
from tests.samples import assert_close, assert_round_trip, globe, noise
from xbred import GaspariCohn, Interpolate
from xbred._tiles import chunks
from xbred.experiment import Observing, open_run, twin_experiment


def interpolated(field, **positions):
    """What Interpolate gives for a field, read off the innovations of zeros."""
    members = xr.concat([field - 1, field + 1], "member").to_dataset(name="t")
    rows = pd.DataFrame(positions).assign(t=0.0).to_xarray()
    return -members.bred.etkf(rows, 1.0, operator=Interpolate()).t_innovation.values


def smooth(lat, lon):
    phi, lam = np.deg2rad(lat), np.deg2rad(lon)
    return np.sin(2 * np.cos(phi) * np.cos(lam) + np.sin(phi)) + np.cos(phi) * np.sin(lam)


def on_sphere(kind, rows):
    lat = (
        np.linspace(90, -90, rows + 1)
        if kind == "poles"
        else np.linspace(-90, 90, 2 * rows + 1)[1::2]
    )
    lon = np.linspace(-180, 180, 2 * rows, endpoint=False)
    if kind in ("poles", "centres"):
        return xr.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon})
    if kind == "curvilinear":
        phi, lam = np.deg2rad(np.meshgrid(lat, lon, indexing="ij"))
        x, y, z = np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)
        lat, lon = np.rad2deg([np.arcsin(0.6 * x + 0.8 * z), np.arctan2(y, 0.8 * x - 0.6 * z)])
    else:  # a Fibonacci spiral
        number = np.arange(2 * rows**2)
        lat, lon = np.rad2deg(np.arcsin((number + 0.5) / rows**2 - 1)), number * 137.50776405 % 360
    dims = ("j", "i")[: lat.ndim]
    return xr.DataArray(smooth(lat, lon), {"lat": (dims, lat), "lon": (dims, lon)}, dims)


@pytest.mark.parametrize("kind", ["poles", "centres", "curvilinear", "unstructured"])
@pytest.mark.parametrize(
    ("north", "east"), [((-90, 90), (-360, 360)), ((-60, 60), (176, 184)), ((87, 90), (0, 360))]
)
def test_second_order_on_the_sphere(kind, north, east):
    generator = np.random.default_rng(0)
    lat, lon = generator.uniform(*north, 3000), generator.uniform(*east, 3000)
    lat[:2] = north
    errors = [
        np.sqrt(
            np.mean((interpolated(on_sphere(kind, rows), lat=lat, lon=lon) - smooth(lat, lon)) ** 2)
        )
        for rows in (15, 60)
    ]
    assert errors[1] < errors[0] / 4**1.6  # between the first order and the second
    assert errors[1] < 2 * (np.pi / 60) ** 2


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "unstructured"])
def test_exact_for_a_linear_field_on_the_plane(kind):
    y, x = np.meshgrid(np.linspace(3, 0, 9) ** 1.3, np.linspace(0, 5, 11), indexing="ij")
    coords = {"y": y[:, 0], "x": x[0]}
    if kind != "regular":
        x, y = x + 0.1 * np.sin(y), y + 0.1 * np.sin(x)
        coords = {"x": (("j", "i"), x), "y": (("j", "i"), y)}
    field = xr.DataArray(2 + 3 * x - y, coords, ("y", "x") if kind == "regular" else ("j", "i"))
    field = field.stack(cell=["j", "i"], create_index=False) if kind == "unstructured" else field
    east, north = np.random.default_rng(0).uniform(0.2, 4, (2, 50))
    result = interpolated(field, X=[*east, 7], Y=[*north, 1])
    assert_allclose(result, [*(2 + 3 * east - north), np.nan], atol=1e-12)


def test_edges_coasts_and_periods():
    regional = xr.DataArray(
        [[0.0, 10, 20], [0, 10, np.nan]], {"lat": [0, 10], "lon": [170, 180, -170]}
    )
    result = interpolated(
        regional, lat=[0, 5, 10, 5, 11, np.nan], lon=[185, -175, 190, 0, 175, 175]
    )
    assert_allclose(result, [15, 40 / 3, np.nan, np.nan, np.nan, np.nan])
    box = noise(0, {"y": np.arange(4.0), "x": np.arange(5.0)}, y=4, x=5)
    box = box.bred.standardize(periodic={"x": 5, "y": 4})
    assert_allclose(interpolated(box, x=[-0.5], y=[3.5]), box[[0, 3], [0, 4]].mean())
    ring = noise(0, {"sector": range(6)}, sector=6)
    assert_allclose(interpolated(ring, sector=[5.25]), 0.75 * ring[5] + 0.25 * ring[0])
    mesh = on_sphere("unstructured", 30)
    ocean = mesh[abs(mesh.lat) > 20]
    assert_array_equal(np.isnan(interpolated(ocean, lat=[0, 50], lon=[10, 10])), [True, False])


def test_levels():
    flat = xr.zeros_like(on_sphere("poles", 6))
    level = xr.DataArray([850.0, 200, 500], dims="plev", attrs={"units": "hPa"})
    field, position = (flat + np.log(level)).assign_coords(plev=level), {"lat": 5, "lon": 7}
    result = interpolated(
        field.drop_attrs(deep=False), **position, Pressure=[700, 200, 900, np.nan]
    )
    assert_allclose(result, np.log([700, 200, np.nan, np.nan]))
    height = (100 + flat.lat) * xr.DataArray([1, 3, 9], dims="z")
    hilly = (2 * height + flat).assign_coords(
        altitude=height.assign_attrs(standard_name="altitude", units="m")
    )
    assert_allclose(interpolated(hilly, **position, height=[500, 50]), [1000, np.nan])
    with pytest.raises(
        ValueError, match=r"at which level 't' is observed.*Give it a column 'plev'"
    ):
        interpolated(field, lat=[5], lon=[7])


CSV = """id,LAT,Lon,Time,U,v,error
a,15,60,2020-01-01 00:10,1,,0.5
a,15,60,2019-12-31 23:50,2,1.5,0.7
,,,,,,
b,-45,-45,2020-01-01 00:00,,90,0.5
c,45,-60,2020-01-01 00:00,-1,0,1
"""
PRIOR = globe(step=30, member=6).assign_coords(time=np.datetime64("2020-01-01"))


@pytest.mark.parametrize(
    "form", [lambda f: f, lambda f: f.set_index("id"), pd.DataFrame.convert_dtypes]
)
def test_a_table_as_pandas_reads_it(form, tmp_path):
    table = form(pd.read_csv(io.StringIO(CSV))).to_xarray()
    options = {"operator": Interpolate(), "localization": GaspariCohn(4000), "reject": 5}
    analysis = PRIOR.bred.etkf(table, "error", **options)
    assert_array_equal(analysis.u_status, [1, 1, 0, 0, 1])
    assert_array_equal(analysis.v_status, [0, 1, 0, 2, 1])
    assert (analysis.etkf_used, analysis.etkf_rejected, analysis.etkf_outside) == (5, 1, 0)
    at = {"lat": ("row", [15.0, 15, 45]), "lon": ("row", [60.0, 60, 300])}
    clean = xr.Dataset({"u": ("row", [1.0, 2, -1]), "v": ("row", [np.nan, 1.5, 0])}, at)
    errors = xr.DataArray([0.5, 0.7, 1], dims="row")
    expected = PRIOR.bred.etkf(clean, errors, localization=options["localization"])
    assert_allclose(analysis.to_dataarray(), expected.to_dataarray(), atol=1e-12)
    assert_allclose(analysis.u_innovation[0], 1 - PRIOR.u.sel(lat=15, lon=60).mean())
    assert_allclose(PRIOR.bred.etkf(table, table.error, **options).u, analysis.u)
    assert analysis.bred.etkf(clean, errors, reject=9).u_status.dims == ("row",)
    assert analysis.bred.spread(weights="area").u > 0
    assert xbred.plot.health(analysis).get_legend().get_texts()[0].get_text() == "used (3)"
    if "index" in table.dims:
        assert_round_trip(analysis, tmp_path / "analysis.nc")


def test_rows_and_columns_that_do_not_count_are_told_of():
    with pytest.raises(TypeError, match=r"Call its \.to_xarray"):
        PRIOR.bred.etkf(pd.read_csv(io.StringIO(CSV)), 1, operator=Interpolate())
    table = pd.read_csv(io.StringIO(CSV)).to_xarray()
    with pytest.warns(xbred.XbredWarning, match="'rain' of obs are not assimilated"):
        PRIOR.bred.etkf(table.assign(rain=table.v), 1, operator=Interpolate())
    with pytest.warns(xbred.XbredWarning, match="4 of 4 rows are skipped.*3 hours"):
        later = PRIOR.assign_coords(time=np.datetime64("2020-01-02")).bred.etkf(
            table, 1, operator=Interpolate()
        )
    assert_array_equal(later.u, PRIOR.u)


def test_relaxation_gives_back_spread_and_keeps_the_mean():
    plain, relaxed = (PRIOR.bred.etkf(globe(1, step=30), 1, relaxation=a) for a in (None, 0.8))
    assert_close(relaxed.mean("member"), plain.mean("member"))
    assert_close(relaxed.std("member"), 0.2 * plain.std("member") + 0.8 * PRIOR.std("member"))


@pytest.mark.parametrize("chunked", [False, True])
def test_the_vertical_taper_is_in_log_pressure(chunked, monkeypatch):
    monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    levels = ("level", [1000, 1000 / np.e**0.5, 300], {"units": "hPa"})
    prior = globe(names=["t"], step=30, member=6, level=3).assign_coords(level=levels)
    prior["ps"] = prior.t.isel(level=0, drop=True) ** 2
    pressure = ("row", [1e5], {"units": "Pa"})
    row = xr.Dataset(
        {"t": ("row", [3.0]), "lat": ("row", [15]), "lon": ("row", [60]), "p": pressure}
    )

    def column(data, error, vertical):
        taper = GaspariCohn(900, vertical=vertical)
        analysis = data.bred.etkf(row, error, operator=Interpolate(), localization=taper)
        return analysis.sel(lat=15, lon=60)

    tapered = column(prior.chunk(level=1, member=2) if chunked else prior, 1, 0.5)
    assert_allclose(tapered.ps, column(prior, 1, None).ps)
    for level, error in enumerate((1, (24 / 5) ** 0.5, 1e12)):
        assert_allclose(tapered.t.isel(level=level), column(prior, error, None).t.isel(level=level))


def test_stations_on_era5(era5):
    fields = era5.isel(time=0, drop=True).drop_vars("step")
    truth, prior = fields.isel(number=1, drop=True), fields.drop_isel(number=1)
    generator, errors = np.random.default_rng(0), {"t": 0.2, "z": 10.0}
    positions = {
        "lat": np.rad2deg(np.arcsin(generator.uniform(-1, 1, 3000))),
        "lon": generator.uniform(0, 357, 3000),
        "pressure": generator.choice([500, 850], 3000),
    }
    at = dict(zip(["latitude", "longitude", "isobaricInhPa"], positions.values(), strict=True))
    seen = truth.interp({name: xr.DataArray(column, dims="index") for name, column in at.items()})
    table = pd.DataFrame(positions | {n: generator.normal(seen[n], errors[n]) for n in errors})
    gross = generator.random(3000) < 0.02
    spoilt = table.assign(**{n: table[n] + gross * 50 * errors[n] for n in errors})

    def error(rows, **options):
        taper = GaspariCohn(200, vertical=0.3)
        result = prior.bred.etkf(
            rows.to_xarray(), errors, operator=Interpolate(), localization=taper, **options
        )
        return result.bred.rmse(truth, weights="area").to_dataarray().values

    clean = error(table)
    assert (clean < prior.bred.rmse(truth, weights="area").to_dataarray().values).all()
    assert (error(spoilt, reject=3) < 1.03 * clean).all()
    assert (error(spoilt) > 1.2 * clean).all()


def lorenz_error(seed, members, cycles, **options):
    model = xbred.models.Lorenz96(dt=0.05)
    state = model.initial_state(rng=seed)
    truth = state.bred.integrate(model, cycles * 0.05, every=0.05)
    prior, obs = (
        state.bred.add_noise(1, members=members, rng=seed + 10),
        truth.bred.add_noise(1, rng=seed + 20),
    )
    analysis = prior.bred.assimilate(model, obs, 1, inflation="adaptive", **options)
    assert 1 < analysis.innovations.inflation.mean() < 1.3
    return float(analysis.mean.isel(time=slice(200, None)).bred.rmse(truth, dim="sector").X.mean())


@pytest.mark.parametrize("seed", range(5))
def test_adaptive_inflation_on_lorenz_96(seed):
    print(error := lorenz_error(seed, 24, 3000))
    assert error <= 0.25


def test_adaptive_inflation_with_localization():
    assert lorenz_error(0, 10, 800, localization=GaspariCohn(7)) < 0.3


@pytest.mark.parametrize("form", ["series", "table", "dates"])
def test_a_window_gives_the_kalman_filter_at_its_end(form):
    matrix = np.eye(4) + 0.3 * noise(5, a=4, b=4).values
    hour = np.timedelta64(1, "h") if form == "dates" else 1.0
    zero = np.datetime64("2020-01-01", "ns") if form == "dates" else 0.0

    def step(states, start, duration):
        return states.copy(
            data={"u": states.u.values @ np.linalg.matrix_power(matrix.T, round(duration / hour))}
        )

    model = xbred.models.from_step(step, dt=hour)
    prior = xr.Dataset({"u": noise(member=7, x=4).variable}, {"x": range(4), "time": zero})
    steps, values = np.array([1, 2, 3, 5, 7]), noise(1, time=5, x=2).values
    obs = xr.Dataset({"u": (("time", "x"), values)}, {"time": zero + steps * hour, "x": [0, 2]})
    options = {}
    if form != "series":
        obs = obs.to_dataframe().reset_index().sample(frac=1, random_state=0).to_xarray()
        options = {"operator": Interpolate()}
    analysis = prior.bred.assimilate(model, obs, 0.5, window=4 * hour, **options)
    mean, covariance, seen = prior.u.mean("member").values, np.cov(prior.u.T), np.eye(4)[[0, 2]]
    for number in range(1, 9):
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T
        for observed in values[steps == number]:
            gain = (
                covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + 0.25 * np.eye(2))
            )
            mean, covariance = (
                mean + gain @ (observed - seen @ mean),
                covariance - gain @ seen @ covariance,
            )
    assert_array_equal(analysis.mean.time, zero + np.array([4, 8]) * hour)
    assert_allclose(analysis.mean.u[-1], mean, rtol=0, atol=1e-10)
    assert_allclose(np.cov(analysis.ensemble.u.T), covariance, rtol=0, atol=1e-10)


def test_odd_minutes_lie_between_the_models_steps():
    model = xbred.models.from_step(lambda s, _, span: s + span / np.timedelta64(1, "m"), dt="1h")
    prior = PRIOR - PRIOR.mean("member")
    times = pd.to_datetime(["2020-01-01 07:23", None, "2020-01-01 00:01"])
    table = pd.DataFrame({"lat": 3, "lon": 9, "time": times, "u": [443.5, 0, 101]}).to_xarray()
    options = {"operator": Interpolate(), "reject": 3, "localization": GaspariCohn(2000)}
    analysis = prior.bred.assimilate(model, table, 1, window="6h", **options)
    assert_allclose(analysis.observations.u_innovation, [0.5, np.nan, 100])
    assert_array_equal(analysis.observations.u_status, [1, 3, 2])
    assert_array_equal(analysis.innovations.rejected.squeeze(), [1, 0])
    assert len(xbred.plot.health(analysis)) == 2
    with pytest.raises(ValueError, match="Without window=, the time between observations"):
        prior.bred.assimilate(model, table, 1, **options)


@pytest.mark.parametrize("reject", [None, 3])
def test_a_twin_experiment_remembers_that_its_filter_diverged(reject, tmp_path):
    model = xbred.models.Lorenz96(dt=0.05)
    settings = {
        "schemes": ["random"],
        "delta": 1,
        "lead": 0.1,
        "forecasts": 3,
        "interval": 1,
        "spinup": 5,
    }

    def run(folder=None, **observing):
        observing = Observing(error_std=1.0, every=0.05, reject=reject, **observing)
        return twin_experiment(
            model, model.initial_state(rng=0), observing, vectors=2, folder=folder, **settings
        )

    for result in (lambda: run(tmp_path, members=4),) * 2 + (lambda: open_run(tmp_path),):
        with pytest.warns(xbred.XbredWarning, match="diverged"):
            assert result().diverged.all()
    positions = {"sector": np.arange(0.3, 40, 0.8)}
    healthy = run(
        members=30,
        inflation="adaptive",
        window=0.1,
        relaxation=0.1,
        operator=Interpolate(),
        select=positions,
    )
    assert not healthy.diverged.any()
    assert healthy.analysis_error < 0.5 * 40**0.5


def test_a_table_with_an_index_of_two_levels():
    table = pd.read_csv(io.StringIO(CSV), parse_dates=["Time"]).dropna(how="all")
    flat, spread = (
        PRIOR.bred.etkf(form.to_xarray(), "error", operator=Interpolate())
        for form in (table, table.set_index(["Time", "id"]))
    )
    assert_allclose(spread.to_dataarray(), flat.to_dataarray(), atol=1e-12)
