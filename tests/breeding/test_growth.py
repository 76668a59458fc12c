"""``growth=True`` on breed and cycle, and growth_rate on what they give."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xbred
from xbred._breeding.rescaling import cycle_with_sizes
from xbred._tiles import chunks

MODEL = xbred.models.Lorenz96()
RNG = np.random.default_rng(0)
CONTROL = xr.DataArray(RNG.normal(size=6), dims="x", name="u")
FORECASTS = xr.DataArray(RNG.normal(size=(3, 6)), {"member": range(3)}, ("member", "x"), "u")
GROWN = np.linalg.norm(FORECASTS - CONTROL, axis=1)


@pytest.fixture(scope="module")
def run():
    states = MODEL.initial_state(rng=0).bred.integrate(MODEL, duration=0.5, every=0.05)
    return states[next(iter(states.data_vars))]


@pytest.fixture(scope="module")
def vectors(run):
    return run.bred.breed(MODEL, 0.1, 3, at=run.time, rng=0, growth=True)


def halved(vectors, delta, metric):
    return vectors / 2


@pytest.mark.parametrize("how", ["each", "largest", "orthogonal", "transform", halved])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_breed_sums_the_growth_of_every_cycle(run, how, noise):
    options = {"at": run.time, "how": how, "noise": noise, "rng": 1}
    bred = run.bred.breed(MODEL, [0.1, 1], 3, growth=True, **options)
    xr.testing.assert_identical(
        bred.drop_vars("log_growth"), run.bred.breed(MODEL, [0.1, 1], 3, **options)
    )
    assert bred.log_growth.dims == ("delta", "time", "member")

    def tendency(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    def advance(x, dt=MODEL.dt):
        for _ in range(round(0.05 / dt)):
            k1 = tendency(x)
            k2 = tendency(x + dt / 2 * k1)
            k3 = tendency(x + dt / 2 * k2)
            x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3))
        return x

    before, control = bred.values[:, :-1], run.values[:-1, None]
    grown = advance(control + before) - advance(control)
    terms = np.log(np.linalg.norm(grown, axis=-1) / np.linalg.norm(before, axis=-1))
    assert (bred.log_growth[:, 0] == 0).all()
    assert_allclose(bred.log_growth[:, 1:], terms.cumsum(1), atol=1e-9)
    assert_allclose(bred.bred.growth_rate(), terms / 0.05, atol=1e-7)


def test_cycles_that_are_not_kept_count(run, vectors):
    last = run.bred.breed(MODEL, 0.1, 3, rng=0, growth=True)
    xr.testing.assert_equal(last.log_growth, vectors.log_growth[-1])
    rate = vectors.isel(time=[10, 0]).bred.growth_rate()
    assert_allclose(rate[0], last.log_growth / 0.5)


def test_small_vectors_grow_at_the_leading_exponent():
    run = MODEL.initial_state(rng=0).bred.integrate(MODEL, duration=420, every=0.05)
    bred = run.bred.breed(MODEL, 1e-6, 1, at=run.time[400::400], rng=0, growth=True)
    rates = bred.bred.growth_rate().values.ravel()  # Blocks of 20 time units are independent.
    error = rates.std(ddof=1) / np.sqrt(rates.size)
    assert error < 0.05
    assert abs(rates.mean() - 1.67) < 3 * error
    spectrum = run.bred.lyapunov(MODEL, 1, spinup=20)
    assert abs(rates.mean() - float(spectrum.exponents[0])) < 3 * error


@pytest.mark.parametrize("how", ["each", "orthogonal", "transform"])
@pytest.mark.parametrize("storage", ["memory", "dask", "large"])
def test_cycle_divides_by_delta(how, storage, monkeypatch):
    if storage == "large":
        monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
    forecasts = FORECASTS if storage == "memory" else FORECASTS.chunk(x=3)
    options = {"how": how, "noise": 0.2, "rng": 0}
    bred = forecasts.bred.cycle(CONTROL, [0.5, 2], growth=True, **options)
    assert (bred.log_growth.chunks is None) == (storage == "memory")
    assert_allclose(bred.log_growth, np.log(GROWN / [[0.5], [2]]))
    plain = forecasts.bred.cycle(CONTROL, [0.5, 2], **options)
    xr.testing.assert_identical(bred.drop_vars("log_growth"), plain)


def test_cycle_warns_where_the_earlier_size_is_open():
    with pytest.warns(xbred.XbredWarning, match="does not fix a member's size"):
        bred = FORECASTS.bred.cycle(CONTROL, 2, how="largest", growth=True)
    assert_allclose(bred.log_growth, np.log(GROWN.max() / 2))
    sizes = cycle_with_sizes(FORECASTS.to_dataset(), CONTROL, 2, how="largest")[1]
    assert_allclose(sizes.size_before, GROWN)
    assert_allclose(sizes.size_after, 2 * GROWN / GROWN.max())


@pytest.mark.parametrize("lazy", [False, True])
def test_rates_of_a_series_of_cycles(lazy, tmp_path):
    cycles = [
        (time * (FORECASTS - CONTROL))
        .assign_coords(time=time)
        .bred.cycle(0 * CONTROL, 2, growth=True)
        for time in (1.0, 2.0, 4.0)
    ]
    xr.concat(cycles, "time", coords="different", compat="equals").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", chunks={} if lazy else None) as series:
        rates = series.bred.growth_rate()
        assert (rates.chunks is not None) == lazy
        assert_allclose(rates, [np.log(GROWN), np.log(2 * GROWN) / 2])


def test_only_the_breeding_norm_is_taken(run):
    weights = 1 + abs(run.isel(time=0, drop=True))
    bred = run.bred.breed(
        MODEL, 0.1, 2, at=run.time, norm=xbred.Norm(weights=weights), rng=0, growth=True
    )
    same = bred.bred.growth_rate(norm=xbred.Norm(weights=weights.copy()))
    assert_allclose(same, bred.bred.growth_rate())
    for other in (xbred.Norm(), xbred.Norm(weights=weights**2)):
        with pytest.raises(ValueError, match="was measured with"):
            bred.bred.growth_rate(norm=other)


def test_sums_of_several_calls_are_refused(run):
    first = run[:6].bred.breed(MODEL, 0.1, 2, at=run.time[1:6], rng=0, growth=True)
    second = run[5:].bred.breed(MODEL, 0.1, start=first[-1], at=run.time[6:], growth=True)
    with pytest.raises(ValueError, match="several calls"):
        xr.concat([first, second], "time").bred.growth_rate()


def test_a_record_of_only_some_vectors_gives_a_warning(vectors):
    parts = [vectors, vectors.bred.rescale(0.1)]
    joined = xr.concat(parts, "scheme", coords="minimal", compat="override")
    with pytest.warns(xbred.XbredWarning, match="does not lie along 'scheme'"):
        assert_allclose(joined.bred.growth_rate(), vectors.bred.growth_rate())


def test_rescaled_vectors_without_a_record(vectors):
    bare = vectors.drop_vars("log_growth")
    for rescaled in (bare, bare.drop_attrs(), bare.drop_attrs().chunk(), bare.drop_vars("delta")):
        with pytest.raises(ValueError, match="growth=True"):
            rescaled.bred.growth_rate().compute()
    with pytest.warns(xbred.XbredWarning, match="come from breed"):
        bare.bred.growth_rate(norm=xbred.Norm("geometric"))


@pytest.mark.parametrize("along", ["lead", "time"])
@pytest.mark.parametrize("coords", ["minimal", ["log_growth"]])
def test_free_growth_ignores_a_stale_record(vectors, along, coords):
    start = vectors.isel(time=-1, drop=True).drop_attrs(deep=False)
    free = xr.concat([start, 2 * start, 4 * start], along, coords=coords, compat="equals")
    assert_allclose(free.assign_coords({along: [0.0, 1, 2]}).bred.growth_rate(), np.log(2))


@pytest.mark.parametrize(
    "verb",
    [
        lambda v, run: v.bred.spbv(1, fast=[v.name], rng=xbred.LabelSeed(0)),
        lambda v, run: v[-1].bred.spbv(1, fast=[v.name], rng=xbred.LabelSeed(0)),
        lambda v, run: v[-1].bred.rdbv(v[:5], fast=[v.name], rng=0),
        lambda v, run: v[-1, 0].bred.rescale(1, noise=0.1, rng=xbred.LabelSeed(0)),
        lambda v, run: v.bred.ensemble(run).bred.forecast(MODEL, lead=[0.05]),
        lambda v, run: (run + v).bred.cycle(run, 1),
        lambda v, run: (run + v).bred.crps(run),
        lambda v, run: v[-1, 0].bred.cycle(v[-1, 1].drop_vars("member"), 1),
        lambda v, run: run[3:].bred.breed(MODEL, 0.1, start=v[3]),
        lambda v, run: v.bred.norm(),
    ],
)
def test_other_verbs_ignore_the_record(run, vectors, verb):
    xr.testing.assert_identical(verb(vectors, run), verb(vectors.drop_vars("log_growth"), run))
